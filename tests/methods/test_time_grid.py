"""The chapter's estimators, and contracts on a path of one lognormal asset."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as jm
from jaxmc.controls import GeometricAverage, StockAtExpiry, WithoutDividends
from jaxmc.methods import TimeGrid
from tests.support import agrees, simulated

MODEL, CALL = jm.BlackScholes(100, 0.05, 0.25), jm.European(jm.Call(100), 1)
QUARTERS = np.arange(1, 5) / 4
PAYING = jm.BlackScholes(100, 0.05, 0.25, dividends=[(time, 0.25) for time in QUARTERS])
ASIAN = jm.Asian(jm.Call(100), [0.5, 0.75, 1])


@pytest.mark.parametrize(
    ("contract", "model", "method", "antithetic", "value", "printed"),
    [
        (CALL, MODEL, TimeGrid(()), False, 12.335999, "0.018"),
        (CALL, MODEL, TimeGrid(StockAtExpiry(), coefficient=1), False, 12.335999, "0.011"),
        (CALL, MODEL, TimeGrid(()), True, 12.335999, "0.010"),
        (CALL, PAYING, TimeGrid(()), False, 11.793862, "0.018"),
        (CALL, PAYING, TimeGrid(WithoutDividends(), coefficient=1), False, 11.793862, "0.0005"),
        (CALL, PAYING, TimeGrid(()), True, 11.793862, "0.010"),
        (ASIAN, MODEL, TimeGrid(()), False, 9.678373, "0.014"),
        (ASIAN, MODEL, TimeGrid(GeometricAverage(), coefficient=1), False, 9.678373, "0.0004"),
    ],
)
def test_standard_errors_of_tables_9_1_to_9_3(contract, model, method, antithetic, value, printed):
    """A million samples; an antithetic one is two paths. The chapter prints few digits."""
    estimate = jm.price(
        contract, model, method=method, paths=10**6 * (1 + antithetic), sampler=jm.PseudoRandom(antithetic)
    )
    agrees(estimate, value, 0.02)
    assert abs(estimate.stderr - float(printed)) < 0.6 * 10.0 ** (2 - len(printed))


def test_figure_9_1_and_a_regressed_coefficient():
    """The variances are e² - e for exp(x), 2√e - 1 less with x taken off, and e less at the best coefficient."""
    variance, control = np.e**2 - np.e, {"control": lambda x: x, "control_mean": 0}
    for options, less in (({}, 0), ({**control, "coefficient": 1}, 2 * np.e**0.5 - 1), (control, np.e)):
        estimate = jm.expectation(jnp.exp, paths=2**20, sampler=jm.PseudoRandom(), **options)
        agrees(estimate, np.e**0.5, 0.003)
        assert float(estimate.stderr) == pytest.approx(np.sqrt((variance - less) / 2**20), rel=0.05)


def test_sampled_paths_have_the_right_law():
    logs = np.log(np.asarray(jm.sample_paths(MODEL, QUARTERS, paths=50_000)) / 100)
    assert logs.shape == (50_000, 4)
    np.testing.assert_allclose(logs.mean(axis=0), (0.05 - 0.25**2 / 2) * QUARTERS, atol=2e-4)
    np.testing.assert_allclose(np.cov(logs.T), 0.25**2 * np.minimum.outer(QUARTERS, QUARTERS), atol=3e-4)


@pytest.mark.filterwarnings("ignore:HEAVY_TAIL")  # Far from the money, few paths pay one of the two.
@given(st.floats(50, 200), st.floats(0.02, 0.9), st.floats(0, 2), st.floats(0, 1))
def test_parity_of_seasoned_forward_starting_asians(strike, vol, start, delay):
    fixings, model = start + QUARTERS, jm.BlackScholes(100, 0.05, vol, 0.02)
    call, put = (
        jm.price(jm.Asian(payoff(strike), fixings, past=[90, 130], maturity=start + 1 + delay), model, paths=4096)
        for payoff in (jm.Call, jm.Put)
    )
    forward = (220 + 100 * np.exp(0.03 * fixings).sum()) / 6
    error = call.value - put.value - np.exp(-0.05 * (start + 1 + delay)) * (forward - strike)
    assert abs(error) <= 5 * (call.stderr + put.stderr) < 0.1


def test_asians_of_fusai_and_meucci():
    """Tables 4 and 6 of their paper of 2008, in which today's spot is a fixing."""
    model, fixings = jm.BlackScholes(100, 0.0367, 0.17801), np.linspace(0, 1, 13)
    agrees(jm.price(jm.Asian(jm.Call(100), fixings), model), 4.8821, 1e-4, 3e-4)
    agrees(jm.price(jm.Asian(jm.Call(90), fixings, average="geometric"), model), 11.66744, 1e-3, 3e-4)


HEAVY = jm.BlackScholes(100, 0.05, 0.25, dividends=[(0.5, 7)])


@pytest.mark.parametrize(
    ("contract", "paid"),
    [
        (jm.Asian(jm.Put(100), QUARTERS), lambda s: np.maximum(100 - s.mean(axis=1), 0)),
        (
            jm.KnockIn(jm.Asian(jm.Call(90), QUARTERS), lower=90, rebate=2, dates=QUARTERS),
            lambda s: np.where(s.min(axis=1) <= 90, np.maximum(s.mean(axis=1) - 90, 0), 2),
        ),
        (jm.Lookback(None, 1, dates=QUARTERS, past=110), lambda s: np.maximum(s.max(axis=1), 110) - s[:, -1]),
    ],
    ids=["Asian", "knock-in Asian", "seasoned floating lookback"],
)
def test_paths_with_a_dividend(contract, paid):
    agrees(jm.price(contract, HEAVY), simulated(paid, HEAVY, QUARTERS), 0.02, 2e-3)


def test_dividends_against_published_values():
    """Haug, Haug and Lewis (2003); the American holder exercises just before the drop."""
    model = jm.BlackScholes(100, 0.06, 0.3, dividends=[(0.5, 7)])
    agrees(jm.price(CALL, model), 11.106242, 1e-4)
    huge = jm.BlackScholes(100, 0.06, 0.3, dividends=[(0.5, 50)])
    agrees(jm.price(jm.American(jm.Call(130), 1), huge, paths=8192), 1.6492, 2e-3, 2e-3)


def test_the_spot_stops_at_zero():
    ruin = jm.BlackScholes(100, 0.05, 0.25, dividends=[(0.5, 1e4)])
    agrees(jm.price(jm.European(jm.Put(100), 1), ruin), 100 * np.exp(-0.05), 1e-9)


def test_a_drop_through_the_barrier_is_a_hit():
    touch = jm.Touch(5, 1, lower=90)
    agrees(jm.price(touch, jm.BlackScholes(100, 0.05, 0, dividends=[(0.5, 20)])), 5 * np.exp(-0.025), 1e-9)
    agrees(jm.price(touch, HEAVY), jm.reference.price(touch, HEAVY), 1e-3, 1e-4)


def test_table_9_4_with_a_rebate():
    for rebate in (0, 3):
        contract = jm.KnockOut(CALL, lower=80, upper=120, rebate=rebate, dates=np.arange(1, 11) / 10)
        agrees(jm.price(contract, MODEL), jm.reference.price(contract, MODEL) if rebate else 1.232958, 5e-3, 5e-5)


def test_a_control_must_have_a_known_mean():
    with pytest.raises(jm.InputError, match="GeometricAverage, which needs an Asian"):
        jm.price(CALL, MODEL, method=TimeGrid(GeometricAverage()))
