"""What `exercise_boundary` and `fit_exercise` ask of a method."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax

from jaxmc.contracts._contract import Contract
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Budget, Kernel, Run
from jaxmc.estimation._regression import ControlFit
from jaxmc.methods._method import Method, Need
from jaxmc.methods.exercise._continuation import ContinuationValue
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import REPLICATES, Draws


class Edges(NamedTuple):
    """The ends of the exercise region at some times, and a kernel for the probability of exercise at each."""

    times: jax.Array
    near: jax.Array
    far: jax.Array
    exercised: Kernel
    status: Number = Status.OK.value


def paths_of_one_phase(budget: Budget) -> int:
    if not (isinstance(budget.tolerance, float) and budget.tolerance == math.inf):
        raise InputError("tolerance is given, but with phases=1 the paths are fixed in advance; give paths")
    return budget.blocks * budget.points * REPLICATES


def fitting_draws(run: Run, phases: int, paths: int) -> Draws:
    """With one phase, these are the draws that will be priced."""
    return run.first_draws(paths // (run.budget.points * REPLICATES)) if phases == 1 else run.spare_draws(0, paths)


class KeptRule(NamedTuple):
    """The `fields` that fix a method's rule, and the regression of the discounted payoff on its controls."""

    fields: dict[str, Any]
    diagnosis: ControlFit


class ExerciseMethod(Method):
    _keeps_rules: ClassVar[bool] = True

    @classmethod
    def _offers(cls, need: Need, contract: Contract) -> bool:
        own = need in (Need.STOPS, Need.BOUNDARY) or (need == Need.RULE and cls._keeps_rules)
        return own or super()._offers(need, contract)

    def _kept(self, contract: Any, model: BlackScholes, run: Run) -> KeptRule:
        raise NotImplementedError

    def _continuation(self, contract: Any, model: BlackScholes, run: Run) -> ContinuationValue:
        raise NotImplementedError

    @abc.abstractmethod
    def _edges(self, contract: Contract, model: BlackScholes, run: Run) -> Edges: ...


def side_of(payoff: Any) -> float:
    """1 for a payoff that is in the money above its strike, -1 for one that is below."""
    if not hasattr(payoff, "_sign"):
        raise InputError("payoff has no strike, so an exercise boundary has no side to lie on; use any call or put")
    return payoff._sign
