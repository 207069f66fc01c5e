"""European values from a model's moments, by the integral of Lewis (2001).

The line of integration is bent into a hyperbola, on which the integrand's oscillation turns into decay and the
trapezoid rule converges geometrically (Boyarchenko and Levendorskii 2019).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._platform import in_memory, stored

NODES = 1024

_STRETCH = 32
"""Many options are integrated this many nodes at a time, until all their integrands have died away."""


def has_fourier_value(payoff: Any, model: Any) -> bool:
    return (
        hasattr(model, "_log_moment")
        and not (model._pays_cash or model._is_dragged)
        and payoff is not None
        and payoff._line() is not None
    )


def _angle(model: Any, moneyness: Number, life: Number) -> Array:
    """Far out, the integrand falls on one side of the line. Near the middle it may first rise on that side."""
    model, moneyness, life = frozen((model, moneyness, life))
    far = 0.1 / epsilon() ** 0.5
    middle, remote = model._log_moment(jax.lax.complex(jnp.full(2, 0.5), jnp.array([0.0, far])), life)
    side, spread = jnp.sign(moneyness + remote.imag / far), jnp.sqrt(jnp.maximum(-8 * middle.real, 0.0))
    safe = jnp.where(side * moneyness < 0, spread / jnp.maximum(jnp.abs(moneyness), epsilon()), 1.0)
    return side * jnp.minimum(safe, model._widest_turn())


def contour(angle: Number, nodes: int, reach: float) -> tuple[Complex[Array, " nodes"], Complex[Array, " nodes"]]:
    """Powers on half of a hyperbola through one half, out to a size of about `exp(reach) / 4`, and their weights."""
    spacing = reach / nodes
    steps = jax.lax.complex(spacing * jnp.arange(nodes, dtype=float), jnp.full(nodes, angle))
    weights = jnp.where(jnp.arange(nodes) > 0, 1.0, 0.5) * (spacing / (2 * jnp.pi))
    return 0.5 + 0.5j * jnp.sinh(steps) + jnp.sin(angle) / 2, weights * jnp.cosh(steps)


def fourier_time_values(
    model: Any, maturities: np.ndarray, slices: np.ndarray, moneyness: Float[Array, " options"]
) -> Float[Array, " options"]:
    """Out-of-the-money values for a forward of one, at each log(strike / forward) and its entry of `maturities`.

    Options of one maturity whose lines bend the same way share a line, and with it the model's moments.
    """
    angles = jax.vmap(_angle, (None, 0, 0))(model, -moneyness, maturities[slices])
    groups, count = 2 * slices + (angles > 0), 2 * len(maturities)
    widths = jnp.minimum(jax.ops.segment_min(jnp.abs(angles), groups, count), 0.3)
    lines = jax.vmap(lambda angle: contour(angle, NODES // 2, -0.7 * math.log(epsilon())))(
        widths * np.tile([-1.0, 1.0], len(maturities))
    )

    def added(total: Array, powers: Array, weights: Array) -> tuple[Array, Array]:
        moments = jax.vmap(model._log_moment)(powers, np.repeat(maturities, 2))
        waves = jnp.exp(frozen(moments)[groups] + (1 - powers[groups]) * moneyness[:, None])
        terms = in_memory(waves * (weights / (powers * (powers - 1)))[groups])
        ones = stored(jnp.exp(tangent_of(moments)))
        # Those ones carry the derivatives by the model, which so cost one product of matrices.
        sums = jnp.hstack([terms.real, -terms.imag]) @ jnp.hstack([ones.real, ones.imag]).T
        matter = ~jnp.all(jnp.abs(frozen(terms[:, -4:])) < epsilon() / 16)
        return total + jnp.take_along_axis(sums, groups[:, None], axis=1)[:, 0], matter

    def stretch(state: tuple[Array, Array], line: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        return jax.lax.cond(state[1], lambda: added(state[0], *line), lambda: state), None

    stretches = [jnp.swapaxes(x.reshape(count, -1, _STRETCH), 0, 1) for x in lines]
    return jax.lax.scan(stretch, (jnp.exp(jnp.minimum(moneyness, 0)), jnp.array(True)), tuple(stretches))[0][0]


def fourier_value(
    payoff: Any, model: Any, today: Number, maturity: Number, blur: float = 0.0, nodes: int = NODES
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The value and its quadrature error, when a lognormal factor of variance `blur` multiplies the spot.

    `model._log_moment(p, t)` is the log of the mean of the spot over its forward, to the complex power `p`.
    """
    forward, discount = model.spot * jnp.exp(model._carry(today, maturity)), model._discount(maturity, today)
    (shares, cash), (low, high) = payoff._line(), payoff._support()
    if low is None and high is None:
        return discount * cash, jnp.zeros(())
    strike = high if low is None else low
    uncertain = (maturity > 0) & (strike > 0)
    life, moneyness = jnp.where(uncertain, maturity - today, 1.0), jnp.log(forward / jnp.where(uncertain, strike, 1.0))
    power, weights = contour(_angle(model, moneyness, life), nodes, -0.7 * math.log(epsilon()))
    waves = weights * jnp.exp(power * moneyness + model._log_moment(power, life) + blur / 2 * power * (power - 1))
    # The asset below the strike and the cash above it, in one fraction so that nothing cancels far out.
    jump = cash + shares * strike
    terms = (waves * (jump * power - cash) / (power * (power - 1))).real
    above = terms.sum() + shares * forward
    mean = above if high is None else cash - terms.sum()
    error = jnp.abs(terms[::2].sum() - terms[1::2].sum()) + jnp.abs(terms[-nodes // 8 :].sum())
    error += 8 * epsilon() * jnp.abs(terms).sum()
    sure = payoff._mean(forward, blur) if blur else payoff(forward)
    return discount * jnp.where(uncertain, mean, sure), frozen(discount * jnp.where(uncertain, error, 0.0))
