"""Notes and the other contracts on the protocol."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

import jaxmc as jm
from jaxmc.contracts._description import WORTHLESS
from jaxmc.models._dividends import RUIN
from tests.support import AT_THE_MONEY, agrees, black_scholes, simulated, slope

QUARTERS = np.arange(1, 13) / 4
MARKET = jm.BlackScholes(100, 0.03, 0.25, 0.01)
HESTON = jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7)
SKEW = jm.LocalVol(100, 0.03, lambda t, s: 0.25 * (0.6 + 0.8 / (1 + (s / 100) ** 3)) * (1 + 0.2 * jnp.exp(-t)), 0.01)
NOTE = jm.Autocallable(QUARTERS, 100, coupon=0.02, memory=True)
CALLABLE = jm.Autocallable(QUARTERS[:8], 100, call_level=None, coupon=0.025, coupon_level=0.75, issuer_call=True)
STEP_DOWN = {"call_level": np.linspace(1.05, 0.91, 8), "coupon": 0.018, "coupon_level": 0.8, "memory": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("note", "model", "figures"),
    [
        (
            jm.Autocallable(QUARTERS[:8], [100, 50], knock_in=0.7, watch="dates", **STEP_DOWN),
            jm.BlackScholes([100, 52], 0.03, [0.25, 0.3], 0.01, correlation=0.5),
            (91.3484, 0.332137, -0.0186565, -35.5786),
        ),
        (NOTE, HESTON, (99.2547, 0.145875, -0.0097524, -13.9508)),
        (
            jm.Autocallable(QUARTERS[:8], 100, knock_in=0.7, watch="dates", **STEP_DOWN),
            SKEW,
            (94.7789, 0.444925, -0.0206374, -40.9344),
        ),
    ],
    ids=["two assets", "Heston", "local vol"],
)
def test_prices_and_greeks_against_finite_differences(note, model, figures):
    found = jm.greeks(note, model, which=("delta", "gamma", "vega"), paths=2**17 if model is SKEW else 2**15)
    for name, right, largest in zip(("price", "delta", "gamma", "vega"), figures, (0.05, 0.01, 2e-3, 1), strict=True):
        estimate = getattr(found, name)
        assert np.ravel(estimate.stderr)[0] < largest
        slack = 4.5 * estimate.stderr + estimate.bias + (1e-4 if name == "price" else 5e-3) * abs(right)
        assert abs(np.ravel(estimate.value)[0] - right) < np.ravel(slack)[0], name


@pytest.mark.slow
def test_the_gamma_of_a_knock_in_on_dates_is_quiet():
    """The value is that of finite differences. Without the spot's move taken out early, the error is above 0.0015."""
    option = jm.KnockIn(jm.European(jm.Put(100), 1), lower=80, dates=np.arange(1, 13) / 12)
    runs = [jm.greeks(option, HESTON, key, which="gamma").gamma for key in range(4)]
    stderr = np.sqrt(np.mean([run.stderr**2 for run in runs]))
    assert stderr < 0.0013
    assert abs(np.mean([run.value for run in runs]) - 0.0144205) < 4.5 * stderr / 2


def test_a_continuous_knock_in_against_finite_differences():
    note = jm.Autocallable(QUARTERS[1:8:2], 100, coupon=0.035, coupon_level=0.85, knock_in=0.7, watch="continuous")
    agrees(jm.price(note, MARKET), 94.1599, 0.02, 1e-3)


@pytest.mark.slow
def test_an_issuers_call_is_bracketed():
    """100.614 is from finite differences."""
    bounds = jm.price_bounds(CALLABLE, MARKET, paths=2**15, method=jm.methods.LeastSquares(fit_paths=2**15))
    low, high = bounds.interval(0.99999)
    assert low < 100.614 < high < low + 0.1


@pytest.mark.slow
def test_an_issuers_call_when_few_paths_are_knocked_in():
    """Table 3 of Becker, Cheridito and Jentzen (2019) has 97.609 to 97.646."""
    terms = {"call_level": None, "coupon": 7 / 1200, "coupon_level": 0, "knock_in": 0.7, "issuer_call": True}
    note = jm.Autocallable(np.arange(1, 13) / 12, [100] * 2, watch=np.arange(1, 253) / 252, **terms)
    model = jm.BlackScholes([100] * 2, 0, 0.2, correlation=0.1, proportional_dividends=[(0.5, 0.05)])
    found = jm.price(note, model, paths=2**14)
    agrees(found, 97.6275, 0.05, 0.02)
    assert found.bias < 0.02


