"""Target redemption forwards."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.contracts._baskets import inner_payoff
from jaxmc.contracts._description import Date, Flow, Roughness, Trigger
from jaxmc.contracts._flows import Flows
from jaxmc.contracts._payoffs import as_payoff, spot_rules, stored_payoff
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._inputs import (
    Number,
    Rule,
    choice,
    epsilon,
    increasing,
    not_negative,
    number,
    numbers,
    padded,
    positive,
    replaced,
)


class Tarf(Flows):
    """Each fixing pays `payoff` on its date, until the gains add up to `target`.

    Losses are paid, and do not count towards the target. For a contract that is running, give what is left of it.

    Args:
        payoff: a payoff of the spot. For gains above a strike and twice the losses below it, give
            `Piecewise([strike], [lambda s: 2 * (s - strike), Call(strike)])`, or the same as one function.
        fixings: their times, in years.
        target: the sum of gains that ends the contract.
        final: what the fixing that reaches the target pays: "none", what was left of the target ("capped"), or all of
            its gain ("full").

    Examples:
        >>> note = jm.Tarf(jm.Call(100), np.arange(1, 13) / 12, target=30, final="capped")
    """

    payoff: Any
    fixings: Number
    target: Number
    final: str = eqx.field(static=True)
    _sequences: ClassVar[tuple[str, ...]] = ("fixings",)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "fixings", "target")
    _has_padding: ClassVar[bool] = True

    def __init__(self, payoff: Any, fixings: Number, target: Number, *, final: str = "none") -> None:
        self.payoff, self.fixings, self.target = (
            stored_payoff(payoff),
            numbers("fixings", fixings),
            number("target", target),
        )
        self.final = choice("final", final, ("none", "capped", "full"))

    def _dates(self) -> Number:
        return self.fixings

    def _rules(self) -> Iterator[Rule]:
        yield from (not_negative("fixings", self.fixings), increasing("fixings", self.fixings))
        yield positive("target", self.target)
        yield from spot_rules(self.payoff)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return replaced(self, payoff=as_payoff(self.payoff, assets))

    def _padded(self, capacity: int, alike: bool) -> Self:
        return replaced(self, fixings=padded(self.fixings, capacity))

    @property
    def _roughness(self) -> Roughness:
        declared = isinstance(inner_payoff(self.payoff), Vanilla) and self.payoff._roughness == Roughness.SMOOTH
        return Roughness.SMOOTH if declared else Roughness.JUMPS

    def initial_state(self) -> Number:
        """What is left of the target."""
        return self.target

    def triggers(self, date: Date, state: Number, spot: Array) -> list[Trigger]:
        found = self.payoff._triggers(spot)
        if self._roughness != Roughness.SMOOTH:
            return found
        ((measure, level),) = found
        return [*found, (-measure, state - level)]

    def pay(self, date: Date, state: Number, spot: Array, reached: Sequence[Array]) -> Flow:
        declared = self._roughness == Roughness.SMOOTH
        paid = self.payoff._between(spot, reached[:-1] if declared else reached)
        # Rounding must not keep gains that add up to the target exactly from reaching it.
        done = reached[-1] if declared else paid >= state - 64 * epsilon() * self.target
        final = {"none": 0.0, "capped": state, "full": paid}[self.final]
        cash = jnp.where(state > 0, jnp.where(done, final, paid), 0.0)
        return Flow(cash, jnp.where(done, 0.0, state - jnp.where(paid > 0, paid, 0.0)), declared and done)
