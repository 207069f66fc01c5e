"""Options on the returns between dates."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.contracts._contract import Style, Tail
from jaxmc.contracts._description import WORTHLESS, Date, Flow, Roughness, Trigger
from jaxmc.contracts._flows import Flows
from jaxmc.contracts._payoffs import as_payoff, spot_rules, stored_payoff
from jaxmc.core._inputs import (
    Number,
    Rule,
    arrays_for,
    finite,
    increasing,
    leaf,
    not_negative,
    number,
    numbers,
    padded,
    replaced,
)

_LIMITS = ("local_floor", "local_cap", "global_floor", "global_cap")

_LARGEST_SUM = 3.0
"""A global limit from this size on is more likely a percentage."""


class ForwardStart(Flows):
    """Pays `S(start) * payoff(S(maturity) / S(start))` at `maturity`. A strike is a share of the spot at `start`.

    Args:
        payoff: a payoff of the return's ratio, such as `Call(1.1)` for a strike 10% above the spot at `start`.
        start: when the strike is set, in years from today.
        maturity: in years from today.

    Examples:
        >>> option = jm.ForwardStart(jm.Call(1.0), start=0.5, maturity=1.5)
    """

    payoff: Any = eqx.field(converter=stored_payoff)
    start: Number = leaf("start")
    maturity: Number = leaf("maturity")
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "start", "maturity")

    def _dates(self) -> Number:
        return arrays_for(self.start, self.maturity).stack([self.start, self.maturity], axis=-1)

    def _rules(self) -> Iterator[Rule]:
        yield from (not_negative("start", self.start), finite("maturity", self.maturity), *spot_rules(self.payoff))
        yield Rule("start", self.start, self.start <= self.maturity, "it must not be after maturity")
        if (strike := getattr(self.payoff, "strike", None)) is not None:
            yield Rule(
                "strike", strike, strike < 10, "it is a share of the spot at start, so give such as 1.1 for 110%"
            )

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        self._require_one_asset(assets)
        return replaced(self, payoff=as_payoff(self.payoff))

    @property
    def _roughness(self) -> Roughness:
        return self.payoff._roughness

    def _tail(self) -> Tail:
        return Tail(1.0, known=False)

    def initial_state(self) -> Number:
        return 1.0

    def triggers(self, date: Date, state: Number, spot: Array) -> list[Trigger]:
        return self.payoff._triggers(spot / state) if date.last else []

    def pay(self, date: Date, state: Number, spot: Array, reached: Sequence[Array]) -> Flow:
        return Flow(state * self.payoff._between(spot / state, reached)) if date.last else Flow(state=spot)


class _Running(NamedTuple):
    first: Number
    spot: Number
    total: Number


class Cliquet(Flows):
    """Pays on the last date `notional` times a sum of clipped returns, clipped again.

    Once cash dividends have taken the spot to zero, each later return is zero.

    Args:
        dates: the returns are from today to the first of these, and between them.
        local_floor: the least that a return counts for, such as -0.02; `None` for no limit, as for all four.
        local_cap: the most that a return counts for.
        global_floor: the least that their sum counts for.
        global_cap: the most that their sum counts for.
        notional: the amount that is paid for a sum of one.

    Examples:
        >>> note = jm.Cliquet([0.25, 0.5, 0.75, 1], local_floor=-0.02, local_cap=0.05, global_floor=0)
    """

    dates: Number
    local_floor: Number
    local_cap: Number
    global_floor: Number
    global_cap: Number
    notional: Number
    _differentiable: ClassVar[tuple[str, ...]] = ("dates", *_LIMITS, "notional")
    _has_padding: ClassVar[bool] = True

    def __init__(
        self,
        dates: Number,
        *,
        local_floor: Number = None,
        local_cap: Number = None,
        global_floor: Number = None,
        global_cap: Number = None,
        notional: Number = 100,
    ) -> None:
        self.dates, self.notional = numbers("dates", dates), number("notional", notional)
        for name, limit in zip(_LIMITS, (local_floor, local_cap, global_floor, global_cap), strict=True):
            setattr(self, name, None if limit is None else number(name, limit))

    def _rules(self) -> Iterator[Rule]:
        yield from (
            not_negative("dates", self.dates),
            increasing("dates", self.dates),
            finite("notional", self.notional),
        )
        limits = {name: getattr(self, name) for name in _LIMITS if getattr(self, name) is not None}
        yield from (finite(name, limit) for name, limit in limits.items())
        for name, limit in limits.items():
            sound = (limit >= -1) & (limit < 1) if name.startswith("local") else abs(limit) < _LARGEST_SUM
            yield Rule(name, limit, sound, "it is a return, so give such as 0.05 for 5%, or None for no limit")
        for floor, cap in (_LIMITS[:2], _LIMITS[2:]):
            if floor in limits and cap in limits:
                yield Rule(floor, limits[floor], limits[floor] <= limits[cap], f"it must not be above {cap}")

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        self._require_one_asset(assets)
        return self

    def _dates(self) -> Number:
        """Today is a date too, on which the first spot is noted."""
        xp = arrays_for(self.dates)
        return xp.concatenate([xp.zeros_like(self.dates[..., :1]), self.dates], axis=-1)

    def _padded(self, capacity: int, alike: bool) -> Self:
        return replaced(self, dates=padded(self.dates, capacity - 1))

    @property
    def _style(self) -> Style:
        return Style(reads_returns=True, jumps_at_ruin=True)

    def initial_state(self) -> _Running:
        return _Running(1.0, 1.0, 0.0)

    @property
    def _roughness(self) -> Roughness:
        return Roughness.KINKS

    def pay(self, date: Date, state: _Running, spot: Array, reached: Sequence[Array]) -> Flow:
        first = jnp.where(date.index > 0, state.first, spot)
        ruined = (date.index > 0) & (state.spot < WORTHLESS * first)
        spot = jnp.where(ruined, state.spot, spot)
        change = jnp.where(ruined, 0.0, spot / jnp.where(ruined, 1.0, state.spot) - 1)
        total = state.total + jnp.where(date.index > 0, _clipped(change, self.local_floor, self.local_cap), 0.0)
        paid = self.notional * _clipped(total, self.global_floor, self.global_cap) if date.last else 0.0
        return Flow(paid, _Running(first, spot, total))


def _clipped(value: Array, floor: Number, cap: Number) -> Array:
    return value if floor is None and cap is None else jnp.clip(value, floor, cap)