def by_hand(spots, watched):
    """A running note on three dates, with its cash carried to the last, and the dates on which it ends."""
    total, owed, alive, ends = 0.0, 0.03, np.ones(len(spots), bool), []
    for time, spot in zip((0.5, 1, 1.5), spots.T / 105, strict=True):
        owed = owed + 0.03
        cash, owed = np.where(spot >= 0.8, owed, 0), np.where(spot >= 0.8, 0, owed)
        called, loses = (spot >= 1) | (time == 1.5), (watched.min(axis=1) <= 0.75 * 105) & (spot < 1)
        total = total + alive * (cash + called * np.where(loses, np.minimum(spot / 0.9, 1), 1)) * np.exp(
            0.03 * (1.5 - time)
        )
        ends.append(alive & called)
        alive = alive & ~called
    return 100 * total, np.array(ends), ends[-1] & loses


@pytest.mark.slow
def test_a_running_note_its_outcomes_and_its_par_coupon():
    def note(coupon=0.03):
        terms = {"coupon_level": 0.8, "memory": True, "missed": 0.03, "knock_in": 0.75, "strike": 0.9}
        return jm.Autocallable([0.5, 1, 1.5], 105, coupon=coupon, watch=[0.2, 1, 1.2], **terms)

    def mean(pick):
        return simulated(lambda s: pick(by_hand(s[:, [1, 2, 4]], s[:, [0, 2, 3]])), MARKET, [0.2, 0.5, 1, 1.2, 1.5])

    agrees(jm.price(note(), MARKET), mean(lambda found: found[0]), 0.01, 0.02)
    outcomes, growth = jm.note_outcomes(note(), MARKET), np.exp(0.045)
    np.testing.assert_allclose(
        outcomes.ends.value, [growth * mean(lambda x, k=k: x[1][k]) for k in range(3)], atol=1e-3
    )
    agrees(outcomes.knock_in, growth * mean(lambda found: found[2]), 5e-4, 5e-4)
    assert outcomes.life.value == pytest.approx(float(outcomes.dates @ outcomes.ends.value))
    coupon = jm.par_coupon(note(), MARKET)
    agrees(jm.price(note(float(coupon.value)), MARKET, 1), 100, 0.01, 4.5 * 250 * coupon.stderr)
    assert jm.plot.outcomes(note(), MARKET).axes


def test_a_target_redemption_forward():
    """The problem of Luo and Shevchenko (2015)."""
    tarf = jm.Tarf(jm.Call(1), np.arange(1, 21) * 30 / 365, 0.9, final="capped")
    agrees(jm.price(tarf, jm.BlackScholes(1.05, 0, 0.2)), 0.61997, 5e-4, 5e-5)


@pytest.mark.parametrize("final", ["none", "full"])
def test_losses_do_not_count_towards_the_target(final):
    def by_path(spots):
        paid = np.where(spots > 100, 1, 2) * (spots - 100)
        gained = np.cumsum(np.maximum(paid, 0), axis=1)
        counts = (gained if final == "none" else gained - np.maximum(paid, 0)) < 15
        return (paid * counts) @ np.exp(0.05 * (0.75 - QUARTERS[:3]))

    payoff = jm.Piecewise([100], [lambda spot: 2 * (spot - 100), jm.Call(100)])
    found = jm.price(
        jm.Tarf(payoff, QUARTERS[:3], 15, final=final), AT_THE_MONEY, sampler=jm.PseudoRandom(), paths=2**19
    )
    agrees(found, simulated(by_path, AT_THE_MONEY, QUARTERS[:3]), 0.07, 0.01)


def test_a_forward_start_is_a_share_of_the_spot():
    """Rubinstein (1990)."""
    found = jm.greeks(jm.ForwardStart(jm.Call(1.1), 0.25, 1), jm.BlackScholes(60, 0.08, 0.3, 0.04), which="delta")
    right = 60 * np.exp(-0.01) * black_scholes(1, 1, 1.1, 0.75, 0.08, 0.3, 0.04)
    agrees(found.price, right, 1e-3)
    agrees(found.delta, right / 60, 1e-4)


