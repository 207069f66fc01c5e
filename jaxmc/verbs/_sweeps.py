"""Derivatives from a reverse sweep. Requests that differ only in their numbers and counts share its programs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._derivatives import Derivative, inputs_of
from jaxmc.core._inputs import Number, arrays_for, is_float, replaced
from jaxmc.core._programs import call, runs_now
from jaxmc.estimation._adjoint import by_pairs
from jaxmc.estimation._kernel import POINTS, Budget
from jaxmc.methods.paths._walks import pairs_of
from jaxmc.sampling._samplers import PAIRS
from jaxmc.verbs._request import Request
from jaxmc.verbs._slopes import Slope, Sloped

_OWN = (("method", "today"), ("method", "probe", "sizes"))
"""The method's leaves that stand for Greeks."""


def _by_reverse_mode(both: tuple[Request, Budget], moving: tuple[int, ...]) -> Sloped:
    """For a request and its budget `by_pairs`."""
    summary, gradients = both[0].swept(moving, both[1])
    xp = arrays_for(summary.value)
    by_pair = (xp.moveaxis(rows, 0, -1) for rows in gradients)
    slopes = (Slope(x[..., :PAIRS], x[..., PAIRS:] if x.shape[-1] > PAIRS else xp.zeros_like(x)) for x in by_pair)
    return Sloped(summary, dict(zip(moving, slopes, strict=True)))


def _in_one_program(both: tuple[Request, Budget], moving: tuple[int, ...]) -> Sloped:
    return jax.tree.map(np.asarray, call(_by_reverse_mode, both, moving))


def _movable(request: Request) -> tuple[int, ...]:
    """The places of the leaves by which a first derivative is right."""
    leaves, inputs = jax.tree.leaves(request), inputs_of(request)
    terms = {one for one in inputs if one.fields[0] in ("contract", "model")}
    allowed = {one for one in terms if request.objection(Derivative(((one,),))) is None}
    return tuple(at for at, one in enumerate(inputs) if (one in allowed or one.fields in _OWN) and is_float(leaves[at]))


def _unpadded(request: Request, slopes: dict[int, Slope]) -> dict[int, Slope]:
    """Slopes by the leaves of the padded request, as those by its own.

    Padding only repeats numbers, so padding their serial numbers, below zero, shows where each went.
    """
    leaves, structure = jax.tree.flatten(request.contract)
    edges = np.cumsum(list(map(np.size, leaves)))
    serials = np.split(-1.0 - np.arange(edges[-1]), edges[:-1])
    numbered = jax.tree.unflatten(structure, map(np.reshape, serials, map(np.shape, leaves)))
    padded = jax.tree.leaves(request.method._padded(numbered))
    # Constants go to a spare row.
    totals = np.zeros((1 + edges[-1], 2, PAIRS), jnp.result_type(float))
    for at in slopes.keys() & range(len(padded)):
        sources = -np.minimum(padded[at], 0).astype(int)
        np.add.at(totals, sources.ravel(), np.stack(slopes[at], axis=-2).reshape(-1, 2, PAIRS))
    parts = zip(np.split(totals[1:].swapaxes(0, 1), edges[:-1], axis=1), leaves, strict=True)
    own = {at: Slope(*part.reshape(2, *np.shape(leaf), PAIRS)) for at, (part, leaf) in enumerate(parts)}
    return own | {at - len(padded) + len(leaves): slope for at, slope in slopes.items() if at >= len(padded)}


def sweeps_gamma(request: Request) -> bool:
    return request.method._probed(request.contract, request.model, 0) is not None


def stretches_of(request: Request) -> Budget:
    return by_pairs(request.budget, request.method._shares_sweep)


