"""A local vol that is fitted to quotes.

It is constant in time between quoted maturities, straight in the spot between quoted strikes, and flat beyond them.
Being above zero, it is free of arbitrage whatever the quotes are.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, arrays_for, known
from jaxmc.core._optimum import Optimum, Problem, optimum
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
    """For each maturity, its `knots` and their `unknowns`, both padded; and for each unknown, its quote."""

    knots: np.ndarray
    unknowns: np.ndarray
    quotes: np.ndarray


@functools.lru_cache(maxsize=32)
def _layout(places: Places) -> _Layout:
    (times, slices), strikes, chosen = places.slices(), np.array(places.strikes), []
    if len(times) > _MOST_MATURITIES:
        raise InputError(f"quotes has {len(times)} maturities, and the limit is {_MOST_MATURITIES}; leave some out")
    for own in (np.flatnonzero(slices == number) for number in range(len(times))):
        own = own[np.unique(strikes[own], return_index=True)[1]]
        chosen.append(own[np.unique(np.linspace(0, len(own) - 1, _MOST_KNOTS).round().astype(int))])
    counts = np.array([len(own) for own in chosen])[:, None]
    columns, quotes = np.arange(max(counts.max(), 2))[None], np.concatenate(chosen)
    unknowns = np.cumsum(counts, axis=0) - counts + np.minimum(columns, counts - 1)
    return _Layout(strikes[quotes][unknowns] * (1 + np.maximum(columns - counts + 1, 0)), unknowns, quotes)


class _Data(NamedTuple):
    """The quotes, their forwards, and the forwards in the middle of each step of the forward equation."""

    vols: Float[Array, " quotes"]
    forwards: Float[Array, " quotes"]
    on_steps: Float[Array, " steps"]


def _roughness(point: Array, places: Places) -> Array:
    """Its sum of squares is the integral of the squared curvature, by the log strike in units of a typical move."""
    layout = _layout(places)
    maturities, strikes = (np.array(column)[layout.quotes] for column in places)
    inner = np.flatnonzero(maturities[:-2] == maturities[2:])
    gaps = np.diff(np.log(strikes)) / (0.25 * np.sqrt(maturities[1:]))
    rises = jnp.diff(point)
    return (rises[inner + 1] / gaps[inner + 1] - rises[inner] / gaps[inner]) / np.sqrt(
        (gaps[inner] + gaps[inner + 1]) / 2
    )


def _residuals(point: Array, data: _Data, places: Places) -> Array:
    """First the errors in implied vol, to first order in the log of the value, which is nearly straight in the vol."""
    layout, (maturities, slices) = _layout(places), places.slices()
    times, ends = steps_to(maturities)
    rows, lives = np.searchsorted(ends, np.arange(len(times) - 1)), np.sqrt(places.maturities)
    knots, vols = jnp.asarray(layout.knots[rows]), jnp.exp(point)[layout.unknowns[rows]]
    moneyness, deviations = jnp.log(np.array(places.strikes) / data.forwards), data.vols * lives

    def vols_at(step: Array, ratios: Array) -> Array:
        return jnp.interp(data.on_steps[step] * ratios, knots[step], vols[step])

    scale, reach = frozen((deviations.min(), jnp.abs(moneyness).max() + 5 * deviations.max()))
    found = jnp.maximum(time_values(vols_at, times, ends[slices], moneyness, scale, reach), 0.0) + _WORTHLESS
    wanted = time_value(moneyness, deviations) + _WORTHLESS
    errors = jnp.log(found / wanted) * wanted / (value_slope(moneyness, deviations) * lives + 200 * _WORTHLESS)
    leaning = point - jnp.log(data.vols[layout.quotes])
    leaning += 4 * jnp.maximum(leaning, 0.0) ** 3
    return 100 * jnp.concatenate([errors, _BENDING * _roughness(point, places), _LEANING * leaning])


def _starts(data: _Data, places: Places) -> Array:
    return jnp.log(data.vols[_layout(places).quotes])[None]


def _local_vol(ends: Array, knots: Array, vols: Array, time: Array, spot: Array) -> Array:
    """One maturity's row gives way to the next within a millionth of its time, so that nothing jumps."""
    passed = jnp.clip((time / ends - 1) * 1e6, 0.0, 1.0)[:, None]
    return jnp.interp(spot, *(rows[0] + jnp.sum(passed * jnp.diff(rows, axis=0), axis=0) for rows in (knots, vols)))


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
        return self.spot * arrays_for(carry).exp(carry)

    def _fit(self) -> Optimum:
        places = self.quotes._places
        times, _ = steps_to(places.slices()[0])[0], _layout(places)
        data = _Data(self.quotes.vols, *map(self._forwards, (self.quotes.maturities, (times[1:] + times[:-1]) / 2)))
        return optimum(Problem(_residuals, _starts, places, 2e-4), data)

    def _function(self) -> Callable[[Number, Number], Array]:
        places, point = self.quotes._places, self._fit().point
        layout, vols = _layout(places), arrays_for(point).exp(point)
        return jax.tree_util.Partial(_local_vol, places.slices()[0][:-1], layout.knots, vols[layout.unknowns])

    def __call__(self, time: Number, spot: Number) -> Array:
        return jnp.vectorize(self._function())(*jnp.broadcast_arrays(time, spot))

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