def test_a_cliquet_is_a_row_of_spreads():
    def value(vol):
        low, high = (black_scholes(1, 1, strike, 0.25, 0.05, vol) for strike in (0.98, 1.04))
        return 400 * np.exp(-0.05) * (np.exp(0.0125) * (low - high) - 0.02)

    cliquet = jm.Cliquet(QUARTERS[:4], local_floor=-0.02, local_cap=0.04, global_floor=-0.5, global_cap=None)
    found = jm.greeks(cliquet, AT_THE_MONEY, which=("delta", "vega"))
    agrees(found.price, value(0.2), 0.01)
    agrees(found.vega, slope(value, 0.2, 1e-4), 0.1)
    agrees(found.delta, 0, 1e-9, 1e-12)


def ruinous(cash, spot=100, vol=0.3):
    return jm.BlackScholes(spot, 0.03, vol, dividends=[(0.375, cash)])


def test_a_cliquet_earns_nothing_once_its_stock_is_worthless():
    """The quarter of the dividend is all but sure to lose, and the last two count only if the stock outlives it."""

    def value(cash, spot=100, vol=0.3):
        spread = np.exp(0.0075) * (black_scholes(1, 1, 1, 0.25, 0.03, vol) - black_scholes(1, 1, 1.1, 0.25, 0.03, vol))
        alive = norm.cdf((np.log(spot / cash) + (0.03 - vol**2 / 2) * 0.375) / (vol * np.sqrt(0.375)))
        return 100 * np.exp(-0.03) * spread * (1 + 2 * alive)

    cliquet = jm.Cliquet(QUARTERS[:4], local_floor=0, local_cap=0.1)
    for cash in (500, 80):
        found = jm.greeks(cliquet, ruinous(cash), which=("delta", "vega", "gamma"))
        agrees(found.price, value(cash), 0.01)
    agrees(found.delta, slope(lambda spot: value(80, spot), 100, 0.01), 0.002)
    agrees(found.vega, slope(lambda vol: value(80, vol=vol), 0.3, 1e-4), 0.15)
    assert set(found.refused) == {"gamma"}
    assert not jm.greeks(cliquet, ruinous(2), which=("delta", "vega", "gamma")).refused
    assert RUIN <= WORTHLESS / 1000


@pytest.mark.slow
def test_other_contracts_on_a_worthless_stock():
    model = ruinous(500)
    agrees(jm.price(jm.ForwardStart(jm.Put(1), 0.5, 1), model), 0, 1e-9, 1e-9)
    agrees(jm.price(jm.ForwardStart(jm.Put(1), 0.25, 1), model), 100 * np.exp(-0.0225), 0.002)
    fixings = np.arange(1, 13) / 30
    agrees(jm.price(jm.Asian(jm.Put(100), fixings, average="geometric"), model), 100 * np.exp(-0.012), 0.01)
    floating = jm.Asian(jm.Put(1), fixings, average="geometric", floating=True)
    agrees(jm.price(floating, model), np.exp(-0.012), 1e-6, 1e-8)
    cliquet = jm.Cliquet(QUARTERS[:4], local_floor=0, local_cap=0.1)
    assert set(jm.sensitivities(cliquet, ruinous(80), paths=2048).refused) == {"model.dividends"}


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_an_average_strike_put(average):
    def by_path(spots):
        fixed = np.column_stack([np.full(len(spots), 90), spots])
        mean = fixed.mean(axis=1) if average == "arithmetic" else np.exp(np.log(fixed).mean(axis=1))
        return np.maximum(mean - spots[:, -1] - 1, 0)

    option = jm.Asian(jm.Put(-1), QUARTERS[:4], past=[90], average=average, floating=True)
    agrees(jm.price(option, AT_THE_MONEY), simulated(by_path, AT_THE_MONEY, QUARTERS[:4]), 3e-3, 1e-3)


