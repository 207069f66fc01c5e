"""The numbers of a market that a risk is taken by, or that a scenario moves."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmc.books.markets._carry import Carry
from jaxmc.models import TermStructure
from jaxmc.models._term_structure import integral

_SCHEDULES = {"cash": "dividends", "share": "proportional_dividends"}


class Factor(NamedTuple):
    """Without a `name`, it stands for all of its `kind`; and without `at`, for all of that name's.

    | `kind` | `name` | `at` | A move is |
    | --- | --- | --- | --- |
    | "spot" | An underlying | | A share of it, after the fit |
    | "quoted spot" | An underlying | | A share of it, before the fit |
    | "vol" | An underlying | | Added to each quote |
    | "rate" | A currency | A pillar | Added to the zero rate |
    | "yield" | An underlying | | Added to it |
    | "cash", "share" | An underlying | A dividend's time | Added to the dividend |
    | "correlation" | An underlying | Another | Added to it |
    """

    kind: str
    name: str = ""
    at: Any = None


Moves: TypeAlias = Mapping[Factor, float]


def size_of(moves: Moves, kind: str, name: str, at: Any = None) -> float:
    return (
        sum(moves.get(Factor(kind, whose, when), 0.0) for whose in {name, ""} for when in {at, None}) if moves else 0.0
    )


def _pillars(rate: Any) -> list[float | None]:
    return rate.times.tolist() if isinstance(rate, TermStructure) else [None]


def rate_factors(rate: Any, currency: str) -> list[Factor]:
    return [Factor("rate", currency, time) for time in _pillars(rate)]


def moved_rate(rate: Any, currency: str, moves: Moves) -> Any:
    changes = [size_of(moves, "rate", currency, time) for time in _pillars(rate)]
    if not any(changes) or not isinstance(rate, TermStructure):
        return rate + changes[0] if any(changes) else rate
    return TermStructure.from_zero_rates(rate.times, integral(rate, 0.0, rate.times) / rate.times + np.array(changes))


def carry_factors(carry: Carry, name: str, currency: str) -> Iterator[Factor]:
    yield from (Factor("quoted spot", name), *rate_factors(carry.rate, currency), Factor("yield", name))
    for kind, field in _SCHEDULES.items():
        yield from (Factor(kind, name, float(time)) for time, _ in getattr(carry, field))


def moved_carry(carry: Carry, name: str, currency: str, moves: Moves) -> Carry:
    if not moves:
        return carry
    paid = {
        field: [(time, x + size_of(moves, kind, name, float(time))) for time, x in getattr(carry, field)]
        for kind, field in _SCHEDULES.items()
    }
    yields, change = carry.dividend_yield, size_of(moves, "yield", name)
    yields = (
        TermStructure(yields.times, yields.values + change) if isinstance(yields, TermStructure) else yields + change
    )
    spot = carry.spot * (1 + size_of(moves, "quoted spot", name))
    return Carry(spot, moved_rate(carry.rate, currency, moves), yields, **paid)


def carry_numbers(holder: Any, rows: tuple[int, ...] = ()) -> np.ndarray:
    """All that a model or a surface holds of its carry, on one axis after any of `rows`."""
    leaves = jax.tree.leaves([getattr(holder, name) for name in Carry._fields])
    return np.concatenate([np.reshape(x, (*rows, -1)) for x in leaves], axis=-1)
