"""Payoffs with a strike: calls and puts, their powers and digitals."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxmc.contracts._description import Roughness, Trigger
from jaxmc.contracts._payoffs import SPREADS, Payoff
from jaxmc.core._inputs import Number, Rule, finite, leaf, positive, replaced
from jaxmc.formulas._lognormal import Lognormal, affine_mean, power_mean


class Struck(Payoff):
    strike: Number = leaf("strike")
    _sign: ClassVar[float]
    _differentiable: ClassVar[tuple[str, ...]] = ("strike",)

    def _rules(self) -> Iterator[Rule]:
        yield finite("strike", self.strike)

    def _spot_rules(self) -> Iterator[Rule]:
        yield Rule("strike", self.strike, self.strike >= 0, f"give zero or more{SPREADS}")

    def _after_drop(self, cash: Number) -> Payoff:
        return replaced(self, strike=self.strike + cash)

    @property
    def _roughness(self) -> Roughness:
        return Roughness.KINKS if self._line() is None else Roughness.SMOOTH

    def _triggers(self, spot: Number) -> list[Trigger]:
        return [(-self._sign * spot, -self._sign * self.strike)]

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        return jnp.where(reached[0], 0.0, self._paid(spot))

    def _excess(self, spot: Number) -> jax.Array:
        return self._sign * (jnp.asarray(spot) - self.strike)

    def _support(self) -> tuple[Number, Number]:
        return (self.strike, None) if self._sign > 0 else (None, self.strike)

    def _paying(self, low: Number, high: Number) -> tuple[Number, Number]:
        if self._sign > 0:
            return self.strike if low is None else jnp.where(low > self.strike, low, self.strike), high
        return low, self.strike if high is None else jnp.where(high < self.strike, high, self.strike)


class Vanilla(Struck):
    def __call__(self, spot: Number) -> jax.Array:
        return jnp.maximum(self._excess(spot), 0.0)

    def _paid(self, spot: Number) -> jax.Array:
        return self._excess(spot)

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return affine_mean(law, self._sign, -self._sign * self.strike, *self._paying(low, high))

    def _growth(self) -> Number:
        return float(self._sign > 0)

    def _line(self) -> tuple[Number, Number]:
        return self._sign, -self._sign * self.strike

    def _opposite(self) -> "Vanilla":
        return (Put if self._sign > 0 else Call)(self.strike)


class Call(Vanilla):
    """Pays `max(spot - strike, 0)`.

    Args:
        strike: in the spot's units.

    Examples:
        >>> float(jm.Call(100)(112.0))
        12.0
    """

    _sign: ClassVar[float] = 1.0


class Put(Vanilla):
    """Pays `max(strike - spot, 0)`.

    Args:
        strike: in the spot's units.

    Examples:
        >>> float(jm.Put(100)(91.0))
        9.0
    """

    _sign: ClassVar[float] = -1.0


class _Power(Struck):
    power: Number = leaf("power")
    _differentiable: ClassVar[tuple[str, ...]] = ("strike", "power")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield positive("power", self.power)

    def _spot_rules(self) -> Iterator[Rule]:
        yield Rule("strike", self.strike, self.strike > 0, f"give a number above zero{SPREADS}")

    def __call__(self, spot: Number) -> jax.Array:
        excess = self._excess(spot)
        return jnp.where(excess > 0, jnp.where(excess > 0, excess, 1.0) ** self.power, 0.0)

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return power_mean(law, self._sign, self.strike, self.power, low, high)

    def _growth(self) -> Number:
        return self.power if self._sign > 0 else 0.0


class PowerCall(_Power):
    """Pays `max(spot - strike, 0) ** power`.

    Args:
        strike: in the spot's units.
        power: above zero.

    Examples:
        >>> float(jm.PowerCall(100, 0.5)(116.0))
        4.0
    """

    _sign: ClassVar[float] = 1.0


class PowerPut(_Power):
    """Pays `max(strike - spot, 0) ** power`.

    Args:
        strike: in the spot's units.
        power: above zero.

    Examples:
        >>> float(jm.PowerPut(100, 2)(97.0))
        9.0
    """

    _sign: ClassVar[float] = -1.0


class Digital(Struck):
    cash: Number = leaf("cash", default=1.0)
    _jumps: ClassVar[bool] = True
    _differentiable: ClassVar[tuple[str, ...]] = ("strike", "cash")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield finite("cash", self.cash)

    def __call__(self, spot: Number) -> jax.Array:
        return jnp.where(self._excess(spot) > 0, self.cash, 0.0)

    def _paid(self, spot: Number) -> jax.Array:
        return jnp.full(jnp.shape(spot), self.cash, dtype=float)

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        return affine_mean(law, None, self.cash, *self._paying(low, high))

    def _line(self) -> tuple[Number, Number]:
        return 0.0, self.cash

    def _opposite(self) -> "Digital":
        return (DigitalPut if self._sign > 0 else DigitalCall)(self.strike, self.cash)


class DigitalCall(Digital):
    """Pays `cash` if the spot is above `strike`.

    Args:
        strike: in the spot's units.
        cash: the amount paid.

    Examples:
        >>> float(jm.DigitalCall(100, cash=5)(101.0))
        5.0
    """

    _sign: ClassVar[float] = 1.0


class DigitalPut(Digital):
    """Pays `cash` if the spot is below `strike`.

    Args:
        strike: in the spot's units.
        cash: the amount paid.

    Examples:
        >>> float(jm.DigitalPut(100, cash=5)(101.0))
        0.0
    """

    _sign: ClassVar[float] = -1.0
