"""Sets the general engine up for a contract, and says which of its derivatives are right."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts._description import Description, Roughness
from jaxmc.core._autodiff import frozen, moving_with, undefined, underived
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.estimation._ratios import weighted
from jaxmc.methods.paths._common_move import Factors
from jaxmc.methods.paths._engine import Engine
from jaxmc.methods.paths._grid import Grid, Priced, barrier_times, grid_through, on_both_levels
from jaxmc.methods.paths._intervals import sums_common_moves
from jaxmc.methods.paths._rotation import aimed
from jaxmc.methods.paths._tails import forward_matters, growth_of, has_no_variance, size_of, where_the_mean_is
from jaxmc.models._black_scholes import is_plain
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws

_MOST_SWEPT = 200
"""The steps of all assets through which the pilot that aims the draws is taken back."""


def watches_throughout(contract: Any) -> bool:
    return contract._watch is not None and contract._watch.dates is None


def needs_steps(contract: Any, model: Model) -> bool:
    """Whether going straight from date to date would leave a bias."""
    if not (model._exact_steps and watches_throughout(contract)):
        return not model._exact_steps
    # One bridge from date to date is exact for a straight barrier, but it cannot date a payment at the hit.
    (_, curve), *others = contract._watch._sides()
    return bool(others) or curve._growth() is None or not is_plain(model) or contract._watch is contract


def has_density(contract: Any, model: Model) -> bool:
    """Whether the move to each date has a density that is tame enough to differentiate the contract through."""
    summed = sums_common_moves(model, watches_throughout(contract))
    return model._has_density or (summed and contract._roughness != Roughness.JUMPS)


def _holds_firmly(contract: Any, model: Model) -> bool:
    """Likelihood ratios see the value jump where a fitted rule changes its mind, but need long, tame steps."""
    tame = model._pinnable and model._exact_steps
    return contract._roughness == Roughness.JUMPS or (contract._right is not None and tame)


def _meets_ruin(contract: Any, model: Model) -> Number:
    """Whether the value jumps where cash dividends take the spot to zero, and paths can get there."""
    if not (contract._jumps_at_ruin and model._pays_cash):
        return False
    still, end = frozen((model, contract.maturity))
    # The square root has a mean under every model, which the square has not.
    rows, variance = still._dividends(), 8 * jnp.abs(still._moment(0.5, end))
    lowest = jnp.minimum(still._carry(0.0, end), 0.0) - variance / 2 - 4.5 * jnp.sqrt(variance)
    return jnp.any((rows[:, 0] <= end).astype(float) @ rows[:, 1:] > still.spot * jnp.exp(lowest))


def engine_for(
    contract: Any, description: Description, model: Model, steps: int, today: Number, parts: int = 0
) -> Engine:
    """`model` must be prepared. The grid has about `steps` more than it needs, or each cut into `parts`."""
    extra, complete = barrier_times(description.barrier, model)
    grid = grid_through(description.dates, extra, model, steps, today, complete, parts)
    bridged = description.barrier is not None and model._pinnable
    held = contract._roughness > Roughness.SMOOTH or contract._right is not None or bridged or not model._scale_free
    firm = _holds_firmly(contract, model) or model._jumps_with_spot() | _meets_ruin(contract, model)
    factors, inputs = Factors.of(model._correlation()), moving_with((contract, model, today))
    held = held and has_density(contract, model)
    return Engine(description, model, grid, factors, contract._roughness, held, firm, inputs)


def described_kernel(
    contract: Any, model: Model, steps: int, parts: int, today: Number, run: Run, long_run: bool
) -> Kernel:
    """For a contract without a right, under a prepared model."""

    def engine_of(contract: Any, model: Model, today: Number) -> Engine:
        return engine_for(contract, contract._description(), model, steps, today, parts)

    engine, still = engine_of(contract, model, today), engine_of(*frozen((contract, model, today)))
    grid, source, used = engine.grid, model._independent(), model._dimensions(len(engine.grid.times))
    growth, checks_forward = None if jnp.ndim(model.spot) else growth_of(contract)[0], forward_matters(contract, model)
    certain = model._is_certain(grid.times[-1]) | (contract._watch is contract and contract._hit_today(model.spot))

    def pilot(draws: Draws) -> jax.Array:
        drivers = frozen(source)._drivers(still.grid.times, draws, still.grid.today)
        return still._replace(held=False, firm=False, hedged=False).walked(drivers)[1].cash[0, 0]

    # A sweep through many short steps doubles the compiling, which only a run to a tolerance wins back. It
    # does nothing for gamma.
    worth = not grid.halved or (long_run and len(grid.times) * jnp.size(model.spot) <= _MOST_SWEPT)
    aim = aimed(pilot, used * (model._continuous and worth), run)

    def priced_on(grid: Grid, drivers: Drivers) -> Priced:
        period = engine._replace(grid=grid, hedged=checks_forward is not False).walked(drivers)[1]
        values = weighted(period.cash[0, 0], period.log_ratio[0] + drivers.log_ratio, drivers.weight)
        if (meets := _meets_ruin(contract, model)) is not False:
            reason = "the value jumps where a dividend takes the spot to zero, so it has no derivative by dividends"
            values += jnp.where(meets, underived(jnp.zeros(()), model._dividends()[:, 1:], reason), 0.0)
            # Paths are held from the first derivative on, so a second would miss the kinks that today's spot moves.
            values += undefined(meets.astype(float), engine.inputs, 2)
        # Weights give a path that pays nothing a value too.
        priced = Priced(values, paying=jnp.sum(certain | (period.cash[0, 0] != 0)))
        if checks_forward is False:
            return priced
        return priced._replace(forward_error=checks_forward * forward_error(engine, period.gains[0], drivers.weight))

    def sample(draws: Draws) -> Block:
        turned, weight = aim(draws)
        drivers = source._enriched_drivers(grid.times, turned, grid.today).weighted_by(weight)
        if growth is not None:
            drivers = where_the_mean_is(still.model, still.grid, drivers, frozen(growth), draws.strided(used))
        values, error, change, paying = on_both_levels(priced_on, grid, drivers, draws.coarse)
        return Block(values, change, paying=paying, forward_error=error)

    unbounded = growth is not None and has_no_variance(contract, model, grid.times[-1])
    status = jnp.maximum(jnp.where(unbounded & ~certain, Status.HEAVY_TAIL.value, Status.OK.value), grid.status(model))
    return Kernel(sample, size_of(contract, model), status, has_levels=grid.halved)


def forward_error(engine: Engine, gains: Number, weight: Number) -> Number:
    """The gains of holding the assets while the contract lives, as a share of the spots."""
    error = jnp.mean(gains / jnp.reshape(engine.model.spot, (-1, 1)), axis=0)
    return error if weight is None else weight * error


def engine_objection(contract: Any, model: Model, derivative: Derivative) -> str | None:
    """Why the engine's estimate of this derivative would be wrong, or too wild for an error bar."""
    if (objection := model._derivative_objection(derivative)) is not None:
        return objection
    under, roughness = f"which under {model._described()}", contract._roughness
    if not has_density(contract, model):
        calm = contract._watch is None and contract._right is not None and not _pays_a_jump(contract)
        if not calm or derivative.order > 1:
            having = "first derivatives only" if calm else "no derivatives, since its value jumps,"
            return f"{under} has {having} for this contract"
    by_spots = all(one.fields[0] == "model" and one.fields[-1] == "spot" for inputs in derivative.by for one in inputs)
    if not model._has_density and derivative.order > 1 and not by_spots:
        return f"{under} has second derivatives by the spots only for this contract"
    if roughness == Roughness.JUMPS and watches_throughout(contract) and not model._pinnable:
        return f"{under} has no derivatives for this contract, since its value jumps between steps"
    terms = [
        one for inputs in derivative.by for one in inputs if one.fields[0] == "contract" or one.is_under("dividends")
    ]
    guarded = all(
        one.is_under("payoff.function") or one.is_under("rebate") or one.is_under("maturity") for one in terms
    )
    if roughness == Roughness.JUMPS and not guarded:
        return "which has no derivatives by this contract's terms, since they may move a jump that is not a trigger"
    later = Derivative(derivative.by[0 if _holds_firmly(contract, model) else 1 :]).times_by("contract", "dividends")
    if roughness > Roughness.SMOOTH and later > _holds_firmly(contract, model):
        return "which has first derivatives only by this contract's terms, which may move a kink that is no trigger"
    if derivative.order > 2 and not model._pinnable:
        return f"{under} has first and second derivatives only for this contract"
    return None


def _pays_a_jump(contract: Any) -> bool:
    return not hasattr(contract, "payoff") or contract.payoff._may_jump
