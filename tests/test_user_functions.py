"""Payoffs, barriers, models and bases that the user writes, and how the library gets on with the rest of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as jm
from experiments import independent
from jaxmc.core._tracing import trace
from jaxmc.methods import LeastSquares, TimeGrid
from tests.support import AT_THE_MONEY, agrees, black_scholes, curvature, slope

CALL = jm.European(jm.Call(100), 1)
SETTINGS = {}


class Lognormal(jm.CustomModel):
    spot: float = 100.0
    rate: float = 0.05
    vol: float = 0.2
    dividend_yield: float = 0.0

    smooth = True

    def step(self, state, spot, time, wait, normals):
        variance = (SETTINGS.get("scale", 1.0) * self.vol) ** 2 * wait
        return -variance / 2, variance, state


def test_a_model_follows_what_it_reads(monkeypatch, compilations):
    for scale in (1.0, 2.0):
        compilations.clear()
        monkeypatch.setitem(SETTINGS, "scale", scale)
        agrees(jm.price(CALL, Lognormal(), paths=2048), black_scholes(1, 100, 100, 1, 0.05, 0.2 * scale), 1e-6, 1e-6)
    assert not compilations


@pytest.mark.slow
def test_a_basis_follows_what_it_reads(monkeypatch):
    def basis(spot):
        return (spot / 100) ** (SETTINGS["step"] * jnp.arange(4.0))

    put, found = jm.Bermudan(jm.Put(110), np.arange(1, 9) / 8), []
    for step in (0.0, 1.0):
        monkeypatch.setitem(SETTINGS, "step", step)
        found.append(jm.price(put, AT_THE_MONEY, method=LeastSquares((), basis=basis, fit_paths=2**14)))
    right = jm.reference.price(put, AT_THE_MONEY)
    assert found[0].value < right - 10 * found[0].stderr
    agrees(found[1], right, 0.02, 0.03)


def test_a_derivative_rule_follows_what_it_reads(monkeypatch):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda primals, tangents: (primals[0], SETTINGS["slope"] * tangents[0]))
    for factor in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "slope", factor)
        found = jax.grad(lambda shift: jm.expectation(lambda z: same(z + shift), paths=64).value)(0.0)
        assert float(found) == pytest.approx(factor)


def test_float32_tables_in_a_barrier():
    times, levels = np.array([0, 1], np.float32), jnp.array([80, 90], jnp.float32)
    touch = jm.Touch(1, 1, lower=lambda t: jnp.interp(t, times, levels))
    right = jm.reference.price(jm.Touch(1, 1, lower=jm.curves.Linear(80, 10)), AT_THE_MONEY)
    agrees(jm.price(touch, AT_THE_MONEY), right, 1e-4, 1e-5)


JUMPS = {
    "where": lambda x, level: jnp.where(x > level, 1.0, 0.0),
    "over abs": lambda x, level: (x - level) / jnp.abs(x - level),
    "abs over": lambda x, level: jnp.abs(x - level) / (x - level),
    "over a root": lambda x, level: (x - level) * jax.lax.rsqrt((x - level) ** 2),
    "max over": lambda x, level: jnp.maximum(x - level, 0) / (x - level),
    "floor": lambda x, level: jnp.floor(x / level),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_derivative_that_moves_a_jump_is_refused(name):
    def value(level):
        return jm.price(jm.European(lambda spot: JUMPS[name](spot, level), 1), AT_THE_MONEY).value

    with pytest.raises(jm.InputError, match="payoff has a jump that moves.*Piecewise"):
        jax.grad(value)(103.0)


def test_jumps_of_barriers_and_paths_are_refused_too():
    def touch(time):
        return jm.Touch(1, 1, lower=lambda t: 80 + 5 * JUMPS["over abs"](t, time))

    def note(level):
        return jm.PathOption(lambda spots: JUMPS["where"](spots.min() / 100, level), np.arange(1, 13) / 12)

    for contract, at in ((touch, 0.41), (note, 0.7)):
        with pytest.raises(jm.InputError, match="jump that moves"):
            jax.grad(lambda x, contract=contract: jm.price(contract(x), AT_THE_MONEY).value)(at)


def test_what_only_looks_like_a_jump_keeps_its_derivative():
    for function in (lambda s: 20 / s, lambda s: (s - 9) / (1 + jnp.abs(s - 9)), lambda s: jnp.maximum(s - 9, 0) / s):
        assert not trace("payoff", function).may_jump

    def value(strike):
        return jm.price(jm.European(lambda spot: jnp.where(spot > strike, spot - strike, 0), 1), AT_THE_MONEY).value

    right = slope(lambda strike: black_scholes(1, 100, strike, 1, 0.05, 0.2), 100, 1e-3)
    assert float(jax.grad(value)(100.0)) == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
def test_sensitivities_leave_out_a_jumps_level_only():
    payoff = jax.tree_util.Partial(lambda level, cash, spot: jnp.where(spot > level, cash, 0.0), 100.0, 3.0)
    found = jm.sensitivities(jm.European(payoff, 1), AT_THE_MONEY)
    level, cash = found.contract.payoff.args
    assert level is None
    assert len(found.refused) == 1
    agrees(cash, np.exp(-0.05) * stats.norm.cdf(0.15), 1e-4)


def test_greeks_of_a_path_option_that_pays_on_each_date():
    """A coupon on each date above 100 is a strip of digitals."""
    dates = np.array([1.0, 2.0, 3.0])

    def value(spot=100, rate=0.05, vol=0.2):
        scores = (np.log(spot / 100) + (rate - vol**2 / 2) * dates) / (vol * np.sqrt(dates))
        return 8 * np.exp(-rate * dates) @ stats.norm.cdf(scores)

    strip = jm.PathOption(lambda spots: jnp.where(spots > 100, 8.0, 0.0), dates, pay="dates")
    found = jm.greeks(strip, AT_THE_MONEY, paths=2**18)
    agrees(found.price, value(), 2e-3)
    agrees(found.delta, slope(value, 100, 0.01), 2e-4)
    agrees(found.gamma, curvature(value, 100, 0.01), 1e-4)
    agrees(found.vega, slope(lambda x: value(vol=x), 0.2, 1e-4), 0.2)
    agrees(found.rho, slope(lambda x: value(rate=x), 0.05, 1e-4), 0.1)


@pytest.mark.slow
def test_greeks_under_a_local_vol():
    def value(spot):
        """The formula is for a spot of 100, so the strike is scaled."""
        return spot / 100 * independent.constant_elasticity_put(1e4 / spot, 1, 2 / np.sqrt(spot), -0.5)

    found = jm.greeks(jm.European(jm.Put(100), 1), jm.LocalVol(100, 0, lambda t, spot: 2 / jnp.sqrt(spot)), paths=2**14)
    agrees(found.delta, slope(value, 100, 0.1), 1e-3, 2 * found.delta.bias)
    agrees(found.gamma, curvature(value, 100, 0.1), 1e-3, 2 * found.gamma.bias)
    later = slope(lambda end: independent.constant_elasticity_put(100, end, 0.2, -0.5), 1, 1e-3)
    agrees(found.theta, -later, 0.02, 2 * found.theta.bias)
    assert max(found.delta.bias, found.gamma.bias, found.theta.bias / 10) < 2e-3


@pytest.mark.slow
def test_greeks_under_a_model_of_ones_own():
    out = jm.KnockOut(CALL, lower=90)
    found = jm.greeks(out, Lognormal(), method=TimeGrid(steps=8))

    def value(spot=100, rate=0.05, vol=0.2):
        return jm.reference.price(out, jm.BlackScholes(spot, rate, vol))

    agrees(found.delta, slope(value, 100, 0.1), 0.01)
    agrees(found.gamma, curvature(value, 100, 0.1), 3e-3)
    agrees(found.vega, slope(lambda x: value(vol=x), 0.2, 1e-3), 1)
    agrees(found.rho, slope(lambda x: value(rate=x), 0.05, 1e-3), 0.3)


@pytest.mark.slow
def test_greeks_of_the_general_regression():
    """A model of one's own takes the general regression, even if it is Black-Scholes."""
    put = jm.Bermudan(jm.Put(105), np.arange(1, 5) / 4)
    method = LeastSquares(fit_paths=2**15)
    found = jm.greeks(put, Lognormal(), method=method, paths=2**14)

    def value(spot=100, rate=0.05, vol=0.2):
        return jm.reference.price(put, jm.BlackScholes(spot, rate, vol))

    agrees(found.price, value(), 0.02, 5e-3)
    agrees(found.delta, slope(value, 100, 1), 0.01)
    agrees(found.gamma, curvature(value, 100, 1), 6e-3)
    agrees(found.vega, slope(lambda x: value(vol=x), 0.2, 5e-3), 1.5)
    agrees(found.rho, slope(lambda x: value(rate=x), 0.05, 5e-3), 0.3)
    gamma = jax.hessian(lambda spot: jm.price(put, Lognormal(spot), method=method, paths=2**14).value)(100.0)
    assert float(gamma) == pytest.approx(float(found.gamma.value), rel=1e-6)


@pytest.mark.slow
def test_no_tracer_leaks():
    def value(level):
        touch = jm.Touch(1, 1, lower=lambda t: level + 5 * t, dates=[1])
        return jm.price(touch, AT_THE_MONEY, method=TimeGrid(), paths=2**14).value

    with jax.checking_leaks():
        found = (
            jax.jit(jax.grad(lambda m: jm.price(CALL, m, paths=4096).value))(AT_THE_MONEY).spot,
            jax.jit(value)(80.0),
        )
    assert found == pytest.approx([0.636831, np.exp(-0.05) * stats.norm.cdf(np.log(0.85) / 0.2 - 0.15)], abs=1e-3)


def test_matrix_products_ask_for_full_precision():
    def priced(model):
        return jm.price(jm.Bermudan(jm.OnMax(jm.Call(100)), [0.5, 1]), model).value

    lines = jax.jit(priced).lower(jm.BlackScholes([100, 100], 0.05, 0.2)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert len(products) > 5
    assert all("HIGHEST" in line for line in products)
