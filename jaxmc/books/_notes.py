"""From one row's cells to a structured note."""

import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import contracts
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import FRACTIONS, LIMITS
from jaxmc.books._options import on_the_assets, payoff_of, times_to_come
from jaxmc.books._words import ANSWERS, FINALS, KINDS, WATCHES, letters

_YEARLY = re.compile(r"(?<![a-z])p[. /]?a(?![a-z])|annu|year", re.IGNORECASE)
_HIGHEST_COUPON, _HIGHEST_LEVEL = 0.4, 2.0
"""A bare coupon that comes to more in a year, and a bare level above this, are more likely in other units."""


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


def _dates(cells: Cells, column: str) -> tuple[list[float], int, bool]:
    """The dates to come, how many have passed, and whether the note started before today."""
    maturity = cells.time("maturity") if cells.text("maturity") else None
    if (start := cells.years("start") if cells.text("start") else 0.0) > 0:
        raise CellError("start", "a note that is struck later cannot be priced; leave the row out")
    if (count := cells.even_dates(column)) and maturity is not None and (cells.day("maturity") or start):
        if not cells.text("start"):
            problem = f"{count} dates from today would move with each valuation date"
            raise CellError(column, f"{problem}; list them, or add a column start with the note's first day")
        every = [maturity - (maturity - start) * (1 - step / count) for step in range(1, count + 1)]
        dates = [max(time, 0.0) for time in every if time > -1e-9]
        return dates, count - len(dates), start < 0
    dates, gone = times_to_come(cells, column, maturity), cells.times(column, maturity)[1]
    if maturity is not None and dates[-1] < maturity:
        raise CellError(column, "the last one is before maturity; add maturity to them, or empty it")
    return dates, gone, bool(gone) or start < 0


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
        mend = f"if it was not called, fill in {' and '.join(missing)}, also with 0 or no"
        raise CellError(missing[0], f"the note is running, and its past fixings are not known; {mend}")


def _autocallable(cells: Cells) -> Any:
    dates, gone, started = _dates(cells, "observation_dates")

    def by_date(column: str, default: float | None, none: float | None = None) -> Any:
        values = cells.numbers(column, none)
        if len(values) not in (0, 1, len(dates), gone + len(dates)):
            raise CellError(
                column, f"it has {len(values)} entries for {gone + len(dates)} dates; give one, or one each"
            )
        return values[-len(dates) :] if len(values) > 1 else next(iter(values), default)

    cells.fractions, spots = (*FRACTIONS, "strike"), cells.spots or [cells.spot()]
    watch: Any = cells.word("watch", WATCHES, may_be_empty=True) or cells.word("barrier_type", WATCHES, True)
    if cells.text("watch_dates"):
        if watch:
            raise CellError("watch", "watch_dates is filled in too; empty one of them")
        watch = times_to_come(cells, "watch_dates", dates[-1])
        started |= bool(cells.times("watch_dates", dates[-1])[1])
    if not (initial := cells.numbers("initial")):
        if started:
            raise CellError("initial", "the cell is empty, but the note is running; give the spots at its start")
        cells.remarks.append("a note without an initial level is struck at today's spots")
    elif len(initial) != len(spots):
        raise CellError("initial", f"it has {len(initial)} levels for {len(spots)} underlyings; give one for each")
    _check_history(cells, gone, started, watch or "maturity")
    levels = {
        "call_level": None if _never(cells, "call_level") else by_date("call_level", 1.0, math.inf),
        "coupon_level": by_date("coupon_level", None),
        "knock_in": 0.0 if _never(cells, "knock_in") else cells.number("knock_in"),
        "strike": cells.number("strike", 1.0),
    }
    _check_levels(cells, initial or spots, levels)
    coupon, missed = _coupons(cells, by_date("coupon", 0.0), dates), cells.number("missed", 0.0)
    if cells.is_bare("missed") and missed > max(_HIGHEST_COUPON, 1.001 * gone * np.max(coupon)):
        mend = f"write their sum as a share of the notional, such as {100 * missed * np.max(coupon):g}% for that many"
        raise CellError("missed", f"{missed:g} could be a count of coupons, or a percentage; {mend}")
    return contracts.Autocallable(
        dates,
        (initial or spots)[0] if len(spots) == 1 else initial or spots,
        coupon=coupon,
        watch=watch or "maturity",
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
    fixings, gone, _ = _dates(cells, "fixings")
    if kind not in ("call", "put") or leverage < 0:
        raise CellError("kind", "a TARF is a call or a put, with a leverage of zero or more")
    if gone and not cells.text("accrued"):
        raise CellError("accrued", "the TARF is running, and its past fixings are not known; give its gains so far")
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
    dates, _, started = _dates(cells, "observation_dates")
    if started:
        raise CellError("observation_dates", "a cliquet's returns must start today, since past fixings are not known")
    # A date today is that from which the first return counts.
    dates = dates[1:] if dates[0] == 0 and dates[1:] else dates
    limits = {name: cells.number(name) for name in LIMITS if cells.text(name)}
    for name in LIMITS[:2]:
        if cells.is_bare(name) and abs(limits[name]) > _HIGHEST_COUPON:
            raise _doubt(cells, name, limits[name])
    return contracts.Cliquet(dates, notional=cells.number("notional", 100.0), **limits)


NOTES: dict[str, Callable[[Cells], Any]] = {
    "autocallable": _autocallable,
    "tarf": _tarf,
    "forward start": _forward_start,
    "cliquet": _cliquet,
}
