"""The default steps leave a bias that is small, and each figure knows its own."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc as jm
from experiments import independent
from tests.support import agrees, slope

CALL = jm.European(jm.Call(100), 1)
NOTE = jm.Autocallable(7 / 365 + np.arange(4) / 4, 100, coupon=0.03, knock_in=0.7)


@pytest.fixture(scope="module")
def skew():
    return jm.LocalVol.from_quotes(independent.equity_quotes(eta=1.1), 100, 0.03)


def test_the_forward_equation_has_the_greeks_of_a_backward_one(skew):
    right = independent.european_on_a_grid(CALL, skew)
    found = jm.greeks(CALL, skew, which=("delta", "gamma"), method=jm.methods.Analytic())
    for order, figure in enumerate((found.price, found.delta, found.gamma)):
        assert float(figure.value) == pytest.approx(float(right(100, order)), rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "solve", "paths", "noise"),
    [(CALL, independent.european_on_a_grid, 2**14, 6e-3), (NOTE, independent.note_on_a_grid, 2**17, 8e-3)],
    ids=["call", "note"],
)
def test_delta_on_an_equity_skew(skew, contract, solve, paths, noise):
    right, found = solve(contract, skew), jm.sensitivities(contract, skew, paths=paths)
    agrees(found.price, right(100), 0.02, 5e-3)
    agrees(found.model.spot, right(100, 1), noise, 1e-3)


@pytest.mark.slow
def test_a_notes_odds_on_an_equity_skew(skew):
    called = independent.on_a_grid(skew, [7 / 365], lambda _, spots, __: spots >= 100)(100) * np.exp(0.03 * 7 / 365)
    found = jm.note_outcomes(NOTE, skew, paths=2**14).ends
    assert abs(found.value[0] - called) < 4.5 * found.stderr[0] + 2 * found.bias[0] < 0.015
    assert np.all(found.bias > 0)


@pytest.mark.slow
def test_a_reverse_sweep_gives_each_derivative_its_own_bias():
    """It is the change in that derivative on half the steps, as forward mode finds it."""
    knots, coarse = jnp.linspace(50, 200, 8), jm.methods.TimeGrid(steps=4)
    smile = jm.LocalVol(100, 0.03, Partial(lambda vols, t, spot: jnp.interp(spot, knots, vols), 2 / jnp.sqrt(knots)))
    swept = jm.sensitivities(CALL, smile, method=coarse, paths=2**11).model
    pushed = jm.greeks(CALL, smile, which=("delta", "vega"), method=coarse, paths=2**11)
    assert np.allclose([swept.spot.bias, swept.shift.bias], [pushed.delta.bias, pushed.vega.bias], rtol=1e-6, atol=0)
    assert swept.spot.bias > 0


@pytest.mark.slow
@pytest.mark.parametrize("terms", [(0.3, 4, 0.35, 3, 0.1), (0.023, 8.4, 0.05, 3.8, -0.7)])
def test_a_cliquet_where_the_variance_is_often_at_zero(terms):
    dates, model = np.arange(1, 61) / 12, jm.Heston(100, 0.03, *terms)
    found = jm.price(jm.Cliquet(dates, local_floor=-0.02, local_cap=0.02), model)
    agrees(found, independent.heston_cliquet(dates, -0.02, 0.02, model), 0.035, 0.03)


def test_steps_are_added_while_the_bias_stands_out():
    """A vol that soars as the spot falls is gentle at the spots from which the first count is chosen."""
    put, model = jm.European(jm.Put(60), 5), jm.LocalVol(100, 0, lambda t, spot: 0.2 * (spot / 100) ** -1.5)
    found, right = jm.price(put, model, paths=2**14), independent.constant_elasticity_put(60, 5, 0.2, -1.5)
    assert found.bias < 4 * found.stderr + 5e-4 * right
    agrees(found, right, 0.02, 2 * found.bias)


@pytest.mark.slow
def test_a_date_just_after_a_change_of_the_model_keeps_its_delta():
    """A step from the one to the other would be too short for any path to meet the trigger in it."""

    def value(spot):
        return jm.reference.price(digital, jm.BlackScholes(spot, 0.03, 0.2))

    digital, note = jm.European(jm.DigitalCall(100), 1 / 12), jm.Autocallable([1 / 12], 100, coupon=0.01, knock_in=0.1)
    model = jm.LocalVol(100, jm.TermStructure([0.08333333], [0.03, 0.03]), lambda t, spot: 0.2)
    agrees(jm.greeks(note, model, which="delta", paths=2**13).delta, slope(value, 100, 0.01), 2e-3)
