import jax
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.curves import Exponential, Linear, Steps
from tests.support import AT_THE_MONEY, BASE, DATES, black_scholes, one_touch

CALL = jm.European(jm.Call(100), 1)
price = jm.reference.price


def test_closed_forms():
    assert price(CALL, BASE) == pytest.approx(black_scholes(1, 85, 100, 1, 0.05, 0.2), rel=1e-12)
    for side, level in (("lower", 80), ("lower", 84.999), ("upper", 110)):
        assert price(jm.Touch(1, 2, **{side: level}), BASE) == pytest.approx(
            one_touch(85, level, 2, 0.05, 0.2), rel=1e-11
        )
    mirrored = (80 / 85) ** 1.5 * black_scholes(1, 80**2 / 85, 100, 1, 0.05, 0.2)
    assert price(jm.KnockIn(CALL, lower=80), BASE) == pytest.approx(mirrored, rel=1e-11)


@pytest.mark.parametrize("knock", [jm.KnockIn, jm.KnockOut])
def test_finite_differences_agree_with_the_series_for_two_barriers(knock):
    by_series = price(knock(CALL, lower=Exponential(80, 0.05), upper=130, rebate=2), AT_THE_MONEY)
    by_grid = price(
        knock(CALL, lower=lambda t: 80 * jax.numpy.exp(0.05 * t), upper=Linear(130, 0), rebate=2), AT_THE_MONEY
    )
    assert by_grid == pytest.approx(by_series, rel=2e-6)


def test_a_step_of_no_height_and_one_date():
    assert price(jm.Touch(1, 1, lower=Steps([0.4], [80, 80])), BASE) == pytest.approx(
        one_touch(85, 80, 1, 0.05, 0.2), rel=2e-6
    )
    spread = (
        price(CALL, BASE)
        - price(jm.European(jm.Call(110), 1), BASE)
        - price(jm.European(jm.DigitalCall(110, 10), 1), BASE)
    )
    assert price(jm.KnockOut(CALL, upper=110, dates=[1]), BASE) == pytest.approx(spread, rel=1e-5)


def test_early_exercise_against_the_lattice_of_table_5_9():
    assert price(jm.American(jm.Put(100), 1), AT_THE_MONEY) == pytest.approx(6.09037, abs=2e-5)
    assert price(jm.Bermudan(jm.Put(100), DATES), AT_THE_MONEY) == pytest.approx(6.08118, abs=2e-5)


def test_in_a_float32_program():
    contract, model = jm.Bermudan(jm.Put(100), [0.5, 1]), jm.BlackScholes(100, 0.05, 0.2)
    with jax.enable_x64(False):
        traced = jax.make_jaxpr(lambda x: x * contract.dates)(1.0)
        value = jm.reference.price(contract, model)
    assert traced.out_avals[0].dtype == np.float32
    assert value == jm.reference.price(jm.Bermudan(jm.Put(100), [0.5, 1]), model)


def test_boundaries():
    two_dates = jm.reference.exercise_boundary(jm.Bermudan(jm.Put(100), [0.5, 1]), AT_THE_MONEY)
    assert 100 - two_dates.levels[0] == pytest.approx(
        black_scholes(-1, two_dates.levels[0], 100, 0.5, 0.05, 0.2), abs=1e-3
    )
    long_dated = jm.reference.exercise_boundary(jm.American(jm.Put(100), 60), jm.BlackScholes(100, 0.1, 0.2))
    assert long_dated.levels[0] == pytest.approx(100 / 1.2, abs=0.15)


def test_certain_paths():
    still = jm.BlackScholes(100, 0.05, 0)
    assert price(jm.Touch(100, 4, lower=Exponential(90, 0.1)), still) == pytest.approx(90)
    assert price(jm.American(jm.Call(90), 1), still) == pytest.approx(100 - 90 * np.exp(-0.05))
    assert price(jm.American(jm.Put(110), 0), AT_THE_MONEY) == 10


def test_it_ignores_the_float_setting_and_refuses_tracers():
    with jax.enable_x64(False):
        assert price(CALL, BASE) == pytest.approx(black_scholes(1, 85, 100, 1, 0.05, 0.2), rel=1e-12)
    with pytest.raises(jm.InputError, match="traced"):
        jax.grad(lambda model: price(CALL, model))(BASE)
