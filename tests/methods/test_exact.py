"""`Analytic` and `Convolution` against `jaxmc.reference`, which shares no numerics with them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as jm
from jaxmc.methods import Analytic, Convolution
from tests.support import AT_THE_MONEY, black_scholes, curvature, one_touch, slope


def exact(contract, model, method, right, largest_bias, slack):
    found = jm.price(contract, model, method=method)
    assert (found.stderr, found.paths, found.status) == (0, 0, jm.Status.OK)
    assert found.bias <= largest_bias
    assert abs(found.value - right) <= found.bias + slack, f"{found} should be {right}"


def test_a_call_and_its_third_derivative():
    def value(spot):
        return jm.price(jm.European(jm.Call(100), 1), jm.BlackScholes(spot, 0.05, 0.2), method=Analytic()).value

    exact(jm.European(jm.Call(90), 2), AT_THE_MONEY, Analytic(), black_scholes(1, 100, 90, 2, 0.05, 0.2), 1e-11, 1e-13)
    right = slope(lambda x: curvature(lambda s: black_scholes(1, s, 100, 1, 0.05, 0.2), x, 0.1), 100, 0.1)
    assert float(jax.grad(jax.grad(jax.grad(value)))(100.0)) == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda low, high, end: jm.KnockOut(jm.European(jm.Call(95), end), upper=high, rebate=2),
        lambda low, high, end: jm.KnockOut(jm.European(jm.Put(105), end), lower=low, rebate=2),
        lambda low, high, end: jm.KnockIn(jm.European(jm.Call(90), end), lower=low, rebate=2),
        lambda low, high, end: jm.KnockIn(jm.European(jm.DigitalPut(110, 5), end), upper=high),
        lambda low, high, end: jm.Touch(5, end, lower=low, pay="maturity"),
    ],
)
@given(st.floats(-0.05, 0.3), st.floats(-0.2, 0.2), st.floats(0.02, 5), st.floats(-0.08, 0.1), st.floats(0.003, 0.8))
def test_straight_barriers(build, distance, growth, maturity, rate, vol):
    low, high = (jm.curves.Exponential(100 * np.exp(side * distance), growth) for side in (-1, 1))
    contract, model = build(low, high, maturity), jm.BlackScholes(100, rate, vol, -0.02)
    exact(contract, model, Analytic(), jm.reference.price(contract, model), 1e-10, 1e-7)


def test_the_greeks_of_a_touch():
    found = jm.greeks(jm.Touch(1, 1, lower=80), jm.BlackScholes(85, 0.05, 0.2), method=Analytic())
    assert float(found.gamma.value) == pytest.approx(
        curvature(lambda s: one_touch(s, 80, 1, 0.05, 0.2), 85, 0.01), 1e-5
    )
    assert float(found.theta.value) == pytest.approx(-slope(lambda t: one_touch(85, 80, t, 0.05, 0.2), 1, 1e-4), 1e-6)
    assert found.vega.stderr == 0


def test_a_seasoned_geometric_asian():
    option = jm.Asian(jm.Put(100), [0, 0.3, 0.7], average="geometric", past=[90, 97], maturity=1)
    model = jm.BlackScholes(100, 0.05, jm.TermStructure([0.5], [0.2, 0.4]))
    exact(option, model, Analytic(), jm.reference.price(option, model), 1e-10, 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        jm.Heston(100, 0.03, 0.04, 0.5, 0.04, 1, -0.9),
        jm.Heston(100, 0.03, 0.002, 3, 0.2, 2, 0.7, 0.01),
        jm.Merton(100, 0.05, 0.1, 3, -0.1, 0.02),
        jm.Merton(100, 0.05, 0.2, 0.3, -0.5, 0.4),
        jm.VarianceGamma(100, 0.05, 0.12, 0.3, -0.14),
        jm.NormalInverseGaussian(100, 0.05, 0.2, 0.2, -0.3),
    ],
    ids=lambda model: type(model).__name__,
)
def test_fourier_integrals(model):
    for maturity in (0, 0.02, 1, 10):
        for payoff in (jm.Call(60), jm.Put(99), jm.Call(101), jm.Call(170), jm.DigitalPut(97, 10)):
            option = jm.European(payoff, maturity)
            exact(option, model, Analytic(), jm.reference.price(option, model), 1e-4, 2e-6)


@pytest.mark.parametrize(
    ("option", "model", "largest_bias"),
    [
        *((jm.American(jm.Put(100), 1), jm.BlackScholes(spot, 0.05, 0.2), 3e-3) for spot in (60, 80, 82, 100, 130)),
        (jm.American(jm.Put(100), 10), jm.BlackScholes(100, 0.1, 0.1), 3e-3),
        (jm.American(jm.Call(100), 2), jm.BlackScholes(120, 0.02, 0.6, 0.08), 3e-3),
        (jm.American(jm.Call(100), 1), jm.BlackScholes(100, 0.05, 0.3, dividends=[(0.4, 3), (0.9, 3)]), 3e-3),
        (jm.Bermudan(jm.PowerPut(100, 0.5), [0.2, 0.5, 1]), jm.BlackScholes(100, 0.05, 0.2), 1e-2),
    ],
)
def test_early_exercise(option, model, largest_bias):
    exact(option, model, Convolution(), jm.reference.price(option, model), largest_bias, 3e-5)


def test_a_tolerance_refines_the_grid():
    """The value is that of QuantLib's QdFp engine at high precision."""
    found = jm.price(jm.American(jm.Put(100), 1), AT_THE_MONEY, method=Convolution(), tolerance=1e-5)
    assert abs(found.value - 6.090371) < 1e-6 + found.bias < 1.1e-5


@pytest.mark.slow
@pytest.mark.parametrize("spot", [86, 100])
def test_the_greeks_of_an_american_put(spot):
    def value(spot=spot, vol=0.2, maturity=1):
        return jm.reference.price(jm.American(jm.Put(100), maturity), jm.BlackScholes(spot, 0.05, vol))

    found = jm.greeks(jm.American(jm.Put(100), 1), jm.BlackScholes(spot, 0.05, 0.2), method=Convolution())
    assert float(found.delta.value) == pytest.approx(slope(value, spot, 0.5), rel=1e-3)
    assert float(found.gamma.value) == pytest.approx(curvature(value, spot, 0.5), rel=5e-3)
    assert float(found.vega.value) == pytest.approx(slope(lambda x: value(vol=x), 0.2, 2e-3), rel=1e-3)
    assert float(found.theta.value) == pytest.approx(-slope(lambda x: value(maturity=x), 1, 0.01), rel=1e-2)
