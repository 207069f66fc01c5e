"""Tridiagonal systems, solved in one call however they are batched.

JAX shares a batch of them among the CPU's threads and waits. Two such calls at once can take every thread, and hang.
Systems that are laid end to end are one system, so no batch is ever passed.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float


@custom_vmap
def _solved(below: Array, diagonal: Array, above: Array, columns: Array) -> Array:
    return jax.lax.linalg.tridiagonal_solve(below, diagonal, above, columns)


@_solved.def_vmap
def _batched(count: int, batched: list[bool], *system: Array) -> tuple[Array, bool]:
    if not any(batched[:3]):
        columns = jnp.moveaxis(system[3], 0, 1)
        return jnp.moveaxis(_solved(*system[:3], columns.reshape(len(columns), -1)).reshape(columns.shape), 1, 0), True
    whole = [x if own else jnp.broadcast_to(x, (count, *x.shape)) for x, own in zip(system, batched, strict=True)]
    # A system that is not finite must not spoil its neighbours.
    sound = jnp.isfinite(sum(x.reshape(count, -1).sum(axis=1) for x in whole))
    whole = [jnp.where(sound.reshape(-1, *[1] * (x.ndim - 1)), x, at == 1) for at, x in enumerate(whole)]
    found = _solved(*(x.reshape(-1, *x.shape[2:]) for x in whole)).reshape(whole[3].shape)
    return jnp.where(sound[:, None, None], found, jnp.nan), True


def solve_tridiagonal(
    below: Float[Array, " rows"],
    diagonal: Float[Array, " rows"],
    above: Float[Array, " rows"],
    columns: Float[Array, "rows columns"],
) -> Float[Array, "rows columns"]:
    """The first of `below` and the last of `above` must be zero."""

    def product(x: Array) -> Array:
        earlier, later = jnp.pad(x[:-1], ((1, 0), (0, 0))), jnp.pad(x[1:], ((0, 1), (0, 0)))
        return below[:, None] * earlier + diagonal[:, None] * x + above[:, None] * later

    return jax.lax.custom_linear_solve(
        product,
        columns,
        lambda _, x: _solved(below, diagonal, above, x),
        lambda _, x: _solved(jnp.append(0.0, above[:-1]), diagonal, jnp.append(below[1:], 0.0), x),
    )
