import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as jm
from jaxmc import sampling
from jaxmc.formulas._passage import odds_distribution, passage_distribution
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._hitting import gap_without_hit, odds_quantile, passage_quantile
from tests.support import slope

COUNT = 100_000


def follows(draws, cdf):
    """Kolmogorov's test, at about the level of four standard errors."""
    assert stats.kstest(np.asarray(draws), cdf).pvalue > 1e-4


def cdf_of(density, low, high):
    grid = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 20_001)[1:-1]) ** 2
    total = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    return lambda x: np.interp(x, grid, total / total[-1])


def passage_density(gap, time, vol):
    return gap / np.sqrt(time**3) * np.exp(-(gap**2) / (2 * vol**2 * time))


def survival_density(start, end, time):
    return stats.norm.pdf(end, start, np.sqrt(time)) - stats.norm.pdf(end, -start, np.sqrt(time))


def block(sampler, number=0):
    return sampler._blocks(jax.random.key(1), 64)(jnp.int32(number))


@pytest.mark.parametrize("dimension", [0, 1, 17, 255])
def test_each_sobol_replicate_is_stratified_across_blocks(dimension):
    points = np.concatenate([block(jm.Sobol(), n).uniform(dimension).reshape(32, 64) for n in range(4)], axis=1)
    np.testing.assert_array_equal(np.sort((points * 256).astype(int)), np.tile(np.arange(256), (32, 1)))
    assert len(np.unique(points[:, 0])) == 32


def test_first_two_sobol_dimensions_form_a_net():
    x, y = ((block(jm.Sobol()).uniform(dimension)[:64] * 8).astype(int) for dimension in (0, 1))
    assert len(set(np.asarray(8 * x + y))) == 64


def test_late_dimensions_are_uniform_and_independent():
    draws = block(jm.Sobol())
    rows = np.asarray(jax.vmap(draws.uniform)(jnp.arange(250, 314)))
    follows(rows[6:].ravel(), "uniform")
    assert np.abs(np.corrcoef(rows) - np.eye(64)).max() < 5 / np.sqrt(draws.size)


def test_antithetic_draws_mirror():
    first, second = block(jm.PseudoRandom(antithetic=True)).normal(3).reshape(2, -1)
    np.testing.assert_allclose(first, -second, atol=1e-12)


def test_bridge_ordered_paths_have_brownian_covariance():
    times = jnp.array([0.0, 0.1, 0.15, 0.6, 1.0, 2.0])
    paths = np.asarray(brownian_paths(times, block(jm.Sobol())))
    np.testing.assert_allclose(paths @ paths.T / paths.shape[1], np.minimum.outer(times, times), atol=0.05)


@pytest.mark.parametrize(("mean", "shape"), [(1.0, 2.0), (0.01, 500.0), (1e8, 2.25)])
def test_inverse_gaussian(mean, shape):
    draws = sampling.inverse_gaussian(0, mean, shape, COUNT)
    assert draws.min() > 0
    follows(draws, stats.levy(scale=shape).cdf if mean > 1e6 else stats.invgauss(mean / shape, scale=shape).cdf)


@pytest.mark.parametrize("shape", [1e-4, 1e-2, 1, 1e2, 1e4, 1e6])
def test_inverse_gaussian_draws_and_slopes_are_those_of_the_quantile(shape):
    """A draw at a vast shape is normal, which gives away its uniform."""
    uniforms = stats.norm.cdf(1e7 * (sampling.inverse_gaussian(0, 1.0, 1e14, COUNT) - 1))
    draws, slopes = jax.jvp(lambda mean: sampling.inverse_gaussian(0, mean, shape, COUNT), (1.0,), (1.0,))
    law = stats.invgauss(1 / shape, scale=shape)
    np.testing.assert_allclose(law.cdf(draws), uniforms, atol=1e-7)
    image = np.exp(2 * shape + stats.norm.logcdf(-np.sqrt(shape / draws) * (draws + 1)) - law.logpdf(draws))
    np.testing.assert_allclose(slopes, 2 * shape * image, rtol=1e-6)


