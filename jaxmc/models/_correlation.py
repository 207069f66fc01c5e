"""The correlation of several assets."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, enforce, epsilon, is_traced, known, number

_SINGULAR = 1e-6


def matrix_of(correlation: Number, assets: int) -> jax.Array:
    """Under differentiation, an entry and its mirror image share their effect equally, and the diagonal has none."""
    given = jnp.broadcast_to(0.0 if correlation is None else correlation, (assets, assets))
    return jnp.where(jnp.eye(assets, dtype=bool), 1.0, (given + given.T) / 2)


def is_singular(correlation: Number, assets: int, otherwise: bool) -> bool:
    """`otherwise`, if the correlation is traced."""
    if (concrete := known(correlation)) is None:
        return otherwise
    given = np.broadcast_to(np.asarray(concrete, np.float64), (assets, assets))
    matrix = np.where(np.eye(assets, dtype=bool), 1.0, (given + given.T) / 2)
    return not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > _SINGULAR)


def correlation_rules(correlation: Number, assets: int) -> Iterator[Rule]:
    yield Rule("correlation", correlation, abs(correlation) <= 1 + 1e-12, "give a correlation from -1 to 1")
    xp = np if isinstance(correlation, np.ndarray | np.generic) else jnp
    slack = 1e-9 if xp is np or correlation.dtype == jnp.float64 else 1e-5
    if np.shape(correlation) == (assets, assets):
        diagonal = xp.diagonal(correlation)
        yield Rule("correlation: diagonal entry {}", diagonal, abs(diagonal - 1) <= slack, "it must be 1")
        yield Rule("correlation", correlation, abs(correlation - correlation.T) <= slack, "make the matrix symmetric")
        least = xp.linalg.eigvalsh(correlation if xp is np else frozen(correlation))[0]
        mend = "no assets can have these correlations; give a positive semidefinite matrix, as nearest_correlation does"
        yield Rule("correlation: the least eigenvalue", least, least >= -slack, mend)
    elif np.ndim(correlation) == 0 and assets > 1:
        mend = f"{assets} assets cannot all have a correlation below {-1 / (assets - 1):.6g}"
        yield Rule("correlation", correlation, 1 + (assets - 1) * correlation >= -slack, mend)


def invertible(matrix: Number) -> Number:
    return True if matrix is None else jnp.linalg.eigvalsh(frozen(matrix))[0] > _SINGULAR


def factor_of(matrix: jax.Array) -> jax.Array:
    """Cholesky's factor, with an empty column wherever a singular matrix has no variance left."""

    def one_column(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        left = rest[index, index] > 64 * epsilon()
        column = jnp.where(left, rest[index] / safe_sqrt(jnp.where(left, rest[index, index], 1.0)), 0.0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(one_column, matrix, jnp.arange(len(matrix)))[1].T


def nearest_correlation(matrix: Number) -> np.ndarray:
    """The correlation matrix that is nearest to `matrix` in the sum of squares, by the projections of Higham (2002).

    Its eigenvalues are at least about 1e-4, so that it is not singular and has derivatives. It works outside JAX.

    Args:
        matrix: a square matrix, of assets by assets.

    Examples:
        >>> jm.nearest_correlation([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])[0].round(2).tolist()
        [1.0, 0.5, -0.5]
    """
    found = None if is_traced(matrix) else number("matrix", matrix)
    if found is None or found.ndim != 2 or found.shape[0] != found.shape[1]:
        raise InputError(f"matrix is {matrix!r}; give a square table of plain numbers")
    enforce([Rule("matrix", found, abs(found) <= 2, "give a correlation from -1 to 1, such as 0.5 for 50%")])
    found, correction = (found + found.T) / 2, 0.0
    for _ in range(10_000):
        values, vectors = np.linalg.eigh(target := found - correction)
        found = (vectors * np.maximum(values, 1e-4)) @ vectors.T
        correction, diagonal = found - target, np.diagonal(found).copy()
        if np.abs(diagonal - 1).max(initial=0) < 1e-12:
            break
        np.fill_diagonal(found, 1.0)
    found = (found + found.T) / 2
    np.fill_diagonal(found, 1.0)
    return found
