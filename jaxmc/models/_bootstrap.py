"""Fits a local vol to quotes one maturity at a time, so that the cost grows in step with their number."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxmc.core._autodiff import frozen, moving_with, tangent_of, undefined
from jaxmc.core._inputs import Number
from jaxmc.core._loops import Read, Turn, loop
from jaxmc.core._optimum import descent
from jaxmc.formulas._implied import implied_deviation, time_value, value_slope
from jaxmc.models._forward_equation import Equation, paying_times
from jaxmc.models._nodes import power_weights, spline
from jaxmc.models._quotes import above_chords
from jaxmc.models._sheet import Layout, Sheet

_CELLS, _STEPS = 128, 16
"""Those on each side of the spot, and to each maturity."""

_TOLERANCE, _MOST_STEPS = 2e-4, 100

_WORTHLESS = 1e-7
"""Quotes of options that are worth less than this share of the forward count for little."""

_BENDING, _LEANING = 6e-5, 4e-5
"""The errors in implied vol that weigh as much as a unit of curvature of the log local vol, and of its distance from
the log implied vol. On seven strikes of an equity skew, a bump of one quote is then met to within 1%."""

_NEAR = 2e-3
"""An error in implied vol beyond this costs its size, not its square, and stiffens its maturity's penalties. So quotes
that cannot be met neither drag the others nor roughen the surface."""

_SLIGHT, _GROSS = 5e-4, 1e-2
"""In implied vol: butterflies this far below zero show that a sheet is noisy, and this far that a quote is wrong."""

_NOISY = 15
"""How much stiffer a noisy sheet is fitted. A surface through all its quotes would swing from strike to strike, and
take thousands of steps to follow. Tuned on the DAX of 5 July 2002."""

_HIGHEST, _WALL = 3.0, 0.1
"""The multiple in `_ceilings`, and the error in implied vol that weighs as much as a log local vol of one beyond."""


class Fitted(NamedTuple):
    """The spline's coefficients, the error of each implied vol, and 1 if every search `settled`."""

    vols: Float[Array, "rows nodes"]
    errors: Float[Array, "rows columns"]
    settled: Number


class _Slice(NamedTuple):
    """One maturity. `gaps` are those between its nodes' log strikes, in units of a typical move."""

    times: Float[Array, " times"]
    forward: Number
    strikes: Float[Array, " quotes"]
    vols: Float[Array, " quotes"]
    weights: Float[Array, " quotes"]
    knots: Float[Array, " nodes+1"]
    real: Bool[Array, " nodes"]
    gaps: Float[Array, " nodes-1"]
    usual: Float[Array, " nodes"]
    ceilings: Float[Array, " nodes"]
    stiffness: Number

    def coefficients(self, point: Array) -> Array:
        return jnp.exp(jnp.where(self.real, point, point[self.real.sum() - 1]))

    def solved(self, equation: Equation, values: Array, point: Array) -> tuple[Array, Array]:
        """The equation's values at this maturity, and its options' out of the money, for a forward of one."""
        vols = self.coefficients(point)
        vols_at = functools.partial(spline, self.knots, vols[0], power_weights(self.knots, vols))
        values = equation.advanced(values, lambda _, spots: vols_at(spots), self.times)
        signs = jnp.where(self.strikes < self.forward, -1.0, 1.0)
        return values, equation.payoffs(values, self.times[-1], self.strikes, signs) / self.forward

    def errors(self, options: Array) -> Array:
        return implied_deviation(jnp.log(self.strikes / self.forward), options) / jnp.sqrt(self.times[-1]) - self.vols

    def terms(self, equation: Equation, values: Array, point: Array) -> tuple[Array, Array]:
        """In vol points. Errors are taken to first order in the log of a value, which is nearly straight in the vol."""
        moneyness, root = jnp.log(self.strikes / self.forward), jnp.sqrt(self.times[-1])
        found = jnp.maximum(self.solved(equation, values, point)[1], 0.0) + _WORTHLESS
        wanted, vegas = time_value(moneyness, self.vols * root) + _WORTHLESS, _vegas(moneyness, self.vols, root)
        errors = self.weights * jnp.log(found / wanted) * wanted / vegas
        stiffness = self.stiffness * jnp.sqrt(1 + jnp.sum(errors**2) / jnp.sum(self.weights > 0) / _NEAR**2)
        # Their sum of squares is the integral of the squared curvature.
        bends = self.real[2:] * jnp.diff(jnp.diff(point) / self.gaps) / jnp.sqrt((self.gaps[1:] + self.gaps[:-1]) / 2)
        excess = jnp.maximum(point - self.ceilings, 0.0)
        misses = jnp.append(errors / (1 + (errors / _NEAR) ** 2) ** 0.25, _WALL * excess**2)
        return 100 * misses, 100 * stiffness * jnp.append(_BENDING * bends, _LEANING * (point - self.usual))


_MOVING = ("times", "forward", "vols", "weights", "usual", "ceilings", "stiffness")
"""The fields of a slice that depend on the quotes or on the market."""


def _vegas(moneyness: Array, vols: Array, root: Number) -> Array:
    return value_slope(moneyness, vols * root) * root + 200 * _WORTHLESS


