"""Expectations of payoffs of a lognormal spot, over all spots or a band of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number
from jaxmc.formulas._normal import density, expm1, mass, pinned

_REACH = 7.5
_LATTICE_POINTS = 32
_QUADRATURE_POINTS = 48


class Lognormal(NamedTuple):
    """The law of a spot with mean `forward` whose logarithm has standard deviation `spread`, above zero."""

    forward: Number
    spread: Number

    def score(self, level: Number) -> Number:
        """The normal draw at which the spot equals `level`. `None`, for no level, passes through."""
        if level is None:
            return None
        usable = level > 0
        distance = jnp.log(jnp.where(usable, level, 1.0) / self.forward) / self.spread + self.spread / 2
        return jnp.where(usable, distance, -1e3)

    def spot(self, draw: Number) -> jax.Array:
        return self.forward * jnp.exp(self.spread * (draw - self.spread / 2))


def _shifted(score: Number, shift: Number) -> Number:
    return None if score is None else score - shift


def affine_mean(law: Lognormal, shares: Number, cash: Number, low: Number, high: Number) -> jax.Array:
    """The mean of `shares * spot + cash` on spots between `low` and `high`: the formula of Black (1976)."""
    start, end = law.score(low), law.score(high)
    total = cash * mass(start, end)
    if shares is None:
        return total
    return total + shares * law.forward * mass(_shifted(start, law.spread), _shifted(end, law.spread))


@functools.cache
def _squared_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on [0, 1] after substituting s², which tames a fractional power at zero."""
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    return ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2


def power_mean(law: Lognormal, sign: float, strike: Number, power: Number, low: Number, high: Number) -> jax.Array:
    """The mean of `max(sign * (spot - strike), 0) ** power` on spots between `low` and `high`, by quadrature."""
    near, distant = (low, high) if sign > 0 else (high, low)
    money = sign * law.score(strike)
    start = jnp.maximum(money, -_REACH)
    if near is not None:
        start = jnp.maximum(start, sign * law.score(near))
    end = jnp.maximum(start, power * law.spread if sign > 0 else 0.0) + _REACH
    if distant is not None:
        end = jnp.clip(sign * law.score(distant), start, end)
    nodes, weights = (jnp.asarray(array).reshape(-1, *[1] * jnp.ndim(end)) for array in _squared_nodes())
    beyond = (end - start)[None] * nodes
    excess = sign * strike * expm1(sign * (law.spread[None] * (beyond + (start - money)[None])))
    paying = excess > 0
    paid = jnp.where(paying, jnp.where(paying, excess, 1.0) ** power, 0.0)
    return (end - start) * jnp.sum(weights * paid * density(start[None] + beyond), axis=0)


def sampled_mean(
    law: Lognormal, payoff: Callable[[Number], jax.Array], low: Number, high: Number, uniform: Number
) -> jax.Array:
    """An unbiased estimate of the mean of any payoff between `low` and `high`, from a lattice shifted by `uniform`.

    The lattice stays still under differentiation, so derivatives by the law are right at kinks and jumps.
    """
    forward, spread, uniform = jnp.broadcast_arrays(law.forward, law.spread, uniform)
    fixed = Lognormal(frozen(forward), frozen(spread))
    start, end = jnp.full_like(spread, -_REACH), _REACH + 2 * fixed.spread
    if low is not None:
        start = jnp.clip(fixed.score(low), start, end)
    if high is not None:
        end = jnp.clip(fixed.score(high), start, end)
    step = (end - start) / _LATTICE_POINTS
    offsets = jnp.arange(_LATTICE_POINTS, dtype=float).reshape(-1, *[1] * spread.ndim)
    draws = start[None] + step[None] * (offsets + uniform[None])
    log_spots, ratios = pinned((jnp.log(forward) - spread**2 / 2)[None], spread[None], draws)
    # Taking out a typical payoff keeps the likelihood ratio from amplifying it when the spread is small.
    typical = frozen(payoff(forward))
    rest = step * jnp.sum((payoff(jnp.exp(log_spots)) - typical[None]) * density(draws) * ratios, axis=0)
    return rest + typical * mass(law.score(low), law.score(high))
