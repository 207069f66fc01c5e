"""The base of the contracts that write their description as methods."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmc.contracts._baskets import OnMin
from jaxmc.contracts._contract import Contract, Tail
from jaxmc.contracts._description import Date, Description, Flow, Right, Roughness, Settlement, Trigger
from jaxmc.contracts._past import Past
from jaxmc.contracts._struck import Put
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    arrays_for,
    capacity_for,
    finite,
    increasing,
    not_negative,
    number,
    padded,
    replaced,
)


class _LastDate:
    """Unlike a property, it gives way to a subclass's field of the same name."""

    def __get__(self, contract: Any, kind: type | None = None) -> Number:
        if contract is None:
            raise AttributeError("maturity")
        return contract._dates()[..., -1]


class Flows(Contract):
    """Subclasses have `dates`. Their methods are for one path; on several assets, `spot` is a vector."""

    _sequences: ClassVar[tuple[str, ...]] = ("dates",)

    def initial_state(self) -> PyTree:
        """What the contract remembers today: a number, or a tuple or dict of them."""
        return ()

    def triggers(self, date: Date, state: PyTree, spot: Array) -> Sequence[Trigger]:
        """Pairs of a measure of the spot and a level, at which the contract's behaviour jumps or kinks on this date.

        A measure must scale with the spots: one spot, the least or the greatest, a weighted sum, or a multiple of one
        of those. Put everything else in the level. For "at or below", negate both.
        """
        return []

    @abc.abstractmethod
    def pay(self, date: Date, state: PyTree, spot: Array, reached: Sequence[Array]) -> Flow:
        """What happens on this date. `reached` says, for each trigger, whether its measure is at or above its level."""

    maturity = _LastDate()

    @property
    def _roughness(self) -> Roughness:
        return Roughness.SMOOTH

    def _dates(self) -> Number:
        dates: Any = self
        return dates.dates

    def _rules(self) -> Iterator[Rule]:
        yield not_negative("dates", self._dates())
        yield increasing("dates", self._dates())

    def _description(self, exercise_dates: Array | None = None) -> Description:
        return Description(
            jnp.asarray(self._dates()), self.initial_state(), self.triggers, lambda *x: self.pay(*x[:-1])
        )

    def _resumed(self, past: Past) -> Contract:
        whole, dates = self._resolved(past.assets), np.asarray(self._dates())
        return _Running(
            whole, past.left(dates), np.int32(past.gone(dates)), np.float64(past.elapsed), past.state, past.due
        )


class _Running(Flows):
    """A `whole` contract from its `state` on, after so many of its dates have `gone`."""

    whole: Any
    dates: Number
    gone: Number
    elapsed: Number
    state: PyTree
    due: Number
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"state": (0, 1, 2), "due": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("whole", "dates", "state", "due")

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return replaced(self, whole=self.whole._resolved(assets))

    _roughness = property(lambda self: self.whole._roughness)
    _most_states = property(lambda self: self.whole._most_states)
    _style = property(lambda self: self.whole._style._replace(reads_returns=False))
    _right = property(lambda self: self.whole._right if len(self.dates) > 1 else None)
    _has_padding = property(lambda self: self.whole._right is None)  # type: ignore[assignment]

    def _tail(self) -> Tail:
        return self.whole._tail()

    def _padded(self, capacity: int, alike: bool) -> Self:
        return replaced(self, dates=padded(self.dates, capacity), due=due_padded(self.due))

    def _then(self, date: Date) -> Date:
        last = len(self.whole._dates()) - 1
        return Date(jnp.minimum(date.index + self.gone, last), date.time + self.elapsed, date.last)

    def initial_state(self) -> PyTree:
        return self.state

    def triggers(self, date: Date, state: PyTree, spot: Array) -> Sequence[Trigger]:
        return self.whole.triggers(self._then(date), state, spot)

    def pay(self, date: Date, state: PyTree, spot: Array, reached: Sequence[Array]) -> Flow:
        return self.whole.pay(self._then(date), state, spot, reached)

    def _description(self, exercise_dates: Array | None = None) -> Description:
        plain = super()._description()._replace(settlement=Settlement(jnp.asarray(self.dates), jnp.asarray(self.due)))
        if self._right is None:
            return plain
        right = self.whole._description().right

        def amount(date: Date, *rest: Any) -> Number:
            return right.amount(self._then(date), *rest)

        return plain._replace(right=right._replace(rows=jnp.arange(len(self.dates) - 1), amount=amount))


def due_padded(due: Number) -> Number:
    """With rows of zeros, in a shape that most contracts share."""
    return arrays_for(due).pad(due, ((0, capacity_for(len(due), 4) - len(due)), (0, 0)))


def due_rows(name: str, given: Any) -> Number:
    rows = number(name, given)
    if rows.size and (rows.ndim < 2 or rows.shape[-1] != 2):
        raise InputError(f"{name} is {given!r}; give pairs of a time and an amount, such as [(0.02, 2.0)]")
    return rows if rows.size else np.zeros((0, 2))


def due_rules(name: str, rows: Number) -> Iterator[Rule]:
    yield from (finite(name, rows), not_negative(name, rows[..., 0]))


def right_before_the_end(sign: float, dates: Number, amount: Any, scale: Number) -> Right:
    """A right on each date but the last, whose value goes mainly by the worst of the spots over `scale`."""
    return Right(sign, jnp.arange(len(dates) - 1), amount, OnMin(Put(1.0)) if jnp.ndim(scale) else Put(1.0), scale)
