"""Europeans and Asians with the main direction of the path integrated out, which leaves a smooth value.

Given the rest of the path, each log spot is a straight line in one normal draw, so the average rises with it and
crosses the strike once (Curran 1994).
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts import Call
from jaxmc.contracts._struck import Digital, Struck, Vanilla
from jaxmc.core._autodiff import frozen, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number
from jaxmc.estimation._ratios import weighted
from jaxmc.formulas._normal import cdf, density, far, truncated
from jaxmc.methods.paths._grid import Grid, Priced, forward_error
from jaxmc.methods.paths._tails import is_heavy
from jaxmc.methods.paths._whole_paths import walk_dates
from jaxmc.models._black_scholes import is_lognormal
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws

_MOST_STEPS = 40


def conditions(contract: Any, model: Model) -> bool:
    if not model._regularity.scale_free or jnp.ndim(model.spot) or model._pays_cash:
        return False
    average = contract._average
    return average is not None and average.left > 0 and (average.geometric or isinstance(contract.payoff, Struck))


def _root(terms: jax.Array, loadings: jax.Array, target: Number, guess: jax.Array) -> jax.Array:
    """The draw at which the sum of `terms * exp(loadings * draw)` is `target`, within the reach of a normal draw.

    The logarithm of the sum is convex, so Newton's method converges. Two more steps give three orders of derivatives.
    """
    reach = far()

    def improved(draw: jax.Array, terms: jax.Array, loadings: jax.Array, target: Number) -> jax.Array:
        parts = terms * jnp.exp(loadings * draw[None])
        total, slope = parts.sum(axis=0), (parts * loadings).sum(axis=0)
        step = jnp.log(jnp.where(target > 0, target, 1.0) / total) * total / jnp.where(slope > 0, slope, 1.0)
        return jnp.where(target > 0, jnp.clip(draw + step, -reach, reach), -reach)

    def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        better = improved(state[1], *frozen((terms, loadings, target)))
        return state[0] + 1, better, jnp.max(jnp.abs(better - state[1]))

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[0] < 2) | ((state[2] > 1e-4) & (state[0] < _MOST_STEPS))

    start: tuple[jax.Array, ...] = jnp.int32(0), frozen(guess), jnp.zeros(())
    root = jax.lax.while_loop(unfinished, advance, start)[1]
    return root + tangent_of(jax.lax.fori_loop(0, 2, lambda _, draw: improved(draw, terms, loadings, target), root))


def _beyond(sign: float, terms: jax.Array, loadings: jax.Array, target: Number, draw: jax.Array) -> jax.Array:
    """The mean of the sum's signed excess over `target`, counting draws on the paying side of `draw`."""
    shares = terms * jnp.exp(loadings**2 / 2) * cdf(sign * (loadings - draw[None]))
    return sign * (shares.sum(axis=0) - target * cdf(-sign * draw))


def _arithmetic(
    payoff: Any, terms: jax.Array, loadings: jax.Array, fixed: Number, means: jax.Array | None, draws: Draws
) -> jax.Array:
    """`means` are those of `terms` over paths, if the loadings are the same on all."""
    sign, target = payoff._sign, payoff.strike - fixed

    def total(draw: jax.Array) -> jax.Array:
        return jnp.sum(terms * jnp.exp(loadings * draw[None]), axis=0)

    usual = jnp.zeros(1) if means is None else _root(means, loadings, target, jnp.zeros(1))
    root = _root(terms, loadings, target, jnp.broadcast_to(usual, draws.size))
    if isinstance(payoff, Digital):
        return payoff.cash * cdf(-sign * root)
    if not isinstance(payoff, Vanilla):
        uniform, weight = draws.tapered(0)
        draw, probability = truncated(uniform, *((root, None) if sign > 0 else (None, root)))
        return weight * probability * payoff._paid(fixed + total(draw))
    if means is None:
        return _beyond(sign, terms, loadings, target, root)
    # Exercising beyond the usual root has a known mean. What is left is the thin wedge between the two roots.
    share = jnp.sqrt(draws.uniform(0))
    draw = root + share * (usual - root)
    wedge = (usual - root) * (total(draw) - target) * density(draw) / (2 * share)
    return _beyond(sign, means, loadings, target, usual) + wedge


def has_parity(contract: Any, model: Model) -> bool:
    """Whether the contract is a call that is worth the put plus a forward that the model knows."""
    return (
        model._regularity.known_forward
        and isinstance(contract.payoff, Call)
        and (contract._style.european or not contract._average.geometric)
    )


def conditional_values(contract: Any, model: Model, grid: Grid, drivers: Drivers, draws: Draws) -> Priced:
    """`draws` must be independent of `drivers`. Under a heavy tail, a call is priced from the put, which is bounded."""
    paths, payoff = walk_dates(model, grid.times, drivers, grid.today), contract.payoff
    # Without hidden factors every path has the same variances, and one column stands for all.
    columns = slice(1 if is_lognormal(model) else None)
    variance, shock, log_spots = paths.variance[:, 0, columns], paths.shock[:, 0], paths.log_spots[grid.observed, 0]
    later = jnp.sum(grid.observed[None] >= jnp.arange(len(grid.times))[:, None], axis=1, dtype=float)[:, None]
    length = safe_sqrt(jnp.sum(variance * later**2, axis=0))
    scale = 1 / jnp.where(length > 0, length, 1.0)
    loadings = jnp.cumsum(variance * later, axis=0)[grid.observed] * scale[None]
    rest = log_spots - loadings * (jnp.sum(safe_sqrt(variance) * later * shock, axis=0) * scale)[None]

    forwards = model.spot * jnp.exp(model._carry(grid.today, grid.times[grid.observed]))
    by_parity = is_heavy(model, 1.0, grid.times[-1]) if has_parity(contract, model) else None
    if not (average := contract._average).geometric:
        terms, fixed, means = average.term(paths.spots(rest)), average.total_today(), None
        if is_lognormal(model):
            means = average.term(forwards)[:, None] * jnp.exp(-(loadings**2) / 2)
        forward, certain = fixed + average.term(forwards).sum(), fixed + terms.sum(axis=0)

        def mean_of(payoff: Any, means: jax.Array | None) -> jax.Array:
            return jnp.where(length > 0, _arithmetic(payoff, terms, loadings, fixed, means, draws), payoff(certain))

    else:
        weight, log_past, means = average.weight, average.term(average.past / paths.origin).sum(), None
        spread, forward = weight * length, forwards[-1]
        centre = paths.spots(weight * rest.sum(axis=0) + log_past + spread**2 / 2)

        def mean_of(payoff: Any, means: jax.Array | None) -> jax.Array:
            return payoff._mean(centre, spread**2, None if payoff._exact_mean else draws.uniform(0))

    error = forward_error(model, grid, paths, rest[-1:] + loadings[-1:] ** 2 / 2)
    if by_parity is None:
        mean = mean_of(payoff, means)
    else:
        mean = jax.lax.cond(
            by_parity,
            lambda: mean_of(payoff._opposite(), None) + forward - payoff.strike,
            lambda: mean_of(payoff, means),
        )
        error = jnp.where(by_parity, 0.0, error)
    values = weighted(model._discount(contract.maturity, grid.today) * mean, paths.log_ratio, paths.weight)
    return Priced(values, error)
