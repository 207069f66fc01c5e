"""A tolerance that needs shorter steps is met by a sum of corrections."""

import jax
import numpy as np
import pytest

import jaxmc as jm
from tests.support import agrees, black_scholes

SHIFTED = jm.LocalVol(100, 0.0, lambda t, spot: 0.25 * (spot + 100) / spot)
"""The spot plus 100 is lognormal, and all but never comes down to 100."""

CALL, FEW_STEPS = jm.European(jm.Call(110), 0.5), jm.methods.TimeGrid(steps=2)
RIGHT = black_scholes(1, 200, 210, 0.5, 0.0, 0.25)


@pytest.mark.slow
def test_the_corrections_remove_the_bias_and_have_a_true_error():
    plain = jm.price(CALL, SHIFTED, method=FEW_STEPS)
    assert abs(plain.value - RIGHT) > 0.01
    runs = [jm.price(CALL, SHIFTED, key, method=FEW_STEPS, tolerance=3e-3) for key in range(40)]
    for run in runs:
        agrees(run, RIGHT, 3e-3, 3e-3)
    values, errors = (np.array([getattr(run, name) for run in runs]) for name in ("value", "stderr"))
    assert values.std() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.5)


def test_the_cap_on_paths_holds_for_each_level():
    with pytest.warns(jm.AccuracyWarning, match="TOLERANCE_NOT_REACHED"):
        found = jm.price(CALL, SHIFTED, method=FEW_STEPS, tolerance=2e-3, paths=2048)
    assert found.paths == 2048
    assert 2e-3 < found.stderr < 0.01
    assert abs(found.value - RIGHT) < 4.5 * found.stderr + found.bias


@pytest.mark.slow
def test_the_general_engine_in_levels():
    """The value is that of finite differences, as in `test_heston_steps.py`."""
    option, model = (
        jm.KnockOut(jm.European(jm.Call(100), 1), upper=130),
        jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7),
    )
    agrees(
        jm.price(option, model, jax.random.key(0), method=jm.methods.TimeGrid(steps=4), tolerance=0.008),
        6.9882,
        0.008,
        0.016,
    )


@pytest.mark.slow
def test_a_variance_that_is_often_at_zero_starts_again_on_finer_steps(monkeypatch):
    """The value is that of Andersen (2008), case I."""
    monkeypatch.setattr("jaxmc.verbs._price.over_levels", lambda *_: pytest.fail("the levels would take longer"))
    monkeypatch.setattr("jaxmc.verbs._multilevel._LONG_RUN", 0)
    option, model = jm.European(jm.Call(70), 10), jm.Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9)
    agrees(jm.price(option, model, method=jm.methods.TimeGrid(steps=16), tolerance=0.02), 35.84977, 0.02, 0.04)
