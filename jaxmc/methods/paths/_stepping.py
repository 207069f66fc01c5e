"""The general estimator: draw each path on the grid, and pay what the contract says."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts import European, KnockIn, Lookback
from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._options import Observing
from jaxmc.contracts._payoffs import Cash
from jaxmc.core._autodiff import frozen, later_movement, movement, moving_with
from jaxmc.core._derivatives import Derivative
from jaxmc.core._inputs import Number
from jaxmc.estimation._ratios import weighted
from jaxmc.methods.paths._extremes import is_one_sided, lookback_values
from jaxmc.methods.paths._grid import Grid, Priced, forward_error
from jaxmc.methods.paths._survival import hits, watch_of
from jaxmc.models._model import Drivers, Model
from jaxmc.models._paths import Paths, Pin, walk_dates
from jaxmc.sampling._samplers import Draws


def watches_extreme(option: Any) -> bool:
    return isinstance(option, Lookback) and option.dates is None


def observed(paths: Paths, model: Model, rows: jax.Array) -> jax.Array:
    """The spots on some dates, with axes for paths, dates and, if there are several, assets."""
    spots = jnp.moveaxis(paths.spots(paths.places[rows]), -1, 0)
    return spots if jnp.ndim(model.spot) else spots[..., 0]


def moves_at_first(contract: Any, model: Model) -> bool:
    """Whether paths are pinned from the second derivative on only. A likelihood ratio over a local vol's many short
    steps is far noisier than the slope of a value that has no jump."""
    return not model._regularity.scale_free and contract._watch is None and pathwise_order(contract) > 0


def later_hold(contract: Any, model: Model, grid: Grid, orders: int = 1) -> Callable[[Number], jax.Array]:
    inputs = moving_with((contract, model, grid.today))
    return functools.partial(later_movement, inputs=inputs, firm=model._jumps_with_spot(), orders=orders)


def stepped_values(contract: Any, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> Priced:
    """`draws` must be independent of `drivers`."""
    option, origin, nothing = option_of(contract), frozen(jnp.mean(model.spot)), jnp.zeros(len(grid.times))
    before = jnp.append(grid.today, grid.times[:-1])
    watch = watch_of(contract, before, grid.times, origin) if isinstance(contract, Barrier) else None
    if watch is not None:
        pin = watch.pin()
    else:
        pivot = option._log_pivot(model.spot)
        pin = Pin(nothing if pivot is None else nothing + movement(pivot), nothing)
    hold = later_hold(contract, model, grid) if moves_at_first(contract, model) else None
    paths = walk_dates(model, grid.times, drivers, grid.today, pin if model._regularity.pinnable else None, hold)

    discount = model._discount(contract.maturity, grid.today)

    def priced(values: jax.Array) -> Priced:
        return Priced(weighted(values, paths.log_ratio, paths.weight), forward_error(model, grid, paths))

    if watches_extreme(option):
        paid, weight = lookback_values(option, model, grid, paths, draws)
        if weight is not None:
            paths = paths._replace(weight=weight if paths.weight is None else weight * paths.weight)
    elif isinstance(option, Observing):
        paid = option._paid_at_maturity(observed(paths, model, grid.observed), model._discount)
    if watch is None:
        return priced(discount * paid)

    at_hit, *legs = contract._legs()
    if contract is option:
        if_hit, if_missed = (0.0 if leg is None else leg(paths.spots(paths.places[-1, 0])) for leg in legs)
    else:
        if_hit, if_missed = (paid, contract.rebate) if isinstance(contract, KnockIn) else (0.0, paid)
    alive, early = hits(
        watch,
        model,
        grid,
        paths,
        None if at_hit is None else contract._paid_at,
        draws if contract.dates is None else None,
    )
    hit = contract._hit_today(model.spot)
    today = contract._paid_at(0.0, jnp.ravel(model.spot)[0])
    alive = jnp.where(hit, 0.0, alive)
    return priced(jnp.where(hit, today, early) + discount * (alive * if_missed + (1 - alive) * if_hit))


def pathwise_order(contract: Any) -> int:
    """How often the payoff may be differentiated through spots that move across its kinks and jumps."""
    option = option_of(contract)
    payoffs = [option.payoff] if isinstance(option, Observing) else list(contract._legs())
    if all(payoff is None or isinstance(payoff, Cash) for payoff in payoffs) and not isinstance(option, Lookback):
        return 99
    return 0 if any(payoff is not None and payoff._may_jump for payoff in payoffs) else 1


def moves_with_spot(contract: Any, model: Model) -> bool:
    """Whether, if it observes today's spot, the payoff's kinks move with it and nothing makes up for that."""
    option = option_of(contract)
    pivots = contract is option and hasattr(option, "fixings") and hasattr(option.payoff, "strike")
    observes = isinstance(option, Observing) and not isinstance(option, European) and not watches_extreme(option)
    return observes and not (pivots and jnp.ndim(model.spot) == 0)


def stepping_objection(contract: Any, model: Model, derivative: Derivative, sees_today: bool) -> str | None:
    option, allowed = option_of(contract), pathwise_order(contract)
    if not model._regularity.pinnable:
        gated = isinstance(contract, Barrier) and not (
            model._regularity.continuous and contract._smoothly_watched() and contract.on is None
        )
        if derivative.order > (0 if gated else min(allowed, 1)):
            having = "first derivatives only" if allowed and not gated else "no derivatives, since its value jumps,"
            return f"which under {model._described()} has {having} for this contract"
        return None
    moving = ["past", "weights", "payoff.levels", "payoff.pieces"]
    if isinstance(contract, Barrier):
        moving += ["lower", "upper", "strike"]
        if contract.dates is None and derivative.times_by("dividends") > 1:
            return "which has first derivatives only by the dividends under a continuous watch"
    elif watches_extreme(option):
        moving = [] if is_one_sided(option) else ["past", "spot", "strike"]
        if derivative.times_by("dividends") > min(allowed, 1):
            return "which has first derivatives only by the dividends of a continuous lookback"
    elif isinstance(option, Lookback) or jnp.ndim(model.spot):
        moving.append("strike" if getattr(option, "past", None) is not None else "past")
    if sees_today and moves_with_spot(contract, model):
        moving.append("spot")
    if derivative.times_by(*moving) > allowed:
        names = ", ".join(dict.fromkeys(part for part in moving if derivative.times_by(part)))
        advice = "; to fix today's spot as a reference level, put that number in the payoff or in `past`"
        return (
            f"which has {'first derivatives only' if allowed else 'no derivatives'} by {names} for this contract, "
            f"since the payoff's {'kinks' if allowed else 'jumps'} move with it{advice * ('spot' in names)}"
        )
    return None
