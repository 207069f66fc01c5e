"""Autocallable notes."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.contracts._autocallable_rules import EXTRAS, level_rules, term_rules
from jaxmc.contracts._contract import Tail
from jaxmc.contracts._description import Date, Description, Flow, Settlement, Trigger
from jaxmc.contracts._flows import Flows, due_padded, due_rows, right_before_the_end
from jaxmc.contracts._past import Past
from jaxmc.contracts._touches import Touch
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    arrays_for,
    choice,
    enforce,
    flag,
    known,
    number,
    numbers,
    padded,
    replaced,
)

_BY_DATE = ("call_level", "coupon", "coupon_level")
_CLOSES_A_YEAR = 252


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
    4. Else, on the last date, it repays `notional`, times `min(performance / strike, 1)` if it was knocked in, and plus
       `notional * bonus` if it was not.
    5. On the last date, it also pays `notional * min(participation * (performance - strike), cap)`, if that is a gain.

    Args:
        dates: the times of those events, in years.
        initial: the spot at which the note was struck: one number, or one for each asset.
        call_level: one level, one for each date, or `None` for no automatic call.
        coupon: the share of `notional` that is paid on a date, not in a year: one number, or one for each date.
        coupon_level: one level, or one for each date; by default `call_level`.
        memory: whether missed coupons are paid with the next one.
        knock_in: the note is knocked in by a performance at or below this while it is watched.
        watch: "maturity", "dates", "continuous", "daily" for 252 even times a year, or a list of times.
        strike: the performance below which a knocked-in note loses.
        notional: the amount that is repaid.
        issuer_call: whether the issuer may end the note.
        missed: for a running note with `memory`, the coupons missed so far, as a share of `notional`.
        knocked_in: whether a running note is knocked in already.
        first_call: the time before which the note is not called, by its level or by the issuer.
        step_down: by how much each call level after the first is lower than the one before.
        participation: the share of the performance above `strike` that is paid at maturity.
        cap: the most that this pays, as a share of `notional`.
        bonus: a share of `notional`, as for a snowball.
        payment_dates: when the cash that is fixed on each date is paid; by default at once.
        funding_spread: added to the rate that discounts, and not to the assets' growth.
        due: for a running note, pairs of a time and an amount that is fixed but not yet paid.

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
    first_call: Number = None
    participation: Number = None
    cap: Number = None
    bonus: Number = None
    payment_dates: Number = None
    funding_spread: Number = None
    due: Number = None
    _marks: Number = eqx.field(default=None, repr=False)
    """Zeros by date. The value's derivatives by them are that of the date's cash, and of one paid if it is called."""
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {
        **dict.fromkeys(("initial", *_BY_DATE), (0, 1)),
        **{"watch": (1,), "payment_dates": (1,), "due": (2,), "_marks": (2,)},
    }
    _differentiable: ClassVar[tuple[str, ...]] = (
        "dates",
        "initial",
        *_BY_DATE,
        "knock_in",
        "watch",
        "strike",
        "notional",
        "missed",
        *EXTRAS,
        *("payment_dates", "due", "_marks"),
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
        first_call: Number = None,
        step_down: Number = None,
        participation: Number = None,
        cap: Number = None,
        bonus: Number = None,
        payment_dates: Number = None,
        funding_spread: Number = None,
        due: Number = None,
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
        extras = dict(
            zip((*EXTRAS, "first_call"), (participation, cap, bonus, funding_spread, first_call), strict=True)
        )
        for name, term in extras.items():
            setattr(self, name, None if term is None else number(name, term))
        self.payment_dates = None if payment_dates is None else numbers("payment_dates", payment_dates)
        self.due, self._marks = None if due is None else due_rows("due", due), None
        if isinstance(watch, str) and choice("watch", watch, ("maturity", "dates", "continuous", "daily")) == "daily":
            watch = _closes(self.dates)
        named = isinstance(watch, str)
        self._watching = watch if named else "times"
        self.watch = _Word(watch) if named else numbers("watch", watch)
        self.memory, self.issuer_call = flag("memory", memory), flag("issuer_call", issuer_call)
        self.knocked_in = flag("knocked_in", knocked_in)
        for name in (*_BY_DATE, "payment_dates"):
            if np.shape(getattr(self, name))[-1:] not in ((), self.dates.shape[-1:]):
                raise InputError(
                    f"{name} has {np.shape(getattr(self, name))[-1]} entries for {self.dates.shape[-1]} dates; give "
                    f"one {'number, or one ' * (name in _BY_DATE)}for each date"
                )
        if cap is not None and participation is None:
            raise InputError("cap limits the participation, which is None; give that too")
        if call_level is not None and (first_call is not None or step_down is not None):
            self.call_level = self._call_levels(number("step_down", 0.0 if step_down is None else step_down))
        elif step_down is not None:
            raise InputError("step_down lowers the call_level, which is None; give that too")

    def _may_call(self, times: Number) -> Number:
        return times >= (0.0 if self.first_call is None else self.first_call * (1 - 1e-6))

    def _call_levels(self, step_down: Number) -> Number:
        xp, open_ = arrays_for(self.dates, self.call_level, self.first_call, step_down), self._may_call(self.dates)
        mend = "it is a share of initial, so give such as 0.02 for 2%"
        enforce([Rule("step_down", step_down, (step_down >= 0) & (step_down < 0.5), mend)])
        return xp.where(open_, self.call_level - step_down * (xp.cumsum(open_) - 1), np.inf)

    def _rules(self) -> Iterator[Rule]:
        yield from (*super()._rules(), *level_rules(self), *term_rules(self))

    def _tail(self) -> Tail:
        return Tail(1.0, known=False) if self.participation is not None and self.cap is None else Tail()

    def _resumed(self, past: Past) -> Self:
        gone, terms = past.gone(self.dates), dict[str, Any]()
        for name in _BY_DATE:
            terms[name] = term[gone:] if np.ndim(term := getattr(self, name)) else term
        if self.payment_dates is not None:
            terms["payment_dates"] = past.shifted(self.payment_dates[gone:])
        if self.first_call is not None:
            terms["first_call"] = past.shifted(self.first_call)
        if self._watching == "times":
            terms["watch"] = past.left(self.watch)
            if not len(terms["watch"]):
                terms |= {"watch": _Word("maturity"), "_watching": "maturity", "knock_in": np.float64(0.0)}
        terms["knocked_in"] = self.knocked_in or past.hit or bool(past.state.knocked_in)
        terms |= {"missed": np.float64(past.state.owed), "due": past.due if len(past.due) else None}
        return replaced(self, dates=past.left(self.dates), **terms)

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
        paid = self.dates if self.payment_dates is None else self.payment_dates
        columns |= {"payment_dates": padded(paid, capacity), "first_call": None}
        columns |= {name: np.float64(0.0) for name in ("bonus", "funding_spread") if getattr(self, name) is None}
        columns["due"] = due_padded(np.zeros((0, 2)) if self.due is None else self.due)
        columns["_marks"] = padded(np.zeros((1, 2)) if self._marks is None else self._marks, capacity)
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
        if date.last and self.cap is not None:
            levels["cap"] = self.strike + self.cap / jnp.maximum(self.participation, 1e-6)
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
            performance, exposed = jnp.min(spot / self.initial), knocked_in | hit
            repaid = jnp.where(~(called | at["strike"]) & exposed, performance / self.strike, 1.0)
            repaid += 0.0 if self.bonus is None else jnp.where(called | exposed, 0.0, self.bonus)
            if self.participation is not None:
                gain = jnp.where(at["strike"], self.participation * (performance - self.strike), 0.0)
                repaid += gain if self.cap is None else jnp.where(at["cap"], self.cap, gain)
        after = _State(jnp.where(earned, 0.0, owed) if self.memory else 0.0, knocked_in)
        return Flow(self._marked(date, self.notional * (repaid + jnp.where(earned, owed, 0.0)), called), after, called)

    def _marked(self, date: Date, cash: Number, called: Number) -> Number:
        if self._marks is None:
            return cash
        by_cash, by_call = jnp.asarray(self._marks)[date.index]
        return cash * (1 + by_cash) + jnp.where(called, by_call, 0.0)

    def _called_for(self, date: Date, *_: Any) -> Number:
        return jnp.where(
            self._may_call(jnp.asarray(self.dates)[date.index]), self._marked(date, self.notional, True), jnp.nan
        )

    def _description(self, exercise_dates: Array | None = None) -> Description:
        plain = super()._description()._replace(pay=self.pay, barrier=self._watch, knocks_in=True)
        if self.issuer_call:
            plain = plain._replace(right=right_before_the_end(-1.0, self.dates, self._called_for, self.initial))
        given = self.payment_dates, self.due, self.funding_spread
        if all(term is None for term in given):
            return plain
        terms = zip(given, (self.dates, np.zeros((0, 2)), 0.0), strict=True)
        return plain._replace(settlement=Settlement(*(jnp.asarray(usual if x is None else x) for x, usual in terms)))

    def _knock_in_marker(self) -> Description:
        """The same paths, but paying one on the last date if the note is uncalled and knocked in."""

        def pay(date: Date, state: _State, spot: Array, reached: Sequence[Array], hit: Number) -> Flow:
            flow = self.pay(date, state, spot, reached, hit)
            return flow._replace(cash=date.last & ~jnp.asarray(flow.ends) & (flow.state.knocked_in | hit))

        return self._description()._replace(pay=pay, settlement=None)


class _InColumns(Autocallable):
    """Every level is given by date, and one that is never reached stands for none. Memory is a number."""

    remembers: Number = None

    def _tied_levels(self) -> tuple[str, ...]:
        """The note that it stands for refuses those derivatives, so all notes can share one sweep."""
        return ()

    def pay(self, date: Date, state: _State, spot: Array, reached: Sequence[Array], hit: Number = False) -> Flow:
        flow = super().pay(date, state, spot, reached, hit)
        return flow._replace(state=flow.state._replace(owed=jnp.where(self.remembers > 0, flow.state.owed, 0.0)))


def _closes(dates: Number) -> Number:
    if (maturity := known(dates[-1])) is None or np.ndim(maturity):
        raise InputError("watch is 'daily', but dates are traced or stacked; give the times of the closes instead")
    count = max(round(float(maturity) * _CLOSES_A_YEAR), 1)
    return maturity * np.arange(1, count + 1) / count


def _on(date: Date, term: Number) -> Number:
    return jnp.asarray(term)[date.index] if jnp.ndim(term) else term
