"""From one row's cells to a contract and a model."""

import datetime
import functools
import re
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import KNOWN, NOTE_TERMS, TERMS
from jaxmc.books._notes import NOTES
from jaxmc.books._options import linear_of_row, option_of_row
from jaxmc.books._words import LINEAR, STYLES
from jaxmc.books.markets._market import Market
from jaxmc.contracts import Autocallable, Stock
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import all_hold, enforce
from jaxmc.core._programs import call
from jaxmc.models import BlackScholes
from jaxmc.models._model import Model
from jaxmc.verbs._ageing import MissingFixing, aged
from jaxmc.verbs._request import requests

_COLUMN_OF_ARGUMENT = {
    "amount": "rebate",
    "cash": "digital_cash",
    "payoff": "kind",
    "start": "exercise_start",
    "weights": "basket",
    "window": "window_start",
}


_STATED = ("missed", "accrued", "past_fixings", "past_extreme")

Paid: TypeAlias = tuple[tuple[datetime.date, float], ...]

_priced_shapes: set[Any] = set()
"""Whether a method takes a trade depends on its structure alone, and asking costs more than reading the row."""


@functools.lru_cache(1024)
def _model(*numbers: float) -> BlackScholes:
    return BlackScholes(*numbers)


def _curves_hold(contract: Any) -> jax.Array:
    return all_hold(contract._curve_rules())


def _contract(cells: Cells) -> Any:
    if (style := cells.word("style", STYLES)) not in (*NOTES, *LINEAR):
        return option_of_row(cells, style)
    note = linear_of_row(cells, style) if style in LINEAR else NOTES[style](cells)
    for column in ("kind", "strike", "lower", "upper", "barrier", "knock", "rebate", "barrier_type", "barrier_side"):
        if cells.is_filled(column) and column not in cells.used:
            raise CellError(column, f"it has no meaning for the style {style}; empty it")
    return note


def _by_fixings(cells: Cells, market: Market, names: tuple[str, ...]) -> tuple[Any, Paid] | None:
    """`None` if there is nothing to replay, or if the row's own cells are to say what has happened."""
    calendar, today = market._tables.calendar, cells.today
    if today is None or not calendar.has_fixings(names) or (first := cells.first_day()) is None or first > today:
        return None
    if cells.text("start") and cells.years("start") > 0 and cells.word("style", STYLES) != "forward start":
        raise CellError("start", "a trade that starts later cannot be priced; leave the row out")
    if any(map(cells.is_filled, _STATED)):
        cells.remarks.append("a row that states its own history is not aged by the fixings")
        return None
    history = calendar.history(names, first, today, every_close=not cells.is_filled("knocked_in"))
    cells.origin, cells.fixings = first, history.at
    try:
        whole = _contract(cells)
    finally:
        cells.origin, cells.fixings = today, None
    try:
        contract, paid = aged(whole, history)
    except MissingFixing as error:
        paid_last = np.max(whole.payment_dates if cells.is_filled("payment_dates") else whole.maturity)
        if paid_last < history.elapsed:
            return None
        day = first + datetime.timedelta(round(365 * error.time))
        raise CellError("underlying", calendar.missing(names, day)) from None
    return contract, tuple((first + datetime.timedelta(round(365 * time)), x) for time, x in paid.tolist())


def _own_model(cells: Cells, contract: Any) -> BlackScholes:
    spot, rate = cells.number("spot"), cells.number("rate", 0.0 if isinstance(contract, Stock) else None)
    vol = cells.number("vol", 0.0 if contract._style.linear else None)
    numbers, dividends = (spot, rate, vol, cells.number("dividend_yield", 0.0)), cells.dividends()
    return BlackScholes(*numbers, dividends=dividends) if dividends else _model(*numbers)


def _column_blamed(message: str, cells: Cells) -> str:
    """The library's messages begin with the argument's name."""
    if (argument := re.split(r"\W", message, maxsplit=1)[0]) == "currency":
        return argument
    filled = [column for column in (*TERMS, *NOTE_TERMS) if argument in column.split("_") and cells.cells.get(column)]
    if cells.spots and argument in ("spot", "model", "models", "correlation", "underlying"):
        return "underlying"
    return (
        argument
        if argument in (*KNOWN, *NOTE_TERMS)
        else _COLUMN_OF_ARGUMENT.get(argument) or next(iter(filled), "style")
    )


def terms_of(cells: Cells, market: Market | None, currency: str) -> tuple[Any, Model, Paid]:
    """For a trade that pays in this `currency`. Raises `CellError` for anything that `price` would refuse."""
    try:
        names = () if market is None else market._names_in(cells.text("underlying"))
        cells.spots = [] if market is None else market._spots(names)
        cells.holidays = set() if market is None else market._tables.calendar.closed(names)
        contract, paid = (market and _by_fixings(cells, market, names)) or (_contract(cells), ())
        model = _own_model(cells, contract) if market is None else market._model(names, contract, currency)
        cells.used |= {"start"} if market is not None and market._tables.calendar.fixings else set()
        if isinstance(contract, Autocallable):
            enforce(contract._spot_rules(model.spot))
        for column in (*TERMS, *NOTE_TERMS):
            if cells.is_filled(column) and column not in cells.used:
                raise CellError(column, "it has no meaning for this style, kind or barrier; change those, or empty it")
        if any(callable(getattr(contract, side, None)) for side in ("lower", "upper")):
            resolved = requests([contract], model, 0, None, None, None, None)[0].contract
            if not call(_curves_hold, resolved):
                enforce(resolved._curve_rules())
        elif (shape := jax.tree.structure((contract, model))) not in _priced_shapes or len(names) > 1:
            requests([contract], model, 0, None, None, None, None)
            _priced_shapes.add(shape)
    except CellError:
        raise
    except InputError as error:
        raise CellError(_column_blamed(str(error), cells), str(error)) from None
    return contract, model, paid
