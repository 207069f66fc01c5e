"""From one row's cells to a contract and a model."""

import re
from typing import Any

from jaxmc import contracts
from jaxmc._book._cells import CellError, Cells
from jaxmc._book._columns import KNOWN, RECOVERY, TERMS
from jaxmc._errors import InputError
from jaxmc._inputs import enforce
from jaxmc._request import requests
from jaxmc.models import BlackScholes

_STYLES = ("european", "american", "bermudan", "asian", "geometric asian", "lookback", "touch", "recovery")
_KINDS = ("call", "put", "digital call", "digital put", "power call", "power put", "c", "p")
_COLUMN_OF_ARGUMENT = {
    "amount": "rebate",
    "cash": "digital_cash",
    "payoff": "kind",
    "start": "exercise_start",
    "window": "window_start",
}


def _payoff(cells: Cells, kind: str) -> Any:
    call, strike = kind.endswith(("c", "call")), cells.number("strike")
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
        extreme="max" if kind.endswith(("c", "call")) == fixed else "min",
        dates=_watch_dates(cells, maturity),
        past=cells.number("past_extreme") if cells.text("past_extreme") else None,
    )


def _option(cells: Cells, style: str) -> Any:
    kind = cells.word("kind", _KINDS)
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


def _contract(cells: Cells) -> Any:
    style = cells.word("style", _STYLES)
    barriers = {side: barrier for side in ("lower", "upper") if (barrier := cells.barrier(side)) is not None}
    if style == "recovery":
        if list(barriers) != ["lower"] or cells.number("rebate", 0.0) or cells.text("knock"):
            raise CellError("lower", "a recovery needs it, and has no upper, knock or rebate")
        return contracts.Recovery(cells.time("maturity"), **barriers, **{name: cells.number(name) for name in RECOVERY})
    if style == "touch":
        cells.word("knock", ("", "in"))
        if not barriers:
            raise CellError("lower", "a touch needs a barrier; fill in lower or upper")
        maturity, pay = cells.time("maturity"), cells.word("pay_at", ("", "hit", "maturity")) or "hit"
        return contracts.Touch(cells.number("rebate"), maturity, pay=pay, **barriers, **_watch(cells, maturity))
    option = _option(cells, style)
    if barriers:
        knock = contracts.KnockIn if cells.word("knock", ("in", "out")) == "in" else contracts.KnockOut
        return knock(option, rebate=cells.number("rebate", 0.0), **barriers, **_watch(cells, float(option.maturity)))
    for column, given in (("knock", cells.text("knock")), ("rebate", cells.number("rebate", 0.0))):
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
        model = BlackScholes(spot, rate, vol, cells.number("dividend_yield", 0.0), dividends=cells.dividends())
        for column in TERMS:
            if cells.cells.get(column) and column not in cells.used:
                raise CellError(column, "it has no meaning for this style, kind or barrier; change those, or empty it")
        (request,) = requests([contract], model, 0, None, None, None, None)
        if any(callable(getattr(contract, side, None)) for side in ("lower", "upper")):
            enforce(request.contract._curve_rules())
    except CellError:
        raise
    except InputError as error:
        raise CellError(_column_blamed(str(error), cells), str(error)) from None
    return contract, model
