"""Exact steps to the dates that a contract needs."""

from typing import Any

import jax.numpy as jnp

from jaxmc._autodiff import safe_sqrt
from jaxmc.contracts import European
from jaxmc.estimation._driver import Block, Kernel, Run
from jaxmc.formulas._lognormal import Lognormal
from jaxmc.formulas._normal import truncated
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Draws


class TimeGrid(Method):
    """Samples the spot at maturity exactly. The default for European options.

    Spots are drawn where the payoff is not zero, under a measure in which it is bounded. So no payoff is too far out of
    the money to be seen, and each path's value is smooth in every parameter.
    """

    @classmethod
    def _fits(cls, contract: Any, model: BlackScholes) -> bool:
        return isinstance(contract, European)

    def _prepare(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        payoff, maturity = contract.payoff, contract.maturity
        discount, forward = model._discount(maturity), model._forward(model.spot, maturity)
        spread = safe_sqrt(model.vol**2 * maturity)
        certain = spread == 0
        law = Lognormal(forward, jnp.where(certain, 1.0, spread))
        tilt = payoff._growth() * law.spread

        def known(draws: Draws) -> Block:
            uniform, weight = draws.tapered(0)
            low, high = (None if level is None else law.score(level) - tilt for level in payoff._support())
            draw, probability = truncated(uniform, low, high)
            paid = payoff._paid(law.spot(draw + tilt)) * jnp.exp(-tilt * (draw + tilt / 2))
            return Block(discount * jnp.where(certain, payoff(forward), weight * probability * paid))

        def unknown(draws: Draws) -> Block:
            values = model._european(payoff, model.spot, maturity, draws.uniform(0))
            return Block(values, paying=jnp.sum(certain | (values != 0)))

        size = payoff._size(forward)
        return Kernel(known if payoff._exact_mean else unknown, size=discount * size)
