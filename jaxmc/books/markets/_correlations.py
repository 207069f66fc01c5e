"""Correlations, from a list of pairs or from a matrix."""

from collections.abc import Callable
from typing import TypeAlias

from jaxmc.books._cells import CellError, Cells
from jaxmc.books._header import Column
from jaxmc.books._sheet import Row
from jaxmc.books._words import is_nothing, key_of
from jaxmc.books.markets._table import Table, is_summary

Correlations: TypeAlias = dict[tuple[str, ...], float]
"""By the sorted keys of two underlyings, or under no key for all pairs."""

_ROUNDING = 1.01e-4
"""By how much two figures for one correlation may differ."""


def add_correlations(table: Table, found: Correlations) -> None:
    def add(cells: Cells) -> None:
        names, value = tuple(filter(None, map(cells.text, ("underlying", "other")))), cells.number("correlation")
        if len(names) == 1:
            raise CellError("other", "a correlation needs two underlyings, or none to hold for all pairs")
        pair = tuple(sorted(map(key_of, names)))
        if abs(value) > 1 + _ROUNDING or (len(set(pair)) == 1 and abs(value - 1) > _ROUNDING):
            mend = "give a correlation from -1 to 1, and 1 for an asset with itself"
            raise CellError("correlation", f"it is {value:g}; {mend}")
        if abs(found.setdefault(pair, min(max(value, -1), 1)) - value) > _ROUNDING:
            raise CellError("correlation", f"{' and '.join(names)} have both {found[pair]:g} and {value:g}")

    table.only({"underlying", "other", "correlation", "as_of"}, "correlations")
    (table := table.settled()).read(add)
    table.tell("correlations")


def as_pairs(matrix: Table, is_name: Callable[[str], bool]) -> Table | None:
    """A row for each entry, if the table has underlyings along both edges."""
    header, rows = matrix.sheet.header, matrix.sheet.rows
    edge = max(range(len(header.cells)), key=lambda at: sum(is_name(row.cell(at)) for row in rows), default=0)
    rows = [row for row in rows if is_name(row.cell(edge)) or not is_summary(row.cell(edge))]
    listed = {key_of(row.cell(edge)) for row in rows}
    across = {at: x for at, x in enumerate(header.cells) if at != edge and x and (is_name(x) or key_of(x) in listed)}
    if sum(map(is_name, across.values())) < 2 or not any(map(is_name, listed)):
        return None
    filled = ((row, at) for row in rows for at in across if row.cell(at) and not is_nothing(row.cell(at)))
    entries = [Row(row.number, [row.cell(edge), across[at], row.cell(at)]) for row, at in filled]
    columns = {name: Column(place, name) for place, name in enumerate(("underlying", "other", "correlation"))}
    return matrix.with_rows(entries)._replace(columns=columns)
