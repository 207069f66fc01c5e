"""Functions on which the value of holding an option is regressed."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, count
from jaxmc.core._tracing import Traced, as_pytree, trace_arrays


class Basis(Checked):
    @abc.abstractmethod
    def _features(self, share: jax.Array, variable: jax.Array) -> jax.Array:
        """One row per function. `share` is the place of `variable` in the range of the paths in the money, 0 to 1."""

    def _resolved(self) -> "Basis":
        return self


class Splines(Basis):
    """`count` cubic B-splines, with even knots across the paths that are in the money."""

    count: int = eqx.field(static=True, default=12, converter=lambda value: count("count", value, 4))

    def _features(self, share: jax.Array, variable: jax.Array) -> jax.Array:
        distance = jnp.abs(share[None] * (self.count - 3) - jnp.arange(-1, self.count - 1, dtype=float)[:, None])
        return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6


class Laguerre(Basis):
    """The first `count` Laguerre polynomials, with the paths in the money scaled to where they are well apart."""

    count: int = eqx.field(static=True, default=6, converter=lambda value: count("count", value))

    def _features(self, share: jax.Array, variable: jax.Array) -> jax.Array:
        x = share * (2 * self.count)
        rows = [jnp.ones_like(x), 1 - x]
        for n in range(1, self.count - 1):
            rows.append(((2 * n + 1 - x) * rows[n] - n * rows[n - 1]) / (n + 1))
        return jnp.stack(rows[: self.count])


class _UserBasis(Basis):
    function: Callable[..., Any]

    def _resolved(self) -> Basis:
        if isinstance(self.function, Traced):
            return self
        return _UserBasis(
            trace_arrays("basis", lambda spot: jnp.ravel(jnp.asarray(self.function(spot), float)), [()], "one spot")
        )

    def _features(self, share: jax.Array, variable: jax.Array) -> jax.Array:
        return self.function(variable).T


class CustomBasis(eqx.Module):
    """A regression basis for `LeastSquares` and `SequentialContours`. Subclass it, and write `features`."""

    @abc.abstractmethod
    def features(self, variable: jax.Array) -> jax.Array:
        """A vector of features of one number: the spot, or what the method regresses on in its place."""

    def __call__(self, variable: jax.Array) -> jax.Array:
        return self.features(variable)


def as_basis(basis: Any) -> Basis:
    if basis is None or isinstance(basis, Basis):
        return basis or Splines()
    if isinstance(basis, type) or not callable(basis):
        raise InputError(f"basis is {basis!r}; give Splines(), Laguerre() or a JAX function from a spot to a vector")
    return _UserBasis(as_pytree(basis))
