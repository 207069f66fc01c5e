"""European values from a model's moments, by the integral of Lewis (2001)."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts._payoffs import Cash, Digital, Vanilla
from jaxmc.core._inputs import Number

_SPACING = 0.125
"""The integrand's poles lie half a unit off the line, so the trapezoid rule errs by about exp(-pi / spacing)."""


def has_fourier_value(payoff: Any, model: Any) -> bool:
    return hasattr(model, "_log_moment") and isinstance(payoff, Vanilla | Digital | Cash)


def fourier_value(payoff: Any, model: Any, maturity: Number, blur: float) -> jax.Array:
    """The value when a lognormal factor of variance `blur` multiplies the spot, which makes the integrand die away.

    `model._log_moment(p, t)` is the log of the mean of the spot over its forward, to the complex power `p`.
    """
    forward, discount = model.spot * jnp.exp(model._carry(0.0, maturity)), model._discount(maturity)
    if isinstance(payoff, Cash):
        return discount * payoff.amount
    nodes = math.ceil(math.sqrt(2 * 36 / blur) / _SPACING)
    steps, strike = jnp.arange(nodes, dtype=float), jnp.where(payoff.strike > 0, payoff.strike, 1.0)
    power = jax.lax.complex(jnp.full(nodes, 0.5), _SPACING * steps)
    weights = jnp.exp(-blur / 2 * (0.25 + (_SPACING * steps) ** 2)).at[0].multiply(0.5) * (_SPACING / jnp.pi)
    waves = jnp.exp(power * jnp.log(forward / strike) + model._log_moment(power, maturity)) / power
    if isinstance(payoff, Digital):
        above = weights @ waves.real
        mean = payoff.cash * (above if payoff._sign > 0 else 1 - above)
    else:
        mean = (forward if payoff._sign > 0 else strike) - strike * weights @ (waves / (1 - power)).real
    return discount * jnp.where((maturity > 0) & (payoff.strike > 0), mean, payoff._mean(forward, blur))
