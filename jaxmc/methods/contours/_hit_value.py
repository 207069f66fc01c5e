"""What a hit is worth.

A barrier contract is worth its value without the barrier, plus the expected gain at the first hit. Both are known in
closed form given the time and the spot, so that a method only has to find the hit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._slope_table import CELLS
from jaxmc.core._autodiff import frozen, inverse_root
from jaxmc.core._inputs import Number
from jaxmc.core._platform import apart
from jaxmc.formulas._normal import cdf
from jaxmc.models import BlackScholes

_TABLE_ERROR = 1e-7
"""The grid error of an early-exercise value, as a share of the amounts at stake."""

_CERTAIN = 40.0
"""The normal tail beyond this is zero in floating point."""

_chance = apart(cdf)


def delivery_error(delivered: Any, contract: Barrier, model: BlackScholes, size: Number) -> jax.Array:
    """That of the table of an early-exercise option, along the barriers that knock it in."""
    times, today = contract._times(CELLS), contract._hit_today(model.spot)
    errors = [delivered.error(times, jnp.where(today, model.spot, curve(times))) for _, curve in contract._sides()]
    return jnp.max(jnp.array(errors)) + _TABLE_ERROR * size


class Hedge(NamedTuple):
    """Digitals that pay `amounts`, in today's money, if the spot is below (sign 1) or above (sign -1) their strikes."""

    expiries: jax.Array
    strikes: jax.Array
    signs: jax.Array
    amounts: jax.Array

    def chances(self, model: BlackScholes, times: jax.Array, spots: jax.Array) -> jax.Array:
        """The probability that each digital (a column) will pay, at each time and spot (a row)."""
        times, expiries, signs, origin = times[:, None], self.expiries[None], self.signs[None], frozen(model.spot)
        dt, beyond = (
            expiries - times,
            signs * (jnp.log(self.strikes / origin)[None] - jnp.log(spots / origin)[:, None]),
        )
        ends = jnp.where(dt > 0, expiries, times + 1)
        score = (beyond - signs * model._log_drift(times, ends)) * inverse_root(model._variance(times, ends))
        return _chance(jnp.where(dt > 0, score, jnp.where((dt == 0) & (beyond >= 0), _CERTAIN, -_CERTAIN)))

    def value(self, model: BlackScholes, time: Number, spot: Number) -> jax.Array:
        time, spot = jnp.broadcast_arrays(jnp.asarray(time, float), spot)
        return (self.chances(model, time.ravel(), spot.ravel()) @ self.amounts).reshape(time.shape)


class HitValue(NamedTuple):
    """`uniform(k)` gives draws per path for the European values that are estimated.

    A `hedge` is bought today and sold at the hit, which changes `unhit` and `gain` but not the price. A knock-in
    to an early-exercise option has that option's `Surface` in `delivered`.
    """

    contract: Barrier
    model: BlackScholes
    uniform: Callable[[Number], Number] = lambda _: 0.5
    hedge: Hedge | None = None
    delivered: Any = None

    @property
    def exact(self) -> bool:
        return all(leg._exact_mean for leg in self.contract._legs() if leg is not None)

    def _european(self, leg: Any, time: Number, spot: Number) -> Number:
        """Today's value of receiving, at `time` and `spot`, a leg that is paid at maturity."""
        maturity = self.contract.maturity
        if leg is None:
            return 0.0
        return self.model._discount(maturity) * self.model._mean(leg, spot, time, maturity, self.uniform)

    def unhit(self) -> Number:
        """Today's value if the barrier could never be hit."""
        spot = self.model.spot
        return self._european(self.contract._legs().at_end_if_missed, 0.0, spot) + self._hedged(0.0, spot)

    def _hedged(self, time: Number, spot: Number) -> Number:
        return 0.0 if self.hedge is None else self.hedge.value(self.model, time, spot)

    def gain(self, time: Number, spot: Number) -> jax.Array:
        """Today's value of what a first hit at `time` and `spot` adds to `unhit`."""
        at_hit, _, if_missed = self.contract._legs()
        paid = 0.0 if at_hit is None else self.model._discount(time) * self.contract._paid_at(time, spot)
        lost = self._european(if_missed, time, spot) + self._hedged(time, spot)
        return jnp.asarray(paid + self._received(time, spot) - lost)

    def _received(self, time: Number, spot: Number) -> Number:
        """Today's value of the leg that a hit starts."""
        if self.delivered is not None:
            return self.delivered.at(time, spot, self.uniform(0))
        return self._european(self.contract._legs().at_end_if_hit, time, spot)

    def gain_at_maturity(self, time: Number, spot: Number) -> jax.Array:
        """The expected gain from a check at maturity alone, seen from an earlier `time` and `spot`."""
        maturity, total = self.contract.maturity, jnp.zeros_like(spot)
        for side, curve in self.contract._sides():
            band = (None, curve(maturity)) if side > 0 else (curve(maturity), None)
            for sign, leg in zip((1.0, 1.0, -1.0), self.contract._legs(), strict=True):
                if leg is not None:
                    total += sign * self.model._mean(leg, spot, time, maturity, self.uniform, *band)
        return self.model._discount(maturity) * total - self._hedged(time, spot)

    def value_if_hit_today(self) -> jax.Array:
        if self.delivered is not None:
            return self.delivered.today(self.model.spot, self.uniform(0))
        return self.contract._paid_today(self.model.spot) + self._received(0.0, self.model.spot)

    def size(self) -> jax.Array:
        """The size of the amounts at stake, from the payoffs at the spot and along the barriers."""
        contract, model = frozen((self.contract, self.model._averaged(self.contract.maturity)))
        times = contract._times(17)
        levels = [jnp.where(contract._watched(times), curve(times), model.spot) for _, curve in contract._sides()]
        # A barrier that is out of reach must not set the scale.
        reach = jnp.exp(3 * model.vol * jnp.sqrt(contract.maturity) + jnp.abs(model._drift()) * contract.maturity)
        spots = jnp.concatenate([*levels, model.spot * reach ** jnp.array([-0.3, 0.0, 0.3])])
        spots = jnp.clip(spots, model.spot / reach, model.spot * reach)
        size = sum((jnp.max(leg._size(spots)) for leg in contract._legs() if leg is not None), jnp.zeros(()))
        if self.hedge is None:
            return size
        return size + frozen(
            self.hedge._replace(amounts=jnp.abs(self.hedge.amounts)).value(self.model, 0.0, model.spot)
        )
