"""Derivatives by replicate, from which each gets its standard error."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, arrays_for, epsilon, known, swapped
from jaxmc.core._programs import call, runs_now
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import Tally, Task
from jaxmc.estimation._kernel import Moving, Scalars
from jaxmc.estimation._statistics import Summary, stands_out
from jaxmc.estimation._sums import Sums
from jaxmc.verbs._request import Request, on_device

_GREEK_FLOOR = 5e-3
"""A derivative's bias is let stand below this share of its size, plus that of the price over the input's size."""


class Slope(NamedTuple):
    """Independent estimates of a derivative, on the last axis, and of that of the signed bias."""

    replicates: Float[Array, "*inputs replicates"]
    signed_biases: Float[Array, "*inputs replicates"]

    def is_biased(self, price: Number, unit: Number) -> bool:
        """Whether it needs more steps. `unit` is the usual size of what it is taken by."""
        sizes = abs(self.replicates.mean(axis=-1)).max(initial=0.0) + abs(price) / unit
        return stands_out(self.replicates, self.signed_biases, _GREEK_FLOOR * sizes)

    def estimate(self, price: Estimate) -> Estimate:
        xp, value = arrays_for(self.replicates), self.replicates.mean(axis=-1)
        noise = self.replicates.std(axis=-1, ddof=1) / math.sqrt(self.replicates.shape[-1])
        rounding, simulated = 64 * epsilon() * xp.abs(value), price.paths > 0
        stderr = xp.hypot(noise, rounding) * simulated
        bias = xp.abs(self.signed_biases.mean(axis=-1)) + xp.where(simulated, 0, rounding)
        value, stderr, bias = on_device(value, stderr, bias)
        return Estimate(value, stderr, price.paths, price.status, bias)


def _jets(function: Callable[[PyTree], PyTree], parts: Sequence[PyTree]) -> list[PyTree]:
    """From an argument, its tangent and perhaps the second tangents of both, to those of the result. What does not move
    is `None`, so that no derivative is taken through it."""
    if (half := len(parts) // 2) == 0:
        return [function(parts[0])]
    plain, moved = eqx.filter_jvp(lambda *inner: _jets(function, inner), tuple(parts[:half]), tuple(parts[half:]))
    return [*plain, *moved]


def _side_by_side(function: Callable[[PyTree], PyTree], parts: Sequence[PyTree], count: int) -> tuple[PyTree, PyTree]:
    """`_jets`, for tangents in `count` directions on a first axis. `function` gives a pair, of which the first is to
    have zeros for `None`."""

    def one(tangents: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
        plain, *moved = _jets(function, [parts[0], *tangents])
        return plain, [(eqx.combine(own, jax.tree.map(jnp.zeros_like, plain[0])), rest) for own, rest in moved]

    plain, moved = jax.vmap(one, out_axes=(None, 0), axis_size=count)(parts[1:])
    dense, rest = zip(plain, *moved, strict=True)
    return dense, rest


class Forwards(eqx.Module):
    """A prepared run, with derivatives by forward mode in `count` directions. Each field that is a sequence holds a
    value and then its tangents, as `_jets` does."""

    scalars: Scalars
    floors: Sequence[Array]
    settled: Sequence[Array]
    tallies: Sequence[Tally]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(task: Callable[[PyTree], tuple[Scalars, Tally]], parts: Sequence[PyTree], count: int) -> "Forwards":
        def prepared(given: PyTree) -> PyTree:
            scalars, one = task(given)
            return (scalars.floor, scalars.settled), (scalars, one)

        today, rest = _side_by_side(prepared, parts, count)
        return Forwards(rest[0][0], [x[0] for x in today], [x[1] for x in today], [x[1] for x in rest], count)

    def sampled(self, block: Array) -> tuple[Sums, Sequence[Slope]]:
        """A block's sums; and its means and signed biases by replicate, with their tangents."""

        def figures(one: Tally) -> tuple[Slope, Sums]:
            sums = one(block)
            return Slope(sums.centre + sums.by_replicate, sums.bias), sums

        slopes, sums = _side_by_side(figures, self.tallies, self.count)
        return sums[0], slopes


def forwards_task(request: Request, moving: tuple[int, ...]) -> tuple[Scalars, Tally]:
    """The driver's task for derivatives by the request's leaves at the places `moving`."""
    leaves, structure = jax.tree.flatten(request)
    edges = np.cumsum([0, *(np.size(leaves[at]) for at in moving)]).tolist()
    spans = {at: (slice(*edges[n : n + 2]), np.shape(leaves[at])) for n, at in enumerate(moving)}

    def by_leaf(rows: Array) -> dict[int, Array]:
        return {at: rows[span].reshape((*shape, *rows.shape[1:])) for at, (span, shape) in spans.items()}

    def task(moved: dict[int, Array]) -> tuple[Scalars, Tally]:
        return jax.tree.unflatten(structure, swapped(leaves, moved, moved.values())).tallied(Moving(True, order=1))

    def sampled(run: Forwards, block: Array) -> Sums:
        sums, (_, slope) = run.sampled(block)
        replicates, signed_biases = map(by_leaf, slope)
        return sums._replace(slopes={at: (replicates[at], signed_biases[at]) for at in moving})

    units = {at: jnp.moveaxis(rows, -1, 0) for at, rows in by_leaf(jnp.eye(edges[-1])).items()}
    run = Forwards.of(task, [{at: leaves[at] for at in moving}, units], edges[-1])
    return run.scalars._replace(floor_slopes=by_leaf(run.floors[1])), jax.tree_util.Partial(sampled, run)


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


def sloped(request: Request, task: Task, *static: Any) -> Sloped:
    found = request.statistics(task, *static)
    floors = found.scalars.floor_slopes
    slopes = {
        name: Slope(found.settled(total, floors[name][..., None]), found.settled(signed_biases, 0.0))
        for name, (total, signed_biases) in found.sums.slopes.items()
    }
    return Sloped(found.summary(), slopes)


def run_slopes(request: Request, task: Task, *static: Any) -> Sloped:
    """Runs a task whose facts and sums have slopes."""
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
