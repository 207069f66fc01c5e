"""Events between steps, heavy tails and rare jumps: the answer is right, or the status says that it may not be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from experiments import independent, sweep
from jaxmc.methods import TimeGrid
from tests.support import AT_THE_MONEY, agrees, black_scholes, curvature, slope

CALL = jm.European(jm.Call(100), 1)
EXPLODING = jm.Heston(100, 0.02, 0.04, 0.3, 0.04, 1.5, 0.7)
MANY_JUMPS = jm.Merton(100, 0.03, 0.1, 25, 0.0, 0.08)
NIG = jm.NormalInverseGaussian(100, 0.03, 0.2, 0.25, -0.15)


def test_a_short_event_in_a_local_vol():
    for start, length in ((40 / 365, 1 / 365), (0.73, 1e-6), (0.0, 1e-3)):
        model = jm.LocalVol(100, 0.03, lambda t, _, a=start, b=length: jnp.where(abs(t - a - b / 2) < b / 2, 9, 0.25))
        vol = np.sqrt(0.25**2 * (1 - length) + 81 * length)
        agrees(jm.price(CALL, model, paths=2048), black_scholes(1, 100, 100, 1, 0.03, vol), 1e-6, 1e-4)


@pytest.mark.slow
def test_a_smooth_spike_and_an_event_in_a_model_of_ones_own():
    spike = jm.LocalVol(100, 0.03, lambda t, _: jnp.sqrt(0.04 + 1e3 * jnp.exp(-(((t - 0.3) / 1e-5) ** 2))))
    vol = np.sqrt(0.04 + 1e-2 * np.sqrt(np.pi))
    agrees(jm.price(CALL, spike, paths=2048), black_scholes(1, 100, 100, 1, 0.03, vol), 1e-6, 1e-4)
    own = sweep.Eventful(100, 0.03, 0.25, 1.5, 40 / 365, 41 / 365)
    agrees(jm.price(CALL, own, paths=2048), 11.80188, 1e-3, 1e-3)


@pytest.mark.slow
def test_the_bias_covers_a_skew_that_reaches_zero():
    for strike, maturity, vol, elasticity in ((80, 2, 0.25, -2.0), (120, 1, 0.4, -4.0), (100, 5, 0.3, -1.0)):
        model = jm.LocalVol(100, 0, lambda _, spot, a=vol, b=elasticity: a * (spot / 100) ** b)
        found = jm.price(jm.European(jm.Put(strike), maturity), model, paths=2**14)
        right = independent.constant_elasticity_put(strike, maturity, vol, elasticity)
        agrees(found, right, 0.03, found.bias)
        assert found.bias < 0.05 * right


def test_a_barrier_among_many_jumps():
    right, stderr = independent.merton_knock_out(100, 1, 95, MANY_JUMPS)
    assert abs(right - 7.909) < 4 * stderr < 0.2
    agrees(jm.price(jm.KnockOut(CALL, lower=95), MANY_JUMPS), 7.909, 0.07)


@pytest.mark.parametrize(
    "model",
    [
        NIG,
        pytest.param(MANY_JUMPS, marks=pytest.mark.slow),
        pytest.param(jm.VarianceGamma(100, 0.03, 0.2, 0.25, -0.15), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_maximum_of_a_path_with_jumps(model):
    agrees(jm.price(jm.Lookback(jm.Call(0), 1), model), independent.mean_maximum(1, model), 0.06, 1e-3)


def test_spitzers_identity_on_a_path_without_jumps():
    found = independent.mean_maximum(1, jm.Merton(100, 0.05, 0.2, 0, 0, 0))
    assert found == pytest.approx(independent.lookback_call(1e-9, 1, AT_THE_MONEY), abs=5e-4)


@pytest.mark.slow
def test_derivatives_through_the_sticks():
    """Jumps of no size leave Black-Scholes. The barrier slopes, so that its chords do."""
    contract = jm.KnockOut(CALL, lower=jm.curves.Exponential(92, -0.1))
    found = jm.greeks(contract, jm.Merton(100, 0.05, 0.2, 3, 0, 0), paths=2**16)

    def value(spot=100, vol=0.2):
        return jm.reference.price(contract, jm.BlackScholes(spot, 0.05, vol))

    agrees(found.price, value(), 0.02)
    agrees(found.delta, slope(value, 100, 0.1), 0.015)
    agrees(found.gamma, curvature(value, 100, 0.1), 0.006)
    agrees(found.vega, slope(lambda vol: value(vol=vol), 0.2, 1e-3), 1.5)


def test_a_call_whose_second_moment_explodes():
    found = jm.price(jm.European(jm.Call(100), 30), EXPLODING, paths=2**14)
    agrees(found, 50.44504, 0.1, 2 * found.bias)
    assert found.bias < 0.3


@pytest.mark.slow
def test_steps_that_the_variance_outpaces_are_shortened():
    digital, model = jm.European(jm.DigitalCall(18.3), 24), jm.Heston(100, 0.04, 0.005, 3.5, 0.27, 1.9, 0.75)
    found = jm.price(digital, model, paths=2**14)
    agrees(found, jm.reference.price(digital, model), 3e-4, 2 * found.bias)
    assert jax.jit(lambda model: jm.price(digital, model, paths=64).status)(model) == jm.Status.STEPS_TOO_LONG


def test_a_reference_asian_with_a_large_variance():
    option, model = jm.Asian(jm.Call(100), np.arange(1, 5) * 3.0), jm.BlackScholes(100, 0.1, 2.4)
    found = jm.price(option, model)
    agrees(found, jm.reference.price(option, model), 0.01)
    assert 0.9 < found.value / (100 * np.exp(0.1 * (option.fixings - 12)).mean()) < 1


def test_a_large_total_variance():
    pair = jm.BlackScholes([100, 100], 0.03, [3, 1], correlation=0.3)
    agrees(jm.price(jm.European(jm.OnBasket(jm.Call(0), [1, -1]), 5), pair), 99.86332, 0.03)
    for vol in (0.2, 1, 3):
        model = jm.BlackScholes(100, 0.03, vol)
        right = independent.lookback_call(100, 10, model)
        agrees(jm.price(jm.Lookback(jm.Call(100), 10), model), right, 1e-3 * right)


@pytest.mark.parametrize("model", [jm.Merton(100, 0.03, 0.15, 0.1, -0.3, 0.1), NIG], ids=["Merton", "NIG"])
def test_rare_jumps_have_true_error_bars(model):
    put = jm.European(jm.Put(90), 1 / 365)
    right = jm.reference.price(put, model)
    for key in range(40):
        agrees(jm.price(put, model, key, paths=8192), right, 0.06 * right)


class Leaking(jm.CustomModel):
    """It forgets the convexity term, so its spot is no martingale."""

    spot: float = 100.0
    rate: float = 0.05
    dividend_yield: float = 0.0

    def step(self, state, spot, time, wait, normals):
        return 0.0, 0.04 * wait, state


def test_what_cannot_be_trusted_says_so():
    with pytest.warns(jm.AccuracyWarning, match="FORWARD_MISSED"):
        jm.price(jm.European(jm.Put(100), 1), Leaking(), paths=4096, method=TimeGrid(steps=2))
    with pytest.warns(jm.AccuracyWarning, match="HEAVY_TAIL|FORWARD_MISSED"):
        jm.price(jm.European(jm.Call(100), 5), jm.BlackScholes(100, 0.03, 1.6), method=TimeGrid(()))
    with pytest.warns(jm.AccuracyWarning, match="HEAVY_TAIL"):
        jm.expectation(lambda z: jnp.exp(5 * z))


@pytest.mark.slow
def test_an_infinite_variance_is_known_in_advance():
    with pytest.warns(jm.AccuracyWarning, match="HEAVY_TAIL|FORWARD_MISSED"):
        jm.price(jm.KnockOut(jm.European(jm.Call(100), 3), lower=50), EXPLODING, paths=2048)


def test_a_spread_may_have_a_negative_strike():
    pair = jm.BlackScholes([90, 100], 0.03, [0.2, 0.25], correlation=0.8)
    agrees(jm.price(jm.European(jm.OnBasket(jm.Call(-5), [1, -1]), 1), pair), 3.620793, 1e-3)


@pytest.mark.slow
def test_derivatives_by_a_spreads_strike():
    pair = jm.BlackScholes([90, 100], 0.03, [0.2, 0.25], correlation=0.8)

    def option(payoff):
        return jm.European(jm.OnBasket(payoff, [1, -1]), 1)

    digital = jm.price(option(jm.DigitalCall(-5)), pair)
    found = jm.sensitivities(option(jm.Call(-5)), pair).contract.payoff.payoff.strike
    agrees(found, -digital.value, 0.02, 4.5 * digital.stderr)
    at_zero = jm.sensitivities(option(jm.DigitalCall(0)), pair, paths=2048)
    assert set(at_zero.refused) == {"contract.payoff.payoff.strike", "contract.payoff.weights"}
    assert np.isfinite(at_zero.model.spot.value).all()


@pytest.mark.slow
def test_an_american_exchange_option_and_its_rules_loss():
    pair = jm.BlackScholes([100, 100], 0.05, [0.3, 0.3], [0.1, 0.02], correlation=0.8)
    option, right = jm.American(jm.OnBasket(jm.Call(0), [1, -1]), 2), independent.exchange(jm.American, 2, pair)
    found = jm.price(option, pair)
    agrees(found, right, 0.007, 2 * found.bias)
    assert found.bias < 0.005


@pytest.mark.slow
def test_the_loss_of_a_rule_from_few_paths_is_in_the_bias():
    method = jm.methods.LeastSquares(jm.controls.EuropeanAtExercise(), fit_paths=2048)
    found = jm.price(jm.Bermudan(jm.Put(100), np.arange(1, 65) / 64), AT_THE_MONEY, method=method, paths=2**18)
    loss = 6.081178 - found.value
    assert loss > 4 * found.stderr
    assert loss / 3 < found.bias < 5 * loss


def test_an_american_put_whose_drift_dwarfs_its_vol():
    """The life is so long that the put is all but perpetual (McKean 1965)."""
    for rate, vol, maturity in ((0.2, 0.05, 5), (0.5, 0.02, 3)):
        power = 2 * rate / vol**2
        right = 100 / (power + 1) * (power / (power + 1)) ** power
        found = jm.price(jm.American(jm.Put(100), maturity), jm.BlackScholes(100, rate, vol))
        agrees(found, right, 1e-5, 2 * found.bias)
        assert found.bias < 5e-3 * right


def test_references_far_out_and_soon():
    model, day = jm.VarianceGamma(100, 0.03, 0.2, 0.25, -0.15), 1 / 365
    random = np.random.default_rng(0)
    clock = random.gamma(day / 0.25, 0.25, 10**6)
    drift = (0.03 + np.log(1 - 0.25 * (0.02 - 0.15)) / 0.25) * day
    spots = 100 * np.exp(drift - 0.15 * clock + 0.2 * np.sqrt(clock) * random.normal(size=len(clock)))
    for strike in (99, 100.04, 100.05):
        found = jm.reference.price(jm.European(jm.DigitalPut(strike), day), model)
        assert found == pytest.approx(np.mean(spots < strike), abs=1.2e-3)
    calm = jm.Heston(100, 0.02, 0.04, 1.5, 0.04, 0, -0.7)
    far = jm.European(jm.Call(150), 0.05)
    assert jm.reference.price(far, calm) == pytest.approx(black_scholes(1, 100, 150, 0.05, 0.02, 0.2), rel=1e-3, abs=0)
    assert 0 < jm.reference.price(far, jm.Heston(100, 0.02, 0.04, 1.5, 0.04, 0.5, -0.7)) < 1e-20


@pytest.mark.slow
def test_the_fourier_control_on_a_short_digital():
    digital, model = jm.European(jm.DigitalPut(100.04), 1 / 365), jm.VarianceGamma(100, 0.03, 0.2, 0.25, -0.15)
    found = jm.price(digital, model, method=TimeGrid(jm.controls.FourierEuropean()))
    agrees(found, jm.reference.price(digital, model), 2e-3)


@pytest.mark.parametrize("family", ["lognormal-call", "merton-put"])
def test_the_sweep(family):
    outcomes = sweep.sweep(family, 12, 0, 2**13)
    assert outcomes["FAULT"] == 0
    assert outcomes["right"] >= 12


def test_weighted_draws_in_a_batch_equal_those_alone():
    def value(vol):
        return jm.price(jm.Lookback(jm.Call(100), 10), jm.BlackScholes(100, 0.03, vol), paths=2048).value

    np.testing.assert_allclose(jax.vmap(value)(jnp.array([0.2, 3.0])), [value(0.2), value(3.0)], rtol=1e-10)
