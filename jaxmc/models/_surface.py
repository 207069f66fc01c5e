"""A local vol that is fitted to quotes. Being above zero, it is free of arbitrage whatever the quotes are."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, arrays_for, known, replaced
from jaxmc.core._optimum import Optimum, Problem, optimum, slopes_of
from jaxmc.core._programs import call
from jaxmc.formulas._implied import implied_deviation, time_value, value_slope
from jaxmc.models._black_scholes import BlackScholes
from jaxmc.models._forward_equation import Mesh, option_values, paying_times
from jaxmc.models._nodes import Nodes
from jaxmc.models._quotes import Places, Quotes, above_chords, arbitrages, butterflies, by_strike

_MOST_MATURITIES, _CELLS = 64, 128
_FEW_KNOTS, _MOST_KNOTS, _UNKNOWNS = 16, 32, 384
"""A maturity has at most 32 unknowns, or fewer, down to 16, where that keeps their sum within 384."""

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


class _Layout(NamedTuple):
    """For each maturity, its `unknowns`, padded with the last; and for each unknown, its quote."""

    unknowns: np.ndarray
    quotes: np.ndarray

    def knots(self, strikes: Number) -> Number:
        """Halfway between a row's strikes, and as far outside them. The padding lies at multiples of the last."""
        xp, (rows, columns) = arrays_for(strikes), self.unknowns.shape
        last, places = np.ptp(self.unknowns, axis=1)[:, None], np.arange(columns + 1)[None]
        own, row = strikes[self.quotes][self.unknowns], np.arange(rows)[:, None]
        left, right = (own[row, np.clip(places + shift, 0, last)] for shift in (-1, 0))
        inward = own[row, np.clip(np.where(places == 0, 1, last - 1), 0, last)]
        outer = left * xp.sqrt(left / inward) * np.where(last == 0, 0.5 + places, np.maximum(places - last, 1))
        return xp.where((places == 0) | (places > last), outer, (left + right) / 2)


def _ranked(places: Places) -> Places:
    """With the strikes' order in their place, so that the sheets of many assets share one compiled fit."""
    return places._replace(strikes=tuple(np.unique(places.strikes, return_inverse=True)[1].tolist()))


