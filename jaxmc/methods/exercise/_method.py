"""What `exercise_boundary` asks of a method."""

import abc
from typing import Any, NamedTuple

import jax

from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Kernel, Run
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


def side_of(payoff: Any) -> float:
    """1 for a payoff that is in the money above its strike, -1 for one that is below."""
    if not hasattr(payoff, "_sign"):
        raise InputError("payoff has no strike, so an exercise boundary has no side to lie on; use any call or put")
    return payoff._sign
