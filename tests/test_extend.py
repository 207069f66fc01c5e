"""A method, a control and a basis of one's own, and the conformance test on them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import pytest

import jaxmc as jm
from jaxmc import extend
from tests.support import AT_THE_MONEY, agrees, black_scholes

CALL, VALUE = jm.European(jm.Call(100), 1), black_scholes(1, 100, 100, 1, 0.05, 0.2)


class Crude(extend.CustomMethod):
    derivatives = 1

    def fits(self, contract, model):
        return isinstance(contract, jm.European)

    def prepare(self, contract, model):
        discount = extend.discount(model, contract.maturity)
        return lambda draws: discount * contract.payoff(extend.spots(model, contract.maturity, draws)[:, 0])


def test_a_method_conforms():
    extend.check_conformance(CALL, AT_THE_MONEY, Crude(), value=VALUE)
    assert list(jm.greeks(CALL, AT_THE_MONEY, method=Crude(), which=("delta", "gamma")).refused) == ["gamma"]
    with pytest.raises(jm.InputError, match="does not price this American"):
        jm.price(jm.American(jm.Put(100), 1), AT_THE_MONEY, method=Crude())


def test_conformance_finds_a_wrong_price_and_a_wrong_delta():
    with pytest.raises(AssertionError, match="the price is 10.45"):
        extend.check_conformance(CALL, AT_THE_MONEY, Crude(), value=10.4)
    with pytest.raises(AssertionError, match="delta is 0, but"):
        extend.check_conformance(jm.European(jm.DigitalCall(100), 1), AT_THE_MONEY, Crude())


def test_derivatives_are_refused_until_they_are_declared():
    class Unsure(Crude):
        derivatives = extend.CustomMethod.derivatives

    class Padded(jm.BlackScholes):
        _differentiable: ClassVar = ("spot",)

    with pytest.raises(jm.InputError, match="declares derivatives up to order 0"):
        jax.grad(lambda model: jm.price(CALL, model, method=Unsure()).value)(AT_THE_MONEY)
    with pytest.raises(jm.InputError, match="model.vol is not declared safe"):
        jax.grad(lambda vol: jm.price(CALL, Padded(100, 0.05, vol)).value)(0.2)


def test_a_control():
    class LastSpot(extend.CustomControl):
        def value(self, times, spots):
            return spots[:, -1]

        def mean(self, times, model):
            return extend.forward(model, times[-1])

    found = jm.price(CALL, AT_THE_MONEY, method=jm.methods.TimeGrid(LastSpot()), sampler=jm.PseudoRandom())
    # The crude estimator has a standard error of 0.057.
    agrees(found, VALUE, 0.025)


def test_a_basis():
    class Powers(extend.CustomBasis):
        scale: float

        def features(self, spot):
            return (spot / self.scale) ** jnp.arange(4)

    put = jm.Bermudan(jm.Put(100), [0.5, 1])
    method = jm.methods.LeastSquares(jm.controls.EuropeanAtExercise(), basis=Powers(100.0), fit_paths=2**13)
    agrees(jm.price(put, AT_THE_MONEY, method=method), jm.reference.price(put, AT_THE_MONEY), 1e-3, 1e-3)
