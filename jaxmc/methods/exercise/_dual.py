"""The upper bound on an early-exercise value."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp

from jaxmc.contracts import American, Call, OnBasket, OnMax, OnMin, Put
from jaxmc.contracts._baskets import inner_payoff
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Rule, replaced
from jaxmc.estimation._kernel import Budget, Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes
from jaxmc.models._model import Model
from jaxmc.models._term_structure import values_of


def _dominating_terms(option: American, model: Model, dt: Any) -> tuple[American, Any]:
    """Terms on which exercise up to `dt` years late is worth at least the original payoff on time.

    Whichever of the strike and the asset the holder receives grows by its yield, and the other shrinks if its yield
    is negative. So, for a convex payoff, a Bermudan option on these terms is worth at least the American one.
    """
    inner = inner_payoff(option.payoff)
    cash, asset = (jnp.exp(values_of(rate) * dt) for rate in (model.rate, model.dividend_yield))
    received, given = (jnp.max, jnp.min) if inner._sign > 0 else (jnp.min, jnp.max)
    payoff = replaced(inner, strike=inner.strike * given(cash, initial=1.0))
    payoff = payoff if inner is option.payoff else replaced(option.payoff, payoff=payoff)
    return replaced(option, payoff=payoff), model._shifted(model.spot * (received(asset, initial=1.0) - 1), 0.0, 0.0)


class DualBound(Method):
    """The mean of each path's best payoff with hindsight, less the martingale of `pricer`."""

    pricer: Any

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        if not isinstance(option_of(contract), American):
            return True
        payoff: Any = getattr(contract, "payoff", None)
        convex = isinstance(inner_payoff(payoff), {OnMax: Call, OnMin: Put}.get(type(payoff), Vanilla))
        return (
            convex and model._regularity.scale_free and model._regularity.known_forward and model._drop_times() is None
        )

    def _resolved(self, contract: Contract, model: Model, budget: Budget) -> Self:
        pricer = self.pricer if contract._watch is None else self.pricer._general(model)
        return replaced(self, pricer=pricer._resolved(contract, model, budget))

    def _contract_rules(self, contract: Any, model: BlackScholes) -> Iterator[Rule]:
        yield from self.pricer._contract_rules(contract, model)
        if contract._style.american and isinstance(contract.payoff, OnBasket):
            weights = contract.payoff.weights
            yield Rule("weights", weights, weights >= 0, "no dates bound the American value of a spread; use Bermudan")

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        pricer = self.pricer._refined(contract, model, status) if status == Status.STEPS_TOO_LONG else None
        return None if pricer is None else replaced(self, pricer=pricer)

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        return "and an upper bound's derivatives bound nothing; differentiate price instead"

    def _prepare(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        if not contract._style.exercisable or contract._watch is not None:
            return self.pricer._upper_bound(contract, model, run)
        paid, times = (
            contract.payoff(model.spot),
            self.pricer._schedule(contract, model._prepared(contract.maturity)).times,
        )
        floor = jnp.where((times[0] <= 0) & (paid > 0), paid, 0.0)
        if contract._style.american:
            contract, model = _dominating_terms(contract, model, jnp.max(jnp.diff(times)))
        return self.pricer._upper_bound(contract, model, run)._replace(floor=floor)
