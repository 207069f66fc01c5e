"""From one row's cells to a structured note."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import contracts
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import FRACTIONS, LIMITS, NOTE_SHARES
from jaxmc.books._note_dates import dates_of, first_call_of, payment_dates_of, watch_of
from jaxmc.books._options import on_the_assets, payoff_of, times_to_come
from jaxmc.books._words import ANSWERS, FINALS, KINDS, WATCHES, letters

_YEARLY = re.compile(r"(?<![a-z])p[. /]?a(?![a-z])|annu|year", re.IGNORECASE)
_HIGHEST_COUPON, _HIGHEST_LEVEL = 0.4, 2.0
"""A bare coupon that comes to more in a year, and a bare level above this, are more likely in other units."""
_HIGHEST_SHARES = (0.2, 5.0, 1.0, 0.9, 0.1)
"""The same for each of `NOTE_SHARES`."""


def _yes(cells: Cells, column: str) -> bool:
    return cells.word(column, ANSWERS, may_be_empty=True) == "yes"


def _never(cells: Cells, column: str) -> bool:
    """Whether the cell says that there is no such level. Other columns take those words for an empty cell."""
    cells.used.add(column)
    text = cells.cells.get(column, "")
    never = letters(text) in ("none", "never", "no")
    if text and not never and not cells.is_filled(column):
        raise CellError(column, f"{text!r} could mean no level, or the usual one; write none, or the level")
    return never


def _doubt(cells: Cells, column: str, value: float) -> CellError:
    choices = f"{value:g}% or {100 * value:g}%"
    return CellError(column, f"{cells.text(column)[:40]!r} could be a percentage or a fraction; write {choices}")


def _coupons(cells: Cells, given: Any, dates: list[float]) -> Any:
    """For each date. A yearly coupon is shared among the dates of a year."""
    gaps = np.diff(dates)
    header = cells.conventions.columns["coupon"].header if np.any(given) else ""
    if yearly := bool(_YEARLY.search(header)):
        count = 1 / np.median(gaps) if len(gaps) else 0.0
        count = round(count) if count > 0.75 else 1 / max(round(1 / count), 1) if count else 0
        if not count or np.abs(gaps * count - 1).max() > 0.25:
            raise CellError("coupon", "it is for a year, but the dates to come are not even; give it for each date")
        given = np.divide(given, count)
    per_year = np.mean(given) / (np.median(gaps) if len(gaps) else max(dates[0], 1.0))
    if cells.is_bare("coupon") and per_year > _HIGHEST_COUPON:
        raise _doubt(cells, "coupon", np.max(given) * (count if yearly else 1))
    return given


def _check_levels(cells: Cells, initial: list[float], levels: dict[str, Any]) -> None:
    """Bare levels are shares of the initial spot, unless they could as well be money."""
    given = {
        name: np.ravel(x)[np.isfinite(np.ravel(x))] for name, x in levels.items() if x is not None and cells.text(name)
    }
    bare = {name: own[own > 0] for name, own in given.items() if cells.is_bare(name) and np.any(own > 0)}
    every = np.concatenate([np.zeros(0), *bare.values()])
    in_money = len(initial) == 1 and abs(initial[0] - 1) > 0.01 and 1 not in every and len(bare) == len(given)
    in_money = in_money and bool(np.all((every > 0.4 * initial[0]) & (every < 1.5 * initial[0])))
    for name, own in bare.items():
        if in_money or own.max() > _HIGHEST_LEVEL:
            problem = f"the level {own.max():g} could be money, a percentage or a share of initial"
            raise CellError(name, f"{problem}; write a percentage of initial, such as 60%")


def _check_history(cells: Cells, gone: int, started: bool, watch: Any) -> None:
    """What a running note's past fixings decided must be stated."""
    needed = ["missed"] * (bool(gone) and _yes(cells, "memory"))
    needed += ["knocked_in"] * (
        not _never(cells, "knock_in") and (gone if watch == "dates" else started) > 0 and watch != "maturity"
    )
    stated = [name for name in ("missed", "knocked_in") if cells.is_filled(name)]
    if missing := [name for name in needed or ["knocked_in"] * (bool(gone) and not stated) if name not in stated]:
        mend = f"give the market a table of them or, if it was not called, fill in {' and '.join(missing)}"
        mend += ", also with 0 or no"
        raise CellError(missing[0], f"the note is running, and its past fixings are not known; {mend}")


def _initial(cells: Cells, started: bool) -> list[float]:
    spots = cells.spots or [cells.spot()]
    if initial := cells.numbers("initial"):
        if len(initial) != len(spots):
            raise CellError("initial", f"it has {len(initial)} levels for {len(spots)} underlyings; give one for each")
        return initial
    if cells.fixings is not None and cells.text("start") and (fixed := cells.fixings(0.0)) is not None:
        return np.ravel(fixed).tolist()
    if started or cells.elapsed:
        day = cells.day("start")
        mend = f"give the spots at its start, or {f'the market its fixing of {day}' if day else 'start and its fixing'}"
        raise CellError("initial", f"the cell is empty, but the note is running; {mend}")
    cells.remarks.append("a note without an initial level is struck at today's spots")
    return spots


