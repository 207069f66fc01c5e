import csv
import io
import json
import os
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import openpyxl
import pytest
from typer.testing import CliRunner

import jaxmc as jm
from jaxmc.cli._app import app
from tests.support import black_scholes

FIRST_BOOK = Path(__file__).parents[2] / "docs/examples/book.csv"
HEADER = "id,style,kind,strike,maturity,spot,rate,vol,lower,upper,knock,rebate\n"
CALL = "a,european,call,100,1,100,0.05,0.2,,,,\n"


@pytest.fixture
def run(tmp_path):
    def invoke(text, *options):
        (tmp_path / "book.csv").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, ["price", str(tmp_path / "book.csv"), *options])

    return invoke


def test_the_example_book_from_standard_input():
    book = CliRunner().invoke(app, ["example"]).stdout
    result = CliRunner().invoke(app, ["price", "-", "--format", "json", "--tolerance", "1e-3"], input=book)
    assert result.exit_code == 0
    for row, trade in zip(json.loads(result.stdout), jm.read_book(book.encode()).trades, strict=True):
        assert (row["id"], row["position"]) == (trade.id, trade.quantity * row["value"])
        assert row["stderr"] <= 1e-3
        assert abs(row["value"] - jm.reference.price(trade.contract, trade.model)) < 4.5 * row["stderr"] + 1e-4
    methods = [row["method"] for row in json.loads(result.stdout)]
    assert methods == ["Analytic", "Convolution", "TimeGrid", "Analytic", "FiniteDifferences", "ContourWalk"]


def test_a_book_of_the_first_release_opens_whole():
    book = jm.read_book(FIRST_BOOK)
    assert not book.notes
    assert [trade.quantity for trade in book.trades] == [1] * 5
    call, put, out, wavy, touch = (trade.contract for trade in book.trades)
    assert (call, put) == (jm.European(jm.Call(100), 1), jm.American(jm.Put(100), 1))
    assert out == jm.KnockOut(jm.European(jm.Call(100), 0.5), upper=130, rebate=1.5)
    assert (wavy.option, touch.amount, touch.lower(0.5)) == (call, 5, 85)


def test_formats_and_seeds(run):
    (row,) = csv.DictReader(io.StringIO(run(HEADER + CALL, "--format", "csv").stdout))
    assert list(row) == ["id", "value", "stderr", "bias", "method"]
    assert (row["stderr"], row["method"]) == ("0.0", "Analytic")
    assert float(row["value"]) == pytest.approx(black_scholes(1, 100, 100, 1, 0.05, 0.2), abs=2e-4)
    assert run(HEADER + CALL).stdout.split()[:3] == ["id", "value", "stderr"]
    usual, same, other = (
        run(HEADER + CALL, "--simulate", *seed).stdout for seed in ((), ("--seed", "0"), ("--seed", "1"))
    )
    assert usual == same != other
    assert "TimeGrid" in usual
    assert "TimeGrid" in run(HEADER + CALL, "--paths", "65536").stdout


def test_only_the_greeks_that_are_named(run):
    (row,) = json.loads(run(HEADER + CALL, "--which", "vega,Delta", "--format", "json").stdout)
    assert list(row)[3:-2] == ["delta", "delta_stderr", "vega", "vega_stderr"]
    assert row["delta"] == pytest.approx(0.636831, abs=1e-6)
    assert "--which is 'speed'" in run(HEADER + CALL, "--which", "speed").stderr


def test_a_books_own_method_column_is_kept(run):
    (row,) = json.loads(run(f"{HEADER.strip()},method\n{CALL.strip()},ours", "--format", "json").stdout)
    assert (row["method"], row["jaxmc_method"]) == ("ours", "Analytic")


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
        "c,russian,call,100,1,100,0.05,0.2,,,,": "column style",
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
        (HEADER.replace("lower", "lowr") + CALL.replace(",,,,", ",80,,out,"), "did you mean lower"),
        (HEADER + CALL.strip() + ",7", "under no header"),
    ],
)
def test_bad_files(run, text, message):
    result = run(text)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_missing_file(tmp_path):
    assert "cannot read" in CliRunner().invoke(app, ["price", str(tmp_path / "none.csv")]).stderr


def test_skipping_bad_rows_and_passing_columns_through(run):
    text = f"{HEADER.strip()},desk\n{CALL.strip()},@north\nb,european,call,x,1,100,0.05,0.2,,,,,south"
    result = run(text, "--skip-bad", "--format", "csv")
    assert result.exit_code == 0
    assert [(row["id"], row["desk"]) for row in csv.DictReader(io.StringIO(result.stdout))] == [("a", "'@north")]
    assert "passed through" in result.stderr
    assert "skipped: row 3, column strike" in result.stderr


def test_columns_are_named_on_the_command_line(run):
    text = "Trade ID,style,Call/Put,Basispreis,Expiry,spot,rate,Vola,Side,Lots\na,european,C,100,12M,100,5%,20,Sell,2"
    assert "give --column strike=NAME" in run(text).stderr
    result = run(text, "--column", "strike=Basispreis", "--column", "vol (%)=vola", "--format", "json")
    assert "'Basispreis' as strike, 'Expiry' as maturity, 'Vola' as vol in %, 'Side' as side" in result.stderr
    assert json.loads(result.stdout)[0]["position"] == pytest.approx(-2 * 10.4506, abs=1e-3)
    assert "give OURS=THEIRS" in run(text, "--column", "strike").stderr


