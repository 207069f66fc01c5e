"""Contracts that depend on whether, and when, the spot hits a barrier."""

import abc
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._curves import Curve, Steps, as_curve
from jaxmc.contracts._description import Date, Description, Flow, Roughness, Trigger
from jaxmc.contracts._options import American, Contract, Option
from jaxmc.contracts._payoffs import Cash, FlooredShare, Payoff
from jaxmc.contracts._watching import watched
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    choice,
    epsilon,
    finite,
    increasing,
    not_negative,
    number,
    numbers,
    positive,
    replaced,
)
from jaxmc.core._tracing import as_pytree

_CHECK_POINTS = 4097


class Legs(NamedTuple):
    """Every barrier contract pays some of three things; `None` pays nothing."""

    at_hit: Payoff | None = None
    at_end_if_hit: Payoff | None = None
    at_end_if_missed: Payoff | None = None


def _number_or_curve(name: str, term: Any) -> Any:
    if isinstance(term, Curve):
        return term
    return as_pytree(term) if callable(term) else number(name, term)


def _stored_barrier(name: str, barrier: Any) -> Any:
    return None if barrier is None else _number_or_curve(name, barrier)


class Barrier(Contract):
    lower: Any
    upper: Any
    dates: Number
    window: Number
    _weights: Number
    on: str | None = eqx.field(static=True)
    _sequences: ClassVar[tuple[str, ...]] = ("dates", "window", "_weights")

    if TYPE_CHECKING:
        # Each subclass has it as a field or a property.
        @property
        def maturity(self) -> Number: ...

    def __init__(self, lower: Any, upper: Any, dates: Number, window: Number, on: str | Number = None) -> None:
        named = on is None or isinstance(on, str)
        self.on = None if on is None else choice("on", on, ("worst", "best")) if named else "basket"
        self._weights = None if named else numbers("on", on)
        if lower is None and upper is None:
            raise InputError("lower and upper are both None; give at least one barrier")
        self.lower, self.upper = _stored_barrier("lower", lower), _stored_barrier("upper", upper)
        self.dates = None if dates is None else numbers("dates", dates)
        self.window = None if window is None else numbers("window", window)
        if window is not None and self.window.shape[-1] != 2:
            raise InputError(f"window is {window!r}; give a pair (start, end)")

    @abc.abstractmethod
    def _legs(self) -> Legs: ...

    def _sides(self) -> list[tuple[float, Curve]]:
        """Each barrier with the sign that makes `sign * log(spot / barrier)` positive before the hit."""
        return [(sign, curve) for sign, curve in ((1.0, self.lower), (-1.0, self.upper)) if curve is not None]

    def _span(self) -> tuple[Number, Number]:
        """When the watch starts and ends."""
        if self.window is None:
            return jnp.zeros(()), self.maturity
        return self.window[0], jnp.where(self.window[1] < self.maturity, self.window[1], self.maturity)

    def _smoothly_watched(self) -> bool:
        """Whether the watch is continuous from today, on curves without jumps, so that no path is hit by surprise."""
        return self.dates is None and self.window is None and not any(_may_jump(curve) for _, curve in self._sides())

    def _times(self, count: int) -> jax.Array:
        """The monitoring dates or, under a continuous watch, `count` even times."""
        start, end = self._span()
        return jnp.linspace(start, end, count) if self.dates is None else jnp.asarray(self.dates)

    def _watched(self, times: Number) -> jax.Array:
        start, end = self._span()
        slack = 4 * epsilon() * self.maturity
        return (times >= start - slack) & (times <= end + slack)

    def _triggers(self, time: Number, spot: Number, watched: Number = True) -> list[Trigger]:
        """For each side, one that is reached at a hit; never, unless the barrier is `watched` then."""
        found, time = [], jnp.clip(time, *self._span())
        for sign, curve in self._sides():
            spots = jnp.atleast_1d(spot / curve._shares())
            lowest = self.on == "worst" or (self.on is None and sign > 0)
            measure = spots @ self._weights if self.on == "basket" else spots.min() if lowest else spots.max()
            found.append((-sign * measure, jnp.where(watched, -sign * curve(time), jnp.inf)))
        return found

    def _hit_today(self, spot: Number) -> jax.Array:
        watched = self._span()[0] <= 0
        if self.dates is not None:
            watched &= self.dates[0] <= 0
        return jnp.any(jnp.array([measure >= level for measure, level in self._triggers(0.0, spot, watched)]))

    @property
    def _watch(self) -> Self:
        return self

    @property
    def _is_special(self) -> bool:
        """Whether it has a level for each asset, or is on a basket."""
        return self.on == "basket" or any(jnp.ndim(getattr(curve, "level", 0.0)) for _, curve in self._sides())

    def _rough_with(self, roughness: Roughness | None) -> Roughness | None:
        """That of a contract that watches this barrier."""
        sudden = self.dates is None and not (self._smoothly_watched() and self.on in (None, "basket"))
        return Roughness.JUMPS if sudden and roughness is not None else roughness

    def _paid_at(self, time: Number, spot: Number) -> Number:
        """What a hit at this time and spot pays at once."""
        at_hit = self._legs().at_hit
        return 0.0 if at_hit is None else at_hit(spot)

    def _paid_today(self, spot: Number) -> jax.Array:
        return jnp.where(self._hit_today(spot), self._paid_at(0.0, jnp.ravel(spot)[0]), 0.0)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        for name, barrier in (("lower", self.lower), ("upper", self.upper)):
            if not callable(barrier) and np.shape(barrier) not in ((), () if self.on else assets):
                each = f", or a level for each of the {assets[0]} assets" if assets and not self.on else ""
                raise InputError(f"{name} has shape {np.shape(barrier)}; give one number, a function or a curve{each}")
        if self.on == "basket" and self._weights.shape != assets:
            raise InputError(
                f"on has {len(self._weights)} weights for spots of shape {assets}; give one for each asset"
            )
        if self.on is not None and not assets:
            raise InputError(f"on is {self.on!r}, but spot is one number; leave it out")
        # The worst asset is the first to hit a lower barrier, and the best an upper one.
        anyway = self.on != "basket" and getattr(self, "upper" if self.on == "worst" else "lower") is None
        curves = {name: as_curve(name, getattr(self, name)) for name in ("lower", "upper")}
        return replaced(self, **curves, on=None if anyway else self.on)

    def _rules(self) -> Iterator[Rule]:
        flat = {name: getattr(self, name) for name in ("lower", "upper")}
        flat = {name: level for name, level in flat.items() if level is not None and not callable(level)}
        yield from (positive(name, level) for name, level in flat.items())
        if self._weights is not None:
            yield finite("on", self._weights)
            holds = (self._weights >= 0) | (self.dates is not None)
            yield Rule("on", self._weights, holds, "a barrier on a spread can be watched on dates only; give dates")
        if len(flat) == 2:
            if np.ndim(self.lower) and np.ndim(self.upper) and np.shape(self.lower) != np.shape(self.upper):
                raise InputError(f"lower has shape {np.shape(self.lower)} and upper {np.shape(self.upper)}; match them")
            yield Rule("lower", self.lower, self.lower < self.upper, "it must be below upper")
        # A last date computed as n * (maturity / n) may overshoot by a rounding error.
        latest = self.maturity[..., None] * (1 + 1e-6 if jnp.result_type(float) == jnp.float32 else 1 + 1e-14)
        if self.dates is not None:
            yield not_negative("dates", self.dates)
            yield increasing("dates", self.dates)
            yield Rule("dates", self.dates, self.dates <= latest, "it must not be after maturity")
        if self.window is not None:
            start, end = self.window[..., :1], self.window[..., 1:]
            yield not_negative("window", start)
            yield Rule("window", start, start <= end, "the window must start before it ends")
            yield Rule("window", start, start <= latest, "the window must not start after maturity")

    def _curve_rules(self) -> Iterator[Rule]:
        still = frozen(self)
        times = still._times(_CHECK_POINTS)
        ignored = ~still._watched(times)
        levels = {name: getattr(still, name)(times) for name in ("lower", "upper") if getattr(self, name) is not None}
        for name, level in levels.items():
            holds = ignored | positive(name, level).holds
            yield Rule(name, level, holds, "a barrier must be finite and above zero while it is watched", times)
        if len(levels) == 2:
            holds = ignored | (levels["lower"] < levels["upper"])
            yield Rule("lower", levels["lower"], holds, "it must stay below upper", times)


