"""Heston's model, by a relative of the quadratic-exponential scheme with the martingale correction (Andersen 2008).

The next variance is `scale * (max(centre + normal, 0) ** 2 - max(normal - knee, 0) ** 2)`, with the exact mean and
variance. Far from zero that is Andersen's quadratic branch. Near zero it has a mass there, like his exponential branch,
but no switch between the two: its first derivatives are continuous, so paths can be differentiated twice. Beyond the
knee it goes on straight, because a square's tail is too heavy there and biases prices when the Feller condition fails.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import at_least, frozen, safe_sqrt
from jaxmc.core._derivatives import Derivative
from jaxmc.core._inputs import Number, Rule, epsilon, leaf, not_negative, replaced
from jaxmc.formulas._normal import cdf, density, log, mills, polynomial
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.models._term_structure import parameter_leaf, shifted
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import Draws

_WIDEST = 1e6
"""The largest ratio of the next variance's variance to its squared mean that is matched."""

_STEEPEST = 0.2
"""The largest `tilt * scale` for which the martingale correction is computed; it keeps `mills` on its domain."""


def _knee(centre: Any) -> Any:
    """Out of reach unless the variance is near zero. The two numbers are empirical: they gave the least error against
    Fourier prices, over several strikes and Feller ratios down to 0.03."""
    return ((centre - 1) ** 2 + 1.5**2) ** 0.5


def _log1p(x: jax.Array) -> jax.Array:
    small = jnp.abs(x) < epsilon() ** 0.2
    return jnp.where(small, x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))), log(1 + x))


def _decayed(x: Number) -> jax.Array:
    """The mean of exp(-s) for s from 0 to x."""
    small = x < 1e-3
    return jnp.where(small, 1 - x / 2 * (1 - x / 3 * (1 - x / 4)), -jnp.expm1(-x) / jnp.where(small, 1.0, x))


@functools.cache
def _centre_offset() -> Callable[[jax.Array], jax.Array]:
    """The centre less `2 / r`, as a polynomial in `r = sqrt(log(1 + ratio))`."""
    from scipy.special import ndtr

    def moments(x: np.ndarray) -> list[np.ndarray]:
        """Those of `max(x + normal, 0)`, from order zero to four."""
        found = [ndtr(x), x * ndtr(x) + np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)]
        for order in (2, 3, 4):
            found.append(x * found[-1] + (order - 1) * found[-2])
        return found

    def solved(r: np.ndarray) -> np.ndarray:
        low, high = np.full_like(r, -7.0), 2 / r + 1
        for _ in range(60):
            b = (low + high) / 2
            whole, cut, width = moments(b), moments(-_knee(b)), b + _knee(b)
            second, fourth = whole[2] - cut[2], whole[4] - cut[4] - 4 * width * cut[3] - 2 * width**2 * cut[2]
            wide = np.log(fourth / second**2) > r**2
            low, high = np.where(wide, b, low), np.where(wide, high, b)
        return low - 2 / r

    return polynomial(solved, 24, 0, float(np.sqrt(np.log1p(_WIDEST))))


def _change(mean: jax.Array, ratio: jax.Array, normal: jax.Array, tilt: Number) -> tuple[jax.Array, jax.Array]:
    """The next variance less its mean, and the log of the mean of `exp(tilt * that)`; NaN if that is out of reach."""
    r = jnp.sqrt(_log1p(jnp.minimum(ratio, _WIDEST)))
    b = 2 / r + _centre_offset()(r)
    clear, near = b > 7, jnp.minimum(b, 7.0)
    tail, knee = density(near) * mills(jnp.abs(near)), _knee(near)
    cut = (1 + near**2) * tail - jnp.abs(near) * density(near)
    straightened = density(knee) * ((1 + knee**2) * mills(knee) - knee)
    square = jnp.where(clear, 1 + b**2, jnp.where(b > 0, 1 + near**2 - cut, cut) - straightened)
    scale, bent = mean / square, jnp.maximum(near + normal, 0.0) ** 2 - jnp.maximum(normal - knee, 0.0) ** 2
    change = scale * jnp.where(clear, 2 * b * normal + normal**2 - 1, bent - square)
    t = jnp.where(tilt * scale < _STEEPEST, tilt * scale, 0.0)
    rest, root, beyond = 1 / (1 - 2 * t), jax.lax.rsqrt(1 - 2 * t), knee - 2 * t * (near + knee)
    whole = jnp.where(b > 0, tail, 1 - tail) + root * jnp.exp(t * near**2 * rest) * cdf(near * root)
    whole += jnp.exp(t * (near + knee) ** 2) * density(knee) * (mills(beyond) - root * mills(beyond * root))
    log_mean = jnp.where(clear, 2 * (t * b) ** 2 * rest - _log1p(-2 * t) / 2 - t, log(whole) - t * square)
    return change, jnp.where(tilt * scale < _STEEPEST, log_mean, jnp.nan)


