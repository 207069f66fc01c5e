"""Heston's model, by steps that draw the next variance and regress its integral on that."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import at_least, frozen, inverse_root, safe_sqrt
from jaxmc.core._derivatives import Derivative
from jaxmc.core._inputs import Number, Rule, epsilon, leaf, not_negative, replaced
from jaxmc.formulas._scheme import Coefficients
from jaxmc.models._model import Drivers, Factor, Model, Span, Step
from jaxmc.models._next_variance import next_variance
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import parameter_leaf, shifted
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import Draws

_STEPS_A_SWING, _STEPS_A_PERIOD = 10, 17
"""Tuned on five-year monthly cliquets under vols of vol of 3 and 3.8, whose bias they bring below 0.05% of the
notional."""


def decayed(x: Number) -> jax.Array:
    """The mean of exp(-s) for s from 0 to x."""
    small = x < 1e-3
    return jnp.where(small, 1 - x / 2 * (1 - x / 3 * (1 - x / 4)), -jnp.expm1(-x) / jnp.where(small, 1.0, x))


class StochasticVariance(Model):
    """One Brownian motion moves the variance, and has the correlation `rho` with the spot's."""

    rho: eqx.AbstractVar[Number]

    _factors: ClassVar[int] = 2

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(exact_steps=False, pinnable=False, has_brownian_spot=True)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "give a correlation from -1 to 1")

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        times = frozen(times)
        variance, spot = (brownian_paths(times, draws.strided(factor, 2)) for factor in range(2))
        shares = times / jnp.where(times[-1] > 0, times[-1], 1.0)
        return Drivers(times[:, None], spot[:, None], (times, shares, variance))

    def _leverage(self) -> Number:
        return self.rho

    def _driven_by(self, hidden: Any, brownian: Array | None) -> Any:
        """The hidden drivers, with this as the variance's Brownian motion, or its rise."""
        return (*hidden[:2], brownian)


