"""Knock-ins and knock-outs of American and Bermudan options."""

import jax
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.curves import Linear, LinearSine, Steps
from jaxmc.methods import FiniteDifferences, LeastSquares, SequentialContours
from tests.support import AT_THE_MONEY, agrees, slope

PUT, CALL, MONTHS = jm.American(jm.Put(100), 1), jm.American(jm.Call(100), 1), np.arange(1, 13) / 12
TABLE_7_6 = jm.KnockIn(CALL, lower=95), jm.BlackScholes(102, 0.1, 0.3, 0.08)


@pytest.mark.parametrize(
    ("method", "largest_stderr"),
    [(None, 1e-5), (LeastSquares(dates=64), 0.02), (SequentialContours(), 0.02)],
    ids=["walk", "dates", "contours"],
)
@pytest.mark.slow
def test_table_7_6(method, largest_stderr):
    """Chirayukool (2011) gives 6.746 from the reflection formula of Haug (2001)."""
    agrees(jm.price(*TABLE_7_6, method=method), 6.746, largest_stderr, 5e-4)


@pytest.mark.parametrize(
    "contract",
    [
        jm.KnockIn(PUT, lower=LinearSine(85, -5, 4, 12)),
        jm.KnockIn(PUT, lower=LinearSine(75, 0, 0, 1)),
        jm.KnockIn(PUT, lower=LinearSine(101, 0, 0, 1)),
        jm.KnockIn(jm.American(jm.Put(100), 1, start=0.5), lower=LinearSine(90, -5, 0, 1), rebate=1),
        jm.KnockIn(jm.Bermudan(jm.Put(110), MONTHS), upper=105),
        jm.KnockOut(PUT, lower=LinearSine(84, 0, 2, 8), upper=Linear(120, -5), rebate=1),
        jm.KnockOut(PUT, lower=LinearSine(101, 0, 0, 1), upper=Linear(120, -5), rebate=1),
        jm.KnockOut(CALL, upper=Steps([0.3, 0.6], [130, 110, 125]), window=(0.1, 0.9)),
        jm.KnockOut(jm.Bermudan(jm.Put(100), MONTHS), lower=85, rebate=2, dates=MONTHS[::2]),
    ],
    ids=[
        "in on a wave",
        "in and exercised",
        "in today",
        "in early",
        "in Bermudan",
        "out of two",
        "out today",
        "out of steps",
        "out on dates",
    ],
)
@pytest.mark.slow
def test_against_finite_differences(contract):
    agrees(jm.price(contract, AT_THE_MONEY, paths=8192), jm.reference.price(contract, AT_THE_MONEY), 5e-3, 5e-4)


@pytest.mark.parametrize(
    "contract",
    [jm.KnockOut(PUT, lower=85, rebate=1), jm.KnockOut(PUT, lower=88, dates=MONTHS)],
    ids=["always", "dates"],
)
@pytest.mark.parametrize(
    "drop", [{"dividends": [(0.5, 3)]}, {"proportional_dividends": [(0.5, 0.04)]}], ids=["cash", "share"]
)
@pytest.mark.slow
def test_a_drop_across_the_barrier_leaves_no_time_to_exercise(contract, drop):
    """Two methods that share no numerics agree. `test_finite_differences.py` holds the grid to the reference."""
    model = jm.BlackScholes(100, 0.05, 0.25, **drop)
    solved = jm.price(contract, model, method=FiniteDifferences(256, 513))
    assert solved.bias < 3e-3
    agrees(jm.price(contract, model, paths=2**16), solved.value, 1e-3, solved.bias)


@pytest.mark.parametrize("terms", [{"window": (0.4, 0.8)}, {"dates": [0.4, 0.7]}], ids=["window", "dates"])
@pytest.mark.slow
def test_the_general_engine_lets_a_holder_exercise_at_the_spot_before_a_check(terms):
    contract, flat = jm.KnockOut(jm.American(jm.Put(115), 1), upper=103, **terms), jm.BlackScholes(100, 0.05, 0.25)
    found = jm.price(contract, jm.LocalVol(100, 0.05, lambda t, s: 0.25 + 0 * s), paths=2**14)
    agrees(found, jm.reference.price(contract, flat), 0.01, found.bias)
    assert found.bias < 0.02


@pytest.mark.slow
def test_a_jump_across_the_barrier_leaves_no_time_to_exercise():
    """Every jump crosses it, so jumps only add their rate to the discount, and their compensation to the drift."""
    contract, rate, size = jm.KnockOut(PUT, lower=80), 0.3, -1.5
    killed = jm.BlackScholes(100, 0.05 + rate, 0.3, rate * np.exp(size))
    found = jm.price(contract, jm.Merton(100, 0.05, 0.3, rate, size, 0), paths=2**17)
    agrees(found, jm.reference.price(contract, killed), 0.03, found.bias)
    assert found.bias < 0.05


@pytest.mark.slow
def test_a_knock_out_is_exercised_before_its_check():
    contract = jm.KnockOut(PUT, lower=88, dates=MONTHS)
    agrees(jm.price(contract, AT_THE_MONEY, paths=4096), jm.reference.price(contract, AT_THE_MONEY), 1e-3, 1e-3)


@pytest.mark.slow
def test_derivatives_of_a_knock_in():
    contract = TABLE_7_6[0]
    gradient = jax.grad(lambda model: jm.price(contract, model).value)(TABLE_7_6[1])
    delta = slope(lambda spot: jm.reference.price(contract, jm.BlackScholes(spot, 0.1, 0.3, 0.08)), 102, 0.3)
    vega = slope(lambda vol: jm.reference.price(contract, jm.BlackScholes(102, 0.1, vol, 0.08)), 0.3, 0.003)
    np.testing.assert_allclose([gradient.spot, gradient.vol], [delta, vega], rtol=1e-3)
