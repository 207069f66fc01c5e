"""The verb `implied_vol`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._autodiff import Derivative, frozen, movement, undefined
from jaxmc._errors import InputError, Status
from jaxmc._inputs import Number, Rule, enforce, finite, is_traced, known, number, numbers, positive, replaced
from jaxmc._pricing import finished, run_price
from jaxmc._request import Request, as_floats, estimate_of, report, requests, status_of
from jaxmc.estimation import Estimate
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Sampler

_SCAN, _MOST_ROUNDS = 40, 60


class _Search(NamedTuple):
    """The scan's prices less the target, and their signs where those stand out from the noise; then a bracket."""

    turn: jax.Array
    excess: jax.Array
    signs: jax.Array
    ends: jax.Array
    values: jax.Array
    close: jax.Array


def _with_vol(request: Request, vol: Number) -> Request:
    return request._replace(model=replaced(request.model, vol=vol + jnp.zeros(jnp.shape(request.model.spot))))


def _crossings(signs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where a clear sign differs from the last clear one before it, and where that one is."""
    last = jax.lax.cummax(jnp.where(jnp.abs(signs) == 1, jnp.arange(_SCAN), 0))
    earlier = jnp.append(0, last[:-1])
    return signs * signs[earlier] == -1, earlier


def _verdict(signs: jax.Array) -> jax.Array:
    count, level = jnp.sum(_crossings(signs)[0]), jnp.sum(signs == 0)
    status = jnp.where(count == 0, Status.NO_SOLUTION.value, Status.OK.value)
    return jnp.where((count > 1) | (level > 2), Status.SEVERAL_SOLUTIONS.value, status)


@jax.jit
def _search(request: Request, target: Number, vols: jax.Array) -> _Search:
    """A scan with few paths, then the Illinois method with all of them. One loop serves both, to compile once."""
    request, target, vols = as_floats((request, target, vols))

    def one_round(now: _Search) -> _Search:
        scanning, (changes, earlier) = now.turn < _SCAN, _crossings(now.signs)
        pair = jnp.stack([earlier[jnp.argmax(changes)], jnp.argmax(changes)])
        ends, values = (
            jnp.where(now.turn == _SCAN, *x) for x in ((vols[pair], now.ends), (now.excess[pair], now.values))
        )
        secant = (ends[0] * values[1] - ends[1] * values[0]) / (values[1] - values[0])
        vol = jnp.where(scanning, vols[jnp.minimum(now.turn, _SCAN - 1)], secant)
        blocks = jnp.where(scanning, jnp.minimum(request.budget.blocks, 2), request.budget.blocks)
        summary = _with_vol(request, vol)._replace(budget=replaced(request.budget, blocks=blocks)).simulated()
        excess = summary.value - target
        sign = jnp.where(jnp.abs(excess) <= 4 * summary.stderr, 0.0, jnp.sign(excess))
        crossed = excess * values[1] < 0
        return _Search(
            now.turn + 1,
            now.excess.at[now.turn].set(excess, mode="drop"),
            now.signs.at[now.turn].set(sign, mode="drop"),
            jnp.stack([jnp.where(crossed, ends[1], ends[0]), vol]),
            jnp.stack([jnp.where(crossed, values[1], values[0] / 2), excess]),
            ~scanning & (~(jnp.abs(excess) > 0.01 * summary.stderr) | (jnp.abs(vol - ends[1]) < 1e-12)),
        )

    def unfinished(now: _Search) -> jax.Array:
        return (now.turn < _SCAN) | ((_verdict(now.signs) == 0) & ~now.close & (now.turn < _SCAN + _MOST_ROUNDS))

    empty, pair = jnp.zeros(_SCAN), jnp.array([0.0, 1.0])
    return jax.lax.while_loop(unfinished, one_round, _Search(jnp.int32(0), empty, empty, pair, pair, pair[0] > 0))


def _complaint(status: Status, target: float, vols: np.ndarray, found: _Search) -> str:
    if status == Status.NO_SOLUTION:
        prices = np.asarray(found.excess) + target
        return (
            f"price is {target:.10g}, but vols from {vols[0]:g} to {vols[-1]:g} give {np.nanmin(prices):.6g} to "
            f"{np.nanmax(prices):.6g}; check the price, or widen bounds"
        )
    near = vols[np.asarray(_crossings(found.signs)[0] | (found.signs == 0))]
    listed = ", ".join(f"{vol:.2g}" for vol in near) if len(near) < 5 else f"{near[0]:.2g} to {near[-1]:.2g}"
    return f"price is {target:.10g}, which more than one vol gives (near {listed}); choose one with bounds=(low, high)"


def implied_vol(
    contract: Any,
    model: BlackScholes,
    price: Number,
    key: Any = 0,
    *,
    bounds: Number = (0.005, 4.0),
    method: Method | None = None,
    paths: int | None = None,
    sampler: Sampler | None = None,
) -> Estimate:
    """The flat vol within `bounds` at which `contract` is worth `price`. The model's own vol is not used.

    It can be differentiated twice, by the price and by any other number. The other arguments are those of `price`.

    Raises:
        InputError: if a scan of 40 vols finds no solution, or more than one. Under `jit` or `vmap`, the value is then
            NaN and the status `NO_SOLUTION` or `SEVERAL_SOLUTIONS`.
    """
    if not isinstance(model, BlackScholes):
        raise InputError(f"model is {type(model).__name__}; an implied vol is that of a BlackScholes model")
    target, bounds = number("price", price), numbers("bounds", bounds)
    if target.ndim or bounds.shape != (2,):
        raise InputError("price must be one number and bounds a pair (low, high); use jax.vmap for a batch")
    rising = Rule("bounds", bounds[0], bounds[0] < bounds[1], "the low one must come first")
    enforce([finite("price", target), positive("bounds", bounds), rising])
    (request,) = requests([contract], replaced(model, vol=np.float64(0.2)), key, method, paths, None, sampler)
    vols = frozen(jnp.geomspace(bounds[0], bounds[1], _SCAN))
    found = _search(frozen(request), frozen(target), vols)
    verdict, vol = _verdict(found.signs), found.ends[1]
    if status := status_of(verdict):
        if np.isnan(found.excess).all():
            report(request.rules, run_price(frozen(request)).status)
        raise InputError(_complaint(status, float(known(target)), np.asarray(vols), found))

    ((request, summary),) = finished([_with_vol(request, vol)], [""])
    at_root, step = estimate_of(frozen(summary)), 0.01 * vol
    nearby = (run_price(frozen(_with_vol(request, vol + side * step))).value for side in (1, -1))
    slope = jnp.abs(next(nearby) - next(nearby)) / (2 * step)
    if is_traced((request, target)):
        vol = _with_derivatives(request, target, vol)
    trust = jnp.where((verdict == 0) & jnp.isfinite(at_root.value), 1.0, jnp.nan)
    code = at_root.status if status is not None else jnp.where(verdict == 0, at_root.status, verdict)
    return Estimate(vol * trust, trust * at_root.stderr / slope, at_root.paths, code, trust * at_root.bias / slope)


def _with_derivatives(request: Request, target: Number, vol: jax.Array) -> jax.Array:
    """Each Newton step with the vega held still makes one more order of derivatives right."""
    vega: Number = jnp.nan
    if request.objection(Derivative(((".model.vol",),))) is None:
        vega = jax.jvp(lambda vol: run_price(_with_vol(frozen(request), vol)).value, (vol,), (jnp.ones_like(vol),))[1]
    for _ in range(2):
        vol += movement((target - run_price(_with_vol(request, vol)).value) / vega)
    return vol + undefined(jnp.ones(()), vol, 3)
