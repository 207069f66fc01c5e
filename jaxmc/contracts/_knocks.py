"""Options that a barrier knocks in or out."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier, Legs
from jaxmc.contracts._contract import Contract, Style, Tail
from jaxmc.contracts._description import Description, Roughness
from jaxmc.contracts._options import Option
from jaxmc.contracts._past import Past
from jaxmc.contracts._payoffs import Cash, Payoff
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    finite,
    number,
    replaced,
)


class Knock(Barrier):
    option: Any
    rebate: Number
    _differentiable: ClassVar[tuple[str, ...]] = ("lower", "upper", "dates", "window", "_weights", "option", "rebate")

    def __init__(
        self,
        option: Option,
        *,
        lower: Any = None,
        upper: Any = None,
        rebate: Number = 0,
        dates: Number = None,
        window: Number = None,
        on: str | Number = None,
    ) -> None:
        if not isinstance(option, Option):
            raise InputError(f"option is {option!r}; give an option such as European(Call(100), 1.0)")
        if getattr(option, "pay", None) == "dates":
            raise InputError("option pays on several dates, some perhaps before a hit; put the barrier in its function")
        super().__init__(lower, upper, dates, window, on)
        self.option, self.rebate = option, number("rebate", rebate)

    @property
    def maturity(self) -> Number:
        return self.option.maturity

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return replaced(super()._resolved(assets), option=self.option._resolved(assets))

    @property
    def _right(self) -> float | None:
        return self.option._right

    @property
    def _most_states(self) -> int:
        return self.option._most_states

    @property
    def _roughness(self) -> Roughness | None:
        return self._rough_with(self.option._roughness)

    @property
    def _style(self) -> Style:
        return self.option._style._replace(european=False, knocks_in=self._knocks_in, knocks_out=not self._knocks_in)

    def _dates(self) -> Number:
        return self.option._dates()

    def _knocked(self, exercise_dates: jax.Array | None) -> Description:
        return self.option._description(exercise_dates)

    def _with_life(self, past: Past) -> Self:
        return replaced(self, option=self.option._resumed(past))

    def _decided(self, past: Past) -> Contract:
        return self.option._resumed(past) if past.hit == self._knocks_in else super()._decided(past)

    def _payoffs(self) -> list[Payoff]:
        return self.option._payoffs()

    def _tail(self) -> Tail:
        return self.option._tail()

    def _size(self, forward: Number) -> jax.Array:
        return self.option._size(forward)

    def _rules(self) -> Iterator[Rule]:
        yield finite("rebate", self.rebate)
        yield from super()._rules()


class KnockOut(Knock):
    """`option`, cancelled if a barrier is hit. `rebate` is paid at the hit.

    On several assets any of them can hit, unless `on` is "worst" or "best", the lowest or the highest spot at the time,
    or the weights of a basket. Without `on`, a barrier may be a vector, with a level for each asset.

    Args:
        option: a `European`, `Bermudan`, `American`, `Asian`, `PathOption`, or a `Lookback` on dates.
        lower: a level in the spot's units, a curve from `jaxmc.curves`, or a JAX function of the time in years.
        upper: the same, above the spot. Give either or both.
        rebate: an amount of cash.
        dates: the times at which the barriers are watched; by default they are watched continuously.
        window: (start, end), in years, if they are watched for part of the life only.
        on: "worst", "best" or a vector of weights.

    Examples:
        >>> round(jm.reference.price(jm.KnockOut(call, lower=jm.curves.Linear(80, 10)), model), 3)
        10.068
    """

    @property
    def _knocks_in(self) -> bool:
        return False

    def _legs(self) -> Legs:
        return Legs(at_hit=Cash(self.rebate), at_end_if_missed=self.option.payoff)

    @property
    def _pays_by_spot(self) -> bool:
        return self._style.american

    def _paid_at(self, time: Number, spot: Number, sudden: Number = False) -> Number:
        """An American holder who sees the hit coming exercises just before it, if that pays more."""
        if not self._style.american:
            return self.rebate
        in_time = (time > self.option.start) & jnp.logical_not(sudden)
        return jnp.where(in_time, jnp.maximum(self.option.payoff(spot), self.rebate), self.rebate)

    def _paid_today(self, spot: Number) -> jax.Array:
        return jnp.where(self._hit_today(spot), self.rebate, 0.0)

    def _tail(self) -> Tail:
        capped = self.upper is not None and self.window is None and self.dates is None and self.on is None
        return Tail() if capped else super()._tail()


class KnockIn(Knock):
    """`option`, alive only once a barrier is hit. `rebate` is paid at maturity if none is.

    Args:
        option: a `European`, `Bermudan`, `American`, `Asian`, `PathOption`, or a `Lookback` on dates.
        lower: a level, a curve or a JAX function of time. The other arguments are those of `KnockOut`.
        rebate: an amount of cash.

    Examples:
        >>> round(jm.reference.price(jm.KnockIn(call, lower=90), model), 3)
        1.785
    """

    @property
    def _knocks_in(self) -> bool:
        return True

    def _legs(self) -> Legs:
        return Legs(at_end_if_hit=self.option.payoff, at_end_if_missed=Cash(self.rebate))


def option_of(contract: Any) -> Any:
    """The option that a barrier knocks in or out; any other contract as it is."""
    return contract.option if isinstance(contract, Knock) else contract
