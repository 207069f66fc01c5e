"""From one row's cells to a contract and a model."""

import functools
import re
from typing import Any

import jax

from jaxmc import contracts
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import KNOWN, RECOVERY, TERMS
from jaxmc.books._words import DIRECTIONS, KINDS, KNOCKS, PAYMENTS, STYLES, letters
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import all_hold, enforce
from jaxmc.core._programs import call
from jaxmc.models import BlackScholes
from jaxmc.verbs._request import requests

_COLUMN_OF_ARGUMENT = {
    "amount": "rebate",
    "cash": "digital_cash",
    "payoff": "kind",
    "start": "exercise_start",
    "window": "window_start",
}


_priced_shapes: set[Any] = set()
"""Whether a method takes a trade depends on its structure alone, and asking costs more than reading the row."""


@functools.lru_cache(1024)
def _model(*numbers: float) -> BlackScholes:
    return BlackScholes(*numbers)


def _curves_hold(contract: Any) -> jax.Array:
    return all_hold(contract._curve_rules())


def _payoff(cells: Cells, kind: str) -> Any:
    call, strike = kind.endswith("call"), cells.number("strike")
    if kind.startswith("digital"):
        return (contracts.DigitalCall if call else contracts.DigitalPut)(strike, cells.number("digital_cash", 1.0))
    if kind.startswith("power"):
        return (contracts.PowerCall if call else contracts.PowerPut)(strike, cells.number("power"))
    return (contracts.Call if call else contracts.Put)(strike)


def _needed_times(cells: Cells, column: str, maturity: float | None) -> list[float]:
    if not (times := cells.times(column, maturity)[0]):
        raise CellError(column, "it has no date to come; list times, or write such as '12 dates'")
    return times


def _watch_dates(cells: Cells, maturity: float) -> list[float] | None:
    return _needed_times(cells, "watch_dates", maturity) if cells.text("watch_dates") else None


def _lookback(cells: Cells, kind: str) -> Any:
    maturity, fixed = cells.time("maturity"), bool(cells.text("strike")) or " " in kind
    return contracts.Lookback(
        _payoff(cells, kind) if fixed else None,
        maturity,
        extreme="max" if kind.endswith("call") == fixed else "min",
        dates=_watch_dates(cells, maturity),
        past=cells.number("past_extreme") if cells.text("past_extreme") else None,
    )


def _option(cells: Cells, style: str) -> Any:
    kind = cells.word("kind", KINDS)
    if style == "lookback":
        return _lookback(cells, kind)
    payoff = _payoff(cells, kind)
    if style == "european":
        return contracts.European(payoff, cells.time("maturity"))
    if style == "american":
        return contracts.American(payoff, cells.time("maturity"), cells.time("exercise_start", 0.0, True))
    maturity = cells.time("maturity") if cells.text("maturity") else None
    if style == "bermudan":
        dates = _needed_times(cells, "exercise_dates", maturity)
        if maturity is not None and dates[-1] < maturity:
            raise CellError("exercise_dates", "the last one is before maturity; add maturity to them, or empty it")
        return contracts.Bermudan(payoff, dates)
    (fixings, gone), past = cells.times("fixings", maturity), cells.numbers("past_fixings")
    if len(past) == 1 and "," in cells.text("past_fixings") and past[0] > 100 * cells.number("spot"):
        raise CellError("past_fixings", "a comma could part two spots, or thousands; part spots with spaces")
    if gone and gone != len(past):
        raise CellError("past_fixings", f"it has {len(past)} spots for {gone} fixings before the valuation date")
    if not cells.text("fixings") and not past:
        raise CellError("fixings", "the cell is empty; list times, or write such as '12 dates'")
    average = "arithmetic" if style == "asian" else "geometric"
    return contracts.Asian(payoff, fixings, average=average, past=past, maturity=maturity)


def _watch(cells: Cells, maturity: float) -> dict[str, Any]:
    window = cells.time("window_start", 0.0, True), cells.time("window_end", maturity)
    windowed = cells.text("window_start") or cells.text("window_end")
    return {"dates": _watch_dates(cells, maturity), "window": window if windowed else None}


def _knock(cells: Cells, column: str) -> tuple[str, str]:
    """The direction and the knock that a cell states; either may be empty."""
    if letters(cells.text(column)) in ("vanilla", "nobarrier", "no"):
        return "", ""
    way, _, knock = cells.word(column, KNOCKS, may_be_empty=True).rpartition(" ")
    return way, knock


