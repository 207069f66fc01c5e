"""What a contract does, for every method: dates, triggers, cash flows and rights."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, coincide

WORTHLESS = 1e-11
"""A spot below this share of an earlier one is zero. Models store zero as a far smaller share, which goes on moving."""


class Date(NamedTuple):
    """One of a contract's dates.

    Attributes:
        index: its place among the dates, from 0. It is traced, so use it to index JAX arrays.
        time: years from today.
        last: whether it is the last date. This is a plain `bool`, so `if date.last:` works.
    """

    index: Number
    time: Number
    last: bool


class Flow(NamedTuple):
    """What happens on a date.

    Attributes:
        cash: the amount paid to the holder then, without discounting.
        state: the state from then on, in the shape of the first one; `None` leaves it as it is.
        ends: whether the contract is over. It always is after the last date.
    """

    cash: Number = 0.0
    state: PyTree = None
    ends: Number = False


Trigger: TypeAlias = tuple[Number, Number]
"""A measure of the spots and a level. It is reached when the measure is at or above the level."""


class Roughness(enum.IntEnum):
    """The worst that a contract's cash and state can do as the spots move between its triggers."""

    SMOOTH = 0
    KINKS = 1
    JUMPS = 2


class Right(NamedTuple):
    """The holder (`sign` 1) or the issuer (-1) may end the contract for `amount(date, state, spot, hit)`, after the
    flows of the dates at `rows`. An amount of NaN is no right. The value is mainly a function of `guide`, a payoff of
    the spots over `scale`."""

    sign: float
    rows: Int[Array, " rights"]
    amount: Callable[[Date, PyTree, Array, Number], Number]
    guide: Any
    scale: Number = 1.0


class Settlement(NamedTuple):
    """Each date's cash is paid at its entry of `times`, or today if that is later. Amounts that are `due` were fixed
    already, and have a row of a time and an amount each. All are discounted at the rate plus `spread`."""

    times: Float[Array, " dates"]
    due: Float[Array, "payments 2"]
    spread: Number = 0.0

    def discounts(self, times: Number, discount: Callable[[Number, Number], Array], today: Number) -> Array:
        times = jnp.where(times > 0, times, today)
        return jax.vmap(discount, (0, None))(times, today) * jnp.exp(-self.spread * (times - today))

    def due_today(self, discount: Callable[[Number, Number], Array], today: Number) -> Array:
        return self.discounts(self.due[:, 0], discount, today) @ self.due[:, 1]


class Description(NamedTuple):
    """The functions are for one path: `triggers(date, state, spot)` and `pay(date, state, spot, reached, hit)`.

    `hit` says whether `barrier` has been hit, and may change amounts only. A hit pays `at_hit(time, spot, sudden)`
    and, unless the barrier `knocks_in`, ends the contract. If the contract `lasts`, no flow ends it before its last
    date. That date's cash is `paid_on` another time if one is given, or is an amount for each of several times.
    """

    dates: Float[Array, " dates"]
    state: PyTree
    triggers: Callable[[Date, PyTree, Array], Sequence[Trigger]]
    pay: Callable[[Date, PyTree, Array, Sequence[Array], Number], Flow]
    right: Right | None = None
    barrier: Any = None
    at_hit: Callable[[Number, Array, Number], Number] | None = None
    knocks_in: bool = False
    lasts: bool = False
    paid_on: Number = None
    settlement: Settlement | None = None

    def settled(self, discount: Callable[[Number, Number], Array], today: Number) -> "Description":
        """Without a `settlement`: each amount is what it is worth on its date, given `discount(end, start)`."""
        if (terms := self.settlement) is None:
            return self
        own = jax.vmap(discount, (0, None))(self.dates, today)
        factors, due = terms.discounts(terms.times, discount, today) / own, terms.due_today(discount, today) / own[0]

        def pay(date: Date, *rest: Any) -> Flow:
            flow, first = self.pay(date, *rest), self.dates[date.index] == self.dates[0]
            return flow._replace(cash=flow.cash * factors[date.index] + jnp.where(first, due, 0.0))

        if (right := self.right) is not None:
            amount = right.amount
            right = right._replace(amount=lambda date, *rest: _times(amount(date, *rest), factors[date.index]))
        return self._replace(pay=pay, right=right, settlement=None)


def _times(amount: Number, factor: Number) -> Array:
    """An amount of NaN stays so, and spoils no derivative."""
    return jnp.where(jnp.isnan(amount), jnp.nan, jnp.where(jnp.isnan(amount), 0.0, amount) * factor)


def merged_dates(
    own: Float[Array, " own"], extra: Float[Array, " extra"]
) -> tuple[Float[Array, " dates"], Int[Array, " dates"], Bool[Array, " dates"], Int[Array, " own"]]:
    """The sorted row `own`, and `extra`, as one. By date: its index among `own`, or -1, and whether it is among
    `extra`. Then where each of `own` went. An extra date that is not needed becomes an idle one today."""

    def among(times: Array, others: Array) -> Array:
        return coincide(times[:, None], others[None]).any(axis=1)

    idle = among(extra, own)
    times = jnp.concatenate([jnp.where(idle, 0.0, extra), own])
    order = jnp.argsort(frozen(times))
    return (
        times[order],
        jnp.maximum(order - len(extra), -1),
        jnp.append(~idle, among(own, extra))[order],
        jnp.argsort(order)[len(extra) :],
    )
