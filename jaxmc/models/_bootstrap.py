"""Fits a local vol to quotes one maturity at a time, so that the cost grows in step with their number."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core._autodiff import frozen, movement, moving_with, undefined
from jaxmc.core._inputs import Number, arrays_for
from jaxmc.core._optimum import descent
from jaxmc.formulas._implied import implied_deviation, time_value, value_slope
from jaxmc.models._forward_equation import Equation, paying_times
from jaxmc.models._nodes import spline
from jaxmc.models._quotes import Places, above_chords, butterflies, by_strike

_CELLS, _STEPS = 128, 16
"""Those on each side of the spot, and to each maturity."""

_MOST_KNOTS = 32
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


class Layout(NamedTuple):
    """For each maturity, its `quotes`, and those among them that have `nodes` of the spline, by strike. Rows are padded
    with their last entry."""

    quotes: Int[np.ndarray, "maturities quotes"]
    nodes: Int[np.ndarray, "maturities nodes"]

    def knots(self, strikes: Number, columns: int) -> Number:
        """Halfway between the nodes' strikes, and as far outside them. The padding lies at multiples of the last."""
        xp, last = arrays_for(strikes), _is_real(self.nodes).sum(axis=1, keepdims=True) - 1
        own, row, places = strikes[self.nodes], np.arange(len(last))[:, None], np.arange(columns + 1)[None]
        left, right = (own[row, np.clip(places + shift, 0, last)] for shift in (-1, 0))
        inward = own[row, np.clip(np.where(places == 0, 1, last - 1), 0, last)]
        outer = left * xp.sqrt(left / inward) * np.where(last == 0, 0.5 + places, np.maximum(places - last, 1))
        return xp.where((places == 0) | (places > last), outer, (left + right) / 2)


def _is_real(rows: np.ndarray) -> np.ndarray:
    return np.diff(rows, prepend=-1) != 0


@functools.lru_cache(maxsize=32)
def layout_of(places: Places) -> Layout:
    def padded(rows: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.pad(row, (0, max(2, *map(len, rows)) - len(row)), "edge") for row in rows])

    times, slices = places.slices()
    nodes = [own[np.unique(np.linspace(0, len(own) - 1, _MOST_KNOTS).round().astype(int))] for own in by_strike(places)]
    return Layout(padded([np.flatnonzero(slices == row) for row in range(len(times))]), padded(nodes))


class Sheet(NamedTuple):
    """The quotes, and a model with the spot, the rate and the dividends of their market."""

    vols: Float[Array, " quotes"]
    strikes: Number
    spreads: Number
    market: Any


class Fitted(NamedTuple):
    """The spline's coefficients, the error of each implied vol, and 1 if every search `settled`."""

    vols: Float[Array, "maturities nodes"]
    errors: Float[Array, " quotes"]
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
        vols_at = jax.vmap(functools.partial(spline, self.knots, self.coefficients(point)))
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


def _vegas(moneyness: Array, vols: Array, root: Number) -> Array:
    return value_slope(moneyness, vols * root) * root + 200 * _WORTHLESS


def _doubts(moneyness: Array, sheet: Sheet, places: Places) -> tuple[Array, Array]:
    """From the spreads and the butterflies below zero: each quote's weight, and the sheet's noise, from 0 to 1.

    The three quotes of one that is far below count for next to nothing. A fit would bend the sound quotes around them,
    and still not meet them.
    """
    vols, trios, lives = sheet.vols, butterflies(places), np.sqrt(places.maturities)
    strikes = jnp.exp(moneyness)
    calls = time_value(moneyness, vols * lives) + jnp.maximum(1 - strikes, 0.0)
    vegas = _vegas(moneyness, vols, lives)
    squares = (jnp.maximum(above_chords(trios, strikes, calls, calls), 0.0) / vegas[trios[1]]) ** 2
    beyond = squares / (_GROSS + sheet.spreads[trios[1]]) ** 2
    gross, slight = jnp.zeros(len(vols) + 1).at[trios].add(jnp.tile(beyond, (3, 1))), squares @ (1 / (1 + beyond**4))
    return _NEAR / jnp.hypot(_NEAR, sheet.spreads / 2) / (1 + gross[:-1] ** 2), slight / (slight + _SLIGHT**2)


