"""The standard baseline: even time steps with a test for crossings between them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.core._inputs import Number, count, flag
from jaxmc.formulas._normal import expm1
from jaxmc.formulas._passage import crossing_exponent
from jaxmc.methods.contours._monitoring import FAR
from jaxmc.methods.contours._sampled import Hits, SampledHits, chord_error
from jaxmc.methods.contours._walk import is_european_barrier
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_plain
from jaxmc.sampling._hitting import passage_in_bridge
from jaxmc.sampling._samplers import Draws


class Dirichlet(SampledHits):
    """Steps forward and tests for a crossing of each step's chord of the barrier (Baldi, Caramellino and Iovino 1999).

    The time of a hit within its step is drawn exactly. A contract with `dates` is stepped on those dates, without bias.

    Args:
        steps: the number of even steps while the barrier is watched.
        correction: `False` looks at the ends of steps only, and dates a hit at the end of its step. That misses hits,
            with a bias that shrinks like `1 / sqrt(steps)`.

    Examples:
        >>> biased = jm.methods.Dirichlet(steps=64, correction=False)
    """

    steps: int = eqx.field(static=True, default=512, converter=lambda value: count("steps", value))
    correction: bool = eqx.field(static=True, default=True, converter=lambda value: flag("correction", value))

    @classmethod
    def _fits(cls, contract: Any, model: Any) -> bool:
        return is_european_barrier(contract) and is_plain(model)

    def _finder(self, contract: Any, model: BlackScholes, timed: Number) -> Callable[[Draws], Hits]:
        continuous = contract.dates is None
        times = contract._times(self.steps + 1)
        watched, waits = contract._watched(times), jnp.diff(times, prepend=0.0)
        signs = jnp.array([[sign] for sign, _ in contract._sides()])
        heights = jnp.stack([sign * jnp.log(curve(times) / model.spot) for sign, curve in contract._sides()], axis=1)
        heights = jnp.where(watched[:, None], heights, -FAR)[..., None]
        bridged = continuous and self.correction
        missed = chord_error(contract, model, self.steps, self.correction) if continuous else 0.0

        def find(draws: Draws) -> Hits:
            def step(state: tuple[jax.Array, ...], index: jax.Array) -> tuple[jax.Array, ...]:
                """A path stays at the step in which it hit. One uniform decides all its crossing tests."""
                stop, before, place, survival = state
                spread = model.vol * jnp.sqrt(waits[index])
                moved = place + model._drift() * waits[index] + spread * draws.normal(index + 4)
                gaps = signs * moved[None] - heights[index]
                clear = jnp.all(gaps > 0, axis=0).astype(float)
                if bridged:
                    exponents = crossing_exponent(signs * place[None] - heights[index - 1], gaps, spread**2)
                    clear *= jnp.where((index > 0) & (spread > 0), jnp.prod(-expm1(-exponents), 0), 1.0)
                going = survival > threshold
                kept = (jnp.where(going, new, old) for new, old in ((index, stop), (place, before), (moved, place)))
                return *kept, survival * clear

            threshold, zero = draws.uniform(1), jnp.zeros(draws.size)
            start: tuple[jax.Array, ...] = jnp.zeros(draws.size, jnp.int32), zero, zero, zero + 1
            # A block's paths step together, so they leave early together: once all of them have hit.
            _, (stop, before, place, survival) = jax.lax.while_loop(
                lambda now: (now[0] < len(times)) & jnp.any(now[1][-1] > threshold),
                lambda now: (now[0] + 1, step(now[1], now[0])),
                (jnp.int32(0), start),
            )
            hit, time = survival <= threshold, times[stop]
            if bridged:
                first, last = (
                    signs * before[None] - heights[stop - 1, :, 0].T,
                    signs * place[None] - heights[stop, :, 0].T,
                )
                lower = first[0] * last[0] <= first[-1] * last[-1]
                gap, end_gap = (jnp.where(lower, gaps[0], gaps[-1]) for gaps in (first, last))
                inside = hit & (stop > 0) & (waits[stop] > 0)
                elapsed = passage_in_bridge(
                    draws.normal(2), draws.uniform(3), gap / model.vol, end_gap / model.vol, waits[stop]
                )
                share, sign = elapsed / waits[stop], jnp.where(lower, signs[0], signs[-1])
                chord = (1 - share) * (before - sign * gap) + share * (place - sign * end_gap)
                time, place = jnp.where(inside, times[stop - 1] + elapsed, time), jnp.where(inside, chord, place)
            return Hits(hit, time, model.spot * jnp.exp(place), missed)

        return find
