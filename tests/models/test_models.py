"""One asset beyond constant Black-Scholes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as jm
from jaxmc.methods import ContourBridge, TimeGrid
from tests.support import AT_THE_MONEY, agrees, black_scholes, curvature, one_touch, slope

CALL, QUARTERS = jm.European(jm.Call(100), 1), np.arange(1, 5) / 4
MODELS = {
    "Heston": jm.Heston(100, 0.03, 0.05, 1.5, 0.04, 0.6, -0.6, 0.01),
    "Merton": jm.Merton(100, 0.03, 0.15, 1.2, -0.15, 0.2, 0.01),
    "VarianceGamma": jm.VarianceGamma(100, 0.03, 0.2, 0.25, -0.15, 0.01),
    "NormalInverseGaussian": jm.NormalInverseGaussian(100, 0.03, 0.2, 0.25, -0.15, 0.01),
    "LocalVol": jm.LocalVol(100, 0.03, lambda t, spot: 2 / jnp.sqrt(spot), 0.01),
}
FOURIER = list(MODELS)[:4]


def moved(model, name, value):
    return eqx.tree_at(lambda model: getattr(model, name), model, np.float64(value))


@pytest.mark.parametrize("name", MODELS)
def test_the_discounted_spot_is_a_martingale(name):
    spots = np.asarray(jm.sample_paths(MODELS[name], QUARTERS, paths=2**17, sampler=jm.PseudoRandom(), steps=16))
    spots = np.pad(spots * np.exp(-0.02 * QUARTERS), ((0, 0), (1, 0)), constant_values=100)
    for gains in (np.diff(spots), np.diff(spots) * (spots[:, :-1] > 99)):
        errors = gains.std(axis=0) / np.sqrt(len(gains))
        assert np.all(errors < 0.05)
        assert np.all(np.abs(gains.mean(axis=0)) < 4.5 * errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", FOURIER)
def test_derivatives_by_every_parameter_match_the_fourier_price(name):
    model = MODELS[name]
    found = jm.sensitivities(CALL, model, paths=2**15)
    agrees(found.price, jm.reference.price(CALL, model), 0.01, found.price.bias)
    for (key,), at in jax.tree.leaves_with_path(model):
        field = key.name
        right = slope(lambda x, field=field: jm.reference.price(CALL, moved(model, field, x)), at, 1e-3 * at)
        size = abs(right) + 0.1 / abs(at)
        agrees(getattr(found.model, field), right, 0.05 * size, 0.01 * size)


@pytest.mark.parametrize("name", FOURIER)
@pytest.mark.slow
def test_gamma_matches_the_fourier_price(name):
    gamma = jax.hessian(lambda spot: jm.price(CALL, moved_spot(name, spot), paths=2**15).value)(100.0)
    right = curvature(lambda spot: jm.reference.price(CALL, moved_spot(name, spot)), 100.0, 0.1)
    assert float(gamma) == pytest.approx(right, rel=0.01)


def moved_spot(name, spot):
    return eqx.tree_at(lambda model: model.spot, MODELS[name], jnp.asarray(spot))


def test_fourier_prices_against_independent_values():
    """Andersen (2008), case I; Surkov (2009), table C.1; Fang and Oosterlee (2008), table 7; and SciPy's density."""
    for strike, maturity, model, value in (
        (100, 10, jm.Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9), 13.084670),
        (100, 0.25, jm.Merton(100, 0.05, 0.15, 0.1, -0.9, 0.45), 4.391245),
        (90, 1, jm.VarianceGamma(100, 0.1, 0.12, 0.2, -0.14), 19.099355),
    ):
        assert jm.reference.price(jm.European(jm.Call(strike), maturity), model) == pytest.approx(value, abs=1e-5)
    scale, tilt = 0.2 / np.sqrt(0.25), -0.15 / 0.2**2
    law = stats.norminvgauss(scale * np.hypot(tilt, 1 / (0.2 * np.sqrt(0.25))), scale * tilt, scale=scale)
    start = 100 * np.exp(0.02) / integrate.quad(lambda x: np.exp(x) * law.pdf(x), -6, 6)[0]
    paid = integrate.quad(lambda x: (start * np.exp(x) - 100) * law.pdf(x), np.log(100 / start), 6)[0]
    assert jm.reference.price(CALL, MODELS["NormalInverseGaussian"]) == pytest.approx(np.exp(-0.03) * paid, abs=1e-6)