def _slices(sheet: Sheet, places: Places) -> tuple[Equation, _Slice]:
    """Stacked. No sound quotes lead beyond a node's ceiling: a multiple of the geometric mean of its own implied vol
    and its maturity's. A short period between two maturities has more room, for an event."""
    (quotes, nodes), (ends, rows), market = layout_of(places), places.slices(), sheet.market._with_drops()
    starts, forwards, real = np.append(0.0, ends[:-1]), market._forward(ends), _is_real(nodes)
    moneyness, deviations = jnp.log(sheet.strikes / forwards[rows]), sheet.vols * np.sqrt(places.maturities)
    equation = Equation(
        market, 0.0, *frozen((deviations.min(), jnp.abs(moneyness).max() + 5 * deviations.max())), _CELLS
    )
    # Steps are even in the root of the time, and end on each dividend.
    even = np.column_stack([starts, np.linspace(starts**0.5, ends**0.5, _STEPS + 1).T[:, 1:-1] ** 2, ends])
    paying = jnp.clip(paying_times(market)[None], starts[:, None], ends[:, None])
    times = jnp.column_stack([jnp.sort(jnp.hstack([even[:, :-1], paying])), ends])
    (weights, noise), usual = _doubts(moneyness, sheet, places), jnp.log(sheet.vols[nodes])
    gaps = jnp.where(real[:, 1:], jnp.diff(jnp.log(sheet.strikes[nodes])) / (0.25 * np.sqrt(ends))[:, None], 1.0)
    room = np.log(_HIGHEST * (ends / (ends - starts)) ** 0.25) + jnp.mean(usual, axis=1, where=real) / 2
    by_quote = sheet.strikes[quotes], sheet.vols[quotes], weights[quotes] * _is_real(quotes)
    by_node = layout_of(places).knots(sheet.strikes, nodes.shape[1]), real, gaps, usual, usual / 2 + room[:, None]
    return equation, _Slice._make((times, forwards, *by_quote, *by_node, jnp.full(len(ends), 1 + _NOISY * noise)))


def _by_quote(rows: Array, places: Places) -> Array:
    return rows.ravel()[np.unique(layout_of(places).quotes, return_index=True)[1]]


def searched(sheet: Sheet, places: Places) -> Fitted:
    """It has no derivatives."""
    equation, slices = _slices(sheet, places)

    def one(values: Array, own: _Slice) -> tuple[Array, tuple[Array, ...]]:
        found = descent(functools.partial(own.terms, equation, values), own.usual, _TOLERANCE, _MOST_STEPS)
        values, options = own.solved(equation, values, found.point)
        return values, (own.coefficients(found.point), own.errors(options), found.settled)

    vols, errors, settled = jax.lax.scan(one, equation.first(), slices)[1]
    return Fitted(vols, _by_quote(errors, places), settled.min())


def followed(both: tuple[Fitted, Sheet], places: Places) -> Fitted:
    """The sheet's fit, with its first derivatives: each maturity's point moves so that its cost's gradient stays 0."""
    fitted, sheet = both
    equation, slices = _slices(sheet, places)

    def gradient(point: Array, values: Array, own: _Slice, market: Any) -> Array:
        terms = functools.partial(own.terms, equation._replace(market=market), values)
        return jax.grad(lambda point: jnp.sum(jnp.concatenate(terms(point)) ** 2))(point)

    def one(values: Array, given: tuple[_Slice, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, point = given[0], frozen(jnp.where(given[0].real, jnp.log(given[1]), given[0].usual))
        inverse = jnp.linalg.inv(jax.jacfwd(gradient)(point, *frozen((values, own, equation.market))))
        point -= inverse @ movement(gradient(point, values, own, equation.market))
        values, options = own.solved(equation, values, point)
        return values, (own.coefficients(point), own.errors(options))

    vols, errors = jax.lax.scan(one, equation.first(), (slices, fitted.vols))[1]
    later = undefined(jnp.ones(()), moving_with(sheet), 2)
    moves = movement(vols) + later, movement(_by_quote(errors, places)) + later
    return Fitted(fitted.vols + moves[0], fitted.errors + moves[1], fitted.settled)
