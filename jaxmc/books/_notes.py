"""From one row's cells to a structured note."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc import contracts
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import FRACTIONS, LIMITS
from jaxmc.books._options import on_the_assets, payoff_of, times_to_come
from jaxmc.books._words import ANSWERS, FINALS, KINDS, WATCHES, letters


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


def _dates(cells: Cells, column: str) -> tuple[list[float], int]:
    """The dates to come, and how many have passed."""
    maturity = cells.time("maturity") if cells.text("maturity") else None
    dates = times_to_come(cells, column, maturity)
    if maturity is not None and dates[-1] < maturity:
        raise CellError(column, "the last one is before maturity; add maturity to them, or empty it")
    return dates, cells.times(column, maturity)[1]


def _autocallable(cells: Cells) -> Any:
    dates, gone = _dates(cells, "observation_dates")

    def by_date(column: str, default: float | None) -> Any:
        values = cells.numbers(column)
        if len(values) not in (0, 1, len(dates), gone + len(dates)):
            raise CellError(
                column, f"it has {len(values)} entries for {gone + len(dates)} dates; give one, or one each"
            )
        return values[-len(dates) :] if len(values) > 1 else next(iter(values), default)

    cells.fractions, spots = (*FRACTIONS, "strike"), cells.spots or [cells.spot()]
    if not (initial := cells.numbers("initial")):
        if gone:
            raise CellError("initial", "the cell is empty, but the note is running; give the spots at its start")
        cells.remarks.append("a note without an initial level is struck at today's spots")
    elif len(initial) != len(spots):
        raise CellError("initial", f"it has {len(initial)} levels for {len(spots)} underlyings; give one for each")
    if gone and any(name not in cells.cells for name in ("missed", "knocked_in")):
        cells.remarks.append("a running note is taken as not knocked in and owed no coupons, unless columns say so")
    watch: Any = cells.word("watch", WATCHES, may_be_empty=True)
    if cells.text("watch_dates"):
        if watch:
            raise CellError("watch", "watch_dates is filled in too; empty one of them")
        watch = times_to_come(cells, "watch_dates", dates[-1])
    return contracts.Autocallable(
        dates,
        (initial or spots)[0] if len(spots) == 1 else initial or spots,
        call_level=None if _never(cells, "call_level") else by_date("call_level", 1.0),
        coupon=by_date("coupon", 0.0),
        coupon_level=by_date("coupon_level", None),
        knock_in=0.0 if _never(cells, "knock_in") else cells.number("knock_in"),
        watch=watch or "maturity",
        strike=cells.number("strike", 1.0),
        notional=cells.number("notional", 100.0),
        missed=cells.number("missed", 0.0),
        **{name: _yes(cells, name) for name in ("memory", "issuer_call", "knocked_in")},
    )


def _gain_or_loss(sign: float, strike: float, leverage: float, spot: jax.Array) -> jax.Array:
    gain = sign * (spot - strike)
    return jnp.maximum(gain, 0.0) + leverage * jnp.minimum(gain, 0.0)


def _tarf(cells: Cells) -> Any:
    kind, leverage, (fixings, gone) = cells.word("kind", KINDS), cells.number("leverage", 1.0), _dates(cells, "fixings")
    if kind not in ("call", "put") or leverage < 0:
        raise CellError("kind", "a TARF is a call or a put, with a leverage of zero or more")
    if gone:
        cells.remarks.append("the target of a running TARF is taken as what is left of it")
    payoff = payoff_of(cells, kind)
    if leverage:
        payoff = jax.tree_util.Partial(_gain_or_loss, payoff._sign, payoff.strike, leverage)
    final = cells.word("final", FINALS, may_be_empty=True) or "none"
    return contracts.Tarf(on_the_assets(cells, payoff), fixings, cells.number("target"), final=final)


def _forward_start(cells: Cells) -> Any:
    cells.fractions = (*FRACTIONS, "strike")
    payoff = payoff_of(cells, cells.word("kind", KINDS), 1.0)
    return contracts.ForwardStart(payoff, cells.time("start"), cells.time("maturity"))


def _cliquet(cells: Cells) -> Any:
    dates, gone = _dates(cells, "observation_dates")
    if gone:
        raise CellError("observation_dates", "some have passed, but a cliquet's returns must start today")
    limits = {name: cells.number(name) for name in LIMITS if cells.text(name)}
    return contracts.Cliquet(dates, notional=cells.number("notional", 100.0), **limits)


NOTES: dict[str, Callable[[Cells], Any]] = {
    "autocallable": _autocallable,
    "tarf": _tarf,
    "forward start": _forward_start,
    "cliquet": _cliquet,
}
