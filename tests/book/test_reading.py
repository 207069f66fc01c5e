import contextlib
import csv
import datetime
import io
import math
import re
from importlib import resources

import jax
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc as jm
from jaxmc.books._formula import parse_formula

EXAMPLE = resources.files("jaxmc.cli").joinpath("example.csv").read_text().replace("ACME", "Société")
ROWS = list(csv.reader(io.StringIO(EXAMPLE)))


def text(change=lambda name, cell: cell, delimiter=",", ending="\n", header=str):
    rows = [map(header, ROWS[0]), *(map(change, ROWS[0], row) for row in ROWS[1:])]
    csv.writer(file := io.StringIO(), delimiter=delimiter, lineterminator=ending).writerows(rows)
    return file.getvalue()


def workbook(rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    trades = book.create_sheet("Trades")
    for row in rows:
        trades.append([float(x) if re.fullmatch(r"-?[\d.]+", str(x)) else x or None for x in row])
    book.save(data)
    return data.getvalue()


def contents(book):
    return [
        (trade.id, trade.underlying, trade.quantity, [np.asarray(x).tolist() for x in leaves], shape)
        for trade in book.trades
        for leaves, shape in [jax.tree.flatten((trade.contract._resolved(), trade.model))]
    ]


FORMS = {
    "UTF-8 with a mark": EXAMPLE.encode("utf-8-sig"),
    "UTF-16 with tabs": text(delimiter="\t", ending="\r\n").encode("utf-16"),
    "UTF-16 without a mark": EXAMPLE.encode("utf-16-le"),
    "Windows-1252": text(ending="\r\n").encode("cp1252"),
    "a Markdown fence": f"```csv\n{EXAMPLE}```\n".encode(),
    "old Mac endings": text(ending="\r").encode(),
    "decimal commas": text(lambda name, cell: cell.replace(".", ","), ";").encode(),
    "percentages": text(lambda name, cell: f"{100 * float(cell):g} %" if name in ("rate", "vol") else cell).encode(),
    "case and spacing": text(
        lambda name, cell: f" {cell.upper()} " if name in ("style", "kind", "knock") else cell,
        header=lambda name: f" {name.replace('_', ' ').title()}",
    ).encode(),
    "C and P": text(lambda name, cell: {"call": "C", "put": "P"}.get(cell, cell)).encode(),
    "a title and blank rows": ("Desk 4, at the close\n\n" + EXAMPLE.replace("\n", "\n,,,\n\n")).encode(),
    "dates": text(lambda name, cell: "2 Jan 2028" if (name, cell) == ("maturity", "1") else cell).encode(),
    "xlsx": workbook([["A title"], [], *ROWS]),
    "xlsx with dates": workbook([[*r[:6], datetime.date(2028, 1, 2) if r[6] == "1" else r[6], *r[7:]] for r in ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_book(form):
    clean = contents(jm.read_book(EXAMPLE.encode()))
    assert contents(jm.read_book(FORMS[form], valuation_date="2027-01-02")) == clean


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["€100", "Société\xa0Générale"])
def test_text_stays_text(name, encoding):
    data = f"id,style,kind,strike,maturity,spot,rate,vol\n{name},european,call,100,1,100,0.05,0.2".encode(encoding)
    assert jm.read_book(data).trades[0].id == name


def one_row(**cells):
    cells = {"id": "a", "style": "european", "kind": "call", "strike": 100, "maturity": 1} | cells
    cells = {"spot": 100, "rate": 0.05, "vol": 0.2} | cells
    csv.writer(file := io.StringIO()).writerows([cells, cells.values()])
    return jm.read_book(file.getvalue().encode(), valuation_date="2027-01-01")


@pytest.mark.parametrize(
    ("cells", "contract"),
    [
        ({"style": "bermudan", "exercise_dates": "2 dates"}, jm.Bermudan(jm.Call(100), [0.5, 1])),
        ({"style": "american", "exercise_start": "2027-03-15"}, jm.American(jm.Call(100), 1, 0.2)),
        ({"kind": "power put", "power": 2}, jm.European(jm.PowerPut(100, 2), 1)),
        ({"kind": "Digital Call", "digital_cash": 7}, jm.European(jm.DigitalCall(100, 7), 1)),
        (
            {"style": "geometric asian", "fixings": "2026-12-01; 0.5", "past_fixings": 97},
            jm.Asian(jm.Call(100), [0.5], average="geometric", past=[97], maturity=1),
        ),
        ({"style": "lookback", "strike": ""}, jm.Lookback(None, 1, extreme="min")),
        (
            {"lower": 80, "upper": 120, "knock": "out", "watch_dates": "0.5 1", "window_end": 0.7},
            jm.KnockOut(jm.European(jm.Call(100), 1), lower=80, upper=120, dates=[0.5, 1], window=(0, 0.7)),
        ),
        (
            {"style": "touch", "upper": 120, "rebate": 5, "pay_at": "maturity"},
            jm.Touch(5, 1, upper=120, pay="maturity"),
        ),
    ],
)
def test_columns_give_their_contracts(cells, contract):
    (leaves, shape), (wanted, wanted_shape) = map(jax.tree.flatten, (one_row(**cells).trades[0].contract, contract))
    assert shape == wanted_shape
    np.testing.assert_equal(leaves, wanted)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"maturity": "03/04/2027"}, "row 2, column maturity: .* write 2027-03-04 or 2027-04-03"),
        ({"strike": "1,234"}, "column strike: .* write 1234 or 1,2340"),
        ({"vol": 20}, "column vol: 20 would be 2000%; write 20%"),
        ({"dividend_yeild": 0.01}, "did you mean dividend_yield"),
        ({"fixings": "0.5 1"}, "column fixings: it has no meaning"),
        ({"style": "asian", "fixings": "5001 dates"}, "the limit is 5,000"),
    ],
)
def test_what_is_ambiguous_or_would_be_ignored(cells, message):
    with pytest.raises(jm.InputError, match=message):
        one_row(**cells)