def swept_slopes(request: Request, stretches: Budget, moving: Sequence[int], curvatures: Sequence[str] = ()) -> Sloped:
    """By the request's leaves at the places `moving`; and, if it `sweeps_gamma`, any of "gamma" and "cross_gamma"."""
    now = runs_now(request)
    shape, pairs = np.shape(request.model.spot), pairs_of(np.size(request.model.spot))
    count = len(pairs) if "cross_gamma" in curvatures else np.size(request.model.spot) * len(curvatures)
    # The probe's leaves come after all that can move.
    probed = (now or count) and request.method._probed(request.contract, request.model, count)
    request = request._replace(method=probed or request.method)
    probe = [at for at, one in enumerate(inputs_of(request)) if one.fields == _OWN[1]]
    swept = _by_reverse_mode if request.method._simulates else _in_one_program
    if not now:
        summary, slopes = call(_by_reverse_mode, (request, stretches), (*moving, *probe))
    elif (padded := request.padded()) is request and not request.method._shares_sweep:
        summary, slopes = swept((request, stretches), tuple(moving))
    else:
        # The stretches alone say how long the run is.
        shared = padded._replace(budget=replaced(padded.budget, points=POINTS))
        summary, slopes = swept((shared, stretches), _movable(shared))
        slopes = slopes if padded is request else _unpadded(request, slopes)
    places = np.zeros((np.size(request.model.spot),) * 2, int)
    places[tuple(pairs.T)] = places[tuple(pairs.T[::-1])] = np.arange(len(pairs))
    rows = {"gamma": np.diagonal(places).reshape(shape), "cross_gamma": places.reshape(shape * 2)}
    found: dict[Any, Slope] = {name: Slope(*(x[rows[name]] for x in slopes[probe[0]])) for name in curvatures}
    return Sloped(summary, found | {at: slopes[at] for at in moving})


def _directions(request: Request, by: str) -> list[list[Number]]:
    """How the request's leaves move with the "spot" or the "vol" of each asset, or with the "rate" or the "time".

    None moves by more than the square of that, so central differences are exact, and need no compiling.
    """
    model, xp = request.model, arrays_for(request.model.spot)
    units = np.eye(np.size(model.spot)).reshape(-1, *np.shape(model.spot)) if by in ("spot", "vol") else [1.0]
    size = 2.0 ** xp.floor(xp.log2(xp.max(model.spot))) if by == "spot" else 0.25

    def leaves(change: Number) -> list[Number]:
        shifts = dict.fromkeys(("spot", "vol", "rate", "time"), 0.0) | {by: change}
        method = request.method._aged(shifts.pop("time")) or request.method
        return jax.tree.leaves(request._replace(model=model._moved(**shifts), method=method))

    def slope(up: Number, down: Number) -> Number:
        return None if up is down or not is_float(up) else (up - down) / (2 * size)

    return [list(map(slope, leaves(size * unit), leaves(-size * unit))) for unit in units]


def swept_greeks(request: Request, inputs: dict[str, tuple[str, ...]]) -> Sloped:
    """Greeks by name, each by these `inputs`: one of those of `_directions`, or the spots twice."""
    directions = {name: _directions(request, by[0]) for name, by in inputs.items() if len(by) == 1}
    moved = {at for rows in directions.values() for at, x in enumerate(rows[0]) if x is not None}
    moving, curvatures = [at for at in _movable(request) if at in moved], [x for x in inputs if x not in directions]
    summary, slopes = swept_slopes(request, stretches_of(request), moving, curvatures)
    xp = arrays_for(summary.value)

    def along(direction: list[Number]) -> Number:
        # A derivative that is not finite must spoil only the Greeks that read it.
        moves = (
            (direction[at][..., None, None], xp.stack(slopes[at], -2)) for at in moving if direction[at] is not None
        )
        return sum(xp.where(by != 0, by * x, 0.0).reshape(-1, 2, PAIRS).sum(axis=0) for by, x in moves)

    for name, rows in directions.items():
        shape = np.shape(request.model.spot) if inputs[name][0] in ("spot", "vol") else ()
        found = xp.stack(list(map(along, rows)), axis=1).astype(summary.value.dtype)
        slopes[name] = Slope(*found.reshape(2, *shape, PAIRS))
    return Sloped(summary, {name: slopes[name] for name in inputs})
