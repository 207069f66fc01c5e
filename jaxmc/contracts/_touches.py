"""Claims that a barrier's hit pays."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from jaxmc.contracts._barriers import CHECK_POINTS, Barrier, Legs, may_jump, number_or_curve
from jaxmc.contracts._curves import as_curve, later
from jaxmc.contracts._description import Roughness
from jaxmc.contracts._past import Past
from jaxmc.contracts._payoffs import Cash, FlooredShare, Payoff
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Number,
    Rule,
    choice,
    finite,
    not_negative,
    number,
    replaced,
)


class Touch(Barrier):
    """Pays `amount` if a barrier is hit by `maturity`: at the hit, or with `pay="maturity"` at the end.

    Args:
        amount: in cash.
        maturity: in years from today.
        lower: a level, a curve or a JAX function of time. It and the rest are as for `KnockOut`.
        pay: "hit" or "maturity".

    Examples:
        >>> round(jm.reference.price(jm.Touch(5, 1, upper=120), model), 3)
        2.013
    """

    amount: Number
    maturity: Number
    pay: str = eqx.field(static=True)
    _differentiable: ClassVar[tuple[str, ...]] = ("lower", "upper", "dates", "window", "_weights", "amount", "maturity")

    def __init__(
        self,
        amount: Number,
        maturity: Number,
        *,
        lower: Any = None,
        upper: Any = None,
        pay: str = "hit",
        dates: Number = None,
        window: Number = None,
        on: str | Number = None,
    ) -> None:
        super().__init__(lower, upper, dates, window, on)
        self.amount, self.maturity = number("amount", amount), number("maturity", maturity)
        self.pay = choice("pay", pay, ("hit", "maturity"))

    @property
    def _knocks_in(self) -> bool:
        return self.pay == "maturity"

    def _legs(self) -> Legs:
        return Legs(at_hit=Cash(self.amount)) if self.pay == "hit" else Legs(at_end_if_hit=Cash(self.amount))

    @property
    def _roughness(self) -> Roughness | None:
        return self._rough_with(Roughness.SMOOTH)

    def _rules(self) -> Iterator[Rule]:
        yield finite("amount", self.amount)
        yield not_negative("maturity", self.maturity)
        yield from super()._rules()


class Recovery(Barrier):
    """Pays twice if the spot falls to `lower` by `maturity`, and nothing otherwise (Chirayukool 2011, eq. 3.3.5).

    It pays `max(share_at_hit * spot, floor_at_hit)` at the hit, and likewise at maturity with the other two terms. The
    terms at the hit may be functions of its time, or curves.

    Args:
        maturity: in years from today.
        lower: a level, a curve or a JAX function of time, watched continuously.
        share_at_hit: a share of the spot at the hit.
        floor_at_hit: an amount of cash.
        share_at_end: a share of the spot at maturity.
        floor_at_end: an amount of cash.

    Examples:
        >>> claim = jm.Recovery(1, lower=80, share_at_hit=0.1, floor_at_hit=5, share_at_end=0.05, floor_at_end=5)
        >>> round(jm.reference.price(claim, model), 3)
        2.792
    """

    maturity: Number
    share_at_hit: Any
    floor_at_hit: Any
    share_at_end: Number
    floor_at_end: Number
    _differentiable: ClassVar[tuple[str, ...]] = (
        "lower",
        "maturity",
        "share_at_hit",
        "floor_at_hit",
        "share_at_end",
        "floor_at_end",
    )

    def __init__(
        self,
        maturity: Number,
        *,
        lower: Any,
        share_at_hit: Any,
        floor_at_hit: Any,
        share_at_end: Number,
        floor_at_end: Number,
    ) -> None:
        super().__init__(lower, None, None, None)
        self.maturity = number("maturity", maturity)
        self.share_at_hit = number_or_curve("share_at_hit", share_at_hit)
        self.floor_at_hit = number_or_curve("floor_at_hit", floor_at_hit)
        self.share_at_end = number("share_at_end", share_at_end)
        self.floor_at_end = number("floor_at_end", floor_at_end)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        if assets:
            raise InputError(f"spot has shape {assets}, but a Recovery is on one asset")
        curves = {name: as_curve(name, term) for name, term in self._timed_terms().items()}
        return replaced(super()._resolved(), **curves)

    def _timed_terms(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("share_at_hit", "floor_at_hit") if callable(getattr(self, name))}

    def _with_life(self, past: Past) -> Self:
        terms = {name: later(term, past.elapsed) for name, term in self._timed_terms().items()}
        return replaced(super()._with_life(past), **terms)

    def _declares(self, field: str) -> bool:
        """A jump in time that moves against the hits would be missed."""
        jumping = [name for name, term in self._timed_terms().items() if may_jump(term)]
        return super()._declares(field) and field not in jumping and not (jumping and field == "maturity")

    def _at_hit(self, time: Number) -> Payoff:
        return FlooredShare(
            *(term(time) if callable(term) else term for term in (self.share_at_hit, self.floor_at_hit))
        )

    @property
    def _pays_by_spot(self) -> bool:
        return True

    def _paid_at(self, time: Number, spot: Number, sudden: Number = False) -> Number:
        return self._at_hit(jnp.asarray(time, float))(spot)

    @property
    def _knocks_in(self) -> bool:
        return True

    def _legs(self) -> Legs:
        return Legs(self._at_hit(jnp.zeros(())), FlooredShare(self.share_at_end, self.floor_at_end))

    def _rules(self) -> Iterator[Rule]:
        for name in ("maturity", "share_at_hit", "floor_at_hit", "share_at_end", "floor_at_end"):
            if not callable(getattr(self, name)):
                yield not_negative(name, getattr(self, name))
        yield from super()._rules()

    def _curve_rules(self) -> Iterator[Rule]:
        yield from super()._curve_rules()
        times = frozen(self)._times(CHECK_POINTS)
        for name, term in frozen(self)._timed_terms().items():
            yield not_negative(name, term(times))._replace(at=times)
