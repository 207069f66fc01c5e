"""The regression method for early exercise."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, Rule, choice, count, not_negative, number, replaced
from jaxmc.core._tracing import as_pytree, trace
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.methods._method import Method, Stops
from jaxmc.methods.exact._barrier_lines import barrier_lines_of, with_barrier_dates
from jaxmc.methods.exact._kinks import market_of, refuse_american_digital, table_objection
from jaxmc.methods.exact._pasting import pasting, with_margin
from jaxmc.methods.exact._schedule import Schedule, grading_of, schedule_of
from jaxmc.methods.exact._tables import value_tables
from jaxmc.methods.exercise._bases import Basis, Splines, as_basis
from jaxmc.methods.exercise._continuation import OnDates
from jaxmc.methods.exercise._controls import (
    Control,
    EuropeanAtExercise,
    Martingale,
    as_controls,
    early_dates,
    has_control,
)
from jaxmc.methods.exercise._fitting import fit_rule, tabulated_rule
from jaxmc.methods.exercise._following import dual_values
from jaxmc.methods.exercise._general import GeneralLeastSquares
from jaxmc.methods.exercise._given_boundary import boundary_tangent
from jaxmc.methods.exercise._inspection import diagnosis_of, edges_of, stops_under
from jaxmc.methods.exercise._levels import PILOT_PATHS
from jaxmc.methods.exercise._method import Edges, ExerciseMethod, KeptRule, fitting_draws, paths_of_one_phase, side_of
from jaxmc.methods.exercise._pricing import kernel_under, with_barrier
from jaxmc.methods.exercise._rules import Continuation, ExerciseRule, Threshold
from jaxmc.methods.exercise._setting import Setting
from jaxmc.methods.exercise._variance import Stopped, log_variance
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_lognormal, is_plain
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws

_MOST_DATES, _FIT_PATHS = 1024, 2**16


def regressed_among(controls: Sequence[Control]) -> list[Control]:
    """Regression cannot improve on a coefficient of one for the anchor when the martingale is there too."""
    implied = (Martingale, EuropeanAtExercise) if has_control(controls, Martingale) else ()
    return [control for control in controls if not isinstance(control, implied)]


def has_tables(contract: Contract, model: Model) -> bool:
    """Whether the value can be tabulated over one spot."""
    return is_lognormal(model) and contract._style.exercisable


def first_guess(payoff: Any, model: BlackScholes) -> jax.Array:
    """The limit at maturity of a plain call's or put's exercise boundary."""
    both = model.rate * model.dividend_yield > 0
    ratio = jnp.where(both, model.rate / jnp.where(both, model.dividend_yield, 1.0), 1.0)
    return payoff.strike * jnp.where((payoff._sign * (ratio - 1) > 0) & (model.rate > 0), ratio, 1.0)


class LeastSquares(ExerciseMethod):
    """Fits an exercise rule by regression on one set of paths, and prices with it on another.

    The default for any contract that its holder or its issuer may end. An American value is extrapolated from nested
    sets of dates. Beyond an option on one `BlackScholes` asset, each control is a hedge, and only `controls`, `basis`,
    `fit_paths`, `dates` (32 by default), `spacing` and `extrapolation` may be set.

    Args:
        controls: control variates from `jaxmc.controls` for pricing; `()` for none. The default is `Martingale()`.
        rollback: control variates for fitting; by default the same.
        basis: `bases.Splines()`, the default, `bases.Laguerre()`, or a JAX function from a spot to a vector.
        fit_paths: paths for fitting: 65,536 by default. With the martingale control alone, its tables are the rule;
            if a setting asks for a regression to correct them, that takes 2,048.
        phases: 1 fits and prices on the same paths, whose number is `paths`.
        dispersion: how many years early the fitting paths start. By default half the maturity, or none with the
            martingale control or one phase.
        exercise: "function" exercises wherever the payoff beats the fit; "threshold" beyond one critical spot per date.
        boundary: exercise beyond this instead of fitting: a JAX function of time, or one level per exercise date.
            The value then has a gradient by its numbers, so it can be trained.
        dates: the number of exercise intervals in the finest level for an American option: 64 by default, or 256
            with a barrier. A curved barrier on a Bermudan option is followed in as many steps.
        spacing: "graded" puts those dates closer together at the start, for a spot near the boundary; or "even".
        extrapolation: the number of levels for an American option: 1, 2 or 3.
        coarse_paths: if given, the coarser levels' values are controls too, with means from this many other paths.

    Examples:
        >>> controls = [jm.controls.EuropeanAtExercise(), jm.controls.EarlyBermudan(t1=0.5)]
        >>> method = jm.methods.LeastSquares(controls, basis=jm.bases.Laguerre(8))
    """

    controls: tuple[Control, ...]
    rollback: tuple[Control, ...]
    basis: Basis
    dispersion: Number
    boundary: Any
    _rule: ExerciseRule | None
    fit_paths: int | None = eqx.field(static=True)
    phases: int = eqx.field(static=True)
    exercise: str = eqx.field(static=True)
    dates: Any = eqx.field(static=True)
    spacing: str = eqx.field(static=True)
    extrapolation: int = eqx.field(static=True)
    coarse_paths: int | None = eqx.field(static=True)
    _sequences: ClassVar[tuple[str, ...]] = ("boundary",)

    def __init__(
        self,
        controls: Control | Sequence[Control] | None = None,
        *,
        rollback: Control | Sequence[Control] | None = None,
        basis: Any = None,
        fit_paths: int | None = None,
        phases: int = 2,
        dispersion: Number = None,
        exercise: str = "function",
        boundary: Any = None,
        dates: int | None = None,
        spacing: str = "graded",
        extrapolation: int = 3,
        coarse_paths: int | None = None,
    ) -> None:
        self.controls = as_controls("controls", Martingale() if controls is None else controls)
        self.rollback = self.controls if rollback is None else as_controls("rollback", rollback)
        self.basis, self._rule = as_basis(basis), None
        self.fit_paths = None if fit_paths is None else count("fit_paths", fit_paths)
        self.coarse_paths = None if coarse_paths is None else count("coarse_paths", coarse_paths)
        self.dispersion = None if dispersion is None else number("dispersion", dispersion)
        self.boundary = as_pytree(boundary) if callable(boundary) else boundary
        if boundary is not None and not callable(boundary):
            self.boundary = number("boundary", boundary)
        self.exercise = choice("exercise", exercise, ("function", "threshold"))
        self.spacing = choice("spacing", spacing, ("graded", "even"))
        self.phases, self.dates = count("phases", phases), None if dates is None else count("dates", dates)
        self.extrapolation = count("extrapolation", extrapolation)
        if self.phases > 2:
            raise InputError(f"phases is {phases}; give 1 or 2")
        if self.extrapolation > 3:
            raise InputError(f"extrapolation is {extrapolation}; give 1, 2 or 3")
        if dates is not None and self.dates % 2 ** (self.extrapolation - 1):
            raise InputError(f"dates is {dates}; {extrapolation} levels need a multiple of {2 ** (extrapolation - 1)}")
        if self.phases == 1 and (fit_paths is not None or dispersion is not None):
            raise InputError("phases is 1, so the priced paths are the fitted ones; drop fit_paths and dispersion")

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return GeneralLeastSquares._fits(contract, model)

    def _rules(self) -> Iterator[Rule]:
        if self.dispersion is not None:
            yield not_negative("dispersion", self.dispersion)

    def _contract_rules(self, contract: Contract, model: BlackScholes) -> Iterator[Rule]:
        for control in (*self.controls, *self.rollback):
            yield from control._contract_rules(contract.maturity)
        if self._rule is not None:
            times = self._schedule(contract, model).times
            same = jnp.abs(times - self._rule.times) <= 1e-6 * contract.maturity
            yield Rule("exercise date", times, same, "the kept rule was fitted on other dates: fit it again")
        elif callable(self.boundary):
            times = self._schedule(contract, model).times
            levels = self.boundary(times)
            yield Rule("boundary", levels, levels >= 0, "give a spot, or 0 or infinity for no exercise", times)
        elif self.boundary is not None:
            yield Rule("boundary", self.boundary, ~(self.boundary < 0), "give a spot, or NaN for no exercise")

    def _schedule(self, contract: Contract, model: Model, grading: Number = 0.0) -> Schedule:
        return schedule_of(option_of(contract), model, self.dates or 64, self.extrapolation, self.spacing, grading)

    def _finest_only(self) -> Self:
        rule = jax.tree.map(lambda rows: rows[:, :1] if rows.ndim > 1 else rows, self._rule)
        return replaced(self, extrapolation=1, coarse_paths=None, _rule=rule)

    def _general(self, model: Model) -> GeneralLeastSquares:
        same = list(map(type, self.controls)) == list(map(type, self.rollback))
        given = self.dispersion, self.boundary, self._rule, self.coarse_paths
        usual = self.phases == 2 and self.exercise == "function" and all(x is None for x in given)
        if not (self.controls and same and usual):
            raise InputError(
                f"method has settings that need BlackScholes on one asset and an option, under {model._described()}; "
                "give only basis, fit_paths, dates, spacing, extrapolation and one or more controls"
            )
        terms = self.fit_paths, self.dates or 32, self.extrapolation, self.spacing
        return GeneralLeastSquares(self.basis._resolved(), self.controls, None, *terms)

    def _resolved(self, contract: Contract, model: Model, budget: Budget) -> Method:
        if not has_tables(contract, model):
            return self._general(model)._resolved(contract, model, budget)
        option = option_of(contract)
        payoff, finest = option.payoff, self.dates or (64 if contract is option else 256)
        method = replaced(self, dates=finest, basis=self.basis._resolved())
        refuse_american_digital(option)
        for control in (*self.controls, *self.rollback):
            control._check(payoff)
            if not (is_plain(model) or isinstance(control, Martingale)):
                raise InputError(
                    f"controls holds {type(control).__name__}, which has no known mean under {model._described()}; "
                    "use Martingale()"
                )
        if contract is not option and (self._rule is not None or self.boundary is not None):
            raise InputError("method holds a given exercise rule, which a barrier contract cannot use; let it fit one")
        only_martingale = all(
            len(listed) == 1 and has_control(listed, Martingale) for listed in (self.controls, self.rollback)
        )
        if contract._style.knocks_out and not (
            only_martingale and self.dispersion is None and self.exercise == "function"
        ):
            raise InputError("method must keep the default controls, dispersion and exercise for a knock-out")
        if self.boundary is not None or self.exercise == "threshold":
            side_of(payoff)
        given = self.boundary is not None or self._rule is not None
        dates = len(jax.eval_shape(lambda: method._schedule(contract, model).times)) if given else 0
        if callable(self.boundary):
            method = replaced(method, boundary=trace("boundary", self.boundary))
        elif self.boundary is not None and np.shape(self.boundary) != (dates,):
            raise InputError(f"boundary has shape {np.shape(self.boundary)}; give a level for each of {dates} dates")
        if self._rule is not None and len(self._rule.times) != dates:
            raise InputError(f"method holds a rule for {len(self._rule.times)} dates, not {dates}; fit it again")
        if self.coarse_paths is not None and (not contract._style.american or self.extrapolation == 1):
            raise InputError("coarse_paths needs coarser levels: an American option, and extrapolation of 2 or 3")
        return replaced(method, fit_paths=paths_of_one_phase(budget)) if self.phases == 1 else method

    @property
    def _reversible(self) -> bool:
        return self.coarse_paths is None

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        if self._rule is not None or self.boundary is not None:
            if derivative.order == 1 and all(one.is_under("method.boundary") for one in derivative.by[0]):
                return None
            return (
                "whose given exercise rule need not be optimal, so it has no derivatives but the first by a boundary "
                "alone; use LeastSquares()"
            )
        if derivative.order == 2 and not has_control(self.controls, Martingale):
            return "whose second derivatives need the Martingale control; use LeastSquares()"
        return table_objection(contract, model, derivative)

    def _refined(self, contract: Any, model: Model, status: Status) -> Self | None:
        fixed = self._rule is not None or (self.boundary is not None and not callable(self.boundary))
        if status != Status.BIAS_ABOVE_TOLERANCE or fixed:
            return None
        if contract._style.american or contract._watch is not None:
            return replaced(self, dates=2 * self.dates) if 2 * self.dates <= _MOST_DATES else None
        # A Bermudan's only bias is its rule's loss.
        paths, fitted = (
            4 * (self.fit_paths or _FIT_PATHS),
            self.boundary is None and not has_control(self.rollback, Martingale),
        )
        return replaced(self, fit_paths=paths) if fitted and paths * max(len(contract.dates), 32) <= 2**25 else None

    def _pastes(self, contract: Contract) -> bool:
        """Whether the price is that of exercise at any time, and there are tables to find today's boundary in."""
        american, own_rule = contract._style.american, self._rule is None and self.boundary is None
        return american and own_rule and self.extrapolation > 1 and has_control(self.controls, Martingale)

    def _settings(self, contract: Any, model: BlackScholes, grading: Number = 0.0) -> tuple[Setting, Setting]:
        """The settings for fitting and for pricing."""
        option, schedule, lines = option_of(contract), self._schedule(contract, model, grading), None
        knocks_out, tabled = contract._style.knocks_out, has_control((*self.controls, *self.rollback), Martingale)
        undispersed = has_control(self.rollback, Martingale) or self.phases == 1
        lead = self.dispersion if self.dispersion is not None else 0.0 if undispersed else option.maturity / 2
        market = market_of(contract, model, tabled, lead)
        model = market.model
        if self._pastes(contract):
            market = with_margin(market, schedule)
        if contract is not option:
            schedule, complete = with_barrier_dates(schedule, contract, model, self.dates)
            lines = barrier_lines_of(contract, market, schedule.times, complete)
        tables = value_tables(market, schedule, lines if knocks_out else None) if tabled else None

        def setting(controls: Sequence[Control]) -> Setting:
            own = tables if has_control(controls, Martingale) else None
            anchored = market.anchored and (own is not None or has_control(controls, EuropeanAtExercise))
            regressed = [frozen(control)._bound(market) for control in regressed_among(controls)]
            return Setting(market._replace(anchored=anchored), schedule, own, regressed, lines)

        return setting(self.rollback), setting(self.controls)

    def _trusts_tables(self) -> bool:
        """Whether nothing asks for a regression. It would change the tables' own rule by less than their error."""
        usual = self.fit_paths is None and self.phases == 2 and self.exercise == "function"
        return usual and len(self.rollback) == 1 and isinstance(self.basis, Splines)

    def _levels(self, times: jax.Array) -> Any:
        """Those of a given boundary, if there is one."""
        return self.boundary(times) if callable(self.boundary) else self.boundary

    def _fitted(self, fitting: Setting, run: Run) -> ExerciseRule:
        if self._rule is not None:
            return self._rule
        times, payoff = fitting.schedule.times, fitting.market.payoff
        if self.boundary is not None:
            levels = frozen(self._levels(times))
            return Threshold(times, jnp.tile(levels[:, None], len(fitting.schedule.blend)), side_of(payoff))
        return frozen(self._fitted_afresh(fitting.detached(), run))

    def _fitted_afresh(self, fitting: Setting, run: Run) -> ExerciseRule:
        if fitting.tables is not None and self._trusts_tables():
            return tabulated_rule(fitting)
        paths = self.fit_paths or (2**11 if fitting.tables is not None else _FIT_PATHS)
        draws = fitting_draws(run, self.phases, paths)
        sign = side_of(fitting.market.payoff) if self.exercise == "threshold" else None
        return fit_rule(fitting, self.basis, draws, sign)

    def _error_fields(self, contract: Contract) -> tuple[str, ...]:
        return ("t1",) if early_dates(self.controls) and contract._watch is None and self.coarse_paths is None else ()

    def _unseen_by_errors(self, contract: Contract, model: Model) -> Any:
        return contract, model, replaced(self, controls=(), rollback=()) if self._error_fields(contract) else self

    def _log_deviation(self, contract: Any, model: BlackScholes, run: Run) -> jax.Array:
        fitting, pricing = self._settings(contract, model, self._grading(contract, model))
        stopped = Stopped.of(pricing.detached(), self._fitted(fitting, run), run.spare_draws(5, 2 * PILOT_PATHS))
        return log_variance(pricing.detached(), regressed_among(self.controls), stopped) / 2

    def _grading(self, contract: Contract, model: Model) -> Number:
        """A given rule is stated on the usual dates."""
        own_dates = self._rule is None and self.boundary is None and not contract._style.knocks_in
        return grading_of(option_of(contract), model) if own_dates else 0.0

    def _prepare(self, contract: Any, model: BlackScholes, run: Run) -> Kernel:
        fitting, pricing = self._settings(contract, model, self._grading(contract, model))
        market, schedule, pasted, moved = pricing.market, pricing.schedule, None, None
        if pricing.tables is not None and self._pastes(contract):
            pasted = pasting(market, schedule, pricing.tables.holding[0], contract)
        if self.boundary is not None and run.moving.own:
            moved = boundary_tangent(market, schedule, self._levels(schedule.times))
        kernel = kernel_under(self._fitted(fitting, run), pricing, run, self.coarse_paths, pasted, moved)
        return with_barrier(kernel, pricing, self.dates)

    def _upper_bound(self, contract: Contract, model: BlackScholes, run: Run) -> Kernel:
        setting = self._settings(contract, model)[1]
        return Kernel(lambda draws: Block(dual_values(setting, draws)), setting.market.size())

    def _stops(self, contract: Any, model: BlackScholes, run: Run) -> Callable[[Draws], Stops]:
        fitting = self._settings(contract, model, self._grading(contract, model))[0]
        return stops_under(self._fitted(fitting, run), fitting, contract, model)

    def _kept(self, contract: Any, model: BlackScholes, run: Run) -> KeptRule:
        fitting, pricing = self._settings(contract, model)
        rule = self._fitted(fitting, run)
        diagnosis = diagnosis_of(pricing, self.controls, rule, run.spare_draws(1, 4 * PILOT_PATHS))
        return KeptRule({"_rule": rule}, diagnosis)

    def _dispersed(self, contract: Contract) -> Self:
        """Tables that start from today's spot alone would hold too few spots on early dates."""
        narrow = has_control(self.rollback, Martingale) and self.dispersion is None and self.phases == 2
        return replaced(self, dispersion=contract.maturity) if narrow else self

    def _continuation(self, contract: Any, model: BlackScholes, run: Run) -> OnDates:
        method = replaced(self._dispersed(contract), _rule=None, exercise="function")
        if self.boundary is not None:
            method = replaced(method, rollback=(Martingale(),), dispersion=contract.maturity)
        fitting = method._settings(contract, model)[0]
        market, schedule = fitting.market, fitting.schedule
        if (levels := self._levels(schedule.times)) is not None:
            fitting = fitting._replace(tables=value_tables(market, schedule, boundary=levels))
        rule = method._fitted_afresh(fitting, run) if levels is None else tabulated_rule(fitting)
        assert isinstance(rule, Continuation)
        return OnDates(contract.maturity, rule, schedule.allowed[:, 0], levels, contract.payoff, model)

    def _edges(self, contract: Any, model: BlackScholes, run: Run) -> Edges:
        method, centred = self._dispersed(contract), model
        if method is not self:
            # The boundary does not depend on the spot, so the tables are laid around the boundary instead.
            centred = replaced(model, spot=first_guess(contract.payoff, model._at(contract.maturity)))
        fitting = method._settings(contract, centred)[0]
        return edges_of(method._fitted(fitting, run), fitting, contract, model)
