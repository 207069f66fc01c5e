"""How much effort the compiler spends on a program."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

Function = TypeVar("Function", bound=Callable[..., Any])

_LITTLE_WORK = 2e7
"""Optimising a program with fewer operations than this would take seconds, to save milliseconds a run."""

_TURNS, _POLYNOMIAL = 1000, 60
"""What a loop of unknown length counts for, and what a special function does."""


def _work(jaxpr: core.Jaxpr) -> float:
    """A rough count of the operations on single numbers in one run."""
    total = 0.0
    for equation in jaxpr.eqns:
        inner = sum(map(_work, core.jaxprs_in_params(equation.params)))
        turns = _TURNS if equation.primitive.name == "while" else equation.params.get("length", 1)
        weight = _POLYNOMIAL if equation.primitive.name == "jaxmc_elementwise" else 1
        total += turns * inner or weight * sum(math.prod(getattr(name.aval, "shape", ())) for name in equation.outvars)
    return total


def hurried(function: Function) -> Function:
    """Marks a function for `call` whose time goes into library routines, so that optimising it would not pay."""
    vars(function)["hurried"] = True
    return function


class Source(NamedTuple):
    """A program, as traced and as lowered."""

    jaxpr: Any
    lowered: Any
    hurried: bool = False

    @staticmethod
    def of(jitted: Any, *arguments: Any) -> "Source":
        traced = jitted.trace(*arguments)
        return Source(traced.jaxpr.jaxpr, traced.lower())

    @property
    def optimised(self) -> bool:
        return not self.hurried and _work(self.jaxpr) > _LITTLE_WORK

    def digest(self) -> str:
        """The text leaves out the arguments that are not read, so it does not say which those are."""
        read = dce_jaxpr(self.jaxpr, [True] * len(self.jaxpr.outvars))[1]
        return hashlib.sha256(repr((self.lowered.as_text(), read)).encode()).hexdigest()

    def compiled(self, platform: str) -> Any:
        if platform != "cpu":
            return self.lowered.compile()
        # Higher levels compile for longer and run no faster, and a library call costs more than a short sum does.
        options = {"xla_backend_optimization_level": int(self.optimised), "xla_cpu_experimental_ynn_fusion_type": ""}
        if jax.__version__.startswith("0.10."):
            # This version still has the older code generator, which takes half as long.
            options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
        try:
            return self.lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # XLA drops options from time to time.
            return self.lowered.compile()
