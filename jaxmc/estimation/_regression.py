"""Least squares for exercise rules and control coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import precisely
from jaxmc.core._inputs import Number, tiniest


@precisely
def regress(features: jax.Array, target: jax.Array, prior: Number = 0.0) -> jax.Array:
    """Coefficients of the rows of `features`. `prior` adds to each row's sum of squares, shrinking it towards zero.

    Rows are scaled to length one and a trace of ridge is added, so repeated or empty rows are harmless.
    """
    gram = features @ features.T + jnp.diag(jnp.broadcast_to(prior, len(features)))
    lengths = jnp.sqrt(jnp.diag(gram))
    scale = jnp.where(lengths > 0, 1 / jnp.where(lengths > 0, lengths, 1.0), 0.0)
    ridge = (1e-12 if jnp.result_type(float) == jnp.float64 else 2e-6) * len(features)
    balanced = gram * scale[:, None] * scale[None] + ridge * jnp.eye(len(features))
    return scale * jax.scipy.linalg.solve(balanced, scale * (features @ target), assume_a="pos")


class ControlFit(NamedTuple):
    coefficients: jax.Array
    correlations: jax.Array
    r_squared: jax.Array


@precisely
def fit_controls(controls: jax.Array, values: jax.Array) -> ControlFit:
    """Regresses `values` on the rows of `controls`."""
    controls, values = controls - controls.mean(axis=1, keepdims=True), values - values.mean()
    coefficients = regress(controls, values)
    tiny = tiniest()
    total = jnp.maximum(values @ values, tiny)
    correlations = controls @ values / jnp.maximum(jnp.sqrt(total) * jnp.linalg.norm(controls, axis=1), tiny)
    return ControlFit(coefficients, correlations, 1 - jnp.sum((values - coefficients @ controls) ** 2) / total)
