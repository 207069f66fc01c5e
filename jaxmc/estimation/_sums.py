"""The running sums of a simulation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._errors import Status
from jaxmc.core._inputs import arrays_for
from jaxmc.estimation._kernel import Block
from jaxmc.sampling._samplers import REPLICATES, Sampler

FEWEST_PAYING = 32


class Sums(NamedTuple):
    """Sums over blocks of their means. They are taken around the first block's mean, so that squares do not cancel.

    `samples` is the number of independent samples that a replicate has in a block, and zero for an exact value.
    `slopes` are any derivatives, which are only added up.
    """

    blocks: Int[Array, ""]
    samples: Int[Array, ""]
    centre: Float[Array, "*estimates"]
    by_replicate: Float[Array, "*estimates replicates"]
    squares: Float[Array, "*estimates"]
    farthest: Float[Array, "*estimates"]
    bias: Float[Array, "*estimates replicates"]
    forward_error: Float[Array, " replicates"]
    paying: Int[Array, ""]
    status: Int[Array, ""]
    slopes: PyTree = None

    def merged(self, other: "Sums") -> "Sums":
        xp = arrays_for(self.centre, other.centre)
        centre, count = xp.where(self.blocks == 0, other.centre, self.centre), other.blocks.astype(other.centre.dtype)
        offset = other.centre - centre
        return Sums(
            self.blocks + other.blocks,
            xp.maximum(self.samples, other.samples),
            centre,
            self.by_replicate + other.by_replicate + (count * offset)[..., None],
            self.squares + other.squares + offset * (count * offset + 2 * other.by_replicate.mean(axis=-1)),
            xp.maximum(self.farthest, other.farthest),
            self.bias + other.bias,
            self.forward_error + other.forward_error,
            xp.minimum(self.paying + other.paying, FEWEST_PAYING),
            xp.maximum(self.status, other.status),
            jax.tree.map(xp.add, self.slopes, other.slopes),
        )


def sums_of(block: Block, arranged: Any) -> Sums:
    """`arranged` takes values by path to independent samples, with a row for each replicate."""
    samples = arranged(block.values)
    centre = frozen(samples.mean(axis=(-2, -1)))
    centred = samples - centre[..., None, None]
    bias, forward = (
        arranged(x).mean(axis=-1) if jnp.ndim(x) else jnp.zeros(REPLICATES) + x
        for x in (block.bias, frozen(block.forward_error))
    )
    status = jnp.maximum(block.status, jnp.where(jnp.all(jnp.isfinite(centre)), 0, Status.NOT_FINITE.value))
    return Sums(
        jnp.int32(1),
        jnp.int32(samples.shape[-1]),
        centre,
        centred.mean(axis=-1),
        (centred**2).mean(axis=(-2, -1)),
        frozen(jnp.abs(centred)).max(axis=(-2, -1)),
        jnp.broadcast_to(bias, samples.shape[:-1]),
        forward,
        jnp.asarray(FEWEST_PAYING if block.paying is None else block.paying, jnp.int32),
        status.astype(jnp.int32),
    )


def tally(sample: Any, sampler: Sampler, draws: Any) -> Sums:
    """The sums of one block, from a kernel's `sample`."""
    if not isinstance(sample, Block):
        return sums_of(sample(draws), sampler._samples)
    value, row, zero = jnp.asarray(sample.values, float), jnp.zeros(REPLICATES), jnp.zeros(())
    status = jnp.where(jnp.isfinite(value), sample.status, Status.NOT_FINITE.value).astype(jnp.int32)
    counts, paying = (jnp.int32(1), jnp.int32(0)), jnp.int32(FEWEST_PAYING)
    return Sums(*counts, frozen(value), row + tangent_of(value), zero, zero, row + sample.bias, row, paying, status)
