"""How fast a model of the user's gathers variance over time, so that steps do not pass over a short event."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, movement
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

    def gathered(self, start: Number, end: Number) -> jax.Array:
        def until(time: Number) -> jax.Array:
            right = jnp.clip(jnp.searchsorted(self.times, frozen(time), "right", method="compare_all"), 1, last)
            earlier, width = self.times[right - 1], self.times[right] - self.times[right - 1]
            share = (time - earlier) / jnp.where(width > 0, width, jnp.inf)
            return self.variance[right - 1] + share * (self.variance[right] - self.variance[right - 1])

        last = len(self.times) - 1
        return until(end) - until(start)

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


def variance_clock_of(
    rate: Callable[[jax.Array, jax.Array], jax.Array], spot: Number, end: Number, landmarks: jax.Array, jumps: bool
) -> VarianceClock:
    """`rate(times, spots)` is the variance a year at each time, on average over the spots."""
    # The table goes on a little past the end, so that it has a slope there.
    end = frozen(jnp.maximum(end, 1e-9)) * 1.001
    spots = frozen(spot) * jnp.exp(jnp.minimum(0.2 * jnp.sqrt(end), 0.3) * jnp.array([-1.0, 0.0, 1.0]))
    times = frozen(_sampled_times(lambda times: frozen(rate(times, spots)), frozen(landmarks), end))
    rates, waits = frozen(rate(times, spots)), jnp.diff(times)
    variance = jnp.append(0.0, jnp.cumsum(waits * (rates[:-1] + rates[1:]) / 2))
    kept, variance = (jnp.append(row[:-1:_THINNING], row[-1]) for row in (times, variance))
    variance += jnp.append(0.0, jnp.cumsum(jnp.diff(kept) * movement(rate((kept[:-1] + kept[1:]) / 2, spots))))
    if not jumps:
        return VarianceClock(kept, variance, spots, jnp.zeros(0))
    # A jump is a change that all that sampling could not spread out. Unused places become ordinary dates.
    sizes, cells = jax.lax.top_k(jnp.where(waits < 1e-6 * end, jnp.abs(jnp.diff(rates)), 0.0), _JUMPS)
    found = (sizes > 1e-2 * frozen(variance[-1]) / end) & (times[cells + 1] > 1e-6 * end)
    return VarianceClock(
        kept, variance, spots, jnp.where(found, times[cells + 1], end * jnp.arange(1, _JUMPS + 1) / (_JUMPS + 1))
    )
