"""Options on the whole path of the spot."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._average import Average
from jaxmc.contracts._contract import Contract, Style, Tail
from jaxmc.contracts._description import Date, Description, Flow
from jaxmc.contracts._floating import FloatingAsian
from jaxmc.contracts._options import European, Option
from jaxmc.contracts._past import Past
from jaxmc.contracts._payoffs import Cash, Payoff, UserPayoff, stored_payoff
from jaxmc.contracts._struck import Call, Put
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    arrays_for,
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


def _on_whole_paths(
    dates: Number, state: Any, pay: Callable[[Date, Any, jax.Array], Flow], paid_on: Number
) -> Description:
    """Without triggers."""
    return Description(jnp.asarray(dates), state, lambda *_: [], lambda *terms: pay(*terms[:3]), paid_on=paid_on)


class Asian(Option):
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
        option = replaced(super()._resolved(assets), past=self.past.reshape(len(self.past), *assets))
        return FloatingAsian(option, assets) if self.floating else option

    def _dates(self) -> Number:
        return self.fixings

    @property
    def _style(self) -> Style:
        return Style(pays_once=True, reads_path=True)

    @property
    def _average(self) -> Average:
        return Average(self.average == "geometric", self.past, len(self.fixings))

    def _tail(self) -> Tail:
        tail = super()._tail()
        return tail._replace(known=tail.known and not self._average.geometric)

    def _description(self, exercise_dates: jax.Array | None = None) -> Description:
        average = self._average

        def pay(date: Date, total: jax.Array, spot: jax.Array) -> Flow:
            total = average.added(total, spot, date.index) if average.left else total
            return Flow(self.payoff(average.value(total)) if date.last else 0.0, total)

        return _on_whole_paths(self.fixings if average.left else np.zeros(1), average.total_today(), pay, self.maturity)

    def _resumed(self, past: Past) -> Contract:
        fixed = np.concatenate([np.reshape(self.past, (len(self.past), *past.assets)), past.fixed(self.fixings)])
        return replaced(super()._resumed(past), fixings=past.left(self.fixings), past=fixed)

    def _log_pivot(self, spot: Number) -> Number:
        log_strike, average = super()._log_pivot(spot), self._average
        if log_strike is None or jnp.ndim(spot):
            return None
        today = jnp.sum(self.fixings <= 0, dtype=float)
        fixed = average.total_today() + today * average.term(spot)
        if average.geometric:
            return (log_strike - fixed) / (average.weight * jnp.maximum(average.left - today, 1))
        room = self.payoff.strike - fixed
        return jnp.log(jnp.where(room > 0, room, 1.0))


class PathOption(Option):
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

    def _dates(self) -> Number:
        return self.dates

    @property
    def _style(self) -> Style:
        return Style(pays_once=True, reads_path=True)

    def _size(self, forward: Number) -> jax.Array:
        return super()._size(jnp.broadcast_to(forward, self.payoff.function.shape))

    def _description(self, exercise_dates: jax.Array | None = None) -> Description:
        def pay(date: Date, spots: jax.Array, spot: jax.Array) -> Flow:
            spots = jax.lax.dynamic_update_index_in_dim(spots, spot, date.index, 0)
            return Flow(self.payoff(spots) if date.last else 0.0, spots)

        paid_on = self.dates if self.pay == "dates" else None
        return _on_whole_paths(self.dates, jnp.zeros(self.payoff.function.shape), pay, paid_on)

    def _resumed(self, past: Past) -> Contract:
        payoff = jax.tree_util.Partial(_after, self.payoff, past.fixed(self.dates))
        return replaced(self, dates=past.left(self.dates), payoff=payoff)


def _after(function: Any, fixed: Number, spots: jax.Array) -> jax.Array:
    amounts = jnp.asarray(function(jnp.concatenate([fixed, spots])))
    return amounts[len(fixed) :] if amounts.ndim else amounts


class Lookback(Option):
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

    def _dates(self) -> Number:
        return arrays_for(self.dates, self.maturity).append(
            np.zeros(0) if self.dates is None else self.dates, self.maturity
        )

    @property
    def _style(self) -> Style:
        return Style(pays_once=True, reads_path=self.dates is not None, watches_extreme=self.dates is None)

    def _payoffs(self) -> list[Payoff]:
        return [Call(0.0) if self.payoff is None else self.payoff]

    def _tail(self) -> Tail:
        return Tail() if self.payoff is not None and self.extreme == "min" else super()._tail()

    def _size(self, forward: Number) -> jax.Array:
        return frozen(forward) if self.payoff is None else super()._size(forward)

    def _paid_at(self, extreme: jax.Array, last: jax.Array) -> jax.Array:
        if self.past is not None:
            extreme = jnp.where(self._sign * (extreme - self.past) > 0, extreme, self.past)
        if self.payoff is not None:
            return self.payoff(extreme)
        distance = self._sign * (extreme - last)
        return jnp.where(distance > 0, distance, 0.0)

    def _description(self, exercise_dates: jax.Array | None = None) -> Description:
        """The state is the extreme so far, times the sign, on its dates."""

        def pay(date: Date, highest: jax.Array, spot: jax.Array) -> Flow:
            if date.last:
                return Flow(self._paid_at(self._sign * highest, spot))
            return Flow(state=jnp.where(self._sign * spot > highest, self._sign * spot, highest))

        return _on_whole_paths(self._dates(), -jnp.inf, pay, None)

    def _log_pivot(self, spot: Number) -> Number:
        return None if self.past is not None or self.dates is None else super()._log_pivot(spot)

    def _having_seen(self, spots: np.ndarray) -> Self:
        seen = np.append(spots, () if self.past is None else self.past)
        return replaced(self, past=self._sign * np.max(self._sign * seen)) if seen.size else self

    def _resumed(self, past: Past) -> Contract:
        if self.dates is None:
            return super()._resumed(past)
        own, maturity = self._having_seen(past.fixed(self.dates)), past.shifted(self.maturity)
        if len(dates := past.left(self.dates)):
            return replaced(own, maturity=maturity, dates=dates)
        floating = (Put if self.extreme == "max" else Call)(own.past)
        return European(floating if self.payoff is None else Cash(self.payoff(own.past)), maturity)
