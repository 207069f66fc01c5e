"""What every verb does with its arguments before a run, and with the outcome after it."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts import Recovery
from jaxmc.contracts._contract import Contract
from jaxmc.core._autodiff import closure_converted, precisely, underived
from jaxmc.core._derivatives import Derivative, inputs_of, without_derivatives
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
from jaxmc.core._programs import call, runs_now
from jaxmc.core._tracing import missing_derivative
from jaxmc.estimation import Estimate
from jaxmc.estimation._adjoint import swept, swept_now
from jaxmc.estimation._devices import placement_for
from jaxmc.estimation._driver import Tally, Task, run_now, run_traced, simulate
from jaxmc.estimation._kernel import NOTHING_MOVES, Budget, Kernel, Moving, Run, Scalars
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import tally
from jaxmc.methods._choice import exact_method, method_for
from jaxmc.methods._method import Method, Need
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Sampler, Sobol

FEW_INPUTS = 6
"""Up to this many numbers, forward mode costs no more than a reverse sweep."""

NO_ERROR_SLOPE = (
    "stderr and bias have no derivative by this input; use tune to lower the error, or hold it still with "
    "jax.lax.stop_gradient"
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Vetted:
    """Marks a request whose contract was checked before it was padded."""

    fingerprint: ClassVar[str] = "vetted"


class Request(NamedTuple):
    """One contract's run, as a pytree. `key` is a JAX key, or the two halves of an integer seed."""

    contract: Any
    model: Any
    method: Method
    sampler: Sampler
    budget: Budget
    key: Any
    vetted: _Vetted | None = None

    def run(self) -> Run:
        return Run.of(self.sampler, self.budget, self.key)

    def rules(self) -> Iterator[Rule]:
        yield from rules_of((None if self.vetted else self.contract, self.model, self.method))
        yield from self.contract._curve_rules()
        yield from self.contract._spot_rules(self.model.spot)
        yield from self.method._contract_rules(self.contract, self.model)
        yield Rule("tolerance", self.budget.tolerance, self.budget.tolerance > 0, "give a number above zero")

    def padded(self) -> "Request":
        """With a concrete contract in a shape that others share, if the method takes one. Results are the same."""
        if self.vetted or is_traced(self.contract):
            return self
        # In NumPy, a new shape compiles nothing.
        own = jax.tree.map(np.asarray, self.contract)
        if (contract := self.method._padded(own)) is None:
            return self
        enforce(rules_of(own))
        return self._replace(contract=contract, vetted=_Vetted())

    def without_paths(self) -> "Request | None":
        """With a formula or a grid for its method, if one fits."""
        if (method := exact_method(self.contract, self.model)) is None:
            return None
        return self._replace(method=method._resolved(self.contract, self.model, self.budget))

    def objection(self, derivative: Derivative) -> str | None:
        """Why the derivative could be wrong; `None` if the contract, the model and the method all vouch for it."""
        for one in (one for inputs in derivative.by for one in inputs):
            if not one.declared and one.fields[0] != "method":
                return f"{'.'.join(one.fields)} is not declared safe to differentiate by; hold it still"
        if (missing := missing_derivative(self, derivative.order)) is not None:
            return missing
        reason = self.method._derivative_objection(self.contract, self.model, derivative)
        return None if reason is None else f"method is {self.method._name}, {reason}"

    def prepared(self, moving: Moving = NOTHING_MOVES) -> tuple[Kernel, Run, Number]:
        """The kernel, the run that it is for, and whether the inputs are valid."""
        run = self.run()._replace(moving=moving)
        return self.method._prepare(self.contract, self.model, run), run, all_hold(self.rules())

    @precisely
    def simulated(self, moving: Moving = NOTHING_MOVES) -> Summary:
        return simulate(*self.prepared(moving))

    def tallied(self, moving: Moving = NOTHING_MOVES) -> tuple[Scalars, Tally]:
        """The driver's task for a price."""
        kernel, run, valid = self.prepared(moving)
        draws = run.sampler._blocks(run.key, run.budget.points)
        one = closure_converted(lambda block: tally(kernel.sample, run.sampler, draws(block)), jnp.int32(0))
        return kernel.scalars(valid), one

    def statistics(self, task: Task, *static: Any) -> Statistics:
        """Runs a task on this request."""
        driver = run_now if runs_now(self) else run_traced
        return driver(task, self, self.budget, self.sampler._stratified, not self.method._simulates, *static)

    def samples_now(self) -> bool:
        """Whether paths are to be drawn outside every transformation, where the host can share them among cores."""
        return self.method._simulates and runs_now(self)

    def swept(
        self, moving: tuple[int, ...], stretches: Budget | None = None, order: int = 1
    ) -> tuple[Summary, tuple[Number, ...]]:
        """The summary, and the value's derivatives by reverse mode: with `stretches`, by pair of replicates.

        They are differentiated again if the `order` is above one.
        """
        terms, paired = (
            (_for_later if order > 1 else _for_first, self, moving, stretches or self.budget),
            stretches is not None,
        )
        return swept_now(*terms, self.sampler._stratified, paired) if self.samples_now() else swept(*terms, paired)

    def goes_backwards(self, moving: Sequence[int]) -> bool:
        """Whether reverse mode is the way to differentiate by the leaves at these places."""
        leaves, inputs = jax.tree.leaves(self), inputs_of(self)
        many = sum(np.size(leaves[place]) for place in moving) > FEW_INPUTS
        return many and self.method._reversible and not any(inputs[place].fields[0] == "method" for place in moving)


