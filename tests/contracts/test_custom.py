"""A contract of one's own, from public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as jm
from tests.support import AT_THE_MONEY, agrees


class Phoenix(jm.CustomContract):
    """An autocallable whose missed coupons are paid with the next one."""

    dates: jax.Array
    initial: float
    coupon: float
    knock_in: float

    def initial_state(self):
        return {"missed": 0.0}

    def triggers(self, date, state, spot):
        performance = spot / self.initial
        return [(performance, 1.0), (performance, self.knock_in)]

    def pay(self, date, state, spot, reached):
        called, protected = reached
        owed = state["missed"] + self.coupon
        repaid = jnp.where(protected, 100.0, 100 * spot / self.initial) if date.last else jnp.where(called, 100.0, 0.0)
        return jm.Flow(repaid + jnp.where(called, owed, 0.0), {"missed": jnp.where(called, 0.0, owed)}, ends=called)


def test_an_autocallable_with_memory_coupons():
    """The figures are from finite differences."""
    note, model = Phoenix(np.arange(1, 13) / 4, 100, 2, 0.6), jm.BlackScholes(100, 0.03, 0.25, 0.01)
    found = jm.greeks(note, model, which="delta")
    agrees(found.price, 97.1886, 0.01, 1e-3)
    agrees(found.delta, 0.357613, 2e-3, 1e-4)


LEVEL = 100.0


class Digital(jm.CustomContract):
    """It hides its jump from the engine."""

    dates: list

    def pay(self, date, state, spot, reached):
        return jm.Flow(jnp.where(spot > LEVEL, 1.0, 0.0))


def test_a_hidden_jump_leaves_delta_right_and_its_own_derivative_refused(monkeypatch):
    for level in (100.0, 110.0):
        monkeypatch.setitem(globals(), "LEVEL", level)
        found, score = jm.greeks(Digital([1.0]), AT_THE_MONEY, which="delta"), (np.log(100 / level) + 0.03) / 0.2
        agrees(found.price, np.exp(-0.05) * norm.cdf(score), 1e-3)
        agrees(found.delta, np.exp(-0.05) * norm.pdf(score) / 20, 1e-4)

    def value(level):
        monkeypatch.setitem(globals(), "LEVEL", level)
        return jm.price(Digital([1.0]), AT_THE_MONEY).value

    with pytest.raises(jm.InputError, match="may move a jump"):
        jax.grad(value)(100.0)


class Puttable(jm.CustomContract):
    dates: list
    right = "holder"

    def triggers(self, date, state, spot):
        return [(spot, 105.0)] if date.last else []

    def pay(self, date, state, spot, reached):
        return jm.Flow(jnp.where(reached[0], 0.0, 105 - spot) if date.last else 0.0)

    def exercise_value(self, date, state, spot):
        return 105 - spot


@pytest.mark.slow
def test_a_holders_right():
    dates = [0.25, 0.5, 0.75, 1]
    found = jm.price(Puttable(dates), AT_THE_MONEY, method=jm.methods.LeastSquares(fit_paths=2**15))
    agrees(found, jm.reference.price(jm.Bermudan(jm.Put(105), dates), AT_THE_MONEY), 5e-3, found.bias + 2e-3)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"pay": lambda self, date, state, spot, reached: spot}, "must return a Flow"),
        ({"pay": lambda self, date, state, spot, reached: jm.Flow(ends=spot > 100)}, "state the level in triggers"),
        ({"pay": lambda self, date, state, spot, reached: jm.Flow(state=(1, 2))}, "shaped like that of initial_state"),
        ({"pay": lambda self, date, state, spot, reached: jm.Flow(1 if spot > 1 else 0)}, "JAX cannot trace"),
        ({"triggers": lambda self, date, state, spot: [100.0]}, "pairs of numbers"),
        ({"triggers": lambda self, date, state, spot: [(spot - 100, 0.0)]}, "must double when the spots do"),
        ({"right": "holder"}, "no method exercise_value"),
        ({"right": "seller"}, "choose one of 'holder', 'issuer'"),
    ],
)
def test_mistakes_are_named(methods, message):
    kind = type("Mine", (Digital,), methods)
    with pytest.raises(jm.InputError, match=message):
        jm.price(kind([0.5, 1.0]), AT_THE_MONEY, sampler=jm.PseudoRandom())


def test_triggers_that_a_common_move_cannot_integrate_are_refused():
    class Outperformer(jm.CustomContract):
        dates: list

        def triggers(self, date, state, spot):
            return [(spot[0] - spot[1], 0.0)]

        def pay(self, date, state, spot, reached):
            return jm.Flow(jnp.where(reached[0], 1.0, 0.0))

    class Ratchet(Outperformer):
        def initial_state(self):
            return 0.0

        def triggers(self, date, state, spot):
            return [(spot - state, 1.0)]

    with pytest.raises(jm.InputError, match="takes a spread across zero"):
        jm.price(Outperformer([1.0]), jm.BlackScholes([90, 100], 0.03, 0.2))
    with pytest.raises(jm.InputError, match="must double when the spots do"):
        jm.price(Ratchet([1.0]), AT_THE_MONEY)
