"""The one loop over blocks. Its memory does not depend on their number."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Int, PyTree

from jaxmc.core._autodiff import precisely
from jaxmc.core._compiling import Source
from jaxmc.core._cores import lanes_for, side_by_side
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.core._programs import as_floats, programs_for
from jaxmc.estimation._devices import Placement, on_each
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run, Scalars
from jaxmc.estimation._statistics import Statistics, Summary
from jaxmc.estimation._sums import Sums, tally

Tally: TypeAlias = Callable[[Int[Array, ""]], Sums]
"""From a block's number to its sums."""

Task: TypeAlias = Callable[..., tuple[Scalars, Tally]]
"""From a tree of inputs and any static arguments, to the facts of the run and a tally. That must be a pytree whose
leaves are all that the preparation hands on."""


def _empty(like: Sums, zeros: Callable[..., Any] = jnp.zeros) -> Sums:
    return jax.tree.map(lambda x: zeros(x.shape, x.dtype), like)


class _Adder:
    """Adds up the blocks of a tally: so many `lanes` side by side, and on each of the `devices` in turn."""

    def __init__(self, one: Tally, placement: Placement, width: int) -> None:
        # Traced once, and here: on a mesh of devices, a block's number has another type than a tally was made for.
        jaxpr, self.like = jax.make_jaxpr(lambda block: one(block), return_shape=True)(jnp.int32(0))
        self.one = jax.jit(lambda block: jax.tree.unflatten(jax.tree.structure(self.like), jaxpr_as_fun(jaxpr)(block)))
        self.devices, self.lanes = placement.devices, placement.lanes(self.one, jnp.int32(0), width)

    def _strided(self, first: Array, until: Array, stride: int) -> Sums:
        def turn(both: tuple[Sums, Sums | None]) -> tuple[Sums, Sums | None]:
            total, lost = both
            numbers = first + stride * (total.blocks + jnp.arange(self.lanes, dtype=jnp.int32))
            if self.lanes == 1:
                more = self.one(numbers[0])
            else:
                more = jax.vmap(self.one)(jnp.where(numbers < until, numbers, numbers[0])).gathered(numbers < until)
            return (total.merged(more), None) if lost is None else total.compensated(more, lost)

        def unfinished(both: tuple[Sums, Sums | None]) -> Array:
            return (first + stride * both[0].blocks < until) & (both[0].status < Status.NOT_FINITE.value)

        empty = _empty(self.like)
        return jax.lax.while_loop(unfinished, turn, (empty, empty if empty.centre.dtype == jnp.float32 else None))[0]

    def between(self, first: Array, until: Array) -> Sums:
        """All devices add up their shares in one order."""

        def shared(rank: Array, gather: Callable[[Sums], Sums]) -> Sums:
            shares = gather(self._strided(first + rank, until, len(self.devices)))
            return jax.lax.scan(lambda total, own: (total.merged(own), None), _empty(self.like), shares)[0]

        return on_each(self.devices, shared) if self.devices else self._strided(first, until, 1)


def run_blocks(one: Tally, scalars: Scalars, budget: Budget, stratified: bool) -> Statistics:
    """Adds up blocks until the statistics say to stop."""
    adder = _Adder(one, budget.placement, budget.width)

    def looked(sums: Sums) -> tuple[Sums, Array]:
        return sums, Statistics(sums, scalars, budget, stratified).next_stop()

    sums, _ = jax.lax.while_loop(
        lambda now: now[0].blocks < now[1],
        lambda now: looked(now[0].merged(adder.between(now[0].blocks, now[1]))),
        looked(_empty(adder.like)),
    )
    return Statistics(sums, scalars, budget, stratified)


def simulate(kernel: Kernel, run: Run, valid: Number = True) -> Summary:
    """Runs `kernel` inside the program that is being traced."""
    sampler, draws, scalars = run.sampler, run.sampler._blocks(run.key, run.budget.points), kernel.scalars(valid)
    if isinstance(kernel.sample, Block):
        return Statistics(tally(kernel.sample, sampler, None), scalars, run.budget, False).summary()

    def one(block: Array) -> Sums:
        return tally(kernel.sample, sampler, draws(block))

    return run_blocks(one, scalars, run.budget, sampler._stratified).summary()


def sampling_source(
    one: Callable[[list[Array], Array], Sums], values: Sequence[Any], placement: Placement, width: int
) -> Source:
    """The program that adds up a range of blocks. `one` takes prepared `values` and a block's number to its sums."""

    @precisely
    def sample(values: list[Array], first: Array, until: Array) -> Sums:
        return _Adder(functools.partial(one, values), placement, width).between(first, until)

    return Source.of(jax.jit(sample), values, np.int32(0), np.int32(0))


def run_sampling(program: Any, values: list[Array], scalars: Scalars, budget: Budget, stratified: bool) -> Statistics:
    """`run_blocks` for a compiled `sampling_source`. Each core takes a range of the blocks, and the rest is NumPy."""
    budget, lanes = jax.tree.map(np.asarray, budget), lanes_for(program)
    with np.errstate(all="ignore"):
        found = Statistics(_empty(program.out_info, np.zeros), scalars, budget, stratified)
        while found.sums.blocks < (until := found.next_stop()):
            edges = np.unique(np.linspace(found.sums.blocks, until, lanes + 1).astype(np.int32))
            shares = side_by_side([functools.partial(program, values, *ends) for ends in itertools.pairwise(edges)])
            found = Statistics(functools.reduce(Sums.merged, shares, found.sums), scalars, budget, stratified)
    return found


def _sources(
    leaves: Sequence[Any], structure: Any, task: Task, exact: bool, static: tuple[Hashable, ...], *spread: Any
) -> Iterator[Source]:
    tallies = list[Any]()

    @precisely
    def prepare(*leaves: Array) -> tuple[list[Array], PyTree]:
        scalars, one = task(as_floats(jax.tree.unflatten(structure, leaves)), *static)
        values, shape = jax.tree.flatten(None if exact else one)
        tallies.append(shape)
        # One array for all the facts is one transfer to the host.
        return values, (jnp.stack(scalars[:-1]), scalars.floor_slopes, one(jnp.int32(0)) if exact else None)

    yield (first := Source.of(jax.jit(prepare), *leaves))
    if not exact:
        yield sampling_source(
            lambda values, block: tallies[0].unflatten(values)(block), first.lowered.out_info[0], *spread
        )


def run_now(task: Task, tree: PyTree, budget: Budget, stratified: bool, exact: bool, *static: Hashable) -> Statistics:
    """Runs a task on concrete inputs. Preparing and sampling are programs of their own."""
    leaves, structure = jax.tree.flatten(tree)
    prepare, *sample = programs_for(_sources, leaves, structure, task, exact, static, budget.placement, budget.width)
    values, fixed = prepare(*leaves)
    numbers, floor_slopes, sums = jax.tree.map(np.asarray, fixed)
    scalars = Scalars._make((*numbers, floor_slopes))
    if not exact:
        return run_sampling(sample[0], values, scalars, budget, stratified)
    with np.errstate(all="ignore"):
        return Statistics(sums, scalars, jax.tree.map(np.asarray, budget), stratified)


def run_traced(task: Task, tree: PyTree, budget: Budget, stratified: bool, exact: bool, *static: Any) -> Statistics:
    """The same, inside the program that is being traced."""
    scalars, one = precisely(task)(as_floats(tree), *static)
    if exact:
        return Statistics(one(jnp.int32(0)), scalars, budget, stratified)
    return run_blocks(precisely(one), scalars, budget, stratified)
