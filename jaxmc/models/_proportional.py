"""Proportional dividends, as a yield that is very high for a moment just before each date.

Every method follows a term structure of yields, so each then drops the spot, and sees a barrier that the drop crosses.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmc.core._inputs import Number, Rule, arrays_for, epsilon, increasing, replaced
from jaxmc.models._term_structure import TermStructure


def moment() -> float:
    """The length of a drop, as a share of its time. It ends as long before its date, well clear of rounding."""
    return 1e-10 if epsilon() < 1e-10 else 1e-5


class YieldWithDrops(TermStructure):
    """`drops` are the dates of the dividends."""

    drops: Number
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {**TermStructure._ranks, "drops": (1,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("times", "values", "drops")

    def _rules(self) -> Iterator[Rule]:
        yield Rule("proportional_dividends: time {}", self.drops, self.drops > 0, "give a time after today")
        yield increasing("proportional_dividends: time {}", self.drops)


def proportional_rules(rows: Number) -> Iterator[Rule]:
    times, shares = rows[..., 0], rows[..., 1]
    mend = "give a time after today; take a dividend that is due now off the spot"
    yield Rule("proportional_dividends: time {}", times, (times > 0) & (times < np.inf), mend)
    yield increasing("proportional_dividends: time {}", times)
    mend = "give a share of the spot from 0 up to 1, such as 0.03 for 3%"
    yield Rule("proportional_dividends: share {}", shares, (shares >= 0) & (shares < 1), mend)


def with_drops(usual: Any, rows: Number) -> YieldWithDrops:
    """The yield `usual`, with drops for `rows` of a time and a share."""
    changes, values = (
        (usual.times, usual.values) if isinstance(usual, TermStructure) else (np.zeros(0), usual[..., None])
    )
    xp = arrays_for(rows, changes, values)
    starts, ends = (xp.asarray(rows[:, 0] * (1 - k * moment()), jnp.result_type(float)) for k in (2, 1))
    heights = -xp.log1p(-xp.where(rows[:, 1] >= 0, rows[:, 1], np.nan)) / (ends - starts)
    times = xp.sort(xp.concatenate([changes, starts, ends]))
    first = xp.append(0.0, times)
    dropping = xp.where((starts[None] <= first[:, None]) & (first[:, None] < ends[None]), heights[None], 0.0).sum(
        axis=1
    )
    values = xp.asarray(values)[..., xp.searchsorted(xp.asarray(changes), first, side="right")]
    fields = {"times": times, "values": values + xp.broadcast_to(dropping, values.shape), "drops": rows[:, 0]}
    return replaced(object.__new__(YieldWithDrops), **fields)
