"""Local volatility (Dupire 1994), by lognormal steps.

A step's variance is extrapolated from the spots at its start and at the start of the step before, as in the
Adams-Bashforth rule. That supplies, one step late, the skew that Euler's step leaves out, so the error is of second
order.
"""

import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import at_least, frozen, inverse_root
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._inputs import Number, Rule, enforce, epsilon, finite, leaf, replaced, require_scalars
from jaxmc.core._platform import apart
from jaxmc.core._tracing import Traced, as_pytree, trace
from jaxmc.formulas._scheme import Coefficients
from jaxmc.models._forward_equation import vanilla_value
from jaxmc.models._model import Drivers, Model, Span, Step
from jaxmc.models._nodes import Nodes
from jaxmc.models._pace import Pace, fastest, pace_of_slopes
from jaxmc.models._quotes import Quotes, checked_quotes
from jaxmc.models._regularity import Regularity
from jaxmc.models._surface import Surface
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.models._variance_clock import VarianceClock, clock_of_pieces, variance_clock_of
from jaxmc.sampling._samplers import Draws

_WIDEST_STEP = 0.1
"""A step's variance is held below this, unless such steps are usual. Where the vol soars as the spot falls, a wider
lognormal step would keep its mean in a tail that the true paths do not have."""

_HIGHEST_VOL = 1e4
"""On a grid, a vol that soars as the spot falls is held at this."""
_FITTED_STEPS = 256
"""As many as an equity surface needs over a few years."""


def _stored_function(vol: Any) -> Any:
    if isinstance(vol, type) or not callable(vol):
        raise InputError(f"vol is {vol!r}; give a JAX function of time and spot, such as lambda t, s: 20 / s")
    return as_pytree(vol)


def _checked(vol: jax.Array) -> jax.Array:
    return jnp.where(vol >= 0, at_least(vol, 1e-5), jnp.nan)


_checked_apart = apart(_checked)


def extrapolated(now: Array, before: Array, dt: Number, earlier_dt: Number) -> Array:
    """A squared vol for a step, from its values at the step's first spot and at that of the step before."""
    lead = jnp.minimum(dt / jnp.where(earlier_dt > 0, frozen(earlier_dt), jnp.inf), 2)
    change = lead / 2 * (1 - before / now)
    return now * (1 + change * inverse_root(1 + 4 * change**2))


def limited(variance: Array, share: Array, usual: Number, spans: Number) -> Array:
    """That of a step which `spans` so many dates, from a `share` of today's spot."""
    # A vol that grows without bound as the spot falls would drive its logarithm to minus infinity.
    variance = jnp.where(share < 1e-9, 0.0, jnp.minimum(variance, 1e6))
    widest = jnp.maximum(_WIDEST_STEP * jnp.maximum(spans, 1), 16 * usual)
    return variance * jnp.sqrt(inverse_root(1 + (variance / widest) ** 4))


def _function_leaf() -> Any:
    return eqx.field(converter=_stored_function)


