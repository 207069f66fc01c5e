"""What every verb does with its arguments before a run, and with the outcome after it."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._errors import EXPLANATIONS, AccuracyWarning, InputError, Status
from jaxmc._inputs import Number, Rule, as_key, enforce, is_traced, key_data, positive, require_scalars, rules_of
from jaxmc.contracts._options import Contract
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import Budget, Run, Summary
from jaxmc.methods._choice import method_for
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Sampler, Sobol


class Request(NamedTuple):
    """One contract's run, as a pytree. `key` is a JAX key, or the two halves of an integer seed."""

    contract: Any
    model: BlackScholes
    method: Method
    sampler: Sampler
    budget: Budget
    key: Any

    def run(self) -> Run:
        return Run(self.sampler, self.budget, *jax.random.split(as_key(self.key)))

    def rules(self) -> Iterator[Rule]:
        yield from rules_of((self.contract, self.model, self.method))
        yield from self.contract._curve_rules()
        yield from self.method._contract_rules(self.contract, self.model)
        yield Rule("tolerance", self.budget.tolerance, self.budget.tolerance > 0, "give a number above zero")

    def permit(self, order: int) -> None:
        objection = self.method._derivative_objection(self.contract, order)
        if objection is not None:
            raise InputError(f"method is {type(self.method).__name__}, {objection}")


def as_floats(tree: Any) -> Any:
    """Casts every float leaf to JAX's default type, so that mixed inputs give one precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def requests(
    contracts: list[Any], model: Any, key: Any, method: Any, paths: Any, tolerance: Number, sampler: Any
) -> list[Request]:
    if not isinstance(model, BlackScholes):
        raise InputError(f"model is {model!r}; give a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)")
    sampler = Sobol() if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler is {sampler!r}; give Sobol() or PseudoRandom()")
    budget, key = Budget.of(paths, tolerance, sampler), key_data(key)
    if np.ndim(budget.tolerance):
        raise InputError(f"tolerance is {tolerance!r}; give one number")
    if tolerance is not None:
        enforce([positive("tolerance", budget.tolerance)])
    require_scalars(model)
    resolved, methods = [], []
    for contract in contracts:
        if not isinstance(contract, Contract):
            raise InputError(f"contract is {contract!r}; give a contract such as European(Call(100), 1.0)")
        resolved.append(contract._resolved())
        require_scalars(resolved[-1])
        methods.append(method_for(resolved[-1], model, method))
    if method is not None:
        require_scalars(method)
        methods = method._shared(resolved, model)
    return [
        Request(contract, model, chosen._resolved(contract, budget), sampler, budget, key)
        for contract, chosen in zip(resolved, methods, strict=True)
    ]


def _known(value: Number) -> Number:
    """`value` if it is concrete, as it is under `grad` alone; else `None`."""
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else value


def status_of(code: Number) -> Status | None:
    """The status, if it is known now."""
    code = _known(code)
    return None if code is None else Status(int(code))


def report(request: Request, code: Number, label: str = "") -> None:
    """If the status is known now, bad input raises and any other trouble warns."""
    status = status_of(code)
    if status == Status.BAD_INPUT:
        try:
            enforce(request.rules())
        except InputError as error:
            raise InputError(f"{label}{error}") from None
    if status:
        warnings.warn(f"{label}{status.name}: {EXPLANATIONS[status]}", AccuracyWarning, stacklevel=_caller_depth())


def _caller_depth() -> int:
    """The stack level, seen from the function that calls this, of the first frame outside the package."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmc."):
        frame, depth = frame.f_back, depth + 1
    return depth


def estimate_of(summary: Summary) -> Estimate:
    status = status_of(summary.status)
    if status is None:
        return Estimate(
            summary.value, summary.stderr, summary.paths.astype(int), summary.status.astype(int), summary.bias
        )
    return Estimate(summary.value, summary.stderr, int(_known(summary.paths)), status, summary.bias)
