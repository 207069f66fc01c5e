"""The verb `hitting_times`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, all_hold
from jaxmc.methods import ContourBridge
from jaxmc.methods._method import Need
from jaxmc.methods.contours._bridge import contour_family
from jaxmc.methods.contours._sampled import SampledHits
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._price import map_book
from jaxmc.verbs._request import Request, fixed, report, requests


class HittingTimes(NamedTuple):
    """By path, the time of the first hit and the spot then: infinity and NaN for a path that never hits.

    For a `ContourBridge` with sloping contours, the core contours are `contours * exp(growth * t)`. A search takes
    so many `rounds` for a path, on average.
    """

    times: jax.Array
    spots: jax.Array
    growth: Number = None
    contours: Number = None
    rounds: Number = None


def _drawn(request: Request, blocks: int) -> tuple[jax.Array, ...]:
    run, method = request.run(), request.method
    assert isinstance(method, SampledHits)
    valid = all_hold(request.rules())
    hits = run.by_block(method._hits(request.contract, request.model), blocks)
    status = jnp.where(valid, jnp.max(hits.status), Status.BAD_INPUT.value).astype(float)
    times = jnp.where(status > 0, jnp.nan, jnp.where(hits.hit, hits.time, jnp.inf))
    return times.ravel(), jnp.where(times < jnp.inf, hits.spot, jnp.nan).ravel(), status, jnp.mean(hits.work)


def hitting_times(
    contract: Any,
    model: BlackScholes,
    key: Any = 0,
    *,
    method: SampledHits | None = None,
    paths: int | None = None,
    sampler: Sampler | None = None,
) -> Any:
    """The first hits that `price` draws from the same arguments.

    `method` is `ContourBridge()`, `BrownianBridge()` or `Dirichlet()`: by default the first that fits. A list
    or dict of contracts gives the same container of `HittingTimes`; under `ContourBridge("single-hit")` they are
    those of the very same paths.

    Returns:
        With an entry for each path, `.times` in years, infinite without a hit, and the `.spots` there; and the
        contours' `.growth`, with their levels today in `.contours`; and the mean `.rounds` of the search.

    Examples:
        >>> hits = jm.hitting_times(jm.Touch(5, 1, lower=90), model, paths=4096)
        >>> print(f"{np.mean(hits.times <= 1):.1f}")
        0.5
    """

    def one(request: Request, label: str) -> HittingTimes:
        reason = "sampled hits jump with the inputs, so they have no derivatives; differentiate price instead"
        times, spots, status, rounds = fixed(_drawn, reason, request, request.budget.blocks)
        report(request.rules, status, label)
        if isinstance(request.method, ContourBridge) and request.method.variant != "vertical":
            growth, contours = contour_family(request.method, request.contract, request.model)
            return HittingTimes(times, spots, growth, contours, rounds)
        return HittingTimes(times, spots, rounds=rounds)

    return map_book(
        lambda contracts, labels: list(
            map(one, requests(contracts, model, key, method, paths, None, sampler, Need.HITS), labels)
        ),
        contract,
    )
