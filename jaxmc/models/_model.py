"""What the methods ask of a model.

Given its hidden factors, such as a variance or a number of jumps, a model's log spot takes a normal step.
"""

import abc
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, Number, Rule, positive, replaced
from jaxmc.formulas._scheme import Coefficients
from jaxmc.models._dividends import dividend_rules, just_before, stored_dividends
from jaxmc.models._pace import Pace
from jaxmc.models._proportional import moment, proportional_rules, with_drops
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import TermStructure, integral, rate_rules, shifted, summed, values_of
from jaxmc.sampling._brownian import brownian_motions
from jaxmc.sampling._samplers import Draws


class Drivers(NamedTuple):
    """Processes with independent increments, a row per date, so that leaving rows out gives the same paths.

    `brownian` has axes for dates, assets and paths, and runs on `clock`; the assets' correlation is not in it.
    The model's steps are given the increments of `hidden`. `log_ratio` is zero, and carries the derivatives of the
    probability of any discrete choices. Paths that were drawn from another law than the model's have a `weight`,
    whose mean is one.
    """

    clock: jax.Array
    brownian: jax.Array
    hidden: Any = None
    log_ratio: Number = 0.0
    weight: Number = None

    def weighted_by(self, weight: Number) -> "Drivers":
        if weight is None:
            return self
        return self._replace(weight=weight if self.weight is None else self.weight * weight)


class Span(NamedTuple):
    """What all paths share on a step from `start` to `end`: the log growth of the forward, and the model's `terms`."""

    start: Number
    end: Number
    carry: Float[Array, "*assets"]
    terms: PyTree = None


class Step(NamedTuple):
    """The `mean` and `variance` of the log spot's change given the hidden factors, and the `state` after the step.

    `diffusion` is the variance of the path's continuous part, which decides whether it crossed a barrier on the way.
    `jumps` is the part of `variance` that comes from jumps, and `unresolved` that from a vol's moves within the step.
    A quanto's `drift` is not in the mean yet. `jumped` marks the paths that had a jump, which nobody saw coming.
    """

    mean: Number
    variance: Number
    diffusion: Number
    state: Any = None
    jumps: Number = 0.0
    unresolved: Number = 0.0
    drift: Number = None
    jumped: Number = False

    def unless_empty(self, moves: Number, state: PyTree) -> "Step":
        """This step if time `moves`, and else one that leaves the spot and the `state` as they are."""
        mean, variance, diffusion = (jnp.where(moves, x, 0.0) for x in self[:3])
        return Step(mean, variance, diffusion, jax.tree.map(partial(jnp.where, moves), self.state, state))


class Factor(NamedTuple):
    """A hidden variance `today`; and until some time its `usual` level, a `high` mean, and the `highest` it gets."""

    today: Number
    usual: Number
    high: Number
    highest: Number


