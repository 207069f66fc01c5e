"""Options without barriers."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts._average import Average
from jaxmc.contracts._baskets import inner_payoff
from jaxmc.contracts._contract import Contract, Style
from jaxmc.contracts._description import Date, Description, Flow, Right, Roughness, Trigger
from jaxmc.contracts._past import Past
from jaxmc.contracts._payoffs import Payoff, as_payoff, spot_rules, stored_payoff
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._inputs import Number, Rule, increasing, leaf, not_negative, numbers, replaced


def log_strike(payoff: Any) -> Number:
    strike = getattr(inner_payoff(payoff), "strike", None)
    return None if strike is None else jnp.log(jnp.where(strike != 0, jnp.abs(strike), 1.0))


def paid_at_the_end(payoff: Any, dates: jax.Array) -> Description:
    def triggers(date: Date, state: Any, spot: jax.Array) -> list[Trigger]:
        return payoff._triggers(spot) if date.last else []

    def pay(date: Date, state: Any, spot: jax.Array, reached: Sequence[jax.Array], hit: Number) -> Flow:
        return Flow(payoff._between(spot, reached) if date.last else 0.0)

    return Description(dates, (), triggers, pay)


class Option(Contract):
    payoff: Any = eqx.field(converter=stored_payoff)

    def _resolved(self, assets: tuple[int, ...] = ()) -> Self:
        return replaced(self, payoff=as_payoff(self.payoff, assets))

    def _rules(self) -> Iterator[Rule]:
        return spot_rules(self.payoff)

    def _payoffs(self) -> list[Payoff]:
        return [self.payoff]

    def _resumed(self, past: Past) -> Contract:
        return replaced(self, maturity=past.shifted(self.maturity))

    def _log_pivot(self, spot: Number) -> Number:
        """If there is one, a log level such that scaling all later spots with it keeps the payoff's kink in place."""
        return log_strike(self.payoff)


class European(Option):
    """Pays `payoff` of the spot at `maturity`.

    Args:
        payoff: a payoff such as `Call(100)`, or a JAX function of the spot.
        maturity: in years from today.

    Examples:
        >>> round(jm.reference.price(jm.European(jm.Put(100), maturity=1), model), 3)
        5.574
    """

    maturity: Number = leaf("maturity")
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "maturity")

    @property
    def _style(self) -> Style:
        return Style(european=True, pays_once=True)

    @property
    def _most_states(self) -> int:
        return 1

    @property
    def _average(self) -> Average:
        return Average(True, jnp.zeros(0), 1)

    @property
    def _roughness(self) -> Roughness:
        return self.payoff._roughness

    def _description(self, exercise_dates: jax.Array | None = None) -> Description:
        return paid_at_the_end(self.payoff, jnp.asarray(self._dates()))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("maturity", self.maturity)


class _Exercisable(Option):
    @property
    def _style(self) -> Style:
        return Style(exercisable=True)

    @property
    def _most_states(self) -> int:
        return 1

    @property
    def _right(self) -> float:
        return 1.0

    @property
    def _roughness(self) -> Roughness:
        return self.payoff._roughness if self.payoff._line() else max(self.payoff._roughness, Roughness.KINKS)

    def _description(self, exercise_dates: jax.Array | None = None) -> Description:
        """Nobody exercises for less than nothing."""
        assert exercise_dates is not None
        plain = paid_at_the_end(self.payoff, exercise_dates)

        def pay(*terms: Any) -> Flow:
            cash = plain.pay(*terms).cash
            return Flow(cash if isinstance(self.payoff, Vanilla) else jnp.where(cash > 0, cash, 0.0))

        def amount(date: Date, state: Any, spot: jax.Array, hit: Number) -> Number:
            return jnp.where(self.payoff(spot) > 0, self.payoff(spot), jnp.nan)

        return plain._replace(pay=pay, right=Right(1.0, jnp.arange(len(exercise_dates) - 1), amount, self.payoff))


class Bermudan(_Exercisable):
    """May be exercised for `payoff` on one of `dates`; today only if 0 is among them.

    Args:
        payoff: a payoff such as `Put(100)`, or a JAX function of the spot.
        dates: in years from today, in rising order. The last is maturity.

    Examples:
        >>> round(jm.reference.price(jm.Bermudan(jm.Put(100), [0.5, 1]), model), 3)
        5.839
    """

    dates: Number = eqx.field(converter=lambda dates: numbers("dates", dates))
    _sequences: ClassVar[tuple[str, ...]] = ("dates",)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "dates")

    @property
    def maturity(self) -> Number:
        return self.dates[..., -1]

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("dates", self.dates)
        yield increasing("dates", self.dates)

    def _resumed(self, past: Past) -> Contract:
        return replaced(self, dates=past.left(self.dates))


class American(_Exercisable):
    """May be exercised for `payoff` at any time from `start` to `maturity`.

    Args:
        payoff: a payoff such as `Put(100)`, or a continuous JAX function of the spot.
        maturity: in years from today.
        start: the first time of exercise, in years from today.

    Examples:
        >>> round(jm.reference.price(jm.American(jm.Put(100), 1), model), 3)
        6.09
    """

    maturity: Number = leaf("maturity")
    start: Number = leaf("start", default=0.0)
    _differentiable: ClassVar[tuple[str, ...]] = ("payoff", "maturity", "start")

    @property
    def _style(self) -> Style:
        return Style(exercisable=True, american=True)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("maturity", self.maturity)
        yield not_negative("start", self.start)
        yield Rule("start", self.start, self.start <= self.maturity, "it must not be after maturity")

    def _resumed(self, past: Past) -> Contract:
        return replaced(super()._resumed(past), start=past.shifted(self.start))
