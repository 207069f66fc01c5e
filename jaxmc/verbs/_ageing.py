"""The verb `age`: it replays a contract's own flows on past fixings."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.contracts import Payments, Stock
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Date
from jaxmc.contracts._past import Past
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, capacity_for, enforce, is_traced, not_negative, number, padded, positive
from jaxmc.core._programs import call_now

_HALF_A_DAY, _ROUNDING = 0.5 / 365, 1e-9
_CHECKS = 256
"""A barrier is checked on so many fixings at a time, so that one program serves any count."""


class Aged(NamedTuple):
    """The `contract` that is left, with its times from today; and what it has `paid` before today, in rows of a time
    on its old clock and an amount."""

    contract: Any
    paid: Float[np.ndarray, "payments 2"]


class MissingFixing(InputError):
    def __init__(self, time: float) -> None:
        super().__init__(f"fixings has none at the time {time:.6g}, which the contract reads; add it")
        self.time = time


class History(NamedTuple):
    """`at` gives the spots at a time, or `None`. What is watched throughout is checked at the times of the `closes`."""

    elapsed: float
    at: Callable[[float], Number]
    closes: Float[np.ndarray, " closes"]
    assets: tuple[int, ...]

    def spots_on(self, times: np.ndarray) -> np.ndarray:
        found = [self.at(time) for time in times.tolist()]
        if missing := [time for time, spots in zip(times.tolist(), found, strict=True) if spots is None]:
            raise MissingFixing(missing[0])
        return np.reshape(np.array(found, float), (len(times), *self.assets))

    def up_to_a_gap(self, times: np.ndarray) -> np.ndarray:
        """A contract that ended before a missing fixing does not need it."""
        count = next((at for at, time in enumerate(times.tolist()) if self.at(time) is None), len(times))
        return self.spots_on(times[:count])


def _hits(terms: tuple[Contract, Array, Array]) -> tuple[Array, Array]:
    """By check: whether it hits the barrier, and what a hit pays then."""
    barrier = terms[0]._watch

    def check(time: Array, spot: Array) -> tuple[Array, Array]:
        triggers = barrier._triggers(time, spot, barrier._watched(time))
        # At a time before all others, an American holder has no right to use at the hit.
        paid = barrier._paid_at(-1.0 if barrier._style.american else time, spot)
        return jnp.any(jnp.array([x >= level for x, level in triggers])), jnp.asarray(paid, float)

    return jax.vmap(check)(*terms[1:])


def _flows(terms: tuple[Contract, Array, Array, Array]) -> tuple[PyTree, Array, Array, Array, Any]:
    """Given the spots and the hit by date, and the count of real dates: the state before each date, the cash of each
    but the last and whether it ends, the last cash, and when cash is paid."""
    contract, spots, hits, count = terms
    description = contract._description(jnp.asarray(contract._dates()))

    def flow(state: PyTree, index: Array, last: bool = False) -> tuple[PyTree, tuple[PyTree, Array, Array]]:
        date, spot = Date(index, description.dates[index], last), spots[index]
        reached = [jnp.asarray(x >= level) for x, level in description.triggers(date, state, spot)]
        found = description.pay(date, state, spot, reached, hits[index])
        after = jax.tree.map(lambda x: jnp.asarray(x, float), state if found.state is None else found.state)
        return after, (state, jnp.asarray(found.cash, float), jnp.asarray(found.ends, bool))

    first = jax.tree.map(lambda x: jnp.asarray(x, float), description.state)
    states, cash, ends = jax.lax.scan(flow, first, jnp.arange(len(description.dates), dtype=jnp.int32))[1]
    last = flow(jax.tree.map(lambda x: x[count - 1], states), count - 1, True)[1][1]
    return states, cash, ends, last, (description.paid_on, description.settlement)


class _Hit(NamedTuple):
    """The `time` of a barrier's first hit and what that `pays`; or that of the first check that has no fixing."""

    time: float = np.inf
    pays: float = 0.0
    unchecked: float = np.inf