def _doubts(moneyness: Array, vols: Array, layout: Layout) -> tuple[Array, Array]:
    """From the spreads and the butterflies below zero: each quote's weight, and the sheet's noise, from 0 to 1.

    The three quotes of one that is far below count for next to nothing. A fit would bend the sound quotes around them,
    and still not meet them.
    """
    lives, trios = jnp.broadcast_to(jnp.sqrt(layout.ends)[:, None], vols.shape), layout.trios
    moneyness, vols, lives, spreads = moneyness.ravel(), vols.ravel(), lives.ravel(), layout.spreads.ravel()
    strikes = jnp.exp(moneyness)
    calls = time_value(moneyness, vols * lives) + jnp.maximum(1 - strikes, 0.0)
    vegas = _vegas(moneyness, vols, lives)
    squares = (jnp.maximum(above_chords(trios, strikes, calls, calls), 0.0) / vegas[trios[1]]) ** 2
    beyond = squares / (_GROSS + spreads[trios[1]]) ** 2
    gross, slight = jnp.zeros(len(vols) + 1).at[trios].add(jnp.tile(beyond, (3, 1))), squares @ (1 / (1 + beyond**4))
    weights = _NEAR / jnp.hypot(_NEAR, spreads / 2) / (1 + gross[:-1] ** 2)
    return weights.reshape(layout.quoted.shape) * layout.quoted, slight / (slight + _SLIGHT**2)


def _slices(sheet: Sheet) -> tuple[Equation, _Slice]:
    """Stacked. No sound quotes lead beyond a node's ceiling: a multiple of the geometric mean of its own implied vol
    and its maturity's. A short period between two maturities has more room, for an event."""
    (vols, market, layout), (_, starts, ends, strikes, *_) = sheet, sheet.layout
    market, roots, real = market._with_drops(), jnp.sqrt(ends)[:, None], layout.real
    forwards = market._forward(ends)
    moneyness, deviations = jnp.log(strikes / forwards[:, None]), vols * roots
    reach = jnp.abs(moneyness).max() + 5 * deviations.max()
    equation = Equation(market, 0.0, *frozen((deviations.min(), reach)), _CELLS)
    # Steps are even in the root of the time, and end on each dividend.
    shares = (np.arange(1, _STEPS) / _STEPS)[None]
    times = jnp.column_stack([starts, (jnp.sqrt(starts)[:, None] * (1 - shares) + roots * shares) ** 2])
    if len(paying := paying_times(market)):
        times = jnp.sort(jnp.hstack([times, jnp.clip(paying[None], starts[:, None], ends[:, None])]))
    (weights, noise), usual = _doubts(moneyness, vols, layout), jnp.log(jnp.take_along_axis(vols, layout.nodes, 1))
    gaps = jnp.where(real[:, 1:], jnp.diff(jnp.log(jnp.take_along_axis(strikes, layout.nodes, 1))) / (roots / 4), 1.0)
    room = jnp.log(_HIGHEST * (ends / (ends - starts)) ** 0.25) + jnp.mean(usual, axis=1, where=real) / 2
    by_quote = jnp.column_stack([times, ends]), forwards, strikes, vols, weights
    by_node = layout.knots, real, gaps, usual, usual / 2 + room[:, None]
    return equation, _Slice._make((*by_quote, *by_node, jnp.full(len(ends), 1 + _NOISY * noise)))


def _repeating_last(rows: PyTree, layout: Layout) -> PyTree:
    return jax.tree.map(lambda x: x[jnp.minimum(jnp.arange(len(x)), layout.maturities - 1)], rows)


def searched(sheet: Sheet) -> Fitted:
    """It has no derivatives."""
    equation, slices = _slices(sheet)

    def one(row: Array, values: Array, read: list[_Slice]) -> Turn:
        (own,) = read
        found = descent(functools.partial(own.terms, equation, values), own.usual, _TOLERANCE, _MOST_STEPS)
        values, options = own.solved(equation, values, found.point)
        return Turn(values, (own.coefficients(found.point), own.errors(options), found.settled), row)

    slots, count = tuple(map(jnp.zeros_like, (slices.usual, slices.vols, slices.forward))), sheet.layout.maturities
    _, found = loop(
        lambda row, _: row < count, one, equation.first(), len(slices.vols), False, reads=[Read(slices)], slots=slots
    )
    vols, errors, settled = _repeating_last(found, sheet.layout)
    return Fitted(vols, errors, settled.min())


def followed(both: tuple[Fitted, Sheet]) -> Fitted:
    """The sheet's fit, with its first derivatives: each maturity's point moves so that its cost's gradient stays 0."""
    fitted, sheet = both
    equation, slices = _slices(sheet)

    def one(values: Array, given: tuple[_Slice, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, point = given[0], frozen(jnp.where(given[0].real, jnp.log(given[1]), given[0].usual))
        moving = [getattr(own, name) for name in _MOVING], values, equation.market
        data, unravelled = ravel_pytree(moving)

        def cost(both: Array) -> Array:
            fields, values, market = unravelled(both[len(point) :])
            moved = frozen(own)._replace(**dict(zip(_MOVING, fields, strict=True)))
            return jnp.sum(
                jnp.concatenate(moved.terms(equation._replace(market=market), values, both[: len(point)])) ** 2
            )

        def slopes() -> Array:
            """Of the point by the data. The second derivatives are symmetric, so a few directions give them all."""
            rows = jax.jacfwd(lambda point: jax.grad(cost)(jnp.append(point, frozen(data))))(point).T
            return -jnp.linalg.solve(rows[:, : len(point)], rows[:, len(point) :])

        point += jax.lax.cond(given[2], slopes, lambda: jnp.zeros((len(point), len(data)))) @ tangent_of(data)
        values, options = own.solved(equation, values, point)
        return values, (own.coefficients(point), own.errors(options))

    real = jnp.arange(len(fitted.vols)) < sheet.layout.maturities
    vols, errors = _repeating_last(jax.lax.scan(one, equation.first(), (slices, fitted.vols, real))[1], sheet.layout)
    later = undefined(jnp.ones(()), moving_with(sheet[:2]), 2)
    return Fitted(fitted.vols + tangent_of(vols) + later, fitted.errors + tangent_of(errors) + later, fitted.settled)
