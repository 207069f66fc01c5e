import contextlib
import csv
import io
import json
import math
from pathlib import Path

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxmc as jm
from jaxmc.cli._app import app
from jaxmc.cli._book import read_book
from jaxmc.cli._formula import parse_formula
from tests.support import black_scholes

EXAMPLE = Path(__file__).parents[2] / "docs/examples/book.csv"
HEADER = "id,style,kind,strike,maturity,spot,rate,vol,lower,upper,knock,rebate\n"
CALL = "a,european,call,100,1,100,0.05,0.2,,,,\n"


@pytest.fixture
def run(tmp_path):
    def invoke(text, *options):
        (tmp_path / "book.csv").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, ["price", str(tmp_path / "book.csv"), *options])

    return invoke


def test_the_example_book(run):
    result = run(EXAMPLE.read_text(), "--format", "json", "--tolerance", "1e-3")
    assert result.exit_code == 0
    for row, trade in zip(json.loads(result.stdout), read_book(EXAMPLE.read_bytes(), pytest.fail), strict=True):
        assert row["id"] == trade.id
        assert row["stderr"] <= 1e-3
        assert abs(row["value"] - jm.reference.price(trade.contract, trade.model)) < 4.5 * row["stderr"] + 1e-4


def test_formats_and_seeds(run):
    (row,) = csv.DictReader(io.StringIO(run(HEADER + CALL, "--format", "csv").stdout))
    assert list(row) == ["id", "value", "stderr"]
    assert float(row["value"]) == pytest.approx(black_scholes(1, 100, 100, 1, 0.05, 0.2), abs=2e-4)
    assert run(HEADER + CALL).stdout.split()[:4] == ["id", "value", "stderr", "a"]
    assert (
        run(HEADER + CALL).stdout
        == run(HEADER + CALL, "--seed", "0").stdout
        != run(HEADER + CALL, "--seed", "1").stdout
    )


def test_ids_stay_text(run):
    assert "\n'=1+1," in run(HEADER + "=1+1" + CALL[1:], "--format", "csv").stdout
    assert "\x1b" not in run(HEADER + "\x1b[31mred" + CALL[1:]).stdout


def test_a_shortfall_is_a_warning_and_an_exit_code(run):
    result = run(HEADER + CALL, "--tolerance", "1e-9", "--paths", "4096")
    assert result.exit_code == 1
    assert "row 2 (a): the tolerance cannot be reached" in result.stderr


def test_every_bad_row_is_named(run):
    rows = {
        "b,european,call,100,1,100,0.05,-0.2,,,,": "column vol",
        "c,asian,call,100,1,100,0.05,0.2,,,,": "column style",
        "d,european,call,nan,1,100,0.05,0.2,,,,": "column strike",
        "e,european,call,100,1,100,0.05,20,,,,": "column vol: 20 would be 2000%",
        "f,european,call,100,1,100,0.05,0.2,80,,,": "column knock",
        "g,european,call,100,1,100,0.05,0.2,,,out,": "column knock",
        "h,european,call,100,1,100,0.05,0.2,120,80,out,": "column lower",
        "i,touch,,,1,100,0.05,0.2,80-100*t,,,5": "column lower",
        "j,touch,,,1,100,0.05,0.2,,__import__('os'),,5": "column upper",
        "k,touch,,,1,100,0.05,0.2,80,,,": "column rebate",
        'l,european,call,"1,234",1,100,0.05,0.2,,,,': "column strike",
    }
    result = run(HEADER + CALL + "\n".join(rows))
    assert (result.exit_code, result.stdout) == (2, "")
    for number, (line, expected) in enumerate(zip(result.stderr.splitlines(), rows.values(), strict=True), 3):
        assert line.startswith(f"error: row {number}, {expected}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (HEADER.replace("vol,", "") + CALL, "column vol is missing"),
        (HEADER.replace("lower", "lowr") + CALL, "did you mean lower"),
        (HEADER + CALL.strip() + ",7", "under no header"),
    ],
)
def test_bad_files(run, text, message):
    result = run(text)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_missing_file(tmp_path):
    assert "cannot read" in CliRunner().invoke(app, ["price", str(tmp_path / "none.csv")]).stderr


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace("0.05", "0,05").replace("0.2", "20 %").encode(),
        lambda text: ("My book\n\n" + text.title().replace("\nA,", "\n\na ,").replace("Call", "C")).encode(),
    ],
)
def test_spreadsheet_forms_give_the_same_book(saved):
    (clean,), (other,) = (read_book(data, pytest.fail) for data in ((HEADER + CALL).encode(), saved(HEADER + CALL)))
    assert jax.tree.flatten(clean[1:]) == jax.tree.flatten(other[1:])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("79+10*t+5*sin(15*(t+0.2))", 84 + 5 * math.sin(10.5)),
        ("-2^2+2**-1", -3.5),
        ("2^3^2", 512),
        ("8/4/2-1-1", -1),
        ("MAX(1, t, 3e-1)*pi", math.pi),
    ],
)
def test_formulas(text, value):
    assert parse_formula(text)(0.5) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["", "t.real", "10t", "open(1)", "sin(1,2)", "(" * 100 + "t" + ")" * 100, "1+" * 600 + "1", "[t]"]
)
def test_what_is_not_a_formula(text):
    with pytest.raises(jm.InputError, match="formula"):
        parse_formula(text)


@settings(max_examples=200)
@given(st.binary(max_size=60), st.text("t+-*/^(),.e019 sinmax", max_size=12))
def test_any_input_gives_a_book_or_a_clear_error(data, formula):
    for book in (data, HEADER.encode() + data):
        with contextlib.suppress(jm.InputError):
            assert read_book(book, lambda note: None)
    with contextlib.suppress(jm.InputError):
        assert callable(parse_formula(formula))
