"""Heston's model, by the quadratic-exponential scheme with the martingale correction (Andersen 2008)."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxmc._autodiff import at_least, frozen, movement, safe_sqrt, undefined
from jaxmc._inputs import Number, Rule, leaf, not_negative, replaced
from jaxmc.formulas._normal import cdf
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.models._term_structure import parameter_leaf, shifted
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws

_SWITCH = 1.0, 1.9
"""Both branches are valid between these ratios of variance to squared mean. The choice there is random, with a smooth
probability, so that a likelihood ratio can carry its derivative."""


def _decayed(x: Number) -> jax.Array:
    """The mean of exp(-s) for s from 0 to x."""
    small = x < 1e-3
    return jnp.where(small, 1 - x / 2 * (1 - x / 3 * (1 - x / 4)), -jnp.expm1(-x) / jnp.where(small, 1.0, x))


def _quadratic(mean: jax.Array, ratio: jax.Array, normal: jax.Array, tilt: Number) -> tuple[jax.Array, jax.Array]:
    """The variance less its mean, and the log of the mean of `exp(tilt * that)`; NaN if there is none."""
    inverse = 2 / ratio
    centre = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    scale = mean / (1 + centre)
    t = jnp.where(tilt * scale < 0.45, tilt * scale, jnp.nan)
    change = scale * (2 * jnp.sqrt(centre) * normal + normal**2 - 1)
    return change, 2 * t**2 * centre / (1 - 2 * t) - jnp.log1p(-2 * t) / 2 - t


def _exponential(mean: jax.Array, ratio: jax.Array, normal: jax.Array, tilt: Number) -> tuple[jax.Array, ...]:
    """The same for a mass at zero and an exponential tail, and the log probability of the part that was drawn."""
    chance, tail = 2 / (1 + ratio), cdf(-normal)
    positive, scale = tail < chance, mean / chance
    size = frozen(jnp.where(positive, jnp.log(chance / tail), 0.0))
    t = jnp.where(tilt * scale < 0.9, tilt * scale, jnp.nan)
    log_mean = jnp.log1p(chance * t / (1 - t)) - tilt * mean
    return scale * size - mean, log_mean, jnp.log(jnp.where(positive, chance, 1 - chance))


class Heston(Model):
    """The variance starts at `v0`, reverts to `theta` at speed `kappa`, and has the correlation `rho` with the spot.

    The Feller condition need not hold. Vega is by the root of `v0`.
    """

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    v0: Number = leaf("v0")
    kappa: Number = leaf("kappa")
    theta: Number = leaf("theta")
    vol_of_vol: Number = leaf("vol_of_vol")
    rho: Number = leaf("rho")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)

    _vol_name: ClassVar[str] = "v0"
    _exact_steps: ClassVar[bool] = False
    _smooth_paths: ClassVar[bool] = False
    _factors: ClassVar[int] = 2

    @property
    def _pinnable(self) -> bool:
        return False

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (not_negative(name, getattr(self, name)) for name in ("v0", "kappa", "theta", "vol_of_vol"))
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "give a correlation from -1 to 1")

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        v0 = self.v0 + vol * (2 * safe_sqrt(self.v0) + vol)
        return replaced(self, spot=self.spot + spot, rate=shifted(self.rate, rate), v0=v0)

    def _initial_state(self, size: int) -> jax.Array:
        return jnp.full((1, size), self.v0)

    def _regressors(self, state: jax.Array) -> jax.Array:
        return safe_sqrt(state + self.theta / 8)

    def _expected_state(self, state: jax.Array, wait: Number) -> jax.Array:
        return state + (self.theta - state) * -jnp.expm1(-self.kappa * wait)

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        variance, spot = (brownian_paths(times, draws.strided(factor, 2)) for factor in range(2))
        # Sums of uniform draws are uniform again, modulo one.
        turns = jax.lax.map(draws.strided(FAR_DIMENSION).uniform, jnp.arange(len(times), dtype=jnp.int32))
        # With a correlation of one, a step has no spread of its own to smooth a kink with.
        edge = undefined((abs(self.rho) >= 1).astype(float), self.rho + self.spot, 1)
        return Drivers(times[:, None], spot[:, None], (times, variance, jnp.cumsum(turns, axis=0)), edge)

    def _step(self, state: jax.Array, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        zero = jnp.zeros_like(state)
        still = Step(zero, zero, zero, state, zero)
        return jax.lax.cond(end > start, lambda: self._moved(state, start, end, *hidden), lambda: still)

    def _moved(self, v: jax.Array, start: Number, end: Number, tick: Number, rise: jax.Array, turn: jax.Array) -> Step:
        wait, rho, tiny = end - start, self.rho, jnp.finfo(float).eps ** 2
        normal, xi = frozen(rise * jax.lax.rsqrt(jnp.maximum(tick, tiny)))[None], at_least(self.vol_of_vol, 1e-6)
        span, decay = wait * _decayed(self.kappa * wait), jnp.exp(-self.kappa * wait)
        mean = at_least(self._expected_state(v, wait), tiny)
        ratio = at_least(xi**2 * span * (v * decay + self.theta * self.kappa * span / 2) / mean / mean, tiny)
        usual = self.theta * (wait - span) + v * span
        tilt = rho * (1 + self.kappa * wait / 2) / xi - rho**2 * wait / 4

        low, high = _SWITCH
        place = jnp.clip((ratio - low) / (high - low), 0.0, 1.0)
        chance = place**4 * (35 - place * (84 - place * (70 - 20 * place)))
        rough = (turn % 1)[None] < chance
        by_square = _quadratic(mean, jnp.where(rough, 1.0, ratio), normal, tilt)
        *by_tail, log_part = _exponential(mean, jnp.where(rough, ratio, 2.0), normal, tilt)
        change, log_mean = (jnp.where(rough, *pair) for pair in zip(by_tail, by_square, strict=True))
        log_ratio = jnp.log(jnp.where(rough, chance, 1 - chance)) + jnp.where(rough, log_part, 0.0)

        total = at_least(usual + wait / 2 * change, 0.0)
        drift = self._carry(start, end) + tilt * change - jnp.where(jnp.isnan(log_mean), rho**2 * usual / 2, log_mean)
        variance = (1 - rho**2) * total
        return Step(drift - variance / 2, variance, total, at_least(mean + change, 0.0), movement(log_ratio))

    def _log_moment(self, power: jax.Array, end: Number) -> jax.Array:
        """In a form that has no branch cut to cross, and no cancellation as the vol of vol vanishes."""
        xi = jnp.maximum(self.vol_of_vol, 1e-4 if jnp.result_type(float) == jnp.float32 else 1e-7)
        pull, convexity = self.kappa - self.rho * xi * power, power * (power - 1)
        root = jnp.sqrt(pull**2 - xi**2 * convexity)
        limit, gone = convexity / (pull + root), -jnp.expm1(-root * end)
        bend = xi**2 * limit * gone / (2 * root)
        log = jnp.where(abs(bend) < 1e-3, bend * (1 - bend * (1 / 2 - bend * (1 / 3 - bend / 4))), jnp.log(1 + bend))
        by_level = self.kappa * self.theta * (limit * end - 2 * log / xi**2)
        return by_level + self.v0 * convexity * gone / (2 * root * (1 + bend))