def _first_hit(whole: Contract, shared: Contract, history: History, until: float) -> _Hit:
    if (barrier := whole._watch) is None:
        return _Hit()
    start, end = (0.0, np.inf) if barrier.window is None else barrier.window
    times = np.asarray(history.closes if barrier.dates is None else barrier.dates)
    times = times[(times > start - _ROUNDING) & (times < min(until, min(end, barrier.maturity) + _ROUNDING))]
    count = len(spots := history.up_to_a_gap(times))
    checks = (times[:count], spots) if count else (np.zeros(1), np.ones((1, *history.assets)))
    for at in range(0, len(checks[0]), _CHECKS):
        hits, paid = map(np.asarray, call_now(_hits, (shared, *(padded(x[at:][:_CHECKS], _CHECKS) for x in checks))))
        if count and hits.any():
            return _Hit(times[at + hits.argmax()], paid[hits.argmax()])
    return _Hit(unchecked=np.append(times, np.inf)[count])


class _Replay(NamedTuple):
    """The `state` that was reached, whether the barrier was `hit`, and whether the contract is `over`. `flows` has a
    row of a time and an amount for all that is fixed, which is discounted with a `spread`."""

    state: PyTree
    hit: bool
    over: bool
    flows: Float[np.ndarray, "flows 2"]
    spread: Number


def _spots_by_date(contract: Any, dates: np.ndarray, history: History, until: float) -> tuple[np.ndarray, float]:
    """Where a date is not read, or not fixed, the last spots stand in. Also the first date that lacks its fixing."""
    own = np.asarray(contract._dates())
    read = np.isin(dates, own) | ((dates == contract.maturity) & (dates > 0))
    places = np.flatnonzero(read & (dates < until))
    spots = history.up_to_a_gap(dates[places])
    latest = np.searchsorted(places[: len(spots)], np.arange(len(dates)), "right")
    return np.concatenate([np.ones((1, *history.assets)), spots])[latest], np.append(dates[places], np.inf)[len(spots)]


def _replayed(contract: Any, history: History, until: float) -> _Replay:
    whole, maturity = jax.tree.map(np.asarray, contract._resolved(history.assets)), float(contract.maturity)
    count = len(dates := np.asarray(whole._dates()) if len(whole._dates()) else np.zeros(1))
    shared = whole._padded(capacity_for(count, 32), alike=True) if whole._has_padding else whole
    hit = _first_hit(whole, shared, history, until)
    out = np.inf if whole._watch is None or whole._watch._knocks_in else hit.time
    spots, gap = _spots_by_date(contract, dates, history, min(until, out))
    hits, size = np.append(dates[:-1], maturity) > hit.time - _ROUNDING, max(len(shared._dates()), 1)
    found = call_now(_flows, (shared, padded(spots, size), padded(hits, size), np.int32(count)))
    states, cash, ends, last, (paid_on, settlement) = jax.tree.map(np.asarray, found)

    gone = int(np.sum(dates < min(until, out, gap)))
    stops = np.flatnonzero(ends[: min(gone, count - 1)])
    gone, end = (stops[0] + 1, dates[stops[0]]) if len(stops) else (gone, min(out, maturity))
    if (missing := min(gap, hit.unchecked)) < min(until, end + _ROUNDING):
        raise MissingFixing(missing)

    times = dates if settlement is None else np.maximum(settlement.times[:count], dates)
    times = times if paid_on is None or np.ndim(paid_on) else np.append(times[:-1], paid_on)
    amounts = last if np.ndim(last) else np.append(cash[: count - 1], last if maturity < min(until, out) else 0.0)
    flows = [*zip(times[:gone], amounts[:gone], strict=True), *([(hit.time, hit.pays)] if hit.time <= end else [])]
    flows = sorted((time, x) for time, x in (*flows, *(() if settlement is None else settlement.due)) if x)
    state, spread = jax.tree.map(lambda x: x[min(gone, count - 1)], states), getattr(settlement, "spread", 0.0)
    return _Replay(state, bool(hit.time < until), end < until, np.reshape(flows, (-1, 2)), spread)


