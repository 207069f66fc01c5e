"""From trades and a market to prices, risks and fits."""

import hashlib
import json
import re

import numpy as np
import openpyxl
import pytest
from typer.testing import CliRunner

import jaxmc as jm
from experiments import independent
from jaxmc.cli._app import app
from tests.support import black_scholes, curvature, slope

SPOTS = "underlying,spot,rate\nACME,100,3%\n"
QUOTES = "strike,6M,1Y\n80,27%,25.5%\n100,21%,21%\n120,18%,18.5%\n"
PUT = "id,underlying,quantity,style,kind,strike,maturity\n=put,ACME,2,european,put,100,1Y\n"
SHORT = "--spot-moves=0,5", "--vol-moves=0,1"


def invoked(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture
def desk(tmp_path):
    def run(command, trades, *options, **tables):
        (tmp_path / "market").mkdir(exist_ok=True)
        for name, text in ({"spots": SPOTS, "quotes": QUOTES} | tables).items():
            (tmp_path / f"market/{name}.csv").write_text(text)
        (tmp_path / "trades.csv").write_text(trades, encoding="utf-8")
        return invoked(command, tmp_path / "trades.csv", "--market", tmp_path / "market", *options)

    return run


def report(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def put(spot=100.0, vol=0.21):
    return 2 * black_scholes(-1, spot, 100, 1, 0.03, vol)


def test_the_example_in_both_formats_replaces_nothing(tmp_path):
    assert invoked("example", tmp_path).exit_code == invoked("example", tmp_path, "--csv").exit_code == 0
    first, second = (
        jm.read_book(tmp_path / f"trades.{kind}", market=jm.read_market(tmp_path / market, model="flat")).trades
        for kind, market in (("xlsx", "market.xlsx"), ("csv", "market"))
    )
    assert [(x.contract, x.model) for x in first] == [(x.contract, x.model) for x in second]
    assert np.shape(first[0].model.spot) == (3,)
    again = invoked("example", tmp_path)
    assert (again.exit_code, "exists already" in again.stderr) == (2, True)


def test_risks_under_a_flat_vol_are_those_of_the_formula(desk):
    found = report(desk("risk", PUT, "--model", "flat", "--format", "json", *SHORT))
    (acme,), run = found["underlyings"], {row["item"]: row["value"] for row in found["run"]}
    assert found["trades"][-1]["position"] == pytest.approx(put())
    assert (acme["delta"], acme["gamma"]) == pytest.approx((slope(put, 100, 1e-3), curvature(put, 100, 1e-2)), rel=1e-5)
    vegas = {(row["maturity"], row["strike"]): row["vega"] for row in found["vega by quote"] if row["vega"]}
    assert vegas == pytest.approx({(1, 100): slope(lambda vol: put(vol=vol), 0.21, 1e-5) / 100})
    changes = [put(spot, vol) - put() for spot in (100, 105) for vol in (0.21, 0.22)]
    assert [row["change"] for row in found["ladder"]] == pytest.approx(changes)
    assert (run["seed"], run["jaxmc"]) == ("0", jm.__version__)
    assert {hashlib.sha256(text.encode()).hexdigest() for text in (PUT, SPOTS, QUOTES)} <= set(run.values())


def test_a_workbook_keeps_text_and_a_failure_keeps_the_workbook(desk, tmp_path):
    output = tmp_path / "risk.xlsx"
    assert desk("risk", PUT, "--model", "flat", "-o", output, *SHORT).exit_code == 0
    book, written = openpyxl.load_workbook(output), output.read_bytes()
    assert book.active.title == "summary" and len(book.active._charts) == 2
    assert {"trades", "underlyings", "vega by quote", "ladder", "run", "units"} <= set(book.sheetnames)
    assert book["trades"].freeze_panes == "B2"
    assert (book["trades"]["A2"].value, book["trades"]["A2"].data_type) == ("=put", "s")
    failed = desk("risk", PUT.replace("ACME", "BOLT"), "-o", output)
    assert (failed.exit_code, "'BOLT' is not in the market" in failed.stderr) == (2, True)
    assert output.read_bytes() == written
    assert "part of the market" in desk("price", PUT, "-o", tmp_path / "market/quotes.csv").stderr


def test_columns_are_named_for_the_book_and_the_market_together(desk, tmp_path):
    trades, tables = PUT.replace("=put", "a\xa0b").replace("strike", "Basis"), {"spots": SPOTS.replace("spot", "Kurs")}
    options = "--model", "flat", "--column", "spot=Kurs"
    result = desk("price", trades, *options, "--column", "strike=Basis", "--format", "csv", **tables)
    assert (result.exit_code, "a\xa0b," in result.stdout, "'Kurs' as spot" in result.stderr) == (0, True, True)
    assert invoked("calibrate", tmp_path / "market", *options).exit_code == 0


def test_an_output_that_cannot_be_written_is_refused_before_anything_is_read(desk, tmp_path):
    result = desk("price", "no book", "-o", tmp_path / f"{'x' * 300}.csv")
    assert (result.exit_code, "cannot write" in result.stderr) == (2, True)


def test_a_maturity_far_beyond_the_quotes_is_named(desk):
    result = desk("price", PUT.replace("1Y", "5Y"), "--model", "flat")
    assert (result.exit_code, "far beyond the last quote of ACME" in result.stderr) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["local-vol", "heston"])
def test_a_fitted_model_gives_a_quoted_option_its_quote_and_its_vega(desk, model):
    found = report(desk("risk", PUT, "--model", model, "--format", "json", *SHORT))
    (total,), (acme,) = found["trades"][-1:], found["underlyings"]
    vega = slope(lambda vol: put(vol=vol), 0.21, 1e-5) / 100
    assert abs(total["position"] - put()) < 4.5 * total["position_stderr"] + 0.15 * vega < 0.2
    assert abs(acme["vega"] - vega) < 4.5 * acme["vega_stderr"] + 0.02 * vega < 0.04
    assert found["ladder"][1]["change"] == pytest.approx(vega, rel=0.03)
    largest = max(found["vega by quote"], key=lambda row: row["vega"])
    assert (largest["maturity"], largest["strike"]) == (1, 100)


@pytest.mark.slow
def test_a_poor_fit_is_shown_and_fails(desk):
    result = desk("price", PUT, "--model", "heston", quotes=QUOTES.replace("100,21%,21%", "100,28%,28%"))
    assert (result.exit_code, "=put" in result.stdout) == (1, True)
    assert re.search(r"row 2 \(=put\): the heston fit of ACME is \d\.\d\d vol points off", result.stderr)


@pytest.mark.slow
def test_an_option_between_the_quotes_has_the_risks_of_a_grid(desk):
    found = report(desk("risk", PUT.replace("100", "95"), "--format", "json", *SHORT))
    model = jm.read_market(SPOTS.encode(), QUOTES.encode()).model("ACME")
    surface = jm.LocalVol.from_quotes(jm.read_quotes(QUOTES.encode()), model.spot, model.rate)
    right = independent.european_on_a_grid(jm.European(jm.Put(95), 1), surface)
    (acme,), ladder = found["underlyings"], [row["change"] for row in found["ladder"]]
    assert [acme["delta"], acme["gamma"]] == pytest.approx([2 * float(right(100, order)) for order in (1, 2)], rel=5e-4)
    assert [ladder[2], ladder[1]] == pytest.approx([2 * float(right(105) - right(100)), acme["vega"]], rel=5e-3)
    assert 0 < acme["delta_bias"] < 1e-4 and found["fits"][0]["largest_error"] < 1e-3


@pytest.mark.slow
def test_calibrate_from_a_sheet_of_quotes_alone(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES)
    words = "calibrate", tmp_path / "quotes.csv", "--model", "heston", "--format", "json"
    assert "no spot" in invoked(*words).stderr
    found = report(invoked(*words, "--spot", 100, "--rate", 0.03))
    (fit,), row = found["fit"], found["quotes"][0]
    model = jm.Heston(100, 0.03, *(fit[name] for name in ("v0", "kappa", "theta", "vol_of_vol", "rho")))
    value = jm.reference.price(jm.European(jm.Put(row["strike"]), row["maturity"]), model)
    assert value == pytest.approx(black_scholes(-1, 100, row["strike"], row["maturity"], 0.03, row["fitted"]), rel=1e-4)
    assert fit["largest_error"] < 0.2


@pytest.mark.slow
def test_notes_of_mixed_terms_share_their_programs(desk, compilations):
    header = "id,underlying,style,maturity,observation_dates,call_level,coupon,coupon_level,memory,knock_in,watch\n"
    trades = header + (
        "a,ACME;BOLT,autocallable,1Y,4 dates,100%,2%,,yes,60%,\n"
        "b,ACME;BOLT,autocallable,9M,3 dates,105% 100% 95%,1%,80%,no,75%,dates\n"
        "c,ACME;BOLT,autocallable,1Y,6 dates,none,3%,90%,yes,none,\n"
    )
    tables = {"spots": "underlying,spot,rate,vol\nACME,100,3%,25%\nBOLT,50,3%,20%", "quotes": "correlation\n0.5"}
    found = report(desk("risk", trades, "--format", "json", *SHORT, **tables))
    # The first note has a lighter shape of its own. Each shape has programs for values, for slopes and for gammas.
    assert compilations.count("jit(sample)") == 6
    book = jm.read_book(trades.encode(), market=jm.read_market(*(text.encode() for text in tables.values())))
    for row, trade in zip(found["trades"], book.trades, strict=False):
        alone = jm.price(trade.contract, trade.model, 1, paths=2**16)
        assert abs(row["value"] - alone.value) <= 4.5 * np.hypot(row["stderr"], alone.stderr) < 0.1


@pytest.mark.slow
def test_a_total_of_swept_and_forward_greeks(desk):
    trades = (
        "id,underlying,style,kind,strike,maturity,observation_dates,knock_in\na,ACME,autocallable,,,1Y,2 dates,60%\n"
    )
    trades += "b,ACME,european,put,97,1Y,,\n"
    options = "--which", "delta", "--paths", "4096", "--format", "json"
    rows, (total,) = (report(desk("price", trades, *options, *more)) for more in ((), ("--totals",)))
    assert total["delta"] == pytest.approx(sum(row["delta"] for row in rows))
    assert 0 < total["delta_stderr"] < 1.5 * sum(row["delta_stderr"] for row in rows)
