"""Merton's jump diffusion (1976)."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import at_least, frozen, movement, undefined
from jaxmc.core._inputs import Number, Rule, epsilon, finite, leaf, not_negative
from jaxmc.models._dividends import waits_between
from jaxmc.models._levy import Levy, Loadings
from jaxmc.models._model import Drivers
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._counts import binomial, poisson
from jaxmc.sampling._samplers import Draws

_EVEN_SHARE = 1 / 8


class Merton(Levy):
    """A lognormal spot with `jump_rate` jumps a year, whose logarithms are normal with `jump_mean` and `jump_vol`."""

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Number = leaf("vol")
    jump_rate: Number = leaf("jump_rate")
    jump_mean: Number = leaf("jump_mean")
    jump_vol: Number = leaf("jump_vol")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _factors: ClassVar[int] = 2
    _differentiable: ClassVar[tuple[str, ...]] = (
        "spot",
        "rate",
        "dividend_yield",
        "vol",
        "jump_rate",
        "jump_mean",
        "jump_vol",
    )

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (not_negative(name, getattr(self, name)) for name in ("vol", "jump_rate", "jump_vol"))
        yield finite("jump_mean", self.jump_mean)
        yield Rule("jump_rate", self.jump_rate, self.jump_rate <= 1e4, "give at most 10,000 jumps a year")

    def _exponent(self, power: Number) -> jax.Array:
        jumps = jnp.expm1(power * self.jump_mean + (power * self.jump_vol) ** 2 / 2)
        return (power * self.vol) ** 2 / 2 + self.jump_rate * jumps

    def _widest_turn(self) -> Number:
        """Off the line, jumps of one size make the moments grow without bound."""
        return jnp.minimum(0.3, 0.3 * self.jump_vol / jnp.maximum(jnp.abs(self.jump_mean), epsilon()))

    def _loadings(self) -> Loadings:
        # A trace of diffusion gives every step the density that likelihood ratios need.
        return Loadings(self.jump_mean, at_least(self.vol, 1e-5) ** 2, self.jump_vol**2)

    def _divided(
        self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws
    ) -> tuple[jax.Array, jax.Array, Number]:
        part = binomial(draws.uniform(0), total, frozen(before / jnp.where(before + after > 0, before + after, 1.0)))
        return part, total - part, 0.0

    def _drawn(self, times: jax.Array, draws: Draws, today: Number, enriched: bool) -> Drivers:
        """The count over the whole life comes first, from a well stratified draw, and is then shared out."""
        waits, rate = waits_between(times, today), at_least(self.jump_rate, 8 * epsilon() ** 0.75 * enriched)
        total, weight = poisson(draws.uniform(1), frozen(rate * waits.sum()), _EVEN_SHARE * enriched)

        def one_step(left: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            count, left, _ = self._divided(left, step[1], step[2], draws.strided(2 * step[0] + 3))
            return left, count

        later = jnp.append(jax.lax.cumsum(waits, reverse=True)[1:], 0.0)
        counts = jax.lax.scan(one_step, total, (jnp.arange(len(times), dtype=jnp.int32), waits, later))[1]
        means = rate * waits
        log_ratio = movement(jnp.log(jnp.where(means > 0, means, 1.0)) @ counts - means.sum())
        # With no jumps to see, the paths cannot tell what one would do.
        log_ratio += undefined((rate <= 0).astype(float), self.jump_rate, 1)
        counts = jnp.cumsum(counts, axis=0)
        clock = frozen(at_least(self.vol, 1e-2) ** 2 * times[:, None] + self.jump_vol**2 * counts)
        kept = jnp.where(waits.sum() > 0, weight, 1.0) if enriched else None
        return Drivers(clock, brownian_paths(clock, draws.strided(0, 2))[:, None], counts, log_ratio, kept)
