"""Geometric Brownian motion."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc._autodiff import at_least
from jaxmc._inputs import Number, Rule, leaf, not_negative, replaced
from jaxmc.contracts._payoffs import Payoff
from jaxmc.models._dividends import dividend_rules, mean_with_dividends, stored_dividends
from jaxmc.models._model import Model, Step
from jaxmc.models._term_structure import TermStructure, integral, parameter, value_at, values_of

_PARAMETERS = ("rate", "vol", "dividend_yield")


class BlackScholes(Model):
    """A lognormal spot. `rate`, `vol` and `dividend_yield` are per year and continuously compounded.

    `dividends` holds (time, cash) pairs. The spot drops by the cash and stops at zero. On a shared date, early exercise
    comes before the drop; a fixing, a barrier's check and the final payoff come after it.
    """

    spot: Number = leaf("spot")
    rate: Any = eqx.field(converter=lambda value: parameter("rate", value))
    vol: Any = eqx.field(converter=lambda value: parameter("vol", value))
    dividend_yield: Any = eqx.field(converter=lambda value: parameter("dividend_yield", value), default=0.0)
    dividends: Any = eqx.field(converter=stored_dividends, default=(), kw_only=True)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"dividends": (2,)}

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("vol", values_of(self.vol))
        if self._pays_cash:
            yield from dividend_rules(self.dividends)

    @property
    def _pays_cash(self) -> bool:
        return not isinstance(self.dividends, tuple)

    @property
    def _constant(self) -> bool:
        return not any(isinstance(getattr(self, name), TermStructure) for name in _PARAMETERS)

    def _described(self) -> str:
        features = {"dividends": self._pays_cash, "a term structure": not self._constant}
        listed = " and ".join(name for name, present in features.items() if present)
        return f"BlackScholes with {listed}" if listed else "BlackScholes"

    def _dividends(self) -> jax.Array:
        return jnp.asarray(self.dividends, float).reshape(-1, 2)

    def _variance(self, start: Number, end: Number) -> Number:
        return integral(self.vol, start, end, 2)

    def _is_certain(self, end: Number) -> Number:
        return jnp.max(self._variance(0.0, end)) < 1e-13

    def _log_drift(self, start: Number, end: Number) -> Number:
        return self._carry(start, end) - self._variance(start, end) / 2

    def _drift(self) -> Number:
        """The drift of the log spot, if it is constant."""
        return self.rate - self.dividend_yield - self.vol**2 / 2

    def _at(self, time: Number) -> Self:
        """The model with constant parameters: those that hold from `time` on."""
        return replaced(self, **{name: value_at(getattr(self, name), time) for name in _PARAMETERS})

    def _averaged(self, end: Number) -> Self:
        """The model with constant parameters that gives the same law at `end`."""
        end, means = at_least(end, 1e-9), {}
        for name, power in zip(_PARAMETERS, (1, 2, 1), strict=True):
            if isinstance(getattr(self, name), TermStructure):
                means[name] = (integral(getattr(self, name), 0.0, end, power) / end) ** (1 / power)
        return replaced(self, **means)

    def _with_some_vol(self) -> Self:
        """Hitting times need a density. The floor on the vol is too small to move a price beyond rounding."""
        floor = 1e-12 if jnp.result_type(float) == jnp.float64 else 1e-7
        vol = at_least(values_of(self.vol), floor)
        return replaced(self, vol=replaced(self.vol, values=vol) if isinstance(self.vol, TermStructure) else vol)

    def _step(self, state: Any, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        variance = self._variance(start, end)
        return Step(self._log_drift(start, end), variance, variance)

    def _mean(
        self,
        payoff: Payoff,
        spot: Number,
        start: Number,
        end: Number,
        uniform: Callable[[Number], Number] = lambda _: 0.5,
        low: Number = None,
        high: Number = None,
    ) -> jax.Array:
        """The mean of `payoff` at `end`, from `spot` at `start`, over final spots from `low` to `high`.

        With dividends, or a payoff without `_exact_mean`, it is an unbiased estimate from the draws `uniform(k)`.
        """
        if self._pays_cash:
            return mean_with_dividends(self, payoff, spot, start, end, uniform, low, high)
        draw = None if payoff._exact_mean else uniform(0)
        return payoff._mean(spot * jnp.exp(self._carry(start, end)), self._variance(start, end), draw, low, high)

    def _european(self, payoff: Payoff, spot: Number, start: Number, end: Number, *uniform: Any) -> jax.Array:
        """That mean, discounted to `start`."""
        return self._discount(end, start) * self._mean(payoff, spot, start, end, *uniform)


def is_lognormal(model: Model) -> bool:
    """Whether the model is `BlackScholes` on one asset."""
    return isinstance(model, BlackScholes) and jnp.ndim(model.spot) == 0


def is_plain(model: Any) -> bool:
    """Whether it also has constant parameters and no cash dividends."""
    return is_lognormal(model) and model._constant and not model._pays_cash
