import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as jm
from tests.support import AT_THE_MONEY, agrees, black_scholes

CALL = jm.European(jm.Call(100), 1)
VALUE = black_scholes(1, 100, 100, 1, 0.05, 0.2)
SAMPLERS = [jm.Sobol(), jm.PseudoRandom(), jm.PseudoRandom(antithetic=True)]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_error_bars_are_true(sampler):
    estimates = [jm.price(CALL, AT_THE_MONEY, key, paths=4096, sampler=sampler) for key in range(400)]
    low, high = np.transpose([estimate.interval() for estimate in estimates])
    assert np.mean((low <= VALUE) & (high >= VALUE)) >= 0.91
    values, errors = np.transpose([(estimate.value, estimate.stderr) for estimate in estimates])
    assert values.std() == pytest.approx(errors.mean(), rel=0.16)


@pytest.mark.parametrize(("sampler", "tolerance"), list(zip(SAMPLERS, [1e-5, 5e-3, 5e-3], strict=True)))
def test_tolerance_is_reached(sampler, tolerance):
    estimate = jm.price(CALL, AT_THE_MONEY, tolerance=tolerance, sampler=sampler)
    agrees(estimate, VALUE, tolerance)
    assert estimate.stderr > tolerance / 5


def test_paths_round_up_and_keys_repeat():
    assert jm.price(CALL, AT_THE_MONEY, paths=5000).paths == 8192
    assert jm.price(CALL, AT_THE_MONEY, paths=5000, sampler=jm.PseudoRandom()).paths == 6144
    assert jm.price(CALL, AT_THE_MONEY, paths=100).paths == 128
    same = {
        float(jm.price(CALL, AT_THE_MONEY, key).value)
        for key in (7, np.int64(7), jax.random.PRNGKey(7), jax.random.key(7))
    }
    assert len(same) == 1
    assert float(jm.price(CALL, AT_THE_MONEY, 8).value) not in same


@pytest.mark.parametrize("limits", [{"tolerance": 1e-6, "paths": 8192}, {"tolerance": 1e-20}])
def test_an_unreachable_tolerance_says_so(limits):
    with pytest.warns(jm.AccuracyWarning, match="TOLERANCE_NOT_REACHED"):
        estimate = jm.price(CALL, AT_THE_MONEY, **limits)
    assert estimate.paths <= 2**16
    assert "TOLERANCE_NOT_REACHED" in repr(estimate)


def test_seeing_no_payoff_is_not_success():
    def above(strike):
        return jm.European(lambda spot: jnp.maximum(spot - strike, 0.0), 1)

    with pytest.warns(jm.AccuracyWarning, match="NO_PAYOFF_SEEN"):
        jm.price(above(1e4), AT_THE_MONEY, tolerance=1e-3, paths=2**14)
    agrees(jm.price(above(100.0), AT_THE_MONEY), VALUE, 1e-5)
    with pytest.warns(jm.AccuracyWarning, match="NOT_FINITE"):
        assert np.isnan(jm.price(above(np.nan), AT_THE_MONEY).value)


@given(
    st.floats(0.2, 5), st.floats(0.01, 10), st.floats(-0.05, 0.2), st.floats(0.01, 1.5), st.sampled_from([1e-4, 1, 1e8])
)
def test_european_options_at_any_scale(moneyness, maturity, rate, vol, spot):
    model = jm.BlackScholes(spot, rate, vol, 0.02)
    for sign, payoff in ((1, jm.Call), (-1, jm.Put)):
        exact = black_scholes(sign, spot, spot * moneyness, maturity, rate, vol, 0.02)
        agrees(jm.price(jm.European(payoff(spot * moneyness), maturity), model), exact, 1e-5 * spot, 1e-12 * spot)


def test_the_number_of_cores_changes_nothing(monkeypatch):
    def figures():
        estimate = jm.price(CALL, AT_THE_MONEY, tolerance=0.05, sampler=jm.PseudoRandom())
        return [float(x) for x in (estimate.value, estimate.stderr, estimate.paths)]

    in_one_program = jax.jit(lambda: jm.price(CALL, AT_THE_MONEY, tolerance=0.05, sampler=jm.PseudoRandom()).value)()
    found = []
    for cores in (1, 2, 7):
        monkeypatch.setattr("jaxmc.core._cores.cores", lambda cores=cores: cores)
        found.append(figures())
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-11)
    assert found[0][0] == pytest.approx(float(in_one_program), rel=1e-11)


def test_certain_outcomes_are_exact():
    assert jm.price(jm.European(jm.Call(90), 0), AT_THE_MONEY).value == 10
    agrees(jm.price(CALL, jm.BlackScholes(100, 0.05, 0)), 100 - 100 * np.exp(-0.05), 1e-12)


def test_a_bad_traced_input_spoils_its_own_element_only():
    def priced(vol):
        return jm.price(CALL, jm.BlackScholes(100, 0.05, vol))

    batch = jax.jit(jax.vmap(priced))(jnp.array([0.2, -0.2, np.nan]))
    assert list(batch.status) == [jm.Status.OK, jm.Status.BAD_INPUT, jm.Status.BAD_INPUT]
    assert batch.value[0] == pytest.approx(float(priced(0.2).value), rel=1e-13)
    assert np.isnan(batch.value[1:]).all()
    assert np.isnan(jax.jit(jax.grad(lambda vol: priced(vol).value))(-0.2))


def test_second_derivative_of_a_digital():
    def value(spot):
        return jm.price(jm.European(jm.DigitalCall(100), 1), jm.BlackScholes(spot, 0.05, 0.2)).value

    d = (0.05 - 0.02) / 0.2
    exact = -np.exp(-0.05 - d**2 / 2) / np.sqrt(2 * np.pi) * (d + 0.2) / 20**2
    assert jax.grad(jax.grad(value))(100.0) == pytest.approx(exact, rel=1e-4)


def test_a_book_keeps_its_shape_and_shares_draws():
    book = {"z": CALL, "a": [jm.European(jm.Call(90), 1), CALL]}
    estimates = jm.price(book, AT_THE_MONEY)
    assert list(estimates) == ["z", "a"]
    assert estimates["z"].value == estimates["a"][1].value == jm.price(CALL, AT_THE_MONEY).value
    assert jm.price([], AT_THE_MONEY) == []


def test_importing_changes_no_setting():
    script = "import jax; before = dict(jax.config.values); import jaxmc; assert jax.config.values == before"
    subprocess.run([sys.executable, "-c", script], check=True)
