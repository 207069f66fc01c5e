import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as jm
from jaxmc import formulas
from jaxmc.formulas._normal import cdf, drawn_quantile, expm1, quantile
from tests.support import black_scholes, curvature, slope

TERMS = {"strike": 100.0, "t1": 0.4, "maturity": 1.0, "vol": 0.25}


def test_normal_functions_match_scipy_into_the_tails():
    x = np.linspace(-36, 8, 4001)
    np.testing.assert_allclose(cdf(x), special.ndtr(x), rtol=1e-12)
    p = np.concatenate([np.geomspace(1e-300, 0.5, 4000), 1 - np.geomspace(1e-15, 0.5, 4000)])
    np.testing.assert_allclose(quantile(p), special.ndtri(p), rtol=2e-11, atol=1e-14)


def test_inverse_gaussian_law():
    time, law = np.array([-1, 0, 0.1, 1, 5, np.inf]), stats.invgauss(0.75, scale=2)
    np.testing.assert_allclose(formulas.inverse_gaussian_cdf(time, 1.5, 2), law.cdf(time), atol=1e-14)
    np.testing.assert_allclose(formulas.inverse_gaussian_pdf(time[:-1], 1.5, 2), law.pdf(time[:-1]), atol=1e-14)
    assert formulas.inverse_gaussian_cdf(1, np.inf, 2) == pytest.approx(stats.levy(scale=2).cdf(1), rel=1e-13)


def test_inverse_gaussian_law_at_extreme_parameters():
    time, mean, shape = np.meshgrid(*[np.geomspace(1e-12, 1e12, 9)] * 3)
    probabilities = formulas.inverse_gaussian_cdf(time, mean, shape)
    assert np.all((probabilities >= 0) & (probabilities <= 1 + 1e-15))
    assert np.all(np.isfinite(formulas.inverse_gaussian_pdf(time, mean, shape)))
    assert formulas.inverse_gaussian_cdf(1, 1, 1e12) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("correlation", [-1, -1 + 1e-12, -0.999999, -0.6, 0, 0.3, 0.93, 0.9999, 1 - 1e-10, 1])
def test_bivariate_normal_against_the_integral_of_its_slope(correlation):
    """Plackett's identity, with the correlation as a sine."""
    points = [(0, 0), (0, 1.3), (-0.7, 0), (0.5, 0.5), (0.5, -0.5), (-2, 1), (3, 2.9), (-4, -5), (1, 1.01)]

    def integral(x, y):
        def integrand(angle):
            return np.exp(-(((x - y * np.sin(angle)) / np.cos(angle)) ** 2 + y**2) / 2) / (2 * np.pi)

        edges = np.arcsin(correlation) * (1 - np.append(np.geomspace(1, 1e-5, 12), 0))
        return sum(integrate.fixed_quad(integrand, a, b, n=60)[0] for a, b in zip(edges, edges[1:], strict=False))

    expected = [special.ndtr(x) * special.ndtr(y) + integral(x, y) for x, y in points]
    np.testing.assert_allclose(
        formulas.bivariate_normal_cdf(*np.transpose(points), correlation), expected, rtol=0, atol=1e-12
    )


def test_bivariate_normal_limits_and_second_derivatives():
    assert formulas.bivariate_normal_cdf(np.inf, 0.3, 0.5) == pytest.approx(special.ndtr(0.3), abs=1e-14)
    hessian = jax.hessian(lambda p: formulas.bivariate_normal_cdf(*p))(np.array([0.0, -0.4, 0.6]))
    assert hessian[0, 1] == pytest.approx(stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).pdf([0, -0.4]), rel=1e-12)
    assert hessian[2, 2] == pytest.approx(
        curvature(lambda r: float(formulas.bivariate_normal_cdf(0, -0.4, r)), 0.6, 1e-4), rel=1e-5
    )


def rolled_back(decide, spot, rate, dividend_yield):
    """The value today of `decide(spot at t1)`, by the trapezoidal rule."""
    z = np.linspace(-9, 9, 400_001)
    spots = spot * np.exp((rate - dividend_yield - 0.25**2 / 2) * 0.4 + 0.25 * np.sqrt(0.4) * z)
    return np.exp(-rate * 0.4) * np.trapezoid(decide(spots) * stats.norm.pdf(z), z)


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_twice_exercisable_with_no_one_and_two_boundaries(kind, sign):
    cases = np.array([(90, 0.05, 0.0), (110, 0.02, 0.08), (50, -0.02, -0.08), (200, -0.08, -0.02)])

    def exact(spot, rate, paid):
        return rolled_back(
            lambda s: np.maximum(sign * (s - 100), black_scholes(sign, s, 100, 0.6, rate, 0.25, paid)), spot, rate, paid
        )

    spot, rate, paid = cases.T
    values = jax.jit(lambda: formulas.twice_exercisable(kind, spot=spot, rate=rate, dividend_yield=paid, **TERMS))()
    np.testing.assert_allclose(values, [exact(*case) for case in cases], atol=1e-8)


@pytest.mark.parametrize(("outer", "outer_sign", "kind", "sign"), [("call", 1, "call", 1), ("put", -1, "put", -1)])
def test_compound_option(outer, outer_sign, kind, sign):
    costs = np.array([0.0, 6.0, 150.0])

    def exact(cost):
        return rolled_back(
            lambda s: np.maximum(outer_sign * (black_scholes(sign, s, 100, 0.6, 0.05, 0.25, 0.02) - cost), 0),
            95,
            0.05,
            0.02,
        )

    values = jax.jit(
        lambda: formulas.compound_option(
            outer, kind, spot=95, outer_strike=costs, rate=0.05, dividend_yield=0.02, **TERMS
        )
    )()
    np.testing.assert_allclose(values, [exact(cost) for cost in costs], atol=1e-8)


def test_critical_spot_and_its_implicit_derivatives():
    critical = jax.jit(lambda rate: formulas.critical_spot("put", rate=rate, **TERMS))
    spot = float(critical(0.05))
    assert 100 - spot == pytest.approx(black_scholes(-1, spot, 100, 0.6, 0.05, 0.25), abs=1e-10)
    assert critical(-0.01) == 0
    first, second = jax.jit(jax.value_and_grad(jax.grad(critical)))(0.05)
    assert first == pytest.approx(float(slope(critical, 0.05, 1e-6)), rel=1e-6)
    assert second == pytest.approx(float(curvature(critical, 0.05, 1e-4)), rel=1e-4)
    with pytest.raises(jm.InputError, match="t1 is 2"):
        formulas.critical_spot("put", rate=0.05, **{**TERMS, "t1": 2})


def test_the_quantile_of_a_draw_reaches_its_outermost_value():
    low = np.geomspace(2.0**-33, 0.5, 4001)
    for p in (low, 1 - low):
        np.testing.assert_allclose(drawn_quantile(p), special.ndtri(p), rtol=2e-11, atol=1e-14)


def test_expm1_keeps_its_digits():
    x = np.outer([-1, 1], np.geomspace(1e-300, 50, 20001)).ravel()
    np.testing.assert_allclose(expm1(x), np.expm1(x), rtol=1e-14)
