"""One barrier, watched throughout."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as jm
from jaxmc.curves import Interpolated, LinearSine
from tests.support import BASE, agrees, black_scholes, one_touch

WAVE = LinearSine(79, -10, 5, 15, 0.2)


def touch(lower, maturity=1):
    return jm.Touch(5, maturity, lower=lower)


@pytest.mark.parametrize(
    ("curve", "printed", "error"),
    [
        (LinearSine(80, 10, 0, 1), 4.23219, 1.7e-4),
        (LinearSine(80, -10, 0, 1), 2.77827, 2.5e-4),
        (LinearSine(79, 10, 5, 15, 0.2), 4.13732, 1.8e-4),
        (WAVE, 2.62100, 2.5e-4),
    ],
)
def test_table_3_6(curve, printed, error):
    """The benchmarks of Chirayukool (2011), from 10^8 paths, and finite differences."""
    estimate = jm.price(touch(curve), BASE, tolerance=1e-4)
    agrees(estimate, printed, 1e-4, 4 * error)
    agrees(estimate, jm.reference.price(touch(curve), BASE), 1e-4, 1e-5)


@given(
    st.floats(0.5, 0.9999),
    st.floats(0.01, 10),
    st.floats(0.0, 0.15),
    st.floats(0.03, 1),
    st.sampled_from([1e-4, 1, 1e8]),
)
def test_flat_barrier_at_any_scale(level, maturity, rate, vol, spot):
    estimate = jm.price(touch(spot * level, maturity), jm.BlackScholes(spot, rate, vol))
    agrees(estimate, 5 * one_touch(spot, spot * level, maturity, rate, vol), 1e-4, 1e-9)


@pytest.mark.parametrize("curve", [80, LinearSine(80, 10, 0, 1), WAVE])
@pytest.mark.slow
def test_error_bars_are_true(curve):
    exact = jm.price(touch(curve), BASE, 999, paths=2**21).value
    low, high = np.transpose([jm.price(touch(curve), BASE, key, paths=4096).interval() for key in range(400)])
    assert np.mean((low <= exact) & (exact <= high)) >= 0.91


def rough(height, centre, width, kink, cusp, jump):
    def level(t):
        bump = height * jnp.exp(-(((t - centre) / width) ** 2))
        return (
            75 + bump - kink * jnp.abs(t - 0.37) - cusp * jnp.sqrt(jnp.abs(t - 0.61)) + jnp.where(t < 0.45, 0.0, jump)
        )

    return touch(level)


@pytest.mark.parametrize(
    "contract",
    [
        pytest.param(touch(LinearSine(78, 0, 3, 120)), marks=pytest.mark.slow),
        rough(12.0, 0.3, 0.005, 0.0, 0.0, 0.0),
        rough(0.0, 0.3, 1.0, 30.0, 0.0, 0.0),
        rough(8.0, 0.6, 1.0, 0.0, 15.0, 0.0),
        rough(3.0, 0.2, 0.3, 0.0, 0.0, 10.0),
        rough(8.0, 0.4, 0.5, 0.0, 0.0, -10.0),
    ],
    ids=["fast wiggles", "narrow bump", "kink", "cusp", "jump up", "jump down"],
)
def test_rough_curves(contract):
    agrees(jm.price(contract, BASE, tolerance=2e-3), jm.reference.price(contract, BASE), 2e-3, 2e-4)


def test_a_spike_between_samples_is_reported():
    spike = Interpolated([0.3, 0.3 + 1e-9, 0.3 + 2e-9], [75, 90, 75])
    estimate = jax.jit(jm.price)(touch(spike), BASE)
    assert estimate.status == jm.Status.CONTOUR_CROSSES_BARRIER
    assert np.isnan(estimate.value)


def test_a_walk_cut_short_is_reported():
    with pytest.warns(jm.AccuracyWarning, match="WALK_CUT_SHORT"):
        assert np.isnan(jm.price(touch(WAVE), BASE, method=jm.methods.ContourWalk(max_steps=2, digitals=0)).value)


def test_a_curve_that_goes_below_zero_is_refused():
    with pytest.raises(jm.InputError, match=r"contract\[1\]: lower is .* at t = 0.8"):
        jm.price([touch(WAVE), touch(LinearSine(80, -100, 0, 1))], BASE)


def test_certain_outcomes():
    rising = LinearSine(80, 20, 0, 1)
    for vol in (0, 1e-6):
        agrees(
            jm.price(touch(rising), jm.BlackScholes(85, 0.05, vol)),
            jm.reference.price(touch(rising), jm.BlackScholes(85, 0.05, 0)),
            1e-6,
            1e-7,
        )
    assert jm.price(touch(85), BASE).value == jm.price(touch(90, 0), BASE).value == 5
    assert jm.price(touch(80, 0), BASE).value == 0


@pytest.mark.slow
def test_knock_in_and_out_add_up_on_an_upper_curve():
    option, ceiling = jm.European(jm.Call(80), 1), LinearSine(110, -10, 3, 9)
    knocked_in, knocked_out = jm.price([jm.KnockIn(option, upper=ceiling), jm.KnockOut(option, upper=ceiling)], BASE)
    assert knocked_in.value + knocked_out.value == pytest.approx(black_scholes(1, 85, 80, 1, 0.05, 0.2), abs=1e-9)
    agrees(knocked_out, jm.reference.price(jm.KnockOut(option, upper=ceiling), BASE), 1e-3, 1e-5)


def test_functions_that_differ_in_numbers_share_a_compilation(compilations):
    first = jm.price(rough(1.0, 0.3, 0.2, 0.0, 0.0, 0.0), BASE)
    compilations.clear()
    second = jm.price(rough(6.0, 0.4, 0.3, 1.0, 0.0, 0.0), jm.BlackScholes(84, 0.01, 0.3), 5, tolerance=1e-2)
    assert not compilations
    assert second.value > first.value


def test_float32_counts_its_rounding():
    contract = touch(LinearSine(80, 10, 0, 1))
    exact = jm.price(contract, BASE).value.item()
    with jax.enable_x64(False):
        estimate = jm.price(contract, BASE)
        assert estimate.value.dtype == jnp.float32
        assert estimate.stderr > 1e-7 * exact
        agrees(estimate, exact, 1e-4)
