"""Brownian motion with a drift, on a random clock that only jumps."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen, movement
from jaxmc._inputs import Number, Rule, finite, leaf, positive
from jaxmc.models._dividends import waits_between
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._counts import log_gamma
from jaxmc.sampling._hitting import passage_between, passage_time
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws


class Subordinated(Model):
    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Number = leaf("vol")
    nu: Number = leaf("nu")
    theta: Number = leaf("theta")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _continuous: ClassVar[bool] = False
    _smooth_paths: ClassVar[bool] = False
    _factors: ClassVar[int] = 3
    _room: ClassVar[float]
    """The spot has a mean only while `nu * (theta + vol**2 / 2)` is below this."""

    @abc.abstractmethod
    def _clock_exponent(self, power: Number) -> jax.Array:
        """The log of the mean of `exp(power * clock)` after a year."""

    @abc.abstractmethod
    def _log_tick(self, wait: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
        """The log of the clock's rise over `wait` years, above zero."""

    @abc.abstractmethod
    def _log_density(self, wait: Number, log_tick: jax.Array) -> jax.Array:
        """That of the rise, up to terms without a parameter."""

    @abc.abstractmethod
    def _bridged(self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws) -> jax.Array:
        """The clock's rise over `before` years, given its `total` over those and `after` more."""

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (positive("vol", self.vol), positive("nu", self.nu), finite("theta", self.theta))
        mend = f"the spot has no mean unless nu * (theta + vol**2 / 2) is below {self._room:g}; lower one of them"
        yield Rule("theta", self.theta, self.nu * (self.theta + self.vol**2 / 2) < self._room, mend)

    def _exponent(self, power: Number) -> jax.Array:
        return self._clock_exponent(power * self.theta + (power * self.vol) ** 2 / 2)

    def _log_moment(self, power: jax.Array, end: Number) -> jax.Array:
        return end * (self._exponent(power) - power * self._exponent(1.0))

    def _tick(self, wait: Number, draws: Draws, spare: Draws) -> tuple[jax.Array, jax.Array]:
        """The clock's rise, which stays still under differentiation, and its log likelihood ratio."""
        safe = jnp.where(wait > 0, wait, 1.0)
        log_tick = frozen(self)._log_tick(frozen(safe), draws.normal(0), draws.uniform(1), spare)
        log_ratio = movement(self._log_density(safe, log_tick))
        return jnp.where(wait > 0, jnp.exp(log_tick), 0.0), jnp.where(wait > 0, log_ratio, 0.0)

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        def one(step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return self._tick(step[1], draws.strided(3 * step[0]), draws.strided(FAR_DIMENSION + 32 * step[0]))

        ticks, log_ratios = jax.lax.map(one, (jnp.arange(len(times), dtype=jnp.int32), waits_between(times, today)))
        clock = jax.lax.scan(lambda total, tick: (total + tick,) * 2, jnp.zeros(draws.size), ticks)[1]
        return Drivers(clock, brownian_paths(clock, draws.strided(2, 3))[:, None], clock, log_ratios.sum(axis=0))

    def _drift(self) -> Number:
        """That of the log spot between the clock's jumps, if it is constant."""
        return self.rate - self.dividend_yield - self._exponent(1.0)

    def _step(self, state: Any, spot: jax.Array, start: Number, end: Number, hidden: jax.Array) -> Step:
        drift = self._carry(start, end) - self._exponent(1.0) * (end - start)
        return Step(drift + self.theta * hidden[None], self.vol**2 * hidden[None], 0.0)


class VarianceGamma(Subordinated):
    """The log spot has the drift `theta` and the `vol` on a gamma clock, whose variance grows by `nu` a year (Madan,
    Carr and Chang 1998)."""

    _room: ClassVar[float] = 1.0

    @property
    def _pinnable(self) -> bool:
        return False

    def _clock_exponent(self, power: Number) -> jax.Array:
        return -jnp.log1p(-self.nu * power) / self.nu

    def _log_tick(self, wait: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
        return jnp.log(self.nu) + log_gamma(wait / self.nu, normal, uniform, spare)

    def _log_density(self, wait: Number, log_tick: jax.Array) -> jax.Array:
        shape, log_size = wait / self.nu, log_tick - jnp.log(self.nu)
        return shape * log_size - jnp.exp(log_size) - jax.scipy.special.gammaln(shape)

    def _bridged(self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws) -> jax.Array:
        first, second = (
            self._log_tick(wait, draws.normal(k), draws.uniform(k + 1), draws.strided(k + 2))
            for wait, k in ((before, 0), (after, 64))
        )
        return total * jax.nn.sigmoid(first - second)


class NormalInverseGaussian(Subordinated):
    """The same on an inverse Gaussian clock, whose variance grows by `nu` a year (Barndorff-Nielsen 1997)."""

    _room: ClassVar[float] = 0.5

    def _clock_exponent(self, power: Number) -> jax.Array:
        return 2 * power / (1 + jnp.sqrt(1 - 2 * self.nu * power))

    def _log_tick(self, wait: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
        speed = jax.lax.rsqrt(self.nu)
        return jnp.log(passage_time(normal, uniform, wait * speed, speed))

    def _log_density(self, wait: Number, log_tick: jax.Array) -> jax.Array:
        tick = jnp.exp(log_tick)
        return jnp.log(wait) - jnp.log(self.nu) / 2 - (tick - wait) ** 2 / (2 * self.nu * tick)

    def _bridged(self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws) -> jax.Array:
        gaps = before * jax.lax.rsqrt(self.nu), after * jax.lax.rsqrt(self.nu)
        return jnp.where(total > 0, passage_between(draws.normal(0), draws.uniform(1), *gaps, total), 0.0)
