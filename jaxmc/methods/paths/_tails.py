"""Keeps a payoff that grows with the spot bounded when the spot's tail is heavy.

The mean of such a payoff lies in paths that the risk-neutral measure all but never draws. So paths are drawn from a
mixture of that measure and of those whose numeraire is an asset, held for all or part of the life (Hesterberg 1995).
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._contract import Contract
from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._inputs import Number
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._whole_paths import walk_dates
from jaxmc.models._correlation import factor_of
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws

_HELD = np.concatenate([np.zeros(8), (np.arange(16) + 0.5) / 16, np.ones(8)])
"""For each equal part of the mixture, the share of the dates for which the asset is the numeraire."""

_FEW_DIMENSIONS = 4


def is_heavy(model: Model, growth: Number, end: Number) -> jax.Array:
    """Whether the spot to this power has a fourth moment beyond that of a lognormal with a variance of one."""
    model, growth, end = frozen((model, growth, end))
    return model._moment(4 * growth, end) - 4 * model._moment(growth, end) > 6


def has_no_variance(contract: Contract, model: Model, end: Number) -> Number:
    """Whether the amount paid is known to have an infinite variance."""
    growth, known = contract._tail()
    if growth is None or not known:
        return False
    model, growth, end = frozen((model, growth, end))
    return jnp.isinf(model._moment(2 * growth, end))


def forward_matters(contract: Contract, model: Model) -> Number:
    """Whether paths that miss the forward cast doubt on the price. A bounded payoff does not feel the tail."""
    growth = contract._tail().growth
    return not model._regularity.surely_martingale or (growth is not None and growth > 0)


def under_numeraires(model: Model, grid: Grid, drivers: Drivers, growth: Number, uniform: jax.Array) -> Drivers:
    """The drivers with a drift that `uniform` chooses from the mixture, and with the weight that makes up for it."""
    dates, assets, _ = drivers.brownian.shape
    # The variances along a calm path depend on the hidden factors alone, so the drift is known in advance.
    variance = (
        growth**2 * walk_dates(model, grid.times, drivers._replace(brownian=0 * drivers.brownian), grid.today).variance
    )
    ticks = jnp.diff(drivers.clock, axis=0, prepend=0.0)[:, None]
    loadings = safe_sqrt(variance / jnp.where(ticks > 0, ticks, 1.0))
    held = jnp.asarray(np.clip(_HELD[:, None] * dates - np.arange(dates)[None], 0, 1), float)
    part, asset = jnp.divmod((uniform * (len(_HELD) * assets)).astype(jnp.int32), assets)
    factor = jnp.ones((1, 1)) if (matrix := model._correlation()) is None else factor_of(matrix)
    own = jnp.take_along_axis(loadings, asset[None, None], axis=1)
    drift = held[part].T[:, None] * own * ticks * factor.T[:, asset][None]
    brownian = drivers.brownian + jnp.cumsum(drift, axis=0)
    gains = loadings * jnp.einsum("ab,tbp->tap", factor, jnp.diff(brownian, axis=0, prepend=0.0))
    log_numeraires = jnp.tensordot(held, gains, 1) - jnp.tensordot(held**2, variance / 2, 1)
    weight = jnp.exp(-jax.nn.logsumexp(log_numeraires, axis=(0, 1))) * (len(_HELD) * assets)
    return drivers._replace(brownian=brownian).weighted_by(weight)


def where_the_mean_is(model: Model, grid: Grid, drivers: Drivers, growth: Number, spare: Draws) -> Drivers:
    """The drivers under the mixture if the tail is heavy, and else as they are."""
    plain = drivers._replace(weight=jnp.ones(spare.size) if drivers.weight is None else drivers.weight)
    heavy = is_heavy(model, growth, grid.times[-1])
    return jax.lax.cond(heavy, lambda: under_numeraires(model, grid, plain, growth, spare.uniform(0)), lambda: plain)


def size_of(contract: Contract, model: Model) -> jax.Array:
    """The size of the amounts at stake, from the payoffs near the forward."""
    forward = model.spot * jnp.exp(model._carry(0.0, contract.maturity))
    return frozen(model._discount(contract.maturity) * contract._size(forward))


def widened(draws: Draws, dimensions: int, plain: Number) -> tuple[Draws, Number]:
    """The first normal draws with a wider spread, if they are few, and the weight that makes up for it, or `None`.

    In a few dimensions the outermost stratum holds most of the error of an unbounded payoff. Runs that miss its far end
    are then low, and have a small error bar too. The weight falls faster than any power of the spot rises. Draws
    stay `plain` for a heavy tail, which the mixture of numeraires has bounded.
    """
    if not draws.stratified or not 0 < dimensions <= _FEW_DIMENSIONS:
        return draws, None
    scale = jnp.where(plain, 1.0, 1 + 0.4 / dimensions)
    normals = jax.lax.map(draws.normal, jnp.arange(dimensions, dtype=jnp.int32))
    weight = scale**dimensions * jnp.exp((1 - scale**2) / 2 * jnp.sum(normals**2, axis=0))
    return draws.starting_with(scale * normals, FAR_DIMENSION), weight
