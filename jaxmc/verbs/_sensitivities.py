"""The verb `sensitivities`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._derivatives import Derivative, inputs_of, without_derivatives
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, arrays_for, enforce, finite, is_float, is_traced, number
from jaxmc.core._programs import runs_now
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.core._tracing import Traced
from jaxmc.estimation import Estimate
from jaxmc.estimation._statistics import total_of
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.models._surface import Surface
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._price import entries_of, finished, is_entry, labelled, map_book
from jaxmc.verbs._request import Request, estimate_of, report_lent_slopes, requests
from jaxmc.verbs._slopes import Slope, Sloped, forwards_task, run_slopes, sorted_out
from jaxmc.verbs._sweeps import stretches_of, swept_slopes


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
    stretches = stretches_of(request)

    def run(given: Request) -> Sloped:
        return swept_slopes(given, stretches, moving) if backwards else run_slopes(given, forwards_task, moving)

    reason = "sensitivities cannot be differentiated again; apply jax.grad to price(...).value instead"
    return without_derivatives(run, request, reason, request.budget.placement.room)


class _Terms(NamedTuple):
    """A contract, or a book of them, and a model, as the user gave them."""

    contract: Any
    model: Any

    def leaves(self) -> dict[str, Number]:
        return {jax.tree_util.keystr(path)[1:]: leaf for path, leaf in jax.tree.leaves_with_path(self)}

    def placed(self, asked: list[Request], moved: dict[str, Array]) -> list[Request]:
        book, model = jax.tree.unflatten(jax.tree.structure(self), (self.leaves() | moved).values())
        pairs, resolved = zip(asked, entries_of(book), strict=True), model._resolved()
        return [x._replace(contract=one._resolved(jnp.shape(model.spot)), model=resolved) for x, one in pairs]

    def surfaces(self) -> dict[str, Surface]:
        """The fitted local vols whose numbers are known now, by name."""
        nodes = jax.tree.leaves_with_path(self, lambda node: isinstance(node, Surface))
        found = {jax.tree_util.keystr(path)[1:]: x for path, x in nodes if isinstance(x, Surface)}
        return found if runs_now(self) else {}

    def refusals(self, asked: list[Request]) -> dict[str, str]:
        leaves, pairs = self.leaves(), zip(asked, entries_of(self.contract), strict=True)
        owners = [[request] for request, contract in pairs for _ in jax.tree.leaves(contract)]
        owners += [asked] * (len(leaves) - len(owners))
        found = {
            name: next(filter(None, (request.objection(Derivative(((one,),))) for request in own)), None)
            for (name, leaf), one, own in zip(leaves.items(), inputs_of(self), owners, strict=True)
            if is_float(leaf)
        }
        functions = jax.tree.leaves([request.contract for request in asked], lambda node: isinstance(node, Traced))
        for name in found if any(isinstance(x, Traced) and x.may_jump for x in functions) else ():
            try:
                moved = {name: jnp.asarray(leaves[name], float)}
                jax.jvp(lambda moved: self.placed(asked, moved)[:0], (moved,), (moved,))
            except InputError as error:
                found[name] = found[name] or str(error)
        return {name: reason for name, reason in found.items() if reason is not None}


class _Portfolio(NamedTuple):
    """By contract: its request, its label in messages and how many of it are held."""

    terms: _Terms
    asked: list[Request]
    labels: list[str]
    quantities: list[Number]

    def slopes(self, names: list[str], forwards: bool) -> Sloped:
        """Those by a fitted vol are taken by its nodes first, and go back through the fit in a program of its own."""
        if not (surfaces := self.terms.surfaces()) or not runs_now(self.asked):
            return self._by_leaves(names, forwards)
        fitted = jax.tree.map(
            lambda x: x._nodes() if isinstance(x, Surface) else x, self.terms, is_leaf=lambda x: isinstance(x, Surface)
        )
        own = [name for name in names if not name.startswith(tuple(f"{stem}." for stem in surfaces))]
        summary, slopes = self._replace(terms=fitted)._by_leaves([*own, *(f"{x}.vols" for x in surfaces)], forwards)
        for stem, surface in surfaces.items():
            by_leaf = surface._pulled(np.moveaxis(np.concatenate(slopes[f"{stem}.vols"], axis=-1), -1, 0))
            for path, rows in jax.tree.leaves_with_path(by_leaf):
                slopes[stem + jax.tree_util.keystr(path)] = _slope_of(rows)
        return Sloped(summary, {name: slopes[name] for name in names})

    def _by_leaves(self, names: list[str], forwards: bool) -> Sloped:
        """Each contract's derivatives by its request's leaves. All are pulled back at once, through the model's
        resolving and the tracing of the user's functions."""
        places, given = list[tuple[int, ...]](), self.terms.leaves()
        own = set(map(id, given.values()))

        def moved_leaves(moved: dict[str, Array]) -> tuple[list[Array], list[Request]]:
            placed, found = self.terms.placed(self.asked, moved), []
            for leaves in (jax.tree.leaves(request[:2]) for request in placed):
                places.append(tuple(at for at, x in enumerate(leaves) if id(x) not in own and _moves(x)))
                found += [leaves[at] for at in places[-1]]
            return found, placed

        _, pull, asked = jax.vjp(moved_leaves, {name: _as_array(given[name]) for name in names}, has_aux=True)
        # The two modes group the paths differently, so errors add up only if all contracts take the same one.
        backwards = not forwards and all(request.method._reversible for request in asked)
        backwards &= any(map(Request.goes_backwards, asked, places))
        summaries, held = [], []
        for request, label, moving, quantity in zip(asked, self.labels, places, self.quantities, strict=True):
            ((_, found),) = finished([request], [label], partial(_sloped, moving=moving, backwards=backwards))
            summaries.append(found.summary)
            held += [Slope(*(quantity * x for x in found.slopes[at])) for at in moving]
        (rows,) = jax.vmap(pull)([_rows_of(slope) for slope in held])
        slopes = {name: _slope_of(rows[name] if is_traced(rows) else np.asarray(rows[name])) for name in names}
        total = total_of(summaries, self.quantities, asked[0].sampler._stratified)
        return Sloped(total, slopes)

    def sensitivities(self) -> Sensitivities:
        leaves, reasons = self.terms.leaves(), self.terms.refusals(self.asked)
        if not (names := [name for name, leaf in leaves.items() if is_float(leaf) and name not in reasons]):
            raise InputError(f"{self.labels[0] * (len(self.labels) == 1)}{reasons['model.spot']}")
        report_lent_slopes(self.asked)
        summary, slopes = self.slopes(names, False)
        price = estimate_of(summary)
        estimates, failures = sorted_out(slopes, price)
        # One derivative that is NaN spoils those that were taken with it.
        for name in failures:
            kept, failed = sorted_out(self.slopes([name], True).slopes, price)
            estimates, reasons = estimates | kept, reasons | failed
        by_leaf = jax.tree.unflatten(jax.tree.structure(self.terms), [estimates.get(name) for name in leaves])
        return Sensitivities(price, by_leaf.contract, by_leaf.model, _Reasons(reasons))


