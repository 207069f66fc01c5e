"""European options under Black-Scholes, which need no grid."""

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen, safe_sqrt
from jaxmc._inputs import Number, replaced
from jaxmc.contracts import European
from jaxmc.formulas._lognormal import Lognormal
from jaxmc.formulas._normal import truncated
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Draws

_SMALL_DIVIDENDS = 0.1
"""Up to this share of the spot in all, the option without dividends is close enough to serve as a control."""


def european_values(contract: European, model: BlackScholes, today: Number, draws: Draws) -> jax.Array:
    """Spots are drawn where the payoff is not zero, under a measure in which it is bounded. So no payoff is too far out
    of the money to be seen, and each path's value is smooth in every parameter."""
    payoff, terms = contract.payoff, (contract.payoff, model.spot, today, contract.maturity)
    if model._pays_cash:
        rows = model._dividends()
        values = model._european(*terms, draws.uniform)
        if not payoff._exact_mean:
            return values
        unpaid = replaced(model, dividends=rows.at[:, 1].set(0.0))._european(*terms, draws.uniform)
        helps = frozen(jnp.sum(jnp.where(rows[:, 0] <= contract.maturity, rows[:, 1], 0.0)) / model.spot)
        return values - jnp.where(helps < _SMALL_DIVIDENDS, unpaid - replaced(model, dividends=())._european(*terms), 0)
    if not payoff._exact_mean:
        return model._european(*terms, draws.uniform)

    forward = model.spot * jnp.exp(model._carry(today, contract.maturity))
    spread = safe_sqrt(model._variance(today, contract.maturity))
    law = Lognormal(forward, jnp.where(spread == 0, 1.0, spread))
    tilt, (uniform, weight) = payoff._growth() * law.spread, draws.tapered(0)
    low, high = (None if level is None else law.score(level) - tilt for level in payoff._support())
    draw, probability = truncated(uniform, low, high)
    paid = payoff._paid(law.spot(draw + tilt)) * jnp.exp(-tilt * (draw + tilt / 2))
    mean = jnp.where(spread == 0, payoff(forward), weight * probability * paid)
    return model._discount(contract.maturity, today) * mean
