"""Control variates for early exercise (Chirayukool 2011, table 5.4).

Each is a deflated value process stopped at a stopping time, so its change has mean zero whatever the exercise rule.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts._payoffs import Payoff
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, Rule, count, leaf, positive
from jaxmc.formulas._two_dates import TwoDates
from jaxmc.methods.exact._market import DeflatedMarket

Peek = Callable[[Number], jax.Array]
"""Gives the paths' Brownian motion at any one time."""


class Process(NamedTuple):
    """A control on given paths. Both functions take a time and the Brownian motion then: `opening` is the value of a
    process started there, which is possible before `until`, and `closing` its final value on exercise. That
    jumps where the Brownian motion at `until` crosses one of the `edges`."""

    opening: Callable[[Number, Number], jax.Array]
    closing: Callable[[Number, Number], jax.Array]
    until: Number = jnp.inf
    edges: Any = ()


class Control(Checked):
    def _check(self, payoff: Payoff) -> None:
        """Raises `InputError` if the control has no known mean for `payoff`."""

    def _contract_rules(self, maturity: Number) -> Iterator[Rule]:
        return iter(())

    def _bound(self, market: DeflatedMarket) -> Callable[[Peek], Process]:
        """Does the work that all paths share."""
        raise NotImplementedError


def _european(market: DeflatedMarket, time: Number, brownian: Number) -> jax.Array:
    spot = market.spot(time, brownian)
    return market.deflator(time, brownian) * market.model._european(market.payoff, spot, time, market.maturity)


def two_dates(payoff: Any, t1: Number, maturity: Number, model: Any) -> TwoDates:
    return TwoDates(payoff._sign, payoff.strike, t1, maturity, model.rate, model.vol, model.dividend_yield)


def has_control(controls: Sequence[Control], kind: type) -> bool:
    return any(isinstance(control, kind) for control in controls)


def early_dates(controls: Any) -> list[Number]:
    return [control.t1 for control in controls or () if hasattr(control, "t1")]


class Martingale(Control):
    """The martingale part of an approximate value function. It includes `EuropeanAtExercise`, and is the default."""


class _OnEuropean(Control):
    def _check(self, payoff: Payoff) -> None:
        if not payoff._exact_mean:
            raise InputError(
                f"controls holds {type(self).__name__}, which needs a European formula that a user-written payoff "
                "lacks; use Martingale()"
            )


class EuropeanAtExercise(_OnEuropean):
    """The European option's value when the priced option is exercised (Rasmussen 2005); the thesis's put-tau."""

    def _bound(self, market: DeflatedMarket) -> Callable[[Peek], Process]:
        return lambda peek: Process(lambda t, w: _european(market, t, w), lambda t, w: _european(market, t, w))


class EuropeanAtExpiry(_OnEuropean):
    """The European option's payoff."""

    def _bound(self, market: DeflatedMarket) -> Callable[[Peek], Process]:
        end = market.maturity
        return lambda peek: Process(
            lambda t, w: _european(market, t, w), lambda t, w: _european(market, end, peek(end))
        )


class StockAtExercise(Control):
    """The asset, with its dividends reinvested, when the option is exercised; the thesis's stock-tau."""

    def _bound(self, market: DeflatedMarket) -> Callable[[Peek], Process]:
        def value(time: Number, brownian: Number) -> jax.Array:
            grown = jnp.exp(market.model.dividend_yield * time)
            return market.deflator(time, brownian) * market.spot(time, brownian) * grown

        return lambda peek: Process(value, value)


class ExponentialRebate(Control):
    """One unit paid when the spot hits contour number `contour`, counted from 1. For `SequentialContours` only."""

    contour: int = eqx.field(static=True, converter=lambda value: count("contour", value))

    def _check(self, payoff: Payoff) -> None:
        raise InputError("controls holds ExponentialRebate, which needs contours; use it with SequentialContours")


class BarrierPortfolio(Control):
    """Barrier options on `count` of the contours, evenly chosen. For `SequentialContours` only.

    Each contour has two: its `ExponentialRebate`, and the European option, sold when that contour is hit or the priced
    option is exercised. The thesis proposes such a portfolio in its last chapter.
    """

    count: int = eqx.field(static=True, default=8, converter=lambda value: count("count", value))

    def _check(self, payoff: Payoff) -> None:
        raise InputError("controls holds BarrierPortfolio, which needs contours; use it with SequentialContours")


