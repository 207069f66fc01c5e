"""Gradients by reverse mode, in memory that does not grow with the paths.

Each block is differentiated by the prepared values that it reads. Those derivatives are added up, and the sums are
pulled back through the preparation once (Savine 2018).
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, in_a_row, precisely
from jaxmc.core._compiling import Source
from jaxmc.core._inputs import Number, is_traced, replaced, swapped
from jaxmc.core._programs import as_floats, programs_for
from jaxmc.core._stages import in_stages
from jaxmc.estimation._driver import run_blocks, run_sampling, sampling_source
from jaxmc.estimation._kernel import Block, Budget, Facts, Kernel, Run
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import Sums, sums_of, tally
from jaxmc.sampling._samplers import PAIRS, REPLICATES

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


class _Sweep:
    """The three stages of a gradient by the leaves at the places `moving`: `prepared`, `summed` and `pulled`.

    The derivatives by all the prepared values are one vector, since each array would be more kernels to compile.
    With `points`, those of a budget from `by_pairs`, each derivative has a first axis for the pairs of replicates.
    If the method has a bias, that axis goes on with the derivatives of the bias, by pair too.
    """

    def __init__(
        self, leaves: list[Any], structure: Any, prepare: Prepare, moving: tuple[int, ...], points: int | None
    ) -> None:
        seen = list[tuple[Run, bool, bool]]()

        @precisely
        def whole(leaves: list[Array], stretch: Array, pair: Array, coarse: Array) -> tuple[PyTree, PyTree]:
            kernel, run, valid = prepare(as_floats(jax.tree.unflatten(structure, leaves)))
            if isinstance(block := kernel.sample, Block):
                seen.append((run, False, is_traced(block.bias)))
                return (kernel.facts(valid), block), None
            if points is None:
                draws = run.sampler._blocks(run.key, run.budget.points)(stretch)
            else:
                draws = run.sampler._pairs(run.key, points // PAIRS)(stretch, pair)
            found = block(draws._replace(coarse=coarse))
            seen.append((run, kernel.has_levels, kernel.has_levels or is_traced(found.bias)))
            return (kernel.facts(valid), None), found

        self.stages = in_stages(whole, leaves, 3)
        run, self.has_levels, biased = seen[0]
        self.moving, self.active, self.sampler = moving, self.stages.active(moving), run.sampler
        moves = biased and (bool(self.active) or self.stages.varying is None)
        self.rows = () if points is None else (PAIRS * (1 + moves),)
        size = sum(self.stages.values[at].size for at in self.active)
        self.slopes = jax.ShapeDtypeStruct((*self.rows, size), jnp.result_type(float))

    def prepared(self, leaves: Sequence[Array]) -> tuple[list[Array], Facts, Block | None, Callable[..., PyTree]]:
        """The prepared values, the facts, the block of an exact method, and the way back from them."""

        def moved(*moved: Array) -> tuple[PyTree, PyTree]:
            values, (facts, exact) = self.stages.prepare(*swapped(leaves, self.moving, moved))
            own = [jnp.asarray(x, float) for x in ((0.0, 0.0) if exact is None else exact[:2])]
            return (in_a_row([values[at] for at in self.active]), facts.floor, *own), (values, facts, exact)

        _, pull, (values, facts, exact) = jax.vjp(moved, *(leaves[at] for at in self.moving), has_aux=True)
        return values, facts, exact, pull

    def like(self) -> Sums:
        sums = jax.eval_shape(lambda block: sums_of(block, self.sampler._samples), self.stages.varying)
        return sums._replace(slopes=self.slopes)

    def summed(self, values: list[Array], stretch: Array) -> Sums:
        def one(row: Array) -> tuple[Block, Array]:
            """The later rows are for the value with its bias: on the coarse level, if there is one."""
            coarse, pair = jnp.divmod(row, PAIRS)

            def mean(moved: list[Array]) -> tuple[Array, Block]:
                block = self.stages.sample(swapped(values, self.active, moved), stretch, pair, coarse)
                return block.values.mean() + (coarse * block.bias.mean() if self.rows else 0.0), block

            gradient, block = jax.grad(mean, has_aux=True)([values[at] for at in self.active])
            return block, in_a_row(gradient)

        def with_change(fine: Block, coarse: Block) -> Block:
            change = coarse.values - fine.values
            return fine._replace(bias=change + jnp.expand_dims(fine.bias, range(fine.bias.ndim, change.ndim)))

        if not self.rows:
            block, gradient = one(zero := jnp.int32(0))
            if self.has_levels:
                block = with_change(block, self.stages.sample(frozen(values), stretch, zero, zero + 1))
            return sums_of(block, self.sampler._samples)._replace(slopes=gradient)
        count = max(self.rows[0], PAIRS * (1 + self.has_levels))
        blocks, gradients = jax.lax.map(one, jnp.arange(count, dtype=jnp.int32))
        fine, coarse = (jax.tree.map(operator.itemgetter(part), blocks) for part in (slice(PAIRS), slice(PAIRS, None)))
        gradients = gradients[: self.rows[0]]
        if self.rows[0] > PAIRS:
            gradients = jnp.concatenate([gradients[:PAIRS], gradients[PAIRS:] - gradients[:PAIRS]])
        return _joined(with_change(fine, coarse) if self.has_levels else fine, self.sampler)._replace(slopes=gradients)

    def pulled(self, pull: Callable[..., PyTree], cotangents: PyTree) -> tuple[Array, ...]:
        return (jax.vmap(pull) if self.rows else pull)(cotangents)


def _cotangents(found: Statistics) -> PyTree:
    """By row, the derivatives by the prepared values, by the floor, and by an exact value and its bias."""
    rows = found.sums.slopes.shape[:-1]
    own = found.xp.asarray(np.arange(*rows) < PAIRS if rows else 1, found.blocks.dtype)
    slopes = found.settled(found.sums.slopes, 0.0)
    return slopes, found.settled(0 * own, own), *(found.settled(x * found.blocks, 0.0) for x in (own, 1 - own))


def _sources(leaves: list[Any], *terms: Any) -> Iterator[Source]:
    sweep, ways_back = _Sweep(leaves, *terms), list[Any]()

    def prepare(*leaves: Array) -> tuple[list[Array], Facts, list[Array]]:
        values, facts, _, pull = sweep.prepared(leaves)
        tape, way_back = jax.tree.flatten(pull)
        ways_back.append(way_back)
        return values, facts, tape

    def pull(tape: list[Array], cotangents: PyTree) -> tuple[Array, ...]:
        return sweep.pulled(jax.tree.unflatten(ways_back[0], tape), cotangents)

    yield sampling_source(precisely(sweep.summed), sweep.stages.values, sweep.like())
    yield (first := Source.of(jax.jit(precisely(prepare)), *leaves))
    weight = jax.ShapeDtypeStruct(sweep.rows, jnp.result_type(float))
    yield Source.of(jax.jit(precisely(pull)), first.lowered.out_info[2], (sweep.slopes, *[weight] * 3))


def swept(
    prepare: Prepare, tree: PyTree, moving: tuple[int, ...], budget: Budget, paired: bool = False
) -> tuple[Summary, tuple[Array, ...]]:
    """The summary of a run, and the derivatives of its value by the leaves of `tree` at the places `moving`.

    If the budget is `paired` by `by_pairs`, each derivative has a row for each pair of replicates; then, if the method
    has a bias, as many for that of the bias.
    """
    (leaves, structure), points = jax.tree.flatten(tree), budget.points if paired else None
    sweep = _Sweep(leaves, structure, prepare, moving, points)
    values, facts, exact, pull = sweep.prepared(leaves)
    if exact is not None:
        nothing = jnp.zeros_like(sweep.slopes)
        found = Statistics(tally(exact, sweep.sampler, None)._replace(slopes=nothing), facts, budget, False)
    else:
        found = run_blocks(partial(sweep.summed, values), sweep.like(), facts, budget, sweep.sampler._stratified)
    return found.summary(), sweep.pulled(pull, _cotangents(found))


def swept_now(
    prepare: Prepare, tree: PyTree, moving: tuple[int, ...], budget: Budget, stratified: bool, paired: bool = False
) -> tuple[Summary, tuple[np.ndarray, ...]]:
    """The same for concrete inputs and a method that draws paths, with each stage a program of its own."""
    (leaves, structure), points = jax.tree.flatten(tree), budget.points if paired else None
    sample, first, pull = programs_for(_sources, leaves, structure, prepare, moving, points)
    values, facts, tape = first(*leaves)
    found = run_sampling(sample, values, jax.tree.map(np.asarray, facts), budget, stratified)
    with np.errstate(all="ignore"):
        return found.summary(), jax.tree.map(np.asarray, pull(tape, _cotangents(found)))


def _joined(blocks: Block, sampler: Any) -> Sums:
    """The sums of a stretch, from its blocks, stacked."""
    bias, forward = (x if x.ndim > 1 else x.mean() for x in (blocks.bias, blocks.forward_error))
    block = Block(blocks.values, bias, blocks.status.max(), blocks.paying, forward)
    block = block if blocks.paying is None else block._replace(paying=blocks.paying.sum())
    return sums_of(block, lambda values: _by_replicate(sampler._samples(values)))
