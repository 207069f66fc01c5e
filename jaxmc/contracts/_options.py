"""Options without barriers."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxmc._inputs import Checked, Number, Rule, increasing, leaf, not_negative, numbers, replaced
from jaxmc.contracts._payoffs import as_payoff, stored_payoff


class Contract(Checked):
    @abc.abstractmethod
    def _resolved(self) -> Self:
        """The same contract with every payoff a `Payoff` and every barrier a `Curve`, as the methods expect."""

    def _curve_rules(self) -> Iterator[Rule]:
        """Rules of a resolved contract that evaluate curves, which is too slow for a constructor."""
        return iter(())


class Option(Contract):
    payoff: Any = eqx.field(converter=stored_payoff)

    def _resolved(self) -> Self:
        return replaced(self, payoff=as_payoff(self.payoff))


class European(Option):
    """Pays `payoff` of the spot at `maturity`."""

    maturity: Number = leaf("maturity")

    def _rules(self) -> Iterator[Rule]:
        yield not_negative("maturity", self.maturity)


class Bermudan(Option):
    """May be exercised for `payoff` on one of `dates`; today only if 0 is among them."""

    dates: Number = eqx.field(converter=lambda dates: numbers("dates", dates))
    _sequences: ClassVar[tuple[str, ...]] = ("dates",)

    @property
    def maturity(self) -> Number:
        return self.dates[..., -1]

    def _rules(self) -> Iterator[Rule]:
        yield not_negative("dates", self.dates)
        yield increasing("dates", self.dates)


class American(Option):
    """May be exercised for `payoff` at any time from `start` to `maturity`."""

    maturity: Number = leaf("maturity")
    start: Number = leaf("start", default=0.0)

    def _rules(self) -> Iterator[Rule]:
        yield not_negative("maturity", self.maturity)
        yield not_negative("start", self.start)
        yield Rule("start", self.start, self.start <= self.maturity, "it must not be after maturity")
