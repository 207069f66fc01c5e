"""What the value of holding on is regressed on when the state has more than one dimension, and what hedges it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._baskets import OnBasket, OnMax, OnMin, OnPerformances, OnSeveral, inner_payoff
from jaxmc.contracts._struck import Struck, Vanilla
from jaxmc.core._autodiff import frozen, inverse_root
from jaxmc.core._inputs import Number, replaced, tiniest
from jaxmc.methods.exercise._bases import Basis, Splines

_LEADERS, _REMEMBERED, _MEMORY_PRIOR = 5, 4, 4.0
_COARSE = Splines(6)


class View(NamedTuple):
    """By path: the `level` that the payoff is mainly a function of, rows of other `factors`, and the amount `paid`.

    `picks` takes rows by asset to rows by rank, or is `None` if ranks do not matter. The value is about `unit`
    times that of an option on the level, whose `strike` may differ from the payoff's. `memory` holds the contract's
    state, and `sizes` the rows that controls give for the hedges.
    """

    level: jax.Array
    factors: jax.Array
    paid: jax.Array
    picks: jax.Array | None
    unit: jax.Array | None = None
    strike: Number = None
    memory: Any = None
    sizes: Any = None

    def ranked(self, rows: jax.Array) -> jax.Array:
        if self.picks is not None:
            return jnp.take_along_axis(rows, self.picks, axis=0)
        # Beyond a few assets, only their sum is hedged, or the regression would grow as their square.
        return rows if len(rows) <= 2 * _LEADERS else rows.sum(axis=0, keepdims=True)


def _as_ratio(view: View, payoff: OnBasket, spots: jax.Array) -> View:
    """A spread is an option on the ratio of its two sides, counted in units of one side (Margrabe 1978; Kirk 1995)."""
    inner, spread = payoff.payoff, payoff._is_spread & (payoff.weights > 0).any()
    long, short = (
        jnp.maximum(side * payoff.weights, 0.0) @ spots + jnp.maximum(-side * inner.strike, tiniest())
        for side in (1, -1)
    )
    unit = short ** getattr(inner, "power", float(isinstance(inner, Vanilla)))
    shares = spots / (spots.sum(axis=0, keepdims=True) + jnp.where(spread, jnp.abs(inner.strike), 0.0))
    level, unit = jnp.where(spread, long / short, view.level), jnp.where(spread, unit, 1.0)
    return view._replace(level=level, factors=shares, unit=unit, strike=jnp.where(spread, 1.0, inner.strike))


def view_of(payoff: Any, model: Any, spots: jax.Array, state: jax.Array | None) -> View:
    """`spots` has axes for assets and paths."""
    if isinstance(payoff, OnPerformances):
        view = view_of(payoff.payoff, model, spots / payoff.initial[:, None], state)
        return view._replace(paid=payoff.notional * view.paid)
    paid = payoff(spots.T if jnp.ndim(model.spot) else spots[0])
    view = View(spots[0], jnp.zeros((0, len(paid))) if state is None else model._regressors(state), paid, None)
    if not jnp.ndim(model.spot):
        return view
    if isinstance(payoff, OnBasket) and isinstance(payoff.payoff, Struck):
        return _as_ratio(view._replace(level=payoff._index(spots.T)), payoff, spots)
    if not isinstance(payoff, OnMax | OnMin):
        level = payoff._index(spots.T) if isinstance(payoff, OnSeveral) else paid
        return view._replace(
            level=level, factors=spots / spots.sum(axis=0, keepdims=True) if isinstance(payoff, OnSeveral) else spots
        )
    # Taking the leaders one by one vectorises over paths; a sort does not.
    keys, order, picks = spots if isinstance(payoff, OnMax) else -spots, jnp.arange(len(spots))[:, None], []
    for _ in range(min(len(spots), _LEADERS)):
        picks.append(jnp.min(jnp.where(keys == keys.max(axis=0, keepdims=True), order, len(spots) - 1), axis=0))
        keys = jnp.where(order == picks[-1][None], -jnp.inf, keys)
    view = view._replace(picks=jnp.stack(picks))
    ranked = view.ranked(spots)
    ratios = ranked[1:] / ranked[:1] if isinstance(payoff, OnMax) else ranked[:1] / ranked[1:]
    # Assets that differ are told apart by the leader's vol and yield.
    traits = [(x - x[0])[picks[0]][None] for x in frozen(model._traits())]
    return view._replace(level=ranked[0], factors=jnp.concatenate([ratios, *traits, view.factors]))


class Scales(NamedTuple):
    """The level's and the factors' means and deviations over the fitting paths, and the level's variance ahead."""

    means: jax.Array
    deviations: jax.Array
    variance: Number

    @staticmethod
    def of(view: View, final: jax.Array) -> "Scales":
        rows = jnp.concatenate([view.level[None], view.factors, view.memory])
        means, deviations = rows.mean(axis=1), rows.std(axis=1)
        # A state that few paths are in must not get a huge score, or the prior on its terms would count for nothing.
        remembered = jnp.arange(len(rows)) > len(view.factors)
        deviations = jnp.maximum(deviations, jnp.where(remembered, jnp.ptp(rows, axis=1) / 4, 0.0))
        positive = (view.level > 0) & (final > 0)
        variance = jnp.var(jnp.log(jnp.where(positive, final / view.level, 1.0)))
        return Scales(means, jnp.where(deviations > 1e-5 * jnp.abs(means), deviations, jnp.inf), variance)