@pytest.mark.slow
def test_barriers_by_asset_and_on_a_basket():
    model = jm.BlackScholes([100, 50], 0.05, [0.2, 0.3])
    first, second = (
        jm.reference.price(jm.KnockOut(jm.European(jm.Cash(1), 1), lower=level), jm.BlackScholes(spot, 0.05, vol))
        for spot, level, vol in ((100, 85, 0.2), (50, 35, 0.3))
    )
    found = jm.price(jm.Touch(1, 1, lower=[85, 35], pay="maturity"), model, method=jm.methods.TimeGrid(steps=4))
    agrees(found, np.exp(-0.05) - first * second * np.exp(0.05), 1e-3)

    normals = norm.ppf(qmc.Sobol(4, rng=0).random_base2(18)).reshape(-1, 2, 2)
    spots = model.spot * np.exp(np.cumsum((0.05 - model.vol**2 / 2) / 2 + model.vol * normals * 0.5**0.5, axis=1))
    touch = jm.Touch(1, 1, upper=220, on=[1, 2], dates=[0.5, 1], pay="maturity")
    agrees(jm.price(touch, model), np.exp(-0.05) * np.mean((spots @ [1, 2]).max(axis=1) >= 220), 1e-3, 5e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Autocallable([1, 0.5], 100), r"dates\[1\] is 0.5; .* sort the times"),
        (lambda: jm.Autocallable([0.5, 1], 100, coupon=[0.01] * 3), "coupon has 3 entries for 2 dates"),
        (lambda: jm.Autocallable([0.5, 1], 100, knock_in=60), "knock_in is 60; .* 0.6 for 60%"),
        (lambda: jm.Autocallable([0.5, 1], 100, knock_in=1.2), "knock_in is 1.2; it is above call_level"),
        (lambda: jm.Autocallable([0.5, 1], 100, coupon=2), "coupon is 2; .* 0.02 for 2%"),
        (lambda: jm.Autocallable([0.5, 1], 100, call_level=None, coupon=0.02), "give the coupon_level"),
        (lambda: jm.Autocallable([0.5, 1], 100, watch="hourly"), "watch is 'hourly'"),
        (lambda: jm.Autocallable([0.5, 1], 100, watch=[0.5, 2]), r"watch\[1\] is 2"),
        (lambda: jm.Autocallable([0.5, 1], 100, missed=0.02), "memory=True"),
        (lambda: jm.price(jm.Autocallable([0.5, 1], [100, 50]), MARKET), "initial has shape"),
        (lambda: jm.ForwardStart(jm.Call(100), 0.5, 1), "share of the spot"),
        (lambda: jm.ForwardStart(jm.Call(1), 2, 1), "must not be after maturity"),
        (lambda: jm.Cliquet([1], local_floor=0.1, local_cap=0), "must not be above local_cap"),
        (lambda: jm.Tarf(jm.Call(1), [1], 0), "target is 0"),
        (lambda: jm.Touch(1, 1, lower=10, on=[1, -1]), "on dates only"),
        (lambda: jm.BlackScholes(100, 0, 0.2, proportional_dividends=[(0.5, 3)]), "0.03 for 3%"),
        (lambda: jm.reference.price(NOTE, MARKET), "use jaxmc.price"),
    ],
)
def test_bad_terms_are_named(build, message):
    with pytest.raises(jm.InputError, match=message):
        build()


@pytest.mark.slow
def test_the_vega_of_a_worst_of_note_is_quiet():
    """The values are from finite differences. With the common direction free to turn, vega's error is 0.2 to 0.3."""
    model = jm.BlackScholes([100] * 3, 0.03, [0.2, 0.25, 0.3], 0.01, correlation=0.5)
    found = jm.greeks(NOTE, model, which="vega")
    agrees(found.price, 87.9322, 0.016, 1e-3)
    assert abs(found.vega.value[0] + 20.6141) < 4.5 * found.vega.stderr[0]
    assert np.sqrt(np.mean(found.vega.stderr**2)) < 0.16


def test_aimed_draws_do_not_hide_that_few_paths_pay():
    class FarCall(jm.CustomContract):
        dates: np.ndarray

        def pay(self, date, state, spot, reached):
            return jm.Flow(jnp.maximum(spot - 195, 0) * date.last)

    with pytest.warns(jm.AccuracyWarning, match="NO_PAYOFF_SEEN|HEAVY_TAIL"):
        jm.price(FarCall(QUARTERS[:4]), AT_THE_MONEY, paths=2048)
