"""What every contract with a barrier shares: its curves, and when and on what they are watched."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._contract import Contract, Style
from jaxmc.contracts._curves import Curve, Steps, as_curve, later
from jaxmc.contracts._description import Date, Description, Flow, Roughness, Trigger
from jaxmc.contracts._linear import Payments
from jaxmc.contracts._options import European
from jaxmc.contracts._past import Past
from jaxmc.contracts._payoffs import Cash, Payoff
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

CHECK_POINTS = 4097


class Legs(NamedTuple):
    """Every barrier contract pays some of three things; `None` pays nothing."""

    at_hit: Payoff | None = None
    at_end_if_hit: Payoff | None = None
    at_end_if_missed: Payoff | None = None


def number_or_curve(name: str, term: Any) -> Any:
    if isinstance(term, Curve):
        return term
    return as_pytree(term) if callable(term) else number(name, term)


def _stored_barrier(name: str, barrier: Any) -> Any:
    return None if barrier is None else number_or_curve(name, barrier)


def _of_first(leg: Payoff | None, spot: Number) -> Number:
    """A leg that is no option is cash, unless there is one asset."""
    return 0.0 if leg is None else leg(jnp.ravel(spot)[0])


class Barrier(Contract):
    lower: Any
    upper: Any
    dates: Number
    window: Number
    _weights: Number
    on: str | None = eqx.field(static=True)
    _sequences: ClassVar[tuple[str, ...]] = ("dates", "window", "_weights")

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
    def _legs(self) -> Legs:
        """All that a subclass says of what it pays. The description follows from it."""

    @property
    @abc.abstractmethod
    def _knocks_in(self) -> bool:
        """Whether the contract goes on after the hit."""

    @property
    def _style(self) -> Style:
        return Style(pays_once=True, knocks_in=self._knocks_in, knocks_out=not self._knocks_in)

    @property
    def _most_states(self) -> int:
        return 1

    def _knocked(self, exercise_dates: jax.Array | None) -> Description:
        """What the hit starts, or ends."""
        legs = self._legs()
        leg = legs.at_end_if_hit if self._knocks_in else legs.at_end_if_missed

        def pay(date: Date, state: Any, spot: jax.Array, reached: Sequence[jax.Array], hit: Number) -> Flow:
            return Flow(_of_first(leg, spot))

        return Description(jnp.asarray(self._dates()), (), lambda *_: [], pay)

    def _description(self, exercise_dates: jax.Array | None = None) -> Description:
        inner, (at_hit, _, if_missed) = self._knocked(exercise_dates), self._legs()
        inner = inner._replace(barrier=self, at_hit=None if at_hit is None else self._paid_at)
        if not self._knocks_in:
            return inner

        def pay(date: Date, state: Any, spot: jax.Array, reached: Sequence[jax.Array], hit: Number) -> Flow:
            flow = inner.pay(date, state, spot, reached, hit)
            missed = _of_first(if_missed, spot) if date.last else 0.0
            return flow._replace(cash=jnp.where(hit, flow.cash, missed))

        right = inner.right
        if right is not None:
            amount = right.amount
            right = right._replace(amount=lambda *terms: jnp.where(terms[-1], amount(*terms), jnp.nan))
        return inner._replace(pay=pay, right=right, knocks_in=True, lasts=True)

    def _payoffs(self) -> list[Payoff]:
        return [leg for leg in self._legs() if leg is not None]

    def _size(self, forward: Number) -> jax.Array:
        return super()._size(jnp.mean(forward))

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
        return self.dates is None and self.window is None and not any(may_jump(curve) for _, curve in self._sides())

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

    @property
    def _pays_by_spot(self) -> bool:
        """Whether what a hit pays depends on where the spot is, or on how it got there."""
        return False

    def _paid_at(self, time: Number, spot: Number, sudden: Number = False) -> Number:
        """What a hit at this time and spot pays at once. It is `sudden` if a drop or a jump of the spot brings it."""
        return _of_first(self._legs().at_hit, spot)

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

    def _with_life(self, past: Past) -> Self:
        """With all but the watch moved on."""
        return replaced(self, maturity=past.shifted(self.maturity))

    def _decided(self, past: Past) -> Contract:
        """What is left once a hit has knocked it in, or none can come."""
        leg, maturity = self._legs()[1 if past.hit else 2], past.shifted(self.maturity)
        if leg is None or isinstance(leg, Cash):
            return Payments([] if leg is None else [(maturity, leg.amount)])
        return European(leg, maturity)

    def _resumed(self, past: Past) -> Contract:
        dates = None if self.dates is None else past.left(self.dates)
        over = past.gone(self.window[1:]) if self.window is not None else False
        if past.hit or over or (dates is not None and not len(dates)):
            return self._decided(past)
        window = None if self.window is None else past.shifted(self.window)
        if window is not None and window[0] == 0 and self.window[1] >= self.maturity:
            window = None
        curves = {name: later(getattr(self, name), past.elapsed) for name in ("lower", "upper")}
        return replaced(self._with_life(past), dates=dates, window=window, **curves)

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
        detached = frozen(self)
        times = detached._times(CHECK_POINTS)
        ignored = ~detached._watched(times)
        levels = {
            name: getattr(detached, name)(times) for name in ("lower", "upper") if getattr(self, name) is not None
        }
        for name, level in levels.items():
            holds = ignored | positive(name, level).holds
            yield Rule(name, level, holds, "a barrier must be finite and above zero while it is watched", times)
        if len(levels) == 2:
            holds = ignored | (levels["lower"] < levels["upper"])
            yield Rule("lower", levels["lower"], holds, "it must stay below upper", times)


def may_jump(curve: Any) -> bool:
    return isinstance(curve, Steps) or getattr(curve, "_may_jump_unannounced", False)
