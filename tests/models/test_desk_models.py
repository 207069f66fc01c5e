"""Quanto, stochastic local vol and rough vol."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from experiments import independent
from tests.support import agrees, black_scholes, slope

GRID, PUT = jm.methods.FiniteDifferences(), jm.European(jm.Put(95), 1)
HESTON = (0.04, 1.5, 0.04, 0.6, -0.7)


def skew(time, spot):
    return 0.25 * (0.6 + 0.8 / (1 + (spot / 100) ** 3)) * (1 + 0.2 * jnp.exp(-time))


LOCAL = jm.LocalVol(100, 0.03, skew, 0.01)
MIXED = jm.StochasticLocalVol(LOCAL, *HESTON)
ROUGH = jm.RoughBergomi(100, 0, 0.04, 0.1, 1.6, -0.75)


def quanto_put(vol=0.2, rate=0.08, fx_vol=0.1):
    return black_scholes(-1, 100, 95, 1, rate, vol, rate - 0.05 + 0.04 + 0.3 * fx_vol * vol)


def test_a_lognormal_quanto_keeps_its_formula_and_has_its_own_greeks():
    model = jm.Quanto(jm.BlackScholes(100, 0.05, 0.2, 0.04), 0.08, 0.1, 0.3)
    found = jm.greeks(PUT, model, method=jm.methods.Analytic())
    risks = jm.sensitivities(PUT, model, method=jm.methods.Analytic()).model
    vega, rho = slope(quanto_put, 0.2, 1e-5), slope(lambda x: quanto_put(rate=x), 0.08, 1e-5)
    values = [x.value for x in (found.price, found.vega, risks.model.vol, found.rho, risks.rate, risks.fx_vol)]
    by_fx = slope(lambda x: quanto_put(fx_vol=x), 0.1, 1e-5)
    np.testing.assert_allclose(values, [quanto_put(), vega, vega, rho, rho, by_fx], rtol=1e-7)


class Lognormal(jm.CustomModel):
    spot: float
    rate: float
    dividend_yield: float

    def step(self, state, spot, time, dt, normals):
        return -0.02 * dt, 0.04 * dt, state


@pytest.mark.parametrize(
    "model",
    [
        jm.BlackScholes(100, jm.TermStructure([0.5], [0.04, 0.06]), jm.TermStructure([0.5], [0.2, 0.2]), 0.04),
        jm.Merton(100, 0.05, 0.2, 0, 0, 0.1, proportional_dividends=[(0.5, -np.expm1(-0.04))]),
        jm.Heston(100, 0.05, 0.04, 1, 0.04, 0, 0, 0.04),
        jm.RoughBergomi(100, 0.05, 0.04, 0.1, 0, -0.5, 0.04),
        Lognormal(100, 0.05, 0.04),
    ],
)
def test_any_model_with_a_steady_vol_gives_that_quanto(model):
    agrees(jm.price(PUT, jm.Quanto(model, 0.08, 0.1, 0.3), paths=2**13), quanto_put(), 0.01, 1e-5)


def test_a_quanto_drifts_by_the_vol_of_the_moment():
    for model in (LOCAL, jm.Heston(100, 0.03, *HESTON)):
        abroad = jm.Quanto(model, 0.01, 0.2, -0.6)
        found, right = jm.price(PUT, abroad), jm.price(PUT, abroad, method=GRID)
        agrees(found, right.value, 0.01, 2 * found.bias + right.bias)
    with pytest.raises(jm.InputError, match="quanto of Heston; use TimeGrid or FiniteDifferences"):
        jm.price(PUT, abroad, method=jm.methods.Analytic())


@pytest.mark.slow
def test_the_leverage_keeps_europeans_and_their_greeks():
    for strike, maturity in ((70, 1), (100, 0.1), (100, 3), (125, 1)):
        put = jm.European(jm.Put(strike), maturity)
        right = float(independent.european_on_a_grid(put, LOCAL)(100))
        # A twentieth of a vol point at the money.
        assert float(jm.price(put, MIXED, method=GRID).value) == pytest.approx(right, abs=0.02 * maturity**0.5)
    found, right = (jm.sensitivities(PUT, model, method=GRID).model for model in (MIXED, LOCAL))
    for name in ("spot", "shift", "rate"):
        assert float(getattr(found.local_vol, name).value) == pytest.approx(float(getattr(right, name).value), rel=5e-3)
    # The leverage takes back what the variance's parameters would move.
    assert abs(found.v0.value) < 0.5 and abs(found.vol_of_vol.value) < 0.05


@pytest.mark.slow
def test_a_note_under_both_is_simulated_right_and_differs_from_the_local_vols():
    """A million particles on 400 steps give 96.816 ± 0.017."""
    note = jm.Autocallable(np.arange(1, 9) / 4, 100, coupon=0.02, memory=True)
    model = jm.StochasticLocalVol(LOCAL, 0.04, 1.5, 0.04, 0.4, -0.7)
    found = jm.price(note, model, paths=2**14)
    agrees(found, 96.816, 0.05, 0.05 + found.bias)
    assert found.value - jm.price(note, LOCAL, method=GRID).value > 0.15


def test_without_vol_of_vol_it_is_the_local_vol():
    out, calm = (
        jm.KnockOut(jm.European(jm.Call(100), 1), upper=130),
        jm.StochasticLocalVol(LOCAL, 0.09, 2, 0.04, 0, -0.7),
    )
    found = jm.price(out, calm)
    agrees(found, jm.price(out, LOCAL, method=GRID).value, 0.015, found.bias)


def test_a_fit_that_misses_says_so():
    with pytest.warns(jm.AccuracyWarning, match="leverage misses"):
        jm.price(PUT, jm.StochasticLocalVol(LOCAL, 0.04, 0.1, 0.04, 4, -0.99), method=GRID)


@pytest.mark.slow
def test_rough_vol_has_a_published_skew():
    """McCrickerd and Pakkanen (2018), table 2, on 312 steps and to about 0.02."""
    model = jm.RoughBergomi(100, 0, 0.235**2, 0.07, 1.9, -0.9)
    for payoff, value in ((jm.Put(83.6357), 0.7473), (jm.Call(110.9711), 0.3611)):
        found = jm.price(jm.European(payoff, 0.25), model, method=jm.methods.TimeGrid(steps=256))
        agrees(found, value, 0.003, 0.01 + found.bias)


def test_rough_vol_has_a_true_bias():
    found = jm.price(PUT, ROUGH, method=jm.methods.TimeGrid(steps=16))
    error = abs(found.value - jm.price(PUT, ROUGH, method=jm.methods.TimeGrid(steps=256)).value)
    assert 0.02 < error < 1.5 * found.bias < 5 * error


@pytest.mark.slow
def test_rough_risks_match_bumps():
    options = {"method": jm.methods.TimeGrid(steps=32), "paths": 2**13}
    found = jm.sensitivities(PUT, ROUGH, **options)
    for name in ("variance", "hurst", "eta", "rho"):

        def value(x, name=name):
            return jm.price(PUT, eqx.tree_at(lambda model: getattr(model, name), ROUGH, x), **options).value

        agrees(getattr(found.model, name), slope(value, getattr(ROUGH, name), 1e-4), 0.2)
    theta = jm.greeks(PUT, ROUGH, which="theta", **options).theta
    agrees(theta, -found.contract.maturity.value, 0.03, theta.bias + found.contract.maturity.bias + 0.02)


@pytest.mark.slow
def test_calibrating_rough_vol_finds_its_parameters():
    maturities, strikes = np.repeat([0.1, 1], 3), np.array([92, 100, 104, 80, 100, 115])
    puts = [jm.European(jm.Put(strike), maturity) for maturity, strike in zip(maturities, strikes, strict=True)]
    prices, flat = jm.price(puts, ROUGH, method=jm.methods.TimeGrid(steps=512)), jm.BlackScholes(100, 0, 0.2)
    vols = [float(jm.implied_vol(put, flat, found.value).value) for put, found in zip(puts, prices, strict=True)]
    fit = jm.calibrate(jm.RoughBergomi(100, 0, 0.06, 0.3, 1, -0.3), jm.Quotes(maturities, strikes, vols))
    assert fit.converged and np.abs(fit.errors).max() < 1e-3
    found = [getattr(fit.model, name) for name in ("variance", "hurst", "eta", "rho")]
    np.testing.assert_allclose(found, [0.04, 0.1, 1.6, -0.75], rtol=0.2)


@pytest.mark.slow
def test_each_keeps_its_own_law_among_others():
    models = [jm.Quanto(jm.LocalVol(100, 0.05, lambda t, s: 0.2 + 0 * s, 0.04), 0.03, 0.1, 0.3), MIXED]
    models.append(jm.RoughBergomi(100, 0.03, 0.04, 0.1, 1.6, -0.75))
    rights = quanto_put(rate=0.03), jm.price(PUT, LOCAL, method=GRID).value, jm.price(PUT, models[2]).value
    for weights, right in zip(np.eye(3), rights, strict=True):
        found = jm.price(jm.European(jm.OnBasket(jm.Put(95), weights), 1), jm.Correlated(models, 0.5), paths=2**14)
        agrees(found, right, 0.08, found.bias + 0.02)


@pytest.mark.slow
def test_an_american_under_rough_vol_lies_between_its_limits():
    model = jm.RoughBergomi(100, 0.05, 0.04, 0.1, 1.0, -0.5)
    found = jm.price(
        jm.Bermudan(jm.Put(100), [0.25, 0.5, 0.75, 1]),
        model,
        paths=2**14,
        method=jm.methods.LeastSquares(fit_paths=2**14),
    )
    premium = found.value - jm.price(jm.European(jm.Put(100), 1), model).value
    # At a flat vol of 20% it is 0.383.
    assert found.stderr < 0.03 and 0.2 < premium < 0.45


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: jm.Quanto(LOCAL, 0.03, 0.1, 1.2), "correlation"),
        (lambda: jm.Quanto(0.2, 0.03, 0.1, 0.2), "model"),
        (lambda: jm.RoughBergomi(100, 0, 0.04, 0.6, 1, -0.5), "hurst"),
        (lambda: jm.RoughBergomi(100, 0, 0.04, 0, 1, -0.5), "hurst"),
        (lambda: jm.RoughBergomi(100, 0, 0.04, 0.1, 1, -1.5), "rho"),
        (lambda: jm.StochasticLocalVol(ROUGH, *HESTON), "local_vol"),
        (lambda: jm.StochasticLocalVol(LOCAL, *HESTON[:-1], 2), "rho"),
    ],
)
def test_bad_input_names_its_argument(build, name):
    with pytest.raises(jm.InputError, match=f"^{name} "):
        build()


def test_a_quanto_works_under_jit_and_grad():
    def value(correlation):
        return jm.price(PUT, jm.Quanto(jm.BlackScholes(100, 0.05, 0.2, 0.04), 0.08, 0.1, correlation)).value

    right = slope(lambda x: quanto_put(fx_vol=x), 0.1, 1e-5) / 3
    assert float(jax.jit(jax.grad(value))(0.3)) == pytest.approx(right, rel=1e-3)
