"""From one row's cells to a contract and a model."""

import functools
import re
from typing import Any

import jax

from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import KNOWN, NOTE_TERMS, TERMS
from jaxmc.books._notes import NOTES
from jaxmc.books._options import option_of_row
from jaxmc.books._words import STYLES
from jaxmc.books.markets._market import Market
from jaxmc.contracts import Autocallable
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import all_hold, enforce
from jaxmc.core._programs import call
from jaxmc.models import BlackScholes
from jaxmc.models._model import Model
from jaxmc.verbs._request import requests

_COLUMN_OF_ARGUMENT = {
    "amount": "rebate",
    "cash": "digital_cash",
    "payoff": "kind",
    "start": "exercise_start",
    "weights": "basket",
    "window": "window_start",
}


_priced_shapes: set[Any] = set()
"""Whether a method takes a trade depends on its structure alone, and asking costs more than reading the row."""


@functools.lru_cache(1024)
def _model(*numbers: float) -> BlackScholes:
    return BlackScholes(*numbers)


def _curves_hold(contract: Any) -> jax.Array:
    return all_hold(contract._curve_rules())


def _contract(cells: Cells) -> Any:
    if (style := cells.word("style", STYLES)) not in NOTES:
        return option_of_row(cells, style)
    note = NOTES[style](cells)
    for column in ("kind", "strike", "lower", "upper", "barrier", "knock", "rebate", "barrier_type", "barrier_side"):
        if cells.is_filled(column) and column not in cells.used:
            raise CellError(column, f"it has no meaning for the style {style}; empty it")
    return note


def _own_model(cells: Cells) -> BlackScholes:
    spot, rate, vol = map(cells.number, ("spot", "rate", "vol"))
    numbers, dividends = (spot, rate, vol, cells.number("dividend_yield", 0.0)), cells.dividends()
    return BlackScholes(*numbers, dividends=dividends) if dividends else _model(*numbers)


def _column_blamed(message: str, cells: Cells) -> str:
    """The library's messages begin with the argument's name."""
    argument = re.split(r"\W", message, maxsplit=1)[0]
    filled = [column for column in (*TERMS, *NOTE_TERMS) if argument in column.split("_") and cells.cells.get(column)]
    if cells.spots and argument in ("spot", "model", "models", "correlation", "underlying"):
        return "underlying"
    return (
        argument
        if argument in (*KNOWN, *NOTE_TERMS)
        else _COLUMN_OF_ARGUMENT.get(argument) or next(iter(filled), "style")
    )


def terms_of(cells: Cells, market: Market | None) -> tuple[Any, Model]:
    """Raises `CellError` for anything that `price` would refuse."""
    try:
        names = () if market is None else market._names_in(cells.text("underlying"))
        cells.spots = [] if market is None else market._spots(names)
        contract = _contract(cells)
        model = _own_model(cells) if market is None else market._model(names, contract)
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
    return contract, model
