"""A book through its life, and each risk against a move of the market's files."""

import datetime
import json

import numpy as np
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

from jaxmc.cli._app import app

STILL = "--spot-moves=0", "--vol-moves=0"
OPTION = "id,underlying,quantity,style,kind,strike,maturity\n"


@pytest.fixture
def run(tmp_path):
    def invoke(trades, tables, *options, fails=False):
        (tmp_path / "market").mkdir(exist_ok=True)
        for name, text in tables.items():
            (tmp_path / f"{'' if name == 'scenarios' else 'market/'}{name}.csv").write_text(text)
        (tmp_path / "trades.csv").write_text(trades)
        words = "risk", tmp_path / "trades.csv", "--market", tmp_path / "market", "--format", "json", *STILL, *options
        words += ("--scenarios", tmp_path / "scenarios.csv") * ("scenarios" in tables)
        result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == 2 * fails, result.stderr
        return result.stderr if fails else json.loads(result.stdout)

    return invoke


def total(report, name="position"):
    return report["trades"][-1][name]


def slope(report_at, step):
    return (total(report_at(step)) - total(report_at(-step))) / (2 * step)


def smile(spot=0.0, short=0.0, long=0.0, cash=0.0, income=0.0, relative=False):
    def vol(strike, time):
        distance = np.log(strike / (100 + spot * relative))
        return 0.22 - 0.12 * distance + 0.01 * time

    rows = (f"{time},{strike},{vol(strike, time)}\n" for time in (0.5, 1) for strike in (70, 85, 100, 115, 130))
    return {
        "spots": f"underlying,spot,dividend_yield,dividends\nACME,{100 + spot},{0.01 + income},0.3:{2 + cash}",
        "rates": f"maturity,rate\n0.6,{0.02 + short}\n1,{0.03 + long}",
        "quotes": "maturity,strike,vol\n" + "".join(rows),
    }


@pytest.mark.slow
@pytest.mark.parametrize("model", ["local-vol", "heston"])
def test_each_risk_holds_the_quotes_still(run, model):
    trades = OPTION + f"a,ACME,3,{'american' if model == 'local-vol' else 'european'},put,95,0.8\n"

    def moved(name, **more):
        return lambda step: run(trades, smile(**{name: step}, **more), "--model", model)

    found = moved("spot")(0.0)
    (acme,), pillars, (income, cash) = found["underlyings"], found["rho by pillar"], found["dividends"]
    pairs = [
        (acme["delta_sticky_strike"], slope(moved("spot"), 0.2)),
        (acme["delta_sticky_moneyness"], slope(moved("spot", relative=True), 0.2)),
        (1e4 * pillars[0]["rho"], slope(moved("short"), 1e-3)),
        (1e4 * pillars[1]["rho"], slope(moved("long"), 1e-3)),
        (1e4 * income["risk"], slope(moved("income"), 1e-3)),
        (cash["risk"], slope(moved("cash"), 0.1)),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=0.01)


@pytest.mark.slow
def test_a_quoted_call_has_blacks_delta_at_sticky_strike(run):
    tables = smile() | {"spots": "underlying,spot\nACME,100"}
    for strike, vol in ((100, 0.23), (100.01, 0.23)):
        (acme,) = run(OPTION + f"a,ACME,1,european,call,{strike},1\n", tables)["underlyings"]
        assert acme["delta_sticky_strike"] == pytest.approx(norm.cdf(0.03 / vol + vol / 2), rel=2e-3)
        assert acme["delta"] < acme["delta_sticky_strike"] < acme["delta_sticky_moneyness"]


def abroad(fx=0.0, tie=0.0, yen=0.0, dollar=0.0, spot=0.0, fx_vol=0.0):
    return {
        "spots": f"underlying,spot,vol,currency\nACME,{400 + spot},25%,JPY\nUSDJPY,{150 + fx},{0.12 + fx_vol},JPY",
        "rates": f"currency,maturity,rate\nUSD,5Y,{0.03 + dollar}\nJPY,5Y,{0.005 + yen}",
        "correlations": f"underlying,other,correlation\nACME,USDJPY,{0.4 + tie}",
    }


def test_a_quanto_and_its_hedge_in_two_currencies(run):
    trades = OPTION.replace("\n", ",currency\n") + "a,ACME,1,european,call,1e-6,1,USD\nb,ACME,-100,stock,,,,\n"
    assert "--currency" in run(trades, abroad(), fails=True)
    scenarios = "scenario,ACME,USDJPY spot (%),USD rate (bp)\nup,5%,,\nfx,,10,25\n"
    found, growth = run(trades, abroad() | {"scenarios": scenarios}, "--currency", "usd"), np.exp(-0.025 + 0.012)
    assert total(found) == pytest.approx(400 * growth - 40_000 / 150)
    acme, pair = found["underlyings"]
    assert (acme["delta"], acme["delta_cash"]) == pytest.approx((150 * growth - 100, total(found)), rel=1e-5)
    risks = [*(1e4 * row["rho"] for row in found["rho by pillar"]), 100 * found["correlations"][0]["risk"]]
    risks += [100 * acme["vega"], 100 * pair["vega"]]
    np.testing.assert_allclose(risks, 400 * growth * np.array([1, -1, 0.03, 0.048, 0.1]), rtol=1e-5)
    changes = [0.05 * total(found), 400 * growth * np.expm1(-0.0025) + 40_000 * (1 / 150 - 1 / 165)]
    assert [row["change"] for row in found["scenarios"]] == pytest.approx(changes)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ("scenario,spot\na,-5", "percentage or a fraction"),
        ("scenario,BOLT spot\na,5%", "no move that is known"),
        ("scenario,underlying,vol\na,BOLT,1%", "'BOLT' is not in the market"),
        ("scenario,spot\na,1%\na,2%", "a name of its own"),
        ("scenario,spot\na,-100%", "too large"),
    ],
)
def test_bad_scenarios(run, scenarios, message):
    tables = {"spots": "underlying,spot,rate,vol\nACME,100,3%,20%", "scenarios": scenarios}
    assert message in run(OPTION + "a,ACME,1,stock,,,\n", tables, fails=True)


