"""The law of Heston's step, and barriers between its steps."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from jaxmc.methods import TimeGrid
from jaxmc.models._next_variance import next_variance
from tests.support import agrees

NORMALS = np.linspace(-10, 10, 40_001)
CHANCES = stats.norm.pdf(NORMALS) / stats.norm.pdf(NORMALS).sum()


@pytest.mark.parametrize("ratio", [1e-10, 1e-3, 0.1, 0.5, 2, 10, 1e3])
def test_the_next_variance_has_its_moments(ratio):
    ones = np.ones_like(NORMALS)
    for pull in (-2, -0.051, -0.049, -0.02, 0.02, 0.049):
        tilt = pull / max(ratio, 1)
        change, log_mean = map(np.asarray, jax.jit(next_variance)(ones, ratio * ones, NORMALS, tilt, ratio))
        assert log_mean[0] == pytest.approx(np.log1p(CHANCES @ np.expm1(tilt * change)), rel=1e-5, abs=1e-11)
    assert change.min() >= -1 - 1e-12
    assert abs(CHANCES @ change) < 1e-6 * ratio**0.5
    assert CHANCES @ change**2 == pytest.approx(ratio, rel=1e-5)
    assert 1.49 < CHANCES @ change**3 / ratio**2 < 1.76


def test_a_knock_out_on_few_steps():
    """Crank-Nicolson on 32, 64 and 128 spots to the barrier gives 6.9773, 6.9850 and 6.9873, which tend to 6.9882.

    A crossing at the step's own variance would be 0.04 too low on these steps.
    """
    option = jm.KnockOut(jm.European(jm.Call(100), 1), upper=130)
    model = jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7)
    agrees(jm.price(option, model, method=TimeGrid(steps=32), paths=2**20), 6.9882, 4e-3, 0.01)


def test_a_time_value_that_lies_in_rare_high_variances_has_a_small_true_error():
    model = jm.Heston(100, 0.046, 0.026, 7.4, 0.029, 1.48, -0.75)
    put = jm.European(jm.Put(102.35), 0.0062)
    right, runs = jm.reference.price(put, model), [jm.price(put, model, key, paths=2**14) for key in range(24)]
    assert all(abs(run.value - right) < 5 * run.stderr + 2 * run.bias < 4e-4 for run in runs)
