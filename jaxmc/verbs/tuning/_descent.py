"""Gradient descent on a method's numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmc.core._autodiff import precisely
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import all_hold, as_key, count, enforce, is_traced, replaced
from jaxmc.core._programs import as_floats
from jaxmc.core._progress import with_progress
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.verbs._request import Request, requests
from jaxmc.verbs.tuning._knobs import knobs_of
from jaxmc.verbs.tuning._objectives import Objective, objective_of
from jaxmc.verbs.tuning._optimizer import Optimizer

_CHECKPOINTS = 10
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

    def _rows(self) -> Rows:
        return [dict(zip(x._fields[:3], x, strict=False)) | {"kept": x.method is self.method} for x in self.history]

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)


def _allowed_share(valid: Callable[[jax.Array], Any], point: jax.Array, moves: jax.Array) -> jax.Array:
    """Halves the rows of `moves` until each leads from `point` to a valid method, or next to nothing is left."""

    def too_far(share: jax.Array) -> jax.Array:
        return (share > _LEAST_SHARE) & ~jnp.all(jax.lax.map(valid, point[None] + share * moves))

    return jax.lax.while_loop(too_far, lambda share: share / 2, jnp.ones(()))


class _Problem(NamedTuple):
    """The user's `method`, the `request` that it led to, and what the objective `prepared`."""

    method: Method
    request: Request
    prepared: PyTree = None

    def trial(self, point: Array, goal: Objective | None = None) -> Request:
        """A user's objective is given a method in the form in which they would write it."""
        request, method = self.request, knobs_of(self.method, self.request).method(point)
        if goal is None or goal.smooth is not None:
            method = method._resolved(request.contract, request.model, request.budget)
        return request._replace(method=method)

    def valid(self, point: Array) -> Array:
        return jnp.asarray(all_hold(self.trial(point).rules()))

    def loss(self, point: Array, key: Array, goal: Objective) -> Array:
        return goal.loss(self.trial(point, goal), self.prepared, key)


@jax.jit(static_argnums=2)
@precisely
def _started(problem: _Problem, key: Array, goal: Objective) -> tuple[Array, PyTree]:
    return knobs_of(problem.method, problem.request).start, goal.prepare(problem.request, key)


@jax.jit(static_argnums=(3, 4))
@precisely
def _with_gradient(problem: _Problem, point: Array, key: Array, goal: Objective, smooth: bool) -> tuple[Array, Array]:
    """If the loss is not `smooth`, these are of its mean over a small ball, from two opposite points on the same
    paths. The ball shrinks where it would hold invalid methods, whose loss is NaN."""
    if smooth:
        return jax.value_and_grad(problem.loss)(point, key, goal)
    key, turn = jax.random.split(key)
    direction = jax.random.normal(turn, point.shape)
    direction /= jnp.linalg.norm(direction)
    moves = _WIDTH * jnp.stack([direction, -direction])
    share = _allowed_share(problem.valid, point, moves)
    ahead, behind = jax.lax.map(lambda probe: problem.loss(probe, key, goal), point[None] + share * moves)
    return (ahead + behind) / 2, (ahead - behind) / (2 * share * _WIDTH) * len(point) * direction


@jax.jit
@precisely
def _shortened(problem: _Problem, point: Array, update: Array) -> Array:
    share = _allowed_share(problem.valid, point, update[None])
    return jnp.where(share > _LEAST_SHARE, point + share * update, point)


@jax.jit(static_argnums=3)
@precisely
def _judged(problem: _Problem, point: Array, key: Array, goal: Objective) -> tuple[Array, Method]:
    method = knobs_of(problem.method, problem.request).method(point)
    return goal.score(problem.trial(point, goal), problem.prepared, key), method


def _has_gradient(problem: _Problem, point: Array, key: Array, goal: Objective) -> bool:
    """A price's derivative by a method's number may be refused, or zero because that number is held still."""
    try:
        gradient = _with_gradient(problem, point, key, goal, True)[1]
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

    Returns:
        The `.method` that did best on held-out paths, and the `.history` of checkpoints.

    Examples:
        >>> start = jm.methods.LeastSquares(jm.controls.EarlyBermudan(t1=0.1))
        >>> tuned = jm.tune(start, jm.Bermudan(jm.Put(100), [0.5, 1]), model, objective="value").method
        >>> print(f"{tuned.controls[0].t1:.2f}")
        0.56
    """
    import optax

    if method is None or is_traced((method, contract, model)):
        raise InputError("method is None, or an argument is traced; give a method, and call tune outside jit and grad")
    (request,) = requests([contract], model, key, method, None, None, None)
    enforce(request.rules())
    request = as_floats(request._replace(budget=replaced(request.budget, devices=())))
    goal, problem = objective_of(objective, request, method, contract, model), _Problem(as_floats(method), request)
    steps = goal.steps if steps is None else count("steps", steps, 0)
    training_key, held_out_key = jax.random.split(jax.random.fold_in(as_key(key), 1))
    start, prepared = _started(problem, held_out_key, goal)
    problem = problem._replace(prepared=prepared)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(goal.rate, max(steps, 1), 0.05), b1=0.6, b2=0.9)
    optimizer, smooth = Optimizer.of(optimizer, start), goal.smooth or _has_gradient(problem, start, training_key, goal)

    @jax.jit
    def updated(points: Any, state: Any, found: tuple[Array, Array], key: Array) -> tuple[Any, Any]:
        return optimizer.update(lambda point: _with_gradient(problem, point, key, goal, smooth), found, points, state)

    (points, state), history, every = optimizer.start(start), [], max(-(-steps // _CHECKPOINTS), 1)
    for step in with_progress(range(steps + 1), "Tuning", steps + 1):
        point, step_key = optimizer.current(points), jax.random.fold_in(training_key, step)
        found = _with_gradient(problem, point, step_key, goal, smooth)
        updates, state = updated(points, state, found, step_key)
        points = jax.tree.map(functools.partial(_shortened, problem), points, updates)
        if step % every == 0 or step == steps:
            score, tuned = jax.tree.map(
                lambda leaf: np.asarray(leaf, np.float64)[()], _judged(problem, point, held_out_key, goal)
            )
            history.append(Checkpoint(step, goal.shown(float(found[0])), goal.shown(float(score)), tuned))
    scores = goal.sign * np.array([checkpoint.held_out for checkpoint in history])
    if np.isnan(scores).all():
        raise InputError("objective is NaN at every step; check that price works with this method")
    return Tuning(history[int(np.nanargmin(scores))].method, tuple(history))
