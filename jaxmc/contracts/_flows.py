"""The base of the contracts that write their description as methods."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmc.contracts._baskets import OnMin
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Date, Description, Flow, Right, Roughness, Trigger
from jaxmc.contracts._struck import Put
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, increasing, not_negative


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

    def _require_one_asset(self, assets: tuple[int, ...]) -> None:
        if assets:
            raise InputError(f"spot has shape {assets}, but a {type(self).__name__} is on one asset")


def right_before_the_end(sign: float, dates: Number, amount: Any, scale: Number) -> Right:
    """A right on each date but the last, whose value goes mainly by the worst of the spots over `scale`."""
    return Right(sign, jnp.arange(len(dates) - 1), amount, OnMin(Put(1.0)) if jnp.ndim(scale) else Put(1.0), scale)
