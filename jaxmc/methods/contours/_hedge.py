"""A static hedge as a control variate.

A digital struck beyond the barrier cannot pay before the barrier is hit, so its value at the hit has a known mean:
its price today. A few dozen of them, fitted to the gain along the barrier, leave the walk only the small remainder to
estimate. The idea of the hedge is that of Derman, Ergener and Kani (1995). A poor fit costs variance, never bias.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import at_least, frozen
from jaxmc.core._inputs import epsilon
from jaxmc.methods.contours._hit_value import Hedge, HitValue
from jaxmc.models._black_scholes import holds_paths

_POINTS_PER_DIGITAL = 4


def _setback() -> float:
    """Strikes lie this many deviations of one expiry's spacing beyond the barrier, so that they are smooth along it.

    Farther ones overlap more, and fit a wavy barrier far better, until rounding spoils the fit.
    """
    return 4.0 if epsilon() < 1e-10 else 1.5


def _graded(share: np.ndarray) -> np.ndarray:
    """Shares of the time to go: close together at the end of the watch, where the value has a corner."""
    return share**3 * (1.15 / (share + 0.15)) ** 2


def _likelihood(hit_value: HitValue, sign: float, levels: jax.Array, times: jax.Array) -> jax.Array:
    """A rough density of the hit at falling `times`, from the barrier's tangents, with a floor for unlikely ones."""
    end = hit_value.contract._span()[1]
    model = hit_value.model._averaged(end)
    gap = sign * (model._drift() * times - jnp.log(levels / model.spot))
    widening = jnp.diff(gap) / jnp.minimum(jnp.diff(times), -1e-12)
    widening = jnp.minimum(jnp.append(widening[0], widening), jnp.append(widening, widening[-1]))
    approach = gap - times * widening
    spread = model.vol * jnp.sqrt(times + 1e-3 * end)
    log_density = jnp.log(jnp.maximum(approach / spread, 0.02) / spread**2) - (gap / spread) ** 2 / 2
    return frozen(jnp.exp(log_density - log_density.max()) + 1e-2)


def fitted_hedge(hit_value: HitValue, digitals: int) -> Hedge:
    """`digitals` per barrier, by weighted least squares. The amounts move with the parameters, so Greeks gain too."""
    model, contract, sides, (start, end) = (
        hit_value.model,
        hit_value.contract,
        hit_value.contract._sides(),
        hit_value.contract._span(),
    )
    if contract.dates is not None:
        dates, watched = jnp.asarray(contract.dates), contract._watched(contract.dates)
        end = jnp.max(jnp.where(watched, dates, start))
    length = at_least(end - start, 0.0)
    shares = np.arange(digitals) / (digitals - 0.382)
    spacing = _graded(shares + 0.5 / digitals) - _graded(np.maximum(shares - 0.5 / digitals, 0))
    expiries = end - length * jnp.asarray(_graded(shares))
    if contract.dates is not None:
        # Between the dates the spot may be beyond the barrier without a hit.
        expiries = dates[
            jnp.argmin(jnp.where(watched[None], jnp.abs(dates[None] - expiries[:, None]), jnp.inf), axis=1)
        ]
    setback = frozen(_setback() * model._at(expiries).vol * jnp.sqrt(length * jnp.asarray(spacing * (shares > 0))))
    hedge = Hedge(
        jnp.concatenate([expiries for _ in sides]),
        jnp.concatenate([curve(expiries) * jnp.exp(-sign * setback) for sign, curve in sides]),
        jnp.concatenate([jnp.full(digitals, sign) for sign, _ in sides]),
        jnp.zeros(len(sides) * digitals),
    )

    edges = _graded(np.linspace(0, 1, 2 * _POINTS_PER_DIGITAL * digitals + 1))
    points = end - length * jnp.asarray(edges[1::2])
    widths = jnp.asarray(np.diff(edges[::2]))
    weights = jnp.concatenate([_likelihood(hit_value, sign, curve(points), points) * widths for sign, curve in sides])
    times, levels = jnp.tile(points, len(sides)), jnp.concatenate([curve(points) for _, curve in sides])
    design = hedge.chances(model, times, levels).T
    weighted = design * weights[None]
    gram = weighted @ design.T
    ridge = (1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4) * frozen(jnp.trace(gram)) / len(gram)
    useful = (holds_paths(model, length) > 0) & (ridge > 0)
    gram = jnp.where(useful, gram + ridge * jnp.eye(len(gram)), jnp.eye(len(gram)))
    target = jnp.where(useful, weighted @ hit_value.gain(times, levels), 0.0)
    return hedge._replace(amounts=jax.scipy.linalg.solve(gram, target, assume_a="pos"))
