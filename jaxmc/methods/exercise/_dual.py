"""The upper bound on an early-exercise value."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp

from jaxmc._autodiff import Derivative
from jaxmc._inputs import Rule, replaced
from jaxmc.contracts import American, Bermudan
from jaxmc.contracts._payoffs import Vanilla
from jaxmc.estimation._driver import Block, Budget, Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.methods.exercise._following import dual_values
from jaxmc.methods.exercise._least_squares import LeastSquares
from jaxmc.models import BlackScholes


def _sweetened(option: American, model: BlackScholes, wait: Any) -> tuple[American, BlackScholes]:
    """Terms on which exercise up to `wait` years late is worth at least the original payoff on time.

    Whichever of the strike and the asset the holder receives grows by its yield, and the other shrinks if its yield
    is negative. So a Bermudan option on these terms is worth at least the American one.
    """
    cash, asset = jnp.exp(model.rate * wait), jnp.exp(model.dividend_yield * wait)
    received, given = (jnp.maximum, jnp.minimum) if option.payoff._sign > 0 else (jnp.minimum, jnp.maximum)
    payoff = replaced(option.payoff, strike=option.payoff.strike * given(cash, 1.0))
    return replaced(option, payoff=payoff), replaced(model, spot=model.spot * received(asset, 1.0))


class DualBound(Method):
    """The mean of each path's best payoff with hindsight, less the martingale of `pricer`."""

    pricer: LeastSquares

    @classmethod
    def _fits(cls, contract: Any, model: Any) -> bool:
        return isinstance(contract, Bermudan) or (
            isinstance(contract, American) and isinstance(contract.payoff, Vanilla)
        )

    def _resolved(self, contract: Any, model: Any, budget: Budget) -> Self:
        return replaced(self, pricer=self.pricer._resolved(contract, model, budget))

    def _contract_rules(self, contract: Any, model: BlackScholes) -> Iterator[Rule]:
        return self.pricer._contract_rules(contract, model)

    def _derivative_objection(self, contract: Any, model: Any, derivative: Derivative) -> str | None:
        return "and an upper bound's derivatives bound nothing; differentiate price instead"

    def _prepare(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        today = self.pricer._settings(contract, model)[1]
        if isinstance(contract, American):
            contract, model = _sweetened(contract, model, jnp.max(jnp.diff(today.schedule.times)))
        setting = self.pricer._settings(contract, model)[1]
        return Kernel(lambda draws: Block(dual_values(setting, draws)), today.market.size(), floor=today.floor())