def test_scenarios_by_underlying_and_with_the_ladders_headers(run):
    tables = {"spots": "underlying,spot,rate,vol\nACME,100,0,20%\nBOLT,50,0,20%"}
    tables["scenarios"] = "scenario,underlying,spot_move_percent,vol_move_points,Remarks\na,ACME,,5,x\na,BOLT,-2,1,"
    (found,) = run(OPTION + "a,ACME,1,european,call,100,1\nb,BOLT,3,stock,,,\n", tables)["scenarios"]
    assert found["change"] == pytest.approx(200 * (norm.cdf(0.125) - norm.cdf(0.1)) - 3)


DAYS = [datetime.date(2027, 3, day) for day in (1, 2, 3, 4, 5, 8, 9)]
DAYS += [datetime.date(2027, 6, day) for day in (1, 2, 3)]
PATH = [(100, 50), (97, 47), (94, 44), (95, 44.3), (97, 47), (98, 47.4), (99, 48), (104, 52), (105, 52), (106, 53)]
NOTE = (
    "id,underlying,quantity,style,start,observation_dates,payment_dates,coupon,coupon_level,memory,knock_in\n"
    "note,ACME;BOLT,-10,autocallable,2027-03-01,2027-03-03 2027-03-05 2027-06-01 2027-09-01 2028-03-01,"
    "2027-03-04 2027-03-08 2027-06-02 2027-09-02 2028-03-02,2%,90%,yes,70%\n"
    "a,ACME,2,stock,,,,,,,\nb,BOLT,5,stock,,,,,,,\n"
)


def on_day(day, tie=0.0):
    closes = "".join(f"{date},{x},{y}\n" for date, (x, y) in zip(DAYS, PATH, strict=True))
    return {
        "spots": "underlying,spot,rate,vol\nACME,{},3%,20%\nBOLT,{},3%,25%".format(*PATH[day]),
        "correlations": f"correlation\n{0.5 + tie}",
        "fixings": f"date,ACME,BOLT\n{closes}",
    }


@pytest.mark.slow
def test_a_hedged_note_through_a_missed_coupon_a_paid_one_and_a_call(run, compilations):
    def report(day, tables=None):
        return run(NOTE, tables or on_day(day), "--valuation-date", DAYS[day], "--since", DAYS[0], "--paths", 2**18)

    def wealth(found):
        return total(found) + sum(x["amount"] for x in found.get("cash flows", ()) if x["status"] == "paid")

    reports = [report(0)]
    compilations.clear()
    reports += map(report, range(1, len(DAYS)))
    assert not compilations
    flows = [(x["date"], x["status"], x["amount"]) for x in reports[-1]["cash flows"]]
    assert flows == [("2027-03-08", "paid", pytest.approx(-40)), ("2027-06-02", "paid", pytest.approx(-1020))]
    expected = [x for x in reports[0]["cash flows"] if x["id"] == "note"]
    present = sum(x["amount"] * np.exp(-0.03 * x["years"]) for x in expected)
    assert present == pytest.approx(reports[0]["trades"][0]["position"], rel=2e-3)

    for day in range(1, len(DAYS)):
        # At a fixing's own close, the note is worth the same whether that is on file or not.
        unfixed = on_day(day) | {"fixings": "\n".join(on_day(day)["fixings"].split("\n")[: day + 1])}
        assert wealth(report(day, unfixed)) == pytest.approx(wealth(reports[day]), abs=0.1)
    # On these days, no observation is near.
    for day in (4, 5, 7, 8):
        before, moves = reports[day], np.subtract(PATH[day + 1], PATH[day])
        rows, shares = before["underlyings"], moves / PATH[day]
        explained = sum(x["delta"] * move + x["gamma"] * move**2 / 2 for x, move in zip(rows, moves, strict=True))
        explained += sum(1e4 * x["cross_gamma"] * shares.prod() for x in before.get("correlations", ()))
        explained += total(before, "theta") * (DAYS[day + 1] - DAYS[day]).days
        assert explained == pytest.approx(wealth(reports[day + 1]) - wealth(before), rel=0.05), day

    (tied,) = reports[2]["correlations"]
    assert 100 * tied["risk"] == pytest.approx(slope(lambda step: report(2, on_day(2, step)), 0.02), rel=0.05)
