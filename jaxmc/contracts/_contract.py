"""What the methods ask of a contract."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts._average import Average
from jaxmc.contracts._description import Description, Roughness
from jaxmc.contracts._past import Past
from jaxmc.contracts._payoffs import Payoff
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, Rule, arrays_for


class Style(NamedTuple):
    """What a method may take for granted of a contract. One with a barrier has the style of its option too.

    Attributes:
        european: it pays `payoff` of the spot at maturity, whatever has happened before.
        pays_once: but for a barrier's hit, it pays on its last date alone, so whole paths can be drawn first.
        reads_path: what it pays goes by the spots on several dates, of which today may be one.
        watches_extreme: it goes by the highest or the lowest spot at any time.
        reads_returns: it pays the same if all spots, today's included, are scaled alike.
        jumps_at_ruin: its value jumps where a cash dividend just takes the spot to zero.
        exercisable: the holder may take `payoff` early.
        american: at any time from `start`.
        knocks_in: a barrier's hit starts what it pays.
        knocks_out: a barrier's hit ends it.
        linear: it pays known amounts, and perhaps the spot on one date.
    """

    european: bool = False
    pays_once: bool = False
    reads_path: bool = False
    watches_extreme: bool = False
    reads_returns: bool = False
    jumps_at_ruin: bool = False
    exercisable: bool = False
    american: bool = False
    knocks_in: bool = False
    knocks_out: bool = False
    linear: bool = False


class Tail(NamedTuple):
    """The power of the spot that the amount paid can grow like, or `None` if it is bounded; and whether it is `known`
    to grow so fast."""

    growth: Number = None
    known: bool = True


class Contract(Checked):
    """A contract says what it does once, in its `_description`. The other members say what shortcuts it allows."""

    _has_padding: ClassVar[bool] = False
    """Whether it has `_padded`."""

    if TYPE_CHECKING:
        # Each subclass has it as a field or a property.
        @property
        def maturity(self) -> Number: ...

    @abc.abstractmethod
    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        """The same contract with every payoff a `Payoff` and every barrier a `Curve`, as the methods expect.

        `assets` is the shape of the model's spot.
        """

    @abc.abstractmethod
    def _description(self, exercise_dates: Float[Array, " dates"] | None = None) -> Description:
        """What a resolved contract does. If it is exercisable, the method chooses the `exercise_dates`."""

    @abc.abstractmethod
    def _resumed(self, past: Past) -> "Contract":
        """What is left of a concrete contract that is not over, in a form that keeps its methods."""

    def _dates(self) -> Number:
        """Those on which it reads the spots, barriers and exercise aside."""
        return arrays_for(self.maturity).reshape(self.maturity, 1)

    @property
    def _style(self) -> Style:
        return Style()

    @property
    def _roughness(self) -> Roughness | None:
        """That of its description; `None` if that states no triggers, so that only whole paths can price it."""
        return None

    @property
    def _most_states(self) -> int:
        """A bound on the values that its state can take on one date; 0 if it remembers spots."""
        return 0

    @property
    def _right(self) -> float | None:
        """1 if the holder may end it early, and -1 if the issuer may."""
        return None

    @property
    def _watch(self) -> Any:
        """The barrier that it watches, if any."""
        return None

    @property
    def _average(self) -> Average | None:
        """If it pays `payoff` of an average of the spots on its dates and nothing else, that average."""
        return None

    def _payoffs(self) -> list[Payoff]:
        """Those that the spots go through, if they bound what it pays."""
        return []

    def _tail(self) -> Tail:
        growths = [payoff._tail_growth() for payoff in self._payoffs()]
        if any(growth is None for growth in growths):
            return Tail(1.0, known=False)
        return Tail(next((growth for growth in growths if not (isinstance(growth, float) and growth == 0)), None))

    def _size(self, forward: Number) -> Array:
        """That of the amounts at stake, from the payoffs near the forward."""
        return sum((jnp.sum(payoff._size(forward)) for payoff in self._payoffs()), jnp.zeros(()))

    def _require_one_asset(self, assets: tuple[int, ...]) -> None:
        if assets:
            raise InputError(f"spot has shape {assets}, but a {type(self).__name__} is on one asset")

    def _curve_rules(self) -> Iterator[Rule]:
        """Rules of a resolved contract that evaluate curves, which is too slow for a constructor."""
        return iter(())

    def _spot_rules(self, spot: Number) -> Iterator[Rule]:
        """Rules of a resolved contract that need today's spot."""
        return iter(())

    def _tied_levels(self) -> tuple[str, ...]:
        """Fields that are known to put two triggers at one level, between which the contract would go on."""
        return ()

    def _padded(self, capacity: int, alike: bool) -> "Contract":
        """A resolved contract with its last date repeated up to `capacity`, in a shape that others share. If all must
        be `alike`, that may cost time on each date.

        Each of its numbers must be one of this contract's, or a constant of zero or more. Its rules need not hold.
        """
        raise NotImplementedError
