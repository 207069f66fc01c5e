"""Heston's variance times a leverage that keeps a local vol's Europeans."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, frozen_if_traced, is_moving
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._inputs import Number, Rule, known, number, positive, replaced, swapped
from jaxmc.core._optimum import once
from jaxmc.core._programs import call_now
from jaxmc.formulas._normal import log
from jaxmc.formulas._scheme import Coefficients
from jaxmc.models._heston import Heston, StochasticVariance
from jaxmc.models._leverage import Leverage, fitted
from jaxmc.models._local_vol import LocalVol, extrapolated, limited
from jaxmc.models._model import Drivers, Factor, Model, Span, Step
from jaxmc.models._regularity import Regularity
from jaxmc.sampling._samplers import Draws

PARAMETERS = ("v0", "kappa", "theta", "vol_of_vol", "rho")
_WORST_MISS, _YEARS_JUDGED = 2.5e-3, 5.0
_STEPS_A_SWING = 4.0
"""The leverage is as steep as the variance moves by its own size. Tuned on the DAX of 5 July 2002."""


class StochasticLocalVol(Model):
    """The spot's variance is Heston's, times the square of a leverage function of the time and the spot. That is fitted
    so that Europeans keep their values under `local_vol`.

    The fit is kept for later calls, and has derivatives, so every risk includes it. An `AccuracyWarning` says if it
    misses by over a quarter of a vol point within five years. Vega is by the local vol's `shift`.

    Args:
        local_vol: a `LocalVol`, which has the spot, the rate and any dividends.
        v0: today's variance, above zero. It and the rest are as for `Heston`, but only the variance's moves in
            proportion to its level count.

    Examples:
        >>> skewed = jm.LocalVol(100, 0.05, lambda t, spot: 2 / jnp.sqrt(spot))
        >>> mixed = jm.StochasticLocalVol(skewed, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.4, rho=-0.7)
    """

    local_vol: LocalVol
    v0: Number
    kappa: Number
    theta: Number
    vol_of_vol: Number
    rho: Number

    _differentiable: ClassVar[tuple[str, ...]] = ("local_vol", *PARAMETERS)

    def __init__(
        self, local_vol: LocalVol, v0: Number, kappa: Number, theta: Number, vol_of_vol: Number, rho: Number
    ) -> None:
        if not isinstance(local_vol, LocalVol):
            raise InputError(f"local_vol is a {type(local_vol).__name__}; give a LocalVol, such as from_quotes makes")
        self.local_vol, self.proportional_dividends, self.dividends = local_vol, (), ()
        for name, value in zip(PARAMETERS, (v0, kappa, theta, vol_of_vol, rho), strict=True):
            setattr(self, name, number(name, value))

    spot = property(lambda self: self.local_vol.spot)
    rate = property(lambda self: self.local_vol.rate)
    dividend_yield = property(lambda self: self.local_vol.dividend_yield)
    _pays_cash = property(lambda self: self.local_vol._pays_cash)

    @property
    def _regularity(self) -> Regularity:
        return _with_factor(self.local_vol._regularity)

    def _variance(self) -> Heston:
        return replaced(_UNIT, **{name: getattr(self, name) for name in PARAMETERS})

    def _rules(self) -> Iterator[Rule]:
        yield from (positive("v0", self.v0), *self._variance()._rules())

    def _resolved(self) -> Any:
        terms = self.local_vol._resolved(), self._variance()
        leverage = once(_fit, frozen_if_traced(terms))
        if (misses := known(leverage.miss)) is not None:
            misses = np.where(known(leverage.times) <= _YEARS_JUDGED, misses, 0.0)
            if not misses.max() <= _WORST_MISS:
                where = f"{100 * misses.max():.2g} vol points at {known(leverage.times)[misses.argmax()]:.2g} years"
                warnings.warn(
                    f"the leverage misses the local vol's Europeans by {where}; lower vol_of_vol",
                    AccuracyWarning,
                    stacklevel=2,
                )
        return replaced(object.__new__(_Levered), **vars(terms[0]), variance=terms[1], _leverage_fit=leverage)

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        return replaced(self, local_vol=self.local_vol._shifted(spot, vol, rate))

    def _at_spot(self, spot: Number) -> Self:
        return replaced(self, local_vol=self.local_vol._at_spot(spot))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        return self._resolved()._step(state, spot, span, hidden)


_UNIT = Heston(1.0, 0.0, 1.0, 1.0, 1.0, 0.0, 0.0)


def _with_factor(regularity: Regularity) -> Regularity:
    return regularity._replace(pinnable=False, has_factor=True)


def _whole_fit(terms: tuple[LocalVol, Heston]) -> Leverage:
    return fitted(*terms, jnp.inf)


_fit = functools.partial(call_now, _whole_fit)


@jax.custom_jvp
def _followed(leverage: Leverage, terms: tuple[LocalVol, Heston], until: Number) -> Leverage:
    """The `leverage` that was fitted to `terms`. Only a derivative takes its steps again, `until` some time."""
    return leverage


def _followed_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Leverage, Leverage]:
    (leaves, structure), moves = jax.tree.flatten(primals[1]), jax.tree.leaves(tangents[1])
    moving = {at: move for at, move in enumerate(moves) if is_moving(move)}

    def fit(moved: dict[int, Array]) -> Leverage:
        local, variance = jax.tree.unflatten(structure, swapped(leaves, moved, moved.values()))
        return fitted(local, variance, frozen(primals[2]))

    return jax.jvp(fit, ({at: leaves[at] for at in moving},), (moving,))


_followed.defjvp(_followed_jvp, symbolic_zeros=True)


class _Levered(LocalVol):
    """What a `StochasticLocalVol` becomes. Its `variance` is a `Heston` for its steps alone."""

    variance: Heston = eqx.field(kw_only=True)
    _leverage_fit: Leverage = eqx.field(kw_only=True)

    _factors: ClassVar[int] = 2
    _differentiable: ClassVar[tuple[str, ...]] = (*LocalVol._differentiable, "variance")

    @property
    def _regularity(self) -> Regularity:
        return _with_factor(super()._regularity)._replace(fitted_to_spot=True)

    def _described(self) -> str:
        return super()._described().replace("_Levered", "StochasticLocalVol")

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        return super()._derivative_objection(derivative) or self.variance._derivative_objection(derivative)

    def _followed(self, end: Number) -> Self:
        own = {name: x for name, x in vars(self).items() if name not in ("variance", "_leverage_fit")}
        local = replaced(object.__new__(LocalVol), **own | {"_variance_clock": None})
        return replaced(self, _leverage_fit=_followed(frozen(self._leverage_fit), (local, self.variance), end))

    def _prepared(self, end: Number) -> Self:
        return super()._prepared(end)._followed(end)

    def _for_grid(self, end: Number) -> Self:
        found = super()._for_grid(end)
        return self._followed(end) if found is self else found

    def _forgets_spot(self) -> bool:
        return False

    def _steps_needed(self, end: Number, periods: int) -> Number:
        swings = self.variance.vol_of_vol**2 * jnp.sqrt(end) / self.variance._factor(end).usual
        own = jnp.maximum(self.variance._steps_needed(end, periods), jnp.minimum(_STEPS_A_SWING * swings, 256.0))
        return jnp.maximum(super()._steps_needed(end, periods), own)

    def _drivers(self, times: Array, draws: Draws, today: Number = 0.0) -> Drivers:
        return self.variance._drivers(times, draws, today)

    _driven_by = StochasticVariance._driven_by

    def _leverage(self) -> Number:
        return self.variance.rho

    def _initial_state(self, size: int) -> Any:
        return self.variance._initial_state(size), super()._initial_state(size)

    def _regressors(self, state: Any) -> Array:
        return self.variance._regressors(state[0])

    def _factor(self, end: Number) -> Factor:
        return self.variance._factor(end)

    def _factor_of(self, state: Any) -> Array:
        return state[0][0]

    def _factor_moves(self, before: Array, after: Array, dt: Number) -> tuple[Array, Array]:
        return self.variance._factor_moves(before, after, dt)

    def _reading(self, time: Number) -> tuple[Leverage, Number, Number]:
        return self._leverage_fit.at(time), self.spot * jnp.exp(self._carry(0.0, time)), self._paid_by(time)

    def _squared_leverage(self, reading: tuple[Leverage, Number, Number], time: Number, spots: Array) -> Array:
        leverage, unit, paid = reading
        return self._vol_at(time, spots) ** 2 / leverage.mean_variance(log((spots + paid) / unit))

    def _coefficients(self, start: Number, end: Number, spots: Float[Array, " spots"], factors: Any) -> Coefficients:
        own, middle = self.variance._coefficients(start, end, spots, factors), (start + end) / 2
        squared = jnp.minimum(self._squared_leverage(self._reading(middle), middle, spots), 1e8)[None]
        return own._replace(variance=own.variance * squared, covariance=own.covariance * jnp.sqrt(squared))

    def _span(self, start: Number, end: Number) -> Span:
        span = super()._span(start, end)
        return span._replace(terms=(span.terms, self._reading((start + end) / 2)))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        ((stretched, usual), reading), (variance, earlier) = span.terms, state
        moves, middle = span.end > span.start, (span.start + span.end) / 2
        dt = jnp.where(moves, span.end - span.start, 1.0)
        now, before = self._squared_leverage(reading, middle, jnp.stack([spot, earlier[0]]))
        squared = extrapolated(now, before, frozen(dt), earlier[1]) * (jnp.where(moves, stretched, 1.0) / dt)
        level = dt * (self.variance._expected_state(variance, dt) + variance + 1e-12) / 2
        squared = limited(squared * level, spot / self.spot, usual, 1.0) / level
        step = self.variance._levered_step(variance, dt, span.carry, *hidden, squared=squared)
        return step._replace(state=(step.state, (spot, frozen(dt)))).unless_empty(moves, state)
