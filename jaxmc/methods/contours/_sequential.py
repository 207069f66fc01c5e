"""The sequential-contour method for American options."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts import American, KnockIn
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.core import _inputs
from jaxmc.core._autodiff import frozen, tangent_of, undefined
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, choice, epsilon, finite, flag, known, number, numbers, positive, replaced
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.estimation._regression import fit_controls
from jaxmc.methods._method import Stops
from jaxmc.methods.contours import _families
from jaxmc.methods.contours._bridge import (
    first_slope_table,
    single_hit_rules,
    watched_throughout,
)
from jaxmc.methods.contours._continuation import OnContours
from jaxmc.methods.contours._families import Contours
from jaxmc.methods.contours._inspection import edges_on_contours, stops_on_contours
from jaxmc.methods.contours._passes import ContourRule, Course, fit_contours, follow_contours
from jaxmc.methods.contours._pricing import ContourPricing, paths_on, visits_to
from jaxmc.methods.contours._quadrature import premiums
from jaxmc.methods.contours._strategies import Frame
from jaxmc.methods.contours._walk import ContourWalk, with_slopes_of_the_walk
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import nested_levels
from jaxmc.methods.exercise._bases import Basis, as_basis
from jaxmc.methods.exercise._controls import (
    BarrierPortfolio,
    Control,
    EuropeanAtExercise,
    ExponentialRebate,
    as_controls,
    has_control,
)
from jaxmc.methods.exercise._levels import PILOT_PATHS
from jaxmc.methods.exercise._method import Edges, ExerciseMethod, KeptRule, fitting_draws, paths_of_one_phase
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_plain
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws

_STEEPNESS = 20.0
"""By default the contours sweep through this many standard deviations of the spot during the option's life."""

_UPRIGHT = 2000.0
"""So many, for extrapolation. The waits between leaning contours are skewed, which gives each level an error in the
root of its step that Richardson's weights do not cancel: 0.002 on the usual put at a steepness of 20."""

_LEVELS = ("first_level", "last_level", "start_level", "end_level")


def _with_added(kernel: Kernel, amount: Number) -> Kernel:
    def sample(draws: Draws) -> Block:
        assert callable(kernel.sample)
        block = kernel.sample(draws)
        return block._replace(values=block.values + amount)

    return kernel._replace(sample=sample)


