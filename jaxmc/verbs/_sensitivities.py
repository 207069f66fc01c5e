"""The verb `sensitivities`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core._derivatives import Derivative, inputs_of, without_derivatives
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, is_traced
from jaxmc.core._programs import call
from jaxmc.core._stages import is_float
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.core._tracing import Traced
from jaxmc.estimation import Estimate
from jaxmc.estimation._adjoint import by_pairs
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._price import finished, map_book
from jaxmc.verbs._request import Request, estimate_of, requests
from jaxmc.verbs._slopes import Slope, Sloped, by_reverse_mode, forwards_task, run_slopes, sorted_out


class Sensitivities(NamedTuple):
    """`contract` and `model` hold an `Estimate` of the price's derivative in the place of each of their numbers.

    Where the method cannot get one right they hold `None`, and `refused` gives the reason.
    """

    price: Estimate
    contract: Any
    model: Any
    refused: Any

    def _rows(self) -> Rows:
        entries = jax.tree.leaves_with_path(self, lambda node: isinstance(node, Estimate))
        return [row for path, estimate in entries for row in estimate._named_rows(jax.tree_util.keystr(path)[1:])]

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)

    def __repr__(self) -> str:
        entries = jax.tree.leaves_with_path(self, lambda node: isinstance(node, Estimate))
        lines = [f"  {jax.tree_util.keystr(path)[1:]}={estimate},\n" for path, estimate in entries]
        return "Sensitivities(\n" + "".join([*lines, *(f"  {name}=refused,\n" for name in self.refused)]) + ")"


class _Reasons(dict[str, str]):
    """A dict that passes through `jit` as structure."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


jax.tree_util.register_static(_Reasons)


def _sloped(request: Request, moving: tuple[int, ...], backwards: bool) -> Sloped:
    stretches = by_pairs(request.budget)

    def run(given: Request) -> Sloped:
        if not backwards:
            return run_slopes(given, forwards_task, moving)
        both = given, stretches
        return by_reverse_mode(both, moving) if given.samples_now() else call(by_reverse_mode, both, moving)

    reason = "sensitivities cannot be differentiated again; apply jax.grad to price(...).value instead"
    return without_derivatives(run, request, reason)


class _Terms(NamedTuple):
    """A contract and a model as the user gave them."""

    contract: Any
    model: Any

    def leaves(self) -> dict[str, Number]:
        return {jax.tree_util.keystr(path)[1:]: leaf for path, leaf in jax.tree.leaves_with_path(self)}

    def placed(self, request: Request, moved: dict[str, Array]) -> Request:
        contract, model = jax.tree.unflatten(jax.tree.structure(self), (self.leaves() | moved).values())
        return request._replace(contract=contract._resolved(jnp.shape(model.spot)), model=model._resolved())

    def refusals(self, request: Request) -> dict[str, str]:
        leaves, inputs = self.leaves(), inputs_of(self)
        floats = {name: one for (name, leaf), one in zip(leaves.items(), inputs, strict=True) if is_float(leaf)}
        found = {name: request.objection(Derivative(((one,),))) for name, one in floats.items()}
        functions = jax.tree.leaves(request.contract, lambda node: isinstance(node, Traced))
        for name in floats if any(isinstance(x, Traced) and x.may_jump for x in functions) else ():
            try:
                moved = {name: jnp.asarray(leaves[name], float)}
                jax.jvp(lambda moved: self.placed(request, moved)[:0], (moved,), (moved,))
            except InputError as error:
                found[name] = found[name] or str(error)
        return {name: reason for name, reason in found.items() if reason is not None}

    def slopes(self, request: Request, label: str, names: list[str], forwards: bool) -> tuple[Request, Sloped]:
        """Derivatives by the request's leaves, pulled back through the tracing of the user's functions."""
        moving, given = list[int](), self.leaves()

        def moved_leaves(moved: dict[str, Array]) -> tuple[list[Array], Request]:
            placed = self.placed(request, moved)
            leaves, own = jax.tree.leaves(placed[:2]), set(map(id, given.values()))
            moving.extend(at for at, x in enumerate(leaves) if id(x) not in own and is_traced(x) and is_float(x))
            return [jnp.asarray(leaves[at], float) for at in moving], placed

        _, pull, request = jax.vjp(
            moved_leaves, {name: jnp.asarray(given[name], float) for name in names}, has_aux=True
        )
        backwards = not forwards and request.goes_backwards(moving)
        ((request, found),) = finished([request], [label], lambda asked: _sloped(asked, tuple(moving), backwards))
        (rows,) = jax.vmap(pull, -1, -1)([found.slopes[at].replicates for at in moving])
        (leans,) = pull([found.slopes[at].lean for at in moving])
        slopes = {name: Slope(rows[name], leans[name]) for name in names}
        return request, found._replace(slopes=slopes if is_traced(slopes) else jax.tree.map(np.asarray, slopes))


def sensitivities(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: Method | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """The price, and its first derivative by every number in the contract and the model, each with its standard error.

    The arguments are those of `price`. Numbers inside a plain function are not seen; a curve's or a payoff's are.
    Beyond six numbers they all come from one reverse sweep.

    Returns:
        `.price`; `.contract` and `.model`, in which an `Estimate` of the same shape stands in the place of each number
        or array; and the reasons for any that are missing in `.refused`.

    Examples:
        >>> risks = jm.sensitivities(call, model, method=jm.methods.Analytic())
        >>> print(f"{risks.contract.payoff.strike.value:.4f} {risks.model.vol.value:.2f}")
        -0.5323 37.52
    """

    def one(contract: Any, label: str) -> Sensitivities:
        (request,), terms = requests([contract], model, key, method, paths, tolerance, sampler), _Terms(contract, model)
        leaves, reasons = terms.leaves(), terms.refusals(request)
        if not (names := [name for name, leaf in leaves.items() if is_float(leaf) and name not in reasons]):
            raise InputError(f"{label}{reasons['model.spot']}")
        request, (summary, slopes) = terms.slopes(request, label, names, False)
        price = estimate_of(summary)
        estimates, failures = sorted_out(slopes, price)
        # One derivative that is NaN spoils those that were taken with it.
        for name in failures:
            kept, failed = sorted_out(terms.slopes(request, label, [name], True)[1].slopes, price)
            estimates, reasons = estimates | kept, reasons | failed
        by_leaf = jax.tree.unflatten(jax.tree.structure(terms), [estimates.get(name) for name in leaves])
        return Sensitivities(price, by_leaf.contract, by_leaf.model, _Reasons(reasons))

    return map_book(lambda contracts, labels: list(map(one, contracts, labels)), contract)
