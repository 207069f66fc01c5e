import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from jaxmc.controls import EuropeanAtExercise, ExponentialRebate
from jaxmc.methods import SequentialContours
from jaxmc.methods.contours._families import Visit, final_spots, forward_times
from tests.support import AT_THE_MONEY, agrees, slope

PUT = jm.American(jm.Put(100), 1)


@pytest.mark.parametrize(
    ("payoff", "method"),
    [
        (jm.Put, SequentialContours(fit_paths=2**15)),
        (
            jm.Call,
            SequentialContours(
                sampling="backward", projection="D", controls=[EuropeanAtExercise(), ExponentialRebate(32)]
            ),
        ),
    ],
    ids=["puts forward", "calls backward"],
)
@pytest.mark.slow
def test_default_contours_at_any_scale(payoff, method):
    for strike, maturity, model in (
        (100, 1, jm.BlackScholes(100, 0.05, 0.2, 0.04)),
        (2e-3, 0.05, jm.BlackScholes(1.9e-3, 0.1, 0.6, 0.2)),
        (5e6, 6, jm.BlackScholes(5.5e6, 0.04, 0.15, 0.03)),
    ):
        contract = jm.American(payoff(strike), maturity)
        exact = jm.reference.price(contract, model)
        agrees(jm.price(contract, model, method=method), exact, 1e-3 * exact, 1e-3 * exact)


@pytest.mark.slow
def test_sixteen_contours_of_the_thesis():
    """Table 6.7 gives 6.0588 ± 0.0014."""
    settings = {"last_level": 5, "start_level": 100, "k_max": 0.95, "k_min": 0.1, "projection": "T"}
    estimate = jm.price(PUT, AT_THE_MONEY, method=SequentialContours(16, False, family=4, **settings))
    agrees(estimate, 6.0588, 2e-3, 4 * 0.0014)


@pytest.mark.parametrize("family", [1, 2, 3, 4, 5])
def test_every_family_is_in_order(family):
    for payoff in (jm.Put(100), jm.Call(100)):
        contours = SequentialContours(16, family=family)._contours(
            jm.American(payoff, 2), jm.BlackScholes(80, 0.03, 0.4)
        )
        assert all(np.all(rule.holds) for rule in contours.rules())


def test_the_spot_at_maturity_is_lognormal():
    """The shallow contours are often never hit."""
    method = SequentialContours(extrapolate=False, levels=[95, 85, 70], growths=[0.0, -0.05, 0.1])
    contours, draws = method._contours(PUT, AT_THE_MONEY), jm.PseudoRandom()._blocks(jax.random.key(0), 2048)(0)
    times = np.pad(forward_times(contours, draws), ((0, 1), (0, 0)), constant_values=np.inf)
    last, paths = (times <= 1).sum(axis=0) - 1, np.arange(draws.size)
    spots = final_spots(contours, draws)(jnp.asarray(last), Visit(times[last, paths], times[last + 1, paths]))
    assert stats.kstest(np.log(spots / 100), stats.norm(0.03, 0.2).cdf).pvalue > 1e-4


def test_misplaced_contours_are_named():
    def priced(levels, growths):
        return jm.price(
            PUT,
            AT_THE_MONEY,
            method=SequentialContours(extrapolate=False, levels=levels, growths=growths, fit_paths=2048),
        )

    with pytest.raises(jm.InputError, match="first contour's level today is 105.*below the spot"):
        priced([105, 80, 70], [0, 0, 0])
    with pytest.raises(jm.InputError, match="contour 3 at maturity is .*below the contour before"):
        priced([90, 80, 70], [0, 0, 0.5])
    assert 5.5 < priced([90, 80, 70], [0.05, 0.15, 0.2]).value < 6.09037
    with pytest.raises(jm.InputError, match="parallel"):
        SequentialContours(family=4, sampling="backward")


@pytest.mark.slow
def test_the_extrapolated_value_has_no_bias_to_be_seen():
    """Leaning contours would leave 0.002."""
    agrees(jm.price(PUT, AT_THE_MONEY, method=SequentialContours(), paths=2**20), 6.09037, 4e-4)


@pytest.mark.slow
def test_one_phase_with_a_threshold_and_a_portfolio_of_controls():
    portfolio = [EuropeanAtExercise(), jm.controls.BarrierPortfolio(4)]
    plain, controlled = (
        jm.price(PUT, AT_THE_MONEY, method=method, paths=2**15, sampler=jm.PseudoRandom())
        for method in (
            SequentialContours(16, False, fit_paths=2**15),
            SequentialContours(16, False, controls=portfolio, phases=1, exercise="threshold"),
        )
    )
    agrees(controlled, plain.value, 0.9 * plain.stderr, 4.5 * plain.stderr)
    with pytest.raises(jm.InputError, match="needs contours"):
        jm.price(PUT, AT_THE_MONEY, method=jm.methods.LeastSquares(portfolio))


def test_the_constant_of_family_5_moves_the_contours_and_keeps_their_growth():
    usual, moved = (SequentialContours(8, last_level=1, constant=x)._contours(PUT, AT_THE_MONEY) for x in (None, 5))
    np.testing.assert_allclose(moved.slopes, usual.slopes)
    np.testing.assert_allclose([usual.spot(7, 0.0), moved.spot(7, 0.0)], [1, 5])
    with pytest.raises(jm.InputError, match="belongs to family 5"):
        SequentialContours(family=4, constant=5)


@pytest.mark.slow
def test_delta_and_vega():
    found = jm.greeks(PUT, AT_THE_MONEY, method=SequentialContours(32), which=("delta", "vega"))
    by_spot = slope(lambda spot: jm.reference.price(PUT, jm.BlackScholes(spot, 0.05, 0.2)), 100, 0.2)
    by_vol = slope(lambda vol: jm.reference.price(PUT, jm.BlackScholes(100, 0.05, vol)), 0.2, 2e-3)
    agrees(found.delta, by_spot, 1e-3, 1e-3)
    agrees(found.vega, by_vol, 0.05, 0.05)


@pytest.mark.slow
def test_boundary_lies_just_inside_the_american_one():
    found = jm.exercise_boundary(PUT, AT_THE_MONEY, method=SequentialContours())
    late = found.times > 0.3
    gaps = found.levels[late] - np.interp(found.times[late], *jm.reference.exercise_boundary(PUT, AT_THE_MONEY))
    assert 0 < gaps.mean() < 2
    assert found.probabilities.value.sum() == pytest.approx(0.487, abs=0.02)
