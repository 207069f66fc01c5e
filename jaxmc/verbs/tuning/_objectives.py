"""What `tune` minimises."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmc.contracts import European
from jaxmc.contracts._knocks import option_of
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import choice, replaced
from jaxmc.methods import ContourBridge, ContourWalk, LeastSquares, SequentialContours
from jaxmc.methods.exercise._controls import early_dates, two_dates
from jaxmc.methods.exercise._general import GeneralLeastSquares
from jaxmc.methods.exercise._least_squares import regressed_among
from jaxmc.methods.exercise._variance import Stopped, log_variance
from jaxmc.verbs._error_slopes import sampled_log_deviation
from jaxmc.verbs._request import Request
from jaxmc.verbs.tuning._knobs import knobs_of

Loss: TypeAlias = Callable[[Any, Any, Array], Array]
"""A function of a request that holds the method on trial, of what was prepared, and of a key."""


class Objective(NamedTuple):
    """`loss` is descended, by its own gradient if it is `smooth`, and `score` judges. Both are given the result of
    `prepare`. `shown` turns either into the quantity that the user knows, which is to be small if `sign` is one.

    The built-in ones close over nothing, so that a second tuning compiles nothing.
    """

    loss: Loss
    score: Loss
    steps: int
    rate: float
    prepare: Callable[[Any, Array], PyTree] = lambda request, key: None
    shown: Callable[[float], float] = float
    sign: float = 1.0
    smooth: bool | None = True


def _negated(value: float) -> float:
    return -value


def _settings(request: Any) -> tuple[Any, Any]:
    """The controls of a knock-in act on the option that it delivers."""
    return request.method._settings(option_of(request.contract), request.model)


def _stopped(request: Any, rule: Any, key: Array, paths: int) -> Stopped:
    pricing = _settings(request)[1]
    return Stopped.of(pricing, rule, request._replace(key=key).run().spare_draws(0, paths))


def _rule_and_paths(request: Any, key: Array) -> tuple[Any, Stopped]:
    """The controls hardly change the rule, so it is fitted once, and the held-out paths follow it once."""
    rule = request.method._fitted(_settings(request)[0], request.run())
    return rule, _stopped(request, rule, key, 2**16)


def _log_variance(request: Any, stopped: Stopped, sloped: bool) -> Array:
    pricing = _settings(request)[1]
    return log_variance(pricing, regressed_among(request.method.controls), stopped, sloped)


def _twice_exercisable(request: Any, *_: Any) -> Array:
    def value(t1: Array) -> Array:
        option = two_dates(option_of(request.contract).payoff, t1, request.contract.maturity, request.model)
        band, spot = option.exercise_band(), request.model.spot
        return option.held_leg(band, 0.0, spot) + option.exercised_leg(band, 0.0, spot)

    return -jnp.mean(jnp.stack([value(t1) for t1 in early_dates(request.method.controls)]))


def _european(request: Any, _: Array) -> Array:
    """The value without early exercise."""
    contract, model, option = request.contract, request.model._with_some_vol(), option_of(request.contract)
    if contract is option:
        return model._european(option.payoff, model.spot, 0.0, option.maturity)
    plain = replaced(contract, option=European(option.payoff, option.maturity))
    return request._replace(contract=plain, method=ContourWalk()).simulated().value


def _best_value(request: Any, european: Array, _: Array) -> Array:
    return -european - replaced(request.method, extrapolate=False)._best_premium(request.contract, request.model)


def _lower_bound(request: Any, european: Array, key: Array) -> Array:
    """A knock-in's simulated value is mostly the noise of its hits, so there the quadrature judges too."""
    if request.contract._watch is not None:
        return _best_value(request, european, key)
    plain = replaced(request.method, extrapolate=False, coarse_paths=None)
    return -request._replace(method=plain, key=key).simulated().value


def _expected_work(request: Any, _: None, key: Array) -> Array:
    draws = request._replace(key=key, budget=replaced(request.budget, points=4)).run().first_draws(1)
    return jnp.log(request.method._expected_work(request.contract, request.model._with_some_vol(), draws))


def _rounds(request: Any, _: None, key: Array) -> Array:
    hits = request.method._hits(request.contract, request.model)(request._replace(key=key).run().first_draws(4))
    return jnp.where(hits.status > 0, jnp.nan, jnp.log(hits.work))


def _sampled_variance(request: Any, _: None, key: Array) -> Array:
    return 2 * sampled_log_deviation(request._replace(key=key), 2**15)


_FOR_HEDGES = {"variance": Objective(_sampled_variance, _sampled_variance, 16, 0.5, shown=math.exp, smooth=False)}
_FOR_DATES = {
    "variance": Objective(
        lambda request, kept, key: _log_variance(request, _stopped(request, kept[0], key, 2**14), True),
        lambda request, kept, _: _log_variance(request, kept[1], False),
        30,
        0.5,
        _rule_and_paths,
        math.exp,
    ),
    "value": Objective(_twice_exercisable, _twice_exercisable, 100, 0.3, shown=_negated, sign=-1.0),
}
_FOR_CONTOURS = {"value": Objective(_best_value, _lower_bound, 300, 0.1, _european, _negated, -1.0)}
_FOR_GROWTH = {"work": Objective(_expected_work, _rounds, 30, 0.4, shown=math.exp)}


def objective_of(objective: Any, request: Request, given: Any, contract: Any, model: Any) -> Objective:
    """The method `given`, the `contract` and the `model` are as the user gave them."""
    if callable(objective):

        def loss(trial: Request, _: None, key: Array) -> Array:
            value = objective(trial.method, contract, model, key)
            if not isinstance(value, float | int | np.floating | jax.Array) or jnp.ndim(value):
                raise InputError(f"objective returns {value!r}; return one number, such as an estimate's stderr")
            return jnp.asarray(value, float)

        return Objective(loss, loss, 100, 0.2, smooth=None)
    method, known = request.method, {}
    if isinstance(method, LeastSquares) and early_dates(method.controls):
        known = _FOR_DATES
    elif isinstance(method, GeneralLeastSquares) and early_dates(method.controls):
        known = _FOR_HEDGES
    elif isinstance(method, SequentialContours | ContourBridge):
        known = _FOR_CONTOURS if isinstance(method, SequentialContours) else _FOR_GROWTH
    if not known:
        knobs_of(given, request)  # A method without numbers is told that first.
        raise InputError(
            f"objective is {objective!r}, but a {request.method._name} has none built in here; give a function"
        )
    return known[choice("objective", next(iter(known)) if objective is None else objective, known)]
