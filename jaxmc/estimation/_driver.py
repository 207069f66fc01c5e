"""The one loop over blocks: sums, standard errors and the decision to stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, as_key, count, epsilon, number
from jaxmc.estimation._devices import on_each
from jaxmc.sampling._samplers import REPLICATES, Draws, PseudoRandom, Sampler, Sobol

DEFAULT_PATHS = 2**16
MAX_PATHS = 2**26
"""The cap on a run with a tolerance, unless `paths` sets another."""

_POINTS = 64
"""Points to a replicate in a full block: 2,048 paths, whose working arrays fit the processor's second-level cache."""

_FEWEST_BLOCKS = 2
_FEWEST_PAYING = 32
_MOST_EMPTY_BLOCKS = 2**11
_MOST_UNEVEN_BLOCKS = 2**9
_LARGEST_SHARE, _FARTHEST = 0.2, 20.0
"""An error bar is in doubt if one path has this share of the sum of squares, and is this many deviations out."""

_SLIGHT, _UNSEEN = 1e-3, 3.0
"""If that path adds less than this share of the value, a few more like it are counted as bias instead."""

_FORWARD_SIGMAS, _FORWARD_SLACK = 6.0, 1e-3
_ROUNDING = 8
_MOST_TURNS = 16
"""Blocks that a device runs between two exchanges of sums."""


class Block(NamedTuple):
    """What a kernel makes of one block of draws.

    `values` has paths on its last axis; leading axes are separate estimates. `bias` is this block's estimate of the
    mean error: one number or, if it is noisy, one for each path. `paying`, if given, counts the paths that took part
    in an event that might be too rare to see. `forward_error` is each path's relative excess over the forward, which
    should have mean zero.
    """

    values: jax.Array
    bias: Number = 0.0
    status: Number = Status.OK.value
    paying: Number = None
    forward_error: Number = 0.0


class Kernel(NamedTuple):
    """A prepared method.

    `size` is that of the largest terms that cancel in a value, which sets the rounding error. The holder can take
    `floor` today instead of the simulated value. The preparation may add an `outside_error` and a `bias`. Of the
    simulated value, `settled` is paid today. `shape` is that of the estimate. `loss` is by how much a fitted rule may
    leave the value low, which can also be what keeps it under the floor.
    """

    sample: Callable[[Draws], Block]
    size: Number = 0.0
    status: Number = Status.OK.value
    floor: Number = -math.inf
    outside_error: Number = 0.0
    bias: Number = 0.0
    settled: Number = 0.0
    shape: tuple[int, ...] = ()
    loss: Number = 0.0


