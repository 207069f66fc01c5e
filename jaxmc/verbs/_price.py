"""The verb `price`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core._derivatives import Moves, gated, inputs_of, with_jacobians
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, is_traced, known, replaced
from jaxmc.core._programs import call, runs_now
from jaxmc.estimation import Estimate
from jaxmc.estimation._kernel import NOTHING_MOVES, Moving
from jaxmc.estimation._statistics import Summary, stands_out
from jaxmc.methods._method import Method
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._error_slopes import with_error_slopes
from jaxmc.verbs._multilevel import over_levels, suits_levels
from jaxmc.verbs._request import (
    FEW_INPUTS,
    Request,
    estimate_of,
    report,
    requests,
    status_of,
    with_underived_errors,
)
from jaxmc.verbs._slopes import Sloped, forwards_task, run_slopes

_FLOOR = 5e-4
"""A bias is let stand below this share of the value."""


def _with_gradient(request: Request, moving: tuple[int, ...], order: int = 1) -> tuple[Summary, Summary]:
    """Only the value has derivatives here; `with_underived_errors` refuses the others."""
    if request.goes_backwards(moving):
        summary, gradient = request.swept(moving, order=order)
    else:
        summary, slopes = run_slopes(request, forwards_task, moving)
        gradient = tuple(slopes[at].replicates.mean(axis=-1) for at in moving)
    rest = (tuple(np.zeros((*x.shape, *by.shape), by.dtype) for by in gradient) for x in summary[1:])
    return Summary._make((gradient, *rest)), summary


def moving_of(request: Request, moves: Moves) -> Moving:
    if not moves:
        return NOTHING_MOVES
    inputs = inputs_of(request)
    moved = [inputs[place].fields for places in moves for place in places]
    own = {fields[0] == "method" for fields in moved}
    return Moving(False in own, True in own, len(moves), all(x[0] == "model" and x[-1] == "spot" for x in moved))


def _differentiated(request: Request, moves: Moves) -> Any:
    if moves and request.goes_backwards(moves[0]):
        return with_jacobians(lambda moved: _with_gradient(moved, moves[0], len(moves)), moves[1:])(request)
    moving = moving_of(request, moves)
    return with_jacobians(lambda moved: moved.simulated(moving), moves)(request)


def _evaluated(request: Request, moves: Moves) -> Any:
    """A first derivative of the value alone, at concrete inputs, runs in stages as a price does."""
    first = len(moves) == 1 and request.samples_now() and not moving_of(request, moves).own
    if first and (
        request.goes_backwards(moves[0]) or request.method._unseen_by_errors(request.contract, request.model)
    ):
        return jax.device_put(_with_gradient(request, moves[0]))
    return call(_differentiated, request, moves)


def run_price(request: Request) -> Summary:
    if runs_now(request):
        with np.errstate(all="ignore"):
            return request.padded().statistics(Request.tallied).summary()
    return gated(_evaluated, Request.objection, request, request.budget.placement.room)


def is_biased(request: Request, found: Summary | Sloped) -> bool:
    """Whether a sound run needs more steps. A `tolerance` is the price's own limit."""
    if status_of(found.status) != Status.OK:
        return False
    if isinstance(found, Sloped):
        return found.is_biased(request) or is_biased(request, found.summary)
    untargeted = known(request.budget.tolerance) == np.inf
    return untargeted and stands_out(found.replicates, found.signed_biases, _FLOOR * np.abs(known(found.value)).max())


def finished(
    asked: list[Request], labels: list[str], run: Callable[[Request], Any] = run_price, in_levels: bool = False
) -> list[tuple[Request, Any]]:
    """Runs each request, and again with a finer method for as long as that may cure a status that is known now, or a
    bias that stands out from the noise.

    With `in_levels`, finer steps only correct a concrete price, and its request comes back as it was.
    """

    def refined(request: Request, summary: Any, label: str) -> tuple[Request, Any]:
        while (status := status_of(summary.status)) and (
            method := request.method._refined(request.contract, request.model, status)
        ):
            levelled = in_levels and status == Status.BIAS_ABOVE_TOLERANCE and runs_now(request)
            if levelled and suits_levels(request, summary, run):
                summary = over_levels(request, summary, run)
                break
            request = request._replace(method=method)
            summary = run(request)
        while (method := request.method._finer(request.contract, request.model)) and is_biased(request, summary):
            request = request._replace(method=method)
            summary = run(request)
        report(request.rules, summary.status, label)
        return request, summary

    return list(map(refined, asked, [run(request) for request in asked], labels))


def priced(asked: list[Request], labels: list[str]) -> list[Estimate]:
    def estimated(request: Request, summary: Summary) -> Estimate:
        terms, estimate = (request.contract, request.model), estimate_of(summary)
        unseen = request.method._unseen_by_errors(*terms)
        found = with_underived_errors(estimate, unseen or terms, 0 if unseen else FEW_INPUTS)
        if is_traced(request.method) and request.method._error_fields(request.contract):
            return replaced(found, stderr=with_error_slopes(estimate.stderr, request))
        return found

    return [estimated(*run) for run in finished(asked, labels, in_levels=True)]


def is_entry(node: Any) -> bool:
    return not isinstance(node, list | tuple | dict)


def entries_of(book: Any) -> list[Any]:
    return jax.tree.leaves(book, is_entry)


def labelled(book: Any) -> tuple[list[Any], list[str]]:
    """A book's contracts, and their labels for messages."""
    paths = [path for path, _ in jax.tree.leaves_with_path(book, is_entry)]
    return entries_of(book), [f"contract{jax.tree_util.keystr(path)}: " * bool(path) for path in paths]


def map_book(function: Callable[[list[Any], list[str]], list[Any]], book: Any) -> Any:
    """Gives `function` the book's contracts, with labels for messages, and returns its results in the book's shape."""
    result = jax.tree.unflatten(jax.tree.structure(book, is_entry), function(*labelled(book)))
    # JAX sorts a dict's keys; give them back in the caller's order.
    return {name: result[name] for name in book} if type(book) is dict else result


def price(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: Method | None = None,
    paths: int | None = None,
    tolerance: Number = None,
    sampler: Sampler | None = None,
) -> Any:
    """Estimates today's value of `contract` under `model`. It works under `jit`, `vmap` and `grad`.

    Args:
        contract: a contract, or a list or dict of contracts to price from the same draws.
        model: how the market moves.
        key: a JAX key or an integer seed. The same arguments give the same result.
        method: one of `jaxmc.methods`; by default the fastest that is right for the contract.
        paths: the number of paths, rounded up as the sampler needs; 65,536 by default. With `tolerance` it is the cap,
            2**26 by default.
        tolerance: the standard error to reach. It also limits the method's bias.
        sampler: `Sobol()`, the default, or `PseudoRandom()`.

    Returns:
        An `Estimate`, or the same container of them.

    Raises:
        InputError: if a concrete input is not valid. A traced one gives NaN and `Status.BAD_INPUT`.

    Examples:
        >>> print(f"{jm.price(call, model).value:.3f}")
        10.451
    """
    return map_book(
        lambda contracts, labels: priced(requests(contracts, model, key, method, paths, tolerance, sampler), labels),
        contract,
    )
