import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from jaxmc import sampling
from jaxmc.sampling._sobol import DIMENSIONS, _directions, _reverse_bits
from tests.support import agrees


def test_park_miller_gives_its_published_state():
    """Park and Miller (1988) give the 10,000th state from a seed of one."""
    states = np.asarray(sampling.park_miller(1, 10_000))
    assert (states[0], states[-1]) == (16807, 1043618065)
    with pytest.raises(jm.InputError, match="seed is 0"):
        sampling.park_miller(0, 5)


@pytest.mark.parametrize("generator", [sampling.box_muller, sampling.polar_rejection])
def test_pairs_are_independent_normals(generator):
    draws = np.asarray(jax.jit(generator, static_argnums=1)(jax.random.key(0), 100_000))
    assert stats.kstest(draws, "norm").pvalue > 1e-4
    assert stats.kstest(draws[::2] ** 2 + draws[1::2] ** 2, "chi2", (2,)).pvalue > 1e-4


@pytest.mark.parametrize("sampler", [sampling.BoxMuller(), sampling.PolarRejection(), sampling.ParkMiller()])
def test_as_samplers(sampler):
    agrees(jm.expectation(lambda x: (x[0] + x[1]) ** 2, dimensions=2, sampler=sampler), 2, 0.012)


def test_sobol_directions_are_those_of_scipy():
    """In Gray-code order, point 2^(k+1) - 1 is direction k."""
    points = stats.qmc.Sobol(DIMENSIONS, scramble=False, bits=32).random_base2(13)
    np.testing.assert_array_equal(_reverse_bits(_directions())[:, :13].T, points[2 ** np.arange(1, 14) - 1] * 2.0**32)
