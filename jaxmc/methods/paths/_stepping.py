"""The general estimator: draw each path on the grid, and pay what the contract says."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Description
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._payoffs import Cash
from jaxmc.core._autodiff import frozen, later_tangent_of, moving_with, tangent_of
from jaxmc.core._derivatives import Derivative
from jaxmc.core._inputs import Number
from jaxmc.estimation._ratios import weighted
from jaxmc.methods.paths._extremes import is_one_sided, lookback_values
from jaxmc.methods.paths._grid import Grid, Priced, forward_error
from jaxmc.methods.paths._stick_breaking import Sticks, over_steps, overshoot
from jaxmc.methods.paths._survival import Watch, gaps_to, survival_on_step, watch_of
from jaxmc.methods.paths._whole_paths import Paths, Pin, last_cash, walk_dates
from jaxmc.models._levy import Levy
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws


def observed(paths: Paths, model: Model, rows: jax.Array) -> jax.Array:
    """The spots on some dates, with axes for paths, dates and, if there are several, assets."""
    spots = jnp.moveaxis(paths.spots(paths.log_spots[rows]), -1, 0)
    return spots if jnp.ndim(model.spot) else spots[..., 0]


def moves_at_first(contract: Contract, model: Model) -> bool:
    """Whether paths are pinned from the second derivative on only. A likelihood ratio over a local vol's many short
    steps is far noisier than the slope of a value that has no jump."""
    return not model._regularity.scale_free and contract._watch is None and pathwise_order(contract) > 0


def later_hold(contract: Contract, model: Model, grid: Grid, orders: int = 1) -> Callable[[Number], jax.Array]:
    inputs = moving_with((contract, model, grid.today))
    return functools.partial(later_tangent_of, inputs=inputs, always=model._jumps_with_spot(), orders=orders)


def _jumped_across(watch: Watch, barrier: Barrier, model: Levy, grid: Grid, paths: Paths, draws: Draws) -> jax.Array:
    """By step and path, whether a path with jumps crosses a barrier's chord and comes back; as a likelihood ratio."""

    def on_step(sticks: Sticks, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        (starts, ends, departure, arrival), crossed = step, jnp.zeros(draws.size)
        gaps = gaps_to(barrier, starts, departure), gaps_to(barrier, ends, arrival)
        for (sign, _), first, last, climb in zip(barrier._sides(), *gaps, ends - starts, strict=True):
            ratio = overshoot(sticks, -sign, first, last, -sign * climb)[1]
            crossed = jnp.where(crossed > 0, crossed, ratio)
        return crossed, crossed

    rows = watch.starts, watch.ends, paths.departures()[:, 0], paths.arrivals[:, 0]
    return over_steps(model, grid, paths, draws, on_step, rows)[0]


def _hits(
    watch: Watch, barrier: Barrier, model: Model, grid: Grid, paths: Paths, at_hit: Any, draws: Draws | None
) -> tuple[jax.Array, jax.Array]:
    """By path, the probability of no hit, and today's value of what `at_hit` pays. A crossing is dated mid-step.

    `draws` are for what a path with jumps does between dates, if it is watched there.
    """

    def one_date(state: tuple[jax.Array, jax.Array], date: tuple[Any, ...]) -> tuple[tuple[jax.Array, jax.Array], None]:
        (alive, total), (now, departure, arrival, log_spot, diffusion, jumped) = state, date
        survival, passes = survival_on_step(now, barrier, None, departure, arrival, log_spot, diffusion, model._skew())
        ends_beyond = survival <= 0
        if jumped is not None:
            survival = jnp.where(now.lined & ~ends_beyond, 1 - jumped, survival)
        crossed = alive * (1 - survival)
        stopped = jnp.where(passes, 0.0, alive - crossed)
        if at_hit is not None:
            level = (now.starts[0] + now.ends[0]) / 2
            level = level if model._regularity.continuous else jnp.where(ends_beyond, arrival[0], level)
            middle = now.times - now.dts / 2
            total += crossed * model._discount(middle, grid.today) * at_hit(middle, paths.spots(level), False)
            at_check = at_hit(now.times, paths.spots(log_spot[0]), True)
            total += stopped * model._discount(now.times, grid.today) * at_check
        return (alive - crossed - stopped, total), None

    size = paths.log_spots.shape[-1]
    jumped = _jumped_across(watch, barrier, model, grid, paths, draws) if isinstance(model, Levy) and draws else None
    dates = watch, paths.departures(), paths.arrivals, paths.log_spots, paths.diffusion, jumped
    return jax.lax.scan(one_date, (jnp.ones(size), jnp.zeros(size)), dates)[0]


def stepped_values(contract: Contract, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> Priced:
    """For a contract that pays once. `draws` must be independent of `drivers`."""
    description, nothing, barrier = contract._description(), jnp.zeros(len(grid.times)), contract._watch
    if barrier is not None:
        watch = watch_of(barrier, jnp.append(grid.today, grid.times[:-1]), grid.times, frozen(jnp.mean(model.spot)))
        pin = watch.pin()
    else:
        pivot = option_of(contract)._log_pivot(model.spot)
        pin = Pin(nothing if pivot is None else nothing + tangent_of(pivot), nothing)
    hold = later_hold(contract, model, grid) if moves_at_first(contract, model) else None
    paths = walk_dates(model, grid.times, drivers, grid.today, pin if model._regularity.pinnable else None, hold)

    if contract._style.watches_extreme:
        values, weight = lookback_values(option_of(contract), model, grid, paths, draws)
        values *= model._discount(contract.maturity, grid.today)
        if weight is not None:
            paths = paths._replace(weight=weight if paths.weight is None else weight * paths.weight)
    elif barrier is None:
        values = paid_today(description, model, grid, paths)(False)
    else:
        paid, hit = paid_today(description, model, grid, paths), barrier._hit_today(model.spot)
        alive, early = _hits(
            watch, barrier, model, grid, paths, description.at_hit, draws if barrier.dates is None else None
        )
        alive = jnp.where(hit, 0.0, alive)
        values = jnp.where(hit, barrier._paid_today(model.spot), early) + alive * paid(False)
        values += (1 - alive) * paid(True) if description.knocks_in else 0.0
    return Priced(weighted(values, paths.log_ratio, paths.weight), forward_error(model, grid, paths))


def paid_today(description: Description, model: Model, grid: Grid, paths: Paths) -> Callable[[bool], jax.Array]:
    """By path, today's value of what a contract pays at the end, given whether its barrier was hit."""
    cash = last_cash(description, jnp.moveaxis(observed(paths, model, grid.observed), 0, -1))
    discount = model._discount(
        description.dates[-1] if description.paid_on is None else description.paid_on, grid.today
    )
    return lambda hit: jnp.dot(discount, cash(hit))


def pathwise_order(contract: Contract) -> int:
    """How often the payoff may be differentiated through spots that move across its kinks and jumps."""
    payoffs = contract._payoffs()
    if all(isinstance(payoff, Cash) for payoff in payoffs):
        return 99
    return 0 if any(payoff._may_jump for payoff in payoffs) else 1


def moves_with_spot(contract: Contract, model: Model) -> bool:
    """Whether, if it observes today's spot, the payoff's kinks move with it and nothing makes up for that."""
    pivots = contract._average is not None and hasattr(option_of(contract).payoff, "strike")
    return contract._style.reads_path and not (pivots and jnp.ndim(model.spot) == 0)


def stepping_objection(contract: Any, model: Model, derivative: Derivative, sees_today: bool) -> str | None:
    option, allowed = option_of(contract), pathwise_order(contract)
    if not model._regularity.pinnable:
        gated = contract._watch is not None and not (
            model._regularity.continuous and contract._smoothly_watched() and contract.on is None
        )
        if derivative.order > (0 if gated else min(allowed, 1)):
            having = "first derivatives only" if allowed and not gated else "no derivatives, since its value jumps,"
            return f"which under {model._described()} has {having} for this contract"
        return None
    moving = ["past", "weights", "payoff.levels", "payoff.pieces"]
    if contract._watch is not None:
        moving += ["lower", "upper", "strike"]
        if contract.dates is None and derivative.times_by("dividends") > 1:
            return "which has first derivatives only by the dividends under a continuous watch"
    elif contract._style.watches_extreme:
        moving = [] if is_one_sided(option) else ["past", "spot", "strike"]
        if derivative.times_by("dividends") > min(allowed, 1):
            return "which has first derivatives only by the dividends of a continuous lookback"
    elif getattr(option, "past", None) is not None and (contract._average is None or jnp.ndim(model.spot)):
        # Only an average on one asset can be pinned to the strike less what has been fixed.
        moving.append("strike")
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
