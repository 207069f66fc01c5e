"""Cash stays cash, under every model and on several assets."""

import numpy as np
import pytest

import jaxmc as jm
from experiments import independent
from tests.support import agrees, black_scholes, slope

CASH = [(0.3, 3.0), (0.8, 3.0)]
PAYING = jm.BlackScholes(100, 0.03, 0.25, dividends=CASH)
CALM = jm.Heston(100, 0.03, 0.0625, 1, 0.0625, 1e-4, 0, dividends=CASH)
"""The same model, by other steps."""

MATURITIES, STRIKES = (x.ravel() for x in np.meshgrid([0.5, 1], [80, 90, 100, 115], indexing="ij"))
QUOTES = jm.Quotes(MATURITIES, STRIKES, 0.22 - 0.2 * np.log(STRIKES / 100))


def quoted(index, vols=QUOTES.vols):
    """The formula on the spot less today's value of the dividends."""
    paid = sum(cash * np.exp(-0.03 * time) for time, cash in CASH if time <= MATURITIES[index])
    return black_scholes(1, 100 - paid, STRIKES[index], MATURITIES[index], 0.03, vols[index])


def call(index):
    return jm.European(jm.Call(STRIKES[index]), MATURITIES[index])


@pytest.fixture(scope="module")
def surface():
    return jm.LocalVol.from_quotes(QUOTES, 100, 0.03, dividends=CASH)


def test_a_local_vol_meets_its_quotes(surface):
    for index in (1, 4, 7):
        assert independent.european_on_a_grid(call(index), surface)(100) == pytest.approx(quoted(index), abs=2e-3)
        assert jm.price(call(index), surface, method=jm.methods.Analytic()).value == pytest.approx(
            quoted(index), abs=2e-3
        )
    agrees(jm.price(call(6), surface, paths=2**14), quoted(6), 3e-3, 3e-3)


@pytest.mark.slow
def test_an_american_call_is_exercised_before_the_drop(surface):
    option = jm.American(jm.Call(90), 1)
    right = independent.on_a_grid(surface, [1], lambda _, x, __: np.maximum(x - 90, 0), lambda x: x - 90)(100)
    assert right > quoted(5) + 0.5
    found = jm.price(option, surface, paths=2**14)
    agrees(found, right, 0.02, 0.02)


@pytest.mark.slow
def test_greeks_under_a_stochastic_vol():
    def value(spot):
        return jm.reference.price(call(6), jm.BlackScholes(spot, 0.03, 0.25, dividends=CASH))

    found = jm.greeks(call(6), CALM, which="delta", paths=2**14)
    agrees(found.price, value(100), 0.02)
    agrees(found.delta, slope(value, 100, 0.1), 2e-3)
    agrees(jm.greeks(jm.European(jm.Call(20), 1), CALM, which="delta", paths=2**14).delta, 1, 2e-3)


def test_a_model_with_jumps():
    model = jm.Merton(100, 0.03, 0.25, 1e-9, 0, 0.1, dividends=CASH)
    agrees(jm.price(call(6), model, paths=2**14), jm.reference.price(call(6), PAYING), 5e-3)


@pytest.mark.slow
def test_a_calibration_keeps_the_cash():
    fitted = jm.calibrate(jm.Heston(100, 0.03, 0.04, 2, 0.04, 0.5, -0.5, dividends=CASH), QUOTES)
    assert np.array_equal(fitted.model.dividends, CASH)
    for index in (4, 6):
        # The fit's formula for cash dividends is good to a tenth of a vol point.
        claimed = [quoted(index, QUOTES.vols + fitted.errors + doubt) for doubt in (0, 1e-3)]
        agrees(jm.price(call(index), fitted.model, paths=2**17), claimed[0], 0.01, claimed[1] - claimed[0])


@pytest.mark.slow
@pytest.mark.parametrize("first", [PAYING, CALM], ids=["lognormal", "heston"])
def test_a_note_on_two_assets_with_a_dividend_on_its_date(first):
    note = jm.Autocallable([0.3, 1], [100, 50], call_level=0.95, coupon=0.1, knock_in=0.8)
    model = jm.Correlated([first, jm.BlackScholes(50, 0.03, 0.3, dividends=[(0.3, 4), (1, 2)])], 0.5)
    random, spots, seen = np.random.default_rng(0), np.array([[100.0], [50.0]]), []
    for wait, cash in ((0.3, [[3], [4]]), (0.5, [[3], [0]]), (0.2, [[0], [2]])):
        vols, normals = np.array([[0.25], [0.3]]), [[1, 0], [0.5, 0.75**0.5]] @ random.normal(size=(2, 2**21))
        spots = spots * np.exp((0.03 - vols**2 / 2) * wait + vols * wait**0.5 * normals) - cash
        seen.append(np.min(spots / [[100], [50]], axis=0))
    last = np.where(seen[2] >= 0.95, 110, np.where(seen[2] <= 0.8, 100 * seen[2], 100)) * np.exp(-0.03)
    paid = np.where(seen[0] >= 0.95, 110 * np.exp(-0.009), last)
    agrees(jm.price(note, model, paths=2**15), paid.mean(), 0.05, 4.5 * paid.std() / 2**10.5)


def test_a_flat_vol_from_a_market_reprices_its_quotes():
    quotes = "".join(f"\nA,{t},{k},{vol}" for t, k, vol in zip(MATURITIES, STRIKES, QUOTES.vols, strict=True))
    tables = "underlying,spot,rate,dividends\nA,100,3%,0.3:3 0.8:3", f"underlying,maturity,strike,vol{quotes}"
    market = jm.read_market(*map(str.encode, tables), model="flat")
    book = b"id,underlying,style,kind,strike,maturity\na,A,european,call,80,1\nb,A,european,call,115,1"
    for index, trade in zip((4, 7), jm.read_book(book, market=market).trades, strict=True):
        assert jm.reference.price(trade.contract, trade.model) == pytest.approx(quoted(index), abs=2e-4)


def test_what_has_no_formula_says_so():
    with pytest.raises(jm.InputError, match="Heston with dividends; use TimeGrid"):
        jm.price(call(6), CALM, method=jm.methods.Analytic())
    with pytest.raises(jm.InputError, match="cash dividends"):
        jm.reference.price(call(6), CALM)
    with pytest.raises(jm.InputError, match="worth more than the spot"):
        jm.LocalVol.from_quotes(QUOTES, 100, 0.03, dividends=[(0.5, 300)])
