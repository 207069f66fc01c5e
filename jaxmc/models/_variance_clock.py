"""How fast a model of the user's gathers variance over time, so that steps do not pass over a short event."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, epsilon, tiniest
from jaxmc.models._pace import USUAL_STEPS, Pace

_EVEN, _ADDED, _ROUNDS, _JUMPS = 8192, 1024, 3, 8
_THINNING = 16
"""One in so many of the sampled times is kept, since every step looks the table up and every adjoint adds to it."""


class VarianceClock(NamedTuple):
    """The `variance` gathered by each of `times`, on average over some `spots`, and when its rate `jumps`."""

    times: jax.Array
    variance: jax.Array
    spots: jax.Array
    jumps: jax.Array

    def _piece(self, time: Number) -> tuple[jax.Array, jax.Array]:
        """The index of the piece that holds `time`, and the variance a year there."""
        index = jnp.sum(frozen(time)[..., None] >= self.times[1:-1].reshape(*[1] * jnp.ndim(time), -1), axis=-1)
        widths = jnp.diff(self.times)
        return index, (jnp.diff(self.variance) / jnp.where(widths > 0, widths, jnp.inf))[index]

    def rate_at(self, time: Number) -> jax.Array:
        return self._piece(jnp.asarray(time))[1]

    def gathered(self, start: Number, end: Number) -> jax.Array:
        def until(time: jax.Array) -> jax.Array:
            index, rate = self._piece(time)
            return self.variance[index] + rate * (time - self.times[index])

        return until(jnp.asarray(end)) - until(jnp.asarray(start))

    def pace(self) -> Pace:
        """The usual count of steps, half of them by the calendar and half by the variance."""
        variance = frozen(self.variance)
        shares = self.times / self.times[-1] + variance / jnp.maximum(variance[-1], tiniest())
        return Pace(self.times, USUAL_STEPS / 2 * shares)


def _sampled_times(rate: Callable[[jax.Array], jax.Array], landmarks: jax.Array, end: jax.Array) -> jax.Array:
    """Even times, both sides of each landmark, and the middles between those; then more wherever `rate` changes."""
    around = jnp.outer(landmarks[:_ADDED], 1 + 64 * epsilon() * jnp.array([-1.0, 0.0, 1.0]))
    first = jnp.sort(jnp.append(jnp.linspace(0, end, _EVEN + 1), jnp.minimum(around, end)))
    first = jnp.append(
        jnp.stack([first[:-1], (first[:-1] + first[1:]) / 2], axis=1), jnp.full(_ROUNDS * _ADDED + 1, end)
    )

    def refine(_: int, times: jax.Array) -> jax.Array:
        change = jnp.append(0.0, jnp.cumsum(jnp.abs(jnp.diff(rate(times)))))
        added = jnp.interp((jnp.arange(_ADDED) + 0.5) / _ADDED * change[-1], change, times)
        return jnp.sort(times.at[-_ADDED:].set(added))

    return jax.lax.fori_loop(0, _ROUNDS, refine, first)


def _reach(spot: Number, end: Number) -> tuple[jax.Array, jax.Array]:
    """The table's last time, a little past the `end` so that it has a slope there, and its spots."""
    end = frozen(jnp.maximum(end, 1e-9)) * 1.001
    return end, frozen(spot) * jnp.exp(jnp.minimum(0.2 * jnp.sqrt(end), 0.3) * jnp.array([-1.0, 0.0, 1.0]))


def clock_of_pieces(
    rate: Callable[[jax.Array, jax.Array], jax.Array], spot: Number, end: Number, changes: jax.Array
) -> VarianceClock:
    """`variance_clock_of` for a rate that is constant between its sorted `changes`."""
    (end, spots), changes = _reach(spot, end), frozen(jnp.asarray(changes))
    times = jnp.concatenate([jnp.zeros(1), jnp.minimum(changes, end), end[None]])
    variance = jnp.cumsum(jnp.diff(times) * rate((times[:-1] + times[1:]) / 2, spots))
    return VarianceClock(times, jnp.append(0.0, variance), spots, changes)


def variance_clock_of(
    rate: Callable[[jax.Array, jax.Array], jax.Array], spot: Number, end: Number, landmarks: jax.Array, jumps: bool
) -> VarianceClock:
    """`rate(times, spots)` is the variance a year at each time, on average over the spots."""
    end, spots = _reach(spot, end)
    times = frozen(_sampled_times(lambda times: frozen(rate(times, spots)), frozen(landmarks), end))
    rates, dts = frozen(rate(times, spots)), jnp.diff(times)
    variance = jnp.append(0.0, jnp.cumsum(dts * (rates[:-1] + rates[1:]) / 2))
    kept, variance = (jnp.append(row[:-1:_THINNING], row[-1]) for row in (times, variance))
    variance += jnp.append(0.0, jnp.cumsum(jnp.diff(kept) * tangent_of(rate((kept[:-1] + kept[1:]) / 2, spots))))
    if not jumps:
        return VarianceClock(kept, variance, spots, jnp.zeros(0))
    # A jump is a change that all that sampling could not spread out. Unused places become ordinary dates.
    sizes, cells = jax.lax.top_k(jnp.where(dts < 1e-6 * end, jnp.abs(jnp.diff(rates)), 0.0), _JUMPS)
    found = (sizes > 1e-2 * frozen(variance[-1]) / end) & (times[cells + 1] > 1e-6 * end)
    return VarianceClock(
        kept, variance, spots, jnp.where(found, times[cells + 1], end * jnp.arange(1, _JUMPS + 1) / (_JUMPS + 1))
    )
