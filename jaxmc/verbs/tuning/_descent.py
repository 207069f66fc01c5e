"""Gradient descent on a method's numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import precisely
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import all_hold, as_key, count, enforce, is_traced, replaced
from jaxmc.core._programs import as_floats
from jaxmc.core._progress import with_progress
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.verbs._request import requests
from jaxmc.verbs.tuning._knobs import Knobs, knobs_of
from jaxmc.verbs.tuning._objectives import Loss, Objective, objective_of
from jaxmc.verbs.tuning._optimizer import Optimizer

_CHECKPOINTS = 20
_LEAST_SHARE = 1e-4
_WIDTH = 0.25
"""The width, in the knobs' units, over which an objective without a gradient is smoothed."""


class Checkpoint(NamedTuple):
    """The `method` after `step` steps, with the objective as the optimiser saw it and on the held-out paths."""

    step: int
    training: float
    held_out: float
    method: Method


class Tuning(NamedTuple):
    """The best `method` on the held-out paths, and the `history` of `Checkpoint`s, from the start on."""

    method: Method
    history: tuple[Checkpoint, ...]


def _allowed_share(valid: Callable[[jax.Array], Any], point: jax.Array, moves: jax.Array) -> jax.Array:
    """Halves the rows of `moves` until each leads from `point` to a valid method, or next to nothing is left."""

    def too_far(share: jax.Array) -> jax.Array:
        return (share > _LEAST_SHARE) & ~jnp.all(jax.lax.map(valid, point[None] + share * moves))

    return jax.lax.while_loop(too_far, lambda share: share / 2, jnp.ones(()))


def _smoothed(loss: Loss, valid: Callable[[jax.Array], Any], key: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The loss averaged over a small ball, with a gradient from two opposite points on the same paths.

    The ball shrinks where it would hold invalid methods, whose loss is NaN.
    """
    key, turn = jax.random.split(key)

    def both(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        direction = jax.random.normal(turn, point.shape)
        direction /= jnp.linalg.norm(direction)
        moves = _WIDTH * jnp.stack([direction, -direction])
        share = _allowed_share(valid, point, moves)
        ahead, behind = jax.lax.map(lambda probe: loss(probe, key), point[None] + share * moves)
        return (ahead + behind) / 2, (ahead - behind) / (2 * share * _WIDTH) * len(point) * direction

    def rule(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = both(*primals)
        return value, gradient @ tangents[0]

    function = jax.custom_jvp(lambda point: both(point)[0])
    function.defjvp(rule)
    return function


def _has_gradient(loss: Loss, knobs: Knobs, key: jax.Array) -> bool:
    """A price's derivative by a method's number is often refused, or zero because that number is held still."""
    try:
        gradient = jax.grad(lambda point: loss(knobs.method(point), key))(knobs.start)
    except InputError:
        return False
    return bool(jnp.all(jnp.isfinite(gradient)) & jnp.any(gradient != 0))


def tune(
    method: Method,
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    optimizer: Any = None,
    steps: int | None = None,
    objective: str | Callable[..., Any] | None = None,
) -> Tuning:
    """Tunes the numbers of `method` for one contract and model, and returns a `Tuning`.

    | Method | What is tuned | `objective` |
    | --- | --- | --- |
    | `LeastSquares` | `t1` of its controls | "variance", or "value" for that of the twice-exercisable option |
    | `SequentialContours` | The contours, within their family | "value": the lower bound |
    | `ContourBridge` | `growth` | "work": the search's rounds per path |

    Args:
        optimizer: any optax optimiser; by default Adam with a decaying rate. A step that would make the method invalid
            is shortened.
        steps: how many steps to take.
        objective: the first in the table by default; or a JAX function of `(method, contract, model, key)` to minimise,
            which can also tune the numbers of any other method.
    """
    import optax

    if method is None or is_traced((method, contract, model)):
        raise InputError("method is None, or an argument is traced; give a method, and call tune outside jit and grad")
    (request,) = requests([contract], model, key, method, None, None, None)
    enforce(request.rules())
    request = as_floats(request._replace(budget=replaced(request.budget, devices=())))
    knobs = knobs_of(method, request)
    goal: Objective = objective_of(objective, request, contract, model)
    steps = goal.steps if steps is None else count("steps", steps, 0)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(goal.rate, max(steps, 1), 0.05), b1=0.6, b2=0.9)
    optimizer = Optimizer.of(optimizer, knobs.start)
    training_key, held_out_key = jax.random.split(jax.random.fold_in(as_key(key), 1))
    smooth = _has_gradient(goal.loss, knobs, training_key) if goal.smooth is None else goal.smooth

    def resolved(point: jax.Array) -> Method:
        return knobs.method(point)._resolved(request.contract, request.model, request.budget)

    def loss(point: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.asarray(goal.loss(knobs.method(point) if callable(objective) else resolved(point), key), float)

    def valid(point: jax.Array) -> jax.Array:
        return jnp.asarray(all_hold(request._replace(method=resolved(point)).rules()))

    def shortened(point: jax.Array, update: jax.Array) -> jax.Array:
        share = _allowed_share(valid, point, update[None])
        return jnp.where(share > _LEAST_SHARE, point + share * update, point)

    @jax.jit
    @precisely
    def advance(points: Any, state: Any, key: jax.Array) -> tuple[Any, Any, jax.Array]:
        function = (lambda point: loss(point, key)) if smooth else _smoothed(loss, valid, key)
        updates, state, value = optimizer.update(function, points, state)
        return jax.tree.map(shortened, points, updates), state, value

    judged = jax.jit(
        lambda point: goal.score(knobs.method(point) if callable(objective) else resolved(point), held_out_key)
    )
    (points, state), history, every = optimizer.start(knobs.start), [], max(-(-steps // _CHECKPOINTS), 1)
    for step in with_progress(range(steps + 1), "Tuning", steps + 1):
        point = optimizer.current(points)
        points, state, value = advance(points, state, jax.random.fold_in(training_key, step))
        if step % every == 0 or step == steps:
            tuned = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[()], knobs.method(point))
            history.append(Checkpoint(step, goal.shown(float(value)), goal.shown(float(judged(point))), tuned))
    scores = goal.sign * np.array([checkpoint.held_out for checkpoint in history])
    if np.isnan(scores).all():
        raise InputError("objective is NaN at every step; check that price works with this method")
    return Tuning(history[int(np.nanargmin(scores))].method, tuple(history))
