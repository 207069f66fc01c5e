"""Models whose log spot has independent, stationary increments, and jumps."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._inputs import Number
from jaxmc.models._model import Drivers, Model, Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.sampling._samplers import Draws


class Loadings(NamedTuple):
    """Given the hidden factor's rise, the log spot's change is normal. Its mean is a drift plus `mean` times that
    rise, and its variance is `diffusion` a year plus `variance` times that rise."""

    mean: Number
    diffusion: Number
    variance: Number


class Levy(Model):
    """The hidden factor is a count of jumps, or a clock that only jumps."""

    _known_vol: ClassVar[bool] = True

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(continuous=False)

    @abc.abstractmethod
    def _exponent(self, power: Number) -> jax.Array:
        """The log moment of a year's moves, before the drift."""

    @abc.abstractmethod
    def _loadings(self) -> Loadings: ...

    @abc.abstractmethod
    def _divided(
        self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws
    ) -> tuple[jax.Array, jax.Array, Number]:
        """The hidden factor's rises over `before` years and `after` more, given their `total`, and the log likelihood
        ratio of that draw."""

    @abc.abstractmethod
    def _drawn(self, times: jax.Array, draws: Draws, today: Number, enriched: bool) -> Drivers: ...

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        return self._drawn(times, draws, today, False)

    def _enriched_drivers(self, times: jax.Array, draws: Draws, today: Number) -> Drivers:
        return self._drawn(times, draws, today, True)

    def _log_moment(self, power: jax.Array, end: Number) -> jax.Array:
        return end * (self._exponent(power) - power * self._exponent(1.0))

    def _moment(self, power: Number, end: Number) -> jax.Array:
        found = self._log_moment(jnp.asarray(power, float), end)
        return jnp.where(jnp.isnan(found), jnp.where(end > 0, jnp.inf, 0.0), found)

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        dt, (mean, diffusion, variance) = span.end - span.start, self._loadings()
        drift, jumps = span.carry - self._exponent(1.0) * dt, variance * hidden[None]
        return Step(drift + mean * hidden[None], diffusion * dt + jumps, 0.0, jumps=jumps, jumped=hidden[None] > 0)