class SquareRootVariance(StochasticVariance):
    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    v0: Number = leaf("v0")
    kappa: Number = leaf("kappa")
    theta: Number = leaf("theta")
    vol_of_vol: Number = leaf("vol_of_vol")
    rho: Number = leaf("rho")

    _vol_name: ClassVar[str] = "v0"
    _differentiable: ClassVar[tuple[str, ...]] = (
        "spot",
        "rate",
        "dividend_yield",
        "v0",
        "kappa",
        "theta",
        "vol_of_vol",
        "rho",
    )

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(has_equation=True, has_factor=True)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (not_negative(name, getattr(self, name)) for name in ("v0", "kappa", "theta", "vol_of_vol"))

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if derivative.times_by("v0", "kappa", "theta", "vol_of_vol", "maturity", "fixings") > 2:
            return "whose variance paths can be differentiated twice only"
        return None

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        v0 = self.v0 + vol * (2 * safe_sqrt(self.v0) + vol)
        return replaced(self, spot=self.spot + spot, rate=shifted(self.rate, rate), v0=v0)

    def _steps_needed(self, end: Number, periods: int) -> Number:
        """A variance that moves by its own size within a period, and falls to zero, takes many steps to follow."""
        mean = self.theta + (self.v0 - self.theta) * decayed(self.kappa * end)
        beyond_feller = jnp.maximum(self.vol_of_vol**2 - 2 * self.kappa * self.theta, 0.0)
        wild = jnp.minimum(_STEPS_A_SWING * beyond_feller * end / jnp.maximum(mean, 1e-8), _STEPS_A_PERIOD * periods)
        return jnp.maximum(wild, 2 * self.kappa * end * (self.vol_of_vol > 0))

    def _initial_state(self, size: int) -> jax.Array:
        return jnp.full((1, size), self.v0)

    def _regressors(self, state: jax.Array) -> jax.Array:
        return safe_sqrt(state + self.theta / 8)

    def _expected_state(self, state: jax.Array, dt: Number) -> jax.Array:
        return state + (self.theta - state) * -jnp.expm1(-self.kappa * dt)

    def _factor(self, end: Number) -> Factor:
        """The root of the variance moves much as a Brownian motion that is pulled back."""
        usual = jnp.maximum(self.theta + (self.v0 - self.theta) * decayed(self.kappa * end), 1e-8)
        deviation = self.vol_of_vol / 2 * jnp.sqrt(end * decayed(self.kappa * end))
        level = jnp.sqrt(jnp.maximum(jnp.maximum(self.v0, self._expected_state(self.v0, end)), usual))
        return Factor(self.v0, usual, (jnp.sqrt(usual) + deviation) ** 2, (1.2 * level + 5 * deviation) ** 2)

    def _state_variance(self, state: Array, dt: Number) -> Array:
        span = dt * decayed(self.kappa * dt)
        level = state * jnp.exp(-self.kappa * dt) + self.theta * self.kappa * span / 2
        return at_least(self.vol_of_vol, 1e-6) ** 2 * span * level

    def _factor_moves(self, before: Array, after: Array, dt: Number) -> tuple[Array, Array]:
        change = after - self._expected_state(before, dt)
        return change, change**2 - self._state_variance(before, dt)

    def _coefficients(self, start: Number, end: Number, spots: Float[Array, " spots"], factors: Any) -> Coefficients:
        dt = end - start
        drift, variance = self.kappa * (self.theta - factors) * dt, factors * dt
        return Coefficients(variance, 0.0, drift, self.vol_of_vol**2 * variance, self.rho * self.vol_of_vol * variance)

    def _skew(self) -> Number:
        return self.rho * self.vol_of_vol

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        moves = span.end > span.start
        step = self._levered_step(state, jnp.where(moves, span.end - span.start, 1.0), span.carry, *hidden)
        return step.unless_empty(moves, state)

    def _levered_step(
        self,
        v: jax.Array,
        dt: Number,
        carry: Number,
        tick: Number,
        share: Number,
        rise: jax.Array,
        *,
        squared: Number = 1.0,
    ) -> Step:
        """The spot's variance is multiplied by a `squared` leverage."""
        tiny = epsilon() ** 2
        normal, xi = rise[None] * inverse_root(jnp.maximum(tick, tiny)), at_least(self.vol_of_vol, 1e-6)
        span, decay = dt * decayed(self.kappa * dt), jnp.exp(-self.kappa * dt)
        mean = at_least(self._expected_state(v, dt), tiny)
        ratio = at_least(self._state_variance(v, dt) / mean / mean, tiny)
        usual = self.theta * (dt - span) + v * span
        # The step's integral of the variance is regressed on its end. What that leaves out of the variance's own noise
        # goes to the spot's, which so keeps a spread even at a correlation of one.
        lever = span / (1 + decay)
        explained = self.rho**2 * 2 * lever / dt
        # Without that spread no kink could be differentiated twice, so it has a floor, which vanishes with the step.
        scale = frozen(jnp.minimum((1 - jnp.minimum(share**2, 1e-3)) / jnp.maximum(explained, tiny), 1.0))
        explained *= scale
        tilt = self.rho * safe_sqrt(scale * squared) * (1 + self.kappa * lever) / xi - squared * explained * lever / 2
        change, log_mean = next_variance(mean, ratio, normal, tilt, xi**2 * span)
        total = squared * at_least(usual + lever * change, 0.0)
        drift = carry + tilt * change - log_mean
        variance = (1 - explained) * total
        return Step(drift - variance / 2, variance, total, at_least(mean + change, 0.0))

    def _moment(self, power: Number, end: Number) -> jax.Array:
        """It is infinite from the time of Andersen and Piterbarg (2007) on."""
        push = self.rho * self.vol_of_vol * power - self.kappa
        square = push**2 - self.vol_of_vol**2 * power * (power - 1)
        root = jnp.sqrt(jnp.maximum(jnp.abs(square), epsilon() ** 2))
        slowly = jnp.where(push > root, 2 * jnp.arctanh(root / push) / root, jnp.inf)
        explosion = jnp.where(square < 0, 2 * jnp.arctan2(root, push) / root, slowly)
        found = self._log_moment(jax.lax.complex(jnp.asarray(power, float), jnp.asarray(1e-6)), end).real
        return jnp.where(end < explosion, found, jnp.inf)

    def _log_moment(self, power: jax.Array, end: Number) -> jax.Array:
        """In a form that has no branch cut to cross, and no cancellation as the vol of vol vanishes."""
        xi = jnp.maximum(self.vol_of_vol, 1e-4 if jnp.result_type(float) == jnp.float32 else 1e-7)
        pull, convexity = self.kappa - self.rho * xi * power, power * (power - 1)
        root = jnp.sqrt(pull**2 - xi**2 * convexity)
        limit, gone = convexity / (pull + root), -jnp.expm1(-root * end)
        bend = xi**2 * limit * gone / (2 * root)
        bent = jnp.where(abs(bend) < 1e-3, bend * (1 - bend * (1 / 2 - bend * (1 / 3 - bend / 4))), jnp.log(1 + bend))
        by_level = self.kappa * self.theta * (limit * end - 2 * bent / xi**2)
        return by_level + self.v0 * convexity * gone / (2 * root * (1 + bend))


class Heston(SquareRootVariance):
    """The variance starts at `v0`, reverts to `theta` at speed `kappa`, and has the correlation `rho` with the spot.

    The Feller condition need not hold. Vega is by the root of `v0`.

    Args:
        spot: today's price.
        rate: per year, continuously compounded; or a `TermStructure`, as the yield may also be.
        v0: today's variance, such as 0.04 for a vol of 20%.
        kappa: the speed of reversion, per year.
        theta: the variance in the long run.
        vol_of_vol: the variance's own vol, which multiplies its root.
        rho: from -1 to 1.
        dividend_yield: per year, continuously compounded.
        proportional_dividends: (time, share) pairs, on which the spot drops by that share.
        dividends: (time, cash) pairs, on which the spot drops by that cash.

    Examples:
        >>> round(jm.reference.price(call, jm.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7)), 3)
        10.055
    """

    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)
