"""Autocallable notes."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.contracts._description import Date, Description, Flow, Trigger
from jaxmc.contracts._flows import Flows, right_before_the_end
from jaxmc.contracts._touches import Touch
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    arrays_for,
    choice,
    finite,
    flag,
    increasing,
    known,
    not_negative,
    number,
    numbers,
    padded,
    positive,
    replaced,
)

_BY_DATE = ("call_level", "coupon", "coupon_level")
_SHARE = "it is a share of initial, so give such as 0.6 for 60%"


_TOUCH = Touch(0.0, 1.0, lower=1.0)


@jax.tree_util.register_static
class _Word(str):
    """Text that is part of a pytree's structure."""


class _State(NamedTuple):
    """The coupons that are owed, as a share of the notional, and whether the note is knocked in."""

    owed: Number
    knocked_in: Number


class Autocallable(Flows):
    """A note that pays coupons while its assets do well, ends early if they do very well, and may bear their loss.

    The performance is the least of spot / `initial` over the assets, and all levels are shares of it. On each date:

    1. At or above `coupon_level`, it pays `notional * coupon` and, with `memory`, all coupons missed so far.
    2. At or above `call_level`, it repays `notional` and ends.
    3. Else, with `issuer_call` and before the last date, the issuer may repay `notional` and end it.
    4. Else, on the last date, it repays `notional`, times `min(performance / strike, 1)` if it was knocked in.

    Args:
        dates: the times of those events, in years.
        initial: the spot at which the note was struck: one number, or one for each asset.
        call_level: one level, one for each date, or `None` for no automatic call.
        coupon: the share of `notional` that is paid on a date, not in a year: one number, or one for each date.
        coupon_level: one level, or one for each date; by default `call_level`.
        memory: whether missed coupons are paid with the next one.
        knock_in: the note is knocked in by a performance at or below this while it is watched.
        watch: "maturity", "dates", "continuous", or a list of times.
        strike: the performance below which a knocked-in note loses.
        notional: the amount that is repaid.
        issuer_call: whether the issuer may end the note.
        missed: for a running note with `memory`, the coupons missed so far, as a share of `notional`.
        knocked_in: whether a running note is knocked in already.

    Examples:
        >>> note = jm.Autocallable([0.5, 1, 1.5, 2], initial=[100, 50], coupon=0.04, memory=True, knock_in=0.6)
    """

    dates: Number
    initial: Number
    call_level: Number
    coupon: Number
    coupon_level: Number
    knock_in: Number
    watch: Any
    strike: Number
    notional: Number
    missed: Number
    _watching: str = eqx.field(static=True)
    memory: bool = eqx.field(static=True)
    issuer_call: bool = eqx.field(static=True)
    knocked_in: bool = eqx.field(static=True)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {**dict.fromkeys(("initial", *_BY_DATE), (0, 1)), "watch": (1,)}
    _differentiable: ClassVar[tuple[str, ...]] = (
        "dates",
        "initial",
        *_BY_DATE,
        "knock_in",
        "watch",
        "strike",
        "notional",
        "missed",
    )

    def __init__(
        self,
        dates: Number,
        initial: Number,
        *,
        call_level: Number = 1.0,
        coupon: Number = 0,
        coupon_level: Number = None,
        memory: bool = False,
        knock_in: Number = 0.6,
        watch: str | Number = "maturity",
        strike: Number = 1.0,
        notional: Number = 100,
        issuer_call: bool = False,
        missed: Number = 0,
        knocked_in: bool = False,
    ) -> None:
        self.dates, self.initial, self.coupon = (
            numbers("dates", dates),
            number("initial", initial),
            number("coupon", coupon),
        )
        self.call_level = None if call_level is None else number("call_level", call_level)
        self.coupon_level = None if coupon_level is None else number("coupon_level", coupon_level)
        self.knock_in, self.strike = number("knock_in", knock_in), number("strike", strike)
        self.notional, self.missed = number("notional", notional), number("missed", missed)
        named = isinstance(watch, str)
        self._watching = choice("watch", watch, ("maturity", "dates", "continuous")) if named else "times"
        self.watch = _Word(watch) if named else numbers("watch", watch)
        self.memory, self.issuer_call = flag("memory", memory), flag("issuer_call", issuer_call)
        self.knocked_in = flag("knocked_in", knocked_in)
        for name in _BY_DATE:
            if np.shape(getattr(self, name))[-1:] not in ((), self.dates.shape[-1:]):
                raise InputError(
                    f"{name} has {np.shape(getattr(self, name))[-1]} entries for {self.dates.shape[-1]} dates; give "
                    "one number, or one for each date"
                )

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (
            positive("initial", self.initial),
            positive("strike", self.strike),
            finite("notional", self.notional),
        )
        yield from (
            finite("coupon", self.coupon),
            not_negative("knock_in", self.knock_in),
            finite("missed", self.missed),
        )
        yield Rule(
            "coupon", self.coupon, abs(self.coupon) <= 1, "it is a share of notional, so give such as 0.02 for 2%"
        )
        yield Rule("missed", self.missed, self.missed < 1, "it is a share of notional, not a count of coupons")
        yield Rule("missed", self.missed, (self.missed == 0) | self.memory, "only a note with memory=True pays them")
        if self.call_level is None and self.coupon_level is None:
            yield Rule(
                "coupon", self.coupon, self.coupon == 0, "without a call_level, give the coupon_level that earns it"
            )
        for name in ("call_level", "coupon_level", "knock_in", "strike"):
            if (level := getattr(self, name)) is not None:
                yield Rule(name, level, level >= 0, "give a level of zero or more")
                yield Rule(name, level, (level < 10) | ((level == np.inf) & (name != "strike")), _SHARE)
        if self.call_level is not None:
            highest = self.call_level.max(axis=-1) if self.call_level.ndim > self.knock_in.ndim else self.call_level
            yield Rule("knock_in", self.knock_in, self.knock_in <= highest, f"it is above call_level; {_SHARE}")
        if self._watching == "times":
            yield from (not_negative("watch", self.watch), increasing("watch", self.watch))
            latest = self.dates[..., -1:] * (1 + 1e-6)
            yield Rule("watch", self.watch, self.watch <= latest, "it must not be after the last of the dates")

    def _spot_rules(self, spot: Number) -> Iterator[Rule]:
        performance = spot / self.initial
        mend = "the spot is over 20 times as large or as small; give the spot at which the note was struck"
        yield Rule("initial", self.initial + 0 * spot, (performance > 0.05) & (performance < 20), mend)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        if np.shape(self.initial) not in ((), assets):
            raise InputError(
                f"initial has shape {np.shape(self.initial)}, but spot has shape {assets}; give one for each asset"
            )
        return replaced(self, initial=self.initial + np.zeros(assets))

    @property
    def _right(self) -> float | None:
        return -1.0 if self.issuer_call and len(self.dates) > 1 else None

    @property
    def _most_states(self) -> int:
        return (len(self.dates) if self.memory else 1) * (1 + (self._watching == "dates"))

    @property
    def _watch(self) -> Touch | None:
        if self._watching in ("maturity", "dates") or self.knocked_in:
            return None
        level = (self.knock_in + 1e-12) * self.initial
        dates = self.watch if self._watching == "times" else None
        return replaced(_TOUCH, maturity=self.maturity, lower=level, dates=dates)._resolved(jnp.shape(level))

    @property
    def _has_padding(self) -> bool:  # type: ignore[override]
        return type(self) is Autocallable and not self.issuer_call and self._watching != "times"

    def _padded(self, capacity: int, alike: bool) -> "_InColumns":
        call = np.inf if self.call_level is None else self.call_level
        terms = call, self.coupon, call if self.coupon_level is None else self.coupon_level, self.dates
        columns: dict[str, Any] = {
            name: padded(x, capacity) for name, x in zip((*_BY_DATE, "dates"), terms, strict=True)
        }
        level = np.float64(np.inf) if self.knocked_in else self.knock_in
        if not alike and self.coupon_level is None and (self._watching == "maturity" or self.knocked_in):
            # The call is the one trigger before the last date.
            columns |= {"coupon_level": None, "knock_in": level, "_watching": "maturity"}
        elif self._watch is None:
            watched = (np.arange(capacity) >= len(self.dates) - 1) | (self._watching == "dates")
            columns |= {"knock_in": arrays_for(level).where(watched, level, 0.0), "_watching": "dates"}
        fixed = {"watch": None, "memory": True, "knocked_in": False, "remembers": np.float64(self.memory)}
        return replaced(object.__new__(_InColumns), **vars(self) | columns | fixed)

    def _tied_levels(self) -> tuple[str, ...]:
        levels = known(self.coupon_level), known(self.knock_in)
        if self._watching != "dates" or self.knocked_in or any(level is None for level in levels):
            return ()
        tied = np.broadcast_to(np.equal(*levels), len(self.dates))[:-1].any()
        return ("coupon_level", "knock_in") if tied else ()

    def initial_state(self) -> _State:
        return _State(self.missed, float(self.knocked_in))

    def _levels(self, date: Date) -> dict[str, Number]:
        levels = {
            name: _on(date, getattr(self, name))
            for name in ("call_level", "coupon_level")
            if getattr(self, name) is not None
        }
        if not self.knocked_in and (self._watching == "dates" or (date.last and self._watching == "maturity")):
            levels["knock_in"] = _on(date, self.knock_in)
        return levels | ({"strike": self.strike} if date.last else {})

    def triggers(self, date: Date, state: _State, spot: Array) -> list[Trigger]:
        performance = jnp.min(spot / self.initial)
        return [
            (-performance, -x) if name == "knock_in" else (performance, x) for name, x in self._levels(date).items()
        ]

    def pay(self, date: Date, state: _State, spot: Array, reached: Sequence[Array], hit: Number = False) -> Flow:
        at = dict(zip(self._levels(date), reached, strict=True))
        called, owed = at.get("call_level", False), _on(date, self.coupon) + state.owed
        earned, knocked_in = at.get("coupon_level", called), (state.knocked_in > 0) | at.get("knock_in", False)
        repaid = jnp.where(called, 1.0, 0.0)
        if date.last:
            repaid = jnp.where(
                ~(called | at["strike"]) & (knocked_in | hit), jnp.min(spot / self.initial) / self.strike, 1.0
            )
        after = _State(jnp.where(earned, 0.0, owed) if self.memory else 0.0, knocked_in)
        return Flow(self.notional * (repaid + jnp.where(earned, owed, 0.0)), after, called)

    def _description(self, exercise_dates: Array | None = None) -> Description:
        plain = super()._description()._replace(pay=self.pay, barrier=self._watch, knocks_in=True)
        if self.issuer_call:
            plain = plain._replace(right=right_before_the_end(-1.0, self.dates, lambda *_: self.notional, self.initial))
        return plain

    def _knock_in_marker(self) -> Description:
        """The same paths, but paying one on the last date if the note is uncalled and knocked in."""

        def pay(date: Date, state: _State, spot: Array, reached: Sequence[Array], hit: Number) -> Flow:
            flow = self.pay(date, state, spot, reached, hit)
            return flow._replace(cash=date.last & ~jnp.asarray(flow.ends) & (flow.state.knocked_in | hit))

        return self._description()._replace(pay=pay)


class _InColumns(Autocallable):
    """Every level is given by date, and one that is never reached stands for none. Memory is a number."""

    remembers: Number

    def _tied_levels(self) -> tuple[str, ...]:
        """The note that it stands for refuses those derivatives, so all notes can share one sweep."""
        return ()

    def pay(self, date: Date, state: _State, spot: Array, reached: Sequence[Array], hit: Number = False) -> Flow:
        flow = super().pay(date, state, spot, reached, hit)
        return flow._replace(state=flow.state._replace(owed=jnp.where(self.remembers > 0, flow.state.owed, 0.0)))


def _on(date: Date, term: Number) -> Number:
    return jnp.asarray(term)[date.index] if jnp.ndim(term) else term
