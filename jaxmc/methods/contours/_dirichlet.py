"""The standard baseline: even time steps with a test for crossings between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._contract import Contract
from jaxmc.core._inputs import Number, count, flag
from jaxmc.methods.contours._sampled import Hits, SampledHits, chord_error
from jaxmc.methods.contours._walk import is_european_barrier
from jaxmc.methods.paths._legs import free_move, leg_of
from jaxmc.methods.paths._survival import Watch, hit_on_step, survival_on_step, watch_of
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_plain
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws


class _Paths(NamedTuple):
    """The step on which each path stopped, whether it `crossed` a chord on it, and its log spot at both ends."""

    stop: Int[Array, " paths"]
    crossed: Bool[Array, " paths"]
    survival: Float[Array, " paths"]
    before: Float[Array, "1 paths"]
    log_spot: Float[Array, "1 paths"]


def _on_the_chord(barrier: Barrier, step: Watch, paths: _Paths, vol: Number, draws: Draws) -> tuple[Array, Array]:
    """The time and the log spot at which each path crosses the nearer chord of its own `step`."""
    step = step._replace(starts=step.starts[:, None], ends=step.ends[:, None])
    timing = draws.normal(2), draws.uniform(3)
    hit = hit_on_step(step, barrier, None, paths.before, paths.log_spot, vol**2 * step.dts, *timing)
    return step.times - (1 - hit.share) * step.dts, hit.log_spot[0]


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
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return is_european_barrier(contract) and is_plain(model)

    def _finder(self, contract: Any, model: BlackScholes, timed: Number) -> Callable[[Draws], Hits]:
        times, continuous = contract._times(self.steps + 1), contract.dates is None
        before = jnp.append(0.0, times[:-1])
        watch, spans = watch_of(contract, before, times, model.spot), jax.vmap(model._span)(before, times)
        watch = watch._replace(lined=watch.lined & self.correction)
        missed = chord_error(contract, model, self.steps, self.correction) if continuous else 0.0

        def find(draws: Draws) -> Hits:
            def step(index: jax.Array, now: _Paths) -> _Paths:
                """A path stays at the step in which it hit. One uniform decides all its crossing tests."""
                span, row = jax.tree.map(lambda rows: rows[index], (spans, watch))
                rises = Drivers(jnp.ones(1), draws.normal(index + 4)[None])
                leg = leg_of(model, None, now.log_spot, span, rises)[0]
                arrival = free_move(now.log_spot, leg, None).arrival
                between, passes = survival_on_step(row, contract, None, now.log_spot, arrival, arrival, leg.diffusion)
                crossed, survival = now.survival * between <= threshold, jnp.where(passes, now.survival * between, 0.0)
                going = now.survival > threshold
                log_spots = (
                    jnp.where(going[None], new, old)
                    for new, old in ((now.log_spot, now.before), (arrival, now.log_spot))
                )
                return _Paths(
                    jnp.where(going, index, now.stop), jnp.where(going, crossed, now.crossed), survival, *log_spots
                )

            threshold, zero = draws.uniform(1), jnp.zeros(draws.size)
            start = _Paths(zero.astype(jnp.int32), zero > 0, zero + 1, zero[None], zero[None])
            # A block's paths step together, so they leave early together: once all of them have hit.
            _, end = jax.lax.while_loop(
                lambda now: (now[0] < len(times)) & jnp.any(now[1].survival > threshold),
                lambda now: (now[0] + 1, step(*now)),
                (jnp.int32(0), start),
            )
            time, log_spot = times[end.stop], end.log_spot[0]
            if continuous and self.correction:
                row = jax.tree.map(lambda rows: rows[end.stop].T, watch)
                found = _on_the_chord(contract, row, end, model.vol, draws)
                time, log_spot = (jnp.where(end.crossed, *pair) for pair in zip(found, (time, log_spot), strict=True))
            return Hits(end.survival <= threshold, time, model.spot * jnp.exp(log_spot), missed)

        return find
