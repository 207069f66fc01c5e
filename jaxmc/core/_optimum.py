"""Least squares whose solution can be differentiated by its data, through the condition that its gradient is zero."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, precisely, tangent_of
from jaxmc.core._inputs import arrays_for, epsilon, is_float, is_traced
from jaxmc.core._programs import call, call_each, runs_now

_STIFFNESS = (30.0, 5.0, 1.0)
"""The penalties count this many times over in the search's successive stages. Light ones leave a narrow, curved valley,
along which steps from a distant start would crawl."""


class Problem(NamedTuple):
    """`terms(point, data, layout)` gives misses and penalties. They are to be made small from the first `tries` rows of
    `starts(data, layout)`, until steps are below `tolerance`, in at most `most_steps` a stage. The penalties must leave
    one best point."""

    terms: Callable[..., tuple[Float[Array, " misses"], Float[Array, " penalties"]]]
    starts: Callable[..., Float[Array, "starts unknowns"]]
    layout: Hashable
    tolerance: float
    most_steps: int
    tries: int = 1

    def residuals(self, point: Array, data: PyTree) -> Array:
        return jnp.concatenate(self.terms(point, data, self.layout))

    def cost(self, point: Array, data: PyTree) -> Array:
        return jnp.sum(self.residuals(point, data) ** 2) / 2


class Optimum(NamedTuple):
    """The best `point` that was found, its `residuals`, and 1 if the search `settled` there."""

    point: Float[Array, " unknowns"]
    residuals: Float[Array, " residuals"]
    settled: Float[Array, ""]


def _scale(stiffness: Array) -> Array:
    """The solver starts with a damping of one. Beside a light penalty, its first step would be so short as to end the
    search, so later stages magnify the residuals, as far as rounding allows."""
    return jnp.minimum((_STIFFNESS[0] / stiffness) ** 2, 1e-4 / epsilon() ** 0.5 + 1)


def descent(terms: Callable[[Array], tuple[Array, Array]], start: Array, least: float, most_steps: int) -> Optimum:
    """By the method of Levenberg and Marquardt, on misses and penalties. The result has no derivatives."""
    import lineax
    import optimistix

    # LAPACK's threads make a QR of a few hundred rows several times slower, but float32 needs its digits.
    linear: Any = lineax.Normal(lineax.Cholesky()) if epsilon() < 1e-10 else lineax.QR()

    def residuals(point: Array, stiffness: Array) -> Array:
        """The solver applies the slopes several times a step, so they are worked out once, as a matrix."""

        def plain(point: Array) -> Array:
            misses, penalties = terms(point)
            # A step to where the residuals have no value must count as a bad one.
            found = jnp.nan_to_num(jnp.append(misses, stiffness * penalties), nan=1e3, posinf=1e3, neginf=-1e3)
            return found * _scale(stiffness)

        slopes, values = jax.jacfwd(lambda moved: (plain(moved),) * 2, has_aux=True)(frozen(point))
        return values + slopes @ tangent_of(point)

    def stage(point: Array, stiffness: Array) -> tuple[Array, Optimum]:
        tolerance: Any = jnp.maximum(jnp.where(stiffness > 1, 100, 1) * least, 1e4 * epsilon())
        solver: Any = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear)
        found: Any = optimistix.least_squares(residuals, solver, point, stiffness, max_steps=most_steps, throw=False)
        settled = found.result == optimistix.RESULTS.successful
        left = found.state.f_info.residual / _scale(stiffness)
        return found.value, Optimum(found.value, left, jnp.asarray(settled, float))

    stages = jax.lax.scan(stage, start, jnp.array(_STIFFNESS))[1]
    return jax.tree.map(lambda rows: rows[-1], stages)


@precisely
def _descent(given: tuple[PyTree, Array], problem: Problem) -> Optimum:
    """From the start whose number comes with the data."""
    (data, row), (terms, starts, layout, tolerance, most_steps, _) = given, problem
    return descent(lambda point: terms(point, data, layout), starts(data, layout)[row], tolerance, most_steps)


def _search(data: PyTree, problem: Problem) -> Optimum:
    found = call_each(_descent, [(data, np.int32(row)) for row in range(problem.tries)], problem)
    xp = arrays_for(found[0].point)
    best = xp.argmin(xp.nan_to_num(xp.stack([xp.sum(one.residuals**2) for one in found]), nan=np.inf))
    return jax.tree.map(lambda *rows: xp.stack(rows)[best], *found)


def _inverse(curvature: Array) -> Array:
    """Directions in which the cost is flat are left out, so that a parameter that does nothing stays still."""
    return jnp.linalg.pinv((curvature + curvature.T) / 2, rtol=epsilon() ** 0.75, hermitian=True)


@precisely
def _inverse_curvature(at: tuple[Array, PyTree], problem: Problem) -> Array:
    point, data = at

    def column(direction: Array) -> Array:
        return jax.jvp(lambda moved: jax.grad(problem.cost)(moved, data), (point,), (direction,))[1]

    return _inverse(jax.lax.map(column, jnp.eye(len(point)), batch_size=16))


_curvature_at = functools.partial(call, _inverse_curvature)


@functools.partial(jax.jit, static_argnums=3)
@precisely
def _change_of_gradient(point: Array, data: PyTree, change: PyTree, problem: Problem) -> Array:
    return jax.jvp(lambda moved: jax.grad(problem.cost)(point, moved), (data,), (change,))[1]


@functools.partial(jax.jit, static_argnums=2)
@precisely
def _change_of_residuals(at: tuple[Array, PyTree], change: tuple[Array, PyTree], problem: Problem) -> Array:
    return jax.jvp(problem.residuals, at, change)[1]


@functools.lru_cache(maxsize=256)
def _kept(function: Callable[..., PyTree], static: tuple, structure: Hashable, leaves: tuple, _: float) -> PyTree:
    arrays = [np.frombuffer(content, kind).reshape(shape) for shape, kind, content in leaves]
    with contextlib.nullcontext() if runs_now(arrays) else jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, function(jax.tree.unflatten(structure, arrays), *static))


def once(function: Callable[..., PyTree], tree: PyTree, *static: Hashable) -> PyTree:
    """Every price under a fitted model asks for the fit again, so results for concrete numbers are kept."""
    if is_traced(tree):
        return function(tree, *static)
    leaves, structure = jax.tree.flatten(tree)
    arrays = (np.asarray(x, np.float64 if is_float(x) else None) for x in leaves)
    return _kept(function, static, structure, tuple((x.shape, x.dtype, x.tobytes()) for x in arrays), epsilon())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(problem: Problem, data: PyTree) -> Optimum:
    return jax.tree.map(jnp.asarray, once(_search, data, problem))


@_optimum.defjvp
def _optimum_jvp(problem: Problem, primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Optimum, Optimum]:
    (data,), (change,) = primals, tangents
    found = _optimum(problem, data)
    inverse = once(_curvature_at, (found.point, data), problem)
    moved = -jnp.matmul(inverse, _change_of_gradient(found.point, data, change, problem), precision="highest")
    residuals = _change_of_residuals((found.point, data), (moved, change), problem)
    return found, Optimum(moved, residuals, jnp.zeros_like(found.settled))


@precisely
def _slopes(at: tuple[Array, PyTree], problem: Problem) -> PyTree:
    point, data = at

    def row(direction: Array) -> tuple[Array, PyTree]:
        return jax.jvp(lambda moved: jax.grad(problem.cost, (0, 1))(moved, data), (point,), (direction,))[1]

    curvature, mixed = jax.lax.map(row, jnp.eye(len(point)))
    return jax.tree.map(lambda rows: -jnp.tensordot(_inverse(curvature), rows, 1), mixed)


_slopes_at = functools.partial(call, _slopes)


def slopes_of(problem: Problem, data: PyTree) -> PyTree:
    """In the place of each leaf of concrete `data`, the derivatives of the best point by it, a row for each unknown."""
    return once(_slopes_at, (optimum(problem, data).point, data), problem)


def optimum(problem: Problem, data: PyTree) -> Optimum:
    """`data` is a pytree of floats."""
    if not is_traced(data):
        return once(_search, data, problem)
    return _optimum(problem, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), data))
