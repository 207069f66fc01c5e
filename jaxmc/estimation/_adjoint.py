"""Gradients by reverse mode, in memory that does not grow with the paths.

Each block is differentiated by the prepared values that it reads. Those derivatives are added up, and the sums are
pulled back through the preparation once (Savine 2018).
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._inputs import Number, replaced
from jaxmc.core._loops import for_reverse_mode
from jaxmc.core._stages import in_stages
from jaxmc.estimation._driver import run_blocks
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import Sums, sums_of, tally
from jaxmc.sampling._samplers import PAIRS, REPLICATES


def by_pairs(budget: Budget) -> Budget:
    """The same number of paths, or the fewest that will do, in stretches of `PAIRS` blocks."""
    points = max(min(budget.blocks * budget.points // PAIRS, budget.points), 2)
    return replaced(budget, blocks=-(-budget.blocks * budget.points // (PAIRS * points)), points=PAIRS * points)


def _by_replicate(samples: Float[Array, "pairs rows points"]) -> Float[Array, "replicates samples"]:
    return jnp.swapaxes(samples.reshape(PAIRS, 2, 2, -1), 1, 2).reshape(REPLICATES, -1)


def swept(
    prepare: Callable[[PyTree], tuple[Kernel, Run, Number]],
    tree: PyTree,
    moving: Sequence[int],
    stretches: Budget | None = None,
) -> tuple[Summary, tuple[Array, ...]]:
    """The summary of a run, and the derivatives of its value by the leaves of `tree` at the places `moving`.

    `prepare` gives the kernel, its run and whether the inputs are valid. With `stretches`, a budget from `by_pairs`,
    each derivative has a first axis: its estimate from each pair of replicates.
    """
    (leaves, structure), runs = jax.tree.flatten(tree), list[Run]()

    def whole(leaves: list[Array], stretch: Array, pair: Array) -> tuple[PyTree, PyTree]:
        kernel, run, valid = prepare(jax.tree.unflatten(structure, leaves))
        runs.append(run)
        if isinstance(kernel.sample, Block):
            return (kernel.facts(valid), run.budget, kernel.sample), None
        if stretches is None:
            draws = run.sampler._blocks(run.key, run.budget.points)(stretch)
        else:
            draws = run.sampler._pairs(run.key, stretches.points // PAIRS)(stretch, pair)
        return (kernel.facts(valid), run.budget, None), kernel.sample(draws)

    with for_reverse_mode():
        stages = in_stages(whole, leaves, 2)
    active, sampler = stages.active(moving), runs[0].sampler

    def prepared(*moved: Array) -> tuple[PyTree, PyTree]:
        values, (facts, budget, exact) = stages.prepare(*_swapped(leaves, moving, moved))
        own = 0.0 if exact is None else exact.values
        return ([values[at] for at in active], facts.floor, jnp.asarray(own, float)), (values, facts, budget, exact)

    (moved, _, _), pull, (values, facts, budget, exact) = jax.vjp(
        prepared, *(leaves[at] for at in moving), has_aux=True
    )

    def one(stretch: Array, pair: Array) -> tuple[Block, list[Array]]:
        def mean(moved: list[Array]) -> tuple[Array, Block]:
            block = stages.sample(_swapped(values, active, moved), stretch, pair)
            return block.values.mean(), block

        gradient, block = jax.grad(mean, has_aux=True)(moved)
        return block, gradient

    def summed(stretch: Array) -> Sums:
        if stretches is None:
            block, gradient = one(stretch, jnp.int32(0))
            return sums_of(block, sampler._samples)._replace(slopes=gradient)
        blocks, gradients = jax.lax.map(lambda pair: one(stretch, pair), jnp.arange(PAIRS, dtype=jnp.int32))
        return _joined(blocks, sampler)._replace(slopes=gradients)

    rows = () if stretches is None else (PAIRS,)
    nothing = [jnp.zeros((*rows, *x.shape), x.dtype) for x in moved]
    if exact is not None:
        found = Statistics(tally(exact, sampler, None)._replace(slopes=nothing), facts, budget, False)
    else:
        like = jax.eval_shape(lambda block: sums_of(block, sampler._samples), stages.varying)._replace(slopes=nothing)
        found = run_blocks(summed, like, facts, stretches or budget, sampler._stratified)
    slopes = [found.settled(total, 0.0) for total in found.sums.slopes]
    weights = found.settled(jnp.zeros(rows), 1.0), found.settled(jnp.ones(rows) * found.blocks, 0.0)
    return found.summary(), (jax.vmap(pull) if rows else pull)((slopes, *weights))


def _swapped(items: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    return list((dict(enumerate(items)) | dict(zip(places, new, strict=True))).values())


def _joined(blocks: Block, sampler: Any) -> Sums:
    """The sums of a stretch, from its blocks, stacked."""
    bias, forward = (x if x.ndim > 1 else x.mean() for x in (blocks.bias, blocks.forward_error))
    block = Block(blocks.values, bias, blocks.status.max(), blocks.paying, forward)
    block = block if blocks.paying is None else block._replace(paying=blocks.paying.sum())
    return sums_of(block, lambda values: _by_replicate(sampler._samples(values)))
