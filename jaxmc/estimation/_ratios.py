"""Likelihood ratios, which carry derivatives and leave values as they are, and the weights of importance sampling."""

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, tiniest
from jaxmc.formulas._normal import expm1


def weighted(values: jax.Array, log_ratio: jax.Array, weight: Number = None) -> jax.Array:
    """`values`, with paths on the last axis, times ratios whose logarithm is zero, and times any `weight` of mean one.

    The product of the two has mean one, so any amount that is independent of the path can be taken out first. The mean
    of the other quarters of the block is one: they hold other replicates, and antithetic twins lie half a block apart.
    """

    def over_others(terms: jax.Array) -> jax.Array:
        grouped = frozen(terms).reshape(*values.shape[:-1], 2, 2, -1)
        means = grouped.mean(axis=(-3, -1))[..., ::-1]
        return jnp.broadcast_to(means[..., None, :, None], grouped.shape).reshape(values.shape)

    if weight is None:
        return values + (values - over_others(values)) * jnp.broadcast_to(expm1(log_ratio), values.shape)
    weight = jnp.broadcast_to(weight, values.shape)
    others = over_others(weight * values) / jnp.maximum(over_others(weight), tiniest())
    ratio = weight * jnp.broadcast_to(jnp.exp(log_ratio), values.shape)
    return ratio * values + (1 - ratio) * others