class LocalVol(Model):
    """The vol is `vol(t, spot) + shift`, where `vol` is a JAX function of two numbers. Vega is by `shift`.

    Args:
        spot: today's price.
        rate: per year, continuously compounded; or a `TermStructure`, as the yield may also be.
        vol: from a time in years and a spot to a vol, as a fraction. `LocalVol.from_quotes` fits one.
        dividend_yield: per year, continuously compounded.
        proportional_dividends: (time, share) pairs, on which the spot drops by that share.
        dividends: (time, cash) pairs, on which the spot drops by that cash.
        shift: added to the vol everywhere.

    Examples:
        >>> skewed = jm.LocalVol(100, 0.05, lambda t, spot: 2 / jnp.sqrt(spot))
    """

    spot: Number = leaf("spot")
    rate: Any = parameter_leaf("rate")
    vol: Any = _function_leaf()
    dividend_yield: Any = parameter_leaf("dividend_yield", default=0.0)
    shift: Number = leaf("shift", default=0.0, kw_only=True)
    _variance_clock: VarianceClock | None = eqx.field(default=None, init=False, repr=False)
    _widens: bool = eqx.field(default=True, static=True, init=False, repr=False)

    _vol_name: ClassVar[str] = "shift"
    _differentiable: ClassVar[tuple[str, ...]] = ("spot", "rate", "dividend_yield", "vol", "shift")

    @classmethod
    def from_quotes(
        cls,
        quotes: Quotes,
        spot: Number,
        rate: Any,
        dividend_yield: Any = 0.0,
        *,
        proportional_dividends: Any = (),
        dividends: Any = (),
    ) -> Self:
        """The local vol that reprices `quotes`.

        An `AccuracyWarning` names any that hold an arbitrage. `.vol.errors` has the error of each implied vol. The
        quotes are the model's leaves, as `.quotes`, so a derivative by them is a vega by quote with the fit included.
        `.vol` keeps its own spot, rate and dividends, so delta and rho hold the local vol still.
        """
        market = cls(
            spot, rate, abs, dividend_yield, proportional_dividends=proportional_dividends, dividends=dividends
        )
        terms = market.spot, market.rate, market.dividend_yield, market.proportional_dividends, market.dividends
        surface = Surface(checked_quotes(quotes), *terms)
        require_scalars((market, surface))
        enforce(quotes._market_rules(market))
        for trouble in surface._troubles():
            warnings.warn(trouble, AccuracyWarning, stacklevel=2)
        return replaced(market, vol=surface)

    @property
    def quotes(self) -> Quotes:
        """Those of a model that `from_quotes` made."""
        if not isinstance(self.vol, Surface):
            raise AttributeError("this LocalVol has no quotes, since from_quotes did not make it")
        return self.vol.quotes

    @property
    def _regularity(self) -> Regularity:
        return super()._regularity._replace(
            exact_steps=False, scale_free=False, has_brownian_spot=True, has_equation=True
        )

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield finite("shift", self.shift)
        if isinstance(self.vol, Traced):
            today = self.vol(jnp.stack([0.0, self.spot])) + self.shift
            yield Rule("vol", today, today >= 0, "that is its value today, and it must be zero or more everywhere")

    def _resolved(self) -> Self:
        model = super()._resolved()
        if isinstance(self.vol, Traced | Nodes):
            return model
        if isinstance(self.vol, Surface):
            return replaced(model, vol=self.vol._nodes())
        return replaced(model, vol=trace("vol", self.vol, (2,), "a time and a spot", apart=True))

    @property
    def _may_kink(self) -> bool:
        return not (isinstance(self.vol, Traced) and self.vol.is_smooth())

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if derivative.times_by("model.vol") > 1 and self._may_kink:
            return "whose paths would cross the kinks of the local vol, so it has first derivatives only by its numbers"
        return None

    def _pivot_objection(self, derivative: Derivative) -> str | None:
        moving = derivative.times_by("strike", "lower", "upper", "past", "fixings")
        if moving and self._may_kink and (self.vol.may_jump or moving + derivative.times_by("model.vol") > 1):
            return "whose paths would cross the kinks or jumps of the local vol; differentiate by the model"
        return None

    def _jumps_with_spot(self) -> Number:
        """At some times, closes in on the spot where the vol bends most. A change that survives that is a jump."""
        if not self.vol.may_jump:
            return False
        assert self._variance_clock is not None
        detached, shares = frozen(self), jnp.linspace(-1, 1, 257)
        times = frozen(self._variance_clock.times)[:: len(self._variance_clock.times) // 32, None]

        def closer(centres: jax.Array, width: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_spots = centres + width * shares[None]
            bends = jnp.nan_to_num(
                jnp.abs(
                    jnp.diff(jax.vmap(detached._vol_at)(times[:, 0], detached.spot * jnp.exp(log_spots)), 2, axis=1)
                )
            )
            return jnp.take_along_axis(log_spots, 1 + jnp.argmax(bends, axis=1, keepdims=True), axis=1), bends.max()

        widths = 2.5 / 64.0 ** jnp.arange(4 if epsilon() < 1e-10 else 2)
        return jax.lax.scan(closer, jnp.zeros_like(times), widths)[1][-1] > (1e-5 if epsilon() < 1e-10 else 2e-3)

    def _forgets_spot(self) -> bool:
        return isinstance(self.vol, Nodes) or not self.vol.may_kink_in(1)

    def _vol_at(self, time: Number, spot: Number) -> jax.Array:
        """At one time, or for a row of them, at all the spots."""

        def on_spots(time: Number) -> jax.Array:
            if isinstance(self.vol, Nodes):
                return _checked(self.vol.at(time, spot) + self.shift)
            # What depends on the time alone is worked out once.
            vols = jax.vmap(lambda one: self.vol.apply(time, one)[0])(spot.ravel()).reshape(spot.shape)
            # The function's table lookups must stay out of the step's loop, which could then not be vectorised.
            return _checked_apart(vols + self.shift)

        return (jax.vmap(on_spots) if jnp.ndim(time) else on_spots)(time)

    def _vanilla_value(self, payoff: Any, today: Number, end: Number) -> tuple[jax.Array, jax.Array]:
        """Today's value of a call or a put under a fitted vol, and its signed error."""
        uncertain, usual = end > 0, self.vol.vols + self.shift
        span = today, jnp.where(uncertain, end, 1.0)
        mean, error = vanilla_value(self, self._vol_at, usual, self.vol.ends, span, payoff.strike, payoff._sign)
        discount = self._discount(end, today)
        return jnp.where(uncertain, discount * mean, payoff(self.spot)), jnp.where(uncertain, discount * error, 0.0)

    def _mean_rate(self, times: jax.Array, spots: jax.Array) -> jax.Array:
        vol = self._vol_at(times, spots)
        return jnp.mean(jnp.where(jnp.isfinite(vol), vol, 1e-5) ** 2, axis=-1)

    def _prepared(self, end: Number) -> Self:
        if isinstance(self.vol, Nodes):
            model = replaced(self, vol=self.vol.tabulated())
            return replaced(model, _variance_clock=clock_of_pieces(model._mean_rate, self.spot, end, self.vol.ends))
        clock = variance_clock_of(self._mean_rate, self.spot, end, self.vol.landmarks(), self.vol.may_jump)
        return replaced(self, _variance_clock=clock)

    def _for_grid(self, end: Number) -> Self:
        """Only a vol that jumps in time needs its clock."""
        return self._prepared(end) if isinstance(self.vol, Nodes) or self.vol.may_jump else self

    def _coefficients(self, start: Number, end: Number, spots: Float[Array, " spots"], factors: Any) -> Coefficients:
        return Coefficients(
            (end - start) * jnp.minimum(self._vol_at((start + end) / 2, spots), _HIGHEST_VOL)[None] ** 2
        )

    def _pace_of_slopes(self, end: Number) -> Pace:
        detached = frozen(self)
        return pace_of_slopes(detached._vol_at, detached.spot, frozen(end), detached.vol.landmarks())

    def _pace(self) -> Pace:
        assert self._variance_clock is not None
        return fastest([self._variance_clock.pace(), self._pace_of_slopes(self._variance_clock.times[-1])])

    def _steps_needed(self, end: Number, periods: int) -> Number:
        return self._pace_of_slopes(end).steps[-1]

    @property
    def _steps_unseen(self) -> int:
        return _FITTED_STEPS * isinstance(self.vol, Nodes)

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        """A step that spans two dates may be twice as wide, so that the bias shows what the limit on widths does."""
        spans = self._widens * jnp.arange(1, len(times) + 1, dtype=float)
        return super()._drivers(times, draws)._replace(hidden=spans)

    def _nested(self) -> Self:
        return replaced(self, _widens=False)

    def _initial_state(self, size: int) -> tuple[jax.Array, jax.Array]:
        """The spot at the start of the step before, and that step's length."""
        return jnp.full((1, size), frozen(self.spot)), jnp.zeros(())

    def _regressors(self, state: Any) -> jax.Array:
        return state[0][:0]

    def _span(self, start: Number, end: Number) -> Span:
        """The vol is read in the middle of the step, whose length is stretched by what that misses at usual spots."""
        assert self._variance_clock is not None
        usual = at_least(self._variance_clock.gathered(start, end), 0.0)
        clock, middle = self._variance_clock, (start + end) / 2
        rate = clock.rate_at(middle) if isinstance(self.vol, Nodes) else self._mean_rate(middle, clock.spots)
        return super()._span(start, end)._replace(terms=(usual / rate, frozen(usual)))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        (stretched, usual), dt = span.terms, frozen(span.end - span.start)
        now, before = self._vol_at((span.start + span.end) / 2, jnp.stack([spot, state[0]])) ** 2
        variance = limited(extrapolated(now, before, dt, state[1]) * stretched, spot / self.spot, usual, hidden)
        return Step(span.carry - variance / 2, variance, variance, (spot, dt)).unless_empty(dt > 0, state)


def is_fitted(model: Any) -> bool:
    """Whether the model is a local vol that was fitted to quotes, and still prices their Europeans."""
    return isinstance(model, LocalVol) and isinstance(model.vol, Nodes | Surface) and not model._is_dragged
