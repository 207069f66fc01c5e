"""Results as tables: in a notebook, and as pandas frames."""

import html
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxmc.core._inputs import is_traced

Rows: TypeAlias = Sequence[dict[str, Any]]
"""They have the same keys, of which the first labels the row."""

_MOST_SHOWN = 60


def rows_of(**columns: Any) -> Rows:
    """From columns of one length."""
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(np.asarray(x).tolist() for x in columns.values()), strict=True)
    ]


def as_frame(result: Any) -> Any:
    """`result` has a method `_rows`."""
    try:
        import pandas
    except ModuleNotFoundError:
        raise ModuleNotFoundError("to_frame needs pandas; install it with: pip install pandas") from None
    rows = result._rows()
    return pandas.DataFrame(rows).set_index(next(iter(rows[0])))


def as_html(result: Any) -> str | None:
    """`None`, for a notebook to fall back on the plain text, if the numbers are not known."""

    def shown(name: str, cell: Any) -> str:
        digits = 2 if name.endswith(("stderr", "bias")) else 7
        return html.escape(format(cell, f".{digits}g") if isinstance(cell, float) else str(cell))

    if is_traced(result):
        return None
    rows = result._rows()
    head = "".join(f"<th>{html.escape(name)}</th>" for name in rows[0])
    lines = ("".join(f"<td>{shown(*item)}</td>" for item in row.items()) for row in rows[:_MOST_SHOWN])
    more = f"<p>and {len(rows) - _MOST_SHOWN} more rows; see to_frame()</p>" * (len(rows) > _MOST_SHOWN)
    return (
        f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(f'<tr>{x}</tr>' for x in lines)}</tbody></table>{more}"
    )
