"""Merton's jump diffusion (1976)."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc._autodiff import at_least, frozen, movement, undefined
from jaxmc._inputs import Number, Rule, finite, leaf, not_negative
from jaxmc.models._dividends import waits_between
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._counts import poisson
from jaxmc.sampling._samplers import Draws


class Merton(Model):
    """A lognormal spot with `jump_rate` jumps a year, whose logarithms are normal with `jump_mean` and `jump_vol`."""

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Number = leaf("vol")
    jump_rate: Number = leaf("jump_rate")
    jump_mean: Number = leaf("jump_mean")
    jump_vol: Number = leaf("jump_vol")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _continuous: ClassVar[bool] = False
    _smooth_paths: ClassVar[bool] = False
    _factors: ClassVar[int] = 2

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (not_negative(name, getattr(self, name)) for name in ("vol", "jump_rate", "jump_vol"))
        yield finite("jump_mean", self.jump_mean)
        yield Rule("jump_rate", self.jump_rate, self.jump_rate <= 1e4, "give at most 10,000 jumps a year")

    def _exponent(self, power: Number) -> jax.Array:
        """The log moment of a year's moves, before the drift."""
        jumps = jnp.expm1(power * self.jump_mean + (power * self.jump_vol) ** 2 / 2)
        return (power * self.vol) ** 2 / 2 + self.jump_rate * jumps

    def _log_moment(self, power: jax.Array, end: Number) -> jax.Array:
        return end * (self._exponent(power) - power * self._exponent(1.0))

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        means, steps = self.jump_rate * waits_between(times, today), jnp.arange(len(times), dtype=jnp.int32)
        counts = jax.lax.map(lambda step: poisson(draws.uniform(2 * step + 1), frozen(means)[step]), steps)
        log_ratio = movement(jnp.log(jnp.where(means > 0, means, 1.0)) @ counts - means.sum())
        # With no jumps to see, the paths cannot tell what one would do.
        log_ratio += undefined((self.jump_rate <= 0).astype(float), self.jump_rate, 1)
        counts = jnp.cumsum(counts, axis=0)
        clock = frozen(at_least(self.vol, 1e-2) ** 2 * times[:, None] + self.jump_vol**2 * counts)
        return Drivers(clock, brownian_paths(clock, draws.strided(0, 2))[:, None], counts, log_ratio)

    def _step(self, state: Any, spot: jax.Array, start: Number, end: Number, hidden: jax.Array) -> Step:
        drift = self._carry(start, end) - self._exponent(1.0) * (end - start)
        # A trace of diffusion gives every step the density that likelihood ratios need.
        diffusion, counts = at_least(self.vol, 1e-5) ** 2 * (end - start), hidden[None]
        return Step(drift + counts * self.jump_mean, diffusion + counts * self.jump_vol**2, diffusion)
