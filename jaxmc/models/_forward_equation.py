"""European values for all strikes at once under a local vol, by the forward equation of Dupire (1994).

The equation is for a martingale: the spot with the cash that it has paid put back, over the forward of that sum. A cash
dividend then changes the martingale's vol, and the strike on it, but does not move it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number
from jaxmc.formulas._implied import implied_deviation
from jaxmc.models._model import Model
from jaxmc.models._pace import Pace, subdivided

_GAMMA = 1 - 0.5**0.5
"""The weight that makes two implicit stages L-stable and of second order, so the payoff's kink leaves no ripples."""

_STILL = 1e-16
"""The variance of an empty step, and at a spot of zero."""

_CELLS, _STEPS = 128, 48
"""Those of the coarser of the two meshes for one option."""

_FARTHEST = 4.0
"""The deviations from the forward within which a mesh's value gives a good implied vol."""


def _cubic(place: Float[Array, " options"], size: int) -> tuple[Array, Float[Array, "options 4"]]:
    """The four nodes around each place, and their weights in the cubic through them."""
    near = jnp.clip(jnp.floor(place).astype(int), 1, size - 3)[:, None] + np.arange(-1, 3)[None]
    a, b, c, d = (place[:, None] - near).T
    return near, jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)


class Equation(NamedTuple):
    """That for the spot, the rate and the dividends of `market`, from `today` on. The unknowns are time values, which
    keep their digits far out.

    There are `cells` on each side of today's spot. In the log of the martingale they are even within about `scale` of
    it, and widen from there out to `reach`. They stay still as the spot moves.
    """

    market: Model
    today: Number
    scale: Number
    reach: Number
    cells: int

    def _spacing(self) -> Array:
        return jnp.arcsinh(self.reach / self.scale) / self.cells

    def _nodes(self) -> Float[Array, " cells+2"]:
        return jnp.exp(self.scale * jnp.sinh(self._spacing() * jnp.arange(-self.cells, self.cells + 1)))

    def _start(self) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
        """The three nodes around today's spot, and their weights in the parabola through them."""
        nodes, spot = self._nodes()[self.cells - 1 : self.cells + 2], self.market.spot
        moved, (below, above) = tangent_of(spot) / frozen(spot), jnp.diff(nodes)
        low, high = moved * (moved - above) / below / (below + above), moved * (moved + below) / above / (below + above)
        return nodes, jnp.stack([low, 1 - low - high, high])

    def _units(self, times: Number) -> tuple[Array, Array]:
        """The spot is the first times the martingale, less the second."""
        return frozen(self.market.spot) * jnp.exp(self.market._carry(self.today, times)), self.market._paid_by(times)

    def first(self) -> Float[Array, " cells"]:
        return jnp.zeros(2 * self.cells - 1)

    def advanced(self, values: Array, vols_at: Callable[[Array, Array], Array], times: Array) -> Float[Array, " cells"]:
        """From the first of `times` to the last, under `vols_at(time, spots)`. They must hold the dividends' dates."""
        nodes, kinks = self._nodes(), jnp.pad(self._start()[1], self.cells - 2)
        gaps, inner = jnp.diff(nodes), nodes[1:-1]
        lower, upper = (1 / gaps[:-1]).at[0].set(0.0), (1 / gaps[1:]).at[-1].set(0.0)

        def advance(values: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            middle, dt, unit, paid = step
            spots = jnp.maximum(unit * inner - paid, 0.0)
            mass = (gaps[1:] + gaps[:-1]) / (_GAMMA * dt * (vols_at(middle, spots) * spots / unit) ** 2 + _STILL)

            def solved(known: Array) -> Array:
                diagonal, right = mass + 1 / gaps[1:] + 1 / gaps[:-1], mass * known + kinks
                return jax.lax.linalg.tridiagonal_solve(-lower, diagonal, -upper, right[:, None])[:, 0]

            return solved(values + (1 - _GAMMA) / _GAMMA * (solved(values) - values)), None

        middles = (times[1:] + times[:-1]) / 2
        return jax.lax.scan(advance, values, (middles, jnp.diff(times), *self._units(middles)))[0]

    def payoffs(self, values: Array, time: Number, strikes: Array, signs: Array) -> Float[Array, " options"]:
        """The means of calls, for a sign of one, and of puts that go on gaining where dividends take a spot below 0."""
        nodes, (starts, shares), (unit, paid) = self._nodes(), self._start(), self._units(time)
        logs = jnp.log(jnp.maximum((strikes + paid) / unit, nodes[0]))
        place = jnp.arcsinh(logs / self.scale) / self._spacing() + self.cells - 1
        near, weights = _cubic(jnp.clip(place, 0, len(values) - 1), len(values))
        # The cubics go through the values of options out of the money, which have no kink. Parity gives the others.
        side = jnp.where(logs < 0, -1.0, 1.0)
        intrinsic = jnp.maximum(side[:, None, None] * (starts[None, None] - nodes[near + 1][..., None]), 0.0) @ shares
        outside = unit * jnp.sum(weights * (values[near] + intrinsic), axis=1)
        return outside + jnp.where(side == signs, 0.0, signs * (unit * (starts @ shares) - paid - strikes))


def paying_times(market: Model) -> Float[Array, " dividends"]:
    """The dates of a resolved model's dividends, in cash or in shares."""
    drops = market._drop_times()
    return jnp.concatenate([market._dividends()[:, 0], jnp.zeros(0) if drops is None else drops])


def vanilla_value(
    market: Model,
    vols_at: Callable[[Array, Array], Array],
    usual: Array,
    changes: Float[Array, " changes"],
    span: tuple[Number, Number],
    strike: Number,
    sign: Number,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean payoff of one call or put over a `span` of time, and its signed error.

    `usual` holds vols like those that paths meet, and `changes` the times at which the vol jumps. The value is
    extrapolated from two meshes.
    """
    today, end = span
    events = jnp.append(changes, paying_times(market))
    events = jnp.append(jnp.sort(jnp.where(events < end, events, end)), end)
    roots, detached = jnp.linspace(0, 1, 65), frozen(end)
    times = jnp.append(today, subdivided(events, today, _STEPS, 2, Pace(detached * roots**2, roots))[0])
    deviations = jnp.maximum(frozen(jnp.abs(usual)) * jnp.sqrt(detached), 1e-5)
    scale, reach = jnp.median(deviations) / 4, jnp.minimum(7 * deviations.max(), 12.0)
    # A put gains nothing more once dividends have taken the spot to zero.
    strikes = jnp.stack([strike, 0.0])

    def on(times: Array, cells: int) -> Array:
        equation = Equation(market, today, scale, reach, cells)
        values = equation.advanced(equation.first(), vols_at, times)
        own, ruin = equation.payoffs(values, end, strikes, jnp.stack([sign, -1.0]))
        return own - jnp.where(sign < 0, ruin, 0.0) if market._pays_cash else own

    fine, coarse = on(times, 2 * _CELLS), on(times[::2], _CELLS)
    return fine + (fine - coarse) / 3, (coarse - fine) / 3


def flat_vol_with_cash(terms: tuple[Any, Number, Number]) -> tuple[Array, Array]:
    """For a `BlackScholes` model whose vol is an implied one, a maturity and a strike: the vol of the spot that gives
    the option that value, and its slope by the implied vol. The two differ, since cash dividends have no vol."""
    model, end, strike = terms
    forward, deviation = model._forward(end), model.vol * jnp.sqrt(end)
    moneyness = jnp.clip(jnp.log(strike / forward), -_FARTHEST * deviation, _FARTHEST * deviation)
    option = jnp.zeros(0), (0.0, end), forward * jnp.exp(moneyness), jnp.where(moneyness < 0, -1.0, 1.0)

    def implied(vol: Array) -> Array:
        value = vanilla_value(model, lambda _, spots: jnp.full_like(spots, vol), vol, *option)[0]
        return implied_deviation(moneyness, value / forward)

    def improved(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        found, slope = jax.jvp(implied, now[:1], (jnp.ones(()),))
        return now[0] + (deviation - found) / slope, jnp.sqrt(end) / slope

    return jax.lax.fori_loop(0, 3, improved, (model.vol, jnp.ones(())))
