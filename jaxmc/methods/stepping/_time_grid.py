"""Steps to the dates that a contract and a model need."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts import OnBasket
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Roughness
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen, undefined
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, Rule, count, finite, known, number, replaced
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.estimation._ratios import weighted
from jaxmc.estimation._regression import fit_controls
from jaxmc.methods._method import Method, Need, Stops
from jaxmc.methods.paths._conditional import conditional_values, conditions, has_parity
from jaxmc.methods.paths._controls import GridControl
from jaxmc.methods.paths._described import has_density, watches_throughout
from jaxmc.methods.paths._european import corrected_values, european_values
from jaxmc.methods.paths._grid import Grid, Priced, grid_of, on_both_levels
from jaxmc.methods.paths._pacing import Pacing, SteppingMethod, default_steps, pacing_until, periods_of
from jaxmc.methods.paths._stepping import (
    moves_at_first,
    moves_with_spot,
    pathwise_order,
    stepped_values,
    stepping_objection,
)
from jaxmc.methods.paths._stick_breaking import STICKS
from jaxmc.methods.paths._stops import stops_without_right
from jaxmc.methods.paths._tails import (
    forward_matters,
    has_no_variance,
    is_heavy,
    size_of,
    where_the_mean_is,
    widened,
)
from jaxmc.methods.stepping._general import GeneralTimeGrid
from jaxmc.models._black_scholes import BlackScholes, is_lognormal
from jaxmc.models._levy import Levy
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws

_PILOT_PATHS = 2**13


class TimeGrid(SteppingMethod):
    """Steps each path to the dates that the contract and the model need. It prices all but early exercise.

    By default it conditions: a European or Asian option's value is integrated along the path's main direction, and an
    option on an asset with dividends has the one without as its control.

    Args:
        controls: turns that off and gives the textbook estimator instead: crude for `()`, or with any of
            `StockAtExpiry()`, `WithoutDividends()`, `GeometricAverage()` and `FourierEuropean()` from `jaxmc.controls`.
        coefficient: one for all the controls, or one for each; by default they are regressed on separate paths.
        steps: how many steps to add where their length leaves a bias: under a continuous barrier, or a model whose
            steps are not exact. By default it is 64 or more, as the model needs, and grows until the bias is lost in
            the noise; `tolerance` adds finer levels. Under a model with jumps, what happens within a step is drawn
            exactly, so a half of them, or an eighth for a straight barrier, are taken.

    Examples:
        >>> textbook = jm.methods.TimeGrid(jm.controls.StockAtExpiry(), coefficient=1)
    """

    controls: tuple[GridControl, ...] | None
    coefficient: Number
    _today: Number
    _pacing: Pacing | None = eqx.field(repr=False)
    steps: Any = eqx.field(static=True)
    _chooses: bool = eqx.field(static=True, repr=False)
    _sees_today: bool = eqx.field(static=True)
    _parts: int = eqx.field(static=True, repr=False)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"coefficient": (0, 1)}

    def __init__(
        self,
        controls: GridControl | Sequence[GridControl] | None = None,
        *,
        coefficient: Number = None,
        steps: int | None = None,
    ) -> None:
        listed = tuple(controls) if isinstance(controls, list | tuple) else () if controls is None else (controls,)
        for control in listed:
            if not isinstance(control, GridControl):
                raise InputError(
                    f"controls holds {control!r}; TimeGrid takes StockAtExpiry, WithoutDividends, GeometricAverage "
                    "and FourierEuropean"
                )
        self.controls = None if controls is None else listed
        self.coefficient = None if coefficient is None else number("coefficient", coefficient)
        if coefficient is not None and (not listed or self.coefficient.shape[-1:] not in ((), (len(listed),))):
            raise InputError(f"coefficient is {coefficient!r}, for {len(listed)} controls; give one for each")
        self.steps, self._chooses = None if steps is None else count("steps", steps, 2), steps is None
        self._today, self._sees_today = None, False
        self._pacing, self._parts = None, 0

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        if contract._right is not None:
            return False
        if _needs_engine(contract):
            return contract._roughness is not None
        return contract._watch is None or not contract._style.watches_extreme

    @classmethod
    def _offers(cls, need: Need, contract: Contract) -> bool:
        return need == Need.STOPS or super()._offers(need, contract)

    def _stops(self, contract: Contract, model: Model, run: Run) -> Callable[[Draws], Stops]:
        assert self._pacing is not None
        return stops_without_right(contract, model, self._pacing, self.steps)

    def _by_engine(self, contract: Contract, model: Model) -> bool:
        """Whether the general engine takes the contract. Plain steps keep the cases in which they do more: they follow
        a barrier's jumps, draw what happens between the steps of a model with jumps, and go where a heavy tail is."""
        if _needs_engine(contract):
            return True
        if self.controls is not None or contract._roughness is None or self._is_smooth(contract, model):
            return False
        if is_lognormal(model) or isinstance(model, Levy) or not has_density(contract, model):
            return False
        if contract._roughness == Roughness.JUMPS and model._regularity.pinnable:
            return False
        if jnp.ndim(model.spot):
            return contract._tail().growth is None
        return contract._watch is not None or model._regularity.scale_free or model._regularity.has_factor

    def _rules(self) -> Iterator[Rule]:
        if self.coefficient is not None:
            yield finite("coefficient", self.coefficient)

    def _resolved(self, contract: Contract, model: Model, budget: Budget) -> Method:
        option, pacing = option_of(contract), pacing_until(model, contract.maturity, periods_of(contract))
        method = replaced(self, steps=self.steps or default_steps(pacing, contract, model), _pacing=pacing)
        if self._by_engine(contract, model):
            if self.controls:
                raise InputError(
                    "controls are for options with plain barriers or none; leave them out for this contract"
                )
            return GeneralTimeGrid.of(contract, model, budget, method.steps, pacing, self._chooses)
        for control in self.controls or ():
            control._check(option, model)
        dates = known(contract._dates()) if moves_with_spot(contract, model) else None
        sees = dates is not None and len(dates) > 0 and bool(dates[0] <= 0)
        return replaced(method, _sees_today=sees)

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, _today=elapsed)

    def _step_count(self, contract: Any, model: Model) -> int:
        watched = watches_throughout(contract)
        if model._regularity.continuous or not isinstance(model, Levy):
            bridged = is_lognormal(model) and model._constant
            return (
                self.steps
                if watched or not model._regularity.exact_steps or (contract._style.watches_extreme and not bridged)
                else 0
            )
        if not watched:
            return 2 if contract._style.watches_extreme and not model._constant else 0
        (_, curve), *others = contract._sides()
        timed = contract is option_of(contract) and contract._legs().at_hit is not None
        return max(self.steps // (2 if others or timed or curve._growth() is None else 8), 2)

    def _with_steps(self, contract: Contract, model: Model, steps: int, parts: int = 0) -> Self:
        return replaced(self, steps=steps, _parts=parts)

    def _halved(self, contract: Contract, model: Model) -> Self | None:
        """A control may share the step bias."""
        return None if self.controls else super()._halved(contract, model)

    def _is_smooth(self, contract: Any, model: Model) -> bool:
        lognormal_european = contract._style.european and is_lognormal(model)
        return self.controls is None and (lognormal_european or conditions(contract, model))

    @property
    def _reversible(self) -> bool:
        return True

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        objection = model._derivative_objection(derivative) or model._pivot_objection(derivative)
        if objection is not None or self._is_smooth(contract, model):
            return objection
        return stepping_objection(contract, model, derivative, self._sees_today)

    def _symmetric(self, contract: Contract, model: Model) -> bool:
        return not (moves_at_first(contract, model) or self._corrects(contract, model))

    def _corrects(self, contract: Any, model: Model) -> bool:
        european = contract._style.european and contract.payoff._exact_mean
        return (
            european
            and model._regularity.pinnable
            and self.controls is None
            and not model._regularity.scale_free
            and not jnp.ndim(model.spot)
        )

    def _unseen_by_errors(self, contract: Any, model: Model) -> Any:
        pathwise = self._is_smooth(contract, model) and is_lognormal(model) and contract.payoff._exact_mean
        return () if pathwise else (contract, model)

    def _by_default(self, contract: Any, model: Any, grid: Grid, draws: Draws) -> Priced:
        if contract._style.european and is_lognormal(model):
            return Priced(european_values(contract, model, grid.today, draws))
        drivers, spare = model._enriched_drivers(grid.times, draws, grid.today), _spare(model, grid, draws)
        priced_on: Callable[..., Priced] = functools.partial(stepped_values, contract, model, draws=spare)
        if conditions(contract, model):
            priced_on = functools.partial(conditional_values, contract, model, draws=spare)
        elif conditions(contract, model._without_cash()):
            priced_on = functools.partial(_less_the_unpaid, contract, model, draws=spare)
        elif (growth := contract._tail().growth) is not None:
            # The draws that choose a numeraire come after those for the extreme of each step.
            later = spare.strided(4 * STICKS if isinstance(model, Levy) else len(grid.times))
            drivers = where_the_mean_is(model, grid, drivers, growth, later)
        if self._corrects(contract, model):
            priced_on = functools.partial(corrected_values, contract, model)
        return on_both_levels(priced_on, grid, drivers, draws.coarse)

    def _estimator(self, contract: Contract, model: Model, grid: Grid, run: Run) -> Callable[[Draws], Priced]:
        controls = [control._prepared(*frozen((contract, model))) for control in self.controls or ()]

        def deviations(draws: Draws) -> jax.Array:
            terms = contract, model, grid, model._drivers(grid.times, draws), draws
            return frozen(jnp.stack([control._deviations(*terms) for control in controls]))

        def crude(draws: Draws) -> Priced:
            drivers, spare = model._drivers(grid.times, draws, grid.today), _spare(model, grid, draws)
            priced_on = functools.partial(stepped_values, contract, model, draws=spare)
            return on_both_levels(priced_on, grid, drivers, draws.coarse)

        if not self.controls:
            return functools.partial(self._by_default, contract, model, grid) if self.controls is None else crude
        if self.coefficient is None:
            pilot = run.spare_draws(0, _PILOT_PATHS)
            coefficients = fit_controls(deviations(pilot), frozen(crude(pilot).values)).coefficients
        else:
            coefficients = jnp.broadcast_to(self.coefficient, len(self.controls))

        def controlled(draws: Draws) -> Priced:
            priced = crude(draws)
            return priced._replace(values=priced.values - coefficients @ deviations(draws))

        return controlled

    def _prepare(self, contract: Any, model: Model, run: Run) -> Kernel:
        option, today = option_of(contract), 0.0 if self._today is None else self._today
        model = model._prepared(contract.maturity)
        assert self._pacing is not None
        grid = grid_of(contract, model, self._pacing, self._step_count(contract, model), today, self._parts)
        estimator, smooth = self._estimator(contract, model, grid, run), self._is_smooth(contract, model)
        # Traced dates hide from `_derivative_objection` that today's spot is observed.
        unknown: Number = 0.0
        if not smooth and not self._sees_today and moves_with_spot(contract, model) and len(option._dates()):
            sees = (option._dates()[0] <= 0) & (contract.maturity > 0)
            unknown = undefined(sees.astype(float), model.spot, min(pathwise_order(contract) + 1, 4))
        if isinstance(basket := getattr(option, "payoff", None), OnBasket) and hasattr(basket.payoff, "strike"):
            # Paths are pinned to a strike by scaling with it, which a strike of zero does not allow.
            strike = basket.payoff.strike
            unknown += undefined((strike == 0).astype(float), strike, min(pathwise_order(contract) + 1, 4))
        hit = contract._hit_today(model.spot) if contract._watch is not None else False
        settled = contract._paid_today(model.spot) if contract._watch is not None else 0.0
        certain, watches_forward = hit | model._is_certain(grid.times[-1]), forward_matters(contract, model)

        growth = contract._tail().growth
        wide, plain = 0, jnp.array(False)
        if growth is not None and self.controls is None and not smooth and isinstance(model, BlackScholes):
            wide, plain = model._dimensions(len(grid.times)), is_heavy(model, growth, grid.times[-1])
        elif smooth and hasattr(model, "_expected_state"):
            # Far from the strike, the time value lies in the few paths whose variance ends highest. That is so until
            # the variance has forgotten half of where it was.
            remembered = model._expected_state(1.0, grid.times[-1]) - model._expected_state(0.0, grid.times[-1])
            wide, plain = 1, frozen(remembered) < 0.5

        def sample(draws: Draws) -> Block:
            draws, weight = widened(draws, wide, plain)
            values, error, change, _ = estimator(draws)
            paying = None if smooth and option.payoff._exact_mean else jnp.sum(certain | (values != 0))
            if weight is not None:
                values, error, change = weighted(values, jnp.zeros(()), weight), weight * error, weight * change
            return Block(values + unknown, change, paying=paying, forward_error=error * watches_forward)

        unbounded = not (smooth and has_parity(contract, model)) and has_no_variance(contract, model, grid.times[-1])
        status = jnp.where(unbounded & ~certain, Status.HEAVY_TAIL.value, Status.OK.value)
        status = jnp.maximum(status, grid.status)
        return Kernel(sample, size_of(contract, model), status, settled=settled, has_levels=grid.halved)


def _less_the_unpaid(contract: Any, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> Priced:
    """With the option on an asset without cash dividends as the control."""
    bare = model._without_cash()
    own, control = (stepped_values(contract, each, grid, drivers, draws).values for each in (model, bare))
    return Priced(own - control + conditional_values(contract, bare, grid, drivers, draws).values)


def _needs_engine(contract: Contract) -> bool:
    """Whether whole paths cannot price it."""
    return not contract._style.pays_once or (contract._watch is not None and contract._watch._is_special)


def _spare(model: Model, grid: Grid, draws: Draws) -> Draws:
    """The draws that the model's drivers leave unused."""
    return draws.strided(model._dimensions(len(grid.times)))