class Knock(Barrier):
    option: Any
    rebate: Number
    _differentiable: ClassVar[tuple[str, ...]] = ("lower", "upper", "dates", "window", "_weights", "option", "rebate")

    def __init__(
        self,
        option: Option,
        *,
        lower: Any = None,
        upper: Any = None,
        rebate: Number = 0,
        dates: Number = None,
        window: Number = None,
        on: str | Number = None,
    ) -> None:
        if not isinstance(option, Option):
            raise InputError(f"option is {option!r}; give an option such as European(Call(100), 1.0)")
        if getattr(option, "pay", None) == "dates":
            raise InputError("option pays on several dates, some perhaps before a hit; put the barrier in its function")
        super().__init__(lower, upper, dates, window, on)
        self.option, self.rebate = option, number("rebate", rebate)

    @property
    def maturity(self) -> Number:
        return self.option.maturity

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return replaced(super()._resolved(assets), option=self.option._resolved(assets))

    @property
    def _right(self) -> float | None:
        return self.option._right

    @property
    def _roughness(self) -> Roughness | None:
        return self._rough_with(self.option._roughness)

    def _description(self) -> Description:
        return self._around(self.option._description())

    @abc.abstractmethod
    def _around(self, option: Description) -> Description: ...

    def _rules(self) -> Iterator[Rule]:
        yield finite("rebate", self.rebate)
        yield from super()._rules()


