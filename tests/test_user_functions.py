"""Payoffs, barriers, models and bases that the user writes, and how the library gets on with the rest of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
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


def backwards_tanh():
    function = jax.custom_vjp(jnp.tanh)
    function.defvjp(lambda x: (function(x), x), lambda x, g: (SETTINGS.get("slope", 1) * g * (1 - function(x) ** 2),))
    return function


def host_tanh(x, vmap_method="expand_dims"):
    return jax.pure_callback(np.tanh, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method=vmap_method)


def watched_tanh(x):
    jax.debug.callback(lambda x: None, x)
    return jnp.tanh(x)


ruled_tanh = jax.custom_jvp(lambda x: host_tanh(x, None))
ruled_tanh.defjvp(lambda xs, moves: (ruled_tanh(*xs), moves[0] * (1 - host_tanh(xs[0], None) ** 2)))


def option_on(function, scale=100.0):
    return jm.European(lambda spot: function(spot / scale), 1)


@pytest.mark.parametrize(
    ("function", "order", "smooth"),
    [(backwards_tanh(), 2, True), (watched_tanh, 2, True), (ruled_tanh, 1, False), (host_tanh, 0, False)],
    ids=["custom_vjp", "debug.callback", "callback with a rule", "callback"],
)
def test_a_traced_function_has_the_derivatives_that_its_rules_give(function, order, smooth):
    """Payoffs, barriers, local vols, bases, models and contracts are all traced in this way."""
    traced, points = trace("payoff", lambda x: 3 * function(x)), np.array([0.3, 0.8])
    assert traced.may_jump != smooth
    own, plain = lambda x: traced(x), lambda x: 3 * jnp.tanh(x)
    for taken in range(3):
        expected = jax.jit(plain)(points) if taken <= order else np.full(2, np.nan)
        np.testing.assert_allclose(jax.jit(own)(points), expected, rtol=1e-12)
        own, plain = (lambda x, f=f: jax.jvp(f, (x,), (jnp.ones(2),))[1] for f in (own, plain))


def test_a_payoff_with_a_custom_vjp_has_its_greeks_and_compiles_once(compilations):
    def found(function):
        greeks = jm.greeks(option_on(function), AT_THE_MONEY, which="gamma", paths=64)
        return float(greeks.price.value), float(greeks.gamma.value)

    right = found(jnp.tanh)
    assert found(backwards_tanh()) == pytest.approx(right, rel=1e-12)
    compilations.clear()
    found(backwards_tanh())
    assert not compilations


def test_a_custom_vjp_follows_what_it_reads(monkeypatch):
    function, slope_of = backwards_tanh(), jax.jit(lambda traced: jax.grad(traced)(0.0))
    for factor in (1.0, 3.0):
        monkeypatch.setitem(SETTINGS, "slope", factor)
        assert slope_of(trace("payoff", function)) == factor


def test_a_callback_is_priced_and_its_derivatives_are_refused():
    option = option_on(lambda x: host_tanh(x, None))
    right = stats.norm.expect(lambda z: np.exp(-0.05) * np.tanh(np.exp(0.03 + 0.2 * z)), lb=-9, ub=9)
    assert float(jm.price(option, AT_THE_MONEY, paths=256).value) == pytest.approx(right, rel=1e-10)
    for verb in (jm.greeks, jm.sensitivities):
        with pytest.raises(jm.InputError, match="payoff has no derivative: a callback"):
            verb(option, AT_THE_MONEY)
    for name, terms in {
        "payoff": lambda x: (option_on(host_tanh, x), AT_THE_MONEY),
        "lower": lambda x: (jm.Touch(1, 1, lower=lambda t: 0.8 * x + host_tanh(t)), AT_THE_MONEY),
        "vol": lambda x: (CALL, jm.LocalVol(x, 0.05, lambda t, spot: 0.2 * host_tanh(100 / spot))),
    }.items():
        with pytest.raises(jm.InputError, match=f"{name} has no derivative"):
            jax.grad(lambda x, terms=terms: jm.price(*terms(x)).value)(100.0)
    with pytest.raises(jm.InputError, match="function has no derivative"):
        jax.grad(lambda x: jm.expectation(lambda z: host_tanh(z + x)).value)(0.0)


def test_a_callback_with_one_rule_has_a_delta_and_no_gamma():
    found = jm.greeks(option_on(ruled_tanh), AT_THE_MONEY, which=("delta", "gamma"), paths=256)
    growth = lambda z: np.exp(0.03 + 0.2 * z)  # noqa: E731
    right = stats.norm.expect(lambda z: np.exp(-0.05) * growth(z) / np.cosh(growth(z)) ** 2 / 100, lb=-9, ub=9)
    assert float(found.delta.value) == pytest.approx(right, rel=1e-10)
    assert list(found.refused) == ["gamma"]
    assert "payoff has no further derivative" in found.refused["gamma"]


def test_a_rule_that_closes_over_a_moving_number_is_refused():
    def value(scale):
        scaled = jax.custom_vjp(lambda x: scale * x)
        scaled.defvjp(lambda x: (scale * x, None), lambda _, g: (scale * g,))
        return jm.price(option_on(scaled), AT_THE_MONEY).value

    with pytest.raises(jm.InputError, match="closes over a traced number"):
        jax.grad(value)(2.0)


def test_side_effects_are_refused():
    for function in (lambda x: io_callback(np.tanh, x, x), lambda x: jax.debug.print("{}", x, ordered=True) or x):
        with pytest.raises(jm.InputError, match="payoff has a side effect"):
            jm.price(option_on(function), AT_THE_MONEY)


def test_a_method_of_ones_own_may_print_and_says_what_it_cannot_differentiate():
    seen = []

    class Watched(jm.extend.CustomMethod):
        derivatives = 1

        def fits(self, contract, model):
            return True

        def prepare(self, contract, model):
            level = backwards_tanh()(model.vol)
            jax.debug.callback(lambda x: seen.append(x.size), level)

            def values(draws):
                jax.debug.callback(lambda x: seen.append(x.size), model.spot * draws.uniform(0))
                return jnp.full(draws.size, level)

            return values

    assert float(jm.price(CALL, AT_THE_MONEY, method=Watched(), paths=4096).value) == pytest.approx(np.tanh(0.2))
    jax.effects_barrier()
    assert sorted(seen) == [1, 2048, 2048]
    with pytest.raises(jm.InputError, match="Watched has a custom_vjp"):
        jm.greeks(CALL, AT_THE_MONEY, which="vega", method=Watched())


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
