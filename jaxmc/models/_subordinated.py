"""Brownian motion with a drift, on a random clock that only jumps."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root, tangent_of
from jaxmc.core._inputs import Number, Rule, finite, leaf, positive, tiniest
from jaxmc.formulas._normal import quantile
from jaxmc.models._dividends import step_lengths
from jaxmc.models._levy import Levy, Loadings
from jaxmc.models._model import Drivers
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._counts import log_gamma
from jaxmc.sampling._hitting import odds_after, passage_time
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws


class Subordinated(Levy):
    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Number = leaf("vol")
    nu: Number = leaf("nu")
    theta: Number = leaf("theta")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _factors: ClassVar[int] = 3
    _room: ClassVar[float]
    _differentiable: ClassVar[tuple[str, ...]] = ("spot", "rate", "dividend_yield", "vol", "nu", "theta")
    """The spot has a mean only while `nu * (theta + vol**2 / 2)` is below this."""

    @abc.abstractmethod
    def _clock_exponent(self, power: Number) -> jax.Array:
        """The log of the mean of `exp(power * clock)` after a year."""

    @abc.abstractmethod
    def _log_tick(self, dt: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
        """The log of the clock's rise over `dt` years, above zero."""

    @abc.abstractmethod
    def _log_density(self, dt: Number, log_tick: jax.Array) -> jax.Array:
        """That of the rise, up to terms without a parameter."""

    @abc.abstractmethod
    def _log_odds(self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws) -> jax.Array:
        """The log of the clock's rise over `before` years to that over `after` more, given their `total`."""

    @abc.abstractmethod
    def _typical_jump(self, uniform: jax.Array) -> jax.Array:
        """A jump of the clock, picked in proportion to its size."""

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (positive("vol", self.vol), positive("nu", self.nu), finite("theta", self.theta))
        mend = f"the spot has no mean unless nu * (theta + vol**2 / 2) is below {self._room:g}; lower one of them"
        yield Rule("theta", self.theta, self.nu * (self.theta + self.vol**2 / 2) < self._room, mend)

    def _exponent(self, power: Number) -> jax.Array:
        return self._clock_exponent(power * self.theta + (power * self.vol) ** 2 / 2)

    def _loadings(self) -> Loadings:
        return Loadings(self.theta, 0.0, self.vol**2)

    def _divided(
        self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws
    ) -> tuple[jax.Array, jax.Array, Number]:
        least = tiniest() ** 0.4
        safe, before, after = (jnp.where(x > least, x, least) for x in (total, before, after))
        odds = frozen(self)._log_odds(safe, *frozen((before, after)), draws)
        first, second = (jnp.log(safe) + jax.nn.log_sigmoid(side * odds) for side in (1, -1))
        log_ratio = self._log_density(before, first) + self._log_density(after, second)
        log_ratio -= self._log_density(before + after, jnp.log(safe))
        return total * jax.nn.sigmoid(odds), total * jax.nn.sigmoid(-odds), tangent_of(log_ratio)

    def _tick(self, dt: Number, draws: Draws, spare: Draws, extra: Number = 0.0) -> tuple[jax.Array, jax.Array]:
        """The clock's rise plus `extra`, which stays still under differentiation, and its log likelihood ratio."""
        safe = jnp.where(dt > 0, dt, 1.0)
        log_tick = frozen(self)._log_tick(frozen(safe), draws.normal(0), draws.uniform(1), spare)
        log_ratio = tangent_of(self._log_density(safe, jnp.logaddexp(log_tick, jnp.log(extra))))
        return jnp.where(dt > 0, jnp.exp(log_tick) + extra, 0.0), jnp.where(dt > 0, log_ratio, 0.0)

    def _dimensions(self, dates: int) -> int:
        return super()._dimensions(dates) + 2

    def _drawn(self, times: jax.Array, draws: Draws, today: Number, enriched: bool) -> Drivers:
        """In a life shorter than `nu`, large jumps are rare. Adding a typical one multiplies the density of a path by
        its clock over the life, so a share of the paths can be given one."""
        dts = step_lengths(times, today)
        life, spare = frozen(dts.sum()), draws.strided(3 * len(times))
        share = jnp.where(life > 0, jnp.maximum(1 - life / frozen(self.nu), 0.0) / 2, 0.0) * enriched
        chosen = spare.uniform(0) / jnp.where(share > 0, share, tiniest())
        jump = jnp.where(chosen < 1, frozen(self)._typical_jump(jnp.minimum(chosen, 1.0)), 0.0)
        landing = jnp.searchsorted(frozen(jnp.cumsum(dts)), spare.uniform(1) * life)

        def one(step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            own, far = draws.strided(3 * step[0]), draws.strided(FAR_DIMENSION + 32 * step[0])
            return self._tick(step[1], own, far, jnp.where(landing == step[0], jump, 0.0))

        ticks, log_ratios = jax.lax.map(one, (jnp.arange(len(times), dtype=jnp.int32), dts))
        clock = jax.lax.scan(lambda total, tick: (total + tick,) * 2, jnp.zeros(draws.size), ticks)[1]
        weight = 1 / (1 - share + share * clock[-1] / jnp.where(life > 0, life, 1.0)) if enriched else None
        brownian = brownian_paths(clock, draws.strided(2, 3))[:, None]
        return Drivers(clock, brownian, clock, log_ratios.sum(axis=0), weight)

    def _drift(self) -> Number:
        """That of the log spot between the clock's jumps, if it is constant."""
        return self.rate - self.dividend_yield - self._exponent(1.0)


class VarianceGamma(Subordinated):
    """The log spot has the drift `theta` and the `vol` on a gamma clock, whose variance grows by `nu` a year (Madan,
    Carr and Chang 1998).

    Args:
        spot: today's price.
        rate: per year, continuously compounded; or a `TermStructure`, as the yield may also be.
        vol: per root of a year on the clock, as a fraction.
        nu: in years. The larger it is, the heavier are the tails.
        theta: per year on the clock. A negative one skews the spot downwards.
        dividend_yield: per year, continuously compounded.
        proportional_dividends: (time, share) pairs, on which the spot drops by that share.
        dividends: (time, cash) pairs, on which the spot drops by that cash.

    Examples:
        >>> round(jm.reference.price(call, jm.VarianceGamma(100, 0.05, 0.2, 0.2, -0.1)), 3)
        10.445
    """

    _room: ClassVar[float] = 1.0

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(pinnable=False, has_density=False)

    def _clock_exponent(self, power: Number) -> jax.Array:
        return -jnp.log1p(-self.nu * power) / self.nu

    def _log_tick(self, dt: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
        return jnp.log(self.nu) + log_gamma(dt / self.nu, normal, uniform, spare)

    def _log_density(self, dt: Number, log_tick: jax.Array) -> jax.Array:
        shape, log_size = dt / self.nu, log_tick - jnp.log(self.nu)
        return shape * log_size - jnp.exp(log_size) - jax.scipy.special.gammaln(shape)

    def _typical_jump(self, uniform: jax.Array) -> jax.Array:
        return -self.nu * jnp.log(uniform)

    def _log_odds(self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws) -> jax.Array:
        first, second = (
            self._log_tick(dt, draws.normal(k), draws.uniform(k + 1), draws.strided(k + 2))
            for dt, k in ((before, 0), (after, 64))
        )
        return first - second


class NormalInverseGaussian(Subordinated):
    """The same on an inverse Gaussian clock, whose variance grows by `nu` a year (Barndorff-Nielsen 1997).

    Args:
        spot: today's price. The other arguments are those of `VarianceGamma`.

    Examples:
        >>> round(jm.reference.price(call, jm.NormalInverseGaussian(100, 0.05, 0.2, 0.2, -0.1)), 3)
        10.439
    """

    _room: ClassVar[float] = 0.5

    def _clock_exponent(self, power: Number) -> jax.Array:
        return 2 * power / (1 + jnp.sqrt(1 - 2 * self.nu * power))

    def _log_tick(self, dt: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
        speed = inverse_root(self.nu)
        return jnp.log(passage_time(normal, uniform, dt * speed, speed))

    def _log_density(self, dt: Number, log_tick: jax.Array) -> jax.Array:
        tick = jnp.exp(log_tick)
        return jnp.log(dt) - jnp.log(self.nu) / 2 - (tick - dt) ** 2 / (2 * self.nu * tick)

    def _typical_jump(self, uniform: jax.Array) -> jax.Array:
        return self.nu * quantile(uniform / 2) ** 2

    def _log_odds(self, total: jax.Array, before: jax.Array, after: jax.Array, draws: Draws) -> jax.Array:
        gaps = before * inverse_root(self.nu), after * inverse_root(self.nu)
        return -jnp.log(odds_after(draws.normal(0), draws.uniform(1), *gaps, total))
