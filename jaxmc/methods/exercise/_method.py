"""What `exercise_boundary` asks of a method."""

import abc
from typing import Any, NamedTuple

import jax

from jaxmc._errors import InputError, Status
from jaxmc._inputs import Number
from jaxmc.contracts import American
from jaxmc.contracts._barriers import Knock
from jaxmc.estimation._driver import Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes


class Edges(NamedTuple):
    """The ends of the exercise region at some times, and a kernel for the probability of exercise at each."""

    times: jax.Array
    near: jax.Array
    far: jax.Array
    exercised: Kernel
    status: Number = Status.OK.value


class ExerciseMethod(Method):
    @abc.abstractmethod
    def _edges(self, contract: Any, model: BlackScholes, run: Run) -> Edges: ...


def option_of(contract: Any) -> Any:
    return contract.option if isinstance(contract, Knock) else contract


def refuse_american_digital(option: Any) -> None:
    if isinstance(option, American) and option.payoff._jumps:
        raise InputError(
            f"payoff is {type(option.payoff).__name__}, whose American value extrapolation over dates gets wrong; "
            "price it as a Touch with the barrier at the strike, or as a Bermudan"
        )


def side_of(payoff: Any) -> float:
    """1 for a payoff that is in the money above its strike, -1 for one that is below."""
    if not hasattr(payoff, "_sign"):
        raise InputError("payoff has no strike, so an exercise boundary has no side to lie on; use any call or put")
    return payoff._sign
