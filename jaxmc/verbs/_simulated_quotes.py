"""The values of quoted options under a stochastic vol without a formula, on draws that are the same for every call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import safe_sqrt
from jaxmc.core._inputs import key_data, tiniest
from jaxmc.estimation._kernel import Budget, Run
from jaxmc.formulas._implied import time_value
from jaxmc.methods.paths._legs import leg_of
from jaxmc.models._model import Drivers, Model, Span
from jaxmc.sampling._samplers import Sobol

_PATHS, _PAIRS, _LEAST_PAIRS = 2**13, 32, 8


def simulated_time_values(
    model: Model, maturities: np.ndarray, slices: np.ndarray, moneyness: Float[Array, " options"]
) -> Float[Array, " options"]:
    """As `fourier_time_values`. Given the vol's path the spot is lognormal (Romano and Touzi 1997), so values are
    smooth in the parameters. They are extrapolated from two lengths of step."""
    edges = np.append(0.0, maturities)
    counts = 2 * np.maximum(
        np.ceil(_PAIRS * np.diff(np.sqrt(edges / edges[-1]))), _LEAST_PAIRS * np.diff(edges) / maturities
    )
    counts = 2 * np.ceil(counts / 2).astype(int)
    times = np.concatenate([np.linspace(edges[at], edges[at + 1], n + 1)[1:] for at, n in enumerate(counts)])
    draws = Run.of(Sobol(), Budget.of(None, None, Sobol()), key_data(0)).spare_draws(0, _PATHS)
    drivers = Drivers(*model._drivers(jnp.asarray(times), draws)[:3], None)

    def on(stride: int) -> Array:
        ends, rises = (
            times[stride - 1 :: stride],
            jax.tree.map(lambda x: jnp.diff(x[stride - 1 :: stride], axis=0, prepend=0.0), drivers),
        )

        def one(carry: tuple[Any, Array], step: tuple[Span, Drivers]) -> tuple[tuple[Any, Array], Array]:
            leg, state = leg_of(model, carry[0], jnp.ones((1, _PATHS)), *step)
            sums = carry[1] + jnp.concatenate([leg.mean - leg.carry + leg.variance / 2, leg.variance])
            return (state, sums), sums

        spans = jax.vmap(model._span)(jnp.append(0.0, ends[:-1]), jnp.asarray(ends))
        sums = jax.lax.scan(one, (model._initial_state(_PATHS), jnp.zeros((2, _PATHS))), (spans, rises))[1]
        log_forwards, variances = jnp.swapaxes(sums[np.cumsum(counts) // stride - 1], 0, 1)
        log_forwards -= jnp.log(jnp.exp(log_forwards).mean(axis=1, keepdims=True))
        forwards, strikes = jnp.exp(log_forwards)[slices], jnp.exp(moneyness)[:, None]
        values = forwards * time_value(moneyness[:, None] - log_forwards[slices], safe_sqrt(variances)[slices])
        values += jnp.maximum(jnp.where(strikes < 1, strikes - forwards, forwards - strikes), 0.0)
        return jnp.log(values.mean(axis=1) + tiniest())

    return jnp.exp(2 * on(1) - on(2))
