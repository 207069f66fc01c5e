"""One flat or exponential barrier under Black-Scholes, by the reflection principle (Reiner and Rubinstein 1991).

Distances are in deviations of the log spot over the life: the path starts `gap` from a line that closes in at `drift`.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.contracts._barriers import Barrier
from jaxmc.core._autodiff import at_least
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import mills
from jaxmc.models import BlackScholes

_TERMS = 20


def _tail(score: Array, log_weight: Number = 0.0) -> Array:
    """`exp(log_weight)` times the probability above `score`. The weight alone may overflow where the score is large."""
    above = score > 0
    small = jnp.exp(log_weight - score**2 / 2) * mills(jnp.where(above, score, -score)) / math.sqrt(2 * math.pi)
    return jnp.where(above, small, jnp.exp(jnp.where(above, 0.0, log_weight)) - small)


def _image(gap: Number, drift: Number, level: Number) -> Array:
    """The probability of a hit, and of an end beyond `level` on the near side, for a level of zero or more."""
    score = gap + drift + level
    peak = jnp.exp(-((gap - drift - level) ** 2) / 2 - 2 * gap * level) / math.sqrt(2 * math.pi)
    small = peak * mills(jnp.where(score > 0, score, -score))
    return jnp.where(score > 0, small, jnp.exp(2 * gap * jnp.where(score > 0, 0.0, drift)) - small)


def _discounted_hit(gap: Array, drift: Array, rate: Number) -> Array:
    """The mean of `exp(-rate * time)` over hits within the life.

    It is an entire function of `drift**2 + 2 * rate`. The usual formula takes the root of that, which a negative rate
    can rule out, so near zero and below it the power series takes over.
    """
    square = drift**2 + 2 * rate
    small = square < 0.25
    faster = jnp.sqrt(jnp.where(small, 1.0, square))
    lag = jnp.where(drift > 0, 2 * rate / (faster + jnp.abs(drift)), faster - drift)
    usual = jnp.exp(-jnp.maximum(gap * lag, -60.0)) * (_tail(gap - faster) + _image(gap, faster, 0.0))
    gap, drift, square = jnp.minimum(gap, 12.0), jnp.where(small, drift, 0.0), jnp.where(small, square, 0.0)
    total = moment = 2 * mills(gap)
    for order in range(1, _TERMS):
        moment = (2 * gap - gap**2 * moment) / (2 * order - 1)
        total += moment * (-square / 2) ** order / math.factorial(order)
    return jnp.where(small, total * jnp.exp(gap * (drift - gap / 2)) / math.sqrt(2 * math.pi), usual)


def barrier_value(contract: Barrier, model: BlackScholes, today: Number) -> Array:
    """Every leg must be a straight line on one band of spots."""
    ((sign, curve),), model = contract._sides(), model._with_some_vol()
    life, hit = at_least(contract.maturity - today, epsilon() ** 2), contract._hit_today(model.spot)
    spread, end_level = model.vol * jnp.sqrt(life), curve(contract.maturity)
    forward, free_gap = (
        model.spot * jnp.exp(model._carry(0.0, life)),
        sign * jnp.log(model.spot / curve(today)) / spread,
    )
    gap, drift = jnp.where(hit, 0.0, free_gap), sign * (curve._growth() - model._drift()) * life / spread
    at_hit: Any
    at_hit, *at_end = contract._legs()

    def at_maturity(payoff: Any, if_hit: bool) -> Array:
        shares, cash = payoff._line()
        # Rows are the ends of the band, and columns the measures of the asset and of cash.
        ends = [
            jnp.asarray(side * 1e15) if x is None else jnp.log(jnp.maximum(x / end_level, 1e-30)) / spread
            for side, x in zip((-1.0, 1.0), payoff._support(), strict=True)
        ]
        band, drifts = sign * jnp.stack(ends)[:: int(sign), None], jnp.stack([drift - sign * spread, drift])[None]
        near, far = jnp.where(band > 0, band, 0.0), jnp.where(band > 0, 0.0, band)
        images = jnp.where(hit, 0.0, _image(gap, drifts, near))
        if if_hit:
            beyond = images - _tail(free_gap - drifts - jnp.where(hit, band, far))
        else:
            beyond = jnp.where(hit, 0.0, _tail(near - gap + drifts) - images)
        chances = beyond[0] - beyond[1]
        return shares * forward * chances[0] + cash * chances[1]

    legs = [at_maturity(leg, if_hit) for leg, if_hit in zip(at_end, (True, False), strict=True) if leg is not None]
    value = model._discount(life) * sum(legs)
    if at_hit is None:
        return value
    return value + at_hit._line()[1] * jnp.where(hit, 1.0, _discounted_hit(gap, drift, model.rate * life))