def _as_array(leaf: Number) -> Array:
    """A transfer compiles nothing, where a conversion would for each shape."""
    return jnp.asarray(leaf, float) if is_traced(leaf) else jax.device_put(np.asarray(leaf, jnp.result_type(float)))


def _rows_of(slope: Slope) -> Float[Array, "rows ..."]:
    xp = arrays_for(*slope)
    return xp.moveaxis(xp.concatenate(slope, axis=-1), -1, 0)


def _slope_of(rows: Float[Array | np.ndarray, "rows ..."]) -> Slope:
    xp = arrays_for(rows)
    return Slope(*xp.split(xp.moveaxis(rows, 0, -1), 2, axis=-1))


def _moves(leaf: Any) -> bool:
    return is_traced(leaf) and is_float(leaf)


def _in_order_of(book: Any, quantities: Any) -> list[Any] | None:
    """Each contract's quantity, matched by key at every depth; or by place, if neither has any keys."""

    def by_path(tree: Any) -> dict[tuple[Any, ...], Any]:
        entries = jax.tree.leaves_with_path(tree, is_entry)
        return {tuple(getattr(step, "name", None) or step for step in path): entry for path, entry in entries}

    wanted, given = by_path(book), by_path(list(quantities) if is_entry(quantities) else quantities)
    if wanted.keys() == given.keys():
        return [given[path] for path in wanted]
    keyed = [any(isinstance(step, jax.tree_util.DictKey) for path in x for step in path) for x in (wanted, given)]
    named = all(any(isinstance(step, str) for path in x for step in path) for x in (wanted, given))
    return None if any(keyed) or named else list(given.values())


def _quantities_of(book: Any, quantities: Any) -> list[Number]:
    if not (count := len(entries_of(book))):
        raise InputError("contract is an empty book; give at least one contract")
    if isinstance(quantities, list | tuple | dict) or np.ndim(quantities):
        given = _in_order_of(book, quantities)
    else:
        given = [quantities] * count
    if given is None or len(given) != count:
        raise InputError(f"quantities is {quantities!r}; give one number, or one for each contract in the book's shape")
    given = [number("quantities", quantity) for quantity in given]
    if any(map(np.ndim, given)):
        raise InputError(f"quantities is {quantities!r}; give one number for each contract")
    enforce(finite("quantities", quantity) for quantity in given)
    return given


def sensitivities(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    quantities: Any = None,
    method: Method | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """The price, and its first derivative by every number in the contract and the model, each with its standard error.

    The other arguments are those of `price`. Numbers inside a plain function are not seen; a curve's or a payoff's are.
    Beyond six numbers they all come from one reverse sweep.

    Args:
        quantities: how many are held of each contract in a list or a dict: one number, or one for each in the same
            shape. The result is then that of the whole portfolio, and `tolerance` is for one unit of each contract.

    Returns:
        `.price`; `.contract` and `.model`, in which an `Estimate` of the same shape stands in the place of each number
        or array; and the reasons for any that are missing in `.refused`.

    Examples:
        >>> risks = jm.sensitivities(call, model, method=jm.methods.Analytic())
        >>> print(f"{risks.contract.payoff.strike.value:.4f} {risks.model.vol.value:.2f}")
        -0.5323 37.52
    """
    if quantities is not None:
        held, (entries, labels) = _quantities_of(contract, quantities), labelled(contract)
        asked = requests(entries, model, key, method, paths, tolerance, sampler)
        return _Portfolio(_Terms(contract, model), asked, labels, held).sensitivities()

    def one(contract: Any, label: str) -> Sensitivities:
        asked = requests([contract], model, key, method, paths, tolerance, sampler)
        return _Portfolio(_Terms(contract, model), asked, [label], [1.0]).sensitivities()

    return map_book(lambda contracts, labels: list(map(one, contracts, labels)), contract)