def _shares(cells: Cells) -> dict[str, float]:
    found = {name: cells.number(name) for name in NOTE_SHARES if cells.text(name)}
    for name, most in zip(NOTE_SHARES, _HIGHEST_SHARES, strict=True):
        if cells.is_bare(name) and abs(found[name]) > most:
            raise _doubt(cells, name, found[name])
    if 1 < found.get("cap", 0.0) < 2:
        problem = f"{found['cap']:.0%} could be the most that is gained, or that is repaid"
        raise CellError("cap", f"{problem}; write 30% for a cap at 130%")
    return found


def _autocallable(cells: Cells) -> Any:
    paid_on = payment_dates_of(cells)
    dates, gone, started = dates_of(cells, "observation_dates")

    def by_date(column: str, default: float | None, none: float | None = None) -> Any:
        values = cells.numbers(column, none)
        if len(values) not in (0, 1, len(dates), gone + len(dates)):
            raise CellError(
                column, f"it has {len(values)} entries for {gone + len(dates)} dates; give one, or one each"
            )
        return values[-len(dates) :] if len(values) > 1 else next(iter(values), default)

    cells.fractions = (*FRACTIONS, "strike")
    watch: Any = cells.word("watch", WATCHES, may_be_empty=True) or cells.word("barrier_type", WATCHES, True)
    if cells.text("watch_dates"):
        if watch:
            raise CellError("watch", "watch_dates is filled in too; empty one of them")
        watch = times_to_come(cells, "watch_dates", dates[-1])
        started |= bool(cells.times("watch_dates", dates[-1])[1])
    initial = _initial(cells, started)
    _check_history(cells, gone, started, watch or "maturity")
    levels = {
        "call_level": None if _never(cells, "call_level") else by_date("call_level", 1.0, math.inf),
        "coupon_level": by_date("coupon_level", None),
        "knock_in": 0.0 if _never(cells, "knock_in") else cells.number("knock_in"),
        "strike": cells.number("strike", 1.0),
    }
    _check_levels(cells, initial, levels)
    coupon, missed = _coupons(cells, by_date("coupon", 0.0), dates), cells.number("missed", 0.0)
    if cells.is_bare("missed") and missed > max(_HIGHEST_COUPON, 1.001 * gone * np.max(coupon)):
        mend = f"write their sum as a share of the notional, such as {100 * missed * np.max(coupon):g}% for that many"
        raise CellError("missed", f"{missed:g} could be a count of coupons, or a percentage; {mend}")
    terms: dict[str, Any] = _shares(cells)
    if cells.text("first_call"):
        terms["first_call"] = first_call_of(cells, dates)
    if gone and "step_down" in terms:
        raise CellError("step_down", "the note is running; give the market a table of fixings, or list the call levels")
    return contracts.Autocallable(
        dates,
        initial[0] if len(initial) == 1 else initial,
        payment_dates=paid_on,
        **terms,
        coupon=coupon,
        watch=watch_of(cells, watch or "maturity", dates[-1]),
        notional=cells.number("notional", 100.0),
        missed=missed,
        **levels,
        **{name: _yes(cells, name) for name in ("memory", "issuer_call", "knocked_in")},
    )


def _gain_or_loss(sign: float, strike: float, leverage: float, spot: jax.Array) -> jax.Array:
    gain = sign * (spot - strike)
    return jnp.maximum(gain, 0.0) + leverage * jnp.minimum(gain, 0.0)


def _tarf(cells: Cells) -> Any:
    kind, leverage = cells.word("kind", KINDS), cells.number("leverage", 1.0)
    fixings, gone, _ = dates_of(cells, "fixings")
    if kind not in ("call", "put") or leverage < 0:
        raise CellError("kind", "a TARF is a call or a put, with a leverage of zero or more")
    if gone and not cells.text("accrued"):
        raise CellError(
            "accrued", "the TARF is running, and its past fixings are not known; give them, or its gains so far"
        )
    payoff = payoff_of(cells, kind)
    if leverage:
        payoff = jax.tree_util.Partial(_gain_or_loss, payoff._sign, payoff.strike, leverage)
    final = cells.word("final", FINALS, may_be_empty=True) or "none"
    return contracts.Tarf(
        on_the_assets(cells, payoff), fixings, cells.number("target") - cells.number("accrued", 0.0), final=final
    )


def _forward_start(cells: Cells) -> Any:
    cells.fractions = (*FRACTIONS, "strike")
    payoff = payoff_of(cells, cells.word("kind", KINDS), 1.0)
    return contracts.ForwardStart(payoff, cells.time("start"), cells.time("maturity"))


def _cliquet(cells: Cells) -> Any:
    dates, _, started = dates_of(cells, "observation_dates")
    if started:
        raise CellError("observation_dates", "the cliquet is running; give the market a table of its fixings")
    # A date today is that from which the first return counts.
    dates = dates[1:] if dates[0] == 0 and dates[1:] else dates
    limits, faults = dict[str, float](), list[CellError]()
    for name in filter(cells.text, LIMITS):
        try:
            limits[name] = cells.number(name)
        except CellError as fault:
            faults.append(fault)
        if name in LIMITS[:2] and cells.is_bare(name) and abs(limits.get(name, 0.0)) > _HIGHEST_COUPON:
            faults.append(_doubt(cells, name, limits[name]))
    if faults:
        raise functools.reduce(CellError.joined, faults)
    return contracts.Cliquet(dates, notional=cells.number("notional", 100.0), **limits)


NOTES: dict[str, Callable[[Cells], Any]] = {
    "autocallable": _autocallable,
    "tarf": _tarf,
    "forward start": _forward_start,
    "cliquet": _cliquet,
}
