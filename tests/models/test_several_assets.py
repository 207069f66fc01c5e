import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from tests.support import agrees, black_scholes, one_touch

QUARTERS = np.arange(1, 5) / 4


def test_greeks_per_asset_of_an_exchange_option():
    """Margrabe's formula (1978) is that of Black and Scholes, with one asset as the strike."""
    option = jm.European(jm.OnBasket(jm.Call(0), [1, -1]), 1)
    found = jm.greeks(option, jm.BlackScholes([100, 95], 0.05, [0.3, 0.2], correlation=0.4), paths=2**18)
    vol = np.sqrt(0.3**2 + 0.2**2 - 2 * 0.4 * 0.3 * 0.2)
    d = np.log(100 / 95) / vol + vol / 2
    agrees(found.price, black_scholes(1, 100, 95, 1, 0, vol), 2e-3)
    for estimate, right in (
        (found.delta, [stats.norm.cdf(d), -stats.norm.cdf(d - vol)]),
        (found.gamma, stats.norm.pdf(d) / (100 * vol) * np.array([1, (100 / 95) ** 2])),
        (found.vega, 100 * stats.norm.pdf(d) / vol * np.array([0.3 - 0.4 * 0.2, 0.2 - 0.4 * 0.3])),
    ):
        assert np.all(estimate.stderr < 0.01 * np.abs(right))
        assert np.all(np.abs(estimate.value - np.array(right)) < 4.5 * estimate.stderr)


def test_errors_of_an_unbounded_payoff_in_few_dimensions_are_not_skewed():
    """Without widened draws, a run that misses the far tail is low and has a small error bar too."""
    option, model = jm.European(jm.OnBasket(jm.Call(0), [1, -1]), 1), jm.BlackScholes([100, 90], 0.03, 0.3)
    found = [jm.price(option, model, key, paths=2**14) for key in range(1000)]
    values, errors = np.array([[estimate.value, estimate.stderr] for estimate in found]).T
    assert abs(values.mean() - black_scholes(1, 100, 90, 1, 0, 0.3 * 2**0.5)) < 4 * values.std() / 1000**0.5 < 1e-3
    assert abs(np.corrcoef(values, errors)[0, 1]) < 5 / 1000**0.5


def test_barriers_on_the_worst_and_the_best_of_independent_assets():
    model = jm.BlackScholes([100, 105], 0, [0.2, 0.3])
    first, second = one_touch(100, 85, 1, 0, 0.2), one_touch(105, 85, 1, 0, 0.3)
    agrees(jm.price(jm.Touch(1, 1, lower=85), model, paths=2**14), 1 - (1 - first) * (1 - second), 3e-3)
    below = stats.norm.cdf(np.log(85 / model.spot) / model.vol + model.vol / 2)
    agrees(jm.price(jm.Touch(1, 1, lower=85, dates=[1], on="best"), model), below.prod(), 1e-3)


def test_a_singular_correlation_makes_one_asset():
    asian = jm.Asian(jm.OnMax(jm.Call(100)), QUARTERS)
    exact = jm.reference.price(jm.Asian(jm.Call(100), QUARTERS), jm.BlackScholes(100, 0.05, 0.2))
    agrees(jm.price(asian, jm.BlackScholes([100, 90, 80], 0.05, 0.2, correlation=1)), exact, 2e-3)


@pytest.mark.slow
def test_bounds_on_a_max_call():
    """Andersen and Broadie (2004) give 8.075 from a lattice."""
    option, model = jm.Bermudan(jm.OnMax(jm.Call(100)), np.arange(1, 10) / 3), jm.BlackScholes([90, 90], 0.05, 0.2, 0.1)
    bounds = jm.price_bounds(option, model, method=jm.methods.LeastSquares(fit_paths=2**15), paths=2**15)
    low, high = bounds.interval(0.9999)
    assert 7.98 < low < 8.075 < high < 8.15


@pytest.mark.parametrize(
    ("correlation", "message"),
    [(-0.6, "correlation"), ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "correlation"), (np.eye(2), "shape")],
)
def test_a_correlation_that_cannot_be(correlation, message):
    with pytest.raises(jm.InputError, match=message):
        jm.price(jm.European(jm.OnMin(jm.Put(100)), 1), jm.BlackScholes([100] * 3, 0.05, 0.2, correlation=correlation))


def test_greeks_of_spreads_at_a_strike_of_zero():
    """Margrabe's formula, and its derivative by the first spot's factor."""
    pair, vol = jm.BlackScholes([90, 100], 0.03, [0.2, 0.25], correlation=0.8), 0.15
    score = np.log(0.9) / vol + vol / 2
    call, digital = (jm.European(jm.OnBasket(kind(0), [1, -1]), 1) for kind in (jm.Call, jm.DigitalCall))
    gamma, delta = jm.greeks(call, pair, which="gamma").gamma, jm.greeks(digital, pair, which="delta").delta
    density = np.exp(-0.03 - ((np.log(0.9) + (0.25**2 - 0.2**2) / 2) / vol) ** 2 / 2) / np.sqrt(2 * np.pi)
    for found, right in ((gamma, np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)), (delta, density)):
        assert abs(found.value[0] - right / (90 * vol)) < 4.5 * found.stderr[0] < 1e-3
