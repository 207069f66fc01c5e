"""The one loop over blocks: sums, standard errors and the decision to stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._autodiff import frozen, safe_sqrt
from jaxmc._errors import Status
from jaxmc._inputs import Number, as_key, count, epsilon, number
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
_ROUNDING = 8
_MOST_TURNS = 16
"""Blocks that a device runs between two exchanges of sums."""


class Block(NamedTuple):
    """What a kernel makes of one block of draws.

    `values` has paths on its last axis; leading axes are separate estimates. `bias` is this block's estimate of the
    mean error: one number or, if it is noisy, one for each path. `paying`, if given, counts the paths that took part
    in an event that might be too rare to see.
    """

    values: jax.Array
    bias: Number = 0.0
    status: Number = Status.OK.value
    paying: Number = None


class Kernel(NamedTuple):
    """A prepared method.

    `size` is that of the largest terms that cancel in a value, which sets the rounding error. The holder can take
    `floor` today instead of the simulated value. The preparation may add an `outside_error` and a `bias`. Of the
    simulated value, `settled` is paid today. `shape` is that of the estimate.
    """

    sample: Callable[[Draws], Block]
    size: Number = 0.0
    status: Number = Status.OK.value
    floor: Number = -math.inf
    outside_error: Number = 0.0
    bias: Number = 0.0
    settled: Number = 0.0
    shape: tuple[int, ...] = ()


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
    bias: jax.Array
    paying: jax.Array
    status: jax.Array


def _sums_of(block: Block, sampler: Sampler) -> _Sums:
    samples = sampler._samples(block.values)
    centre = frozen(samples.mean(axis=(-2, -1)))
    centred = samples - centre[..., None, None]
    by_replicate = centred.mean(axis=-1)
    status = jnp.maximum(block.status, jnp.where(jnp.all(jnp.isfinite(by_replicate)), 0, Status.NOT_FINITE.value))
    paying = jnp.asarray(_FEWEST_PAYING if block.paying is None else block.paying, jnp.int32)
    bias = sampler._samples(block.bias).mean(axis=-1) if jnp.ndim(block.bias) else jnp.zeros(REPLICATES) + block.bias
    squares = (centred**2).mean(axis=(-2, -1))
    return _Sums(jnp.int32(1), centre, by_replicate, squares, bias, paying, status.astype(jnp.int32))


def _added(sums: _Sums, one: _Sums) -> _Sums:
    centre = jnp.where(sums.blocks == 0, one.centre, sums.centre)
    offset = one.centre - centre
    return _Sums(
        sums.blocks + 1,
        centre,
        sums.by_replicate + one.by_replicate + offset[..., None],
        sums.squares + one.squares + offset * (offset + 2 * one.by_replicate.mean(axis=-1)),
        sums.bias + one.bias,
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

    def unfinished(sums: _Sums) -> jax.Array:
        _, noise, rounding = moments(sums)
        error = jnp.max(jnp.hypot(noise, rounding))
        may_stop = targeted & (sums.blocks >= _FEWEST_BLOCKS) & (sums.paying >= _FEWEST_PAYING)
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
    start = _Sums(zero, nothing, jnp.zeros((*outputs, REPLICATES)), nothing, jnp.zeros(REPLICATES), zero, status)
    sums = _looped(summed, unfinished, start, budget)

    mean, noise, rounding = moments(sums)
    blocks = jnp.maximum(sums.blocks, 1).astype(float)
    room = frozen(mean - kernel.floor)
    lean, lean_error = jnp.mean(sums.bias) / blocks, jnp.std(frozen(sums.bias)) / (blocks * math.sqrt(REPLICATES - 1))
    bias = frozen(jnp.where(room > 0, jnp.abs(jnp.minimum(lean, room)), jnp.maximum(room - lean, 0)))
    bias += jnp.where(room > 0, frozen(jnp.asarray(kernel.bias, float)), 0.0)
    replicates = jnp.where(room[..., None] <= 0, kernel.floor, sums.centre[..., None] + sums.by_replicate / blocks)
    mean, noise = jnp.where(room <= 0, kernel.floor, mean), jnp.where(room + 5 * noise <= 0, 0.0, noise)
    stderr = safe_sqrt(noise**2 + rounding**2)
    status = sums.status
    for happened, code in (
        (jnp.any(stderr > budget.tolerance), Status.TOLERANCE_NOT_REACHED),
        (jnp.any(bias - 2 * lean_error > budget.tolerance), Status.BIAS_ABOVE_TOLERANCE),
        (sums.paying < _FEWEST_PAYING, Status.NO_PAYOFF_SEEN),
    ):
        status = jnp.maximum(status, jnp.where(happened, code.value, 0).astype(jnp.int32))
    # A product, not a selection, so that the derivatives of a failed run are NaN too.
    trust = jnp.where(status >= Status.NOT_FINITE.value, jnp.nan, 1.0)
    paths = sums.blocks.astype(float) * (REPLICATES * budget.points)
    today = jnp.where(room <= 0, kernel.floor, kernel.settled), jnp.where(room <= 0, 0.0, lean)
    return Summary(mean * trust, stderr * trust, paths, status.astype(float), bias * trust, replicates * trust, *today)
