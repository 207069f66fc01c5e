"""Gradients by reverse mode, in memory that does not grow with the paths.

Each block is differentiated by the prepared values that it reads. Those derivatives are added up, and the sums are
pulled back through the preparation once (Savine 2018).
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import closure_converted, frozen, have_derivatives, in_a_row, precisely
from jaxmc.core._compiling import Source
from jaxmc.core._inputs import Number, is_traced, replaced, swapped
from jaxmc.core._programs import as_floats, programs_for
from jaxmc.estimation._devices import Placement
from jaxmc.estimation._driver import run_blocks, run_sampling, sampling_source
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run, Scalars
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import Sums, sums_of, tally
from jaxmc.sampling._samplers import PAIRS, REPLICATES, Sampler

Prepare: TypeAlias = Callable[[PyTree], tuple[Kernel, Run, Number]]
"""From a tree of inputs to the kernel, its run and whether the inputs are valid."""

_SHARED_POINTS = 8
"""Such blocks make stretches of 4,096 paths."""


def by_pairs(budget: Budget, shared: bool = False) -> Budget:
    """The same number of paths, or the fewest that will do, in stretches of `PAIRS` blocks.

    If the program is to be `shared` among runs of any length, the blocks have one size.
    """
    points = _SHARED_POINTS if shared else max(min(budget.blocks * budget.points // PAIRS, budget.points), 2)
    return replaced(budget, blocks=-(-budget.blocks * budget.points // (PAIRS * points)), points=PAIRS * points)


def _by_replicate(samples: Float[Array, "pairs rows points"]) -> Float[Array, "replicates samples"]:
    return jnp.swapaxes(samples.reshape(PAIRS, 2, 2, -1), 1, 2).reshape(REPLICATES, -1)


class _Sweep(NamedTuple):
    """The sampling stage of a gradient. Its `blocks` have the structure of a function of a stretch, a pair and a level,
    whose leaves are the prepared values. Those at the places `active` have derivatives.

    The derivatives by all of them are one vector, since each array would be more kernels to compile. For a budget from
    `by_pairs`, it has `rows` for the pairs of replicates; and if the method has a bias, as many for those of the bias.
    """

    blocks: Any
    active: list[int]
    rows: tuple[int, ...]
    has_levels: bool
    sampler: Sampler
    placement: Placement

    def summed(self, values: list[Array], stretch: Array) -> Sums:
        def one(coarse: Array, pair: Array) -> tuple[Block, Array]:
            """The second level is for the value with its bias: on the coarse level, if there is one."""

            def mean(moved: list[Array]) -> tuple[Array, Block]:
                block = self.blocks.unflatten(swapped(values, self.active, moved))(stretch, pair, coarse)
                return block.values.mean() + (coarse * block.bias.mean() if self.rows else 0.0), block

            gradient, block = jax.grad(mean, has_aux=True)([values[at] for at in self.active])
            return block, in_a_row(gradient)

        def with_change(fine: Block, coarse: Block) -> Block:
            change = coarse.values - fine.values
            return fine._replace(bias=change + jnp.expand_dims(fine.bias, range(fine.bias.ndim, change.ndim)))

        if not self.rows:
            block, gradient = one(zero := jnp.int32(0), zero)
            if self.has_levels:
                block = with_change(block, self.blocks.unflatten(frozen(values))(stretch, zero, zero + 1))
            return sums_of(block, self.sampler._samples)._replace(slopes=gradient)
        levels = jnp.arange(max(self.rows[0] // PAIRS, 1 + self.has_levels), dtype=jnp.int32)
        blocks, gradients = jax.lax.map(lambda level: self.placement.mapped(partial(one, level), PAIRS), levels)
        fine, coarse = (jax.tree.map(operator.itemgetter(level), blocks) for level in (0, -1))
        gradients = (
            jnp.concatenate([gradients[0], gradients[1] - gradients[0]]) if self.rows[0] > PAIRS else gradients[0]
        )
        return _joined(with_change(fine, coarse) if self.has_levels else fine, self.sampler)._replace(slopes=gradients)

    def pulled(self, pull: Callable[..., PyTree], cotangents: PyTree) -> tuple[Array, ...]:
        return (jax.vmap(pull) if self.rows else pull)(cotangents)


class _Prepared(NamedTuple):
    """The prepared `values`, the block of an `exact` method, and the way to `pull` cotangents back from them."""

    sweep: _Sweep
    values: list[Array]
    scalars: Scalars
    exact: Block | None
    pull: Callable[..., PyTree]

    def zeros(self) -> Array:
        return jnp.zeros((*self.sweep.rows, sum(self.values[at].size for at in self.sweep.active)))


def _prepared(
    leaves: Sequence[Array], structure: Any, prepare: Prepare, moving: tuple[int, ...], points: int | None
) -> _Prepared:
    """For a gradient by the leaves at the places `moving`. Given `points`, the budget is from `by_pairs`."""
    sweeps = list[_Sweep]()

    @precisely
    def moved(*moved: Array) -> tuple[PyTree, PyTree]:
        kernel, run, valid = prepare(jax.tree.unflatten(structure, swapped(as_floats(leaves), moving, moved)))
        sample, scalars, biases = kernel.sample, kernel.scalars(valid), list[Number]()
        draws = (
            run.sampler._pairs(run.key, points // PAIRS) if points else run.sampler._blocks(run.key, run.budget.points)
        )

        def block(stretch: Array, pair: Array, coarse: Array) -> Block:
            assert callable(sample)
            found = sample(draws(*(stretch, pair)[: 1 + bool(points)])._replace(coarse=coarse))
            biases.append(found.bias)
            return found._replace(bias=jnp.asarray(found.bias, float))

        exact = sample if isinstance(sample, Block) else None
        values, blocks = jax.tree.flatten(None if exact else closure_converted(block, *[jnp.int32(0)] * 3))
        active = np.flatnonzero(have_derivatives(values)).tolist()
        biased = is_traced(exact.bias) if exact else bool(active) and (kernel.has_levels or is_traced(biases))
        sweeps.append(
            _Sweep(
                blocks,
                active,
                (PAIRS * (1 + biased),) if points else (),
                kernel.has_levels,
                run.sampler,
                run.budget.placement,
            )
        )
        own = [jnp.asarray(x, float) for x in (exact[:2] if exact else (0.0, 0.0))]
        return (in_a_row([values[at] for at in active]), scalars.floor, *own), (values, scalars, exact)

    _, pull, (values, scalars, exact) = jax.vjp(moved, *(jnp.asarray(leaves[at], float) for at in moving), has_aux=True)
    return _Prepared(sweeps[0], values, scalars, exact, pull)


def _cotangents(found: Statistics) -> PyTree:
    """By row, the derivatives by the prepared values, by the floor, and by an exact value and its bias."""
    rows = found.sums.slopes.shape[:-1]
    own = found.xp.asarray(np.arange(*rows) < PAIRS if rows else 1, found.blocks.dtype)
    slopes = found.settled(found.sums.slopes, 0.0)
    return slopes, found.settled(0 * own, own), *(found.settled(x * found.blocks, 0.0) for x in (own, 1 - own))


def _sources(leaves: list[Any], width: int, *terms: Any) -> Iterator[Source]:
    seen = list[Any]()

    def prepare(*leaves: Array) -> tuple[list[Array], Scalars, list[Array]]:
        found = _prepared(leaves, *terms)
        tape, way_back = jax.tree.flatten(found.pull)
        seen.extend((found.sweep, way_back, jax.eval_shape(found.zeros)))
        return found.values, found.scalars, tape

    def pull(tape: list[Array], cotangents: PyTree) -> tuple[Array, ...]:
        return sweep.pulled(jax.tree.unflatten(way_back, tape), cotangents)

    yield (first := Source.of(jax.jit(prepare), *leaves))
    (sweep, way_back, slopes), (values, _, tape) = seen, first.lowered.out_info
    yield sampling_source(sweep.summed, values, sweep.placement, width)
    weight = jax.ShapeDtypeStruct(sweep.rows, jnp.result_type(float))
    yield Source.of(jax.jit(precisely(pull)), tape, (slopes, *[weight] * 3))


def swept(
    prepare: Prepare, tree: PyTree, moving: tuple[int, ...], budget: Budget, paired: bool = False
) -> tuple[Summary, tuple[Array, ...]]:
    """The summary of a run, and the derivatives of its value by the leaves of `tree` at the places `moving`.

    If the budget is `paired` by `by_pairs`, each derivative has a row for each pair of replicates; then, if the method
    has a bias, as many for that of the bias.
    """
    (leaves, structure), points = jax.tree.flatten(tree), budget.points if paired else None
    sweep, values, scalars, exact, pull = prepared = _prepared(leaves, structure, prepare, moving, points)
    if exact is not None:
        found = Statistics(tally(exact, sweep.sampler, None)._replace(slopes=prepared.zeros()), scalars, budget, False)
        if paired:
            # Without paths, all pairs are the same.
            distinct = sweep.pulled(pull, jax.tree.map(lambda rows: rows[::PAIRS], _cotangents(found)))
            return found.summary(), tuple(jnp.repeat(rows, PAIRS, axis=0) for rows in distinct)
    else:
        found = run_blocks(partial(sweep.summed, values), scalars, budget, sweep.sampler._stratified)
    return found.summary(), sweep.pulled(pull, _cotangents(found))


def swept_now(
    prepare: Prepare, tree: PyTree, moving: tuple[int, ...], budget: Budget, stratified: bool, paired: bool = False
) -> tuple[Summary, tuple[np.ndarray, ...]]:
    """The same for concrete inputs and a method that draws paths, with each stage a program of its own."""
    (leaves, structure), points = jax.tree.flatten(tree), budget.points if paired else None
    first, sample, pull = programs_for(_sources, leaves, budget.width, structure, prepare, moving, points)
    values, scalars, tape = first(*leaves)
    found = run_sampling(sample, values, jax.tree.map(np.asarray, scalars), budget, stratified)
    with np.errstate(all="ignore"):
        return found.summary(), jax.tree.map(np.asarray, pull(tape, _cotangents(found)))


def _joined(blocks: Block, sampler: Any) -> Sums:
    """The sums of a stretch, from its blocks, stacked."""
    bias, forward = (x if x.ndim > 1 else x.mean() for x in (blocks.bias, blocks.forward_error))
    block = Block(blocks.values, bias, blocks.status.max(), blocks.paying, forward)
    block = block if blocks.paying is None else block._replace(paying=blocks.paying.sum())
    return sums_of(block, lambda values: _by_replicate(sampler._samples(values)))
