"""What every verb does with its arguments before a run, and with the outcome after it."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._errors import EXPLANATIONS, AccuracyWarning, InputError, Status
from jaxmc._inputs import Number, Rule, enforce, is_traced, positive, require_scalars, rules_of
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
        key = self.key
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
        return Run(self.sampler, self.budget, *jax.random.split(key))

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


def _key(key: Any) -> Any:
    """A seed becomes the data of `jax.random.key(seed)` on the host, where that costs no dispatch."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return key
    elif shape == () and (type(key) is int or (dtype is not None and jnp.issubdtype(dtype, jnp.integer))):
        if is_traced(key):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if -(2**63) <= int(key) < 2**64:
            return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    raise InputError(f"key is {key!r}; give an integer seed or one JAX key, and use jax.vmap for several")


def requests(
    contracts: list[Any], model: Any, key: Any, method: Any, paths: Any, tolerance: Number, sampler: Any
) -> list[Request]:
    if not isinstance(model, BlackScholes):
        raise InputError(f"model is {model!r}; give a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)")
    sampler = Sobol() if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler is {sampler!r}; give Sobol() or PseudoRandom()")
    budget, key = Budget.of(paths, tolerance, sampler), _key(key)
    if np.ndim(budget.tolerance):
        raise InputError(f"tolerance is {tolerance!r}; give one number")
    if tolerance is not None:
        enforce([positive("tolerance", budget.tolerance)])
    require_scalars(model)
    made = []
    for contract in contracts:
        if not isinstance(contract, Contract):
            raise InputError(f"contract is {contract!r}; give a contract such as European(Call(100), 1.0)")
        contract = contract._resolved()
        require_scalars(contract)
        chosen = method_for(contract, model, method)._resolved(contract, budget)
        require_scalars(chosen)
        made.append(Request(contract, model, chosen, sampler, budget, key))
    return made


def status_of(summary: Summary) -> Status | None:
    """The status, if it is known now."""
    code = jax.lax.stop_gradient(summary.status) if is_traced(summary.status) else summary.status
    return None if is_traced(code) else Status(int(code))


def reported(request: Request, summary: Summary, label: str = "") -> Estimate:
    """The estimate. If its status is known now, bad input raises and any other trouble warns."""
    status = status_of(summary)
    if status is None:
        return Estimate(summary.value, summary.stderr, summary.paths.astype(int), summary.status.astype(int), summary.bias)
    if status == Status.BAD_INPUT:
        try:
            enforce(request.rules())
        except InputError as error:
            raise InputError(f"{label}{error}") from None
    if status != Status.OK:
        warnings.warn(f"{label}{status.name}: {EXPLANATIONS[status]}", AccuracyWarning, stacklevel=4)
    paths = jax.lax.stop_gradient(summary.paths) if is_traced(summary.paths) else summary.paths
    return Estimate(summary.value, summary.stderr, int(paths), status, summary.bias)
