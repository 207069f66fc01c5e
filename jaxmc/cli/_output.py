"""Writes results. Text from the book stays text: it cannot act as a formula or as terminal markup."""

import csv
import enum
import io
import json
import math
from collections.abc import Sequence
from typing import NamedTuple


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Result(NamedTuple):
    id: str
    value: float
    stderr: float


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _table(results: Sequence[Result]) -> str:
    rows = [Result._fields, *((printable(r.id), f"{r.value:.8g}", f"{r.stderr:.1e}") for r in results)]
    name, value, stderr = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "".join(f"{row[0]:<{name}}  {row[1]:>{value}}  {row[2]:>{stderr}}\n" for row in rows)


def _csv(results: Sequence[Result]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Result._fields)
    for result in results:
        name = printable(result.id)
        writer.writerow(result._replace(id=f"'{name}" if name.startswith(("=", "+", "-", "@")) else name))
    return text.getvalue()


def _json(results: Sequence[Result]) -> str:
    rows = [r._asdict() if math.isfinite(r.value) else {"id": r.id, "value": None, "stderr": None} for r in results]
    return json.dumps(rows, indent=2) + "\n"


def formatted(results: Sequence[Result], style: Format) -> str:
    return {Format.table: _table, Format.csv: _csv, Format.json: _json}[style](results)
