"""Steps to the dates that a contract and a model need."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc._autodiff import Derivative, frozen, undefined
from jaxmc._errors import InputError, Status
from jaxmc._inputs import Number, Rule, count, finite, known, number, replaced
from jaxmc.contracts import European, PathOption
from jaxmc.contracts._barriers import Barrier, option_of
from jaxmc.contracts._options import Observing
from jaxmc.estimation._driver import Block, Budget, Kernel, Run
from jaxmc.estimation._regression import fit_controls
from jaxmc.methods._method import Method
from jaxmc.methods.grid._conditional import conditional_values, conditions
from jaxmc.methods.grid._controls import GridControl, without_dividends
from jaxmc.methods.grid._european import corrected_values, european_values
from jaxmc.methods.grid._grid import Grid, grid_of, on_both_levels
from jaxmc.methods.grid._stepping import (
    hit_today,
    moves_with_spot,
    pathwise_order,
    stepped_values,
    stepping_objection,
    watches_extreme,
)
from jaxmc.models._black_scholes import is_lognormal
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws

_STEPS, _MOST_STEPS = 64, 4096
_PILOT_PATHS = 2**13
_SPARE_DIMENSION = 2**18


class TimeGrid(Method):
    """Steps each path to the dates that the contract and the model need. It prices all but early exercise.

    By default it conditions: a European or Asian option's value is integrated along the path's main direction, and an
    option on an asset with dividends has the one without as its control.

    Args:
        controls: turns that off and gives the textbook estimator instead: crude for `()`, or with any of
            `StockAtExpiry()`, `WithoutDividends()`, `GeometricAverage()` and `FourierEuropean()` from `jaxmc.controls`.
        coefficient: one for all the controls, or one for each; by default they are regressed on separate paths.
        steps: how many steps to add where their length leaves a bias: under a continuous barrier, or a model whose
            steps are not exact. The default is 64, doubled as `tolerance` needs.
    """

    controls: tuple[GridControl, ...] | None
    coefficient: Number
    _today: Number
    steps: int = eqx.field(static=True)
    _sees_today: bool = eqx.field(static=True)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"coefficient": (0, 1)}

    def __init__(
        self,
        controls: GridControl | Sequence[GridControl] | None = None,
        *,
        coefficient: Number = None,
        steps: int = _STEPS,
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
        self.steps, self._today, self._sees_today = count("steps", steps, 2), None, False

    @classmethod
    def _fits(cls, contract: Any, model: Any) -> bool:
        option = option_of(contract)
        return isinstance(option, Observing | Barrier) and not (contract is not option and watches_extreme(option))

    def _rules(self) -> Iterator[Rule]:
        if self.coefficient is not None:
            yield finite("coefficient", self.coefficient)

    def _resolved(self, contract: Any, model: Any, budget: Budget) -> Self:
        option = option_of(contract)
        for control in self.controls or ():
            control._check(option, model)
        dates = known(getattr(option, "fixings", getattr(option, "dates", None)))
        sees = isinstance(option, Observing) and dates is not None and len(dates) > 0 and bool(dates[0] <= 0)
        return replaced(self, _sees_today=sees)

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, _today=elapsed)

    def _steps(self, contract: Any, model: Any) -> int:
        watched = isinstance(contract, Barrier) and contract.dates is None
        bridged = is_lognormal(model) and model._constant
        return self.steps if watched or not model._exact_steps or (watches_extreme(contract) and not bridged) else 0

    def _refined(self, contract: Any, model: Any, status: Status) -> Self | None:
        helps = status == Status.BIAS_ABOVE_TOLERANCE and 0 < self._steps(contract, model) < _MOST_STEPS
        return replaced(self, steps=2 * self.steps) if helps else None

    def _is_smooth(self, contract: Any, model: Model) -> bool:
        lognormal_european = isinstance(contract, European) and is_lognormal(model)
        return self.controls is None and (lognormal_european or conditions(contract, model))

    def _derivative_objection(self, contract: Any, model: Any, derivative: Derivative) -> str | None:
        objection = model._derivative_objection(derivative)
        if objection is not None or self._is_smooth(contract, model):
            return objection
        return stepping_objection(contract, model, derivative, self._sees_today)

    def _estimator(self, contract: Any, model: Any, grid: Grid, run: Run) -> Callable[[Draws], tuple[jax.Array, Any]]:
        """A function from draws to the values by path, and to their change under steps twice as long."""

        def stepped(model: Model, draws: Draws) -> Callable[[Grid, Drivers], jax.Array]:
            return lambda grid, drivers: stepped_values(contract, model, grid, drivers, draws)

        def conditional(model: Model, draws: Draws) -> Callable[[Grid, Drivers], jax.Array]:
            spare = draws.strided(_SPARE_DIMENSION if grid.halved else model._factors * len(grid.times))
            return lambda grid, drivers: conditional_values(contract, model, grid, drivers, spare)

        def by_default(draws: Draws) -> tuple[jax.Array, Any]:
            if isinstance(contract, European) and is_lognormal(model):
                return european_values(contract, model, grid.today, draws), 0.0
            if isinstance(contract, European) and contract.payoff._exact_mean and not model._scale_free:
                return on_both_levels(lambda *terms: corrected_values(contract, model, *terms), grid, model, draws)
            bare = without_dividends(model)
            if not conditions(contract, bare):
                return on_both_levels(stepped(model, draws), grid, model, draws)
            if bare is model:
                return on_both_levels(conditional(model, draws), grid, model, draws)
            terms = grid, model._drivers(grid.times, draws)
            control = stepped(bare, draws)(*terms) - conditional(bare, draws)(*terms)
            return stepped(model, draws)(*terms) - control, 0.0

        controls = [control._prepared(*frozen((contract, model))) for control in self.controls or ()]

        def deviations(draws: Draws) -> jax.Array:
            terms = contract, model, grid, model._drivers(grid.times, draws), draws
            return frozen(jnp.stack([control._deviations(*terms) for control in controls]))

        def crude(draws: Draws) -> tuple[jax.Array, Any]:
            return on_both_levels(stepped(model, draws), grid, model, draws)

        if not self.controls:
            return by_default if self.controls is None else crude
        if self.coefficient is None:
            pilot = run.spare_draws(0, _PILOT_PATHS)
            coefficients = fit_controls(deviations(pilot), frozen(crude(pilot)[0])).coefficients
        else:
            coefficients = jnp.broadcast_to(self.coefficient, len(self.controls))

        def controlled(draws: Draws) -> tuple[jax.Array, Any]:
            values, change = crude(draws)
            return values - coefficients @ deviations(draws), change

        return controlled

    def _prepare(self, contract: Any, model: Any, run: Run) -> Kernel:
        option, today = option_of(contract), 0.0 if self._today is None else self._today
        grid = grid_of(contract, model, self._steps(contract, model), today)
        estimator, smooth = self._estimator(contract, model, grid, run), self._is_smooth(contract, model)
        # Traced dates hide from `_derivative_objection` that today's spot is observed.
        unknown: Number = 0.0
        if not smooth and not self._sees_today and moves_with_spot(contract, model) and len(option._dates()):
            sees = (option._dates()[0] <= 0) & (contract.maturity > 0)
            unknown = undefined(sees.astype(float), model.spot, min(pathwise_order(contract) + 1, 4))
        hit = hit_today(contract, model) if isinstance(contract, Barrier) else False
        at_hit = contract._legs().at_hit if isinstance(contract, Barrier) else None
        settled = 0.0 if at_hit is None else jnp.where(hit, at_hit(jnp.ravel(model.spot)[0]), 0.0)
        certain = hit | model._is_certain(grid.times[-1])

        def sample(draws: Draws) -> Block:
            values, change = estimator(draws)
            sees_all = smooth and option.payoff._exact_mean
            return Block(values + unknown, change, paying=None if sees_all else jnp.sum(certain | (values != 0)))

        status = jnp.where(grid.complete, Status.OK.value, Status.BARRIER_TOO_ROUGH.value)
        return Kernel(sample, _size(contract, model), status, settled=settled)


def _size(contract: Any, model: Model) -> jax.Array:
    """The size of the amounts at stake, from the payoffs near the forward."""
    option, forward = option_of(contract), model.spot * jnp.exp(model._carry(0.0, contract.maturity))
    if not isinstance(option, Observing):
        return sum((leg._size(jnp.mean(forward)) for leg in contract._legs() if leg is not None), jnp.zeros(()))
    if isinstance(option, PathOption):
        forward = jnp.broadcast_to(forward, (len(option.dates), *jnp.shape(forward)))
    size = frozen(forward) if option.payoff is None else option.payoff._size(forward)
    return frozen(model._discount(contract.maturity)) * size
