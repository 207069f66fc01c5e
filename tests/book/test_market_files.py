"""Markets as desks and vendors save them. Nothing here is simulated."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as jm
from jaxmc.models._term_structure import integral
from tests.support import black_scholes

SPOT = "underlying,spot,rate\nACME,400,3%"
BARE = "underlying,spot,vol\nACME,400,25%"


@pytest.fixture
def read(tmp_path):
    def market(columns=None, **tables):
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        files = [tmp_path / f"{name}.csv" for name in tables]
        return jm.read_market(*files, model="flat", valuation_date="2027-03-01", columns=columns)

    return market


def rows_of(quotes):
    return np.array(sorted(zip(quotes.maturities, quotes.strikes, quotes.vols, strict=True)))


def zero_rate(curve, time):
    return float(integral(curve, 0.0, time)) / time


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,90%,100%\n1Y,4.5,4.4",
        "Tenor,90%,ATM\n1Y,4.5%,4.4%\nAverage,4.5%,4.4%",
        "Moneyness (%) / Days,365\n90,0.045\n100,0.044",
        "underlying,maturity,moneyness,vol\nACME,1Y,0.9,4.5\nACME,1Y,1,4.4\nTotal,2,1.9,8.9",
        "Expiry,Strike %,IV\n2027-02-26,90,9\n2027-03-01,90,9\n2028-02-29,90,4.5\n2028-02-29,100,4.4",
        "type,strike,expiry,DTE,tenor,last trade time,iv,theta\n"
        "put,360,2028-02-29,365,,15:59,0.045,-3\nput,400,2028-02-29,365,,16:00,0.044,-3\n"
        "call,360,2028-02-29,365,,9:30,0.05,-3\nput,300,2028-02-29,365,,9:30,0.00001,-3",
        "Date,maturity,strike,vol\n2027-02-26,1Y,360,9%\n2027-03-01,1Y,360,4.5%\n2027-03-01,1Y,400,4.4%",
    ],
)
def test_vols_read_alike(read, text):
    found = read(spots=SPOT, vols=text).quotes("ACME")
    assert rows_of(found) == pytest.approx(np.array([[1, 360, 0.045], [1, 400, 0.044]]))


@pytest.mark.parametrize(
    ("text", "spot_delta", "premium"),
    [
        ("Tenor,25P,ATM,25C\nO/N,9,9,9\n1Y,10.8,10,9.8", True, False),
        ("Tenor,ATM,25D RR,25D BF\n1Y,10,-1,0.3", True, False),
        ("Tenor / Forward delta,25P,ATM,25C\n1Y,10.8,10,9.8", False, False),
        ("Premium adjusted\nTenor,ATM,RR25,BF25\n1Y,10%,-1%,0.3%", True, True),
    ],
)
def test_strikes_have_their_deltas(read, text, spot_delta, premium):
    market = read(spots="underlying,spot,rate,dividend_yield\nEURUSD,1.1,4%,2%", EURUSD=text)
    (_, strikes, vols), forward = rows_of(market.quotes("EURUSD"))[-3:].T, 1.1 * np.exp(0.02)
    scores = np.log(forward / strikes) / vols + (-vols if premium else vols) / 2
    sizes = (strikes / forward if premium else 1) * np.exp(-0.02 * spot_delta)
    assert vols == pytest.approx([0.108, 0.1, 0.098])
    assert (sizes * norm.cdf(scores * [-1, 1, 1]))[::2] == pytest.approx(0.25)
    assert scores[1] == pytest.approx(0, abs=1e-12)
    assert any("the delta-neutral straddle" in note for note in market.notes)


@pytest.mark.parametrize(
    ("tables", "rate"),
    [
        ({"curve": "Date,Discount Factor\n2027-03-01,1\n2028-02-29,0.96"}, -np.log(0.96)),
        ({"curve": "Maturity,Zero Rate (annual)\n1Y,8%"}, np.log(1.08)),
        ({"curve": "Tenor,Rate (semi-annually compounded)\nO/N,0.45\n1Y,4"}, 2 * np.log(1.02)),
        ({"curve": "Date,1 Mo,6 Mo,1 Yr\n03/01/2027,4,4,4\n02/26/2027,5,5,5"}, 2 * np.log(1.02)),
        ({"curve": "maturity,USD,JPY\n1Y,4%,0.5%", "more": "underlying,currency\nACME,JPY"}, 0.005),
        ({"USD": "maturity,rate\n1,4%", "EUR": "maturity,rate\n1,2%", "more": "underlying,ccy\nACME,eur"}, 0.02),
    ],
)
def test_curves(read, tables, rate):
    assert zero_rate(read(spots=BARE, **tables).model("ACME").rate, 1.0) == pytest.approx(rate)


@pytest.mark.parametrize(
    ("text", "forward"),
    [
        ("underlying,repo,dividend_yield\nACME,1%,0.5%", 400 * np.exp(0.015)),
        ("underlying,maturity,borrow\nACME,6M,1%\nACME,1Y,2%", 400 * np.exp(0.01)),
        ("underlying,maturity,forward,dividends\nACME,6M,399,0.3:5\nACME,1Y,403,0.3:5", 403),
        (
            "Symbol,Ex Date,Dividend Amount,Type\nACME,6M,1,Regular\nACME,6M,3,Special",
            (400 * np.exp(0.015) - 4) * np.exp(0.015),
        ),
    ],
)
def test_what_lowers_the_forward(read, text, forward):
    model = read(spots="underlying,spot,rate,vol\nACME,400,3%,25%", carry=text).model("ACME")
    assert float(model._forward(1.0)) == pytest.approx(forward)


@pytest.mark.parametrize("one", ["0.99999999,0.5\nSAN,0.50004,1", "100,50\nSAN,50,100"])
def test_a_matrix_with_a_corner(read, one):
    market = read(spots="name,spot,rate,vol\nTTE,60,3%,22%\nSAN,90,3%,30%", matrix=f"Correlation,TTE,SAN\nTTE,{one}")
    assert market.model("TTE", "SAN").correlation[0, 1] == 0.5


def test_a_company_called_total_is_no_sum(read):
    assert read(spots="name,spot\nSAN,90\nTotal,60").underlyings == ["SAN", "Total"]
    assert read(spots="name,spot\nSAN,90\nTTE,60\nTotal,150").underlyings == ["SAN", "TTE"]


def on_a_tree(sign, strike, maturity, vol, carry, steps=600):
    """An American option on 400 at a rate of 6% (Cox, Ross and Rubinstein 1979)."""
    move = np.exp(vol * np.sqrt(wait := maturity / steps))
    up, value = (np.exp((0.06 - carry) * wait) - 1 / move) / (move - 1 / move), np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        later = np.exp(-0.06 * wait) * (up * value[1:] + (1 - up) * value[:-1])
        value = np.maximum(later, sign * (400 * move ** np.arange(-step, step + 1, 2) - strike))
    return value[0]


def smile(strike):
    return 0.25 - 0.15 * np.log(strike / 400)


def chain(american):
    """Rows of a date, a strike, and the bids and asks of the call and the put, at a yield of 2%."""
    for date, maturity in (("2027-08-31", 183 / 365), ("2028-02-29", 1.0)):
        for strike in range(300, 501, 20):
            terms = strike, maturity, smile(strike), 0.02
            mids = [
                on_a_tree(sign, *terms) if american else black_scholes(sign, 400, *terms[:2], 0.06, *terms[2:])
                for sign in (1, -1)
            ]
            yield date, strike, *(f"{mid + side:.3f}" for mid in mids for side in (-0.05, 0.05))


LAYOUTS = {
    "side by side": (
        "ACME INDEX,Last: 400\n\nExpiration Date,Net,Bid,Ask,Open Interest,Strike,Net,Bid,Ask,Open Interest\n",
        "{0},0.1,{2},{3},7,{1},-0.1,{4},{5},7\n",
    ),
    "named sides": ("expiry,strike,P_BID,P_ASK,Call Bid,Call Ask\n", "{0},{1},{4},{5},{2},{3}\n"),
    "in rows": (
        "Symbol,Expiration,Type,Strike,Bid,Ask,IV,Volume\nACME,2028-02-29,put,100,0,0.05,0,0\n",
        "ACME,{0},C,{1},{2},{3},,1\nACME,{0},P,{1},{4},{5},,1\n",
    ),
    "by symbol": (
        "contractSymbol,lastTradeDate,lastPrice,bid,ask,percentChange,inTheMoney,contractSize,currency\n",
        "".join(
            f"ACME{{6}}{x}00{{1}}000,2027-02-26 15:59,1,{y},0,False,REGULAR,USD\n"
            for x, y in (("C", "{2},{3}"), ("P", "{4},{5}"))
        ),
    ),
}


@pytest.mark.parametrize(("layout", "american"), [*((name, False) for name in LAYOUTS), ("in rows", True)])
def test_a_chain_gives_its_forwards_and_its_vols(read, layout, american):
    header, row = LAYOUTS[layout]
    text = header + "".join(row.format(*cells, cells[0][2:].replace("-", "")) for cells in chain(american))
    market = read(spots="underlying,spot,rate\nACME,400,6%", ACME=text)
    quotes, notes = market.quotes("ACME"), "\n".join(market.notes)
    assert len(quotes) == 22 and np.all(quotes.spreads > 0)
    assert quotes.vols == pytest.approx(smile(quotes.strikes), abs=6e-4 if american else 2e-5)
    assert zero_rate(market.model("ACME").dividend_yield, 1.0) == pytest.approx(0.02, abs=4e-4 if american else 1e-5)
    assert f"as {'American' if american else 'European'} options" in notes
    assert "22 left out, since they are in the money" in notes
    assert ("1 left out, with no bid: row 2" in notes) == (layout == "in rows")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"ACME": "Tenor,90,100,110\n1Y,24,21,19"}, "if they are moneyness"),
        ({"ACME": "Tenor,360,400\n30,24,21\n91,24,21"}, "91 could be days"),
        ({"ACME": "Tenor,360,400\n1Y,2.4,2.1"}, "2.4% or 240%"),
        ({"BOLT": "Tenor,360,400\n1Y,24,21"}, "named after BOLT"),
        ({"ACME": "Tenor,ATM,25RR\n1Y,10,-1"}, "needs its RR, its BF and the ATM"),
        ({"ACME": "maturity,strike,bid,ask\n1Y,400,30,31"}, "which are calls"),
        ({"curve": "maturity,rate\n6M,0.45\n1Y,0.6"}, "0.6% or 60%"),
        ({"curve": "maturity,Discount Rate\n1Y,0.97"}, "rates or discount factors"),
        ({"first": "maturity,rate\n1Y,1%", "second": "maturity,rate\n2Y,4%"}, "another table has a curve"),
        ({"curve": "maturity,rate,Day Count\n1Y,1%,ACT/360"}, "'Day Count' is not known.*--column 'note=Day Count'"),
        ({"more": "underlying,quanto adjustment\nACME,1%"}, "'quanto adjustment' is not known"),
        ({"more": "underlying,date,amount\nACME,6M,1\nACME,1Y,"}, "row 3, column amount: the cell is empty"),
        ({"more": "underlying,forward\nACME,410"}, "'forward' has no meaning"),
    ],
)
def test_what_is_in_doubt_is_refused(read, tables, message):
    with pytest.raises(jm.InputError, match=message):
        read(spots=SPOT, **tables)


def test_the_user_may_name_columns(read):
    text = "underlying,Kurs,rate,vol,Haircut\nACME,400,3%,25%,5%"
    market = read({"spot": "Kurs", "note": "Haircut"}, spots=text)
    assert market.model("ACME") == jm.BlackScholes(400, 0.03, 0.25)
    assert any("read as terms, for ACME, with 'Kurs' as spot" in note for note in market.notes)
    with pytest.raises(jm.InputError, match="which no table of the market has"):
        read({"spot": "Preis"}, spots=SPOT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("underlying,maturity,strike,vol\nA,1,90,0.2\nB,1,99,0.2", "several underlyings"),
        ("Tenor,90%,100%\n1Y,24,21", "by moneyness, which need a spot"),
    ],
)
def test_a_sheet_alone_is_not_merged_or_guessed(text, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_quotes(text.encode())
