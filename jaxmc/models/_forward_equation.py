"""European values for all strikes at once under a local vol, by the forward equation of Dupire (1994)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._inputs import Number

_HALF = 128
_GAMMA = 1 - 0.5**0.5


def steps_to(maturities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from today, even in their root between maturities; and the step that ends on each maturity."""
    roots = np.sqrt(np.append(0.0, maturities))
    counts = np.maximum(np.ceil(20 * (1 - roots[:-1] / roots[1:])), 4).astype(int)
    pieces = [np.linspace(roots[at], roots[at + 1], count + 1)[1:] ** 2 for at, count in enumerate(counts)]
    return np.concatenate([[0.0], *pieces]), np.cumsum(counts) - 1


def time_values(
    vols_at: Callable[[Array, Array], Array],
    times: np.ndarray,
    rows: np.ndarray,
    moneyness: Float[Array, " quotes"],
    scale: Number,
    reach: Number,
) -> Float[Array, " quotes"]:
    """Out-of-the-money values for a forward of one, at each `moneyness` after the step in `rows`.

    `vols_at(step, ratios)` is the local vol at these ratios of the spot to its forward. The grid is even within about
    `scale` of the forward, and widens from there out to `reach`. The unknown is the time value, which keeps its digits
    far out, and the steps are L-stable and of second order, so the payoff's kink leaves no ripples.
    """
    spacing = jnp.arcsinh(reach / scale) / _HALF
    ratios = jnp.exp(scale * jnp.sinh(spacing * jnp.arange(-_HALF, _HALF + 1)))
    gaps, inner = jnp.diff(ratios), ratios[1:-1]
    weights, kink = inner**2 / (gaps[1:] + gaps[:-1]), np.arange(1 - _HALF, _HALF) == 0
    lower, upper = (1 / gaps[:-1]).at[0].set(0.0), (1 / gaps[1:]).at[-1].set(0.0)

    def advance(values: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        mass = 1 / (_GAMMA * step[1] * weights * vols_at(step[0], inner) ** 2)

        def solved(known: Array) -> Array:
            middle, right = mass + 1 / gaps[1:] + 1 / gaps[:-1], mass * known + kink
            return jax.lax.linalg.tridiagonal_solve(-lower, middle, -upper, right[:, None])[:, 0]

        after = solved(values + (1 - _GAMMA) / _GAMMA * (solved(values) - values))
        return after, after

    table = jax.lax.scan(advance, jnp.zeros(len(inner)), (jnp.arange(len(times) - 1), jnp.diff(times)))[1]
    # Cubics through the values of calls or of puts, which have no kink at the forward.
    place = jnp.arcsinh(moneyness / scale) / spacing + _HALF - 1
    near = jnp.clip(jnp.floor(place).astype(int), 1, len(inner) - 3)[:, None] + np.arange(-1, 3)[None]
    side = jnp.where(moneyness < 0, -1.0, 1.0)[:, None]
    values, offsets = table[rows[:, None], near] + jnp.maximum(side * (1 - inner[near]), 0.0), (place[:, None] - near).T
    a, b, c, d = offsets
    return jnp.sum(values * jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1), axis=1)
