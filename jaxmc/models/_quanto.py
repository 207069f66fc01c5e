"""An asset whose number is paid in another currency."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, not_negative, number, replaced
from jaxmc.models._model import Model, Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import parameter, rate_rules, shifted


class Quanto(Model):
    """The asset of `model`, with its number paid in another currency, whose `rate` discounts.

    The asset grows at its own rate, less its yield, less `correlation * fx_vol` times its vol at that moment. Under a
    model with jumps, that is the model's `vol`, or the root of its variance. Rho is by this `rate`.

    Args:
        model: any other model, in the asset's own currency.
        rate: that of the paying currency, per year and continuously compounded; or a `TermStructure`.
        fx_vol: the vol of the exchange rate, which is the price of the asset's currency in the paying one.
        correlation: that of the exchange rate with the asset: one number, or one for each asset.

    Examples:
        >>> abroad = jm.Quanto(jm.BlackScholes(100, 0.05, 0.2, 0.04), rate=0.08, fx_vol=0.1, correlation=0.3)
        >>> round(jm.reference.price(jm.European(jm.Call(105), 0.5), abroad), 3)
        3.552
    """

    model: Any
    rate: Any
    fx_vol: Number
    correlation: Number

    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"correlation": (0, 1)}
    _differentiable: ClassVar[tuple[str, ...]] = ("model", "rate", "fx_vol", "correlation")

    def __init__(self, model: Model, rate: Any, fx_vol: Number, correlation: Number) -> None:
        if not isinstance(model, Model) or isinstance(model, Quanto):
            raise InputError(f"model is {model!r}; give the asset's model in its own currency")
        self.model, self.rate = model, parameter("rate", rate)
        self.fx_vol, self.correlation = number("fx_vol", fx_vol), number("correlation", correlation)
        self.proportional_dividends = self.dividends = ()

    spot = property(lambda self: self.model.spot)
    dividend_yield = property(lambda self: self.model.dividend_yield)
    _pays_cash = property(lambda self: self.model._pays_cash)

    @property
    def _regularity(self) -> Regularity:
        return self.model._regularity

    def _rules(self) -> Iterator[Rule]:
        yield from (*rate_rules("rate", self.rate), not_negative("fx_vol", self.fx_vol))
        yield Rule("correlation", self.correlation, abs(self.correlation) <= 1, "give a correlation from -1 to 1")

    def _resolved(self) -> Any:
        """The model itself with other terms, so that it keeps all its methods."""
        if np.shape(self.correlation) not in ((), np.shape(self.spot)):
            shapes = f"{np.shape(self.correlation)}, but spot has shape {np.shape(self.spot)}"
            raise InputError(f"correlation has shape {shapes}; give one number, or one for each asset")
        return self.model._resolved()._paid_at(self.rate, self.correlation * self.fx_vol)

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        return replaced(self, model=self.model._shifted(spot, vol, 0.0), rate=shifted(self.rate, rate))

    def _at_spot(self, spot: Number) -> Self:
        return replaced(self, model=self.model._at_spot(spot))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        return self._resolved()._stepped(state, spot, span, hidden)
