"""`jax.grad` by a method's own numbers, against central differences on the same keys."""

import jax
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.controls import EarlyBermudan, EuropeanAtExercise
from jaxmc.methods import LeastSquares, SequentialContours
from tests.support import AT_THE_MONEY, DATES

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


def test_the_lower_bound_by_a_parameter_of_the_contours():
    def bound(k_max, key):
        method = SequentialContours(16, False, k_max=k_max, fit_paths=2**15)
        return jm.price(jm.American(jm.Put(100), 1), AT_THE_MONEY, key, method=method, paths=2**17).value

    gradient, difference = both_slopes(bound, 2.0, 0.4, 4)
    assert gradient == pytest.approx(difference, rel=0.25)
    assert gradient < 0
