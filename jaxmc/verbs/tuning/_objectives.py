"""What `tune` minimises."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts import American
from jaxmc.contracts._barriers import option_of
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import choice, replaced, tiniest
from jaxmc.estimation._regression import fit_controls
from jaxmc.formulas._passage import hit_probability, time_of_score
from jaxmc.formulas._two_dates import TwoDates
from jaxmc.methods import ContourBridge, LeastSquares, SequentialContours
from jaxmc.methods.contours._step import hit_time
from jaxmc.methods.exercise._following import follow_rule
from jaxmc.verbs._request import Request
from jaxmc.verbs.tuning._knobs import early_dates

Loss = Callable[[Any, jax.Array], jax.Array]

_TIMES, _NODES, _REACH = 257, 24, 5.0


class Objective(NamedTuple):
    """Functions of a method and a key. `loss` is descended, by its own gradient if it is `smooth`, and `score` judges.

    `shown` turns either into the quantity that the user knows, which is to be small if `sign` is one.
    """

    loss: Loss
    score: Loss
    smooth: bool | None
    steps: int
    rate: float
    shown: Callable[[float], float] = float
    sign: float = 1.0


def _variance(request: Request) -> Objective:
    """The log of a path's variance after the controls. The rule is fitted once, since they hardly change it."""
    contract, model, first = request.contract, request.model, request.method
    assert isinstance(first, LeastSquares)
    rule = jax.jit(lambda: first._fitted(first._settings(contract, model)[0], request.run()))()

    def on(paths: int) -> Loss:
        def log_variance(method: LeastSquares, key: jax.Array) -> jax.Array:
            pricing = method._settings(contract, model)[1]
            outcome = follow_rule(pricing, rule, request._replace(key=key).run().spare_draws(0, paths))
            coefficients = jax.vmap(fit_controls)(outcome.controls, outcome.values).coefficients
            left = outcome.values - jnp.einsum("lc,lcp->lp", coefficients, outcome.controls)
            return jnp.log(jnp.var(pricing.schedule.blend @ left) + tiniest())

        return log_variance

    return Objective(on(2**14), on(2**17), False, 40, 0.5, math.exp)


def _twice_exercisable(request: Request) -> Objective:
    model: Any = request.model
    payoff, maturity = option_of(request.contract).payoff, request.contract.maturity

    def lost(method: LeastSquares, _: jax.Array) -> jax.Array:
        def value(t1: jax.Array) -> jax.Array:
            option = TwoDates(payoff._sign, payoff.strike, t1, maturity, model.rate, model.vol, model.dividend_yield)
            band = option.exercise_band()
            return option.held_leg(band, 0.0, model.spot) + option.exercised_leg(band, 0.0, model.spot)

        return -jnp.mean(jnp.stack([value(t1) for t1 in early_dates(method)]))

    return Objective(lost, lost, True, 100, 0.3, lambda value: -value, -1.0)


def _on_contours(method: SequentialContours, request: Request) -> jax.Array:
    """The value under the best rule on these contours, by quadrature over each next hit: smooth, and free of noise."""
    model = request.model._with_some_vol()
    course = method._course(request.contract, model)
    contours, market = course.contours, course.market._replace(anchored=True)
    shares = np.linspace(0, 1, _TIMES)
    # Each contour has its own times, where paths meet it. On common ones the interpolation's error would grow with the
    # contours' steepness, and the optimiser would climb that error.
    depths, pulls = -contours.starts / model.vol, jnp.abs(contours.drift(slice(None))) + 1e-6
    first = jnp.minimum(time_of_score(-_REACH, depths, pulls), 0.999 * market.maturity)[:, None]
    last = jnp.minimum(time_of_score(_REACH, depths, pulls), market.maturity)[:, None]
    grids = first + (last - first) * jnp.asarray(shares**2 * (3 - 2 * shares))[None]
    nodes, masses = np.polynomial.legendre.leggauss(_NODES)
    uniforms = jnp.asarray((1 + np.sin(np.pi / 2 * nodes)) / 2)[None]
    weights = jnp.asarray(masses * np.pi / 4 * np.cos(np.pi / 2 * nodes))

    def earlier(later: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        """From the premium on contour `index` without exercise there, to that on the contour before."""
        times, arrivals = grids[index - 1], grids[index]
        spot = contours.spot(index, arrivals)
        taken = model._discount(arrivals) * (market.paid(spot) - market.anchor(arrivals, spot))
        premium = jnp.where((taken > later) & (arrivals >= course.start), taken, later)
        left = jnp.maximum(market.maturity - times, 1e-9 * market.maturity)[:, None]
        gap = (contours.height(index - 1, times) - contours.height(index, times))[:, None] / model.vol
        gap, drift = jnp.maximum(gap / jnp.sqrt(left), 1e-6), contours.drift(index) * jnp.sqrt(left)
        fraction, ratio = hit_time(gap, drift, uniforms, 0.0)
        # The weights must add up to the chance of a hit exactly, or the optimiser seeks out their error.
        mean = (ratio * jnp.interp(times[:, None] + left * fraction, arrivals, premium)) @ weights
        return mean / (ratio @ weights + 1e-20) * hit_probability(gap, drift)[:, 0], None

    premium = jax.lax.scan(earlier, jnp.zeros(_TIMES), jnp.arange(1, method.count), reverse=True)[0][0]
    return market.anchor(0.0, model.spot) + premium


def _lower_bound(request: Request) -> Objective:
    def lost(method: SequentialContours, key: jax.Array) -> jax.Array:
        plain = replaced(method, extrapolate=False, coarse_paths=None)
        return -request._replace(method=plain, key=key).simulated().value

    if not isinstance(request.contract, American):
        return Objective(lost, lost, False, 40, 0.1, lambda value: -value, -1.0)
    return Objective(lambda method, _: -_on_contours(method, request), lost, True, 300, 0.1, lambda value: -value, -1.0)


def _work(request: Request) -> Objective:
    def on(blocks: int) -> Loss:
        def log_work(method: ContourBridge, key: jax.Array) -> jax.Array:
            draws = request._replace(key=key).run().first_draws(blocks)
            hits = method._hits(request.contract, request.model)(draws)
            return jnp.where(hits.status > 0, jnp.nan, jnp.log(hits.work))

        return log_work

    return Objective(on(4), on(16), False, 30, 0.4, math.exp)


def objective_of(objective: Any, request: Request, contract: Any, model: Any) -> Objective:
    """`contract` and `model` are as the user gave them."""
    if callable(objective):

        def loss(method: Any, key: jax.Array) -> jax.Array:
            value = objective(method, contract, model, key)
            if not isinstance(value, float | int | np.floating | jax.Array) or jnp.ndim(value):
                raise InputError(f"objective returns {value!r}; return one number, such as an estimate's stderr")
            return jnp.asarray(value, float)

        return Objective(loss, loss, None, 100, 0.2)
    method, known = request.method, {}
    if isinstance(method, LeastSquares) and early_dates(method):
        known = {"variance": _variance, "value": _twice_exercisable}
    elif isinstance(method, SequentialContours | ContourBridge):
        known = {"value": _lower_bound} if isinstance(method, SequentialContours) else {"work": _work}
    if not known:
        raise InputError(
            f"objective is {objective!r}, but a {type(method).__name__} has none built in; give a function"
        )
    return known[choice("objective", next(iter(known)) if objective is None else objective, known)](request)
