"""What a rule on one lognormal spot does: where and when it exercises, and how the controls do under it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.estimation._kernel import Block, Kernel
from jaxmc.estimation._regression import ControlFit, fit_controls
from jaxmc.methods._method import Stops
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exercise._controls import Control, Martingale
from jaxmc.methods.exercise._following import follow_rule
from jaxmc.methods.exercise._method import Edges, side_of
from jaxmc.methods.exercise._rules import ExerciseRule
from jaxmc.methods.exercise._setting import Setting
from jaxmc.methods.paths._engine import Position
from jaxmc.methods.paths._pacing import pacing_until
from jaxmc.methods.paths._stops import grid_for, stops_on
from jaxmc.models import BlackScholes
from jaxmc.models._dividends import on_eves
from jaxmc.models._proportional import moment
from jaxmc.sampling._samplers import Draws


def diagnosis_of(pricing: Setting, controls: Sequence[Control], rule: ExerciseRule, draws: Draws) -> ControlFit:
    """The finest level's discounted payoff, regressed on all the `controls`."""
    market = pricing.market._replace(anchored=False)
    listed = [control._bound(market) for control in controls if not isinstance(control, Martingale)]
    plain = follow_rule(Setting(market, pricing.schedule, None, listed), rule, draws)
    rows = list(plain.controls[0])
    for index, control in enumerate(controls):
        if isinstance(control, Martingale):
            rows.insert(index, (plain.values - follow_rule(pricing._replace(controls=[]), rule, draws).values)[0])
    if not rows:
        return ControlFit(jnp.zeros(0), jnp.zeros(0), jnp.zeros(()))
    return fit_controls(jnp.stack(rows), plain.values[0])


def stops_under(rule: ExerciseRule, fitting: Setting, contract: Any, model: BlackScholes) -> Callable[[Draws], Stops]:
    """The finest level's. The dates of a `fitting` already follow any barrier."""
    market, (times, allowed) = fitting.market, fitting.schedule[:2]
    # A stepped path pays cash at the end of a step, so exercise on the eve of a dividend must come a moment before.
    eves = on_eves(model._dividends(), times)
    description = contract._description(jnp.where(eves, times * (1 - 3 * moment()), times))

    def exercises(index: Array, now: Position, hit: Array) -> Array:
        spots = model.spot * jnp.exp(now.log_spot[0])
        better = rule.exercises(index, market, market.brownian_at(times[index], spots))[0]
        return better & allowed[index, 0] & (market.paid(spots) > 0) & (hit | (not contract._style.knocks_in))

    grid = grid_for(contract, description, model, pacing_until(model, contract.maturity, 1), 0)
    return stops_on(contract, description, model._prepared(contract.maturity), grid, exercises)


def edges_of(rule: ExerciseRule, fitting: Setting, contract: Any, model: BlackScholes) -> Edges:
    payoff, schedule, sign = contract.payoff, fitting.schedule, side_of(contract.payoff)
    near, far = (levels[:, 0] for levels in rule.band(fitting.market, sign))
    today = schedule.now & (sign * (model.spot - near[0]) >= 0) & (sign * (model.spot - far[0]) <= 0)
    if len(schedule.blend) > 1:
        # Exercise on dates starts this far short of continuous exercise (Chernoff 1965).
        variances = model._variance(schedule.times, jnp.append(schedule.times[1:], contract.maturity))
        shift = jnp.exp(0.5826 * sign * jnp.sqrt(variances))
        today &= sign * (model.spot - near[0] * shift[0]) >= 0
        near, far = near * shift, far / shift
    plain = Setting(
        DeflatedMarket(model._with_some_vol(), payoff, contract.maturity, 0.0, 0.0, False), schedule, None, []
    )

    def exercised(draws: Draws) -> Block:
        outcome = follow_rule(plain, rule, draws)
        dates = jnp.where(today, 0, jnp.where(outcome.values[0] > 0, outcome.stops[0], -1))
        return Block((jnp.arange(len(near))[:, None] == dates[None]).astype(float))

    far = far.at[-1].set(jnp.inf if sign > 0 else 0.0)
    return Edges(schedule.times, near.at[-1].set(payoff.strike), far, Kernel(exercised))
