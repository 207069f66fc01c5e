import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as jm
from jaxmc.methods import CriticalBoundary, LeastSquares
from tests.support import AT_THE_MONEY, DATES, agrees, black_scholes, slope

AMERICAN, BERMUDAN = jm.American(jm.Put(100), 1), jm.Bermudan(jm.Put(100), DATES)


def test_the_lattice_values_of_table_5_9():
    """From Chirayukool (2011), to five decimals."""
    for strike, american, bermudan in ((95, 4.01309, 4.00646), (100, 6.09037, 6.08118), (105, 8.74017, 8.72811)):
        agrees(jm.price(jm.American(jm.Put(strike), 1), AT_THE_MONEY), american, 1e-5, 3e-5)
        agrees(jm.price(jm.Bermudan(jm.Put(strike), DATES), AT_THE_MONEY), bermudan, 5e-6, 1e-5)


@pytest.mark.slow
def test_the_spread_over_keys_is_the_standard_error():
    estimates = [jm.price(AMERICAN, AT_THE_MONEY, key, paths=2048) for key in range(150)]
    values, errors = np.transpose([(estimate.value, estimate.stderr) for estimate in estimates])
    assert values.std() == pytest.approx(errors.mean(), rel=0.25)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (jm.American(jm.Put(100), 2, start=0.7), jm.BlackScholes(80, 0.08, 0.3)),
        (jm.American(jm.Put(100), 1), jm.BlackScholes(82, 0.05, 0.2)),
        (jm.American(jm.Put(100), 3), jm.BlackScholes(70, -0.02, 0.1, -0.05)),
        (jm.American(jm.Put(100), 10), jm.BlackScholes(100, 0.02, 0, 0.1)),
        (jm.American(jm.Call(100), 4), jm.BlackScholes(110, 0.02, 0.6, 0.06)),
        (jm.American(jm.Call(100), 3), jm.BlackScholes(105, -0.05, 0.15)),
        (jm.Bermudan(jm.Put(100), 3 * DATES**3), jm.BlackScholes(90, 0.06, 0.25)),
        (jm.Bermudan(jm.Put(100), DATES - 1 / 64), jm.BlackScholes(70, 0.06, 0.25)),
        (jm.Bermudan(jm.PowerPut(100, 0.5), [0.1, 0.15, 0.9, 1]), AT_THE_MONEY),
        (jm.Bermudan(lambda spot: jnp.abs(spot - 100), [0.25, 0.5, 0.75, 1]), jm.BlackScholes(100, 0.05, 0.3, 0.05)),
    ],
    ids=[
        "late start",
        "near the boundary",
        "two boundaries",
        "zero vol",
        "call",
        "negative rate",
        "uneven",
        "today",
        "power",
        "straddle",
    ],
)
@pytest.mark.slow
def test_against_finite_differences(contract, model):
    estimate = jm.price(contract, model, tolerance=1e-3)
    agrees(estimate, jm.reference.price(contract, model), 1e-3, 1e-3 if isinstance(contract, jm.American) else 5e-5)


@given(st.floats(0.3, 2), st.floats(0, 5), st.floats(-0.03, 0.12), st.floats(0.02, 0.8))
def test_ordering_and_scaling(moneyness, maturity, rate, vol):
    def value(scale):
        return (
            jm.price(
                jm.American(jm.Put(scale), maturity), jm.BlackScholes(scale * moneyness, rate, vol), paths=2048
            ).value
            / scale
        )

    european = black_scholes(-1, moneyness, 1, max(maturity, 1e-20), rate, vol)
    assert value(1.0) >= max(1 - moneyness, european - 1e-6)
    assert value(1e6) == pytest.approx(float(value(1.0)), abs=1e-6)


