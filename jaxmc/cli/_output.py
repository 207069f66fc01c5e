"""Writes results. Text from the book stays text: it cannot act as a formula or as terminal markup."""

import csv
import enum
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias
from unicodedata import category

Records: TypeAlias = list[dict[str, Any]]
"""Rows with the same keys, whose values are text, floats, dates, or `None` for a Greek that is refused."""

_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]+)?")
_JOINERS = "\u200c\u200d\u00ad"
_BANDS = ("delta", "gamma", "vega"), ("rho", "theta", "vanna", "volga")
"""The Greeks get tables of their own, so that each fits a terminal."""


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    tsv = "tsv"
    json = "json"
    xlsx = "xlsx"


def printable(text: str) -> str:
    """Control characters are escaped. Spaces of every width, and the joiners that scripts need, are text."""
    return "".join(x if x.isprintable() or x in _JOINERS or category(x) == "Zs" else repr(x)[1:-1] for x in text)


def _table(records: Records, digits: int = 8, bands: Sequence[Sequence[str]] = _BANDS, keys: int = 1) -> str:
    def shown(name: str, value: Any) -> str:
        if isinstance(value, float):
            return format(value, ".1e" if name.endswith(("stderr", "bias")) else f".{digits}g")
        return printable(str(value or ""))

    columns = {}
    for name, first in records[0].items():
        cells = [printable(name), *(shown(name, record[name]) for record in records)]
        width = max(map(len, cells))
        columns[name] = [cell.ljust(width) if isinstance(first, str) else cell.rjust(width) for cell in cells]
    shown_greeks = {name for name in columns if not isinstance(records[0].get(f"{name}_stderr", ""), str)}
    named = filter(None, ([name for name in band if name in shown_greeks] for band in bands))
    ends = ("", "_stderr", "_bias")
    apart = [[columns.pop(name + end) for name in band for end in ends if name + end in columns] for band in named]
    main = list(columns.values())
    tables = [main, *([*main[:keys], *band] for band in apart)]
    return "\n".join("".join("  ".join(row).rstrip() + "\n" for row in zip(*table, strict=True)) for table in tables)


def _inert(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = printable(value)
    harmless = name != "id" and _PLAIN_NUMBER.fullmatch(text)
    # A spreadsheet that splits at semicolons would start a new cell after one.
    return text if harmless else re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", text)


def _delimited(records: Records, delimiter: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(_inert("", name) for name in records[0])
    writer.writerows([_inert(*item) for item in record.items()] for record in records)
    return text.getvalue()


def finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _for_json(records: Records) -> Records:
    return [{name: finite_or_none(x) for name, x in record.items()} for record in records]


def legend(records: Records, units: Mapping[str, str]) -> list[str]:
    return [f"{name}: {units[name]}" for name in records[0] if name in units and "item" not in records[0]]


def _explained(records: Records, units: Mapping[str, str]) -> str:
    """Wide figures are set under the others, and their units under those."""
    figures = [name for name in records[0] if f"{name}_bias" in records[0]][1:]
    rest = [name for name in figures if "sticky" not in name] * (len(figures) > 1)
    bands = [*(rest[at : at + 3] for at in range(0, len(rest), 3)), *([name] for name in figures if "sticky" in name)]
    keys = 1 + ("id" in records[0] and "position" not in records[0])
    return _table(records, 6, bands, keys) + "".join(f"  {line}\n" for line in legend(records, units))


def as_report(sheets: dict[str, Records], style: Format, units: Mapping[str, str]) -> str:
    """Several tables, each under its title."""
    if style == Format.json:
        return (
            json.dumps({title: _for_json(records) for title, records in sheets.items()}, indent=2, default=str) + "\n"
        )
    tables = (_explained(x, units) if style == Format.table else as_text(x, style) for x in sheets.values())
    return "\n".join(f"{title}\n{table}" for title, table in zip(sheets, tables, strict=True))


def as_text(records: Records, style: Format) -> str:
    if style == Format.json:
        return json.dumps(_for_json(records), indent=2) + "\n"
    return _table(records) if style == Format.table else _delimited(records, "," if style == Format.csv else "\t")
