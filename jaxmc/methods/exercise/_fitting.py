"""The backward pass over exercise dates, which fits a rule."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core._inputs import epsilon
from jaxmc.methods.exact._tables import grid
from jaxmc.methods.exercise._bases import Basis
from jaxmc.methods.exercise._induction import Regression, Stage, induct
from jaxmc.methods.exercise._recursion import Interval
from jaxmc.methods.exercise._rules import Continuation, ExerciseRule, Threshold
from jaxmc.methods.exercise._setting import Setting, crossings, processes_on
from jaxmc.sampling._samplers import Draws

_TRUST = 256.0
"""With the martingale control, the tables count for this many paths in each basis function."""


def _stacked(rows: Sequence[jax.Array], size: int) -> jax.Array:
    return jnp.stack([jnp.broadcast_to(row, size) for row in rows]) if rows else jnp.zeros((0, size))


def fit_rule(setting: Setting, basis: Basis, draws: Draws, threshold_sign: float | None) -> ExerciseRule:
    """Regresses on the paths of `draws`. With `threshold_sign`, each date's decision is one critical spot.

    Without the martingale's tables to lean on, the rule loses enough to be worth an audit.
    """
    market, schedule = setting.market, setting.schedule
    times = schedule.times
    start = jnp.sqrt(market.lead) * draws.normal(len(times))
    paths = market.paths(times, draws, start)
    processes = processes_on(setting, start, paths, draws)
    crossed = crossings(setting, draws) if setting.lines is not None and setting.lines.knocks_out else None

    def stage_at(_: None, index: Any) -> tuple[None, Stage]:
        time, brownian = times[index], paths[index]
        spot, position = market.spot(time, brownian), market.position(time, brownian)
        stage = Stage(
            variable=spot,
            paying=market.paid(spot) > 0,
            reward=market.reward(time, brownian),
            unit=market.deflator(time, brownian),
            allowed=schedule.allowed[index],
            holding=setting.lookup("holding", index, position),
            shortfall=setting.lookup("shortfall", index, position),
            opening=_stacked([process.opening(time, brownian) for process in processes], draws.size),
            closing=_stacked([process.closing(time, brownian) for process in processes], draws.size),
            running=jnp.array([time < process.until for process in processes], bool),
        )
        if crossed is not None:
            following = jnp.minimum(index + 1, len(times) - 1)
            ahead = crossed(following, brownian, paths[following])
            hit = crossed(index, jnp.where(index > 0, paths[index - 1], 0.0), brownian).hit
            interval = Interval(jnp.where(ahead.hit[None], ahead.surplus, 0.0), ~ahead.hit, stage.closing)
            stage = stage._replace(paying=stage.paying & ~hit, interval=interval)
        return None, stage

    prior = 0.0 if setting.tables is None else _TRUST
    last = stage_at(None, len(times) - 1)[1]
    surplus = last.reward[None] - last.holding + last.shortfall
    outcome = surplus, jnp.broadcast_to(last.closing, (len(surplus), *last.closing.shape))
    fits, levels = induct(stage_at, None, outcome, len(times) - 1, basis, prior, threshold_sign, setting.tables is None)
    regret = jnp.zeros(len(surplus)) if fits.regret is None or len(times) == 1 else fits.regret[0]
    # Every path stops on the last date, whatever the rule says there.
    fits, levels = jax.tree.map(lambda rows: jnp.pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1)), (fits, levels))
    if threshold_sign is not None:
        return Threshold(times, levels, threshold_sign, regret=regret[None])
    return tabulated_rule(setting, basis, fits, regret[None])


def tabulated_rule(
    setting: Setting, basis: Basis | None = None, fits: Regression | None = None, regret: jax.Array | None = None
) -> Continuation:
    """The value of holding on, from the martingale's tables, from a regression, or from both."""
    market, times = setting.market, setting.schedule.times

    def one_date(index: jax.Array, fit: Any) -> jax.Array:
        time = times[index]
        brownian = market.brownian(time, grid())
        spot = market.spot(time, brownian)
        values = market.anchor(time, spot)[None]
        if basis is not None:
            values += fit.coefficients @ fit.features(basis, spot)
        if setting.tables is None:
            # With nothing to go on, hold: a finite stand-in for infinity survives the interpolation.
            return jnp.where(fit.seen, values, 2 * jnp.max(market.paid(spot)))
        return values + setting.tables.holding[index] / market.deflator(time, brownian)[None]

    middles, spreads = market.frame(times)
    centres, widths = market.log_centre(times) + market.vol * middles, market.vol * spreads
    values = jax.vmap(one_date)(jnp.arange(len(times)), fits)
    return Continuation(times, centres, jnp.maximum(widths, epsilon()), values, regret=regret)
