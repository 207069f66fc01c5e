"""The verb `price`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmc._autodiff import forward_only
from jaxmc._inputs import Number, all_hold
from jaxmc._request import Request, as_floats, estimate_of, report, requests, status_of
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import Summary, simulate
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Sampler


def _simulated(request: Request) -> Summary:
    run = request.run()
    return simulate(request.method._prepare(request.contract, request.model, run), run, all_hold(request.rules()))


@jax.jit
def _run(request: Request) -> Summary:
    return forward_only(_simulated, request.permit)(as_floats(request))


def _finished(request: Request, summary: Summary, label: str) -> Estimate:
    """Runs again with a finer method for as long as that may cure a status that is known now."""
    while (status := status_of(summary.status)) and (method := request.method._refined(request.contract, status)):
        request = request._replace(method=method)
        summary = _run(request)
    report(request, summary.status, label)
    return estimate_of(summary)


def priced(asked: list[Request], labels: list[str]) -> list[Estimate]:
    # Every run is dispatched before any is awaited, so that the host's work overlaps the device's.
    summaries = [_run(request) for request in asked]
    return list(map(_finished, asked, summaries, labels))


def map_book(function: Callable[[list[Any], list[str]], list[Any]], book: Any) -> Any:
    """Gives `function` the book's contracts, with labels for messages, and returns its results in the book's shape."""
    if not isinstance(book, list | tuple | dict):
        return function([book], [""])[0]
    entries, shape = jax.tree.flatten_with_path(book, lambda node: not isinstance(node, list | tuple | dict))
    labels = [f"contract{jax.tree_util.keystr(path)}: " for path, _ in entries]
    result = jax.tree.unflatten(shape, function([entry for _, entry in entries], labels))
    # JAX sorts a dict's keys; give them back in the caller's order.
    return {name: result[name] for name in book} if type(book) is dict else result


def price(
    contract: Any,
    model: BlackScholes,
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
    """
    return map_book(
        lambda contracts, labels: priced(requests(contracts, model, key, method, paths, tolerance, sampler), labels),
        contract,
    )
