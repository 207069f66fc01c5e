"""The running sums of a simulation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._errors import Status
from jaxmc.core._inputs import arrays_for
from jaxmc.estimation._kernel import Block
from jaxmc.sampling._samplers import REPLICATES, Sampler

FEWEST_PAYING = 32
_LARGEST = ("samples", "farthest", "status")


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

    def _around(self, centre: Float[Array, "*estimates"]) -> "Sums":
        offset, count = self.centre - centre, self.blocks.astype(self.centre.dtype)
        squares = self.squares + offset * (count * offset + 2 * self.by_replicate.mean(axis=-1))
        return self._replace(
            centre=centre, by_replicate=self.by_replicate + (count * offset)[..., None], squares=squares
        )

    def _floats(self) -> dict[str, PyTree]:
        """Those that add up."""
        return {name: getattr(self, name) for name in ("by_replicate", "squares", "bias", "forward_error", "slopes")}

    def merged(self, other: "Sums") -> "Sums":
        xp = arrays_for(self.centre, other.centre)
        other = other._around(xp.where(self.blocks == 0, other.centre, self.centre))
        largest = {name: xp.maximum(getattr(self, name), getattr(other, name)) for name in _LARGEST}
        counts = {"blocks": self.blocks + other.blocks, "paying": xp.minimum(self.paying + other.paying, FEWEST_PAYING)}
        return other._replace(**jax.tree.map(xp.add, self._floats(), other._floats()), **largest, **counts)

    def compensated(self, other: "Sums", lost: "Sums") -> tuple["Sums", "Sums"]:
        """`merged`, with what rounding has `lost` carried along (Kahan 1965). That doubles the digits of the sums."""
        other = other._around(jnp.where(self.blocks == 0, other.centre, self.centre))
        other = other._replace(**jax.tree.map(jnp.add, other._floats(), lost._floats()))
        total = self.merged(other)
        errors = jax.tree.map(lambda more, new, old: more - (new - old), *(x._floats() for x in (other, total, self)))
        return total, lost._replace(**jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), errors))

    def gathered(self, real: Bool[Array, " lanes"]) -> "Sums":
        """From those of blocks on a first axis, of which the first is `real`."""
        each = jax.vmap(Sums._around, (0, None))(self, self.centre[0])
        each = jax.tree.map(lambda x: jnp.where(real.reshape(-1, *[1] * (x.ndim - 1)), x, 0), each)
        total = jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), each)
        largest = {name: getattr(each, name).max(axis=0) for name in _LARGEST}
        return total._replace(centre=self.centre[0], paying=jnp.minimum(total.paying, FEWEST_PAYING), **largest)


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
