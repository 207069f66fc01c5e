"""What every verb does with its arguments before a run, and with the outcome after it."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._options import Contract
from jaxmc.core._autodiff import Derivative, forward_only, precisely, underived
from jaxmc.core._errors import EXPLANATIONS, AccuracyWarning, InputError, Status
from jaxmc.core._inputs import (
    Number,
    Rule,
    all_hold,
    enforce,
    is_traced,
    key_data,
    known,
    positive,
    replaced,
    require_scalars,
    rules_of,
)
from jaxmc.estimation import Estimate
from jaxmc.estimation._devices import devices_for
from jaxmc.estimation._driver import Budget, Run, Summary, simulate
from jaxmc.methods._choice import method_for
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Sampler, Sobol


class Request(NamedTuple):
    """One contract's run, as a pytree. `key` is a JAX key, or the two halves of an integer seed."""

    contract: Any
    model: Any
    method: Method
    sampler: Sampler
    budget: Budget
    key: Any

    def run(self) -> Run:
        return Run.of(self.sampler, self.budget, self.key)

    def rules(self) -> Iterator[Rule]:
        yield from rules_of((self.contract, self.model, self.method))
        yield from self.contract._curve_rules()
        yield from self.method._contract_rules(self.contract, self.model)
        yield Rule("tolerance", self.budget.tolerance, self.budget.tolerance > 0, "give a number above zero")

    def objection(self, derivative: Derivative) -> str | None:
        reason = self.method._derivative_objection(self.contract, self.model, derivative)
        return None if reason is None else f"method is {self.method._name}, {reason}"

    @precisely
    def simulated(self) -> Summary:
        run = self.run()
        return simulate(self.method._prepare(self.contract, self.model, run), run, all_hold(self.rules()))


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def as_floats(tree: Any) -> Any:
    """Casts every float leaf to JAX's default type, so that mixed inputs give one precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if _is_float(x) else x, tree)


def compiled(function: Callable[..., Any], refusal: str | None = None) -> Callable[..., Any]:
    """`function` of a request and of static arguments, under `jit`.

    It has the derivatives that the request's method permits or, given a `refusal`, none.
    """

    def permit(derivative: Derivative, request: Request) -> None:
        if (objection := refusal or request.objection(derivative)) is not None:
            raise InputError(objection)

    def run(request: Request, static: tuple[Any, ...]) -> Any:
        return forward_only(lambda request: function(request, *static), permit)(as_floats(request))

    jitted = jax.jit(run, static_argnums=1)
    return lambda request, *static: jitted(request, static)


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; give a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)")
    require_scalars(model)
    return model._resolved()


def checked_budget(paths: Any, tolerance: Number, sampler: Any, inputs: Any) -> tuple[Sampler, Budget]:
    sampler = Sobol() if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler is {sampler!r}; give Sobol() or PseudoRandom()")
    budget = Budget.of(paths, tolerance, sampler, devices_for((inputs, tolerance)))
    if np.ndim(budget.tolerance):
        raise InputError(f"tolerance is {tolerance!r}; give one number")
    if tolerance is not None:
        enforce([positive("tolerance", budget.tolerance)])
    return sampler, budget


def requests(
    contracts: list[Any], model: Any, key: Any, method: Any, paths: Any, tolerance: Number, sampler: Any
) -> list[Request]:
    model, key = checked_model(model), key_data(key)
    resolved, methods = [], []
    for contract in contracts:
        if not isinstance(contract, Contract):
            raise InputError(f"contract is {contract!r}; give a contract such as European(Call(100), 1.0)")
        resolved.append(contract._resolved(np.shape(model.spot)))
        require_scalars(resolved[-1])
        methods.append(method_for(resolved[-1], model, method))
    sampler, budget = checked_budget(paths, tolerance, sampler, (resolved, model, method, key))
    if method is not None:
        require_scalars(method)
        methods = method._shared(resolved, model)
    return [
        Request(contract, model, chosen._resolved(contract, model, budget), sampler, budget, key)
        for contract, chosen in zip(resolved, methods, strict=True)
    ]


def status_of(code: Number) -> Status | None:
    """The status, if it is known now."""
    code = known(code)
    return None if code is None else Status(int(code))


def report(rules: Callable[[], Iterable[Rule]], code: Number, label: str = "") -> None:
    """If the status is known now, bad input raises and any other trouble warns."""
    status = status_of(code)
    if status == Status.BAD_INPUT:
        try:
            enforce(rules())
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
    return Estimate(summary.value, summary.stderr, int(known(summary.paths)), status, summary.bias)


def with_underived_errors(estimate: Estimate, inputs: Any) -> Estimate:
    """Refuses derivatives of the errors. Controls and rules are held still, which suits the mean but not the spread."""
    if not is_traced(inputs):
        return estimate
    reason = (
        "stderr and bias have no derivative by this input; use tune to lower the error, or hold it still with "
        "jax.lax.stop_gradient"
    )
    return replaced(
        estimate, **{name: underived(getattr(estimate, name), inputs, reason) for name in ("stderr", "bias")}
    )
