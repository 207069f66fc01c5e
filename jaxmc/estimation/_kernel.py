"""What a method gives the driver, and what it is given."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, count, key_words, number
from jaxmc.estimation._devices import Placement
from jaxmc.sampling._samplers import REPLICATES, Draws, PseudoRandom, Sampler, Sobol
from jaxmc.sampling._sobol import stream_of

DEFAULT_PATHS = 2**16
MAX_PATHS = 2**26
"""The cap on a run with a tolerance, unless `paths` sets another."""

POINTS = 64
"""Points to a replicate in a full block: 2,048 paths, whose working arrays fit the processor's second-level cache."""


class Block(NamedTuple):
    """What a kernel makes of one block of draws.

    `values` has paths on its last axis; leading axes are separate estimates. `bias` is this block's estimate of the
    mean error: one number or, if it is noisy, one for each path. `paying`, if given, counts the paths that took part
    in an event that might be too rare to see. `forward_error` is each path's relative excess over the forward, which
    should have mean zero. A method that extrapolates gives the values of its `levels` too, finest first.
    """

    values: jax.Array
    bias: Number = 0.0
    status: Number = Status.OK.value
    paying: Number = None
    forward_error: Number = 0.0
    levels: jax.Array | None = None


class Kernel(NamedTuple):
    """A prepared method.

    `size` is that of the largest terms that cancel in a value, which sets the rounding error. The holder can take
    `floor` today instead of the simulated value. The preparation may add an `outside_error` and a `bias`. Of the
    simulated value, `settled` is paid today. `loss` is by how much a fitted rule may leave the value low, which can
    also be what keeps it under the floor. A method that draws no paths gives its `Block`, of one value, as `sample`.
    If it `has_levels`, `sample` heeds the draws' `coarse`.
    """

    sample: Callable[[Draws], Block] | Block
    size: Number = 0.0
    status: Number = Status.OK.value
    floor: Number = -math.inf
    outside_error: Number = 0.0
    bias: Number = 0.0
    settled: Number = 0.0
    loss: Number = 0.0
    has_levels: bool = False

    def scalars(self, valid: Number = True) -> "Scalars":
        status = jnp.where(valid, self.status, Status.BAD_INPUT.value)
        found = self.size, status, self.floor, self.outside_error, self.bias, self.settled, self.loss
        return Scalars(*(jnp.asarray(x, float) for x in found))


class Scalars(NamedTuple):
    """The numbers of a `Kernel`. `floor_slopes` are the derivatives of `floor`, if a run takes any."""

    size: Number
    status: Number
    floor: Number
    outside_error: Number
    bias: Number
    settled: Number
    loss: Number
    floor_slopes: Any = None


class Budget(eqx.Module):
    """How long to run: `blocks` blocks, or fewer once `tolerance` is met. A tolerance of infinity is none."""

    blocks: Number
    tolerance: Number
    points: int = eqx.field(static=True)
    placement: Placement = eqx.field(static=True)

    @staticmethod
    def of(paths: int | None, tolerance: Number, sampler: Sampler, placement: Placement | None = None) -> "Budget":
        paths = count("paths", paths) if paths is not None else DEFAULT_PATHS if tolerance is None else MAX_PATHS
        points = min(max(1 << (-(-paths // REPLICATES) - 1).bit_length(), 2), POINTS)
        blocks = -(-paths // (REPLICATES * points))
        if sampler._stratified:
            blocks = 1 << (blocks - 1).bit_length()
        return Budget(
            blocks, number("tolerance", jnp.inf if tolerance is None else tolerance), points, placement or Placement()
        )

    @property
    def width(self) -> int:
        """The most of its own blocks to take side by side. One that is not full is the only one."""
        wide = self.placement.width > 1 and self.points >= POINTS
        return max(self.placement.width * POINTS // self.points, 1) if wide else 1


class Moving(NamedTuple):
    """Whether derivatives are being taken by the `terms`, which are the contract and the model, and by the method's
    `own` numbers; up to which `order`; whether all are by the model's spots; and whether the first goes `backwards`."""

    terms: bool = False
    own: bool = False
    order: int = 0
    spots_only: bool = False
    backwards: bool = False


NOTHING_MOVES = Moving()


class Run(NamedTuple):
    """The simulation that a kernel is prepared for. `spare_key` is independent of its draws."""

    sampler: Sampler
    budget: Budget
    key: jax.Array
    spare_key: jax.Array
    moving: Moving = NOTHING_MOVES

    @staticmethod
    def of(sampler: Sampler, budget: Budget, key: Any) -> "Run":
        return Run(sampler, budget, stream_of(key_words(key), 1), stream_of(key_words(key), 2))

    def first_draws(self, blocks: int) -> Draws:
        """The run's own first blocks, joined into one."""
        draws = self.sampler._blocks(self.key, self.budget.points)
        one = draws(jnp.int32(0))
        numbers = jnp.arange(blocks, dtype=jnp.int32)
        return one._replace(size=blocks * one.size, bits=lambda at: jax.vmap(lambda n: draws(n).bits(at))(numbers))

    def by_block(self, function: Callable[[Draws], PyTree], blocks: int) -> PyTree:
        """A function of the draws of each of the run's first blocks, stacked."""
        draws = self.sampler._blocks(self.key, self.budget.points)
        return self.budget.placement.mapped(lambda block: function(draws(block)), blocks)

    def spare(self, stream: int, paths: int, sampler: Sampler) -> "Run":
        """An independent run, one for each `stream`, of whole blocks."""
        budget = Budget.of(paths, None, PseudoRandom(), self.budget.placement._replace(devices=()))
        return Run.of(sampler, budget, stream_of(self.spare_key, stream))

    def spare_draws(self, stream: int, paths: int) -> Draws:
        spare = self.spare(stream, paths, Sobol())
        return spare.first_draws(spare.budget.blocks)
