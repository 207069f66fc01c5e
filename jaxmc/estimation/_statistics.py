"""From sums to errors, a status and the decision to stop.

Outside `jit` this runs in NumPy: it is a few dozen scalar operations, and each would be a kernel to compile.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, arrays_for, epsilon, known
from jaxmc.estimation._kernel import POINTS, Budget, Scalars
from jaxmc.estimation._sums import FEWEST_PAYING, Sums
from jaxmc.sampling._samplers import REPLICATES

_FEWEST_BLOCKS = 2
_MOST_EMPTY_BLOCKS = 2**11
_MOST_UNEVEN_BLOCKS = 2**9
_LARGEST_SHARE, _FARTHEST = 0.2, 20.0
"""An error bar is in doubt if one path has this share of the sum of squares, and is this many deviations out."""

_SLIGHT, _UNSEEN = 1e-3, 3.0
"""If that path adds less than this share of the value, a few more like it are counted as bias instead."""

_FORWARD_SIGMAS, _FORWARD_SLACK = 6.0, 1e-3
_ROUNDING = 8
_SURELY = 3.0


class Summary(NamedTuple):
    """A finished run, all in floats. `replicates` are the independent estimates whose mean is `value`, and
    `signed_biases` those of the part of `bias` that has a sign, which may cancel in a sum."""

    value: Float[Array, "*estimates"]
    stderr: Float[Array, "*estimates"]
    paths: Float[Array, ""]
    status: Float[Array, ""]
    bias: Float[Array, "*estimates"]
    replicates: Float[Array, "*estimates replicates"]
    signed_biases: Float[Array, "*estimates replicates"]

    @property
    def unsigned_bias(self) -> Number:
        return arrays_for(self.bias).maximum(self.bias - abs(self.signed_biases.mean(axis=-1)), 0.0)


def stands_out(replicates: Number, signed_biases: Number, floor: Number) -> bool:
    """Whether any figure's bias is known to be above both its standard error and `floor`."""
    if (replicates := known(replicates)) is None or (signed_biases := known(signed_biases)) is None:
        return False
    noise, doubt = (
        np.std(np.asarray(x), axis=-1, ddof=1) / math.sqrt(x.shape[-1]) for x in (replicates, signed_biases)
    )
    return bool(
        np.any(np.abs(np.mean(np.asarray(signed_biases), axis=-1)) - _SURELY * doubt > np.maximum(noise, known(floor)))
    )


def total_of(summaries: Sequence[Summary], quantities: Sequence[Number], stratified: bool) -> Summary:
    """That of a weighted sum of runs on the same draws, whose errors are correlated."""
    xp = arrays_for(*quantities, *(summary.value for summary in summaries))
    each, held = Summary(*(xp.stack(field) for field in zip(*summaries, strict=True))), xp.asarray(quantities)
    value, replicates, signed_biases = (
        xp.tensordot(held, x, 1) for x in (each.value, each.replicates, each.signed_biases)
    )
    own, joint = (rows.var(axis=-1, ddof=1) / REPLICATES for rows in (each.replicates, replicates))
    # Rounding, and an error of the preparation, are not in the spread of the replicates.
    unseen = (xp.abs(held) * xp.sqrt(xp.maximum(each.stderr**2 - own, 0) * stratified)).sum()
    stderr = xp.abs(held[0]) * each.stderr[0] if len(held) == 1 else xp.sqrt(joint + unseen**2)
    bias = (
        xp.abs(held[0]) * each.bias[0]
        if len(held) == 1
        else abs(signed_biases.mean()) + xp.abs(held) @ each.unsigned_bias
    )
    found = value, stderr, each.paths.max(), each.status.max(), bias, replicates, signed_biases
    return Summary(*(xp.asarray(x, each.value.dtype) for x in found))


