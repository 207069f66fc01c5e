"""Stock, forwards, futures and known payments."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.contracts._contract import Contract, Style, Tail
from jaxmc.contracts._description import Date, Description, Flow, Settlement
from jaxmc.contracts._flows import Flows, due_padded, due_rows, due_rules
from jaxmc.contracts._past import Past
from jaxmc.core._inputs import Number, Rule, arrays_for, finite, leaf, not_negative, number, replaced

_NOTHING = np.zeros((0, 2))


class _Linear(Flows):
    """On its one date it fixes `shares` times the spot, less the `strike`, to be paid at `paid_on`. All the others
    resolve to it, and so share their programs."""

    dates: Number
    shares: Number
    strike: Number
    paid_on: Number
    due: Number
    funding_spread: Number
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"due": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("dates", "shares", "strike", "paid_on", "due", "funding_spread")

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return self

    @property
    def _style(self) -> Style:
        return Style(linear=True)

    @property
    def _most_states(self) -> int:
        return 1

    def _tail(self) -> Tail:
        return Tail(self.shares)

    def _size(self, forward: Number) -> Array:
        return self.shares * jnp.mean(forward) + jnp.abs(self.strike) + jnp.abs(self.due[:, 1]).sum()

    def pay(self, date: Date, state: Any, spot: Array, reached: Sequence[Array]) -> Flow:
        return Flow(self.shares * jnp.mean(spot) - self.strike)

    def _description(self, exercise_dates: Array | None = None) -> Description:
        terms = Settlement(jnp.reshape(self.paid_on, 1), jnp.asarray(self.due), self.funding_spread)
        return super()._description()._replace(settlement=terms)


class _Hedge(Contract):
    @abc.abstractmethod
    def _terms(self) -> tuple[Number, ...]:
        """Those of a `_Linear`."""

    def _resolved(self, assets: tuple[int, ...] = ()) -> Any:
        maturity, shares, strike, paid_on, due, spread = (number("terms", x) for x in self._terms())
        if shares:
            self._require_one_asset(assets)
        return _Linear(arrays_for(maturity).reshape(maturity, 1), shares, strike, paid_on, due_padded(due), spread)

    def _description(self, exercise_dates: Array | None = None) -> Description:
        return self._resolved()._description()

    @property
    def _style(self) -> Style:
        return Style(linear=True)


class Stock(_Hedge):
    """One unit of the asset, held for good.

    Examples:
        >>> float(jm.price(jm.Stock(), model).value)
        100.0
    """

    maturity: ClassVar[float] = 0.0

    def _terms(self) -> tuple[Number, ...]:
        return 0.0, 1.0, 0.0, 0.0, _NOTHING, 0.0

    def _resumed(self, past: Past) -> Contract:
        return self


class Forward(_Hedge):
    """Pays the spot less `strike` at `maturity`, in years.

    Examples:
        >>> print(f"{jm.price(jm.Forward(100, 1), model).value:.4f}")
        4.8771
    """

    strike: Number = leaf("strike")
    maturity: Number = leaf("maturity")
    _differentiable: ClassVar[tuple[str, ...]] = ("strike", "maturity")

    def _rules(self) -> Iterator[Rule]:
        yield from (finite("strike", self.strike), not_negative("maturity", self.maturity))

    def _terms(self) -> tuple[Number, ...]:
        return self.maturity, 1.0, self.strike, self.maturity, _NOTHING, 0.0

    def _resumed(self, past: Past) -> Contract:
        return replaced(self, maturity=past.shifted(self.maturity))


class Future(Forward):
    """A forward whose gains are settled each day, so it is worth the forward price less `strike`, undiscounted.
    `strike` is the price at which it was last settled, or bought.

    Examples:
        >>> print(f"{jm.price(jm.Future(100, 1), model).value:.4f}")
        5.1271
    """

    def _terms(self) -> tuple[Number, ...]:
        return self.maturity, 1.0, self.strike, 0.0, _NOTHING, 0.0


class Payments(_Hedge):
    """Known amounts, which is what is left of a contract that has ended.

    Args:
        due: pairs of a time in years and an amount; perhaps none.
        funding_spread: added to the rate that discounts them.

    Examples:
        >>> print(f"{jm.price(jm.Payments([(1, 100)]), model).value:.4f}")
        95.1229
    """

    due: Number = eqx.field(converter=lambda due: due_rows("due", due), default=())
    funding_spread: Number = leaf("funding_spread", default=0.0)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"due": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("due", "funding_spread")

    @property
    def maturity(self) -> Number:
        return self.due[..., 0].max(axis=-1, initial=0.0)

    def _rules(self) -> Iterator[Rule]:
        yield from (*due_rules("due", self.due), finite("funding_spread", self.funding_spread))

    def _terms(self) -> tuple[Number, ...]:
        return 0.0, 0.0, 0.0, 0.0, self.due, self.funding_spread

    def _dates(self) -> Number:
        return np.zeros(0)

    def _resumed(self, past: Past) -> Contract:
        return replaced(self, due=past.due)
