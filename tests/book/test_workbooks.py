"""What a workbook shows, as against what it stores; and the limits, on small files or with the limits lowered."""

import datetime
import io
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlwt

import jaxmc as jm
from jaxmc.books import _sheet
from jaxmc.books.workbooks import _package

HEADER = ["id", "style", "kind", "strike", "maturity", "spot", "rate", "vol", "dividend_yield"]
ROW = ["european", "call", 100, 1, 100, 0.05, 0.2]
MARKET, DECEMBER = jm.BlackScholes(100, 0.05, 0.2), 358 / 365
SHEET = "xl/worksheets/sheet1.xml"


def read(data, **options):
    return jm.read_book(data, valuation_date="2026-12-24", **options)


def saved(book):
    book.save(data := io.BytesIO())
    return data.getvalue()


def zipped(parts):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return data.getvalue()


def edited(book, old, new, part=SHEET):
    archive = zipfile.ZipFile(io.BytesIO(saved(book)))
    parts = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in parts[part]
    return zipped(parts | {part: parts[part].replace(old.encode(), new.encode())})


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in (HEADER, ["a", *ROW], ["b", *ROW]):
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("value", "code", "header"),
    [(20, '0.0"%"', "vol"), (20, r"0\%", "vol"), (0.2, "0%", "Vol (%)"), (0.2, "0.00_%", "vol"), (20, "0", "Vol %")],
)
def test_a_percent_sign_scales_only_where_the_format_does(book, value, code, header):
    book.active["H1"] = header
    for cell in ("H2", "H3"):
        book.active[cell], book.active[cell].number_format = value, code
    assert read(saved(book)).trades[0].model == MARKET


def test_formulas_need_a_computed_value(book):
    book.active["G2"] = "=5/100"
    empty = "<f>5/100</f><v></v>" if b"<v></v>" in zipfile.ZipFile(io.BytesIO(saved(book))).read(SHEET) else "<v />"
    for data in (saved(book), *(edited(book, empty, f"<f>5/100</f><v>{zero}</v>") for zero in (0, 0.0))):
        with pytest.raises(jm.InputError, match="row 2, column rate: its formula was never computed"):
            read(data)
    assert read(edited(book, empty, "<f>5/100</f><v>0.05</v>")).trades[0].model == MARKET


@pytest.mark.parametrize("kind", ["ods", "xlsx"])
def test_a_file_from_libreoffice(kind):
    """It counts from 1904, has a formula for its id, and shows its rate as 0.5 bp and its yield as (0.5%)."""
    (trade,) = read(Path(__file__).parents[1] / f"data/libreoffice.{kind}").trades
    assert (trade.id, trade.contract.maturity) == ("ab", 1)
    assert trade.model == jm.BlackScholes(100, 0.00005, 0.2, -0.005)


def test_1904_dates_beside_excels_second_set_of_properties(book):
    book.epoch, book.active["E2"] = openpyxl.utils.datetime.CALENDAR_MAC_1904, datetime.date(2027, 12, 17)
    more = '<extLst><ext><x15:workbookPr xmlns:x15="x" chartTrackingRefBase="1"/></ext></extLst></workbook>'
    assert read(edited(book, "</workbook>", more, "xl/workbook.xml")).trades[0].contract.maturity == DECEMBER


def test_an_inline_string_beside_a_value_and_an_empty_style(book):
    cell = '<c r="D2" t="n"><v>100</v></c>'
    for new in ('<c r="D2" t="inlineStr"><v>95</v><is><t>95</t></is></c>', '<c r="D2" s=""><v>95</v></c>'):
        assert read(edited(book, cell, new)).trades[0].contract.payoff.strike == 95


def test_what_is_hidden(book):
    example = book.copy_worksheet(book.active)
    example["D2"], example.sheet_state, book.active["D1"] = 1, "hidden", "Basispreis"
    with pytest.raises(jm.InputError, match="column strike is missing"):
        read(saved(book))
    book.active.row_dimensions[3].hidden = book.active.column_dimensions["G"].hidden = True
    found = read(saved(book), columns={"strike": "Basispreis"})
    assert [trade.contract.payoff.strike for trade in found.trades] == [100, 100]
    assert "hidden rows are priced like the others: row 3" in found.notes[0]
    assert "'rate'" in found.notes[1]
    assert read(saved(book), sheet=example.title).trades[0].contract.payoff.strike == 1


def test_merged_cells(book):
    book.active["I2"] = 0.03
    book.active.merge_cells("I2:I3")
    assert [trade.model.dividend_yield for trade in read(saved(book)).trades] == [0.03, 0.03]
    book.active.unmerge_cells("I2:I3")
    book.active.merge_cells("H3:I3")
    with pytest.raises(jm.InputError, match="row 3, column dividend_yield: it is merged"):
        read(saved(book))


@pytest.mark.parametrize(
    ("epoch", "serial"), [(datetime.datetime(1899, 12, 30), 46738), (datetime.datetime(1904, 1, 1), 45276)]
)
def test_dates_and_serial_numbers(book, epoch, serial):
    book.epoch, book.active["E2"], book.active["E3"] = epoch, datetime.date(2027, 12, 17), serial
    assert [trade.contract.maturity for trade in read(saved(book)).trades] == [DECEMBER] * 2


