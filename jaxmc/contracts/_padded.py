"""Autocallables of different terms and dates in one shape, so that a book of them is compiled once."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.contracts._autocallable import Autocallable
from jaxmc.contracts._description import Date, Flow
from jaxmc.core._inputs import Number, Rule, replaced

_NEAR = 32
"""Notes with up to this many dates are padded to one count, and those with more to a power of two."""


class _Padded(Autocallable):
    """Every level is given by date, and one that is never reached stands for none. Idle dates lie on today."""

    remembers: Number
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {**Autocallable._ranks, "knock_in": (1,)}

    def _rules(self) -> Iterator[Rule]:
        """The note that it stands for has been checked."""
        return iter(())

    def pay(self, date: Date, state: Any, spot: Array, reached: Sequence[Array], hit: Number = False) -> Flow:
        flow = super().pay(date, state, spot, reached, hit)
        return flow._replace(state=flow.state._replace(owed=flow.state.owed * self.remembers))


def _padded(note: Autocallable, count: int, assets: int) -> _Padded:
    def by_date(term: Number, idle: float) -> np.ndarray:
        return np.append(np.full(count - len(note.dates), idle), np.broadcast_to(term, len(note.dates)))

    call, last = np.inf if note.call_level is None else note.call_level, note.dates == note.dates[-1]
    knock_in = np.where(last, np.inf, 0.0) if note.knocked_in else note.knock_in * (last | (note._watching == "dates"))
    terms = {
        "dates": by_date(note.dates, 0.0),
        "initial": note.initial + np.zeros((assets,) * (assets > 1)),
        "call_level": by_date(call, np.inf),
        "coupon": by_date(note.coupon, 0.0),
        "coupon_level": by_date(call if note.coupon_level is None else note.coupon_level, np.inf),
        "knock_in": by_date(knock_in, 0.0),
        "remembers": np.float64(note.memory),
    }
    fixed = {"watch": None, "_watching": "dates", "memory": True, "knocked_in": False}
    return replaced(object.__new__(_Padded), **vars(note) | terms | fixed)


def in_one_shape(contracts: Sequence[Any], assets: Sequence[int]) -> list[Any]:
    """The concrete contracts, on these counts of assets, with notes padded wherever that saves compiling."""
    groups = dict[tuple[int, int], list[int]]()
    for place, (note, count) in enumerate(zip(contracts, assets, strict=True)):
        if type(note) is Autocallable and not note.issuer_call and note._watching in ("maturity", "dates"):
            groups.setdefault((count, max(len(note.dates) - 1, _NEAR - 1).bit_length()), []).append(place)
    found = list(contracts)
    for (count, _), places in groups.items():
        notes = [contracts[place] for place in places]
        if len({(jax.tree.structure(note), *map(np.shape, jax.tree.leaves(note))) for note in notes}) > 1:
            for place, note in zip(places, notes, strict=True):
                found[place] = _padded(note, max(len(note.dates) for note in notes), count)
    return found
