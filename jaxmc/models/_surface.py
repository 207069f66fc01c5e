"""A local vol that is fitted to quotes.

It is constant in time between quoted maturities, straight in the spot between quoted strikes, and flat beyond them.
Being above zero, it is free of arbitrage whatever the quotes are.
"""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, movement
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, arrays_for, is_traced, known
from jaxmc.core._optimum import Optimum, Problem, optimum, slopes_of
from jaxmc.formulas._implied import time_value, value_slope
from jaxmc.models._forward_equation import steps_to, time_values
from jaxmc.models._proportional import with_drops
from jaxmc.models._quotes import Places, Quotes, arbitrages
from jaxmc.models._term_structure import integral

_MOST_KNOTS, _MOST_MATURITIES = 16, 64
_WORTHLESS = 1e-7
"""Quotes of options that are worth less than this share of the forward count for little."""

_BENDING, _LEANING = 8e-4, 6e-4
"""The errors in implied vol that weigh as much as a unit of curvature of the log local vol, and of its distance from
the log implied vol. They keep the fit from chasing rounding, and finite where the quotes hold an arbitrage. A vol many
times the implied one weighs more, since steps could not follow it."""


class _Layout(NamedTuple):
    """For each maturity, its `unknowns`, padded with the last; and for each unknown, its quote."""

    unknowns: np.ndarray
    quotes: np.ndarray

    def knots(self, strikes: Number) -> Number:
        """The padding lies at multiples of the last strike."""
        return strikes[self.quotes][self.unknowns] * (1 + np.cumsum(np.diff(self.unknowns, prepend=-1) == 0, 1))


def _ranked(places: Places) -> Places:
    """With the strikes' order in their place, so that the sheets of many assets share one compiled fit."""
    return places._replace(strikes=tuple(np.unique(places.strikes, return_inverse=True)[1].tolist()))


@functools.lru_cache(maxsize=32)
def _layout(places: Places) -> _Layout:
    (times, slices), strikes, chosen = places.slices(), np.array(places.strikes), []
    for own in (np.flatnonzero(slices == number) for number in range(len(times))):
        own = own[np.unique(strikes[own], return_index=True)[1]]
        chosen.append(own[np.unique(np.linspace(0, len(own) - 1, _MOST_KNOTS).round().astype(int))])
    counts = np.array([len(own) for own in chosen])[:, None]
    columns, quotes = np.arange(max(counts.max(), 2))[None], np.concatenate(chosen)
    unknowns = np.cumsum(counts, axis=0) - counts + np.minimum(columns, counts - 1)
    return _Layout(unknowns, quotes)


class _Data(NamedTuple):
    """The quotes, their forwards, and the forwards in the middle of each step of the forward equation."""

    vols: Float[Array, " quotes"]
    strikes: Number
    forwards: Float[Array, " quotes"]
    on_steps: Float[Array, " steps"]


def _roughness(point: Array, strikes: Array, places: Places) -> Array:
    """Its sum of squares is the integral of the squared curvature, by the log strike in units of a typical move."""
    maturities, strikes = (column[_layout(places).quotes] for column in (np.array(places.maturities), strikes))
    inner = np.flatnonzero(maturities[:-2] == maturities[2:])
    gaps = jnp.diff(jnp.log(strikes)) / (0.25 * np.sqrt(maturities[1:]))
    rises = jnp.diff(point)
    return (rises[inner + 1] / gaps[inner + 1] - rises[inner] / gaps[inner]) / jnp.sqrt(
        (gaps[inner] + gaps[inner + 1]) / 2
    )


def _residuals(point: Array, data: _Data, places: Places) -> Array:
    """First the errors in implied vol, to first order in the log of the value, which is nearly straight in the vol."""
    layout, (maturities, slices) = _layout(places), places.slices()
    times, ends = steps_to(maturities)
    rows, lives = np.searchsorted(ends, np.arange(len(times) - 1)), np.sqrt(places.maturities)
    knots, vols = layout.knots(data.strikes)[rows], jnp.exp(point)[layout.unknowns[rows]]
    moneyness, deviations = jnp.log(data.strikes / data.forwards), data.vols * lives

    def vols_at(step: Array, ratios: Array) -> Array:
        return jnp.interp(data.on_steps[step] * ratios, knots[step], vols[step])

    scale, reach = frozen((deviations.min(), jnp.abs(moneyness).max() + 5 * deviations.max()))
    found = jnp.maximum(time_values(vols_at, times, ends[slices], moneyness, scale, reach), 0.0) + _WORTHLESS
    wanted = time_value(moneyness, deviations) + _WORTHLESS
    errors = jnp.log(found / wanted) * wanted / (value_slope(moneyness, deviations) * lives + 200 * _WORTHLESS)
    leaning = point - jnp.log(data.vols[layout.quotes])
    leaning += 4 * jnp.maximum(leaning, 0.0) ** 3
    return 100 * jnp.concatenate([errors, _BENDING * _roughness(point, data.strikes, places), _LEANING * leaning])