class _TwiceExercisable(Control):
    """Built on the same option with exercise at `t1` and maturity only."""

    t1: Number = leaf("t1")
    _pays_at_t1: ClassVar[bool] = True
    _stops_before_t1: ClassVar[bool] = True

    def _rules(self) -> Iterator[Rule]:
        yield positive("t1", self.t1)

    def _contract_rules(self, maturity: Number) -> Iterator[Rule]:
        yield Rule("t1", self.t1, self.t1 < maturity, "it must be before maturity")

    def _check(self, payoff: Payoff) -> None:
        if not isinstance(payoff, Vanilla):
            raise InputError(f"controls holds {type(self).__name__}, which needs a Call or a Put; use Martingale()")

    def _value(self, option: TwoDates, band: jax.Array, time: Number, spot: Number) -> jax.Array:
        early = option.exercised_leg(band, time, spot) if self._pays_at_t1 else 0.0
        return option.held_leg(band, time, spot) + early

    def _held_until(self, t1: Number, maturity: Number) -> Number:
        """When the European option that is left after `t1` is valued; `None` for the priced option's exercise."""
        return None

    def _bound(self, market: DeflatedMarket) -> Callable[[Peek], Process]:
        # The event of exercise at t1 jumps with the parameters. A control has mean zero, so it may as well stay still.
        market, t1 = market.detached(), self.t1
        model, payoff = market.model, market.payoff
        option = two_dates(payoff, t1, market.maturity, model)
        band = option.exercise_band()

        @jax.jit
        def opening(time: Number, brownian: Number) -> jax.Array:
            time, brownian = frozen((jnp.where(time < t1, time, 0.0), brownian))
            return market.deflator(time, brownian) * self._value(option, band, time, market.spot(time, brownian))

        def on(peek: Peek) -> Process:
            at_t1 = peek(t1)
            spot = market.spot(t1, at_t1)
            exercised = (option.sign * (spot - band[0]) > 0) & (option.sign * (spot - band[1]) < 0)
            paid = market.deflator(t1, at_t1) * payoff(spot) * float(self._pays_at_t1)
            until = self._held_until(t1, market.maturity)
            fixed = None if until is None else _european(market, until, peek(until))

            def closing(time: Number, brownian: Number) -> jax.Array:
                held = _european(market, *frozen((time, brownian))) if fixed is None else fixed
                shape = jnp.broadcast_shapes(jnp.shape(brownian), paid.shape)
                taken, early, kept = (jnp.broadcast_to(part, shape) for part in (exercised, paid, held))
                late = jnp.where(taken, early, kept)
                return jnp.where(time < t1, opening(time, brownian), late) if self._stops_before_t1 else late

            return Process(opening, closing, t1, (jnp.log(band) - market.log_centre(t1)) / model.vol)

        return on


class BermudanAtExercise(_TwiceExercisable):
    """The option exercisable at `t1` and maturity, valued when the priced option is exercised (thesis eq. 5.2.13)."""


class BermudanAtExpiry(_TwiceExercisable):
    """What the option exercisable at `t1` and maturity pays (thesis eq. 5.2.12)."""

    _stops_before_t1: ClassVar[bool] = False

    def _held_until(self, t1: Number, maturity: Number) -> Number:
        return maturity


class PlainBermudan(_TwiceExercisable):
    """As `BermudanAtExercise` for an exercise before `t1`, and `BermudanAtExpiry` otherwise (thesis eq. 5.2.14)."""

    def _held_until(self, t1: Number, maturity: Number) -> Number:
        return maturity


class BermudanAtT1(_TwiceExercisable):
    """The option exercisable at `t1` and maturity, valued at exercise or at `t1` if sooner (thesis eq. 5.2.15)."""

    def _held_until(self, t1: Number, maturity: Number) -> Number:
        return t1


class EarlyBermudan(_TwiceExercisable):
    """`BermudanAtExercise` without the payment at `t1` (thesis eq. 5.2.18). Use it with `EuropeanAtExercise`."""

    _pays_at_t1: ClassVar[bool] = False


def as_controls(name: str, controls: Any) -> tuple[Control, ...]:
    listed = tuple(controls) if isinstance(controls, list | tuple) else (controls,)
    for control in listed:
        if not isinstance(control, Control):
            raise InputError(f"{name} holds {control!r}; give controls such as jaxmc.controls.EuropeanAtExercise()")
    return listed