def test_quantiles_hold_far_into_both_tails():
    tails = np.geomspace(2.0**-32, 0.5, 40)
    uniforms, sizes = np.broadcast_arrays(np.append(tails, 1 - tails)[:, None], np.geomspace(1e-4, 1e3, 15)[None])
    tails = np.minimum(uniforms, 1 - uniforms)
    for other in (1e-3 * sizes, sizes, 30 + 0 * sizes):
        times, odds = (solve(uniforms, sizes, other) for solve in (passage_quantile, odds_quantile))
        for found in (passage_distribution(times, sizes, other), odds_distribution(odds, sizes, other)):
            assert np.all(np.abs(found - uniforms) < 1e-7 * tails + 1e-14)


@pytest.mark.parametrize("drift", [0.1, 0.0, -0.03])
def test_hitting_time_for_every_direction_of_drift(drift):
    gap, vol = 0.35, 0.2
    times, chance = (
        np.asarray(sampling.hitting_time(1, gap, drift, vol, COUNT)),
        min(np.exp(2 * gap * drift / vol**2), 1),
    )
    assert abs(np.isfinite(times).mean() - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / COUNT)
    shape = (gap / vol) ** 2
    law = stats.invgauss(gap / abs(drift) / shape, scale=shape) if drift else stats.levy(scale=shape)
    follows(times[np.isfinite(times)], law.cdf)


@pytest.mark.parametrize(("first", "second", "total"), [(0.1, 0.3, 1.0), (0.003, 0.003, 0.01), (0.5, 0.02, 0.3)])
def test_inverse_gaussian_bridge(first, second, total):
    draws = sampling.inverse_gaussian_bridge(2, first, second, total, 0.2, COUNT)
    follows(draws, cdf_of(lambda t: passage_density(first, t, 0.2) * passage_density(second, total - t, 0.2), 0, total))


def test_brownian_bridge_and_its_minimum():
    follows(sampling.brownian_bridge(3, 1, 3, 0.5, 2, 0.4, COUNT), stats.norm(1.5, 0.4 * np.sqrt(0.375)).cdf)
    follows(
        sampling.brownian_bridge_minimum(4, 1, 1.2, 2, 0.4, COUNT), lambda m: np.exp(-2 * (1 - m) * (1.2 - m) / 0.32)
    )


@pytest.mark.parametrize("level", [80, 125])
def test_spot_between_hits(level):
    spots = sampling.spot_between_hits(5, 100, level, 0.1, 1.0, 1.4, 0.2, COUNT)
    gaps, start = np.sign(100 - level) * np.log(spots / (level * np.exp(0.1))) / 0.2, np.log(1.25) / 0.2
    follows(gaps, cdf_of(lambda g: survival_density(start, g, 1.0) * passage_density(g, 0.4, 1.0), 0, 8))


def test_gap_between_two_known_gaps():
    rng = np.random.default_rng(0)
    gaps = gap_without_hit(rng.normal(size=(3, COUNT)), rng.random(COUNT), 0.8, 0.5, 0.3, 0.6)
    follows(gaps, cdf_of(lambda g: survival_density(0.8, g, 0.3) * survival_density(g, 0.5, 0.6), 0, 6))


def test_derivatives_of_the_draws_are_those_of_their_law():
    """An inverse Gaussian's second moment is `mean**2 + mean**3 / shape`."""

    def holds(function, point, right):
        slopes = np.asarray(jax.jacfwd(function)(jnp.array(point)))
        errors = slopes.std(axis=0) / np.sqrt(COUNT)
        assert np.all(errors < 0.03 * np.abs(right))
        assert np.all(np.abs(slopes.mean(axis=0) - right) < 4.5 * errors)

    holds(lambda x: sampling.inverse_gaussian(0, *x, COUNT) ** 2, [1.5, 2.0], [3 + 3 * 1.5**2 / 2, -(1.5**3) / 4])
    holds(lambda x: sampling.hitting_time(1, *x, 0.2, COUNT), [0.3, 0.5], [1 / 0.5, -0.3 / 0.25])

    def mean_time(first):
        times = np.linspace(0, 1, 200_001)[1:-1]
        return np.average(times, weights=passage_density(first, times, 0.3) * passage_density(0.2, 1 - times, 0.3))

    holds(lambda x: sampling.inverse_gaussian_bridge(2, x[0], 0.2, 1, 0.3, COUNT), [0.1], [slope(mean_time, 0.1, 1e-5)])