def _for_first(request: Request) -> tuple[Kernel, Run, Number]:
    return request.prepared(Moving(terms=True, order=1, backwards=True))


def _for_later(request: Request) -> tuple[Kernel, Run, Number]:
    return request.prepared(Moving(terms=True, order=2, backwards=True))


def fixed(function: Callable[..., Any], reason: str, request: Request, *static: Any) -> Any:
    """`function(request, *static)`, compiled. Differentiating it raises `InputError`."""
    return without_derivatives(
        lambda given: call(function, given, *static), request, reason, request.budget.placement.room
    )


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; give a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)")
    require_scalars(model)
    return model._resolved()


def checked_budget(paths: Any, tolerance: Number, sampler: Any, inputs: Any) -> tuple[Sampler, Budget]:
    sampler = Sobol() if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler is {sampler!r}; give Sobol() or PseudoRandom()")
    budget = Budget.of(paths, tolerance, sampler, placement_for((inputs, tolerance)))
    if np.ndim(budget.tolerance):
        raise InputError(f"tolerance is {tolerance!r}; give one number")
    if tolerance is not None:
        enforce([positive("tolerance", budget.tolerance)])
    return sampler, budget


def requests(
    contracts: list[Any],
    model: Any,
    key: Any,
    method: Any,
    paths: Any,
    tolerance: Number,
    sampler: Any,
    need: Need = Need.PRICE,
) -> list[Request]:
    model, key = checked_model(model), key_data(key)
    resolved, methods = [], []
    for contract in contracts:
        if not isinstance(contract, Contract):
            raise InputError(f"contract is {contract!r}; give a contract such as European(Call(100), 1.0)")
        resolved.append(contract._resolved(np.shape(model.spot)))
        require_scalars(resolved[-1])
        if isinstance(contract, Recovery) and model._drop_times() is not None:
            raise InputError("model has proportional dividends, under which a Recovery's spot at the hit is not known")
        methods.append(method_for(resolved[-1], model, method, need))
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


def report_lent_slopes(asked: Sequence[Request]) -> None:
    """Warns if the derivatives are another method's than the one that gives the price."""
    for own, other in {(request.method._name, request.method._slopes_from(request.contract)) for request in asked}:
        if other is not None:
            message = f"the price is that of {own}, which has no derivatives; they are those of {other}"
            warnings.warn(message, stacklevel=_caller_depth())


def _caller_depth() -> int:
    """The stack level, seen from the function that calls this, of the first frame outside the package."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmc."):
        frame, depth = frame.f_back, depth + 1
    return depth


def on_device(*values: Number) -> list[Number]:
    """Results are JAX arrays, also where NumPy worked them out."""
    return [x if isinstance(x, jax.Array) else jax.device_put(x) for x in values]


def estimate_of(summary: Summary) -> Estimate:
    status = status_of(summary.status)
    if status is None:
        return Estimate(
            summary.value, summary.stderr, summary.paths.astype(int), summary.status.astype(int), summary.bias
        )
    value, stderr, bias = on_device(summary.value, summary.stderr, summary.bias)
    return Estimate(value, stderr, int(known(summary.paths)), status, bias)


def with_underived_errors(estimate: Estimate, inputs: Any, allowed: int = 0) -> Estimate:
    """Refuses derivatives of the errors. Controls and rules are held still, which suits the mean but not the spread.

    Derivatives by at most `allowed` numbers at a time are let through.
    """
    if not is_traced(inputs):
        return estimate
    errors = {name: underived(getattr(estimate, name), inputs, NO_ERROR_SLOPE, allowed) for name in ("stderr", "bias")}
    return replaced(estimate, **errors)