def test_limits_and_damaged_files():
    header = ",".join(ROWS[0]).encode()
    for data, message in (
        (b" " * (2**26 + 1), "64 MiB"),
        (header + b"\nx" * 200_001, "200,000 rows"),
        (FORMS["xlsx"][:-200], "damaged or not xlsx"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.read_book(data)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("79+10*t+5*sin(15*(t+0.2))", 84 + 5 * math.sin(10.5)),
        ("-2^2+2**-1", -3.5),
        ("2^3^2", 512),
        ("8/4/2-1-1", -1),
        ("MAX(1, t, 3e-1)*pi", math.pi),
    ],
)
def test_formulas(formula, value):
    assert parse_formula(formula)(0.5) == pytest.approx(value)


@pytest.mark.parametrize(
    "formula", ["", "t.real", "10t", "open(1)", "sin(t,2)", "(" * 100 + "t" + ")" * 100, "1+" * 600 + "1", "[t]"]
)
def test_what_is_not_a_formula(formula):
    with pytest.raises(jm.InputError, match="formula"):
        parse_formula(formula)


@settings(max_examples=300)
@given(st.binary(max_size=60), st.text("t+-*/^(),;.e019 sinmax", max_size=12), st.booleans())
def test_any_bytes_give_a_book_or_a_clear_error(data, formula, decimal_comma):
    for book in (data, b"PK\x03\x04" + data, ",".join(ROWS[0]).encode() + b"\n" + data):
        with contextlib.suppress(jm.InputError):
            assert jm.read_book(book).trades
    with contextlib.suppress(jm.InputError):
        assert callable(parse_formula(formula, decimal_comma))


@settings(max_examples=400)
@given(
    st.sampled_from(["european", "american", "bermudan", "asian", "lookback", "touch"]),
    st.dictionaries(
        st.sampled_from([*ROWS[0], "past_fixings", "window_start", "exercise_start", "power"]),
        st.text("0123456789.,:;-e% /", max_size=10) | st.sampled_from(["0 dates", "1e999", "in", "2027-02-30", "∞"]),
        max_size=3,
    ),
)
def test_any_cell_gives_a_trade_or_a_clear_error(style, cells):
    with contextlib.suppress(jm.InputError):
        (trade,) = one_row(**{"style": style} | cells).trades
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((trade.contract, trade.model)))
