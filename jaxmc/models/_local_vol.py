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

from jaxmc.core._autodiff import apart, at_least, frozen, inverse_root
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._inputs import Number, Rule, enforce, epsilon, finite, leaf, replaced, require_scalars
from jaxmc.core._tracing import Traced, as_pytree, trace
from jaxmc.models._forward_equation import vanilla_value
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.models._nodes import Nodes
from jaxmc.models._pace import Pace, fastest, pace_of_slopes
from jaxmc.models._quotes import Quotes, checked_quotes
from jaxmc.models._surface import Surface
from jaxmc.models._term_structure import parameter_leaf
from jaxmc.models._variance_clock import VarianceClock, variance_clock_of
from jaxmc.sampling._samplers import Draws

_WIDEST_STEP = 0.1
"""A step's variance is held below this, unless such steps are usual. Where the vol soars as the spot falls, a wider
lognormal step would keep its mean in a tail that the true paths do not have."""

_FITTED_STEPS = 256
"""As many as an equity surface needs over a few years."""


def _stored_function(vol: Any) -> Any:
    if isinstance(vol, type) or not callable(vol):
        raise InputError(f"vol is {vol!r}; give a JAX function of time and spot, such as lambda t, s: 20 / s")
    return as_pytree(vol)


@apart
def _checked(vol: jax.Array) -> jax.Array:
    return jnp.where(vol >= 0, at_least(vol, 1e-5), jnp.nan)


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
    _exact_steps: ClassVar[bool] = False
    _scale_free: ClassVar[bool] = False
    _has_brownian_spot: ClassVar[bool] = True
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

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if derivative.times_by("model.vol") > 1:
            return "whose paths would cross the kinks of the local vol, so it has first derivatives only by its numbers"
        return None

    def _pivot_objection(self, derivative: Derivative) -> str | None:
        moving = derivative.times_by("strike", "lower", "upper", "past", "fixings")
        if moving and (self.vol.may_jump or moving + derivative.times_by("model.vol") > 1):
            return "whose paths would cross the kinks or jumps of the local vol; differentiate by the model"
        return None

    def _jumps_with_spot(self) -> Number:
        """At some times, closes in on the spot where the vol bends most. A change that survives that is a jump."""
        if not self.vol.may_jump:
            return False
        assert self._variance_clock is not None
        still, shares = frozen(self), jnp.linspace(-1, 1, 257)
        times = frozen(self._variance_clock.times)[:: len(self._variance_clock.times) // 32, None]

        def closer(centres: jax.Array, width: jax.Array) -> tuple[jax.Array, jax.Array]:
            places = centres + width * shares[None]
            bends = jnp.nan_to_num(
                jnp.abs(jnp.diff(jax.vmap(still._vol_at)(times[:, 0], still.spot * jnp.exp(places)), 2, axis=1))
            )
            return jnp.take_along_axis(places, 1 + jnp.argmax(bends, axis=1, keepdims=True), axis=1), bends.max()

        widths = 2.5 / 64.0 ** jnp.arange(4 if epsilon() < 1e-10 else 2)
        return jax.lax.scan(closer, jnp.zeros_like(times), widths)[1][-1] > (1e-5 if epsilon() < 1e-10 else 2e-3)

    def _vol_at(self, time: Number, spot: Number) -> jax.Array:
        """At one time, or for a row of them, at all the spots."""

        def on_spots(time: Number) -> jax.Array:
            # What depends on the time alone is worked out once.
            return jax.vmap(lambda one: self.vol.apply(time, one)[0])(spot.ravel()).reshape(spot.shape)

        vol = (jax.vmap(on_spots) if jnp.ndim(time) else on_spots)(time) + self.shift

        # The function's table lookups must stay out of the step's loop, which could then not be vectorised.
        return _checked(vol)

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
        clock = variance_clock_of(self._mean_rate, self.spot, end, self.vol.landmarks(), self.vol.may_jump)
        if isinstance(self.vol, Nodes):
            clock = clock._replace(jumps=frozen(self.vol.landmarks()))
        return replaced(self, _variance_clock=clock)

    def _pace_of_slopes(self, end: Number) -> Pace:
        still = frozen(self)
        return pace_of_slopes(still._vol_at, still.spot, frozen(end), still.vol.landmarks())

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

    def _step(self, state: Any, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        zero = jnp.zeros_like(spot)
        still = Step(zero, zero, zero, state)
        return jax.lax.cond(end > start, lambda: self._moved(state, spot, start, end, hidden), lambda: still)

    def _moved(self, state: Any, spot: jax.Array, start: Number, end: Number, hidden: Any) -> Step:
        assert self._variance_clock is not None
        middle, usual = (start + end) / 2, at_least(self._variance_clock.gathered(start, end), 0.0)
        # The vol is read in the middle of the step, and the wait is stretched by what that misses at the usual spots.
        wait = usual / self._mean_rate(middle, self._variance_clock.spots)
        now, before = (self._vol_at(middle, one) ** 2 for one in (spot, state[0]))
        lead = frozen(jnp.minimum((end - start) / jnp.where(state[1] > 0, state[1], jnp.inf), 2))
        change = lead / 2 * (1 - before / now)
        rate = now * (1 + change * inverse_root(1 + 4 * change**2))
        # A vol that grows without bound as the spot falls would drive its logarithm to minus infinity.
        variance = jnp.where(spot < 1e-9 * self.spot, 0.0, jnp.minimum(rate * wait, 1e6))
        widest = jnp.maximum(_WIDEST_STEP * jnp.maximum(hidden, 1), 16 * frozen(usual))
        variance *= jnp.sqrt(inverse_root(1 + (variance / widest) ** 4))
        return Step(self._carry(start, end) - variance / 2, variance, variance, (spot, frozen(end - start)))


def is_fitted(model: Any) -> bool:
    """Whether the model is a local vol that was fitted to quotes."""
    return isinstance(model, LocalVol) and isinstance(model.vol, Nodes | Surface)
