"""Two barriers, dates, windows, steps and other payoffs under the default method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from jaxmc.curves import Linear, LinearSine, Steps
from tests.support import AT_THE_MONEY, agrees, slope

CALL, PUT = jm.European(jm.Call(100), 1), jm.European(jm.Put(100), 1)
MONTHS = np.arange(1, 13) / 12
MODEL = jm.BlackScholes(100, 0.04, 0.25, 0.01)


def corridor(lower, upper, window):
    return jm.KnockOut(CALL, lower=lower, upper=upper, rebate=2, window=window)


CONTRACTS = {
    "two curves": corridor(LinearSine(80, 5, 3, 12), Linear(135, -15), (0, 1)),
    "narrow corridor": corridor(LinearSine(97, 0, 0, 1), Linear(102, 1), (0, 1)),
    "early window": corridor(LinearSine(85, 5, 3, 12), Linear(125, 0), (0, 0.4)),
    "window opening on the spot": corridor(LinearSine(98, 0, 0, 1), Linear(140, 0), (0.3, 0.8)),
    "instant window": corridor(LinearSine(90, 0, 0, 1), Linear(120, 0), (0.5, 0.5)),
    "steps on both sides": jm.KnockIn(
        PUT, lower=Steps([0.3, 0.7], [80, 92, 75]), upper=Steps([0.3], [140, 120]), rebate=1
    ),
    "dates": jm.KnockOut(
        jm.European(jm.DigitalCall(95, 10), 1), lower=Linear(85, 10), upper=130, rebate=1, dates=MONTHS
    ),
    "dates from today": jm.KnockOut(
        jm.European(jm.DigitalCall(95, 10), 1), lower=Linear(85, 10), upper=130, dates=MONTHS - 1 / 12
    ),
    "power": jm.KnockIn(jm.European(jm.PowerCall(90, 0.5), 1), lower=85),
    "user payoff": jm.KnockOut(jm.European(lambda s: jnp.where(s > 105, jnp.sqrt(s), 0.0), 1), upper=140),
    "paid at maturity": jm.Touch(3, 2, upper=jm.curves.Exponential(115, -0.05), pay="maturity"),
    "recovery": jm.Recovery(1, lower=85, share_at_hit=0.1, floor_at_hit=5, share_at_end=0.05, floor_at_end=5),
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_against_the_reference(name):
    agrees(jm.price(CONTRACTS[name], MODEL, tolerance=1e-3), jm.reference.price(CONTRACTS[name], MODEL), 1e-3, 5e-5)


def test_a_spot_beyond_the_barrier_is_a_hit_only_while_it_is_watched():
    low = jm.BlackScholes(70, 0.04, 0.25, 0.01)
    assert jm.price(CONTRACTS["early window"], low).value == 2
    assert jm.price(CONTRACTS["dates from today"], low).value == 0
    for name in ("window opening on the spot", "dates"):
        agrees(jm.price(CONTRACTS[name], low), jm.reference.price(CONTRACTS[name], low), 1e-3, 5e-5)


@pytest.mark.slow
def test_derivatives_through_steps_and_dates():
    def stepped(level, time):
        return jm.Touch(5, 1, lower=Steps(jnp.stack([time]), jnp.stack([80.0, level])))

    def dated(level, strike):
        return jm.KnockIn(jm.European(jm.DigitalPut(strike, 10), 1), lower=level, dates=MONTHS[2::3])

    for build, point, steps in ((stepped, (92.0, 0.4), (0.2, 0.01)), (dated, (90.0, 97.0), (0.2, 0.2))):
        gradient = jax.grad(lambda x, y, build=build: jm.price(build(x, y), AT_THE_MONEY, paths=2**18).value, (0, 1))(
            *point
        )
        exact = (
            slope(lambda x, build=build, y=point[1]: jm.reference.price(build(x, y), AT_THE_MONEY), point[0], steps[0]),
            slope(lambda y, build=build, x=point[0]: jm.reference.price(build(x, y), AT_THE_MONEY), point[1], steps[1]),
        )
        np.testing.assert_allclose(gradient, exact, rtol=5e-3)