def test_an_old_binary_workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("Trades")
    for number, row in enumerate((HEADER, ["a", *ROW[:3], None, *ROW[4:6]], ["b", *ROW])):
        for place, value in enumerate(row):
            if value is not None:
                sheet.write(number, place, value)
    sheet.write(1, 4, datetime.date(2027, 12, 17), xlwt.easyxf(num_format_str="dd-mmm-yy"))
    sheet.write(1, 7, 20, xlwt.easyxf(num_format_str='0"%"'))
    sheet.write_merge(1, 2, 8, 8, 0.03)
    sheet.row(2).hidden = True
    found = read(saved(book))
    assert [trade.model for trade in found.trades] == [jm.BlackScholes(100, 0.05, 0.2, 0.03)] * 2
    assert found.trades[0].contract.maturity == DECEMBER
    assert "hidden" in found.notes[1]
    with pytest.raises(jm.InputError, match="save it as xlsx or CSV"):
        read(saved(book)[:600])


def ods(rows):
    def text(word):
        return f'<table:table-cell office:value-type="string"><text:p>{word}</text:p></table:table-cell>'

    header = f"<table:table-row>{''.join(map(text, HEADER))}</table:table-row>"
    rows = header + rows.replace("WORDS", "".join(map(text, ("a", "european", "call"))))
    return zipped(
        {"content.xml": f'<office:document><table:table table:name="Trades">{rows}</table:table></office:document>'}
    )


ODS_ROW = """WORDS<table:table-cell office:value-type="float" office:value="100"/>
<table:table-cell office:value-type="date" office:date-value="2027-12-17"><text:p>17.12.27</text:p></table:table-cell>
<table:table-cell office:value-type="currency" office:value="100"><text:p>100,00 €</text:p></table:table-cell>
<table:table-cell office:value-type="percentage" office:value="0.05"><text:p>5%</text:p></table:table-cell>
<table:table-cell office:value-type="float" office:value="20"><text:p>20%</text:p></table:table-cell>
<table:table-cell><office:annotation><text:p>Ask the desk</text:p></office:annotation></table:table-cell>
<table:table-cell table:number-columns-repeated="16000"/>"""


def test_an_open_document():
    empty = '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>'
    found = read(ods(f'<table:table-row table:number-rows-repeated="2">{ODS_ROW}</table:table-row>{empty}'))
    assert [(x.row, x.contract.maturity, x.model) for x in found.trades] == [(row, DECEMBER, MARKET) for row in (2, 3)]
    with pytest.raises(jm.InputError, match="limit"):
        read(ods(f'<table:table-row table:number-rows-repeated="1000000">{ODS_ROW}</table:table-row>'))


def test_styled_empty_cells_in_the_last_column_add_nothing(book):
    rows = "".join(f'<row r="{number}"><c r="XFD{number}" s="0"/></row>' for number in range(4, 2000))
    assert len(read(edited(book, "</sheetData>", f"{rows}</sheetData>")).trades) == 2


@pytest.mark.parametrize(
    ("module", "limits", "rows", "message"),
    [
        (_sheet, {}, f"<row>{'<c/>' * 20_000}</row>", "row 4 has more than 1,000 columns"),
        (_sheet, {}, '<row><c r="AMA4"><v>1</v></c></row>', "row 4 has more than 1,000 columns"),
        (_sheet, {"MOST_ROWS": 5}, "<row><c><v>1</v></c></row>" * 9, "more than 5 rows"),
        (_sheet, {"MOST_CELLS": 50}, '<row><c r="Z9"><v>1</v></c></row>' * 9, "more than 50 cells"),
        (_sheet, {"MOST_BYTES": 10**4}, f"<row><c><v>{' ' * 10**5}</v></c></row>", "of text"),
        (_package, {"FREE_TAGS": 0}, "<row/>" * 10**5, "cells and other entries"),
        (_package, {"FREE_BYTES": 0}, " " * 10**6, "unpacks to more than"),
        (_package, {}, f'<row r="4" x="{" " * 2**21}"/>', "in one tag"),
    ],
    ids=range(8),
)
def test_limits(book, monkeypatch, module, limits, rows, message):
    for name, value in limits.items():
        monkeypatch.setattr(module, name, value)
    with pytest.raises(jm.InputError, match=message):
        read(edited(book, "</sheetData>", f"{rows}</sheetData>"))


def test_other_files_say_how_to_save_them(book):
    for data in (
        zipped({"Index/Document.iwa": ""}),
        b"<html><table>",
        edited(book, "<worksheet", "<!DOCTYPE x><worksheet"),
    ):
        with pytest.raises(jm.InputError, match="save it.*CSV"):
            read(data)
    with pytest.raises(jm.InputError, match="row 2 has more than 1,000 columns"):
        read(",".join(HEADER).encode() + b"\n" + b"," * 10**5)
