import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as jm
from tests.support import BASE

CALL = jm.European(jm.Call(100), 1)
LeastSquares, ContourBridge = jm.methods.LeastSquares, jm.methods.ContourBridge


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.BlackScholes(100, 0.05, -0.2), r"vol is -0.2; give"),
        (lambda: jm.BlackScholes(0, 0.05, 0.2), "spot is 0"),
        (lambda: jm.BlackScholes(100, math.nan, 0.2), "rate is nan"),
        (lambda: jm.BlackScholes("100", 0.05, 0.2), "spot is '100'"),
        (lambda: jm.European(jm.Call(100), -1), "maturity is -1"),
        (lambda: jm.European(100, 1), "payoff is 100"),
        (lambda: jm.European(jm.Call, 1), "payoff is"),
        (lambda: jm.European(jm.Put(-5), 1), "strike is -5.*spread"),
        (lambda: jm.Asian(jm.OnBasket(jm.DigitalCall(-5), [1, 1]), [1]), "strike is -5"),
        (lambda: jm.Lookback(jm.PowerCall(0, 2), 1), "strike is 0"),
        (lambda: jm.American(jm.OnMax(jm.Piecewise([-1], [jm.Cash(0), jm.Cash(1)])), 1), r"levels\[0\] is -1"),
        (lambda: jm.Put(math.inf), "strike is inf"),
        (lambda: jm.PathOption(jnp.sum, [1], pay="hit"), "pay is 'hit'"),
        (lambda: jm.price(jm.PathOption(jnp.sum, [1, 2], pay="dates"), BASE), r"return an array of shape \(2,\)"),
        (lambda: jm.KnockOut(jm.PathOption(jnp.abs, [1], pay="dates"), lower=80), "several dates"),
        (lambda: jm.PowerCall(100, 0), "power is 0"),
        (lambda: jm.Bermudan(jm.Put(100), [0.5, 0.25, 1]), r"dates\[1\] is 0.25.*sort"),
        (lambda: jm.Bermudan(jm.Put(100), []), "dates is"),
        (lambda: jm.American(jm.Put(100), 1, start=2), "start is 2"),
        (lambda: jm.KnockOut(CALL), "at least one barrier"),
        (lambda: jm.KnockOut(jm.Call(100), lower=80), "option is"),
        (lambda: jm.KnockOut(CALL, lower=-80), "lower is -80"),
        (lambda: jm.KnockOut(CALL, lower=120, upper=80), "lower is 120.*below upper"),
        (lambda: jm.KnockOut(CALL, lower=80, dates=[0.5, 2]), r"dates\[1\] is 2"),
        (lambda: jm.KnockIn(CALL, lower=80, window=(0.6, 0.2)), "window"),
        (lambda: jm.KnockIn(CALL, lower=80, window=(0.1, 0.2, 0.3)), "window"),
        (lambda: jm.Touch(1, 1, lower=80, pay="later"), "pay is 'later'"),
        (lambda: jm.curves.Steps([0.5], [80]), "one more level"),
        (lambda: jm.curves.Interpolated([1, 0], [80, 90]), r"times\[1\]"),
        (lambda: jm.price(CALL, BASE, paths=0), "paths is 0"),
        (lambda: jm.price(CALL, BASE, paths=1.5), "paths is 1.5"),
        (lambda: jm.price(CALL, BASE, tolerance=0), "tolerance is 0"),
        (lambda: jm.price(CALL, BASE, key=0.5), "key is 0.5"),
        (lambda: jm.price(CALL, BASE, sampler="sobol"), "sampler is"),
        (lambda: jm.price(BASE, CALL), "model is"),
        (lambda: jm.price(jm.Call(100), BASE), "contract is"),
        (lambda: jm.price(jm.European(jm.Call([90, 100]), 1), BASE), r"strike has shape \(2,\).*vmap"),
        (lambda: jm.price(CALL, BASE, method=LeastSquares()), "LeastSquares.*use TimeGrid"),
        (
            lambda: jm.price(jm.Touch(1, 1, lower=70, dates=[0.5, 1]), BASE, method=ContourBridge()),
            "ContourWalk or TimeGrid or Dirichlet",
        ),
        (lambda: jm.price(jm.Touch(1, 1, lower=lambda t: 80 if t < 0.5 else 70), BASE), "lower.*jnp.where"),
        (lambda: jm.price(jm.Touch(1, 1, lower=lambda t: 80 + math.sin(t)), BASE), "lower.*jax.numpy"),
        (lambda: jm.price(jm.Touch(1, 1, lower=lambda t: jnp.ones(2)), BASE), "lower returns shape"),
        (lambda: jm.price(jm.American(jm.DigitalPut(80), 1), BASE), "Touch"),
        (lambda: jm.price(jm.American(jm.Put(80), 1), BASE, method=LeastSquares(phases=1), tolerance=1), "phases=1"),
        (
            lambda: jm.price(
                jm.American(jm.PowerPut(80, 2), 1), BASE, method=LeastSquares(jm.controls.BermudanAtT1(0.5))
            ),
            "Call or a Put",
        ),
        (lambda: jm.price_bounds(CALL, BASE), "American or a Bermudan"),
        (lambda: LeastSquares(dates=30), "multiple of 4"),
        (lambda: LeastSquares(controls=["put"]), "controls holds"),
        (lambda: ContourBridge("steepest"), "variant is"),
    ],
)
def test_bad_input_names_the_argument(build, message):
    with pytest.raises(jm.InputError, match=message):
        build()


def test_every_number_is_a_float_leaf():
    contract = jm.KnockOut(CALL, lower=jm.curves.Linear(80, 10), upper=120, rebate=1, dates=[1], window=(0, 1))
    leaves = jax.tree.leaves((contract, BASE))
    assert len(leaves) == 12
    assert all(np.asarray(leaf).dtype == np.float64 for leaf in leaves)


def test_curves_match_their_formulas():
    t = np.array([0.0, 0.25, 0.5, 1.5])
    expected = [
        (jm.curves.Linear(80, 10), 80 + 10 * t),
        (jm.curves.Exponential(80, 0.1), 80 * np.exp(0.1 * t)),
        (jm.curves.Quadratic(80, 30, -30), 80 + 30 * t - 30 * t**2),
        (jm.curves.BullSpread(80, 10, 8, 0.4), 80 + 10 * jax.scipy.special.ndtr(8 * (t - 0.4))),
        (jm.curves.LinearSine(79, 10, 5, 15, 0.2), 79 + 10 * t + 5 * np.sin(15 * (t + 0.2))),
        (jm.curves.Steps([0.5, 1], [80, 85, 70]), [80, 80, 85, 70]),
        (jm.curves.Interpolated([0, 1], [80, 100]), [80, 85, 90, 100]),
    ]
    for curve, levels in expected:
        np.testing.assert_allclose(curve(t), levels, rtol=1e-13)