def aged(contract: Any, history: History) -> Aged:
    """Today's dates are gone too, if today has its fixing."""
    if isinstance(contract, Stock):
        return Aged(contract, np.zeros((0, 2)))
    elapsed, closes = history.elapsed, history.closes
    until = elapsed + (_ROUNDING if history.at(elapsed) is not None else -_ROUNDING)
    if contract._style.watches_extreme and contract._watch is None:
        contract = contract._having_seen(history.spots_on(closes[closes < min(until, contract.maturity + _ROUNDING)]))
    state, hit, over, flows, spread = _replayed(contract, history, until)
    made = flows[:, 0] < elapsed - _ROUNDING
    due = np.maximum(flows[~made, :1] - elapsed, 0.0).round(12), flows[~made, 1:]
    past = Past(elapsed, until, state, hit, np.hstack(due), history.assets, history.spots_on)
    return Aged(Payments(past.due, spread) if over else contract._resumed(past), flows[made])


def age(contract: Any, elapsed: float, fixings: Mapping[float, Number] | None = None) -> Aged:
    """A contract after some time has passed, from its own flows on the past spots. No right is taken to have been used.

    A call, a knock-in, missed coupons, an average or gains so far all follow, for a `CustomContract` too. A contract
    that has ended becomes the `Payments` that are still due. Cash that is paid today is still in the contract.

    Args:
        elapsed: the years that have passed, on the clock of the contract's dates.
        fixings: the spot, or one for each asset, by its time on that clock, to half a day. What is watched throughout
            is checked on all of them. A date today is left to today's spot, unless it has a fixing.

    Returns:
        The `.contract` that is left, with its times from today; and what was `.paid`, as rows of a time and an amount.

    Raises:
        InputError: with the time of the first fixing that is needed and missing.

    Examples:
        >>> note = jm.Autocallable([0.5, 1, 1.5], 100, coupon=0.04, coupon_level=0.8, memory=True)
        >>> left, paid = jm.age(note, 1.1, {0.5: 85, 1: 70})
        >>> print(paid.tolist(), left.missed)
        [[0.5, 4.0]] 0.04
    """
    if not isinstance(contract, Contract):
        raise InputError(f"contract is {contract!r}; give a contract such as European(Call(100), 1.0)")
    if not isinstance(fixings := {} if fixings is None else fixings, Mapping):
        raise InputError(f"fixings is {fixings!r}; give a dict of spots by time, such as {{0.25: 98.5}}")
    if is_traced((contract, elapsed, list(fixings.values()))):
        raise InputError("age needs concrete numbers; call it before jit, grad or vmap")
    times, elapsed = number("fixings", list(fixings)), number("elapsed", elapsed)
    spots = number("fixings", list(fixings.values()))
    if np.ndim(elapsed) or spots.ndim > 2:
        raise InputError("give one number for elapsed, and for each of the fixings one spot or one for each asset")
    enforce([not_negative("elapsed", elapsed), positive("fixings", spots)])

    def at(time: float) -> Number:
        gaps = np.abs(times - time)
        return spots[gaps.argmin()] if np.any(gaps < _HALF_A_DAY) else None

    assets = spots.shape[1:] if len(spots) else _assets_of(contract)
    return aged(contract, History(float(elapsed), at, np.sort(times), assets))


def _assets_of(contract: Contract) -> tuple[int, ...]:
    """With no fixing to say, the fewest that the contract takes."""
    for count in range(64):
        with contextlib.suppress(InputError):
            contract._resolved(assets := (count + 1,) * (count > 0))
            return assets
    return ()
