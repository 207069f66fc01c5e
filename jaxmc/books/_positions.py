"""How many units a row holds: its quantity, times its multiplier, with the sign of its side."""

from jaxmc.books._cells import CellError, Cells
from jaxmc.books._header import Column
from jaxmc.books._numbers import plain, written
from jaxmc.books._sheet import Row
from jaxmc.books._words import SIDES, letters


def sells_unsigned(rows: list[Row], columns: dict[str, Column]) -> bool:
    """Whether the book shows a sale by its side alone, so that a minus sign on another could mean either."""
    if "side" not in columns:
        return False
    sold = [row for row in rows if SIDES.get(letters(row.cell(columns["side"].place))) == "sell"]
    numbers = (written(plain(row.cell(columns["quantity"].place))) if "quantity" in columns else None for row in sold)
    return any(number is None or (not number.negative and number.digits.strip("0.,")) for number in numbers)


def quantity_of(cells: Cells, unsigned: bool) -> float:
    if cells.cells.get("quantity") and not cells.is_filled("quantity"):
        raise CellError(
            "quantity", f"{cells.cells['quantity']!r} could be 0, or empty, which counts as 1; write 0 or 1"
        )
    quantity, multiplier = cells.number("quantity", 1.0), cells.number("multiplier", 1.0)
    if multiplier <= 0:
        raise CellError("multiplier", f"it is {multiplier:g}; give a number above zero")
    if "multiplier" in cells.cells and not cells.is_filled("multiplier"):
        cells.remarks.append("an empty multiplier counts as 1")
    side = cells.word("side", SIDES, may_be_empty=not unsigned)
    if quantity < 0 and (side == "buy" or (side == "sell" and unsigned)):
        raise CellError(
            "quantity", f"it is negative, and the side is {side}; show a sale by one of the two in all rows"
        )
    return multiplier * (-abs(quantity) if side == "sell" else quantity)
