"""One step back in time, by the alternating directions of Hundsdorfer and Verwer (2003).

Its weight makes it L-stable in one dimension, so a kink leaves no ripples, and stable in two with a mixed derivative
(In 't Hout and Welfert 2009). Differences are in the spot and not its logarithm, so a forward has no error.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, tiniest
from jaxmc.core._tridiagonal import solve_tridiagonal
from jaxmc.formulas._axes import Axis, Stencil, derivatives

Table: TypeAlias = Float[Array, "states factors nodes"]

_IMPLICIT = 1 - 0.5**0.5
_NONE = 1e30


class Coefficients(NamedTuple):
    """Those of a diffusion, times a step's length, by factor and spot: the `variance` of the spot's return and its
    `drift` beyond the carry; and those of the factor, with the `covariance` of the two."""

    variance: Float[Array, "#factors #spots"]
    drift: Number = 0.0
    factor_drift: Any = None
    factor_variance: Any = None
    covariance: Any = None


class Generator(NamedTuple):
    """The equation's operator times the step: along the spot, along the factor, and the mixed term's two halves."""

    spot: Stencil
    factor: Stencil | None = None
    mixed: tuple[Stencil, Stencil] | None = None
    implicit: float = _IMPLICIT

    def applied(self, table: Table) -> Table:
        if self.factor is None or self.mixed is None:
            return self.spot.applied(table, 2)
        mixed = self.mixed[0].applied(self.mixed[1].applied(table, 1), 2)
        return self.spot.applied(table, 2) + self.factor.applied(table, 1) + mixed

    def _across(self, table: Table) -> Table:
        if self.factor is None:
            return table
        columns = jnp.swapaxes(table, 0, 1)
        found = _solved(Stencil(*(x[:, 0] for x in self.factor)), columns.reshape(len(columns), -1), self.implicit)
        return jnp.swapaxes(found.reshape(columns.shape), 0, 1)

    def _along(self, table: Table) -> Table:
        """The lines of all factors are laid end to end."""
        return _solved(Stencil(*map(jnp.ravel, self.spot)), table.reshape(len(table), -1).T, self.implicit).T.reshape(
            table.shape
        )

    def stepped(self, table: Table, source: Number) -> Table:
        """`source` is added evenly over the step."""
        change = self.applied(table) + source
        first = self._across(self._along(change))
        return table + first + self._across(self._along(change + self.applied(first) / 2 - first))

    def _at_least(self, change: Table, least: Table) -> tuple[Table, Table, Bool[Array, "1 factors nodes"]]:
        """A stage that must reach `least`, what it takes beyond `change` for that, and where."""
        taken = _binds(*frozen((self.spot, change[0], least[0])))[None]
        held = Stencil(*(jnp.where(taken[0], 0.0, x) for x in self.spot))
        found = Generator(held)._along(jnp.where(taken, least, change))
        premium = jnp.where(taken, found - _IMPLICIT * self.spot.applied(found, 2) - change, 0.0)
        found = self._across(found)
        return jnp.where(found < least, least, found), premium, taken

    def stepped_above(self, table: Table, source: Number, floors: tuple[Table, Table]) -> tuple[Table, Array]:
        """For one state, whose value is held above `floors` that go from the first to the second, and are NaN where
        there is none. Also where it ends on them."""
        some = ~jnp.isnan(floors[1])
        after = jnp.where(some, floors[1], 0.0)
        before = jnp.where(jnp.isnan(floors[0]), jnp.where(table < after, table, after), floors[0])
        change, room = self.applied(table) + source, before + _IMPLICIT * (after - before) - table
        first, premium, _ = self._at_least(change, jnp.where(some, room / _IMPLICIT, -_NONE))
        rest = change + self.applied(first) / 2 - first + (1 - _IMPLICIT) * premium
        second, _, taken = self._at_least(rest, jnp.where(some, after - table - first, -_NONE))
        return table + first + second, taken


def _binds(stencil: Stencil, known: Float[Array, "factors nodes"], least: Array) -> Bool[Array, "factors nodes"]:
    """Where the solution of a stage lies on its bound: by the sweep of Brennan and Schwartz (1977), from both ends,
    which is exact for one region of exercise (Le Floc'h 2022)."""
    below, above = (-_IMPLICIT * x.T for x in stencil)

    def both(one: Array, other: Array) -> Array:
        return jnp.hstack([one, other[::-1]])

    def eliminated(
        last: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        behind, ahead, right = row
        pivot = 1 / (1 - behind - ahead - behind * last[0])
        return ((ahead * pivot, (right - behind * last[1]) * pivot),) * 2

    def projected(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        return (jnp.maximum(row[1] - row[0] * last, row[2]),) * 2

    zeros, rows = jnp.zeros(2 * len(known)), (both(below, above), both(above, below), both(known.T, known.T))
    rows = (*jax.lax.scan(eliminated, (zeros, zeros), rows)[1], both(least.T, least.T))
    down, up = jnp.split(jax.lax.scan(projected, zeros, rows, reverse=True)[1], 2, axis=1)
    return (jnp.maximum(down, up[::-1]) <= least.T).T


def _solved(stencil: Stencil, columns: Array, implicit: float) -> Array:
    below, above = (-implicit * x for x in stencil)
    return solve_tridiagonal(below, 1 - below - above, above, columns)


def _operator(first: Stencil, second: Stencil, drift: Array, variance: Array) -> Stencil:
    return Stencil(*(drift * slope + variance / 2 * bend for slope, bend in zip(first, second, strict=True)))


def generator_of(
    terms: Coefficients,
    growth: Float[Array, " nodes"],
    spots: Float[Array, " nodes"],
    axis: Axis,
    free: Bool[Array, " nodes"],
    factors: tuple[Float[Array, " factors"], Axis] | None,
) -> Generator:
    """`growth` is that of the forward over that of the nodes. The spot has no operator where it is not `free`."""
    first, second = (Stencil(*(x[None] for x in stencil)) for stencil in derivatives(spots, axis, free))
    first, second = Stencil(*(x * spots[None] for x in first)), Stencil(*(x * spots[None] ** 2 for x in second))
    drift, variance = growth[None] + terms.drift, jnp.broadcast_to(terms.variance, (len(terms.variance), len(spots)))
    if factors is None:
        # Where the drift crosses a cell sooner than the noise does, central differences would ripple.
        least = frozen(jnp.abs(drift) * jnp.append(jnp.diff(spots), 0.0)[None] / spots[None])
        largest = frozen(variance) + least + tiniest()
        variance += frozen(largest * ((variance / largest) ** 4 + (least / largest) ** 4) ** 0.25 - variance)
        return Generator(_operator(first, second, drift, variance))
    slope, bend = (Stencil(*(x[:, None] for x in stencil)) for stencil in derivatives(*factors, jnp.array(True)))
    along = _operator(slope, bend, terms.factor_drift, terms.factor_variance)
    # At an edge one direction has no diffusion, so a mixed term would be unstable.
    mixed = (
        Stencil(*(jnp.where((bend.above > 0) & (second.above > 0), terms.covariance * x, 0.0) for x in first)),
        slope,
    )
    return Generator(_operator(first, second, drift, variance), along, mixed)