class SequentialContours(ExerciseMethod):
    """Allows exercise when the spot hits one of a sequence of exponential contours, and regresses along them.

    This is the method of Chirayukool (2011, chapters 6 and 7), for American calls and puts of any power, and knock-ins
    to them with one barrier that is watched throughout. Contours come from below for a put and from above for a call,
    or from a knock-in's barrier. Every contour parameter that is left out is derived from the contract and the model.

    Args:
        count: the number of exercise opportunities: `count - 1` contours, and maturity.
        extrapolate: whether to extrapolate from `count`, half and a quarter of them, or give a lower bound.
        family: 1 to 5, as in the thesis, or "free". The default is 5, or "free" if `levels` is given. For a knock-in,
            each contour must be steep enough to meet the barrier once at most.
        sampling: "forward", or "backward", whose memory does not grow with `count`; it needs family 1 or 5.
        projection: what to regress on: "S" for the spot, "T" for the time, "D" for the distance along the contour.
        controls: `EuropeanAtExercise()`, the default, with any `ExponentialRebate(contour)` or `BarrierPortfolio()`;
            `()` for none.
        basis: as for `LeastSquares`; a function is given the projection.
        fit_paths: the number of paths for fitting.
        side: "below" or "above", to choose where the contours come from.
        first_level: the first contour's level today, in families 1 and 2.
        last_level: the last contour's level today.
        start_level: contours cross an exponential that runs from this level today, by default the spot,
        end_level: to this one at maturity, by default the strike. The thesis puts both at the strike.
        k_max: in families 4 and 5, contour i crosses it at the share `(i / (count - 1)) ** k` of the life, where k
        k_min: falls from `k_max` to `k_min`.
        levels: for the free family, each contour's level today,
        growths: and its growth rate.
        coarse_paths: as for `LeastSquares`.
        phases: 1 fits and prices on the same paths, whose number is `paths`.
        exercise: "function" exercises wherever the payoff beats the fit; "threshold" beyond one spot on each contour.
        constant: in family 5, the last contour's level today, if that is not to be `last_level`, which then only sets
            the growth. This is the C of the thesis's (7.1.4).

    Examples:
        >>> lower_bound = jm.methods.SequentialContours(count=16, extrapolate=False, family=4)
    """

    controls: tuple[Control, ...]
    basis: Basis
    first_level: Number
    last_level: Number
    start_level: Number
    end_level: Number
    k_max: Number
    k_min: Number
    levels: Number
    growths: Number
    constant: Number
    _rule: ContourRule | None
    count: int = eqx.field(static=True)
    extrapolate: bool = eqx.field(static=True)
    family: int | str = eqx.field(static=True)
    sampling: str = eqx.field(static=True)
    projection: str = eqx.field(static=True)
    side: str | None = eqx.field(static=True)
    fit_paths: int = eqx.field(static=True)
    coarse_paths: int | None = eqx.field(static=True)
    phases: int = eqx.field(static=True)
    exercise: str = eqx.field(static=True)
    _sequences: ClassVar[tuple[str, ...]] = ("levels", "growths")

    def __init__(
        self,
        count: int | None = None,
        extrapolate: bool = True,
        *,
        family: int | str | None = None,
        sampling: str = "forward",
        projection: str = "S",
        controls: Control | Sequence[Control] | None = None,
        basis: Any = None,
        fit_paths: int = 2**16,
        side: str | None = None,
        first_level: Number = None,
        last_level: Number = None,
        start_level: Number = None,
        end_level: Number = None,
        k_max: Number = 2.0,
        k_min: Number = 1.0,
        levels: Number = None,
        growths: Number = None,
        coarse_paths: int | None = None,
        phases: int = 2,
        exercise: str = "function",
        constant: Number = None,
    ) -> None:
        self.family = family if family is not None else 5 if levels is None else "free"
        if self.family not in (1, 2, 3, 4, 5, "free"):
            raise InputError(f"family is {family!r}; choose 1, 2, 3, 4, 5 or 'free'")
        if (levels is None) != (growths is None) or (levels is not None and self.family != "free"):
            raise InputError("levels and growths go together, and with family='free' only")
        self.levels, self.growths = (
            (None, None) if levels is None else (numbers("levels", levels), numbers("growths", growths))
        )
        self.count = _inputs.count(
            "count", count if count is not None else 64 if levels is None else np.shape(levels)[-1] + 1, 2
        )
        if levels is not None and not self.levels.shape[-1] == self.growths.shape[-1] == self.count - 1:
            raise InputError(f"levels and growths must each have count - 1 = {self.count - 1} entries")
        self.extrapolate = flag("extrapolate", extrapolate)
        if extrapolate and self.count % 4:
            raise InputError(
                f"count is {self.count}; extrapolation needs a multiple of 4, so change it or pass extrapolate=False"
            )
        self.sampling = choice("sampling", sampling, ("forward", "backward"))
        if sampling == "backward" and not self._parallel:
            raise InputError(f"family is {self.family!r}, but backward sampling needs the parallel contours of 1 or 5")
        self.projection, self.basis = choice("projection", projection, ("S", "T", "D")), as_basis(basis)
        self.side = None if side is None else choice("side", side, ("below", "above"))
        self.controls = as_controls("controls", EuropeanAtExercise() if controls is None else controls)
        for control in self.controls:
            if not isinstance(control, EuropeanAtExercise | ExponentialRebate | BarrierPortfolio):
                raise InputError(
                    f"controls holds {type(control).__name__}; contours take EuropeanAtExercise, "
                    "ExponentialRebate and BarrierPortfolio"
                )
        if any(contour >= self.count for contour in self._rebates()):
            raise InputError(
                f"controls holds a rebate on contour {max(self._rebates())}, but the last is {self.count - 1}"
            )
        for name, level in zip(_LEVELS, (first_level, last_level, start_level, end_level), strict=True):
            setattr(self, name, None if level is None else number(name, level))
        self.k_max, self.k_min = number("k_max", k_max), number("k_min", k_min)
        self.fit_paths = _inputs.count("fit_paths", fit_paths)
        self.coarse_paths = None if coarse_paths is None else _inputs.count("coarse_paths", coarse_paths)
        if coarse_paths is not None and not extrapolate:
            raise InputError("coarse_paths needs coarser levels; drop it, or pass extrapolate=True")
        self.phases, self.exercise = (
            _inputs.count("phases", phases),
            choice("exercise", exercise, ("function", "threshold")),
        )
        if self.phases > 2:
            raise InputError(f"phases is {phases}; give 1 or 2")
        self._rule = None
        self.constant = None if constant is None else number("constant", constant)
        if constant is not None and self.family != 5:
            raise InputError(f"constant is given, but family is {self.family!r}; it belongs to family 5")

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        option = option_of(contract)
        plain = contract is option or (isinstance(contract, KnockIn) and watched_throughout(contract))
        plain &= is_plain(model)
        return plain and isinstance(option, American) and hasattr(option.payoff, "_sign") and not option.payoff._jumps

    @property
    def _parallel(self) -> bool:
        return self.family in (1, 5)

    def _rebates(self) -> tuple[int, ...]:
        """The contours that carry barrier options."""
        found = [control.contour for control in self.controls if isinstance(control, ExponentialRebate)]
        for control in self.controls:
            if isinstance(control, BarrierPortfolio):
                found += (
                    np.linspace(0, self.count, control.count + 2)[1:-1].clip(1, self.count - 1).astype(int).tolist()
                )
        return tuple(dict.fromkeys(found))

    def _rules(self) -> Iterator[Rule]:
        for name in (*_LEVELS, "k_max", "k_min", "levels", "constant"):
            if getattr(self, name) is not None:
                yield positive(name, getattr(self, name))
        yield Rule("k_min", self.k_min, self.k_min <= self.k_max, "it must not exceed k_max")
        if self.growths is not None:
            yield finite("growths", self.growths)

    def _resolved(self, contract: Any, model: Model, budget: Budget) -> Self:
        if contract._style.knocks_in:
            if self.sampling != "forward":
                raise InputError("method must have forward sampling to bridge to a knock-in's barrier")
            if self._rebates() and not self._parallel:
                raise InputError("controls holds options on contours, which a knock-in has in family 1 or 5 only")
            if self.side is not None and (self.side == "below") != (contract.lower is not None):
                raise InputError(f"side is {self.side!r}, but a knock-in's contours come from its barrier's side")
        paths = paths_of_one_phase(budget) if self.phases == 1 else self.fit_paths
        return replaced(self, basis=self.basis._resolved(), fit_paths=paths)

    def _contract_rules(self, contract: Any, model: BlackScholes) -> Iterator[Rule]:
        contours = self._contours(contract, model._with_some_vol())
        yield from contours.rules()
        if self.sampling == "backward" or (contract._style.knocks_in and self._parallel):
            growth = contours.sign * contours.slopes[-1]
            yield Rule(
                "the contours' growth", growth, contours.drift(-1) >= 0, "the spot outruns them: move last_level away"
            )
        if contract._style.knocks_in:
            frame = Frame(first_slope_table(contract, model), contours.slopes.min(), contours.model.vol)
            mend = "move last_level away" if self.levels is None else "make the gentlest steeper"
            yield from single_hit_rules(frame, "the contours' growth", mend, "use ContourWalk")

    def _derivative_objection(self, contract: Any, model: Model, derivative: Derivative) -> str | None:
        better = "ContourWalk()" if contract._style.knocks_in else "LeastSquares()"
        if self._rule is not None:
            return f"whose given exercise rule need not be optimal, so derivatives would be wrong; use {better}"
        if derivative.order > 1:
            return f"which holds its exercise rule still, so it has first derivatives only; use {better}"
        if contract._style.knocks_in:
            return ContourWalk()._derivative_objection(contract, model, derivative)
        if not has_control(self.controls, EuropeanAtExercise):
            return f"whose derivatives need the control EuropeanAtExercise(); add it, or use {better}"
        if known(contract.start > 0) or derivative.times_by("contract.start"):
            return f"whose paths jump as their hits cross the start of exercise; use {better}"
        return None

    def _slopes_from(self, contract: Contract) -> str | None:
        return ContourWalk.__name__ if contract._style.knocks_in else None

    def _error_fields(self, contract: Contract) -> tuple[str, ...]:
        return (*_LEVELS, "constant", "levels", "growths", "k_max", "k_min")

    def _nudged(self, contract: Any, model: BlackScholes, field: str, value: jax.Array, steps: jax.Array) -> jax.Array:
        """By a tenth of a height or a rise, or of the spot's deviation if that is more."""
        spread = self._heights(contract, model)[1]
        if field == "growths":
            return value + steps * jnp.maximum(jnp.abs(value), spread / contract.maturity) / 10
        size = 1.0 if field.startswith("k_") else jnp.maximum(jnp.abs(jnp.log(value / model.spot)), spread)
        return value * jnp.exp(steps * size / 10)

    def _heights(self, contract: Any, model: BlackScholes) -> tuple[float, Number, dict[str, Number]]:
        """The contours' side, the log spot's deviation over the life, and the height of each of `_LEVELS`."""
        payoff, life = option_of(contract).payoff, jnp.maximum(contract.maturity, 1e-12)
        sign = -payoff._sign if self.side is None else 1.0 if self.side == "below" else -1.0
        spread, fastest = jnp.maximum(model.vol * jnp.sqrt(life), 1e-4), jnp.abs(model._drift()) * life
        if contract._style.knocks_in:
            sign, fastest = (
                contract._sides()[0][0],
                jnp.maximum(fastest, first_slope_table(contract, model).steepest.max() * life),
            )

        def height(level: Number, default: Number = None) -> Number:
            return default if level is None else sign * jnp.log(level / model.spot)

        # The last contour ends where the exercise boundary does, or beyond it if it comes from the other side.
        # Both are kept within reach of the paths.
        median = sign * model._drift() * life
        ends = (
            jnp.clip(height(payoff.strike), median - 2 * spread, median + 2 * spread) + (sign == payoff._sign) * spread
        )
        ends, reach = height(self.end_level, ends), height(self.start_level, 0.0)
        sweep = _STEEPNESS * spread
        if self.extrapolate and contract._watch is None and self.family not in (1, 2):
            sweep = jnp.maximum(sweep, jnp.minimum(_UPRIGHT * spread, 300.0 if epsilon() < 1e-10 else 60.0))
        last = height(self.last_level, jnp.minimum(ends, 0) - sweep - 2 * fastest)
        return sign, spread, dict(zip(_LEVELS, (height(self.first_level, -spread), last, reach, ends), strict=True))

    def _contours(self, contract: Contract, model: BlackScholes) -> Contours:
        sign, _, heights = self._heights(contract, model)
        if self.levels is not None:
            starts, slopes = sign * jnp.log(self.levels / model.spot), sign * self.growths
        else:
            kind, (first, last, reach, ends) = self.family if isinstance(self.family, int) else 5, heights.values()
            span = 1.0
            if self.constant is not None:
                span = (reach - sign * jnp.log(self.constant / model.spot)) / (reach - last)
            starts, rises = _families.family(kind, self.count, first, last, reach, ends, (self.k_max, self.k_min), span)
            slopes = rises / jnp.maximum(contract.maturity, 1e-12)
        return Contours(sign, jnp.append(0.0, starts), jnp.append(slopes[0], slopes), model, contract.maturity)

    def _course(self, contract: Contract, model: BlackScholes) -> Course:
        option = option_of(contract)
        anchored = contract is not option or has_control(self.controls, EuropeanAtExercise)
        market = DeflatedMarket(model, option.payoff, option.maturity, 0.0, 0.0, anchored)
        # Every level keeps the last contour, so that all end alike.
        allowed = nested_levels(np.arange(self.count) + 1, 3 if self.extrapolate else 1)[0]
        terms = option.start, self.basis, self.projection, option.payoff._sign if self.exercise == "threshold" else None
        return Course(self._contours(contract, model), market, allowed, *terms)

    def _pricing(self, contract: Contract, model: BlackScholes) -> ContourPricing:
        course = self._course(contract, model._with_some_vol())
        paths = paths_on(course.contours, contract, self.sampling, self._parallel)
        return ContourPricing(contract, course, paths, self._rebates(), has_control(self.controls, BarrierPortfolio))

    def _fitted(self, contract: Contract, model: BlackScholes, run: Run) -> ContourRule:
        """It stays still under differentiation. Where it changes its mind, holding and exercise are worth the same."""
        if self._rule is not None:
            return self._rule
        course = frozen(self)._course(*frozen((contract, model._with_some_vol())))
        draws = fitting_draws(run, self.phases, self.fit_paths)
        return fit_contours(course, visits_to(course.contours, self.sampling, draws), draws)

    def _best_premium(self, contract: Any, model: BlackScholes) -> jax.Array:
        """What early exercise adds under the best rule on these contours."""
        course = self._course(contract, model._with_some_vol())
        return nested_levels(np.zeros(0, int), course.allowed.shape[1])[1] @ premiums(course, contract)

    def _prepare(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        if not run.moving.order:
            return self._kernel(contract, model, run)
        if not contract._style.knocks_in:
            late = undefined(
                (contract.start > 0).astype(float), sum(map(jnp.sum, jax.tree.leaves((self, contract, model)))), 1
            )
            return _with_added(self._kernel(contract, model, run), late)
        # The search for a knock-in's hit has no derivatives.
        kernel = frozen(self)._kernel(*frozen((contract, model)), run)
        if run.moving.own:
            kernel = _with_added(kernel, tangent_of(self._best_premium(*frozen((contract, model)))))
        return with_slopes_of_the_walk(kernel, contract, model, run) if run.moving.terms else kernel

    def _kernel(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        rule, detached = self._fitted(contract, model, run), frozen(self)._pricing(*frozen((contract, model)))
        return self._pricing(contract, model).kernel(rule, detached, run, self.coarse_paths)

    def _stops(self, contract: Any, model: BlackScholes, run: Run) -> Callable[[Draws], Stops]:
        rule, pricing = self._fitted(contract, model, run), self._pricing(contract, model)
        return lambda draws: stops_on_contours(pricing.course, rule, *pricing.paths(draws), draws)

    def _kept(self, contract: Any, model: BlackScholes, run: Run) -> KeptRule:
        """The rule belongs to these contours, so they are kept too."""
        rule, pricing = self._fitted(contract, model, run), self._pricing(contract, model)
        course, contours, draws = pricing.course, pricing.course.contours, run.spare_draws(1, 4 * PILOT_PATHS)
        ending = follow_contours(course, rule, visits_to(contours, self.sampling, draws), draws, pricing.rebates)
        paid = ending.rewards[0] + ending.europeans[0] * course.market.anchored
        levels, growths = model.spot * jnp.exp(contours.sign * contours.starts[1:]), contours.sign * contours.slopes[1:]
        fields = {"_rule": rule, "levels": levels, "growths": growths}
        return KeptRule(fields, fit_controls(pricing.changes(ending)[0], paid))

    def _continuation(self, contract: Any, model: BlackScholes, run: Run) -> OnContours:
        method = replaced(self, exercise="function", _rule=None)
        course = method._course(contract, model._with_some_vol())
        return OnContours.of(course, method._fitted(contract, model, run).fits)

    def _edges(self, contract: Any, model: BlackScholes, run: Run) -> Edges:
        course = self._course(contract, model._with_some_vol())
        visits = functools.partial(visits_to, course.contours, self.sampling)
        return edges_on_contours(course, self._fitted(contract, model, run), visits)