class SquareRootVariance(Model):
    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    v0: Number = leaf("v0")
    kappa: Number = leaf("kappa")
    theta: Number = leaf("theta")
    vol_of_vol: Number = leaf("vol_of_vol")
    rho: Number = leaf("rho")

    _vol_name: ClassVar[str] = "v0"
    _exact_steps: ClassVar[bool] = False
    _factors: ClassVar[int] = 2
    _has_brownian_spot: ClassVar[bool] = True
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
    def _pinnable(self) -> bool:
        return False

    @property
    def _has_density(self) -> bool:
        return True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (not_negative(name, getattr(self, name)) for name in ("v0", "kappa", "theta", "vol_of_vol"))
        yield Rule("rho", self.rho, abs(self.rho) <= 1, "give a correlation from -1 to 1")

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if derivative.times_by("v0", "kappa", "theta", "vol_of_vol", "maturity", "fixings") > 2:
            return "whose variance paths can be differentiated twice only"
        return None

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        v0 = self.v0 + vol * (2 * safe_sqrt(self.v0) + vol)
        return replaced(self, spot=self.spot + spot, rate=shifted(self.rate, rate), v0=v0)

    def _outpaces(self, wait: Number) -> Number:
        return (self.kappa * wait > 1) & (self.vol_of_vol > 0)

    def _initial_state(self, size: int) -> jax.Array:
        return jnp.full((1, size), self.v0)

    def _regressors(self, state: jax.Array) -> jax.Array:
        return safe_sqrt(state + self.theta / 8)

    def _expected_state(self, state: jax.Array, wait: Number) -> jax.Array:
        return state + (self.theta - state) * -jnp.expm1(-self.kappa * wait)

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        times = frozen(times)
        variance, spot = (brownian_paths(times, draws.strided(factor, 2)) for factor in range(2))
        shares = times / jnp.where(times[-1] > 0, times[-1], 1.0)
        return Drivers(times[:, None], spot[:, None], (times, shares, variance))

    def _leverage(self) -> Number:
        return self.rho

    def _driven_by(self, hidden: Any, brownian: jax.Array) -> Any:
        """The hidden drivers, with this as the variance's Brownian motion."""
        return (*hidden[:2], brownian)

    def _step(self, state: jax.Array, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        zero = jnp.zeros_like(state)
        still = Step(zero, zero, zero, state)
        return jax.lax.cond(end > start, lambda: self._moved(state, start, end, *hidden), lambda: still)

    def _moved(self, v: jax.Array, start: Number, end: Number, tick: Number, share: Number, rise: jax.Array) -> Step:
        wait, tiny = end - start, epsilon() ** 2
        normal, xi = rise[None] * jax.lax.rsqrt(jnp.maximum(tick, tiny)), at_least(self.vol_of_vol, 1e-6)
        span, decay = wait * _decayed(self.kappa * wait), jnp.exp(-self.kappa * wait)
        mean = at_least(self._expected_state(v, wait), tiny)
        ratio = at_least(xi**2 * span * (v * decay + self.theta * self.kappa * span / 2) / mean / mean, tiny)
        usual = self.theta * (wait - span) + v * span
        # The step's integral of the variance is regressed on its end. What that leaves out of the variance's own noise
        # goes to the spot's, which so keeps a spread even at a correlation of one.
        lever = span / (1 + decay)
        explained = self.rho**2 * 2 * lever / wait
        # Without that spread no kink could be differentiated twice, so it has a floor, which vanishes with the step.
        scale = frozen(jnp.minimum((1 - jnp.minimum(share**2, 1e-3)) / jnp.maximum(explained, tiny), 1.0))
        explained *= scale
        tilt = self.rho * jnp.sqrt(scale) * (1 + self.kappa * lever) / xi - explained * lever / 2
        change, log_mean = _change(mean, ratio, normal, tilt)
        total = at_least(usual + lever * change, 0.0)
        drift = (
            self._carry(start, end) + tilt * change - jnp.where(jnp.isnan(log_mean), explained * usual / 2, log_mean)
        )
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

    Examples:
        >>> round(jm.reference.price(call, jm.Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7)), 3)
        10.055
    """

    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)