class KnockOut(Knock):
    """`option`, cancelled if a barrier is hit. `rebate` is paid at the hit.

    On several assets any of them can hit, unless `on` is "worst" or "best", the lowest or the highest spot at the time,
    or the weights of a basket. Without `on`, a barrier may be a vector, with a level for each asset.

    Args:
        option: a `European`, `Bermudan`, `American`, `Asian`, `PathOption`, or a `Lookback` on dates.
        lower: a level in the spot's units, a curve from `jaxmc.curves`, or a JAX function of the time in years.
        upper: the same, above the spot. Give either or both.
        rebate: an amount of cash.
        dates: the times at which the barriers are watched; by default they are watched continuously.
        window: (start, end), in years, if they are watched for part of the life only.
        on: "worst", "best" or a vector of weights.

    Examples:
        >>> round(jm.reference.price(jm.KnockOut(call, lower=jm.curves.Linear(80, 10)), model), 3)
        10.068
    """

    def _legs(self) -> Legs:
        return Legs(at_hit=Cash(self.rebate), at_end_if_missed=self.option.payoff)

    def _around(self, option: Description) -> Description:
        def at_hit(time: Number, spot: jax.Array) -> Number:
            if not (isinstance(self.option, American) and self.dates is None):
                return self.rebate
            # The holder exercises just before the hit, if that pays more.
            return jnp.where(time > self.option.start, jnp.maximum(self.option.payoff(spot), self.rebate), self.rebate)

        return watched(option, self, at_hit)


class KnockIn(Knock):
    """`option`, alive only once a barrier is hit. `rebate` is paid at maturity if none is.

    Args:
        option: a `European`, `Bermudan`, `American`, `Asian`, `PathOption`, or a `Lookback` on dates.
        lower: a level, a curve or a JAX function of time. The other arguments are those of `KnockOut`.
        rebate: an amount of cash.

    Examples:
        >>> round(jm.reference.price(jm.KnockIn(call, lower=90), model), 3)
        1.785
    """

    def _legs(self) -> Legs:
        return Legs(at_end_if_hit=self.option.payoff, at_end_if_missed=Cash(self.rebate))

    def _around(self, option: Description) -> Description:
        def pay(date: Date, state: Any, spot: jax.Array, reached: Sequence[jax.Array], hit: Number) -> Flow:
            flow = option.pay(date, state, spot, reached, hit)
            return flow._replace(cash=jnp.where(hit, flow.cash, self.rebate * date.last))

        right = option.right
        if right is not None:
            amount = right.amount
            right = right._replace(amount=lambda *terms: jnp.where(terms[-1], amount(*terms), jnp.nan))
        return watched(option._replace(pay=pay, right=right), self)


class Touch(Barrier):
    """Pays `amount` if a barrier is hit by `maturity`: at the hit, or with `pay="maturity"` at the end.

    Args:
        amount: in cash.
        maturity: in years from today.
        lower: a level, a curve or a JAX function of time. It and the rest are as for `KnockOut`.
        pay: "hit" or "maturity".

    Examples:
        >>> round(jm.reference.price(jm.Touch(5, 1, upper=120), model), 3)
        2.013
    """

    amount: Number
    maturity: Number
    pay: str = eqx.field(static=True)
    _differentiable: ClassVar[tuple[str, ...]] = ("lower", "upper", "dates", "window", "_weights", "amount", "maturity")

    def __init__(
        self,
        amount: Number,
        maturity: Number,
        *,
        lower: Any = None,
        upper: Any = None,
        pay: str = "hit",
        dates: Number = None,
        window: Number = None,
        on: str | Number = None,
    ) -> None:
        super().__init__(lower, upper, dates, window, on)
        self.amount, self.maturity = number("amount", amount), number("maturity", maturity)
        self.pay = choice("pay", pay, ("hit", "maturity"))

    def _legs(self) -> Legs:
        return Legs(at_hit=Cash(self.amount)) if self.pay == "hit" else Legs(at_end_if_hit=Cash(self.amount))

    @property
    def _roughness(self) -> Roughness | None:
        return self._rough_with(Roughness.SMOOTH)

    def _description(self) -> Description:
        def pay(date: Date, state: Any, spot: jax.Array, reached: Sequence[jax.Array], hit: Number) -> Flow:
            return Flow(jnp.where(hit, self.amount, 0.0))

        plain = Description(jnp.reshape(self.maturity, 1), (), lambda *_: [], pay)
        return watched(plain, self, (lambda *_: self.amount) if self.pay == "hit" else None)

    def _rules(self) -> Iterator[Rule]:
        yield finite("amount", self.amount)
        yield not_negative("maturity", self.maturity)
        yield from super()._rules()