def test_a_tolerance_shrinks_the_step_bias_when_the_feller_condition_fails():
    call, model = jm.European(jm.Call(100), 10), jm.Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9)
    coarse = jm.price(call, model, method=TimeGrid(steps=16))
    assert 0.3 < coarse.bias / abs(coarse.value - 13.08467) < 5
    agrees(jm.price(call, model, tolerance=0.02), 13.08467, 0.02, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("vol_of_vol", [0.2, 1])
def test_long_heston_steps_keep_the_mean(vol_of_vol):
    """The martingale correction is exact, however heavy the variance's tail."""
    model = jm.Heston(100, 0, 0.04, 0.5, 0.04, vol_of_vol, -0.9)
    agrees(jm.price(jm.European(jm.Call(0), 2), model, method=TimeGrid(steps=2), paths=2**23), 100, 2e-3)


@pytest.mark.slow
def test_the_default_steps_are_accurate_when_the_feller_condition_fails():
    """Andersen (2008), case I, on steps of eight weeks."""
    call, model = jm.European(jm.Call(100), 10), jm.Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9)
    agrees(jm.price(call, model, paths=2**21), 13.08467, 4e-3, 5e-3)


def test_local_vol_against_the_constant_elasticity_formula():
    """Schroder (1989), for a vol of 2 over the root of the spot."""
    k = 2 * 0.02 / (4 * np.expm1(0.02))
    x, y = k * 100 * np.exp(0.02), k * 100
    value = 100 * (np.exp(-0.01) * stats.ncx2.sf(2 * y, 4, 2 * x) - np.exp(-0.03) * stats.ncx2.cdf(2 * x, 2, 2 * y))
    estimate = jm.price(CALL, MODELS["LocalVol"])
    agrees(estimate, value, 1e-3, 2 * estimate.bias)
    assert estimate.bias < 5e-3


@pytest.mark.slow
def test_term_structures_and_a_sensitivity_per_piece():
    def market(first=0.3, second=0.15):
        rate = jm.TermStructure([0.7], [0.02, 0.08])
        return jm.BlackScholes(100, rate, jm.TermStructure([0.4], [first, second]))

    found, vol = jm.sensitivities(CALL, market()), np.sqrt(0.4 * 0.3**2 + 0.6 * 0.15**2)
    agrees(found.price, black_scholes(1, 100, 100, 1, 0.038, vol), 1e-4)
    vega = slope(lambda x: black_scholes(1, 100, 100, 1, 0.038, x), vol, 1e-4)
    np.testing.assert_allclose(found.model.vol.values.value, vega / vol * np.array([0.4 * 0.3, 0.6 * 0.15]), rtol=1e-4)
    for contract in (jm.KnockOut(CALL, lower=85, rebate=1), jm.Bermudan(jm.Put(100), QUARTERS)):
        agrees(jm.price(contract, market()), jm.reference.price(contract, market()), 1e-3, 1e-4)


@pytest.mark.parametrize(
    "model",
    [jm.Heston(100, 0.05, 0.04, 1, 0.04, 0, -0.5), jm.Merton(100, 0.05, 0.2, 2, 0, 0)],
    ids=["Heston", "Merton"],
)
def test_barriers_and_asians_in_the_lognormal_limit(model):
    agrees(jm.price(jm.Touch(5, 1, lower=85), model, paths=2**14), 5 * one_touch(100, 85, 1, 0.05, 0.2), 0.02)
    asian = jm.Asian(jm.Call(100), QUARTERS)
    agrees(jm.price(asian, model, paths=2**14), jm.reference.price(asian, AT_THE_MONEY), 0.02)


