"""Jumps at a constant rate whose logarithms are normal, for a model with `jump_rate`, `jump_mean` and `jump_vol`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import at_least, frozen, tangent_of, undefined
from jaxmc.core._inputs import Number, Rule, epsilon, finite, not_negative
from jaxmc.models._dividends import step_lengths
from jaxmc.sampling._counts import binomial, poisson
from jaxmc.sampling._samplers import Draws

_EVEN_SHARE = 1 / 8


def jump_rules(model: Any) -> Iterator[Rule]:
    yield from (not_negative(name, getattr(model, name)) for name in ("jump_rate", "jump_vol"))
    yield finite("jump_mean", model.jump_mean)
    yield Rule("jump_rate", model.jump_rate, model.jump_rate <= 1e4, "give at most 10,000 jumps a year")


def jump_exponent(model: Any, power: Number) -> Array:
    """The log moment of a year's jumps."""
    return model.jump_rate * jnp.expm1(power * model.jump_mean + (power * model.jump_vol) ** 2 / 2)


def widest_turn(model: Any) -> Array:
    """Off a Fourier integral's straight line, jumps of one size make the moments grow without bound."""
    return jnp.minimum(0.3, 0.3 * model.jump_vol / jnp.maximum(jnp.abs(model.jump_mean), epsilon()))


def earlier_jumps(total: Array, before: Array, after: Array, uniform: Array) -> Array:
    """How many of `total` jumps fall in the first `before` years, and not in the `after` that follow."""
    return binomial(uniform, total, frozen(before / jnp.where(before + after > 0, before + after, 1.0)))


def jump_counts(
    model: Any, times: Array, draws: Draws, today: Number, enriched: bool
) -> tuple[Float[Array, "dates paths"], Array, Array | None]:
    """The jumps up to each date, their log likelihood ratio and, if rare counts are `enriched`, their weight.

    The count over the whole life comes first, from a well stratified draw, and is then shared out.
    """
    dts, rate = step_lengths(times, today), at_least(model.jump_rate, 8 * epsilon() ** 0.75 * enriched)
    total, weight = poisson(draws.uniform(0), frozen(rate * dts.sum()), _EVEN_SHARE * enriched)

    def one_step(left: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        count = earlier_jumps(left, step[1], step[2], draws.uniform(step[0] + 1))
        return left - count, total - left + count

    later = jnp.append(jax.lax.cumsum(dts, reverse=True)[1:], 0.0)
    counts = jax.lax.scan(one_step, total, (jnp.arange(len(times), dtype=jnp.int32), *frozen((dts, later))))[1]
    means, rises = rate * dts, jnp.diff(counts, axis=0, prepend=0.0)
    log_ratio = tangent_of(jnp.log(jnp.where(means > 0, means, 1.0)) @ rises - means.sum())
    # With no jumps to see, the paths cannot tell what one would do.
    log_ratio += undefined((rate <= 0).astype(float), model.jump_rate, 1)
    return counts, log_ratio, jnp.where(dts.sum() > 0, weight, 1.0) if enriched else None
