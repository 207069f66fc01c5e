"""The one backward induction (Longstaff and Schwartz 2001), with controls in the rollback (Rasmussen 2005).

It sees exercise opportunities only as `Stage`s, so it does not matter to it what makes a path reach one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import inverse_root
from jaxmc.core._inputs import Number
from jaxmc.estimation._regression import regress
from jaxmc.methods.exercise._bases import Basis
from jaxmc.methods.exercise._recursion import Interval, at_the_end, decided

_WIDTHS = 0.3, 0.05
"""The reach of a first and a second fit near the boundary, as shares of the mean advantage's size."""

_NEAR_PRIOR, _SCALE_PATHS = 0.01, 2048


class Stage(NamedTuple):
    """Paths, on the last axis, at one exercise opportunity. Amounts are deflated and net of the anchor.

    The value of holding on is modelled as `holding` plus `unit` times a regression on `variable`, over the paths that
    are `paying`. `shortfall` is the martingale control's step. `opening` holds the other controls' values here, and
    `closing` their final values if the path stops here; they are used while they are `running`. They are the marks of
    the `interval` to the next stage.

    A stage may bring its own `features`, and `hedges` whose mean is zero. The regression is then over all paths, and
    the fitted hedges' gains are taken out of the surplus; `prior` holds a ridge for each of those rows. A threshold is
    a value of `ranked`, by default the variable.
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
    interval: Interval = Interval()
    features: Any = None
    hedges: Any = None
    ranked: Any = None
    prior: Any = None


class Regression(NamedTuple):
    """One stage's fit: coefficients by level, the range of the variable, and whether any path was in the money.

    `near` holds those of the features alone, as fitted near the boundary, if decisions go by them. By level, `regret`
    estimates the mean loss from wrong decisions from this stage on, and `leaving` is the share of the paths that
    would stop here, if an audit was asked for.
    """

    coefficients: jax.Array
    low: jax.Array
    high: jax.Array
    seen: jax.Array
    near: Any = None
    regret: Any = None
    leaving: Any = None

    def features(self, basis: Basis, variable: jax.Array) -> jax.Array:
        inside = jnp.clip(variable, self.low, self.high)
        return basis._features((inside - self.low) / jnp.where(self.high > self.low, self.high - self.low, 1.0), inside)


def _best_threshold(sign: float, variable: jax.Array, advantage: jax.Array) -> jax.Array:
    """By level, the value beyond which the fitted advantages add up to the most; NaN if exercise never pays."""
    order = jnp.argsort(-sign * variable)
    totals = jnp.cumsum(advantage[:, order], axis=1)
    return jnp.where(totals.max(axis=1) > 0, variable[order][jnp.argmax(totals, axis=1)], jnp.nan)


def _near_boundary(
    rows: jax.Array, residuals: jax.Array, advantage: jax.Array, paying: jax.Array, width: float, ridge: Number
) -> jax.Array:
    """By level, coefficients for what a fit has left over, with the paths weighted by how close the decision is.

    A fit over all paths spends its few functions on regions where its errors change no decision.
    """
    scale = width * jnp.sum(jnp.where(paying, jnp.abs(advantage), 0.0)) / jnp.maximum(paying.sum(dtype=float), 1)
    roots = jnp.where(paying & (scale > 0), inverse_root(1 + (advantage / jnp.where(scale > 0, scale, 1.0)) ** 2), 0.0)
    prior = _NEAR_PRIOR * jnp.mean(rows[:, :_SCALE_PATHS] ** 2, axis=1) + ridge
    return jax.vmap(regress, (None, 0, None))(rows * roots[None], residuals * roots[None], prior)


def _audited(
    stage: Stage, features: jax.Array, advantage: jax.Array, residuals: jax.Array, closing: jax.Array
) -> jax.Array:
    """By level, the advantage of exercise by one more fit near the boundary, to the first half of the paths."""
    half, width = slice(len(stage.paying) // 2), _WIDTHS[stage.features is not None]

    def change(residuals: jax.Array, closing: jax.Array) -> jax.Array:
        controls = jnp.where(stage.running[:, None], closing - stage.opening, 0.0)
        rows = jnp.concatenate([features[:, half], controls[:, half]])
        ridge = 0.0 if stage.prior is None else jnp.pad(stage.prior[: len(features)], (0, len(controls)))
        found = _near_boundary(rows, residuals[:, half], advantage[0, half], stage.paying[half], width, ridge)
        return found[:, : len(features)] @ features

    if len(stage.opening) == 0:
        return advantage - change(residuals, closing[0])
    return advantage - jax.vmap(change)(residuals[:, None], closing)[:, 0]


def induct(
    stage_at: Callable[[Any, jax.Array], tuple[Any, Stage]],
    state: Any,
    outcome: tuple[jax.Array, jax.Array],
    count: int,
    basis: Basis,
    prior: Number = 0.0,
    threshold_sign: float | None = None,
    audited: bool = False,
) -> tuple[Regression, jax.Array]:
    """Fits stages `count - 1` down to 0, given each level's surplus and closing controls after them.

    `stage_at(state, index)` may thread a state backwards. `prior` is the number of paths' worth of trust put in
    `holding`. Paths stop where the fitted advantage of exercise is positive or, given `threshold_sign`, beyond one
    critical value of the variable on that side; those values are returned beside the fits.

    A stage with its own features is fitted again near the boundary. If the rule is `audited`, a still narrower fit
    to half of the paths stands in for the truth. It differs by about the rule's own noise and lack of fit, and each
    decision that it would change costs its advantage.
    """

    def one_stage(carry: tuple[Any, ...], index: jax.Array) -> tuple[tuple[Any, ...], tuple[Regression, Any]]:
        state, later, regret = carry
        state, stage = stage_at(state, index)
        holding = stage.interval.before(later)
        surplus, closing = holding.value, holding.marks
        seen = jnp.any(stage.paying)
        low = jnp.min(jnp.where(stage.paying | ~seen, stage.variable, jnp.inf))
        high = jnp.max(jnp.where(stage.paying | ~seen, stage.variable, -jnp.inf))
        fit = Regression(jnp.zeros(()), low, high, seen)
        features, counted = fit.features(basis, stage.variable) * stage.unit[None], stage.paying[None]
        some = slice(None)
        if stage.features is not None:
            # This fit only has to place the boundary for the next, which takes all paths.
            some = slice(len(stage.paying) // 2)
            features, counted = jnp.concatenate([stage.features[:, some], stage.hedges[:, some]]), jnp.array(True)
        priors = jnp.pad(jnp.full(len(features), prior * jnp.mean(stage.unit**2)), (0, len(stage.opening)))
        priors += 0.0 if stage.prior is None else jnp.pad(stage.prior, (0, len(stage.opening)))

        def one_level(surplus: jax.Array, closing: jax.Array) -> jax.Array:
            controls = jnp.where(stage.running[:, None], closing - stage.opening, 0.0)[:, some]
            rows = jnp.where(counted, jnp.concatenate([features, controls]), 0.0)
            return regress(rows, surplus[some], priors)[: len(features)]

        # Without regressed controls, the levels share one matrix.
        shared = len(stage.opening) == 0
        coefficients = jax.vmap(one_level, (0, None if shared else 0))(surplus, closing[0] if shared else closing)
        immediate = stage.reward[None] - stage.holding
        own = features if stage.features is None else stage.features
        advantage = immediate - coefficients[:, : len(own)] @ own
        surplus -= 0.0 if stage.hedges is None else coefficients[:, len(own) :] @ stage.hedges
        residuals = surplus - immediate + advantage
        if stage.features is not None:
            change = _near_boundary(
                stage.features, residuals, advantage[0], stage.paying, _WIDTHS[0], stage.prior[: len(own)]
            )
            fit, shift = fit._replace(near=coefficients[:, : len(own)] + change), change @ stage.features
            advantage, residuals = advantage - shift, residuals - shift
        stops, levels = advantage > 0, jnp.zeros(len(advantage))
        if threshold_sign is not None:
            ranked = stage.variable if stage.ranked is None else stage.ranked
            levels = _best_threshold(threshold_sign, ranked, jnp.where(stage.paying[None], advantage, 0.0))
            stops = threshold_sign * (ranked[None] - levels[:, None]) >= 0
        stops &= stage.paying[None] & stage.allowed[:, None]
        if audited:
            truth = _audited(stage, own, advantage, residuals, closing)
            wrong = (stops != (truth > 0)) & stage.paying[None] & stage.allowed[:, None]
            regret = jnp.where(wrong, jnp.abs(truth), 0.0) + jnp.where(stops, 0.0, stage.interval.surviving(regret))
            fit = fit._replace(regret=regret.mean(axis=1), leaving=stops.mean(axis=1, dtype=float))
        now = decided(stops, immediate, stage.closing, holding._replace(value=surplus))
        now = now._replace(value=now.value + stage.shortfall)
        return (state, now, regret), (fit._replace(coefficients=coefficients), levels)

    last = state, at_the_end(*outcome), jnp.zeros_like(outcome[0]) if audited else None
    return jax.lax.scan(one_stage, last, jnp.arange(count), reverse=True)[1]