@pytest.mark.parametrize("drift", [0.3, 0.0, -0.02, -0.3])
def test_hitting_times_have_the_slopes_of_their_laplace_transform(drift):
    def transform(x):
        gap, drift, vol = x
        return jnp.exp(gap * (drift - jnp.sqrt(drift**2 + 0.1 * vol**2)) / vol**2)

    def weighted(x):
        times, weights = sampling.weighted_hitting_time(0, *x, COUNT)
        return weights * jnp.exp(-0.05 * times)

    def plain(x):
        return jnp.exp(-0.05 * sampling.hitting_time(0, *x, COUNT))

    point = jnp.array([0.1, drift, 0.2])
    right = np.asarray(jax.grad(transform)(point))
    for function in (weighted, plain)[: 1 + (drift >= 0)]:
        slopes = np.asarray(jax.jacfwd(function)(point))
        errors = slopes.std(axis=0) / np.sqrt(COUNT)
        assert np.all(errors < 0.01 * np.abs(right).max())
        assert np.all(np.abs(slopes.mean(axis=0) - right) < 4.5 * errors)
        np.testing.assert_allclose(jax.grad(lambda x, f=function: f(x).mean())(point), slopes.mean(axis=0), rtol=1e-8)
    if drift < 0:
        assert np.isnan(jax.jacfwd(plain)(point)).all()
        with pytest.raises(jm.InputError, match="use weighted_hitting_time"):
            jax.grad(lambda x: plain(x).mean())(point)


def test_the_minimum_of_a_bridge_whose_ends_are_equal():
    """The law is symmetric in the ends and moves with them both. Without spread, the minimum is the lower end."""
    by_ends = jax.grad(lambda x, vol: sampling.brownian_bridge_minimum(4, *x, 2, vol))
    np.testing.assert_allclose(by_ends(jnp.array([1.0, 1.0]), 0.4), [0.5, 0.5])
    np.testing.assert_array_equal(by_ends(jnp.array([1.0, 2.0]), 0.0), [1, 0])
    with pytest.raises(jm.InputError, match="no spread"):
        by_ends(jnp.array([1.0, 1.0]), 0.0)


def test_slopes_at_the_ends_of_a_bridge():
    """At its hit the spot is on the contour, and at time zero it is today's."""

    def spot(spot, level, growth, vol, time):
        return sampling.spot_between_hits(5, spot, level, growth, time, 1.4, vol)

    slopes, grown = jax.grad(spot, (0, 1, 2, 3)), np.exp(0.14)
    np.testing.assert_allclose(slopes(100.0, 80.0, 0.1, 0.2, 1.4), [0, grown, 1.4 * 80 * grown, 0], atol=1e-10)
    np.testing.assert_allclose(slopes(100.0, 80.0, 0.1, 0.2, 0.0), [1, 0, 0, 0], atol=1e-10)
    along = jax.grad(lambda time: sampling.spot_between_hits(5, 100.0, 80.0, 0.1, time, time, 0.2))(1.4)
    assert along == pytest.approx(8 * grown)
    for time in (0.0, 1.4):
        with pytest.raises(jm.InputError, match="end of the bridge"):
            jax.grad(spot, 4)(100.0, 80.0, 0.1, 0.2, time)
        with pytest.raises(jm.InputError, match="end of the bridge"):
            jax.grad(lambda time: sampling.brownian_bridge(3, 1, 3, time, 1.4))(time)


def test_samplers_refuse_bad_input():
    with pytest.raises(jm.InputError, match="shape is -1"):
        sampling.inverse_gaussian(0, 1, -1)
    assert np.isnan(jax.jit(lambda vol: sampling.hitting_time(0, 1, 1, vol))(-1.0))
