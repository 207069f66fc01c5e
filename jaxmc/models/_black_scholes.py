"""Geometric Brownian motion."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.contracts._payoffs import Payoff
from jaxmc.core._autodiff import at_least, frozen
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, known, leaf, not_negative, number, replaced
from jaxmc.formulas._scheme import Coefficients
from jaxmc.models._correlation import correlation_rules, is_singular, matrix_of
from jaxmc.models._dividends import mean_with_dividends
from jaxmc.models._model import Model, Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import TermStructure, integral, parameter_leaf, value_at, values_of

_PARAMETERS = ("rate", "vol", "dividend_yield")


class BlackScholes(Model):
    """A lognormal spot. `rate`, `vol` and `dividend_yield` are per year and continuously compounded.

    Each may be a `TermStructure`.

    `dividends` holds (time, cash) pairs. The spot drops by the cash and stops at zero. On a shared date, early exercise
    comes before the drop; a fixing, a barrier's check and the final payoff come after it.

    A vector `spot` means several assets. `vol` and `dividend_yield` may then be vectors too, and `correlation` is a
    matrix or one number for all pairs; without it the assets are independent.

    Args:
        spot: today's price: a number, or a vector with one for each asset.
        rate: the interest rate, as a fraction such as 0.05.
        vol: the vol, as a fraction such as 0.2.
        dividend_yield: the yield, or a foreign rate, as a fraction.
        proportional_dividends: (time, share) pairs, on which each spot drops by that share.
        dividends: (time, cash) pairs, for one asset. Times are in years, above zero.
        correlation: one number, or a matrix of assets by assets.

    Examples:
        >>> paying = jm.BlackScholes(100, 0.05, 0.2, dividends=[(0.5, 2)])
        >>> round(jm.reference.price(call, paying), 3)
        9.321
    """

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Any = parameter_leaf("vol")
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)
    correlation: Number = eqx.field(
        converter=lambda value: None if value is None else number("correlation", value), default=None, kw_only=True
    )
    _singular: bool = eqx.field(static=True, default=False, init=False, repr=False)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {
        **dict.fromkeys(("spot", "vol", "dividend_yield", "_drag"), (0, 1)),
        "dividends": (2,),
        "proportional_dividends": (2,),
        "correlation": (0, 2),
    }
    _known_vol: ClassVar[bool] = True
    _differentiable: ClassVar[tuple[str, ...]] = ("spot", "rate", "dividend_yield", "vol", "dividends", "correlation")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield not_negative("vol", values_of(self.vol))
        if self.correlation is not None:
            yield from correlation_rules(self.correlation, (1, *np.shape(self.spot))[-1])

    def _resolved(self) -> Self:
        model, shape = super()._resolved(), np.shape(self.spot)
        for name, allowed in (("vol", shape), ("dividend_yield", shape), ("correlation", shape * 2)):
            value = getattr(self, name)
            value = value.values[..., 0] if isinstance(value, TermStructure) else value
            if np.shape(value) not in ((), allowed):
                mend = (
                    f"give one number, or shape {allowed}" if shape else "give one number, and use jax.vmap for a batch"
                )
                raise InputError(f"{name} has shape {np.shape(value)}, but spot has shape {shape}; {mend}")
        if not shape:
            if self.correlation is not None:
                raise InputError("correlation is given, but spot is one number; give a spot for each asset")
            return model
        if shape == (0,):
            raise InputError(f"spot has shape {shape}; give at least one asset")
        if self._pays_cash:
            raise InputError(f"spot has shape {shape}; for cash dividends on several assets, use Correlated")
        if self.correlation is None:
            return model
        return replaced(model, _singular=is_singular(self.correlation, shape[0], self._singular))

    @property
    def _regularity(self) -> Regularity:
        tame, steady = not self._singular, not isinstance(self.vol, TermStructure)
        return Regularity(
            pinnable=tame,
            has_density=tame,
            steady_vols=steady,
            has_brownian_spot=True,
            has_equation=not np.ndim(self.spot),
        )

    def _correlation(self) -> jax.Array | None:
        return matrix_of(self.correlation, len(self.spot)) if jnp.ndim(self.spot) else None

    def _traits(self) -> list[jax.Array]:
        """Rows of what tells several assets apart."""
        return [jnp.broadcast_to(value_at(x, 0.0), len(self.spot)) for x in (self.vol, self.dividend_yield)]

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if self._singular and derivative.times_by("correlation"):
            return "which has no derivative by a singular correlation"
        return None

    def _described(self) -> str:
        features = {"dividends": self._pays_cash, "a term structure": not self._constant}
        features |= {"several assets": jnp.ndim(self.spot) > 0, "a singular correlation": self._singular}
        listed = " and ".join(name for name, present in features.items() if present)
        return f"BlackScholes with {listed}" if listed else "BlackScholes"

    def _variance(self, start: Number, end: Number) -> Number:
        return integral(self.vol, start, end, 2)

    def _moment(self, power: Number, end: Number) -> jax.Array:
        return power * (power - 1) / 2 * jnp.max(self._variance(0.0, end))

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

    def _span(self, start: Number, end: Number) -> Span:
        return super()._span(start, end)._replace(terms=self._variance(start, end))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        return Step(span.carry - span.terms / 2, span.terms, span.terms)

    def _coefficients(self, start: Number, end: Number, spots: Float[Array, " spots"], factors: Any) -> Coefficients:
        return Coefficients(jnp.reshape(self._variance(start, end), (1, 1)))

    def _forgets_spot(self) -> bool:
        vols = known(values_of(self.vol))
        return vols is not None and bool(np.min(vols) > 1e-3)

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


def holds_paths(model: BlackScholes, maturity: Number) -> jax.Array:
    """One where hits are held still under differentiation, and zero where they move with the parameters.

    Either is unbiased. Likelihood ratios are tame on rough barriers but grow as the vol vanishes.
    """
    return jnp.where(frozen(model._variance(0.0, maturity)) > 1e-5, 1.0, 0.0)
