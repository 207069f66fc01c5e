"""Excel's old binary workbooks, through xlrd. The format itself holds a sheet to 65,536 rows of 256 cells."""

import functools
import io
from collections.abc import Iterator

from jaxmc.books._sheet import Row
from jaxmc.books.workbooks._tab import Layout, Merge, Tab, number_text


def xls_tabs(data: bytes) -> list[Tab]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)

    def text(cell: xlrd.sheet.Cell) -> str:
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return number_text(float(cell.value), getattr(shown, "format_str", None) or "", bool(book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR")
        return str(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def rows(sheet: xlrd.sheet.Sheet, layout: Layout) -> Iterator[Row]:
        layout.hidden_rows = {index + 1 for index, row in sheet.rowinfo_map.items() if row.hidden}
        layout.hidden_columns = {place for place, column in sheet.colinfo_map.items() if column.hidden}
        layout.merges = [Merge(top + 1, bottom, left, right - 1) for top, bottom, left, right in sheet.merged_cells]
        return (Row(index + 1, list(map(text, sheet.row(index)))) for index in range(sheet.nrows))

    return [
        Tab(sheet.name, sheet.visibility == 0, functools.partial(rows, sheet), from_1904=bool(book.datemode))
        for sheet in book.sheets()
    ]