@functools.lru_cache(maxsize=32)
def _layout(places: Places) -> _Layout:
    rows = by_strike(places)
    most = np.clip(_UNKNOWNS // len(rows), _FEW_KNOTS, _MOST_KNOTS)
    chosen = [own[np.unique(np.linspace(0, len(own) - 1, most).round().astype(int))] for own in rows]
    counts = np.array([len(own) for own in chosen])[:, None]
    columns, quotes = np.arange(max(counts.max(), 2))[None], np.concatenate(chosen)
    unknowns = np.cumsum(counts, axis=0) - counts + np.minimum(columns, counts - 1)
    return _Layout(unknowns, quotes)


class _Data(NamedTuple):
    """The quotes, and a model with the spot, the rate and the dividends of their market."""

    vols: Float[Array, " quotes"]
    strikes: Number
    market: Any


def _steps_to(maturities: np.ndarray) -> np.ndarray:
    """Times from today, even in their root between maturities."""
    roots = np.sqrt(np.append(0.0, maturities))
    counts = np.maximum(np.ceil(20 * (1 - roots[:-1] / roots[1:])), 4).astype(int)
    inner = [np.linspace(roots[at], roots[at + 1], count + 1)[1:-1] ** 2 for at, count in enumerate(counts)]
    return np.sort(np.concatenate([[0.0], maturities, *inner]))


def _time_values(point: Array, data: _Data, places: Places) -> tuple[Array, Array]:
    """For each quote, log(strike / forward), and the value out of the money for a forward of one."""
    layout, ends, maturities = _layout(places), places.slices()[0], np.array(places.maturities)
    nodes = Nodes(ends[:-1], layout.knots(data.strikes), jnp.exp(point)[layout.unknowns])
    market = data.market._with_drops()
    forwards = market._forward(maturities)
    moneyness, deviations = jnp.log(data.strikes / forwards), data.vols * np.sqrt(maturities)
    times = jnp.sort(jnp.append(_steps_to(ends), jnp.minimum(paying_times(market), ends[-1])))
    mesh = Mesh(times, *frozen((deviations.min(), jnp.abs(moneyness).max() + 5 * deviations.max())), _CELLS)
    vols_at = jax.vmap(lambda time, spot: nodes.apply(time, spot)[0], (None, 0))
    signs = jnp.where(moneyness < 0, -1.0, 1.0)
    return moneyness, option_values(market, vols_at, mesh, maturities, data.strikes, signs) / forwards


def _errors(at: tuple[Array, _Data], places: Places) -> Array:
    moneyness, values = _time_values(*at, places)
    return implied_deviation(moneyness, values) / np.sqrt(places.maturities) - at[1].vols


def _roughness(point: Array, strikes: Array, places: Places) -> Array:
    """Its sum of squares is the integral of the squared curvature, by the log strike in units of a typical move."""
    maturities, strikes = (column[_layout(places).quotes] for column in (np.array(places.maturities), strikes))
    inner = np.flatnonzero(maturities[:-2] == maturities[2:])
    gaps, rises = jnp.diff(jnp.log(strikes)) / (0.25 * np.sqrt(maturities[1:])), jnp.diff(point)
    bends = rises[inner + 1] / gaps[inner + 1] - rises[inner] / gaps[inner]
    return jnp.zeros_like(point).at[inner + 1].set(bends / jnp.sqrt((gaps[inner] + gaps[inner + 1]) / 2))


def _ceilings(vols: Array, places: Places) -> Array:
    """For each unknown, the log of a vol beyond which no sound quotes lead: a multiple of the geometric mean of its
    own implied vol and its maturity's mean. A short period between two maturities has more room, for an event."""
    (times, slices), quotes = places.slices(), _layout(places).quotes
    means = jax.ops.segment_sum(jnp.log(vols), slices, len(times)) / np.bincount(slices)
    room = np.log(_HIGHEST * (times / np.diff(times, prepend=0.0)) ** 0.25)
    return (jnp.log(vols[quotes]) + means[slices[quotes]]) / 2 + room[slices[quotes]]


def _doubts(moneyness: Array, vols: Array, places: Places) -> tuple[Array, Array]:
    """From the butterflies that are below zero: each quote's weight, and how noisy the sheet is, from zero to one.

    The three quotes of one that is far below count for next to nothing. A fit would bend the sound quotes around them,
    and still not meet them.
    """
    trios, lives = butterflies(places), np.sqrt(places.maturities)
    strikes = jnp.exp(moneyness)
    calls = time_value(moneyness, vols * lives) + jnp.maximum(1 - strikes, 0.0)
    vegas = value_slope(moneyness, vols * lives) * lives + 200 * _WORTHLESS
    squares = (jnp.maximum(above_chords(trios, strikes, calls), 0.0) / vegas[trios[1]]) ** 2
    gross = jnp.zeros(len(vols) + 1).at[trios].add(jnp.broadcast_to(squares / _GROSS**2, trios.shape))
    slight = jnp.sum(squares / (1 + (squares / _GROSS**2) ** 4))
    return 1 / (1 + gross[:-1] ** 2), slight / (slight + _SLIGHT**2)


def _terms(point: Array, data: _Data, places: Places) -> tuple[Array, Array]:
    """First the errors in implied vol, to first order in the log of the value, which is nearly straight in the vol."""
    (moneyness, values), lives = _time_values(point, data, places), np.sqrt(places.maturities)
    deviations = data.vols * lives
    found, wanted = jnp.maximum(values, 0.0) + _WORTHLESS, time_value(moneyness, deviations) + _WORTHLESS
    errors = jnp.log(found / wanted) * wanted / (value_slope(moneyness, deviations) * lives + 200 * _WORTHLESS)
    weights, noise = _doubts(moneyness, data.vols, places)
    errors *= weights
    (times, slices), quotes = places.slices(), _layout(places).quotes
    squares = jax.ops.segment_sum(errors**2, slices, len(times)) / np.bincount(slices)
    stiffness = (1 + _NOISY * noise) * jnp.sqrt(1 + squares / _NEAR**2)[slices[quotes]]
    leaning, excess = point - jnp.log(data.vols[quotes]), jnp.maximum(point - _ceilings(data.vols, places), 0.0)
    misses = jnp.append(errors / (1 + (errors / _NEAR) ** 2) ** 0.25, _WALL * excess**2)
    penalties = stiffness[None] * jnp.stack([_BENDING * _roughness(point, data.strikes, places), _LEANING * leaning])
    return 100 * misses, 100 * penalties.ravel()


def _starts(data: _Data, places: Places) -> Array:
    return jnp.log(data.vols[_layout(places).quotes])[None]


def nodes_shape(quotes: Quotes) -> tuple[int, ...]:
    return _layout(quotes._places).unknowns.shape


class Surface(Checked):
    """The local vol that reprices `quotes` in the market of its other fields, as a function of a time and a spot."""

    quotes: Quotes
    spot: Number
    rate: Any
    dividend_yield: Any
    proportional_dividends: Any
    dividends: Any
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"proportional_dividends": (2,), "dividends": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("quotes", "spot", "rate", "dividend_yield", *_ranks)

    def _market(self) -> BlackScholes:
        terms = {name: value for name, value in vars(self).items() if name != "quotes"}
        return replaced(BlackScholes(1.0, 0.0, 0.0), **terms)

    def _problem(self) -> tuple[Problem, _Data]:
        quotes, maturities = self.quotes, self.quotes._places.slices()[0]
        if len(maturities) > _MOST_MATURITIES:
            raise InputError(
                f"quotes has {len(maturities)} maturities, and the limit is {_MOST_MATURITIES}; leave some out"
            )
        problem = Problem(_terms, _starts, _ranked(quotes._places), 2e-4, 100)
        return problem, _Data(quotes.vols, quotes.strikes, self._market())

    def _fit(self) -> Optimum:
        return optimum(*self._problem())

    def _padded_layout(self, shape: tuple[int, ...] | None) -> _Layout:
        layout, least = _layout(self.quotes._places), nodes_shape(self.quotes)
        room = [(0, wanted - own) for wanted, own in zip(shape or least, least, strict=True)]
        return layout._replace(unknowns=np.pad(layout.unknowns, room, "edge"))

    def _nodes(self, shape: tuple[int, ...] | None = None) -> Nodes:
        """Surfaces that are padded to one `shape` share their compiled programs."""
        layout, point, maturities = self._padded_layout(shape), self._fit().point, self.quotes._places.slices()[0]
        ends = np.pad(maturities, (0, len(layout.unknowns) - len(maturities)), "edge")[:-1]
        return Nodes(ends, layout.knots(self.quotes.strikes), arrays_for(point).exp(point)[layout.unknowns])

    def _slopes(self, shape: tuple[int, ...] | None = None) -> Float[np.ndarray, "nodes quotes"]:
        """The derivatives of the nodes' vols by the quotes, for concrete numbers."""
        unknowns, point = self._padded_layout(shape).unknowns.ravel(), self._fit().point
        return (np.exp(point)[:, None] * slopes_of(*self._problem()).vols)[unknowns]

    def __call__(self, time: Number, spot: Number) -> Array:
        nodes = self._nodes()
        return jnp.vectorize(lambda *point: nodes.apply(*point)[0])(*jnp.broadcast_arrays(time, spot))

    @property
    def errors(self) -> Number:
        """The model's implied vol less the quoted one, for each quote."""
        problem, data = self._problem()
        return call(_errors, (self._fit().point, data), problem.layout)

    def _troubles(self) -> Iterator[str]:
        """What the user should know of the fit, if its numbers are known now."""
        places, vols, errors = self.quotes._places, known(self.quotes.vols), known(frozen(self).errors)
        if errors is None:
            return
        forwards = frozen(self._market())._with_drops()._forward(self.quotes.maturities)
        worst = int(np.argmax(np.abs(errors)))
        miss = f"the fit's largest error is {100 * errors[worst]:.2f} vol points, for {places.named(worst)}"
        if found := list(arbitrages(places, np.asarray(vols), np.asarray(forwards))):
            more = f" and {len(found) - 8} more" * (len(found) > 8)
            yield f"the quotes hold an arbitrage at {', '.join(found[:8])}{more}; {miss}"
        elif abs(errors[worst]) > 0.005 or not known(self._fit().settled):
            yield f"the local vol did not settle on the quotes: {miss}"
