"""European options by the lognormal formula: under Black-Scholes, and as a control under a local vol."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts import European
from jaxmc.contracts._payoffs import Cash, Payoff
from jaxmc.contracts._struck import Digital, Vanilla
from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._inputs import Number, replaced
from jaxmc.core._loops import over_dates
from jaxmc.estimation._ratios import weighted
from jaxmc.formulas._lognormal import Lognormal
from jaxmc.formulas._normal import truncated
from jaxmc.methods.paths._grid import Grid, Priced, forward_error
from jaxmc.methods.paths._stepping import later_hold
from jaxmc.methods.paths._whole_paths import Pin, walk_dates
from jaxmc.models import BlackScholes
from jaxmc.models._local_vol import is_fitted
from jaxmc.models._model import Drivers
from jaxmc.sampling._samplers import Draws

_SMALL_DIVIDENDS = 0.1
"""Up to this share of the spot in all, the option without dividends is close enough to serve as a control."""


def _where_it_pays(payoff: Payoff, law: Lognormal, draws: Draws) -> jax.Array:
    tilt, (uniform, weight) = payoff._growth() * law.spread, draws.tapered(0)
    low, high = (None if level is None else law.score(level) - tilt for level in payoff._support())
    draw, probability = truncated(uniform, low, high)
    return weight * probability * payoff._paid(law.spot(draw + tilt)) * jnp.exp(-tilt * (draw + tilt / 2))


def european_values(contract: European, model: BlackScholes, today: Number, draws: Draws) -> jax.Array:
    """Spots are drawn where the payoff is not zero, under a measure in which it is bounded. So no payoff is too far out
    of the money to be seen, and each path's value is smooth in every parameter."""
    payoff, terms = contract.payoff, (contract.payoff, model.spot, today, contract.maturity)
    if model._pays_cash:
        rows = model._dividends()
        values = model._european(*terms, draws.uniform)
        if not payoff._exact_mean:
            return values
        unpaid = replaced(model, dividends=rows.at[:, 1].set(0.0))._european(*terms, draws.uniform)
        helps = frozen(jnp.sum(jnp.where(rows[:, 0] <= contract.maturity, rows[:, 1], 0.0)) / model.spot)
        return values - jnp.where(helps < _SMALL_DIVIDENDS, unpaid - replaced(model, dividends=())._european(*terms), 0)
    if not payoff._exact_mean:
        return jnp.broadcast_to(model._european(*terms, draws.uniform), draws.size)

    forward = model.spot * jnp.exp(model._carry(today, contract.maturity))
    spread = safe_sqrt(model._variance(today, contract.maturity))
    law = Lognormal(forward, jnp.where(spread == 0, 1.0, spread))
    mean = _where_it_pays(payoff, law, draws)
    if isinstance(payoff, Vanilla | Digital):
        # Well in the money, the opposite option is the smaller, and so is its error.
        opposite = _where_it_pays(payoff._opposite(), law, draws)
        by_parity = payoff._excess(forward) + opposite if isinstance(payoff, Vanilla) else payoff.cash - opposite
        mean = jnp.where(payoff._excess(forward) > forward * spread / 2, by_parity, mean)
    return model._discount(contract.maturity, today) * jnp.where(spread == 0, payoff(forward), mean)


def corrected_values(contract: European, model: Any, grid: Grid, drivers: Drivers) -> Priced:
    """The lognormal value at the model's usual pace, plus each step's expected change in that under its own law.

    What is left out is a martingale, and nearly all of the payoff's variance.
    """
    nothing, end, payoff = jnp.zeros(len(grid.times)), contract.maturity, contract.payoff
    # The value is smooth, so paths may move for as many derivatives as the vol allows.
    hold = later_hold(contract, model, grid, 1 + is_fitted(model))
    paths = walk_dates(model, grid.times, drivers, grid.today, Pin(nothing, nothing), hold)
    starts, variance = jnp.append(grid.today, grid.times[:-1]), paths.variance[:, 0]
    row = jnp.argmax(grid.times > grid.today)
    first = model._variance_clock.gathered(grid.today, grid.times[row])
    level = variance[row] / jnp.where(first > 0, first, 1.0)
    centres = paths.arrivals[:, 0] - safe_sqrt(variance) * paths.shock[:, 0] + variance / 2
    ruined = payoff(jnp.zeros(())) if model._pays_cash else 0.0

    def mean(log_spot: jax.Array, start: Number, time: Number, extra: Number) -> jax.Array:
        """From `log_spot` at `time`, with the dividends after `start` still to come."""
        ahead = jnp.where(time < end, model._variance_clock.gathered(time, end), 0.0)
        forward = paths.spots(log_spot + model._carry(time, end))
        if not model._pays_cash:
            return payoff._mean(forward, level * ahead + extra)
        due = model._paid_by(end) - model._paid_by(start) * jnp.exp(model._carry(start, end))
        law = forward, level * ahead + extra
        return payoff._after_drop(due)._mean(*law, None, due) + ruined * (1 - Cash(1.0)._mean(*law, None, due))

    def one_step(carry: tuple[jax.Array, jax.Array], step: tuple[jax.Array, ...]) -> tuple[Any, None]:
        """The carry is the sum so far, and the lognormal value where the last step arrived."""
        (total, before), (start, time, arrival, centre, extra) = carry, step

        def moved() -> tuple[jax.Array, jax.Array]:
            after = mean(arrival, start, time, jnp.where(time < end, 0.0, 1.0))
            return total + mean(centre, start, time, extra) - before, after

        return jax.lax.cond(time > start, moved, lambda: carry), None

    steps = starts, grid.times, paths.arrivals[:, 0], centres, variance
    total = over_dates(one_step, (jnp.zeros_like(level),) * 2, steps)[0][0]
    values = model._discount(end, grid.today) * jnp.where(end > grid.today, total, payoff(model.spot))
    return Priced(weighted(values, paths.log_ratio, paths.weight), forward_error(model, grid, paths))
