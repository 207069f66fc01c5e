"""The mean variance given the spot, under a stochastic local vol: by the forward equation in two dimensions.

The local variance over that mean is the square of the leverage (Gyöngy 1986; Ren, Madan and Qian 2007). The equation is
for the martingale of `_forward_equation.py`, and each step is the transpose of a grid's step back. So probability and
the forward are kept exactly, and a variance of zero needs no special care.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._axes import Axis, polynomial_through
from jaxmc.formulas._scheme import Coefficients, generator_of
from jaxmc.models._nodes import power_weights, spline

_TIMES = 0.5 * np.sinh(np.linspace(0, np.arcsinh(60**0.5), 217)) ** 2
"""Even in the root of the time at first, and in its log up to 30 years. The last leverage goes on for ever."""
_CELLS, _FACTOR_CELLS = 160, 40
_KNOTS = 0.6 * np.sinh(np.linspace(-3.6, 3.2, 37))
"""In deviations of the log spot. A skew takes paths farther down than up."""
_UNSEEN = 1e-6
"""A node with less probability than this is given the mean variance."""
_LEAST = 0.01
"""The mean variance at a spot is held above this share of that over all spots."""
_BLUR, _CORRECTIONS = 0.5, 2
"""A coefficient is a mean over this share of a piece each way. Tuned on equity skews with a vol of vol of one."""
_IMPLICIT = 0.55
"""The leverage feeds back on what a step leaves of the finest ripples, so the step damps those in two dimensions."""
_MOST_EVENTS = 32


class Leverage(NamedTuple):
    """At each of `times`: the log of the mean variance as a spline in the martingale's log over a `deviation`, with a
    `first` coefficient and `weights`; and by how much Europeans `miss` those of the local vol, in vol."""

    times: Float[Array, " times"]
    deviation: Float[Array, " times"]
    first: Float[Array, " times"]
    weights: Float[Array, "times knots"]
    miss: Float[Array, " times"]

    def at(self, time: Number) -> "Leverage":
        times = frozen(self.times)
        right = jnp.clip(jnp.sum(times < time), 1, len(times) - 1)
        gap = jnp.sqrt(times[right]) - jnp.sqrt(times[right - 1])
        share = jnp.clip(
            (jnp.sqrt(jnp.maximum(time, 1e-30)) - jnp.sqrt(times[right - 1])) / jnp.maximum(gap, epsilon()), 0, 1
        )
        return Leverage(*(rows[right - 1] + share * (rows[right] - rows[right - 1]) for rows in self))

    def mean_variance(self, log_martingales: Array) -> Array:
        """For a leverage `at` one time."""
        return jnp.exp(spline(jnp.asarray(_KNOTS), self.first, self.weights, log_martingales / self.deviation))


def _variance_axis(variance: Any) -> tuple[Axis, Float[Array, " factors"]]:
    """With a node at today's variance; and today's probabilities on it."""
    factor = frozen(variance._factor(5.0))
    axis = Axis.between(0.0, jnp.sqrt(factor.highest), jnp.sqrt(factor.usual), _FACTOR_CELLS)
    place = axis.place_of(jnp.sqrt(factor.today))
    axis = axis._replace(spacing=axis.spacing * jnp.where(place > 2, place / jnp.round(place), 1.0)).thinned(1)
    near, weights = polynomial_through(axis.nodes**2, jnp.reshape(variance.v0, 1), place + 0.5, (0, axis.last), 3)
    return axis, jnp.zeros(len(axis.nodes)).at[near[:, 0]].set(weights[:, 0])


def _regressed(chances: Array, factors: Array, scores: Array) -> Float[Array, " pieces"]:
    """The spline's coefficients, from probabilities at nodes that are so many deviations out.

    Each is a mean over the nodes near it, since a leverage that followed single nodes would feed their ripples. It is
    then corrected until the spline explains the variance near each (Richardson 1972; Lucy 1974).
    """
    middles, gaps = (_KNOTS[1:] + _KNOTS[:-1]) / 2, jnp.gradient(scores)
    widths = jnp.hypot(_BLUR * np.diff(_KNOTS), _BLUR * jnp.interp(middles, scores, jnp.asarray(gaps)))
    weights = jnp.exp(-(((scores[None] - middles[:, None]) / widths[:, None]) ** 2) / 2)
    overall = jnp.maximum(factors @ chances.sum(axis=1), epsilon())
    variances, masses = factors @ chances / overall, jnp.abs(weights @ chances.sum(axis=0)) + _UNSEEN

    def improved(found: Array, _: None) -> tuple[Array, None]:
        explained = variances * jnp.exp(-spline(jnp.asarray(_KNOTS), *_splined(found), scores))
        share = (weights @ explained * jnp.exp(found) + _UNSEEN) / masses
        return jnp.log(jnp.minimum((share + jnp.hypot(share, 2 * _LEAST)) / 2 + _LEAST / 8, 1 / _LEAST)), None

    return jnp.log(overall) + jax.lax.scan(improved, jnp.zeros(len(middles)), length=_CORRECTIONS)[0]


def _splined(coefficients: Array) -> tuple[Array, Array]:
    return coefficients[0], power_weights(jnp.asarray(_KNOTS), coefficients)


def fitted(local: Any, variance: Any, until: Number) -> Leverage:
    """For a resolved `LocalVol`, and a `Heston` for its variance alone. Rows after `until` are not filled."""
    changes = frozen(local.vol.landmarks()[:_MOST_EVENTS])
    times = jnp.sort(jnp.append(_TIMES, jnp.clip(changes, 0.0, _TIMES[-1])))
    middles, dts = (times[1:] + times[:-1]) / 2, jnp.diff(times)
    usual = frozen(jnp.nan_to_num(local._vol_at(middles, jnp.reshape(local.spot, 1))[:, 0]))
    deviations = jnp.sqrt(jnp.cumsum(dts * jnp.clip(usual, 1e-3, 3.0) ** 2))
    reach = jnp.minimum(7 * deviations[-1], 14.0)
    axis = Axis.between(-reach, reach, jnp.interp(0.02, times[1:], deviations), _CELLS).thinned(1)
    (factor_axis, today), martingales, free = _variance_axis(variance), jnp.exp(axis.nodes), jnp.array(True)
    factors = factor_axis.nodes**2

    def forwards(chances: Array, terms: Coefficients, along: Any) -> Array:
        generator = generator_of(terms, jnp.zeros_like(martingales), martingales, axis, free, along)._replace(
            implicit=_IMPLICIT
        )
        return jax.vjp(lambda table: generator.stepped(table, 0.0), jnp.zeros_like(chances)[None])[1](chances[None])[0][
            0
        ]

    def advanced(chances: Array, plain: Array, middle: Array, dt: Array, scores: Array) -> tuple[Array, Array]:
        unit = local.spot * jnp.exp(local._carry(0.0, middle))
        spots = jnp.maximum(unit * martingales - local._paid_by(middle), 1e-9 * unit)
        local_variance = jnp.minimum(local._vol_at(middle, spots) * spots / (unit * martingales), 1e2)[None] ** 2
        own = variance._coefficients(0.0, dt, spots, factors[:, None])

        def tried(guess: Array, _: None) -> tuple[Array, None]:
            mean = _splined(_regressed((chances + guess) / 2, factors, scores))
            squared = local_variance * jnp.exp(-spline(jnp.asarray(_KNOTS), *mean, scores))[None]
            terms = own._replace(variance=own.variance * squared, covariance=own.covariance * jnp.sqrt(squared))
            return forwards(chances, terms, (factors, factor_axis)), None

        plain = forwards(frozen(plain), Coefficients(frozen(dt * local_variance)), None)
        return jax.lax.scan(tried, chances, length=2)[0], plain

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_step(carry: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        middle, dt, deviation = step
        chances, plain = jax.lax.cond(
            (middle - dt / 2 <= until) & (dt > 0),
            advanced,
            lambda *x: x[:2],
            *carry,
            middle,
            dt,
            axis.nodes / deviation,
        )
        calls = jnp.cumsum(jnp.cumsum(frozen(chances.sum(axis=0) - plain[0]))[:-1] * jnp.diff(martingales))
        miss = jnp.abs(calls).max() * jnp.sqrt(2 * jnp.pi / (middle + dt / 2 + 0.01))
        return (chances, plain), (*_splined(_regressed(chances, factors, axis.nodes / deviation)), miss)

    start = (axis.places == _CELLS // 2).astype(float)[None]
    deviations = jnp.maximum(deviations, 1e-6)
    rows = jax.lax.scan(one_step, (today[:, None] * start, start), (middles, dts, deviations))[1]
    first = jnp.log(variance.v0 + epsilon() ** 2), jnp.zeros(len(_KNOTS) - 1), jnp.zeros(())
    return Leverage(
        times,
        jnp.append(deviations[0], deviations),
        *(jnp.concatenate([x[None], y]) for x, y in zip(first, rows, strict=True)),
    )