@pytest.mark.slow
def test_derivative_by_an_exercise_date():
    def contract(date):
        return jm.Bermudan(jm.Put(110), [date, 0.7, 1.0])

    derivative = jax.grad(lambda date: jm.price(contract(date), AT_THE_MONEY).value)(0.2)
    assert derivative == pytest.approx(
        slope(lambda date: jm.reference.price(contract(date), AT_THE_MONEY), 0.2, 0.005), rel=5e-3
    )


@pytest.mark.parametrize(
    ("contract", "method"),
    [
        (BERMUDAN, LeastSquares(boundary=lambda t: 85.0)),
        (BERMUDAN, CriticalBoundary()),
    ],
)
def test_derivatives_that_would_be_wrong_are_refused(contract, method):
    with pytest.raises(jm.InputError, match="method is"):
        jax.grad(lambda model: jm.price(contract, model, method=method).value)(AT_THE_MONEY)


@pytest.mark.slow
def test_bounds():
    bounds = jm.price_bounds(BERMUDAN, AT_THE_MONEY)
    low, high = bounds.interval(0.9999)
    assert low <= 6.081178 <= high <= low + 1e-4
    low, high = jm.price_bounds(AMERICAN, AT_THE_MONEY, paths=2048).interval(0.9999)
    assert low <= 6.09037 <= high <= low + 0.006


@pytest.mark.slow
def test_boundary_and_exercise_probabilities():
    found, exact = jm.exercise_boundary(BERMUDAN, AT_THE_MONEY), jm.reference.exercise_boundary(BERMUDAN, AT_THE_MONEY)
    np.testing.assert_allclose(found.times, exact.times)
    assert np.sqrt(np.mean((found.levels - exact.levels) ** 2)) < 0.01
    assert np.all(found.far_levels == 0)
    rng = np.random.default_rng(0)
    spots = 100 * np.exp(np.cumsum(0.03 / 64 + 0.2 / 8 * rng.normal(size=(200_000, 64)), axis=1))
    beyond = spots <= exact.levels
    shares = np.bincount(beyond.argmax(axis=1)[beyond.any(axis=1)], minlength=64) / len(spots)
    assert np.all(
        np.abs(found.probabilities.value - shares)
        <= 5 * np.hypot(found.probabilities.stderr, np.sqrt(shares / len(spots))) + 2e-5
    )

    two = jm.exercise_boundary(jm.Bermudan(jm.Put(100), 4 * DATES), jm.BlackScholes(60, -0.02, 0.1, -0.05))
    # Near maturity the far edge tends to the strike times the rate over the yield.
    assert two.far_levels[-2] == pytest.approx(40, abs=1)
    assert 90 < two.levels[-2] < 100
    assert np.isnan(jm.exercise_boundary(BERMUDAN, jm.BlackScholes(100, -0.01, 0.2)).levels[:-1]).all()


@pytest.mark.slow
def test_critical_boundary():
    method = CriticalBoundary(dates=32)
    agrees(jm.price(AMERICAN, AT_THE_MONEY, method=method), 6.09037, 1e-4, 1e-3)
    never = jm.BlackScholes(100, -0.01, 0.2)
    agrees(jm.price(AMERICAN, never, method=method), black_scholes(-1, 100, 100, 1, -0.01, 0.2), 1e-4, 1e-6)
    with pytest.raises(jm.InputError, match="two exercise boundaries"):
        jm.price(AMERICAN, jm.BlackScholes(100, -0.02, 0.1, -0.05), method=method)


@pytest.mark.parametrize("method", [None, jm.methods.Convolution()])
def test_exercise_at_a_cap(method):
    """The holder stops at the cap at the latest, as if it were a barrier. Extrapolation in 1/n is 0.09 low."""
    right = jm.reference.price(jm.KnockOut(jm.American(jm.Put(100), 1), lower=85, rebate=15), AT_THE_MONEY)
    found = jm.price(jm.American(lambda s: jnp.clip(100 - s, 0, 15), 1), AT_THE_MONEY, method=method, paths=2**13)
    agrees(found, right, 1e-3, min(found.bias, 0.015))
