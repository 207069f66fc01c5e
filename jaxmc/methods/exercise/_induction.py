"""The one backward induction (Longstaff and Schwartz 2001), with controls in the rollback (Rasmussen 2005).

It sees exercise opportunities only as `Stage`s, so it does not matter to it what makes a path reach one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._inputs import Number
from jaxmc.estimation._regression import regress
from jaxmc.methods.exercise._bases import Basis


class Stage(NamedTuple):
    """Paths, on the last axis, at one exercise opportunity. Amounts are deflated and net of the anchor.

    The value of holding on is modelled as `holding` plus `unit` times a regression on `variable`, over the paths that
    are `paying`. `shortfall` is the martingale control's step. `opening` holds the other controls' values here, and
    `closing` their final values if the path stops here; they are used while they are `running`. A path that `ends`
    before the next stage, unless it stops here, does so with the surplus `ending` and the controls at `last_closing`.

    A stage may bring its own `features`, and `hedges` whose mean is zero. The regression is then over all paths, and
    the fitted hedges' gains are taken out of the surplus.
    """

    variable: jax.Array
    paying: jax.Array
    reward: jax.Array
    unit: jax.Array
    allowed: jax.Array
    holding: jax.Array
    shortfall: jax.Array
    opening: jax.Array
    closing: jax.Array
    running: jax.Array
    ends: Any = None
    ending: Any = None
    last_closing: Any = None
    features: Any = None
    hedges: Any = None


class Regression(NamedTuple):
    """One stage's fit: coefficients by level, the range of the variable, and whether any path was in the money."""

    coefficients: jax.Array
    low: jax.Array
    high: jax.Array
    seen: jax.Array

    def features(self, basis: Basis, variable: jax.Array) -> jax.Array:
        inside = jnp.clip(variable, self.low, self.high)
        return basis._features((inside - self.low) / jnp.where(self.high > self.low, self.high - self.low, 1.0), inside)


def _best_threshold(sign: float, variable: jax.Array, advantage: jax.Array) -> jax.Array:
    """By level, the value beyond which the fitted advantages add up to the most; NaN if exercise never pays."""
    order = jnp.argsort(-sign * variable)
    totals = jnp.cumsum(advantage[:, order], axis=1)
    return jnp.where(totals.max(axis=1) > 0, variable[order][jnp.argmax(totals, axis=1)], jnp.nan)


def induct(
    stage_at: Callable[[Any, jax.Array], tuple[Any, Stage]],
    state: Any,
    outcome: tuple[jax.Array, jax.Array],
    count: int,
    basis: Basis,
    prior: Number = 0.0,
    threshold_sign: float | None = None,
) -> tuple[Regression, jax.Array]:
    """Fits stages `count - 1` down to 0, given each level's surplus and closing controls after them.

    `stage_at(state, index)` may thread a state backwards. `prior` is the number of paths' worth of trust put in
    `holding`. Paths stop where the fitted advantage of exercise is positive or, given `threshold_sign`, beyond one
    critical value of the variable on that side; those values are returned beside the fits.
    """

    def one_stage(carry: tuple[Any, ...], index: jax.Array) -> tuple[tuple[Any, ...], tuple[Regression, Any]]:
        state, surplus, closing = carry
        state, stage = stage_at(state, index)
        if stage.ends is not None:
            surplus = jnp.where(stage.ends[None], stage.ending, surplus)
            closing = jnp.where(stage.ends[None, None], stage.last_closing[None], closing)
        seen = jnp.any(stage.paying)
        low = jnp.min(jnp.where(stage.paying | ~seen, stage.variable, jnp.inf))
        high = jnp.max(jnp.where(stage.paying | ~seen, stage.variable, -jnp.inf))
        fit = Regression(jnp.zeros(()), low, high, seen)
        features, counted = fit.features(basis, stage.variable) * stage.unit[None], stage.paying[None]
        if stage.features is not None:
            features, counted = jnp.concatenate([stage.features, stage.hedges]), jnp.array(True)
        priors = jnp.pad(jnp.full(len(features), prior * jnp.mean(stage.unit**2)), (0, len(stage.opening)))

        def one_level(surplus: jax.Array, closing: jax.Array) -> jax.Array:
            controls = jnp.where(stage.running[:, None], closing - stage.opening, 0.0)
            rows = jnp.where(counted, jnp.concatenate([features, controls]), 0.0)
            return regress(rows, surplus, priors)[: len(features)]

        # Without regressed controls, the levels share one matrix.
        shared = len(stage.opening) == 0
        coefficients = jax.vmap(one_level, (0, None if shared else 0))(surplus, closing[0] if shared else closing)
        immediate = stage.reward[None] - stage.holding
        own = len(features if stage.features is None else stage.features)
        advantage = immediate - coefficients[:, :own] @ features[:own]
        surplus -= coefficients[:, own:] @ features[own:]
        stops, levels = advantage > 0, jnp.zeros(len(advantage))
        if threshold_sign is not None:
            levels = _best_threshold(threshold_sign, stage.variable, jnp.where(stage.paying[None], advantage, 0.0))
            stops = threshold_sign * (stage.variable[None] - levels[:, None]) >= 0
        stops &= stage.paying[None] & stage.allowed[:, None]
        surplus = jnp.where(stops, immediate, surplus) + stage.shortfall
        closing = jnp.where(stops[:, None], stage.closing[None], closing)
        return (state, surplus, closing), (fit._replace(coefficients=coefficients), levels)

    return jax.lax.scan(one_stage, (state, *outcome), jnp.arange(count), reverse=True)[1]