def _starts(data: _Data, places: Places) -> Array:
    return jnp.log(data.vols[_layout(places).quotes])[None]


class Nodes(Checked):
    """A fitted local vol: a row of `knots` and `vols` for each maturity, and the times at which the rows give way.

    It answers what a local vol asks of a user's traced function.
    """

    ends: Number
    knots: Float[Array, "rows knots"]
    vols: Float[Array, "rows knots"]
    may_jump: ClassVar[bool] = False
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"ends": (1,), "knots": (2,), "vols": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("vols",)

    def apply(self, time: Number, spot: Number) -> list[Array]:
        """One row gives way to the next within a millionth of its time, so that nothing jumps."""
        passed = jnp.clip((time / self.ends - 1) * 1e6, 0.0, 1.0)[:, None]
        knots, vols = (x[0] + jnp.sum(passed * jnp.diff(x, axis=0), axis=0) for x in (self.knots, self.vols))
        # A sum of ramps vectorises over the paths, which a search for the spot's place does not.
        gaps = jnp.diff(knots)
        return [vols[0] + (jnp.diff(vols) / gaps) @ jnp.clip(spot - knots[:-1], 0.0, gaps)]

    def landmarks(self) -> Array:
        return jnp.concatenate([self.ends, self.ends * (1 + 1e-6)])


def nodes_shape(quotes: Quotes) -> tuple[int, ...]:
    return _layout(quotes._places).unknowns.shape


class Surface(Checked):
    """The local vol that reprices `quotes` in the market of its other fields, as a function of a time and a spot."""

    quotes: Quotes
    spot: Number
    rate: Any
    dividend_yield: Any
    proportional_dividends: Any
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"proportional_dividends": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("quotes", "spot", "rate", "dividend_yield", "proportional_dividends")

    def _forwards(self, times: np.ndarray) -> Number:
        paid, drops = self.dividend_yield, self.proportional_dividends
        carry = integral(self.rate, 0.0, times) - integral(
            paid if isinstance(drops, tuple) else with_drops(paid, drops), 0.0, times
        )
        xp = arrays_for(carry)
        growth = xp.exp(carry)
        # NumPy and JAX differ in the last digit, and a derivative must find the fit that was kept for the price.
        rounded = xp.round(growth * 2.0**36) / 2.0**36
        return self.spot * (rounded + movement(growth) if is_traced(growth) else rounded)

    def _problem(self) -> tuple[Problem, _Data]:
        quotes, maturities = self.quotes, self.quotes._places.slices()[0]
        if len(maturities) > _MOST_MATURITIES:
            raise InputError(
                f"quotes has {len(maturities)} maturities, and the limit is {_MOST_MATURITIES}; leave some out"
            )
        times = steps_to(maturities)[0]
        forwards = map(self._forwards, (quotes.maturities, (times[1:] + times[:-1]) / 2))
        problem = Problem(_residuals, _starts, _ranked(quotes._places), 2e-4)
        return problem, _Data(quotes.vols, quotes.strikes, *forwards)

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
        return self._fit().residuals[: len(self.quotes)] / 100

    def _troubles(self) -> Iterator[str]:
        """What the user should know of the fit, if its numbers are known now."""
        places, (fit, vols) = self.quotes._places, (self._fit(), known(self.quotes.vols))
        errors, forwards = known(fit.residuals[: len(self.quotes)]), known(self._forwards(self.quotes.maturities))
        if errors is None:
            return
        worst = int(np.argmax(np.abs(errors)))
        miss = f"the fit's largest error is {errors[worst]:.2f} vol points, for {places.named(worst)}"
        if found := list(arbitrages(places, np.asarray(vols), np.asarray(forwards))):
            more = f" and {len(found) - 8} more" * (len(found) > 8)
            yield f"the quotes hold an arbitrage at {', '.join(found[:8])}{more}; {miss}"
        elif abs(errors[worst]) > 0.5 or not known(fit.settled):
            yield f"the local vol did not settle on the quotes: {miss}"
