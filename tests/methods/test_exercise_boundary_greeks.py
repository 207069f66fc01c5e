"""American Greeks on both sides of today's exercise boundary, which is at 79.474 for this put."""

import numpy as np
import pytest

import jaxmc as jm
from jaxmc.methods import Convolution
from tests.support import curvature, slope

pytestmark = pytest.mark.slow

RATE, VOL, YIELD, LIFE = 0.07946, 0.14738, 0.07065, 1.581
PUT = jm.American(jm.Put(100), LIFE)
EXERCISED = {"delta": -1, "gamma": 0, "vega": 0, "rho": 0, "theta": 0, "vanna": 0, "volga": 0}


def market(spot, vol=VOL):
    return jm.BlackScholes(spot, RATE, vol, YIELD)


def is_exercised(found, spot):
    assert found.price.value == pytest.approx(100 - spot, abs=1e-10)
    for name in found._names()[1:]:
        assert getattr(found, name).value == pytest.approx(EXERCISED[name], abs=1e-10), name


@pytest.mark.parametrize(
    ("contract", "method"),
    [(PUT, Convolution()), (PUT, None), (jm.KnockIn(PUT, lower=90), None)],
    ids=["convolution", "default", "knocked-in"],
)
def test_greeks_on_both_sides(contract, method):
    def greeks(spot):
        return jm.greeks(contract, market(spot), method=method, paths=2048, which=("delta", "gamma", "vega", "theta"))

    for spot in (70.0, 76.0, 78.0, 79.15, 79.4):
        is_exercised(greeks(spot), spot)

    # At the boundary theta is zero, so the Black-Scholes equation gives gamma.
    beside, edge = greeks(79.55), jm.reference.exercise_boundary(PUT, market(80)).levels[0]
    assert beside.gamma.value == pytest.approx(2 * (100 * RATE - edge * YIELD) / (VOL * edge) ** 2, rel=0.01)
    assert abs(beside.theta.value) < 0.03

    def value(spot, vol=VOL):
        return jm.reference.price(PUT, market(spot, vol))

    for spot in (80.0, 81.0):
        found = greeks(spot)
        assert abs(found.price.value - value(spot)) < found.price.bias + 5e-5 < 1e-3
        assert found.delta.value == pytest.approx(slope(value, spot, 0.4), abs=3e-4)
        assert found.gamma.value == pytest.approx(curvature(value, spot, 0.4), rel=0.02)
        assert found.vega.value == pytest.approx(slope(lambda vol, at=spot: value(at, vol), VOL, 0.002), abs=0.04)


def test_without_tables_curvature_is_refused_beside_the_boundary():
    def greeks(spot):
        heston = jm.Heston(spot, RATE, VOL**2, 1, VOL**2, 1e-3, 0, YIELD)
        return jm.greeks(PUT, heston, paths=2048, which=("delta", "gamma", "theta"))

    for spot in (70.0, 78.0):
        is_exercised(greeks(spot), spot)
    beside = greeks(81.0)
    assert set(beside.refused) == {"gamma", "theta"}
    right = slope(lambda spot: jm.reference.price(PUT, market(spot)), 81, 0.4)
    assert np.abs(beside.delta.value - right) < 4.5 * beside.delta.stderr < 0.05
    assert not greeks(86.0).refused