class Budget(eqx.Module):
    """How long to run: `blocks` blocks, or fewer once `tolerance` is met. A tolerance of infinity is none.

    `devices`, if there are any, share the blocks.
    """

    blocks: Number
    tolerance: Number
    points: int = eqx.field(static=True)
    devices: tuple[Any, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(paths: int | None, tolerance: Number, sampler: Sampler, devices: tuple[Any, ...] = ()) -> "Budget":
        paths = count("paths", paths) if paths is not None else DEFAULT_PATHS if tolerance is None else MAX_PATHS
        points = min(max(1 << (-(-paths // REPLICATES) - 1).bit_length(), 2), _POINTS)
        blocks = -(-paths // (REPLICATES * points))
        if sampler._stratified:
            blocks = 1 << (blocks - 1).bit_length()
        return Budget(blocks, number("tolerance", jnp.inf if tolerance is None else tolerance), points, devices)


class Run(NamedTuple):
    """The simulation that a kernel is prepared for. `spare_key` is independent of its draws."""

    sampler: Sampler
    budget: Budget
    key: jax.Array
    spare_key: jax.Array

    @staticmethod
    def of(sampler: Sampler, budget: Budget, key: Any) -> "Run":
        return Run(sampler, budget, *jax.random.split(as_key(key)))

    def first_draws(self, blocks: int) -> Draws:
        """The run's own first blocks, joined into one."""
        draws = self.sampler._blocks(self.key, self.budget.points)
        one = draws(jnp.int32(0))
        numbers = jnp.arange(blocks, dtype=jnp.int32)
        return one._replace(size=blocks * one.size, bits=lambda at: jax.vmap(lambda n: draws(n).bits(at))(numbers))

    def spare(self, stream: int, paths: int, sampler: Sampler) -> "Run":
        """An independent run, one for each `stream`, of whole blocks."""
        key, spare_key = jax.random.split(jax.random.fold_in(self.spare_key, stream))
        return Run(sampler, Budget.of(paths, None, PseudoRandom()), key, spare_key)

    def spare_draws(self, stream: int, paths: int) -> Draws:
        spare = self.spare(stream, paths, Sobol())
        return spare.first_draws(spare.budget.blocks)


class Summary(NamedTuple):
    """A finished run, all in floats. The spread of the derivatives of `replicates` is the error of a derivative.

    `settled` is the part of the value that is paid today, and `lean` the signed part of the bias that the paths show.
    """

    value: jax.Array
    stderr: jax.Array
    paths: jax.Array
    status: jax.Array
    bias: jax.Array
    replicates: jax.Array
    settled: jax.Array
    lean: jax.Array


class _Sums(NamedTuple):
    """Sums are taken around the first block's mean, so that squares do not cancel."""

    blocks: jax.Array
    centre: jax.Array
    by_replicate: jax.Array
    squares: jax.Array
    farthest: jax.Array
    bias: jax.Array
    forward_error: jax.Array
    paying: jax.Array
    status: jax.Array


def _sums_of(block: Block, sampler: Sampler) -> _Sums:
    samples = sampler._samples(block.values)
    centre = frozen(samples.mean(axis=(-2, -1)))
    centred = samples - centre[..., None, None]
    by_replicate = centred.mean(axis=-1)
    status = jnp.maximum(block.status, jnp.where(jnp.all(jnp.isfinite(by_replicate)), 0, Status.NOT_FINITE.value))
    paying = jnp.asarray(_FEWEST_PAYING if block.paying is None else block.paying, jnp.int32)
    bias, forward = (
        sampler._samples(x).mean(axis=-1) if jnp.ndim(x) else jnp.zeros(REPLICATES) + x
        for x in (block.bias, frozen(block.forward_error))
    )
    squares, farthest = (centred**2).mean(axis=(-2, -1)), frozen(jnp.abs(centred)).max(axis=(-2, -1))
    return _Sums(jnp.int32(1), centre, by_replicate, squares, farthest, bias, forward, paying, status.astype(jnp.int32))


def _added(sums: _Sums, one: _Sums) -> _Sums:
    centre = jnp.where(sums.blocks == 0, one.centre, sums.centre)
    offset = one.centre - centre
    return _Sums(
        sums.blocks + 1,
        centre,
        sums.by_replicate + one.by_replicate + offset[..., None],
        sums.squares + one.squares + offset * (offset + 2 * one.by_replicate.mean(axis=-1)),
        jnp.maximum(sums.farthest, one.farthest),
        sums.bias + one.bias,
        sums.forward_error + one.forward_error,
        jnp.minimum(sums.paying + one.paying, _FEWEST_PAYING),
        jnp.maximum(sums.status, one.status),
    )


def _looped(summed: Callable[[Any], _Sums], unfinished: Callable[[_Sums], Any], start: _Sums, budget: Budget) -> _Sums:
    """Devices take the next few blocks each. All then add them up in order, and stop where one device would have."""
    if not budget.devices:
        return jax.lax.while_loop(unfinished, lambda sums: _added(sums, summed(sums.blocks)), start)
    count = len(budget.devices)

    def shared(rank: jax.Array, gather: Callable[[Any], Any]) -> _Sums:
        def one_round(sums: _Sums) -> _Sums:
            # With a tolerance, rounds grow with the run, so that little is wasted at the stop.
            wanted = jnp.minimum(
                jnp.where(budget.tolerance < jnp.inf, sums.blocks, budget.blocks), budget.blocks - sums.blocks
            )
            turns = jnp.clip(-(-wanted // count), 1, _MOST_TURNS).astype(jnp.int32)

            def own(turn: jax.Array, rows: _Sums) -> _Sums:
                found = summed(sums.blocks + turn * count + rank)
                return jax.tree.map(lambda row, new: row.at[turn].set(new), rows, found)

            empty = jax.tree.map(lambda like: jnp.zeros((_MOST_TURNS, *like.shape), like.dtype), start)
            found = gather(jax.lax.fori_loop(jnp.int32(0), turns, own, empty))

            def next_one(now: _Sums) -> _Sums:
                turn, device = divmod(now.blocks - sums.blocks, count)
                return _added(now, jax.tree.map(lambda rows: rows[device, turn], found))

            return jax.lax.while_loop(
                lambda now: (now.blocks < sums.blocks + turns * count) & unfinished(now), next_one, sums
            )

        return jax.lax.while_loop(unfinished, one_round, start)

    return on_each(budget.devices, shared)


def simulate(kernel: Kernel, run: Run, valid: Number = True) -> Summary:
    """Runs `kernel` on block after block. Memory does not depend on their number."""
    sampler, budget = run.sampler, run.budget
    draws = sampler._blocks(run.key, budget.points)
    zero = jnp.zeros((), jnp.int32)

    def summed(number: jax.Array) -> _Sums:
        return _sums_of(kernel.sample(draws(number)), sampler)

    outputs, per_replicate = (
        kernel.shape,
        jax.eval_shape(sampler._samples, np.zeros(REPLICATES * budget.points)).shape[-1],
    )
    targeted = budget.tolerance < jnp.inf

    def moments(sums: _Sums) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean, and its standard error in two parts: what more paths would shrink, and what they would not."""
        blocks = jnp.maximum(sums.blocks, 1).astype(float)
        offset = sums.by_replicate.mean(axis=-1) / blocks
        if sampler._stratified:
            variance = jnp.var(sums.by_replicate / blocks, axis=-1, ddof=1) / REPLICATES
        else:
            variance = (sums.squares / blocks - offset**2) / (blocks * REPLICATES * per_replicate - 1)
        mean = sums.centre + offset
        rounding = _ROUNDING * epsilon() * (jnp.abs(mean) + kernel.size)
        return mean, safe_sqrt(variance), frozen(jnp.hypot(rounding, kernel.outside_error))

    def outlier(sums: _Sums) -> jax.Array:
        """What one path adds to the mean, if it carries so much of the variance that more like it may be unseen."""
        if outputs:
            return jnp.zeros(())
        blocks, (_, noise, rounding) = jnp.maximum(sums.blocks, 1).astype(float), moments(sums)
        count = blocks * (REPLICATES * per_replicate)
        variance = sums.squares / blocks - (sums.by_replicate.mean() / blocks) ** 2
        stands_out = sums.farthest**2 > variance * jnp.maximum(_LARGEST_SHARE * count, _FARTHEST**2)
        return jnp.where(stands_out & (noise > rounding), sums.farthest / count, 0.0)

    def uneven(sums: _Sums) -> jax.Array:
        return jnp.any(outlier(sums) > _SLIGHT * jnp.abs(moments(sums)[0]))

    def unfinished(sums: _Sums) -> jax.Array:
        _, noise, rounding = moments(sums)
        error = jnp.max(jnp.hypot(noise, rounding))
        may_stop = targeted & (sums.blocks >= _FEWEST_BLOCKS) & (sums.paying >= _FEWEST_PAYING)
        may_stop &= ~uneven(sums) | (sums.blocks >= _MOST_UNEVEN_BLOCKS)
        if sampler._stratified:
            may_stop &= (sums.blocks & (sums.blocks - 1)) == 0
        # Give up early when even the best possible rate of convergence would miss the tolerance by far.
        share = sums.blocks.astype(float) / jnp.asarray(budget.blocks, float)
        best = jnp.max(noise) * share ** (1.5 if sampler._stratified else 0.5)
        hopeless = (best > 4 * budget.tolerance) | jnp.any((rounding >= budget.tolerance) & (noise <= rounding))
        done = may_stop & ((error <= budget.tolerance) | (hopeless & (sums.blocks >= 16 * _FEWEST_BLOCKS)))
        done |= targeted & (sums.paying == 0) & (sums.blocks >= _MOST_EMPTY_BLOCKS)
        return (sums.blocks < budget.blocks) & (sums.status < Status.NOT_FINITE.value) & ~done

    status = jnp.where(valid, kernel.status, Status.BAD_INPUT.value).astype(jnp.int32)
    nothing = jnp.zeros(outputs)
    row = jnp.zeros(REPLICATES)
    start = _Sums(zero, nothing, jnp.zeros((*outputs, REPLICATES)), nothing, nothing, row, row, zero, status)
    sums = _looped(summed, unfinished, start, budget)

    mean, noise, rounding = moments(sums)
    blocks = jnp.maximum(sums.blocks, 1).astype(float)
    room = frozen(mean - kernel.floor)
    lean, lean_error = jnp.mean(sums.bias) / blocks, jnp.std(frozen(sums.bias)) / (blocks * math.sqrt(REPLICATES - 1))
    bias = frozen(jnp.where(room > 0, jnp.abs(jnp.minimum(lean, room)), jnp.maximum(room - lean, 0)))
    bias += frozen(jnp.where(room > 0, kernel.bias + kernel.loss, jnp.maximum(room + kernel.loss, 0.0)))
    replicates = jnp.where(room[..., None] <= 0, kernel.floor, sums.centre[..., None] + sums.by_replicate / blocks)
    mean, noise = jnp.where(room <= 0, kernel.floor, mean), jnp.where(room + 5 * noise <= 0, 0.0, noise)
    stderr = safe_sqrt(noise**2 + rounding**2)
    status, forward = sums.status, sums.forward_error / blocks
    allowed = _FORWARD_SIGMAS * jnp.std(forward) / math.sqrt(REPLICATES - 1) + _FORWARD_SLACK
    simulated = jnp.all(room > 0) & (sums.paying >= _FEWEST_PAYING)
    for happened, code in (
        (jnp.any(stderr > budget.tolerance), Status.TOLERANCE_NOT_REACHED),
        (jnp.any(bias - 2 * lean_error > budget.tolerance), Status.BIAS_ABOVE_TOLERANCE),
        (sums.paying < _FEWEST_PAYING, Status.NO_PAYOFF_SEEN),
        (simulated & uneven(sums), Status.HEAVY_TAIL),
        (simulated & (jnp.abs(forward.mean()) > allowed), Status.FORWARD_MISSED),
    ):
        status = jnp.maximum(status, jnp.where(happened, code.value, 0).astype(jnp.int32))
    bias += jnp.where(simulated, _UNSEEN * outlier(sums), 0.0)
    # A product, not a selection, so that the derivatives of a failed run are NaN too.
    trust = jnp.where(status >= Status.NOT_FINITE.value, jnp.nan, 1.0)
    paths = sums.blocks.astype(float) * (REPLICATES * budget.points)
    today = jnp.where(room <= 0, kernel.floor, kernel.settled), jnp.where(room <= 0, 0.0, lean)
    return Summary(mean * trust, stderr * trust, paths, status.astype(float), bias * trust, replicates * trust, *today)
