"""Likelihood ratios, which carry derivatives and leave values as they are."""

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen
from jaxmc.sampling._samplers import REPLICATES


def weighted(values: jax.Array, log_ratio: jax.Array) -> jax.Array:
    """`values`, with paths on the last axis, times ratios whose logarithm is zero.

    A ratio's derivatives have mean zero, so any amount that is independent of the path can be taken out first. The mean
    of the other replicates is one; antithetic twins lie half a block apart, and are left out together.
    """
    groups = REPLICATES // 2
    grouped = frozen(values).reshape(*values.shape[:-1], 2, groups, -1)
    means = grouped.mean(axis=(-3, -1), keepdims=True)
    others = jnp.broadcast_to((means.sum(axis=-2, keepdims=True) - means) / (groups - 1), grouped.shape)
    return values + (values - others.reshape(values.shape)) * jnp.broadcast_to(jnp.expm1(log_ratio), values.shape)
