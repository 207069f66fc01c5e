"""The verb `implied_vol`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import frozen, tangent_of, undefined
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, Rule, enforce, finite, is_traced, known, number, numbers, positive, replaced
from jaxmc.core._programs import as_floats
from jaxmc.estimation import Estimate
from jaxmc.methods._method import Method
from jaxmc.models import BlackScholes
from jaxmc.sampling._samplers import Sampler
from jaxmc.verbs._price import finished, run_price
from jaxmc.verbs._request import Request, estimate_of, report, requests, status_of, with_underived_errors

_SCAN, _PROBES, _MOST_ROUNDS = 40, 24, 160
_GOLDEN = 0.382


class _Search(NamedTuple):
    """The `vols` tried, in order and padded with infinity; their prices less the target, the signs of those where they
    stand out from the noise, and whether they took `all_paths`. Then the bracket of the solution, once there is one."""

    turn: jax.Array
    vols: jax.Array
    excess: jax.Array
    signs: jax.Array
    all_paths: jax.Array
    bracketed: jax.Array
    ends: jax.Array
    values: jax.Array
    close: jax.Array


def _with_vol(request: Request, vol: Number) -> Request:
    return request._replace(model=replaced(request.model, vol=vol + jnp.zeros(jnp.shape(request.model.spot))))


def _last_clear(signs: jax.Array) -> jax.Array:
    return jax.lax.cummax(jnp.where(jnp.abs(signs) == 1, jnp.arange(len(signs)), 0))


def _crossings(signs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where a clear sign differs from the last clear one before it, and where that one is."""
    earlier = jnp.append(0, _last_clear(signs)[:-1])
    return signs * signs[earlier] == -1, earlier


def _verdict(signs: jax.Array) -> jax.Array:
    """Prices within noise of the target are one solution if they lead from one side to the other. They are several if
    they turn back, or lie on a plateau."""
    sides = signs[_last_clear(signs)] * signs[::-1][_last_clear(signs[::-1])][::-1]
    count, touches, level = jnp.sum(_crossings(signs)[0]), (signs == 0) & (sides == 1), (signs == 0) & (sides != -1)
    status = jnp.where(count == 0, Status.NO_SOLUTION.value, Status.OK.value)
    return jnp.where((count > 1) | touches.any() | (level.sum() > 2), Status.SEVERAL_SOLUTIONS.value, status)