@pytest.mark.slow
def test_the_vertical_bridge_agrees_with_fine_steps():
    touch, model = jm.Touch(1, 1, lower=85), MODELS["NormalInverseGaussian"]
    bridged = jm.price(touch, model, method=ContourBridge("vertical"), paths=2**14)
    stepped = jm.price(touch, model, method=TimeGrid(steps=256), paths=2**14)
    agrees(bridged, stepped.value, 5e-3, 4.5 * stepped.stderr + 2 * stepped.bias)
    assert stepped.stderr + stepped.bias < 0.01


def test_an_american_put_under_heston():
    """Ikonen and Toivanen (2007). A fitted rule loses a little."""
    model = jm.Heston(10, 0.1, 0.0625, 5, 0.16, 0.9, 0.1)
    method = jm.methods.LeastSquares(fit_paths=2**14, dates=16)
    agrees(jm.price(jm.American(jm.Put(10), 0.25), model, method=method, paths=2**14), 0.520038, 1e-3, 1e-3)


@pytest.mark.slow
def test_the_fourier_control_cuts_the_error():
    asian, model = jm.Asian(jm.Call(100), QUARTERS), MODELS["VarianceGamma"]
    crude, controlled = (
        jm.price(asian, model, method=TimeGrid(controls), sampler=jm.PseudoRandom())
        for controls in ((), jm.controls.FourierEuropean())
    )
    agrees(controlled, crude.value, 0.65 * crude.stderr, 4.5 * crude.stderr)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Heston(100, 0, 0.04, 1, 0.04, 1, -1.2), "rho is -1.2"),
        (lambda: jm.VarianceGamma(100, 0, 0.2, 2, 0.6), "no mean"),
        (lambda: jm.TermStructure([0.5], [0.1]), "one more value"),
        (
            lambda: jm.price(jm.Touch(1, 1, lower=80), MODELS["VarianceGamma"], method=ContourBridge("general")),
            "vertical",
        ),
        (lambda: jm.greeks(jm.Touch(1, 1, lower=80), MODELS["VarianceGamma"]), "no derivatives"),
        (lambda: jm.exercise_boundary(jm.American(jm.Put(100), 1), MODELS["Heston"]), "model is Heston"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(jm.InputError, match=message):
        build()


def test_paths_with_jumps_have_slopes_by_all_that_leaves_the_jumps_alone():
    def mean(model):
        return (jm.sample_paths(model, [0.5, 1], paths=2**17)[:, -1] ** 2).mean()

    def exact(spot, vol, jump_mean):
        jumps = [0.5 * jnp.expm1(power * jump_mean + (0.15 * power) ** 2 / 2) for power in (1, 2)]
        return spot**2 * jnp.exp(0.1 + vol**2 + jumps[1] - 2 * jumps[0])

    at = 100.0, 0.2, -0.1
    found = jax.grad(lambda spot, vol, size: mean(jm.Merton(spot, 0.05, vol, 0.5, size, 0.15)), (0, 1, 2))(*at)
    np.testing.assert_allclose(found, jax.grad(exact, (0, 1, 2))(*at), rtol=0.02)
    with pytest.raises(jm.InputError, match="pace of its jumps"):
        jax.grad(lambda rate: mean(jm.Merton(100, 0.05, 0.2, rate, -0.1, 0.15)))(0.5)


@pytest.mark.slow
def test_second_derivatives_by_the_numbers_of_a_smooth_local_vol():
    """The constant elasticity of variance has a formula (Schroder 1989)."""

    def exact(level, power=0.5):
        size = 100 ** (2 * power) / (power * level * 100**power) ** 2
        return 100 * (stats.ncx2.sf(size, 2 + 1 / power, size) - stats.ncx2.cdf(size, 1 / power, size))

    def value(level, shape=lambda x: x**-0.5):
        model = jm.LocalVol(100, 0.0, lambda t, spot: level * shape(spot / 100))
        return jm.price(jm.European(jm.Call(100), 1), model, paths=2**18).value

    assert jax.hessian(value)(0.5) == pytest.approx((exact(0.51) - 2 * exact(0.5) + exact(0.49)) / 1e-4, abs=0.5)
    for kinked in (lambda x: jnp.maximum(x, 1), lambda x: 1 + jnp.sqrt(jnp.log(x) ** 2)):
        with pytest.raises(jm.InputError, match="kinks of the local vol"):
            jax.hessian(value)(0.5, kinked)
