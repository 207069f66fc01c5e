"""Writes tables as a workbook for people to read. Text stays text, so it cannot act as a formula."""

import datetime
import io
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from jaxmc.cli._output import Records, finite_or_none, printable

_AS_GIVEN = {"quantity", "spot", "strike", "spot_move_percent", "vol_move_points", "exchange"}
_WIDEST, _MOST_BARS = 70, 12
_MOST_SHOWN = 16
"""Beyond so many columns, those of errors start folded away."""


def _number_format(name: str, values: list[Any]) -> str:
    """With about six digits of the column's largest number, and its errors in two."""
    sizes = [abs(x) for x in values if isinstance(x, float) and math.isfinite(x) and x]
    if name.endswith(("stderr", "bias")):
        return '0.0E+00;-0.0E+00;"-"'
    if name in _AS_GIVEN or not sizes:
        return "General"
    decimals = min(max(5 - math.floor(math.log10(max(sizes))), 2), 8)
    return f"#,##0.{'0' * decimals}"


def _write(book: Any, title: str, records: Records, units: Mapping[str, str] | None) -> Any:
    """Without `units`, numbers are shown as they are."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.comments import Comment
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.properties import PageSetupProperties

    sheet, formats = book.create_sheet(title), dict[str, str]()

    indented = Alignment(horizontal="left", indent=1)

    def cell(name: str, value: Any) -> Any:
        found = WriteOnlyCell(sheet, printable(value) if isinstance(value, str) else finite_or_none(value))
        if isinstance(value, str):
            found.data_type, found.quotePrefix, found.alignment = "s", True, indented
        elif value is not None:
            own = _number_format(name, [value]) if title == "summary" else formats[name]
            found.number_format = "yyyy-mm-dd" if isinstance(value, datetime.date) else own
        return found

    header = []
    for place, name in enumerate(records[0], 1):
        values = [record[name] for record in records]
        formats[name], texts = (
            "General" if units is None else _number_format(name, values),
            [x for x in values if isinstance(x, str)],
        )
        column = sheet.column_dimensions[get_column_letter(place)]
        if name.endswith(("_stderr", "_bias")) and len(records[0]) > _MOST_SHOWN:
            column.outlineLevel, column.hidden = 1, True
        column.width = min(max(12, *map(len, (name, *texts))) + 3, _WIDEST)
        header.append(head := cell(name, name))
        head.font, head.fill = Font("Calibri", 11, bold=True), PatternFill("solid", fgColor="DDE5F0")
        head.alignment = indented if texts else Alignment(horizontal="right")
        if units and name in units and "item" not in records[0]:
            head.comment = Comment(units[name], "jaxmc")
    sheet.freeze_panes = "B2"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    for row in (header, *([cell(*item) for item in record.items()] for record in records)):
        sheet.append(row)
    return sheet


def _pivot(records: Records, down: str, across: str, value: str, label: str) -> Records:
    totals = defaultdict[tuple[Any, Any], float](float)
    for record in records:
        totals[record[down], record[across]] += record[value] or 0.0
    columns = list(dict.fromkeys(column for _, column in totals))[:_MOST_BARS]
    rows = sorted({row for row, _ in totals})
    return [{down: row, **{label.format(x): totals[row, x] for x in columns}} for row in rows]


def _add_charts(book: Any, summary: Any, top: int, sheets: dict[str, Records]) -> None:
    """Their numbers go on sheets of their own."""
    from openpyxl.chart import BarChart, LineChart, Reference

    ladder = _pivot(sheets["ladder"], "spot_move_percent", "vol_move_points", "change", "vol {:+g}")
    vega = [{"underlying": x["underlying"], "vega": x["vega"]} for x in sheets["underlyings"]]
    if quoted := sheets.get("vega by quote"):
        vega = _pivot(quoted, "maturity", "underlying", "vega", "{}")
        vega = [row | {"maturity": f"{row['maturity']:.3g}"} for row in vega]
    charts = (
        ("ladder chart", ladder, LineChart(), "Change in value", "Move of all spots, %"),
        ("vega chart", vega, BarChart(), "Vega, for 1 vol point", "Maturity, years" if quoted else "Underlying"),
    )
    for (title, records, chart, heading, across), column in zip(charts, "AE", strict=True):
        sheet, end = _write(book, title, records, {}), len(records) + 1
        chart.add_data(Reference(sheet, 2, 1, len(records[0]), end), titles_from_data=True)
        chart.set_categories(Reference(sheet, 1, 2, 1, end))
        chart.title, chart.x_axis.title, chart.x_axis.tickLblPos = heading, across, "low"
        chart.x_axis.delete = chart.y_axis.delete = chart.title.overlay = False
        chart.y_axis.number_format, chart.width, chart.height, chart.legend.position = "General", 12, 8.5, "b"
        for series in chart.series:
            series.smooth = False
        summary.add_chart(chart, f"{column}{top}")


def as_workbook(sheets: dict[str, Records], units: Mapping[str, str] | None = None) -> bytes:
    """A "summary" gets charts. The `units` stand on the headers, and on a sheet of their own."""
    from openpyxl import Workbook

    book, data = Workbook(write_only=True), io.BytesIO()
    written = {title: _write(book, title, records, units) for title, records in sheets.items()}
    shown = dict.fromkeys(name for records in sheets.values() for name in records[0] if name in (units or ()))
    if units and shown:
        _write(book, "units", [{"column": name, "unit": units[name]} for name in shown], {})
    if "summary" in written:
        _add_charts(book, written["summary"], len(sheets["summary"]) + 3, sheets)
    book.save(data)
    return data.getvalue()
