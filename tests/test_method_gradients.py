"""`jax.grad` by a method's own numbers, against central differences on the same keys."""

import jax
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.controls import EarlyBermudan, EuropeanAtExercise
from jaxmc.methods import LeastSquares, SequentialContours
from tests.support import AT_THE_MONEY, DATES, agrees

pytestmark = pytest.mark.slow


def both_slopes(function, at, step, keys):
    both = jax.jit(jax.value_and_grad(function))
    up, middle, down = (np.mean([both(at + x, key) for key in range(keys)], axis=0) for x in (step, 0.0, -step))
    return middle[1], (up[0] - down[0]) / (2 * step)


def test_the_standard_error_by_t1():
    def error(t1, key):
        method = LeastSquares([EuropeanAtExercise(), EarlyBermudan(t1)], rollback=EuropeanAtExercise(), fit_paths=2**14)
        put = jm.Bermudan(jm.Put(85), DATES)
        return jm.price(put, AT_THE_MONEY, key, method=method, sampler=jm.PseudoRandom()).stderr

    gradient, difference = both_slopes(error, 0.4, 1 / 16, 4)
    assert gradient == pytest.approx(difference, rel=0.25)
    assert gradient < 0


def test_a_knock_ins_lower_bound_by_the_grading_of_its_contours():
    """The gradient is by quadrature. The differences are of the simulated put, seldom exercised above this barrier."""
    put, model = jm.American(jm.Put(100), 1), jm.BlackScholes(100, 0.06, 0.3)

    def bound(k_min, end, contract=put, paths=2**18):
        method = SequentialContours(8, False, k_min=k_min, k_max=2, last_level=5, end_level=end)
        return jm.price(contract, model, method=method, paths=paths).value

    knock_in = jm.KnockIn(put, lower=jm.curves.Linear(92, -5))
    gradient = jax.jit(jax.grad(lambda k_min, end: bound(k_min, end, knock_in, 2048)))
    found = np.array([gradient(1.0, end) for end in np.arange(100, 108.5, 0.5)])
    assert np.abs(np.diff(found)).max() < 3e-4
    assert found[8] == pytest.approx(float(bound(1.2, 104.0) - bound(0.8, 104.0)) / 0.4, abs=0.003)


def test_the_lower_bound_by_a_parameter_of_the_contours():
    def bound(k_max, key):
        method = SequentialContours(16, False, k_max=k_max, fit_paths=2**15)
        return jm.price(jm.American(jm.Put(100), 1), AT_THE_MONEY, key, method=method, paths=2**17).value

    gradient, difference = both_slopes(bound, 2.0, 0.4, 4)
    assert gradient == pytest.approx(difference, rel=0.25)
    assert gradient < 0


def test_the_standard_error_by_a_parameter_of_the_contours():
    def error(k_max, key):
        method = SequentialContours(8, False, k_max=k_max, fit_paths=2**14)
        return jm.price(jm.American(jm.Put(100), 1), AT_THE_MONEY, key, method=method, sampler=jm.PseudoRandom()).stderr

    gradient, difference = both_slopes(error, 2.0, 0.5, 4)
    assert gradient == pytest.approx(difference, rel=0.25)


def test_free_contours_for_a_knock_in():
    """From the levels of family 5, they have its lower bound, which is found along another road."""
    put, model = jm.American(jm.Put(100), 1), jm.BlackScholes(100, 0.06, 0.3)
    knock_in = jm.KnockIn(put, lower=jm.curves.Linear(92, -5))
    free, parallel = (SequentialContours(8, False, family=family) for family in ("free", 5))
    found, other = (jm.price(knock_in, model, method=method, paths=2**17) for method in (free, parallel))
    agrees(found, other.value, 0.02, 4.5 * other.stderr)
    tuning = jm.tune(free, knock_in, model, steps=30)
    assert tuning.history[0].held_out + 0.003 < tuning.history[-1].held_out < jm.reference.price(knock_in, model)
