"""The derivatives of a price's standard error by the numbers of its method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmc.core._autodiff import in_a_row, is_moving, refused, underived
from jaxmc.core._derivatives import inputs_of
from jaxmc.core._inputs import all_hold, rules_of, swapped
from jaxmc.core._programs import call
from jaxmc.estimation._kernel import Budget
from jaxmc.sampling._samplers import PseudoRandom
from jaxmc.verbs._request import NO_ERROR_SLOPE, Request

_HALVINGS, _FEW_NUMBERS = 10, 8


def sampled_log_deviation(request: Request, paths: int) -> Float[Array, ""]:
    """That of one path's value, with the fit and the controls included."""
    sampler = PseudoRandom()
    budget = Budget.of(paths, None, sampler, request.budget.placement._replace(devices=()))
    return jnp.log(request._replace(sampler=sampler, budget=budget).simulated().stderr * paths**0.5)


def _log_slopes(request: Request, moving: tuple[int, ...]) -> Float[Array, " numbers"]:
    """A path's value jumps where its rule changes its mind. The mean does not feel that, but the variance does, so
    without a smooth form of it these are differences on shared draws."""
    (leaves, structure), inputs = jax.tree.flatten(request), inputs_of(request)
    terms, (row, split) = (request.contract, request.model), ravel_pytree([leaves[place] for place in moving])

    def at(row: Array) -> Request:
        return jax.tree.unflatten(structure, swapped(leaves, moving, split(row)))

    if (slopes := jax.jacfwd(lambda row: at(row).method._log_deviation(*terms, request.run()))(row)) is not None:
        return slopes

    def nudged(steps: Array) -> Array:
        pairs = zip(moving, split(steps), strict=True)
        return in_a_row([request.method._nudged(*terms, inputs[at].fields[-1], leaves[at], own) for at, own in pairs])

    def valid(steps: Array) -> Array:
        method = at(nudged(steps)).method
        return jnp.asarray(all_hold([*rules_of(method), *method._contract_rules(*terms)]))

    def one_side(direction: Array) -> tuple[Array, Array]:
        lengths = 0.5 ** jnp.arange(_HALVINGS, dtype=float)
        length = jnp.where(jax.lax.map(valid, lengths[:, None] * direction[None]), lengths, 0.0).max()
        return length, sampled_log_deviation(at(nudged(length * direction)), 2**16 if few else 2**14)

    few, directions = len(row) <= _FEW_NUMBERS, jnp.eye(len(row))
    lengths, found = (x.reshape(2, -1) for x in jax.lax.map(one_side, jnp.concatenate([directions, -directions])))
    per_step = jax.jvp(nudged, (jnp.zeros_like(row),), (jnp.ones_like(row),))[1]
    return (found[0] - found[1]) / (lengths.sum(axis=0) * per_step)


def with_error_slopes(stderr: Array, request: Request) -> Array:
    """`stderr`, with first derivatives by the method's `_error_fields`, and without any others.

    They are exact for independent paths. Sobol's error is taken to change in proportion.
    """
    (leaves, structure), inputs = jax.tree.flatten(request), inputs_of(request)
    fields = request.method._error_fields(request.contract)
    sloped = [one.fields[0] == "method" and one.fields[-1] in fields for one in inputs]

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = tuple(place for place, tangent in enumerate(tangents[1:]) if is_moving(tangent))
        value, row = same(*primals), in_a_row([tangents[1 + place] for place in moving])
        if not all(sloped[place] for place in moving):
            return value, refused(row, NO_ERROR_SLOPE)

        # A checkpoint puts the work off until the derivative is used, so that of the value alone does not pay for it.
        @jax.checkpoint
        def change(leaves: tuple[Any, ...], row: Array) -> Array:
            detached = jax.tree.unflatten(structure, jax.lax.stop_gradient(leaves))
            return underived(call(_log_slopes, detached, moving), leaves, NO_ERROR_SLOPE) @ row

        return value, value * change(primals[1:], row)

    same = jax.custom_jvp(lambda value, *_: value)
    same.defjvp(rule, symbolic_zeros=True)
    return same(jax.lax.stop_gradient(stderr), *leaves)
