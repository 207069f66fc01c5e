"""The one loop over blocks. Its memory does not depend on their number."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmc.core._autodiff import frozen, precisely
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.core._programs import Source, as_floats, programs_for
from jaxmc.core._stages import Stages, in_stages
from jaxmc.estimation._devices import on_each
from jaxmc.estimation._kernel import Block, Budget, Facts, Kernel, Run
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import Sums, tally

Tally: TypeAlias = Callable[[Int[Array, ""]], Sums]
"""From a block's number to its sums."""

Task: TypeAlias = Callable[..., tuple[Facts, Sums]]
"""From a tree of inputs, a block's number and any static arguments, to the facts of the run and the block's sums."""


def _empty(like: Sums, zeros: Callable[..., Any] = jnp.zeros) -> Sums:
    return jax.tree.map(lambda x: zeros(x.shape, x.dtype), like)


def _advanced(one: Tally, sums: Sums, until: Number, devices: tuple[Any, ...] = ()) -> Sums:
    """`sums` with the blocks up to `until`. Devices take turns at them, and all add up the shares in one order."""

    def share(rank: Number, count: int) -> Sums:
        def unfinished(own: Sums) -> Array:
            return (sums.blocks + own.blocks * count + rank < until) & (own.status < Status.NOT_FINITE.value)

        return jax.lax.while_loop(
            unfinished, lambda own: own.merged(one(sums.blocks + own.blocks * count + rank)), _empty(sums)
        )

    def shared(rank: Array, gather: Callable[[Sums], Sums]) -> Sums:
        return jax.lax.scan(lambda total, own: (total.merged(own), None), sums, gather(share(rank, len(devices))))[0]

    if devices:
        return on_each(devices, shared)
    return jax.lax.while_loop(
        lambda now: (now.blocks < until) & (now.status < Status.NOT_FINITE.value),
        lambda now: now.merged(one(now.blocks)),
        sums,
    )


def run_blocks(one: Tally, like: Sums, facts: Facts, budget: Budget, stratified: bool) -> Statistics:
    """Adds up blocks until the statistics say to stop. `like` gives the shapes of their sums."""

    def looked(sums: Sums) -> tuple[Sums, Array]:
        return sums, Statistics(sums, facts, budget, stratified).next_stop()

    sums, _ = jax.lax.while_loop(
        lambda now: now[0].blocks < now[1],
        lambda now: looked(_advanced(one, *now, budget.devices)),
        looked(_empty(like)),
    )
    return Statistics(sums, facts, budget, stratified)


def simulate(kernel: Kernel, run: Run, valid: Number = True, shape: tuple[int, ...] = ()) -> Summary:
    """Runs `kernel`, whose estimate has `shape`, inside the program that is being traced."""
    sampler, draws, facts = run.sampler, run.sampler._blocks(run.key, run.budget.points), kernel.facts(valid)
    if isinstance(kernel.sample, Block):
        return Statistics(tally(kernel.sample, sampler, None), facts, run.budget, False).summary()
    like = jax.eval_shape(lambda: tally(lambda own: Block(jnp.zeros((*shape, own.size))), sampler, draws(jnp.int32(0))))

    def one(block: Array) -> Sums:
        return tally(kernel.sample, sampler, draws(block))

    found = run_blocks(one, like, facts, run.budget, sampler._stratified).summary()
    if kernel.log_deviation is None:
        return found
    return found._replace(stderr=frozen(found.stderr) * jnp.exp(kernel.log_deviation))


def _stages(leaves: Sequence[Any], structure: Any, task: Task, exact: bool, static: tuple[Hashable, ...]) -> Stages:
    @precisely
    def flat(leaves: list[Array], block: Array) -> tuple[PyTree, PyTree]:
        facts, sums = task(as_floats(jax.tree.unflatten(structure, leaves)), jnp.int32(0) if exact else block, *static)
        return ((facts, sums), None) if exact else ((facts, None), sums)

    return in_stages(flat, leaves)


def _sources(leaves: Sequence[Any], *task: Any) -> Iterator[Source]:
    stages = _stages(leaves, *task)

    def prepare(*leaves: Array) -> tuple[list[Array], PyTree]:
        values, (facts, sums) = stages.prepare(*leaves)
        # One array for all the facts is one transfer to the host.
        return values, (jnp.stack(facts[:-1]), facts.floor_slopes, sums)

    def sample(values: list[Array], sums: Sums, until: Array) -> Sums:
        return _advanced(lambda block: stages.sample(values, block), sums, until)

    if stages.varying is not None:
        yield Source(jax.jit(sample).lower(stages.values, stages.varying, np.int32(0)))
    yield Source(jax.jit(prepare).lower(*leaves), hot=False)


def run_now(task: Task, tree: PyTree, budget: Budget, stratified: bool, exact: bool, *static: Hashable) -> Statistics:
    """Runs a task on concrete inputs. Preparing and sampling are programs of their own, and the rest is NumPy."""
    leaves, structure = jax.tree.flatten(tree)
    *sample, prepare = programs_for(_sources, leaves, structure, task, exact, static)
    values, fixed = prepare(*leaves)
    numbers, floor_slopes, sums = jax.tree.map(np.asarray, fixed)
    facts, budget = Facts._make((*numbers, floor_slopes)), jax.tree.map(np.asarray, budget)
    with np.errstate(all="ignore"):
        found = Statistics(sums if exact else _empty(sample[0].out_info, np.zeros), facts, budget, stratified)
        while not exact and found.sums.blocks < (until := found.next_stop()):
            found = Statistics(
                jax.tree.map(np.asarray, sample[0](values, found.sums, until)), facts, budget, stratified
            )
    return found


def run_traced(task: Task, tree: PyTree, budget: Budget, stratified: bool, exact: bool, *static: Any) -> Statistics:
    """The same, inside the program that is being traced."""
    leaves, structure = jax.tree.flatten(tree)
    stages = _stages(leaves, structure, task, exact, static)
    values, (facts, sums) = stages.prepare(*leaves)
    if exact:
        return Statistics(sums, facts, budget, stratified)
    return run_blocks(lambda block: stages.sample(values, block), stages.varying, facts, budget, stratified)