class Recovery(Barrier):
    """Pays twice if the spot falls to `lower` by `maturity`, and nothing otherwise (Chirayukool 2011, eq. 3.3.5).

    It pays `max(share_at_hit * spot, floor_at_hit)` at the hit, and likewise at maturity with the other two terms. The
    terms at the hit may be functions of its time, or curves.

    Args:
        maturity: in years from today.
        lower: a level, a curve or a JAX function of time, watched continuously.
        share_at_hit: a share of the spot at the hit.
        floor_at_hit: an amount of cash.
        share_at_end: a share of the spot at maturity.
        floor_at_end: an amount of cash.

    Examples:
        >>> claim = jm.Recovery(1, lower=80, share_at_hit=0.1, floor_at_hit=5, share_at_end=0.05, floor_at_end=5)
        >>> round(jm.reference.price(claim, model), 3)
        2.792
    """

    maturity: Number
    share_at_hit: Any
    floor_at_hit: Any
    share_at_end: Number
    floor_at_end: Number
    _differentiable: ClassVar[tuple[str, ...]] = (
        "lower",
        "maturity",
        "share_at_hit",
        "floor_at_hit",
        "share_at_end",
        "floor_at_end",
    )

    def __init__(
        self,
        maturity: Number,
        *,
        lower: Any,
        share_at_hit: Any,
        floor_at_hit: Any,
        share_at_end: Number,
        floor_at_end: Number,
    ) -> None:
        super().__init__(lower, None, None, None)
        self.maturity = number("maturity", maturity)
        self.share_at_hit = _number_or_curve("share_at_hit", share_at_hit)
        self.floor_at_hit = _number_or_curve("floor_at_hit", floor_at_hit)
        self.share_at_end = number("share_at_end", share_at_end)
        self.floor_at_end = number("floor_at_end", floor_at_end)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        if assets:
            raise InputError(f"spot has shape {assets}, but a Recovery is on one asset")
        curves = {name: as_curve(name, term) for name, term in self._timed_terms().items()}
        return replaced(super()._resolved(), **curves)

    def _timed_terms(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("share_at_hit", "floor_at_hit") if callable(getattr(self, name))}

    def _declares(self, field: str) -> bool:
        """A jump in time that moves against the hits would be missed."""
        jumping = [name for name, term in self._timed_terms().items() if _may_jump(term)]
        return super()._declares(field) and field not in jumping and not (jumping and field == "maturity")

    def _at_hit(self, time: Number) -> Payoff:
        return FlooredShare(
            *(term(time) if callable(term) else term for term in (self.share_at_hit, self.floor_at_hit))
        )

    def _paid_at(self, time: Number, spot: Number) -> Number:
        return self._at_hit(jnp.asarray(time, float))(spot)

    def _legs(self) -> Legs:
        return Legs(self._at_hit(jnp.zeros(())), FlooredShare(self.share_at_end, self.floor_at_end))

    def _rules(self) -> Iterator[Rule]:
        for name in ("maturity", "share_at_hit", "floor_at_hit", "share_at_end", "floor_at_end"):
            if not callable(getattr(self, name)):
                yield not_negative(name, getattr(self, name))
        yield from super()._rules()

    def _curve_rules(self) -> Iterator[Rule]:
        yield from super()._curve_rules()
        times = frozen(self)._times(_CHECK_POINTS)
        for name, term in frozen(self)._timed_terms().items():
            yield not_negative(name, term(times))._replace(at=times)


def _may_jump(curve: Any) -> bool:
    return isinstance(curve, Steps) or getattr(curve, "_may_jump_unannounced", False)


def option_of(contract: Any) -> Any:
    """The option that a barrier knocks in or out; any other contract as it is."""
    return contract.option if isinstance(contract, Knock) else contract
