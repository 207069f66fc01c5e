"""Markets, and the rows that name their underlyings. Nothing here is priced."""

import io

import openpyxl
import pytest

import jaxmc as jm

SPOTS = b"underlying,spot,rate,vol,dividend_yield\nACME,100,3%,20%,1%\nBig Bolt,50,3%,25%,0\nCORE,200,3%,30%,0"
PAIRS = b"underlying,other,correlation\nACME,Big Bolt,0.6\nCORE,acme,0.5\nBig Bolt,CORE,0.4"
MATRIX = b",ACME,Big Bolt,CORE\nACME,1,,\nBig Bolt,0.6,1,\nCORE,0.5,0.4,1"
CORRELATION = [[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]]


def trade(market=None, **cells):
    text = "\n".join(",".join(map(str, row)) for row in zip(*({"id": "x"} | cells).items(), strict=True))
    return jm.read_book(text.encode(), market=market or jm.read_market(SPOTS, PAIRS)).trades[0]


@pytest.mark.parametrize("correlations", [PAIRS, MATRIX], ids=["list", "matrix"])
def test_a_model_of_several_underlyings(correlations):
    model = jm.read_market(correlations, SPOTS).model("acme", "BIG BOLT", "CORE")
    assert model == jm.BlackScholes([100, 50, 200], 0.03, [0.2, 0.25, 0.3], [0.01, 0, 0], correlation=CORRELATION)


def test_a_workbook_with_a_grid_for_each_underlying():
    book, data = openpyxl.Workbook(), io.BytesIO()
    sheets = {
        "Spots": [("Name", "Spot"), ("ACME", 100), ("CORE", 200)],
        "Curve": [("Maturity", "Rate"), ("6M", 0.02), ("2Y", 0.03)],
        "ACME vols": [("strike", "6M", "1Y"), (90, 0.25, 0.24), (110, 0.21, 0.2)],
        "CORE": [("strike", "1Y"), (180, 0.33), (220, 0.29)],
    }
    book.active.append(["Prepared for the morning's run"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    market = jm.read_market(data.getvalue(), model="flat")
    assert (market.underlyings, len(market.quotes("ACME"))) == (["ACME", "CORE"], 4)
    assert market.model("CORE").rate == jm.TermStructure.from_zero_rates([0.5, 2], [0.02, 0.03])
    put = trade(market, underlying="ACME", style="european", kind="put", strike=95, maturity="1Y")
    assert put.model.vol == pytest.approx(0.23)
    assert jm.read_market(data.getvalue()).kind == "local-vol"


def test_parameters_choose_the_model_and_cash_stays_cash():
    heston = b"underlying,spot,rate,v0,kappa,theta,vol of vol,rho\nACME,100,0.03,0.04,1.5,0.05,0.6,-0.7"
    assert jm.read_market(heston).model("ACME") == jm.Heston(100, 0.03, 0.04, 1.5, 0.05, 0.6, -0.7)
    market = jm.read_market(heston, b"underlying,date,amount\nACME,0.5,2\nACME,1.5,3")
    assert market.model("ACME").dividends.tolist() == [[0.5, 2], [1.5, 3]]


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ((SPOTS, PAIRS.replace(b"0.6", b"1.6")), "source 2: row 2.*from -1 to 1"),
        ((SPOTS + b"\nACME,101,3%,20%,1%",), "row 5.*both 100"),
        ((SPOTS.replace(b"dividend_yield", b"dividend_yeild"),), "did you mean dividend_yield"),
        ((SPOTS, b"maturity,strike,vol\n1,100,0.2"), "could be for several underlyings"),
        ((PAIRS,), "no underlying"),
    ],
)
def test_a_bad_market_is_named(sources, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_market(*sources)


DATES, THREE = [0.5, 1.0], "ACME; Big Bolt; CORE"
NOTE = {"style": "autocallable", "maturity": "1Y", "observation_dates": "2 dates", "knock_in": "60%"}
ROWS = [
    (
        NOTE | {"underlying": THREE, "initial": "90 50 210", "call_level": "100% 95%", "coupon": "2%", "memory": "yes"},
        jm.Autocallable(DATES, [90, 50, 210], call_level=[1, 0.95], coupon=0.02, memory=True),
    ),
    (
        NOTE | {"call_level": "none", "coupon_level": 0.8, "watch": "dates", "issuer_call": "yes"},
        jm.Autocallable(DATES, 100, call_level=None, coupon_level=0.8, watch="dates", issuer_call=True),
    ),
    (
        {"style": "tarf", "kind": "call", "strike": 95, "fixings": "6M 1Y", "target": 20, "leverage": 0},
        jm.Tarf(jm.Call(95), DATES, 20),
    ),
    (
        {"style": "forward start", "kind": "put", "strike": "90%", "start": "6M", "maturity": 1},
        jm.ForwardStart(jm.Put(0.9), 0.5, 1),
    ),
    (
        {"style": "cliquet", "observation_dates": "6M 1Y", "local_cap": "5%", "global_floor": 0, "notional": 10},
        jm.Cliquet(DATES, local_cap=0.05, global_floor=0, notional=10),
    ),
    (
        {"underlying": THREE, "style": "european", "kind": "call", "strike": 9, "maturity": 1, "basket": "1 -2 0.5"},
        jm.European(jm.OnBasket(jm.Call(9), [1, -2, 0.5]), 1),
    ),
    (
        {"style": "floating asian", "kind": "call", "fixings": "6M 1Y"},
        jm.Asian(jm.Call(0), DATES, floating=True),
    ),
]


@pytest.mark.parametrize(("cells", "contract"), ROWS, ids=[cells["style"] for cells, _ in ROWS])
def test_each_contract_has_columns(cells, contract):
    assert trade(**{"underlying": "ACME"} | cells).contract == contract


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"underlying": "ACNE"}, "'ACNE' is not in the market.*ACME"),
        ({"underlying": "ACME; acme"}, "each of them once"),
        ({"underlying": THREE, "initial": "90 50"}, "2 levels for 3 underlyings"),
        ({"coupon": "1% 2% 3%"}, "3 entries for 2 dates"),
        ({"knock_in": ""}, "knock_in"),
    ],
)
def test_a_bad_row_is_named(cells, message):
    with pytest.raises(jm.InputError, match=f"row 2.*{message}"):
        trade(**NOTE | {"underlying": "ACME"} | cells)


def test_a_missing_correlation_is_named():
    with pytest.raises(jm.InputError, match="correlation of ACME and CORE"):
        trade(jm.read_market(SPOTS), **NOTE, underlying="ACME|CORE")


def test_a_name_in_wide_letters_is_the_same_and_a_misspelt_one_is_noted():
    market = jm.read_market(
        SPOTS, "underlying,maturity,strike,vol\nＡＣＭＥ,1,90,0.2\nacme,1,99,0.2\nACNE,1,110,0.2".encode()
    )
    assert len(market.quotes("ACME")) == 2
    assert "check their spelling: 'ACNE'" in market.notes[0]
