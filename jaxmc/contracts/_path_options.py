"""Options on the whole path of the spot."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts._description import WORTHLESS
from jaxmc.contracts._floating import FloatingAsian
from jaxmc.contracts._options import Observing
from jaxmc.contracts._payoffs import Payoff, UserPayoff, stored_payoff
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    choice,
    epsilon,
    flag,
    increasing,
    not_negative,
    number,
    numbers,
    positive,
    replaced,
)
from jaxmc.core._tracing import trace


def _date_rules(name: str, dates: Number, maturity: Number) -> Iterator[Rule]:
    yield not_negative(name, dates)
    yield increasing(name, dates)
    yield not_negative("maturity", maturity)
    # A last date computed as n * (maturity / n) may overshoot by a rounding error.
    latest = maturity[..., None] * (1 + 8 * epsilon())
    yield Rule(name, dates, dates <= latest, "it must not be after maturity")


class Asian(Observing):
    """Pays `payoff` of the equally weighted average of the `past` fixings and the spots on `fixings`.

    A fixing at 0 is today's spot. Payment is at `maturity`, by default the last fixing. On several assets, the payoff
    is given each asset's average, and `past` has a row per fixing. With `floating`, it is given the spot at `maturity`
    less the average, so that `Call(0)` is the average-strike call.

    Args:
        payoff: a payoff such as `Call(100)`, or a JAX function of the average.
        fixings: the times still to come, in years, in rising order.
        average: "arithmetic" or "geometric".
        past: the spots that were fixed before today.
        maturity: the time of payment, in years.
        floating: whether the average is the strike.

    Examples:
        >>> round(jm.reference.price(jm.Asian(jm.Call(100), [0.25, 0.5, 0.75, 1]), model), 3)
        6.939
    """

    fixings: Number
    past: Number
    maturity: Number
    average: str = eqx.field(static=True)
    floating: bool = eqx.field(static=True)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"fixings": (1,), "past": (1, 2)}
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "fixings", "past", "maturity")

    def __init__(
        self,
        payoff: Any,
        fixings: Number,
        *,
        average: str = "arithmetic",
        past: Number = (),
        maturity: Number = None,
        floating: bool = False,
    ) -> None:
        self.floating = flag("floating", floating)
        self.payoff, self.average = payoff, choice("average", average, ("arithmetic", "geometric"))
        self.fixings, self.past = numbers("fixings", fixings, True), numbers("past", past, True)
        if not self.fixings.size + self.past.size:
            raise InputError("fixings and past are both empty; give at least one fixing")
        if maturity is None and not self.fixings.size:
            raise InputError("maturity is None, and no fixing is left to set it; give the time of payment")
        self.maturity = self.fixings[..., -1][()] if maturity is None else number("maturity", maturity)

    def _rules(self) -> Iterator[Rule]:
        yield from () if self.floating else super()._rules()
        yield positive("past", self.past)
        yield from _date_rules("fixings", self.fixings, self.maturity)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Any:
        if self.past.size and self.past.shape[1:] != assets:
            wanted = f"a row of {assets[0]} spots per fixing" if assets else "a flat sequence"
            raise InputError(f"past has shape {self.past.shape}; give {wanted}")
        return FloatingAsian(super()._resolved(assets), assets) if self.floating else super()._resolved(assets)

    def _dates(self) -> jax.Array:
        return jnp.asarray(self.fixings)

    def _weight(self) -> float:
        return 1 / (len(self.past) + len(self.fixings))

    def _term(self, spots: Number) -> jax.Array:
        """What a fixing adds to the average, or to the logarithm of a geometric one."""
        spots = jnp.asarray(spots)
        return self._weight() * (spots if self.average == "arithmetic" else jnp.log(spots))

    def _paid_on(self, spots: jax.Array) -> jax.Array:
        past = jnp.reshape(self.past, (1, len(self.past), *spots.shape[2:]))
        total = self._term(spots).sum(axis=1) + self._term(past).sum(axis=1)
        if self.average == "arithmetic":
            return self.payoff(total)
        # A high root of what stands for a spot of zero is far from zero.
        highest = jnp.maximum(spots.max(axis=1, initial=0.0), past.max(axis=1, initial=0.0))
        ruined = spots.min(axis=1, initial=jnp.inf) < WORTHLESS * highest
        return self.payoff(jnp.where(ruined, 0.0, jnp.exp(total)))

    def _log_pivot(self, spot: Number) -> Number:
        log_strike = super()._log_pivot(spot)
        if log_strike is None or jnp.ndim(spot):
            return None
        today = jnp.sum(self._dates() <= 0, dtype=float)
        fixed = self._term(self.past).sum() + today * self._term(spot)
        if self.average == "geometric":
            return (log_strike - fixed) / (self._weight() * jnp.maximum(len(self.fixings) - today, 1))
        room = self.payoff.strike - fixed
        return jnp.log(jnp.where(room > 0, room, 1.0))


class PathOption(Observing):
    """Pays a JAX function of the spots on all of `dates`.

    The function is given an array with an entry per date or, on several assets, a row per date. It returns the amount
    that is paid on the last date or, with `pay="dates"`, an array of the amounts that are paid on each.

    Args:
        payoff: the function. It should not discount.
        dates: in years from today, in rising order.
        pay: "maturity" or "dates".

    Examples:
        >>> the_range = jm.PathOption(lambda spots: spots.max() - spots.min(), [0.25, 0.5, 0.75, 1])
    """

    dates: Number = eqx.field(converter=lambda dates: numbers("dates", dates))
    pay: str = eqx.field(
        static=True, default="maturity", kw_only=True, converter=lambda pay: choice("pay", pay, ("maturity", "dates"))
    )
    _sequences: ClassVar[tuple[str, ...]] = ("dates",)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "dates")

    @property
    def maturity(self) -> Number:
        return self.dates[..., -1]

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("dates", self.dates)
        yield increasing("dates", self.dates)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        if isinstance(self.payoff, Payoff):
            raise InputError(
                f"payoff is a {type(self.payoff).__name__}, which takes one spot; give a function of the spots on all "
                "dates, such as lambda spots: Call(100)(spots.max())"
            )
        count = self.dates.shape[-1]
        amounts = (count,) if self.pay == "dates" else ()
        return replaced(self, payoff=UserPayoff(trace("payoff", self.payoff, (count, *assets), result=amounts)))

    def _paid_at_maturity(self, spots: jax.Array, discount: Callable[[Number, Number], jax.Array]) -> jax.Array:
        paid = self._paid_on(spots)
        return paid @ (1 / discount(self.maturity, self._dates())) if self.pay == "dates" else paid

    def _dates(self) -> jax.Array:
        return jnp.asarray(self.dates)

    def _paid_on(self, spots: jax.Array) -> jax.Array:
        return self.payoff(spots)


class Lookback(Observing):
    """Pays at `maturity` `payoff` of the highest spot or, with `extreme="min"`, of the lowest.

    With `payoff=None` the strike floats: it pays the distance between that extreme and the last spot. The spot is
    watched continuously from today unless `dates` is given. `past` is the extreme so far, for a seasoned option.

    Args:
        payoff: a payoff of the extreme, such as `Call(100)`; or `None`.
        maturity: in years from today.
        extreme: "max" or "min".
        dates: the times at which the spot is watched, in years.
        past: in the spot's units.

    Examples:
        >>> buy_at_the_low = jm.Lookback(None, 1, extreme="min")
    """

    maturity: Number
    dates: Number
    past: Number
    extreme: str = eqx.field(static=True)
    payoff: Any
    _sequences: ClassVar[tuple[str, ...]] = ("dates",)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "maturity", "dates", "past")

    def __init__(
        self, payoff: Any, maturity: Number, *, extreme: str = "max", dates: Number = None, past: Number = None
    ) -> None:
        self.payoff = None if payoff is None else stored_payoff(payoff)
        self.maturity, self.extreme = number("maturity", maturity), choice("extreme", extreme, ("max", "min"))
        self.dates = None if dates is None else numbers("dates", dates)
        self.past = None if past is None else number("past", past)

    @property
    def _sign(self) -> float:
        return 1.0 if self.extreme == "max" else -1.0

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("maturity", self.maturity)
        if self.dates is not None:
            yield from _date_rules("dates", self.dates, self.maturity)
        if self.past is not None:
            yield positive("past", self.past)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        if assets:
            raise InputError(f"spot has shape {assets}, but a Lookback is on one asset; use a PathOption")
        return self if self.payoff is None else super()._resolved()

    def _dates(self) -> jax.Array:
        return jnp.append(jnp.zeros(0) if self.dates is None else self.dates, self.maturity)

    def _paid_at(self, extreme: jax.Array, last: jax.Array) -> jax.Array:
        if self.past is not None:
            extreme = jnp.where(self._sign * (extreme - self.past) > 0, extreme, self.past)
        if self.payoff is not None:
            return self.payoff(extreme)
        distance = self._sign * (extreme - last)
        return jnp.where(distance > 0, distance, 0.0)

    def _paid_on(self, spots: jax.Array) -> jax.Array:
        return self._paid_at(self._sign * jnp.max(self._sign * spots[:, :-1], axis=1), spots[:, -1])

    def _log_pivot(self, spot: Number) -> Number:
        return None if self.past is not None or self.dates is None else super()._log_pivot(spot)