def _probe(now: _Search) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether the scan leaves a doubt; and the vol that would settle it, with its place in the scan.

    A price within noise of the target gets more paths. A peak or a trough that could hide two solutions between its
    neighbours gets a golden-section step.
    """
    unclear = (now.signs == 0) & ~now.all_paths & (_verdict(now.signs) != Status.OK.value)
    before, size, after = (now.signs[1:-1] * now.excess[k : len(now.vols) - 2 + k] for k in range(3))
    turns = (size > 0) & (size <= jnp.minimum(before, after)) & (2 * size < jnp.maximum(before, after))
    low, middle, high = jax.lax.dynamic_slice(now.vols, (jnp.argmin(jnp.where(turns, size, jnp.inf)),), (3,))
    between = middle + _GOLDEN * (jnp.where(high - middle > middle - low, high, low) - middle)
    place = jnp.where(unclear.any(), jnp.argmax(unclear), len(now.vols) - 1)
    doubt = unclear.any() | (turns.any() & jnp.isinf(now.vols[-1]))
    return doubt, jnp.where(unclear.any(), now.vols[place], between), place


@jax.jit
def _search(request: Request, target: Number, vols: jax.Array) -> _Search:
    """A scan with few paths, probes with all, then the Illinois method. One loop serves them, to compile once."""
    request, target, vols = as_floats((request, target, vols))

    def one_round(now: _Search) -> _Search:
        scanning, (doubt, probed, place), (changes, earlier) = now.turn < _SCAN, _probe(now), _crossings(now.signs)
        solving, pair = ~scanning & ~doubt, jnp.stack([earlier[jnp.argmax(changes)], jnp.argmax(changes)])
        ends = jnp.where(now.bracketed, now.ends, now.vols[pair])
        values = jnp.where(now.bracketed, now.values, now.excess[pair])
        secant = (ends[0] * values[1] - ends[1] * values[0]) / (values[1] - values[0])
        vol = jnp.where(scanning, vols[jnp.minimum(now.turn, _SCAN - 1)], jnp.where(solving, secant, probed))
        blocks = jnp.where(scanning, jnp.minimum(request.budget.blocks, 2), request.budget.blocks)
        summary = _with_vol(request, vol)._replace(budget=replaced(request.budget, blocks=blocks)).simulated()
        excess = summary.value - target
        error = summary.stderr if request.method._simulates else summary.bias
        sign = jnp.where(jnp.abs(excess) <= 4 * error, 0.0, jnp.sign(excess))
        place = jnp.where(scanning, now.turn, jnp.where(solving, len(now.vols), place))
        found = zip(now[1:5], (vol, excess, sign, blocks == request.budget.blocks), strict=True)
        tried = [row.at[place].set(entry, mode="drop") for row, entry in found]
        order, crossed = jnp.argsort(tried[0]), excess * values[1] < 0
        return _Search._make(
            (
                now.turn + 1,
                *(row[order] for row in tried),
                solving,
                jnp.stack([jnp.where(crossed, ends[1], ends[0]), vol]),
                jnp.stack([jnp.where(crossed, values[1], values[0] / 2), excess]),
                solving & (~(jnp.abs(excess) > 0.01 * error) | (jnp.abs(vol - ends[1]) < 1e-12)),
            )
        )

    def unfinished(now: _Search) -> jax.Array:
        goes_on = _probe(now)[0] | ((_verdict(now.signs) == 0) & ~now.close)
        return (now.turn < _SCAN) | (goes_on & (now.turn < _MOST_ROUNDS))

    empty, pair, no = jnp.full(_SCAN + _PROBES, jnp.nan), jnp.array([0.0, 1.0]), jnp.array(False)
    start = _Search(jnp.int32(0), jnp.full_like(empty, jnp.inf), empty, empty, empty > 0, no, pair, pair, no)
    return jax.lax.while_loop(unfinished, one_round, start)


def _complaint(status: Status, target: float, found: _Search) -> str:
    tried = np.isfinite(found.vols)
    vols, excess = np.asarray(found.vols)[tried], np.asarray(found.excess)[tried]
    if status == Status.NO_SOLUTION:
        at_an_end = np.nanargmin(np.abs(excess)) in (0, len(vols) - 1)
        return (
            f"price is {target:.10g}, but vols from {vols[0]:g} to {vols[-1]:g} give {np.nanmin(excess) + target:.6g} "
            f"to {np.nanmax(excess) + target:.6g}; check the price{', or widen bounds' * at_an_end}"
        )
    changes, earlier = (np.asarray(row)[tried] for row in _crossings(found.signs))
    between = vols - excess * (vols - vols[earlier]) / np.where(changes, excess - excess[earlier], np.inf)
    near = between[changes] if changes.sum() > 1 else between[changes | (np.asarray(found.signs)[tried] == 0)]
    listed = ", ".join(f"{vol:.3g}" for vol in near) if len(near) < 5 else f"{near[0]:.2g} to {near[-1]:.2g}"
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

    Args:
        contract: any contract on one asset.
        model: a `BlackScholes`.
        price: the contract's value today.
        bounds: the least and the greatest vol to try, as fractions.

    Returns:
        An `Estimate` of the vol, as a fraction.

    Raises:
        InputError: if a scan of the vols finds no solution, or more than one. Under `jit` or `vmap`, the value is then
            NaN and the status `NO_SOLUTION` or `SEVERAL_SOLUTIONS`.

    Examples:
        >>> print(f"{jm.implied_vol(call, model, 12.336, method=jm.methods.Analytic()).value:.4f}")
        0.2500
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
        raise InputError(_complaint(status, float(known(target)), found))

    ((request, summary),) = finished([_with_vol(request, vol)], [""])
    at_root, step = estimate_of(frozen(summary)), 0.01 * vol
    nearby = (run_price(frozen(_with_vol(request, vol + side * step))).value for side in (1, -1))
    slope = jnp.abs(next(nearby) - next(nearby)) / (2 * step)
    if is_traced((request, target)):
        vol = _with_derivatives(request, target, vol)
    trust = jnp.where((verdict == 0) & jnp.isfinite(at_root.value), 1.0, jnp.nan)
    code = at_root.status if status is not None else jnp.where(verdict == 0, at_root.status, verdict)
    estimate = Estimate(vol * trust, trust * at_root.stderr / slope, at_root.paths, code, trust * at_root.bias / slope)
    return with_underived_errors(estimate, (request, target))


def _with_derivatives(request: Request, target: Number, vol: jax.Array) -> jax.Array:
    """Each Newton step with the vega held still makes one more order of derivatives right."""
    vega: Number = jnp.nan
    if request.objection(Derivative.along("model.vol")) is None:
        vega = jax.jvp(lambda vol: run_price(_with_vol(frozen(request), vol)).value, (vol,), (jnp.ones_like(vol),))[1]
    for _ in range(2):
        vol += tangent_of((target - run_price(_with_vol(request, vol)).value) / vega)
    return vol + undefined(jnp.ones(()), vol, 3)
