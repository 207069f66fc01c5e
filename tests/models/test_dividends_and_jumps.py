"""Proportional dividends and `Bates`."""

import numpy as np
import pytest

import jaxmc as jm
from tests.support import agrees, black_scholes, one_touch

PAYING = jm.BlackScholes(100, 0.03, 0.15, proportional_dividends=[(0.4, 0.03)])


def test_a_european_call():
    """BENCHOP (von Sydow and others 2015), problem 2."""
    call = jm.European(jm.Call(100), 0.5)
    agrees(jm.price(call, PAYING), 3.4227122, 1e-4)
    assert jm.reference.price(call, PAYING) == pytest.approx(3.4227122, abs=1e-6)
    on_the_date = jm.price(jm.European(jm.Call(100), 0.4), PAYING).value
    assert on_the_date == pytest.approx(black_scholes(1, 97, 100, 0.4, 0.03, 0.15), abs=1e-3)


def spots_before_the_drop():
    scores = np.linspace(-8, 8, 40001)
    weights = np.exp(-(scores**2) / 2)
    return 100 * np.exp((0.03 - 0.15**2 / 2) * 0.4 + 0.15 * 0.4**0.5 * scores), np.exp(-0.012) * weights / weights.sum()


@pytest.mark.parametrize("option", [jm.American(jm.Call(100), 0.5), jm.Bermudan(jm.Call(100), [0.4, 0.5])])
def test_a_call_is_exercised_before_the_drop(option):
    spots, weights = spots_before_the_drop()
    right = weights @ np.maximum(spots - 100, black_scholes(1, 0.97 * spots, 100, 0.1, 0.03, 0.15))
    found = jm.price(option, PAYING, method=jm.methods.Convolution())
    assert abs(found.value - right) < found.bias + 1e-5 < 1e-3


def test_a_drop_through_a_barrier_is_a_hit():
    spots, weights = spots_before_the_drop()
    clear = np.where(spots > 92, -np.expm1(-2 * np.log(100 / 92) * np.log(spots / 92) / (0.15**2 * 0.4)), 0)
    later = np.where(0.97 * spots > 92, one_touch(np.maximum(0.97 * spots, 92.001), 92, 0.1, 0.03, 0.15), 1)
    right = one_touch(100, 92, 0.4, 0.03, 0.15) + weights @ (clear * later)
    agrees(jm.price(jm.Touch(1, 0.5, lower=92), PAYING), right, 5e-4, 1e-4)


def test_bates_lies_between_its_parents():
    option, jumps, variance = jm.European(jm.Put(90), 1), (0.3, -0.12, 0.15), (0.04, 1.5, 0.04)
    for bates, parent in (
        (jm.Bates(100, 0.03, *variance, 0.6, -0.7, 0, 0, 0), jm.Heston(100, 0.03, *variance, 0.6, -0.7)),
        (jm.Bates(100, 0.03, *variance, 0, 0, *jumps), jm.Merton(100, 0.03, 0.2, *jumps)),
    ):
        right = jm.reference.price(option, parent)
        assert jm.reference.price(option, bates) == pytest.approx(right, abs=1e-6)
        assert jm.price(option, bates, method=jm.methods.Analytic()).value == pytest.approx(right, abs=1e-6)


def test_bates_by_simulation():
    """4.78341 is from finite differences."""
    model = jm.Bates(100, 0.03, 0.04, 1.5, 0.04, 0.6, -0.7, 0.3, -0.12, 0.15, 0.01)
    found = jm.price(jm.European(jm.DigitalPut(90, 20), 1), model, paths=2**15)
    agrees(found, 4.78341, 0.02, found.bias)