class Model(Checked):
    """Every model takes `dividends`, which are (time, cash) pairs, and `proportional_dividends`, which are (time,
    share) pairs. The spot drops by that cash, and stops at zero, or by that share."""

    proportional_dividends: Any = eqx.field(
        converter=lambda rows: stored_dividends(rows, "proportional_dividends"), default=(), kw_only=True
    )
    dividends: Any = eqx.field(converter=stored_dividends, default=(), kw_only=True)
    _drag: Number = eqx.field(default=None, init=False, repr=False)
    """For a quanto, what each unit of vol takes off the growth."""
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"proportional_dividends": (2,), "dividends": (2,)}

    _vol_name: ClassVar[str] = "vol"
    """The field that vega moves."""

    _known_vol: ClassVar[bool] = False
    """Whether that field is the vol at every moment."""
    _factors: ClassVar[int] = 1
    """How many dimensions of the draws a date uses, for each asset."""

    if TYPE_CHECKING:
        # Each model has these as fields, in its own order.
        @property
        def spot(self) -> Number: ...
        @property
        def rate(self) -> Any: ...
        @property
        def dividend_yield(self) -> Any: ...

    @abc.abstractmethod
    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        """`hidden` holds the rises of the drivers of that name. The span may be empty."""

    def _stepped(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        """`_step`, with any quanto's drift that the carry could not take in."""
        step = self._step(state, spot, span, hidden)
        if not self._is_dragged:
            return step
        return step._replace(
            drift=-self._drag * safe_sqrt((step.diffusion - step.unresolved) * (span.end - span.start))
        )

    def _equation(self, start: Number, end: Number, spots: Float[Array, " spots"], factors: Any) -> Coefficients:
        """The same for `_coefficients`."""
        terms = self._coefficients(start, end, spots, factors)
        return (
            terms._replace(drift=-self._drag * safe_sqrt(terms.variance * (end - start))) if self._is_dragged else terms
        )

    @property
    def _is_dragged(self) -> bool:
        return self._drag is not None and not self._known_vol

    def _paid_at(self, rate: Any, drag: Number) -> Self:
        """A resolved model as a quanto: `rate` discounts, and the yield makes up for that."""
        vol = getattr(self, self._vol_name) if self._known_vol else 0.0
        dividend_yield = summed(
            [(1.0, self.dividend_yield), (1.0, rate), (-1.0, self.rate), (drag if self._known_vol else 0.0, vol)]
        )
        return replaced(self, rate=rate, dividend_yield=dividend_yield, _drag=drag)

    def _moved(self, spot: Number, vol: Number, rate: Number) -> Self:
        """`_shifted`, for a resolved model. A quanto's growth goes by its vol, and not by the rate that discounts."""
        model = self._shifted(spot, vol, rate)
        if self._drag is None:
            return model
        change = rate + self._drag * vol if self._known_vol else rate
        return replaced(model, dividend_yield=shifted(model.dividend_yield, change))

    def _span(self, start: Number, end: Number) -> Span:
        """It is tabulated for all the steps, before any path is drawn."""
        return Span(start, end, jnp.asarray(self._carry(start, end)))

    def _initial_state(self, size: int) -> Any:
        """The hidden factors, or `None`."""
        return None

    def _drivers(self, times: jax.Array, draws: Draws, today: Number = 0.0) -> Drivers:
        """The Brownian motion only supplies normal draws, so its clock stays still under differentiation."""
        assets = jnp.size(self.spot)
        return Drivers(frozen(times)[:, None], brownian_motions(frozen(times), draws, assets, assets))

    def _enriched_drivers(self, times: jax.Array, draws: Draws, today: Number) -> Drivers:
        """Weighted drivers, in which the model's rare events are common enough to be seen."""
        return self._drivers(times, draws, today)

    def _dimensions(self, dates: int) -> int:
        """How many of the first dimensions of the draws the drivers use."""
        return self._factors * dates * jnp.size(self.spot)

    def _prepared(self, end: Number) -> Self:
        """The model with the work done that all paths up to `end` share."""
        return self

    def _for_grid(self, end: Number) -> Self:
        """The same for a grid, which needs only `_coefficients` and `_changes`."""
        return self._prepared(end)

    def _coefficients(self, start: Number, end: Number, spots: Float[Array, " spots"], factors: Any) -> Coefficients:
        """For a model that `has_equation`. `factors` is a column, if it has one."""
        raise NotImplementedError

    def _factor(self, end: Number) -> Any:
        """The `Factor` of a model that `has_factor`."""
        return None

    def _factor_of(self, state: PyTree) -> Float[Array, " paths"]:
        return state[0]

    def _factor_moves(self, before: Array, after: Array, dt: Number) -> tuple[Array, Array]:
        """The factor's change over a step less its mean, and the square of that less the variance."""
        raise NotImplementedError

    def _nested(self) -> Self:
        """The model whose step has one law, whether it was drawn as one step or as two."""
        return self

    def _pace(self) -> Pace | None:
        """That by which a prepared model's steps should be even; `None` for the calendar."""
        clock = getattr(self, "_variance_clock", None)
        return None if clock is None else clock.pace()

    def _steps_needed(self, end: Number, periods: int) -> Number:
        """How many steps up to `end` make the error fall in a regular way, for a contract of that many `periods`.

        With far fewer, halving them may change little although the value is far off.
        """
        return 0.0

    @property
    def _steps_unseen(self) -> int:
        """What to take for `_steps_needed` where the model's numbers are traced."""
        return 0

    def _moment(self, power: Number, end: Number) -> jax.Array:
        """The log of the mean of the spot over its forward, to a real `power`; infinite if there is none.

        By default it is a rough figure: that of a lognormal spot with the prepared model's variance.
        """
        return power * (power - 1) / 2 * vars(self)["_variance_clock"].gathered(0.0, end)

    def _widest_turn(self) -> Number:
        """The angle by which a Fourier integral's line may be bent, for a model that has a `_log_moment`."""
        return 0.3

    def _correlation(self) -> jax.Array | None:
        """That of the assets' Brownian motions, if there are several."""
        return None

    def _leverage(self) -> Number:
        """The correlation of the spot's Brownian motion with that of its variance; `None` if that has none."""
        return None

    def _skew(self) -> Number:
        """How a hidden variance moves with the log spot, on average; `None` if there is none. A row for each asset."""
        return None

    def _rules(self) -> Iterator[Rule]:
        yield positive("spot", self.spot)
        yield from rate_rules("rate", self.rate)
        yield from rate_rules("dividend_yield", self.dividend_yield)
        if not isinstance(self.proportional_dividends, tuple):
            yield from proportional_rules(self.proportional_dividends)
        if self._pays_cash:
            yield from dividend_rules(self.dividends)

    def _declares(self, field: str) -> bool:
        return field == "_drag" or super()._declares("dividend_yield" if field.endswith("dividends") else field)

    def _resolved(self) -> Self:
        """The model as the methods expect it. Raises `InputError` if its arguments' shapes do not go together."""
        for name in ("rate",) if jnp.ndim(self.spot) else ("rate", "dividend_yield"):
            if jnp.ndim(values_of(getattr(self, name))) > 1:
                raise InputError(f"{name} has several rows of values; give one")
        return self._with_drops()

    def _with_drops(self) -> Self:
        if isinstance(self.proportional_dividends, tuple):
            return self
        dropping = with_drops(self.dividend_yield, self.proportional_dividends)
        return replaced(self, dividend_yield=dropping, proportional_dividends=())

    def _drop_times(self) -> Number:
        """The dates of a resolved model's proportional dividends; `None` if it has none."""
        return getattr(self.dividend_yield, "drops", None)

    def _drops_within(self, start: Number, end: Number) -> Number:
        """Whether a proportional dividend falls in each step."""
        if (drops := self._drop_times()) is None:
            return False
        middles = jnp.reshape(drops * (1 - 1.5 * moment()), (-1, *[1] * jnp.ndim(end)))
        return jnp.any((jnp.asarray(start)[None] < middles) & (middles < jnp.asarray(end)[None]), axis=0)

    def _described(self) -> str:
        return "a quanto of " * self._is_dragged + type(self).__name__ + " with dividends" * self._pays_cash

    def _at_spot(self, spot: Number) -> Self:
        return replaced(self, spot=spot)

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        """The model with these amounts added to what delta, vega and rho are taken by."""
        changes = {"spot": spot, "rate": rate, self._vol_name: vol}
        return replaced(self, **{name: shifted(getattr(self, name), change) for name, change in changes.items()})

    @property
    def _regularity(self) -> Regularity:
        return Regularity(steady_vols=self._constant, known_forward=not self._is_dragged)

    def _forgets_spot(self) -> bool:
        """Whether it is known now that a step has a density, which is smooth in the last two spots and no other."""
        return False

    def _jumps_with_spot(self) -> Number:
        """Whether a step's law may jump as the spot moves, in a prepared model."""
        return False

    @property
    def _constant(self) -> bool:
        return not any(isinstance(value, TermStructure) for value in vars(self).values())

    def _regressors(self, state: Any) -> jax.Array:
        """The hidden factors, a row each, as a value is smoothest in them."""
        return state

    def _is_certain(self, end: Number) -> Number:
        """Whether nothing random happens until `end`."""
        return end <= 0

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        """Why this derivative of the model's paths would be wrong; `None` if it is right."""
        return None

    def _pivot_objection(self, derivative: Derivative) -> str | None:
        """The same, for paths that are pinned to a contract's level and so move with it."""
        return None

    @property
    def _pays_cash(self) -> bool:
        return getattr(self.dividends, "ndim", 0) > 1

    def _dividends(self) -> jax.Array:
        """Rows of a time and an amount of cash. With several assets, there is a column of cash for each."""
        return jnp.asarray(self.dividends if self._pays_cash else (), float).reshape(-1, 2)

    def _without_cash(self) -> Self:
        return replaced(self, dividends=()) if self._pays_cash else self

    def _paid_by(self, times: Number) -> Number:
        """What one asset's cash dividends have taken off its forward by each of `times`."""
        if not self._pays_cash:
            return jnp.zeros_like(times)
        dates, cash = self._dividends().T
        today = cash * jnp.exp(-self._carry(0.0, dates))
        paid = jnp.expand_dims(times, -1) >= jnp.reshape(just_before(dates, 2), (*[1] * jnp.ndim(times), -1))
        return jnp.exp(self._carry(0.0, times)) * (paid @ today)

    def _forward(self, times: Number) -> Number:
        """One asset's, if its dividends never take it to zero."""
        return self.spot * jnp.exp(self._carry(0.0, times)) - self._paid_by(times)

    def _changes(self) -> jax.Array:
        """The times at which a parameter changes."""
        times = (value.times for value in vars(self).values() if isinstance(value, TermStructure))
        clock = getattr(self, "_variance_clock", None)
        return jnp.concatenate([jnp.zeros(0) if clock is None else clock.jumps, *times])

    def _discount(self, end: Number, start: Number = 0.0) -> jax.Array:
        return jnp.exp(-integral(self.rate, start, end))

    def _carry(self, start: Number, end: Number) -> Number:
        """The logarithm of the forward's growth."""
        return integral(self.rate, start, end) - integral(self.dividend_yield, start, end)