def test_the_error_of_a_total_allows_for_shared_draws(run):
    def total(quantity):
        text = f"{HEADER.strip()},underlying,quantity\n{CALL.strip()},X,1\n{CALL.strip()},X,{quantity}"
        return json.loads(run(text, "--totals", "--greeks", "--simulate", "--format", "json").stdout)[0]

    single, doubled, closed = map(total, (0, 1, -1))
    assert single["delta"] == pytest.approx(0.636831, abs=1e-5)
    table = run(HEADER + CALL, "--greeks").stdout
    assert max(map(len, table.splitlines())) <= 120
    assert "0.6368" in table
    for error in ("stderr", "delta_stderr"):
        assert doubled[error] == pytest.approx(2 * single[error])
        assert closed[error] < 1e-4 * single[error]


def test_a_workbook_holds_no_formula(run, tmp_path):
    assert run(HEADER + "=1+1" + CALL[1:], "-o", tmp_path / "out.xlsx").exit_code == 0
    name, value, *_ = openpyxl.load_workbook(tmp_path / "out.xlsx")["prices"][2]
    assert (name.value, name.data_type, round(value.value, 2)) == ("=1+1", "s", 10.45)


def test_no_file_is_harmed(run, tmp_path, monkeypatch):
    (tmp_path / "link.csv").symlink_to(tmp_path / "book.csv")
    assert "the book itself" in run(HEADER + CALL, "-o", tmp_path / "link.csv").stderr
    assert (tmp_path / "book.csv").read_text() == HEADER + CALL

    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    assert run(HEADER + CALL, "-o", tmp_path / "out.csv").exit_code != 0
    assert (tmp_path / "out.csv").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 3


def test_formulas_that_differ_in_numbers_share_a_compilation(run, compilations):
    row, options = "a,european,call,100,1,85,0.05,0.2,{}+10*t+{}*sin(15*(t+0.2)),,in,\n", ("--paths", "2048")
    run(HEADER + row.format(79, 5), *options)
    compilations.clear()
    assert run(HEADER + row.format(70, 1) + row.format(75.5, 10), *options).exit_code == 0
    assert not compilations


def test_plot(tmp_path):
    options = ["plot", "greeks", str(FIRST_BOOK), "-o", str(tmp_path / "greeks.png")]
    assert "name one with --id" in CliRunner().invoke(app, options).stderr
    assert CliRunner().invoke(app, [*options, "--id", "plain-call"]).exit_code == 0
    assert (tmp_path / "greeks.png").read_bytes().startswith(b"\x89PNG")


def test_the_program_keeps_a_private_cache(tmp_path):
    assert CliRunner().invoke(app, ["--version"]).stdout == f"jaxmc {jm.__version__}\n"
    command, variables = [sys.executable, "-m", "jaxmc", "price", "-"], os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(command, input=HEADER + CALL, env=variables, capture_output=True, text=True, check=True)
    assert "10.45" in done.stdout
    assert (tmp_path / "jaxmc").stat().st_mode & 0o777 == 0o700
    entry = max((tmp_path / "jaxmc").glob("*-cache"), key=lambda file: file.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    again = subprocess.run(command, input=HEADER + CALL, env=variables, capture_output=True, text=True, check=True)
    assert (again.stdout, "Error" in again.stderr) == (done.stdout, False)
    assert zlib.decompress(entry.read_bytes())


@pytest.mark.slow
def test_ctrl_c_stops_a_long_row(tmp_path):
    (tmp_path / "book.csv").write_text(f"{HEADER.strip()},desk\n{CALL.strip()},north")
    command = [sys.executable, "-m", "jaxmc", "price", tmp_path / "book.csv", "--paths", str(2**40)]
    with subprocess.Popen(
        command, env=os.environ | {"JAXMC_NO_CACHE": "1"}, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert "note" in child.stderr.readline()
            time.sleep(15)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()


@pytest.mark.parametrize(("name", "words"), [("gpu", "finds none"), ("cpu:9", "finds 1"), ("fast", "give cpu or gpu")])
def test_a_device_that_is_not_there(run, name, words):
    result = run(HEADER + CALL, "--device", name)
    assert (result.exit_code, words in result.stderr) == (2, True)


def test_a_chosen_device(tmp_path):
    (tmp_path / "book.csv").write_text(HEADER + CALL)
    command = [
        sys.executable,
        "-m",
        "jaxmc",
        "price",
        str(tmp_path / "book.csv"),
        "--device",
        "CPU:1",
        "--paths",
        "4096",
    ]
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXMC_NO_CACHE": "1"}
    (row,) = json.loads(subprocess.check_output([*command, "--format", "json"], env=variables))
    assert abs(row["value"] - black_scholes(1, 100, 100, 1, 0.05, 0.2)) < 4.5 * row["stderr"] < 1e-2
