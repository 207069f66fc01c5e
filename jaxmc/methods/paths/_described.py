"""The general engine for a contract and a model: how it carries derivatives, and which of them are right."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Description, Roughness
from jaxmc.core._autodiff import frozen, later_tangent_of, moving_with, tangent_of
from jaxmc.core._derivatives import Derivative
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Moving
from jaxmc.methods.paths._common_move import Factors
from jaxmc.methods.paths._engine import Engine
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._legs import sums_common_moves
from jaxmc.methods.paths._step_table import step_table
from jaxmc.models._black_scholes import is_plain
from jaxmc.models._model import Model


def watches_throughout(contract: Contract) -> bool:
    return contract._watch is not None and contract._watch.dates is None


def needs_steps(contract: Contract, model: Model) -> bool:
    """Whether going straight from date to date would leave a bias."""
    if not (model._regularity.exact_steps and watches_throughout(contract)):
        return not model._regularity.exact_steps
    # One bridge from date to date is exact for a straight barrier, but it cannot date a payment at the hit.
    (_, curve), *others = contract._watch._sides()
    return bool(others) or curve._growth() is None or not is_plain(model) or contract._watch is contract


def has_density(contract: Contract, model: Model) -> bool:
    """Whether the move to each date has a density that is tame enough to differentiate the contract through."""
    summed = sums_common_moves(model, watches_throughout(contract))
    return model._regularity.has_density or (summed and contract._roughness != Roughness.JUMPS)


def _holds_from_the_first(contract: Contract, model: Model) -> bool:
    """Likelihood ratios see the value jump where a fitted rule changes its mind, but need long, tame steps."""
    tame = model._regularity.pinnable and model._regularity.exact_steps
    return contract._roughness == Roughness.JUMPS or (contract._right is not None and tame)


def meets_ruin(contract: Contract, model: Model) -> Number:
    """Whether the value jumps where cash dividends take the spot to zero, and paths can get there."""
    if not (contract._style.jumps_at_ruin and model._pays_cash):
        return False
    detached, end = frozen((model, contract.maturity))
    # The square root has a mean under every model, which the square has not.
    rows, variance = detached._dividends(), 8 * jnp.abs(detached._moment(0.5, end))
    lowest = jnp.minimum(detached._carry(0.0, end), 0.0) - variance / 2 - 4.5 * jnp.sqrt(variance)
    return jnp.any((rows[:, 0] <= end).astype(float) @ rows[:, 1:] > detached.spot * jnp.exp(lowest))


def engine_for(contract: Any, description: Description, model: Model, grid: Grid, moving: Moving) -> Engine:
    """Under a prepared model.

    Paths are held for second and later derivatives, which would miss a kink, and also for the first where that would
    miss a jump.
    """
    order = moving.order
    steps = step_table(
        description, model, grid, absorbs=order > 0 and not model._regularity.scale_free and model._regularity.pinnable
    )
    origin = frozen(jnp.mean(model.spot))
    if contract._style.reads_returns:
        # Its kinks stay put if the returns do. A jump at ruin needs the spots themselves to.
        origin += jnp.where(meets_ruin(contract, model), 0.0, tangent_of(model.spot))
    factors = Factors.of(model._correlation())
    engine = Engine(description, model, grid, steps, factors, contract._roughness, origin, order, moving.backwards)
    jumps = order > 0 and (
        _holds_from_the_first(contract, model) or model._jumps_with_spot() | meets_ruin(contract, model)
    )
    if order < 2 and jumps is False:
        return engine
    bridged = description.barrier is not None and model._regularity.pinnable
    kinks = (
        contract._roughness > Roughness.SMOOTH
        or contract._right is not None
        or bridged
        or not model._regularity.scale_free
    )
    hold = functools.partial(later_tangent_of, inputs=moving_with((contract, model, grid.today)), always=jumps)
    return engine._replace(hold=hold, held=kinks and has_density(contract, model))


def forward_error(engine: Engine, gains: Number, weight: Number) -> Number:
    """The gains of holding the assets while the contract lives, as a share of the spots."""
    error = jnp.mean(gains / jnp.reshape(engine.model.spot, (-1, 1)), axis=0)
    return error if weight is None else weight * error


def engine_objection(contract: Any, model: Model, derivative: Derivative) -> str | None:
    """Why the engine's estimate of this derivative would be wrong, or too wild for an error bar."""
    if (objection := model._derivative_objection(derivative)) is not None:
        return objection
    if (tied := contract._tied_levels()) and derivative.times_by(*tied):
        return f"which has no derivative by {' or '.join(tied)} while they are equal; move one by 0.01"
    under, roughness = f"which under {model._described()}", contract._roughness
    if not has_density(contract, model):
        calm = contract._watch is None and contract._right is not None and not _pays_a_jump(contract)
        # The common move of one short step is tame enough for a first derivative, though not for a second.
        calm |= sums_common_moves(model, False) and contract._roughness != Roughness.JUMPS
        if not calm or derivative.order > 1:
            having = "first derivatives only" if calm else "no derivatives, since its value jumps,"
            return f"{under} has {having} for this contract"
    by_spots = all(one.fields[0] == "model" and one.fields[-1] == "spot" for inputs in derivative.by for one in inputs)
    if not model._regularity.has_density and derivative.order > 1 and not by_spots:
        return f"{under} has second derivatives by the spots only for this contract"
    if roughness == Roughness.JUMPS and watches_throughout(contract) and not model._regularity.pinnable:
        return f"{under} has no derivatives for this contract, since its value jumps between steps"
    terms = [
        one for inputs in derivative.by for one in inputs if one.fields[0] == "contract" or one.is_under("dividends")
    ]
    guarded = all(
        one.is_under("payoff.function") or one.is_under("rebate") or one.is_under("maturity") for one in terms
    )
    if roughness == Roughness.JUMPS and not guarded:
        return "which has no derivatives by this contract's terms, since they may move a jump that is not a trigger"
    later = Derivative(derivative.by[0 if _holds_from_the_first(contract, model) else 1 :]).times_by(
        "contract", "dividends"
    )
    if roughness > Roughness.SMOOTH and later > _holds_from_the_first(contract, model):
        return "which has first derivatives only by this contract's terms, which may move a kink that is no trigger"
    if derivative.order > 2 and not model._regularity.pinnable:
        return f"{under} has first and second derivatives only for this contract"
    return None


def _pays_a_jump(contract: Contract) -> bool:
    return not hasattr(contract, "payoff") or contract.payoff._may_jump