class Regressors(NamedTuple):
    """Functions of the view, of which the last `remembered` depend on the contract's state."""

    values: jax.Array
    remembered: int

    def prior(self) -> np.ndarray:
        """The paths' worth of trust that each has a coefficient of zero. Few paths may be in a state, or at some levels
        in it, and a fit to those alone would run wild on others."""
        return np.pad(np.full(self.remembered, _MEMORY_PRIOR), (len(self.values) - self.remembered, 0))


def regressors(view: View, scales: Scales, basis: Basis, payoff: Any) -> tuple[Regressors, Regressors]:
    """Features for the value, and for the size of each hedge."""
    rows = jnp.concatenate([view.level[None], view.factors, view.memory])
    scores, memory = jnp.split((rows - scales.means[:, None]) / scales.deviations[:, None], [1 + len(view.factors)])
    share, factors = (1 + scores[0] * inverse_root(3 + scores[0] ** 2)) / 2, list(jnp.clip(scores[1:], -5, 5))
    coarse, size = _COARSE._features(share, view.level), jnp.sqrt(1 + (scores[0] / 4) ** 2)[None]
    inner, leading = inner_payoff(payoff), factors[: 1 if view.picks is None and len(factors) == 1 else 3]
    singles = [view.paid if view.unit is None else view.paid / view.unit, scores[0]]
    inner = inner if view.strike is None else replaced(inner, strike=view.strike)
    if inner._exact_mean:
        forward = jnp.maximum(view.level, 1e-6 * jnp.abs(scales.means[0]) + 1e-20)
        singles += [inner._mean(forward, scales.variance * part) for part in (0.3, 1.0)]
    products = [first * second for place, first in enumerate(leading) for second in leading[place:]]
    crossed = [coarse * size * term[None] for term in (*factors[:8], *products[:4], *(x**3 for x in factors[:1]))]
    singles += [
        *factors[8:],
        *products[4:],
        *(first * second for first in factors[3:8] for second in factors[:8] if view.picks is None),
    ]
    main = basis._features(share, view.level)
    recalled = [main * row[None] for row in memory[:_REMEMBERED]]
    recalled += [memory[_REMEMBERED:], *((row * term)[None] for row in memory[:_REMEMBERED] for term in leading)]
    features = jnp.concatenate([main, jnp.stack(singles), *crossed, *recalled])
    features = features if view.unit is None else features * view.unit[None]
    sizes = jnp.concatenate([coarse, *(term[None] for term in (*factors[:2], *products[:1])), memory[:_REMEMBERED]])
    return Regressors(features, sum(map(len, recalled))), Regressors(sizes, len(memory[:_REMEMBERED]))
