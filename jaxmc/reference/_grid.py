"""A function of the log spot on an even grid whose ends may move, and its step backwards in time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc.reference._terms import Function, Terms

STAGE = 2 - np.sqrt(2)
"""TR-BDF2 (Bank and others 1985) takes a trapezoidal stage this far. It is second order, and damps kinks and jumps."""

_AVERAGING = (np.arange(32) + 0.5) / 32 - 0.5


class Edges(NamedTuple):
    """The ends of the grid at one time, and the values there; `None` means that the value is linear in the spot."""

    low: float
    high: float
    low_value: float | None = None
    high_value: float | None = None

    def nodes(self, count: int) -> np.ndarray:
        return self.low + np.arange(count) * ((self.high - self.low) / (count - 1))


class Slice(NamedTuple):
    places: np.ndarray
    values: np.ndarray

    def at(self, places: np.ndarray | float) -> np.ndarray:
        """By the cubic through the four nearest nodes; constant beyond the ends."""
        last = len(self.places) - 1
        position = np.clip((places - self.places[0]) / (self.places[1] - self.places[0]), 0, last)
        index = np.clip(position.astype(int), 1, last - 2)
        s, (a, b, c, d) = position - index, (self.values[index + k] for k in range(-1, 3))
        return s * (s - 1) * ((s + 1) * d - (s - 2) * a) / 6 + (s + 1) * (s - 2) * ((s - 1) * b - s * c) / 2


def averaged(places: np.ndarray, function: Callable[[np.ndarray], np.ndarray], breaks: list[float]) -> Slice:
    """`function` at the nodes, corrected for kinks and jumps so that the error stays a smooth function of the spacing.

    The correction is the mean over a node's cell less the part of that mean which is due to curvature. A cell that
    holds one of the `breaks` is integrated on each side of it.
    """
    step = places[1] - places[0]
    means = function(places[:, None] + step * _AVERAGING).mean(axis=1)
    for index in {round((point - places[0]) / step) for point in breaks} & set(range(len(places))):
        cell = places[index] - step / 2, places[index] + step / 2
        edges = np.unique(np.clip([*cell, *breaks], *cell))
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        means[index] = function(middles[:, None] + widths[:, None] * _AVERAGING).mean(axis=1) @ widths / step
    return Slice(places, means - np.pad(np.diff(means, 2), 1, mode="edge") / 24)


def _product(below: np.ndarray, middle: np.ndarray, above: np.ndarray, values: np.ndarray) -> np.ndarray:
    """That of a matrix with these three diagonals."""
    product = middle * values
    product[1:] += below[1:] * values[:-1]
    product[:-1] += above[:-1] * values[1:]
    return product


def _implicit(
    weights: tuple[np.ndarray, ...], known: np.ndarray, edges: Edges, floor: np.ndarray | None, exercised: np.ndarray
) -> np.ndarray:
    """Solves (1 - operator) values = known. With a `floor`, policy iteration finds where it binds, in place."""
    from scipy.linalg.lapack import dgtsv

    below, middle, above = -weights[0], 1 - weights[1], -weights[2]
    known = known.copy()
    for end, value in ((0, edges.low_value), (-1, edges.high_value)):
        if value is not None:
            below[end], middle[end], above[end], known[end] = 0, 1, 0, value
    if floor is None:
        return dgtsv(below[1:], middle, above[:-1], known)[3]
    may_bind = floor > 0
    may_bind[[0, -1]] &= np.array([edges.low_value is None, edges.high_value is None])
    exercised &= may_bind
    tried = set()
    while True:
        free = ~exercised
        values = dgtsv(
            (below * free)[1:], np.where(free, middle, 1), (above * free)[:-1], np.where(free, known, floor)
        )[3]
        pressure = _product(below, middle, above, values) - known
        slack = 1e-13 * middle * np.abs(floor)
        better = np.where(free, values < floor - slack, pressure > -slack) & may_bind
        # Rounding can make the iteration circle among equally good choices.
        tried.add(exercised.tobytes())
        if better.tobytes() in tried:
            break
        exercised[:] = better
    return values


def _weights(terms: Terms, edges: Edges, speeds: np.ndarray, scale: float) -> tuple[np.ndarray, ...]:
    """`scale` times the Black-Scholes operator's three diagonals, on nodes that move at `speeds`."""
    step = (edges.high - edges.low) / (len(speeds) - 1)
    diffusion, advection = terms.vol**2 / (2 * step**2), (terms.drift - speeds) / (2 * step)
    below, above = diffusion - advection, diffusion + advection
    # Where the value is linear in the spot, its second derivative by the log spot equals its first.
    growth = terms.drift + terms.vol**2 / 2
    below[0], above[0] = 0, (growth - speeds[0]) / math.expm1(step)
    below[-1], above[-1] = (growth - speeds[-1]) / math.expm1(-step), 0
    return scale * below, -scale * (below + above + terms.rate), scale * above


def step_back(
    terms: Terms,
    later: Slice,
    length: float,
    midway: Edges,
    earlier: Edges,
    payoff: Function | None,
    exercised: np.ndarray,
) -> Slice:
    """One step of `length` years. `midway` holds the edges a share `STAGE` of the way; `payoff` is an American's."""
    count = len(later.places)
    places = [later.places, midway.nodes(count), earlier.nodes(count)]
    floors = [None if payoff is None else payoff(np.exp(nodes)) for nodes in places[1:]]
    half, speeds = STAGE * length / 2, (places[0] - places[1]) / (STAGE * length)
    below, middle, above = _weights(terms, Edges(places[0][0], places[0][-1]), speeds, half)
    values = later.values
    change = _product(below, middle, above, values)
    staged = _implicit(
        _weights(terms, midway, speeds, half), values + np.where(exercised, 0, change), midway, floors[0], exercised
    )

    def combined(stage: np.ndarray, start: np.ndarray) -> np.ndarray:
        return (stage - (1 - STAGE) ** 2 * start) / (STAGE * (2 - STAGE))

    speeds = (combined(places[1], places[0]) - places[2]) / half
    return Slice(
        places[2],
        _implicit(_weights(terms, earlier, speeds, half), combined(staged, values), earlier, floors[1], exercised),
    )
