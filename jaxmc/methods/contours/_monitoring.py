"""A check is a single time at which the barrier is checked: a monitoring date, a jump, the opening of a window, or a
dividend, whose drop comes before the check.

Each path is split rather than tested. The part beyond the barrier is paid, and the rest goes on from a spot drawn
conditional on survival (Glasserman and Staum 2001), so that the path's value is smooth in every parameter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import at_least, frozen, held
from jaxmc.core._inputs import Number, epsilon, tiniest
from jaxmc.formulas._normal import pinned, truncated
from jaxmc.formulas._passage import bridge_survival
from jaxmc.methods.contours._hit_value import HitValue
from jaxmc.models._black_scholes import holds_paths
from jaxmc.models._dividends import cash_on, dropped
from jaxmc.models._term_structure import values_of

FAR = 1e3
"""A height that no path reaches."""


class Approach(NamedTuple):
    """Weighted paths on their way to a check. `log_spot` is the log of the spot over today's.

    If they must get there without touching a contour, `starts` and `ends` hold each side's contour heights.
    """

    time: jax.Array
    log_spot: jax.Array
    weight: jax.Array
    starts: Sequence[jax.Array] = ()
    ends: Sequence[jax.Array] = ()


def _larger(first: Number, second: Number) -> Number:
    if first is None or second is None:
        return second if first is None else first
    return jnp.where(first > second, first, second)


def monitor(
    hit_value: HitValue, paths: Approach, time: Number, heights: Sequence[Number], uniform: jax.Array
) -> tuple[jax.Array, Approach]:
    """The weighted gain from hits at `time`, where the barriers stand at `heights`, and the paths that go on."""
    model = hit_value.model
    signs = [sign for sign, _ in hit_value.contract._sides()]
    dt = at_least(time - paths.time, epsilon() ** 2 * hit_value.contract.maturity + epsilon() ** 4)
    least = frozen(jnp.min(values_of(model.vol)) ** 2 * dt)
    variance = at_least(model._variance(paths.time, time), jnp.maximum(least, tiniest() ** 0.75))
    centre, spread = paths.log_spot + model._log_drift(paths.time, time), jnp.sqrt(variance)
    origin, holding = frozen(model.spot), holds_paths(model, hit_value.contract.maturity)
    cash = cash_on(model._dividends(), time) / origin
    if model._pays_cash:
        heights = [
            jnp.where(height > -FAR, sign * jnp.log(jnp.exp(sign * jnp.maximum(height, -50.0)) + cash), height)
            for sign, height in zip(signs, heights, strict=True)
        ]

    def after_drop(log_spot: jax.Array) -> jax.Array:
        return jnp.log(dropped(jnp.exp(log_spot), cash, 1.0)) if model._pays_cash else log_spot

    barrier = dict(zip(signs, heights, strict=True))
    contour = dict(zip(signs, paths.ends, strict=False))

    def between(floor: Number, ceiling: Number, holds: Number) -> tuple[jax.Array, jax.Array]:
        """A place above the height `floor` and below the height `ceiling` of the upper side, and its weight."""
        middle, width = held(centre, holds), held(spread, holds)
        low = None if floor is None else jnp.clip((floor - middle) / width, -FAR, FAR)
        high = None if ceiling is None else jnp.clip((-ceiling - middle) / width, -FAR, FAR)
        draw, probability = truncated(uniform, low, high)
        draw = jnp.where(probability > 0, draw, 0.0)
        log_spot, ratio = pinned(centre, spread, draw, holds)
        weight = paths.weight * probability * ratio
        if contour:
            gaps = [(sign * paths.log_spot - start) / spread for sign, start in zip(signs, paths.starts, strict=True)]
            end_gaps = [(sign * log_spot - end) / spread for sign, end in zip(signs, paths.ends, strict=True)]
            live = weight > 0
            gaps, end_gaps = ([jnp.where(live, at_least(gap, 0.0), 1.0) for gap in side] for side in (gaps, end_gaps))
            widths = (sum(gaps), sum(end_gaps)) if len(signs) == 2 else ()
            weight *= bridge_survival(gaps[0], end_gaps[0], *widths)
        return log_spot, weight

    gain = jnp.zeros_like(paths.weight)
    for sign in signs:
        bounds = contour.get(sign), _larger(-barrier[sign], contour.get(-sign))
        log_spot, weight = between(bounds[sign < 0], bounds[sign > 0], holding)
        gain += weight * hit_value.gain(time, origin * jnp.exp(after_drop(log_spot)))
    floor, ceiling = (_larger(barrier.get(sign), contour.get(sign)) for sign in (1.0, -1.0))
    log_spot, weight = between(floor, ceiling, jnp.where(cash > 0, holding, 0.0) if model._pays_cash else 0.0)
    return gain, Approach(jnp.full_like(log_spot, time), after_drop(log_spot), weight)