class Statistics:
    """What `sums` say so far. `noise` is the error that more paths would shrink, and `rounding` the rest."""

    def __init__(self, sums: Sums, scalars: Scalars, budget: Budget, stratified: bool) -> None:
        self.sums, self.scalars, self.budget, self.stratified = sums, scalars, budget, stratified
        self.xp = xp = arrays_for(sums.centre, scalars.size)
        self.blocks = xp.maximum(sums.blocks, 1).astype(sums.centre.dtype)
        self.count = self.blocks * REPLICATES * xp.maximum(sums.samples, 1).astype(sums.centre.dtype)
        offset = sums.by_replicate.mean(axis=-1) / self.blocks
        self.mean, self.variance = sums.centre + offset, sums.squares / self.blocks - offset**2
        if stratified:
            self.noise = self._root(xp.var(sums.by_replicate / self.blocks, axis=-1, ddof=1) / REPLICATES)
        else:
            self.noise = self._root(self.variance / (self.count - 1))
        rounding = _ROUNDING * epsilon() * (xp.abs(self.mean) + scalars.size)
        self.rounding = self._detached(xp.hypot(rounding, scalars.outside_error))
        self.status = xp.maximum(sums.status, scalars.status.astype(np.int32))
        self.room = self._detached(self.mean - scalars.floor)

    def _detached(self, value: Any) -> Any:
        return value if self.xp is np else frozen(value)

    def _root(self, value: Number) -> Number:
        return self.xp.where(value <= 0, 0.0, self.xp.sqrt(self.xp.where(value <= 0, 1.0, value)))

    def _outlier(self) -> Number:
        """What one path adds to the mean, if it carries so much of the variance that more like it may be unseen."""
        if self.mean.ndim:
            return 0.0
        farthest, xp = self.sums.farthest, self.xp
        stands_out = farthest**2 > self.variance * xp.maximum(_LARGEST_SHARE * self.count, _FARTHEST**2)
        return xp.where(stands_out & (self.noise > self.rounding), farthest / self.count, 0.0)

    def _is_uneven(self) -> Number:
        return self.xp.any(self._outlier() > _SLIGHT * self.xp.abs(self.mean))

    def _in_whole_nets(self, wanted: Number) -> Number:
        """Stratified points are best in powers of two, so a run stops at each, and between them at quarters only."""
        xp = self.xp
        power = xp.left_shift(1, xp.frexp(self.blocks)[1] - 1).astype(np.int32)
        quarter = xp.maximum(power // 4, 1)
        return xp.minimum(-(-wanted // quarter) * quarter, 2 * power)

    def next_stop(self) -> Number:
        """The number of blocks at which to look again; no more than there are if the run is over."""
        xp, sums, tolerance, most = self.xp, self.sums, self.budget.tolerance, self.budget.blocks
        noise, rounding, worth = self.noise, self.rounding, sums.blocks * max(self.budget.points // POINTS, 1)
        error, targeted = xp.max(xp.hypot(noise, rounding)), tolerance < np.inf
        may_stop = (worth >= _FEWEST_BLOCKS) & (sums.paying >= FEWEST_PAYING)
        may_stop &= ~self._is_uneven() | (worth >= _MOST_UNEVEN_BLOCKS)
        # Give up early when even the best possible rate of convergence would miss the tolerance by far.
        best = xp.max(noise) * (self.blocks / xp.asarray(most, noise.dtype)) ** (1.5 if self.stratified else 0.5)
        hopeless = (best > 4 * tolerance) | xp.any((rounding >= tolerance) & (noise <= rounding))
        done = may_stop & ((error <= tolerance) | (hopeless & (worth >= 16 * _FEWEST_BLOCKS)))
        done |= (sums.paying == 0) & (worth >= _MOST_EMPTY_BLOCKS)
        growth = xp.where(may_stop, xp.minimum((error / tolerance) ** 2, 2.0), 2.0)
        first = _FEWEST_BLOCKS if self.budget.points <= POINTS else 1
        wanted = xp.maximum(
            self._detached(xp.nan_to_num(xp.ceil(self.blocks * growth))).astype(np.int32), sums.blocks + 1
        )
        wanted = self._in_whole_nets(wanted) if self.stratified else wanted
        wanted = xp.where(targeted, xp.minimum(xp.where(sums.blocks == 0, first, wanted), most), most)
        return xp.where((targeted & done) | (self.status >= Status.NOT_FINITE.value), 0, wanted).astype(np.int32)

    def summary(self) -> Summary:
        xp, sums, scalars, room, blocks = self.xp, self.sums, self.scalars, self.room, self.blocks
        root, exact, above = math.sqrt(REPLICATES - 1), sums.samples == 0, room > 0
        mean_bias, bias_error = (
            sums.bias.mean(axis=-1) / blocks,
            self._detached(sums.bias).std(axis=-1) / (blocks * root),
        )
        bias = xp.where(above, xp.abs(xp.minimum(mean_bias, room)), xp.maximum(room - mean_bias, 0))
        bias += xp.where(above, scalars.bias + scalars.loss, xp.maximum(room + scalars.loss, 0.0))
        bias = self._detached(bias + xp.where(exact, self.rounding, 0.0))
        noise = xp.where(room + 5 * self.noise <= 0, 0.0, self.noise)
        stderr = xp.where(exact, 0.0, self._root(noise**2 + self.rounding**2))
        status, forward = self.status, sums.forward_error / blocks
        simulated = xp.all(above) & (sums.paying >= FEWEST_PAYING)
        strays = xp.abs(forward.mean()) > _FORWARD_SIGMAS * forward.std() / root + _FORWARD_SLACK
        for happened, code in (
            (xp.any(stderr > self.budget.tolerance), Status.TOLERANCE_NOT_REACHED),
            (xp.any(bias - 2 * bias_error > self.budget.tolerance), Status.BIAS_ABOVE_TOLERANCE),
            (sums.paying < FEWEST_PAYING, Status.NO_PAYOFF_SEEN),
            (simulated & self._is_uneven(), Status.HEAVY_TAIL),
            (simulated & strays, Status.FORWARD_MISSED),
        ):
            status = xp.maximum(status, xp.where(happened, code.value, 0))
        bias += xp.where(simulated, _UNSEEN * self._outlier(), 0.0)
        paths = xp.where(exact, 0.0, blocks * (REPLICATES * self.budget.points))
        replicates = self.settled(sums.by_replicate, scalars.floor, sums.centre[..., None])
        value, stderr, bias = (x * self._trust() for x in (xp.where(room <= 0, scalars.floor, self.mean), stderr, bias))
        found = value, stderr, paths, status, bias, replicates, self._detached(self.settled(sums.bias, 0.0))
        return Summary(*(xp.asarray(x, sums.centre.dtype) for x in found))

    def _trust(self) -> Number:
        """A factor, not a selection, so that the derivatives of a failed run are NaN too."""
        return self.xp.where(self.status >= Status.NOT_FINITE.value, np.nan, 1.0).astype(self.blocks.dtype)

    def by_path(self, values: Number) -> Number:
        """The paths' own `values`, as the summary counts them."""
        return self.xp.where(self.room <= 0, self.scalars.floor, values) * self._trust()

    def settled(self, total: Number, at_floor: Number, centre: Number = 0.0) -> Number:
        """The mean of a sum over blocks, or `at_floor` where the holder takes the floor instead."""
        floored = self.room[..., None] <= 0 if self.room.ndim else self.room <= 0
        return self.xp.where(floored, at_floor, centre + total / self.blocks) * self._trust()
