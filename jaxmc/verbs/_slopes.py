"""Derivatives by replicate, from which each gets its standard error."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, arrays_for, epsilon, known, swapped
from jaxmc.core._programs import call, runs_now
from jaxmc.estimation import Estimate
from jaxmc.estimation._kernel import Budget, Facts
from jaxmc.estimation._statistics import Summary
from jaxmc.estimation._sums import Sums
from jaxmc.methods._method import Moving
from jaxmc.verbs._request import Request, on_device


class Figures(NamedTuple):
    """What is differentiated in a block: its means by replicate, its signed bias, the floor, and what is paid today."""

    replicates: Float[Array, "*inputs replicates"]
    lean: Number
    floor: Float[Array, "*inputs"]
    settled: Float[Array, "*inputs"]


def figures_of(request: Request, block: Number) -> tuple[Figures, tuple[Facts, Sums]]:
    facts, sums = request.tallied(block, Moving(terms=True))
    return Figures(sums.centre + sums.by_replicate, sums.bias.mean(), facts.floor, facts.settled), (facts, sums)


def with_slopes(facts: Facts, sums: Sums, slopes: dict[Any, Figures]) -> tuple[Facts, Sums]:
    floors = {name: slope.floor for name, slope in slopes.items()}
    return facts._replace(floor_slopes=floors), sums._replace(slopes={name: x[:2] for name, x in slopes.items()})


def forwards_task(request: Request, block: Number, moving: tuple[int, ...]) -> tuple[Facts, Sums]:
    """The driver's task for derivatives by the request's leaves at the places `moving`."""
    leaves, structure = jax.tree.flatten(request)

    def outcome(moved: dict[int, Array]) -> tuple[Figures, tuple[Facts, Sums]]:
        return figures_of(jax.tree.unflatten(structure, swapped(leaves, moved, moved.values())), block)

    found, run = jax.jacfwd(outcome, has_aux=True)({place: leaves[place] for place in moving})
    slopes = {at: Figures(jnp.moveaxis(found[0][at], 0, -1), *(x[at] for x in found[1:])) for at in moving}
    return with_slopes(run[0], run[1], slopes)


class Slope(NamedTuple):
    """Independent estimates of a derivative, on the last axis, and the derivative of the signed bias."""

    replicates: Float[Array, "*inputs replicates"]
    lean: Number

    def estimate(self, price: Estimate) -> Estimate:
        xp, value = arrays_for(self.replicates), self.replicates.mean(axis=-1)
        noise = self.replicates.std(axis=-1, ddof=1) / math.sqrt(self.replicates.shape[-1])
        rounding, simulated = 64 * epsilon() * xp.abs(value), price.paths > 0
        stderr, bias = xp.hypot(noise, rounding) * simulated, xp.abs(self.lean) + xp.where(simulated, 0, rounding)
        value, stderr, bias = on_device(value, stderr, bias)
        return Estimate(value, stderr, price.paths, price.status, bias)


class Sloped(NamedTuple):
    summary: Summary
    slopes: dict[Any, Slope]

    @property
    def status(self) -> Number:
        return self.summary.status


def sloped(request: Request, task: Callable[..., tuple[Facts, Sums]], *static: Any) -> Sloped:
    found = request.statistics(task, *static)
    floors = found.facts.floor_slopes
    slopes = {
        name: Slope(found.settled(total, floors[name][..., None]), found.settled(lean, 0.0))
        for name, (total, lean) in found.sums.slopes.items()
    }
    return Sloped(found.summary(), slopes)


def run_slopes(request: Request, task: Callable[..., tuple[Facts, Sums]], *static: Any) -> Sloped:
    """Runs a task that ends in `with_slopes`."""
    with np.errstate(all="ignore"):
        return sloped(request, task, *static) if runs_now(request) else call(sloped, request, task, *static)


def by_reverse_mode(both: tuple[Request, Budget], moving: tuple[int, ...]) -> Sloped:
    """For a request and its budget `by_pairs`. A sweep has one output, so the bias of each derivative is taken to be
    the same share as the price's."""
    summary, gradients = both[0].swept(moving, both[1])
    xp = arrays_for(summary.value)
    share = xp.minimum(summary.bias / xp.where(summary.value == 0, 1.0, xp.abs(summary.value)), 1.0)
    slopes = (Slope(xp.moveaxis(rows, 0, -1), share * rows.mean(axis=0)) for rows in gradients)
    return Sloped(summary, dict(zip(moving, slopes, strict=True)))


def sorted_out(slopes: dict[str, Slope], price: Estimate) -> tuple[dict[str, Estimate], dict[str, str]]:
    """The estimates, and reasons for those that are known not to be finite although the price is."""
    kept, reasons = {}, {}
    for name, slope in slopes.items():
        xp = arrays_for(slope.replicates)
        fails = xp.isfinite(xp.asarray(price.value)) & ~xp.all(xp.isfinite(slope.replicates))
        if known(fails):
            reasons[name] = "it has no finite estimate here, where an input is at the edge of its range; move it inside"
            continue
        found = slope.estimate(price)
        status = price.status if known(fails) is not None else jnp.where(fails, Status.NOT_FINITE.value, price.status)
        kept[name] = Estimate(found.value, found.stderr, price.paths, status, found.bias)
    return kept, reasons
