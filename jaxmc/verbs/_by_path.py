"""The verbs that give a result for each path: `path_values` and `stopping_times`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._derivatives import Moves, gated, with_jacobians
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import all_hold, flag
from jaxmc.core._programs import call
from jaxmc.estimation._driver import simulate
from jaxmc.estimation._kernel import Moving
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import Sums, sums_of
from jaxmc.methods._method import Method, Need
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws, Sampler
from jaxmc.verbs._price import finished, map_book, moving_of
from jaxmc.verbs._request import Request, fixed, report, requests


def _values(request: Request, moving: Moving, blocks: int, by_level: bool) -> tuple[Array, Summary]:
    kernel, run, valid = request.prepared(moving)

    def one(draws: Draws) -> tuple[Array, Sums]:
        assert callable(kernel.sample)
        block = kernel.sample(draws)
        levels = block.values[None] if block.levels is None else block.levels
        return levels if by_level else block.values, sums_of(frozen(block), run.sampler._samples)

    values, sums = run.by_block(one, blocks)
    terms = kernel.scalars(valid), run.budget, run.sampler._stratified
    found = Statistics(sums.gathered(jnp.ones(blocks, bool)), *terms)
    return found.by_path(jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)), frozen(found.summary())


def _differentiated(request: Request, moves: Moves, *static: Any) -> Any:
    moving = moving_of(request, moves)
    return with_jacobians(lambda moved: _values(moved, moving, *static), moves)(request)


def path_values(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: Method | None = None,
    paths: int | None = None,
    sampler: Sampler | None = None,
    by_level: bool = False,
) -> Any:
    """One discounted value for each path, whose mean is the `price` from the same arguments.

    These are the method's own samples, after its smoothing and its controls, and not the payoffs. So their derivatives
    are unbiased wherever those of `price` are allowed, through barriers and exercise too. `Sobol` paths are not
    independent: use `sampler=PseudoRandom()` if you work out a standard error yourself.

    Args:
        paths: rounded up as for `price`, to 64 at least.
        by_level: adds a first axis for the levels of an extrapolation over exercise dates or contours, finest first.

    Returns:
        An array with paths on its last axis; for a list or dict of contracts, the same container of them.

    Examples:
        >>> values = jm.path_values(jm.Touch(5, 1, lower=90), model, paths=4096)
        >>> print(values.shape, f"{values.mean():.2f}")
        (4096,) 2.71
    """

    def one(request: Request, label: str) -> Array:
        static, values = (request.budget.blocks, flag("by_level", by_level)), []

        def evaluated(given: Request, moves: Moves) -> Any:
            return call(_differentiated, given, moves, *static)

        def run(request: Request) -> Summary:
            found, summary = gated(evaluated, Request.objection, request, request.budget.placement.room)
            values.append(found)
            return summary

        finished([request], [label], run)
        return values[-1]

    def each(contracts: list[Any], labels: list[str]) -> list[Array]:
        return list(map(one, requests(contracts, model, key, method, paths, None, sampler, Need.PATHS), labels))

    return map_book(each, contract)


class StoppingTimes(NamedTuple):
    """By path, when the contract ends and the spots then: infinity and NaN for one that just lapses."""

    times: Float[Array, " paths"]
    spots: Float[Array, " paths *assets"]


def _stopped(request: Request, blocks: int) -> tuple[Array, Array, Array]:
    contract, model, run = request.contract, request.model, request.run()
    times, spots, status = run.by_block(request.method._stops(contract, model, run), blocks)
    times, spots = times.ravel(), spots.reshape(-1, *jnp.shape(model.spot))
    if contract._style.exercisable:
        # Exercise today is decided once, on the estimate.
        kernel = request.prepared()[0]
        today = (kernel.floor > 0) & (simulate(kernel, run).value <= kernel.floor)
        times, spots = jnp.where(today, 0.0, times), jnp.where(today, jnp.asarray(model.spot)[None], spots)
    status = jnp.where(all_hold(request.rules()), jnp.max(status), Status.BAD_INPUT.value).astype(float)
    trust = jnp.where(status >= Status.NOT_FINITE.value, jnp.nan, 1.0)
    return trust * times, trust * spots, status


def stopping_times(
    contract: Any,
    model: Model,
    key: Any = 0,
    *,
    method: Method | None = None,
    paths: int | None = None,
    sampler: Sampler | None = None,
) -> Any:
    """By path, the exercise, call or hit that ends the contract, on risk-neutral paths without weights.

    A payment at maturity counts as an exercise, but a knock-in's rebate does not. Exercise follows the fitted rule of
    the finest level. The arguments are those of `price`; `ContourWalk` has only weighted paths, so the default for its
    contracts is the next best method. Times jump with the inputs, so they have no derivatives.

    Returns:
        `.times` in years, infinite where the contract lapses, and the `.spots` then, or NaN.

    Examples:
        >>> stops = jm.stopping_times(jm.Bermudan(jm.Put(100), [0.5, 1]), model, paths=4096)
        >>> print(f"{np.mean(stops.times == 0.5):.2f}")
        0.21
    """

    def one(request: Request, label: str) -> StoppingTimes:
        if request.contract._style.watches_extreme:
            raise InputError(f"{label}contract is a {type(request.contract).__name__}, which always runs to maturity")
        reason = "stopping times jump with the inputs, so they have no derivatives; differentiate path_values instead"
        times, spots, status = fixed(_stopped, reason, request, request.budget.blocks)
        report(request.rules, status, label)
        return StoppingTimes(times, spots)

    def each(contracts: list[Any], labels: list[str]) -> list[StoppingTimes]:
        return list(map(one, requests(contracts, model, key, method, paths, None, sampler, Need.STOPS), labels))

    return map_book(each, contract)
