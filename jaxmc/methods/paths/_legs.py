"""The normal moves of the log spots: one step each, or the sum of the steps from date to date where that is normal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import log
from jaxmc.methods.paths._common_move import Factors, Hold, Summed, total
from jaxmc.models._dividends import dropped
from jaxmc.models._model import Drivers, Model, Span

_LEAST_HELD_VARIANCE = 1e-14
"""A likelihood ratio over a step with less would be all noise, so the path moves instead."""


class Leg(NamedTuple):
    """The law of the log spots' change, and independent `normals` for it. `carry` is the log growth of the forward.

    If the leg is `summed`, its one row of normals is for the common move. `factor` is a hidden variance at its end,
    for a hedge to go by. A path has `jumped` if any of its spots has on this step.
    """

    mean: Float[Array, "assets columns"]
    variance: Float[Array, "assets columns"]
    diffusion: Float[Array, "assets columns"]
    carry: Float[Array, "assets 1"]
    normals: Float[Array, "assets paths"]
    summed: Summed | None = None
    factor: Float[Array, " paths"] | None = None
    jumped: Number = False


def sums_common_moves(model: Model, watched: bool) -> bool:
    """Whether several assets with random vols go from date to date by the sum of their steps' common moves.

    That of one short step can be next to nothing, which would make derivatives through a trigger wild.
    """
    return model._regularity.random_vols and model._regularity.scale_free and not watched


def is_stepwise(model: Model, watched: bool) -> bool:
    """Whether the grid's steps must be taken one by one, since their sum between two dates is not normal or not all."""
    uneven = jnp.ndim(model.spot) > 0 and not model._regularity.steady_vols and not sums_common_moves(model, watched)
    return watched or (model._pays_cash and model._regularity.exact_steps) or not model._regularity.scale_free or uneven


def _columns(value: Number, assets: int) -> Float[Array, "assets columns"]:
    value = jnp.asarray(value, float)
    return jnp.broadcast_to(value.reshape(-1, 1), (assets, 1)) if value.ndim < 2 else value


def leg_of(
    model: Model, hidden: PyTree, spots: Float[Array, "assets paths"], span: Span, rises: Drivers
) -> tuple[Leg, PyTree]:
    """One step, from the `rises` of the drivers over it; and the model's hidden factors after it."""
    step = model._stepped(hidden, spots, span, rises.hidden)
    normals = rises.brownian * inverse_root(jnp.where(rises.clock > 0, rises.clock, 1.0))[None]
    mean, variance, diffusion, carry = (_columns(x, len(spots)) for x in (*step[:3], span.carry))
    if step.drift is not None:
        mean, carry = (x + _columns(step.drift, len(spots)) for x in (mean, carry))
    jumped = jnp.any(jnp.broadcast_to(step.jumped, spots.shape), axis=0)
    return Leg(mean, variance, diffusion, carry, normals, jumped=jumped), step.state


class Gathered(NamedTuple):
    """Sums over steps."""

    mean: Float[Array, "assets columns"]
    variance: Float[Array, "assets columns"]
    carry: Float[Array, "assets 1"]
    noise: Float[Array, "assets paths"] | Summed

    @staticmethod
    def of(leg: Leg, factors: Factors | None) -> "Gathered":
        """Given `factors`, the step's common move is kept apart from the rest."""
        if factors is None:
            return Gathered(leg.mean, leg.variance, leg.carry, safe_sqrt(leg.variance) * leg.normals)
        return Gathered(leg.mean, leg.variance, leg.carry, Summed.of(leg.variance, leg.normals, factors))

    def leg(self) -> Leg:
        if isinstance(self.noise, Summed):
            noise, variance, summed = self.noise.noise[None], self.noise.variance[None], self.noise
        else:
            noise, variance, summed = self.noise, self.variance, None
        normals = noise * inverse_root(jnp.where(variance > 0, variance, 1.0))
        return Leg(self.mean, self.variance, self.variance, self.carry, normals, summed)


class Move(NamedTuple):
    """The `arrival` of a leg, the `normals` that lead there, and the log of a likelihood ratio whose value is one."""

    arrival: Float[Array, "assets paths"]
    normals: Float[Array, "assets paths"]
    log_ratio: Number = 0.0


def free_move(
    start: Float[Array, "assets paths"],
    leg: Leg,
    factors: Factors | None,
    hold: Hold | None = None,
    absorbed: Number = None,
    pinned: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Move:
    """Along a leg that meets no trigger.

    The ratio takes over the derivatives that `hold` lets through, and the share `absorbed` of all others. Under the
    former an arrival stays still, or goes where it is `pinned`: that also gives the log of its slope by the arrival.
    """
    centre, deviation, normals = start + leg.mean, safe_sqrt(leg.variance), leg.normals

    def arrival_of(normals: Array) -> Array:
        return centre + deviation * (normals if factors is None else factors.factor @ normals)

    arrival = arrival_of(normals)
    if hold is None and absorbed is None:
        return Move(arrival, normals)
    random = (leg.variance > max(epsilon() ** 1.5, _LEAST_HELD_VARIANCE)) & (factors is None or factors.usable)
    scale = jnp.where(random, deviation, 1.0)
    volume = scale if factors is None else scale / jnp.where(random, jnp.diag(factors.inverse)[:, None], 1.0)

    def shift_for(change: Array) -> Array:
        return change / scale if factors is None else factors.inverse @ (change / scale)

    shift, log_jacobian, held_volume = jnp.zeros_like(normals), jnp.zeros_like(volume), frozen(volume)
    if hold is not None:
        stray, log_jacobian = arrival, -log(volume)
        if pinned is not None:
            target, log_slope = pinned(frozen(arrival))
            stray, log_jacobian = arrival - target, log_jacobian + jnp.where(random, log_slope, 0.0)
        shift = hold(shift_for(jnp.where(random, tangent_of(stray), 0.0)))
        arrival, log_jacobian, held_volume = arrival_of(normals - shift), hold(log_jacobian), held_volume + hold(volume)
    if absorbed is not None:
        pulled = jnp.where(random, absorbed * tangent_of(arrival), 0.0)
        arrival, shift = arrival - pulled, shift + shift_for(pulled)
        log_jacobian += tangent_of(jnp.log(1 + absorbed * (held_volume / volume - 1)))
    return Move(arrival, normals - shift, total(shift * (normals - shift / 2) + log_jacobian))


def after_dividend(arrival: Float[Array, "assets paths"], cash: Number) -> Float[Array, "assets paths"]:
    """The `cash` is over the origin, as the log spots are."""
    return jnp.log(dropped(jnp.exp(arrival), cash, 1.0))


def rises_between(before: Drivers, after: Drivers, first: Number) -> Drivers:
    """Over a step, from two rows of the drivers. They start from zero on the `first`."""
    return Drivers(*jax.tree.map(lambda old, new: new - jnp.where(first, 0.0, old), tuple(before), tuple(after)))


def by_path(value: Number, size: int) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float)[..., None], (*jnp.shape(value), size))
