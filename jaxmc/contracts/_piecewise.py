"""A payoff made of pieces, with jumps that derivatives see."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxmc.contracts._description import Roughness, Trigger
from jaxmc.contracts._payoffs import SPREADS, Payoff, Sampled, as_payoff, spot_rules, stored_payoff
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, finite, increasing, numbers, replaced
from jaxmc.formulas._lognormal import Lognormal


class Piecewise(Sampled):
    """Pays `pieces[0]` of a spot below `levels[0]`, `pieces[1]` from there to `levels[1]`, and so on.

    Each piece is a payoff or a continuous JAX function. Unlike a jump written with `jnp.where`, one at a level is seen
    by derivatives with respect to that level.

    Args:
        levels: spots, in rising order.
        pieces: one more than there are levels.

    Examples:
        >>> float(jm.Piecewise([110], [jm.Call(100), jm.Cash(3)])(120.0))
        3.0
    """

    levels: Number
    pieces: tuple[Any, ...]
    _jumps: ClassVar[bool] = True
    _sequences: ClassVar[tuple[str, ...]] = ("levels",)
    _differentiable: ClassVar[tuple[str, ...]] = ("levels", "pieces")

    def __init__(self, levels: Number, pieces: Sequence[Any]) -> None:
        self.levels = numbers("levels", levels)
        if not isinstance(pieces, list | tuple) or len(pieces) != self.levels.shape[-1] + 1:
            raise InputError(f"pieces is {pieces!r}; give a list of payoffs, with one more of them than levels")
        self.pieces = tuple(map(stored_payoff, pieces))

    def _rules(self) -> Iterator[Rule]:
        yield finite("levels", self.levels)
        yield increasing("levels", self.levels)._replace(mend="it must be above the level before it")

    def _spot_rules(self) -> Iterator[Rule]:
        yield Rule("levels", self.levels, self.levels > 0, f"give a number above zero{SPREADS}")
        for piece in self.pieces:
            yield from spot_rules(piece)

    def _resolved(self, assets: tuple[int, ...]) -> Payoff:
        return replaced(super()._resolved(assets), pieces=tuple(map(as_payoff, self.pieces)))

    def __call__(self, spot: Number) -> jax.Array:
        paid = self.pieces[0](spot)
        for level, piece in zip(self.levels, self.pieces[1:], strict=True):
            paid = jnp.where(spot >= level, piece(spot), paid)
        return paid

    @property
    def _roughness(self) -> Roughness:
        return max(piece._roughness for piece in self.pieces)

    def _triggers(self, spot: Number) -> list[Trigger]:
        return [*((spot, level) for level in self.levels), *(x for piece in self.pieces for x in piece._triggers(spot))]

    def _between(self, spot: Number, reached: Sequence[Number]) -> jax.Array:
        paid, flags = jnp.zeros(()), iter(reached[len(self.levels) :])
        for beyond, piece in zip((True, *reached), self.pieces, strict=False):
            paid = jnp.where(beyond, piece._between(spot, [next(flags) for _ in piece._triggers(spot)]), paid)
        return paid

    def _after_drop(self, cash: Number) -> Payoff:
        return replaced(self, levels=self.levels + cash, pieces=tuple(piece._after_drop(cash) for piece in self.pieces))

    def _mean_under(self, law: Lognormal, low: Number, high: Number, uniform: Number) -> jax.Array:
        levels = self.levels if low is None else jnp.where(self.levels > low, self.levels, low)
        edges = [low, *(levels if high is None else jnp.where(levels < high, levels, high)), high]
        means = (piece._mean_under(law, *edges[index : index + 2], uniform) for index, piece in enumerate(self.pieces))
        return sum(means, jnp.zeros(()))