def _barriers(cells: Cells) -> tuple[dict[str, Any], str]:
    """The barriers by side, and the knock. A desk's level and type fill in what the row leaves empty."""
    barriers = {side: barrier for side in ("lower", "upper") if (barrier := cells.barrier(side)) is not None}
    way, knock = _knock(cells, "knock")
    if barriers and (not way and (knock or cells.word("style", STYLES) in ("touch", "recovery"))):
        return barriers, knock
    typed_way, typed_knock = _knock(cells, "barrier_type")
    level = None if barriers else cells.barrier("barrier") or None
    named = cells.conventions.columns["barrier"].knock if level is not None else ""
    ways = {way, typed_way, cells.word("barrier_side", DIRECTIONS, may_be_empty=True)} - {""}
    knocks = {knock, typed_knock, named} - {""}
    if level is not None:
        if not ways and (callable(level) or level == cells.number("spot")):
            raise CellError("barrier", "it could be above the spot or below; give a type such as down-and-out")
        if not ways:
            cells.remarks.append(
                "a barrier without a direction is taken as not yet hit: down if below the spot, else up"
            )
        below = "down" in ways if ways else level < cells.number("spot")
        barriers = {"lower" if below else "upper": level}
    if len(knocks) > 1 or (barriers and any(("lower" if x == "down" else "upper") not in barriers for x in ways)):
        raise CellError("knock", "the row's columns disagree about the barrier's type; mend one of them")
    return barriers, next(iter(knocks), "")


def _contract(cells: Cells) -> Any:
    style = cells.word("style", STYLES)
    barriers, knock = _barriers(cells)
    if style == "recovery":
        if list(barriers) != ["lower"] or cells.number("rebate", 0.0) or knock:
            raise CellError("lower", "a recovery needs it, and has no upper, knock or rebate")
        return contracts.Recovery(cells.time("maturity"), **barriers, **{name: cells.number(name) for name in RECOVERY})
    if style == "touch":
        if knock == "out":
            raise CellError("knock", "a touch pays when its barrier is hit; write in, or empty this cell")
        if not barriers:
            raise CellError("lower", "a touch needs a barrier; fill in lower or upper")
        maturity, pay = cells.time("maturity"), cells.word("pay_at", PAYMENTS, may_be_empty=True) or "hit"
        return contracts.Touch(cells.number("rebate"), maturity, pay=pay, **barriers, **_watch(cells, maturity))
    option = _option(cells, style)
    if barriers:
        if not knock:
            raise CellError("knock", "it is empty; write in or out")
        kind = contracts.KnockIn if knock == "in" else contracts.KnockOut
        return kind(option, rebate=cells.number("rebate", 0.0), **barriers, **_watch(cells, float(option.maturity)))
    for column, given in (("knock", knock), ("rebate", cells.number("rebate", 0.0))):
        if given:
            raise CellError(column, "it has no meaning without a barrier; fill in lower or upper, or empty this cell")
    return option


def _column_blamed(message: str, cells: Cells) -> str:
    """The library's messages begin with the argument's name."""
    argument = re.split(r"\W", message, maxsplit=1)[0]
    filled = [column for column in TERMS if argument in column.split("_") and cells.cells.get(column)]
    return argument if argument in KNOWN else _COLUMN_OF_ARGUMENT.get(argument) or next(iter(filled), "style")


def terms_of(cells: Cells) -> tuple[Any, BlackScholes]:
    """Raises `CellError` for anything that `price` would refuse."""
    try:
        contract = _contract(cells)
        spot, rate, vol = map(cells.number, ("spot", "rate", "vol"))
        numbers, dividends = (spot, rate, vol, cells.number("dividend_yield", 0.0)), cells.dividends()
        model = BlackScholes(*numbers, dividends=dividends) if dividends else _model(*numbers)
        for column in TERMS:
            if cells.is_filled(column) and column not in cells.used:
                raise CellError(column, "it has no meaning for this style, kind or barrier; change those, or empty it")
        if any(callable(getattr(contract, side, None)) for side in ("lower", "upper")):
            resolved = requests([contract], model, 0, None, None, None, None)[0].contract
            if not call(_curves_hold, resolved):
                enforce(resolved._curve_rules())
        elif (shape := jax.tree.structure((contract, model))) not in _priced_shapes:
            requests([contract], model, 0, None, None, None, None)
            _priced_shapes.add(shape)
    except CellError:
        raise
    except InputError as error:
        raise CellError(_column_blamed(str(error), cells), str(error)) from None
    return contract, model
