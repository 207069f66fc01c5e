"""Asian options whose strike is the average."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.contracts._contract import Tail
from jaxmc.contracts._description import Date, Flow, Roughness, Trigger, merged_dates
from jaxmc.contracts._flows import Flows
from jaxmc.core._inputs import Number, Rule


class FloatingAsian(Flows):
    """What `Asian(..., floating=True)` resolves to. The state is the average so far, or its logarithm."""

    asian: Any
    assets: tuple[int, ...] = eqx.field(static=True)
    _differentiable: ClassVar[tuple[str, ...]] = ("asian",)

    @property
    def payoff(self) -> Any:
        return self.asian.payoff

    @property
    def maturity(self) -> Number:
        return self.asian.maturity

    def _rules(self) -> Iterator[Rule]:
        return iter(())

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return self

    def _merged(self) -> tuple[Array, Array]:
        """The dates, and which of them are fixings."""
        end, fixings = jnp.reshape(self.maturity, 1), jnp.asarray(self.asian.fixings)
        if not len(fixings):
            return end, jnp.zeros(1, bool)
        return merged_dates(end, jnp.where(fixings <= end, fixings, end))[::2]

    def _dates(self) -> Number:
        return self._merged()[0]

    @property
    def _is_straight(self) -> bool:
        """Whether the last spot less the average is a straight line in that spot, so that its levels are triggers."""
        return not self.asian._average.geometric and not self.assets

    @property
    def _roughness(self) -> Roughness:
        if self._is_straight:
            return self.payoff._roughness
        return Roughness.JUMPS if self.payoff._may_jump else Roughness.KINKS

    def _tail(self) -> Tail:
        return Tail(1.0, known=False)

    def initial_state(self) -> Array:
        return self.asian._average.total_today()

    def triggers(self, date: Date, state: Array, spot: Array) -> list[Trigger]:
        if not (date.last and self._is_straight):
            return []
        share = 1 - self.asian._average.weight * self._merged()[1][-1]
        return [(sign * share * spot, level + sign * state) for sign, level in self.payoff._triggers(1.0)]

    def pay(self, date: Date, state: Array, spot: Array, reached: Sequence[Array]) -> Flow:
        fixes, average = self._merged()[1], self.asian._average
        since_today = jnp.sum(fixes & (jnp.arange(len(fixes)) < date.index))
        total = jnp.where(fixes[date.index], average.added(state, spot, since_today), state)
        if not date.last:
            return Flow(state=total)
        excess = spot - average.value(total)
        return Flow(self.payoff._between(excess, reached) if self._is_straight else self.payoff(excess))
