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
from jaxmc.estimation._kernel import Facts, Moving
from jaxmc.estimation._statistics import Summary, stands_out
from jaxmc.estimation._sums import Sums
from jaxmc.verbs._request import Request, on_device

_GREEK_FLOOR = 5e-3
"""A derivative's bias is let stand below this share of its size, plus that of the price over the input's size."""


class Figures(NamedTuple):
    """What is differentiated in a block: by replicate its means and signed bias; the floor; and what is paid today."""

    replicates: Float[Array, "*inputs replicates"]
    leans: Float[Array, "*inputs replicates"]
    floor: Float[Array, "*inputs"]
    settled: Float[Array, "*inputs"]


def figures_of(request: Request, block: Number, moving: Moving) -> tuple[Figures, tuple[Facts, Sums]]:
    facts, sums = request.tallied(block, moving)
    return Figures(sums.centre + sums.by_replicate, sums.bias, facts.floor, facts.settled), (facts, sums)


def with_slopes(facts: Facts, sums: Sums, slopes: dict[Any, Figures]) -> tuple[Facts, Sums]:
    floors = {name: slope.floor for name, slope in slopes.items()}
    return facts._replace(floor_slopes=floors), sums._replace(slopes={name: x[:2] for name, x in slopes.items()})


def forwards_task(request: Request, block: Number, moving: tuple[int, ...]) -> tuple[Facts, Sums]:
    """The driver's task for derivatives by the request's leaves at the places `moving`."""
    leaves, structure = jax.tree.flatten(request)

    def outcome(moved: dict[int, Array]) -> tuple[Figures, tuple[Facts, Sums]]:
        given = jax.tree.unflatten(structure, swapped(leaves, moved, moved.values()))
        return figures_of(given, block, Moving(terms=True, order=1))

    found, run = jax.jacfwd(outcome, has_aux=True)({place: leaves[place] for place in moving})
    slopes = {
        at: Figures(*(jnp.moveaxis(x[at], 0, -1) for x in found[:2]), *(x[at] for x in found[2:])) for at in moving
    }
    return with_slopes(run[0], run[1], slopes)


class Slope(NamedTuple):
    """Independent estimates of a derivative, on the last axis, and of that of the signed bias."""

    replicates: Float[Array, "*inputs replicates"]
    leans: Float[Array, "*inputs replicates"]

    def is_biased(self, price: Number, unit: Number) -> bool:
        """Whether it needs more steps. `unit` is the usual size of what it is taken by."""
        sizes = abs(self.replicates.mean(axis=-1)).max(initial=0.0) + abs(price) / unit
        return stands_out(self.replicates, self.leans, _GREEK_FLOOR * sizes)

    def estimate(self, price: Estimate) -> Estimate:
        xp, value = arrays_for(self.replicates), self.replicates.mean(axis=-1)
        noise = self.replicates.std(axis=-1, ddof=1) / math.sqrt(self.replicates.shape[-1])
        rounding, simulated = 64 * epsilon() * xp.abs(value), price.paths > 0
        stderr = xp.hypot(noise, rounding) * simulated
        bias = xp.abs(self.leans.mean(axis=-1)) + xp.where(simulated, 0, rounding)
        value, stderr, bias = on_device(value, stderr, bias)
        return Estimate(value, stderr, price.paths, price.status, bias)


class Sloped(NamedTuple):
    summary: Summary
    slopes: dict[Any, Slope]

    @property
    def status(self) -> Number:
        return self.summary.status

    def is_biased(self, request: Request) -> bool:
        """Whether a derivative needs more steps. Each is known by a Greek's name, or by its leaf's place."""
        if known(self.summary.value) is None:
            return False
        spot, leaves = np.mean(known(request.model.spot)), jax.tree.leaves(request)
        units = {"delta": spot, "vanna": spot, "gamma": spot**2, "cross_gamma": spot**2}

        for name, slope in self.slopes.items():
            if isinstance(name, str):
                unit = units.get(name, 1.0)
            else:
                # Single nodes of a surface would call for ever more steps, so an array is judged as a whole.
                unit = np.abs(known(leaves[name])).max(initial=1.0)
                slope = Slope(*(x.reshape(-1, x.shape[-1]).sum(axis=0) for x in slope))
            if slope.is_biased(self.summary.value, unit):
                return True
        return False


def sloped(request: Request, task: Callable[..., tuple[Facts, Sums]], *static: Any) -> Sloped:
    found = request.statistics(task, *static)
    floors = found.facts.floor_slopes
    slopes = {
        name: Slope(found.settled(total, floors[name][..., None]), found.settled(leans, 0.0))
        for name, (total, leans) in found.sums.slopes.items()
    }
    return Sloped(found.summary(), slopes)


def run_slopes(request: Request, task: Callable[..., tuple[Facts, Sums]], *static: Any) -> Sloped:
    """Runs a task that ends in `with_slopes`."""
    with np.errstate(all="ignore"):
        return sloped(request, task, *static) if runs_now(request) else call(sloped, request, task, *static)


def sorted_out(slopes: dict[str, Slope], price: Estimate) -> tuple[dict[str, Estimate], dict[str, str]]:
    """The estimates, and reasons for those that are known not to be finite although the price is."""
    kept, reasons = {}, {}
    for name, slope in slopes.items():
        xp = arrays_for(slope.replicates)
        fails = xp.isfinite(xp.asarray(price.value)) & ~xp.all(xp.isfinite(slope.replicates))
        if known(fails):
            reasons[name] = (
                "it has no finite estimate here, where an input is at the edge of its range or the spot is beside an "
                "exercise boundary; move it away"
            )
            continue
        found = slope.estimate(price)
        status = price.status if known(fails) is not None else jnp.where(fails, Status.NOT_FINITE.value, price.status)
        kept[name] = Estimate(found.value, found.stderr, price.paths, status, found.bias)
    return kept, reasons
