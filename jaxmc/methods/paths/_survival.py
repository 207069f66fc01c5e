"""Barriers on a path that is known on dates: a check on each date, and the chance of a crossing between them."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.contracts._barriers import Barrier
from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, coincide, epsilon
from jaxmc.core._platform import stored
from jaxmc.formulas._passage import bridge_survival
from jaxmc.methods.paths._common_move import Factors
from jaxmc.methods.paths._whole_paths import Pin
from jaxmc.models._dividends import just_before
from jaxmc.sampling._hitting import passage_in_bridge


class Watch(NamedTuple):
    """By date: whether the barriers are `checked` then, and `lined`, or watched on the way there. By date and side,
    their log levels over the origin at the step's start, just before its end, and at its end."""

    times: Float[Array, "*steps"]
    dts: Float[Array, "*steps"]
    checked: Bool[Array, "*steps"]
    lined: Bool[Array, "*steps"]
    starts: Float[Array, "*steps sides"]
    ends: Float[Array, "*steps sides"]
    gates: Float[Array, "*steps sides"]

    def crossed(
        self, barrier: Barrier, departure: Float[Array, "assets paths"], log_spot: Float[Array, "assets paths"]
    ) -> jax.Array:
        """About where paths that hit a barrier on this step did so: all assets moved until the nearest is on it."""
        middle, levels = (departure + log_spot) / 2, (self.starts + self.ends) / 2
        signs, gaps = (
            _signs(barrier),
            [x.min(axis=0) for x in gaps_to(barrier, levels, *_watched(barrier, middle, middle))],
        )
        return middle - jnp.where(gaps[0] <= gaps[-1], signs[0] * gaps[0], signs[-1] * gaps[-1])[None]

    def pin(self) -> Pin:
        """Pinned spots keep their distance from one barrier, or their place between two."""
        low, high = self.gates[:, 0], self.gates[:, -1]
        stretch = tangent_of((high - low) / frozen(high - low)) if self.gates.shape[1] == 2 else jnp.zeros_like(low)
        return Pin(tangent_of(low) - stretch * frozen(low), stretch)


def watch_of(contract: Barrier, before: jax.Array, times: jax.Array, origin: Number) -> Watch:
    """For steps from the times `before`."""
    dts, (start, end) = jnp.where(coincide(before, times), 0.0, times - before), contract._span()

    def inside(time: jax.Array) -> jax.Array:
        return ((time >= start) | coincide(time, start)) & ((time <= end) | coincide(time, end))

    checked, lined = inside(times), inside(times) & inside(before) & (dts > 0)
    if contract.dates is not None:
        dates = jnp.asarray(contract.dates)
        nearest = dates[jnp.minimum(jnp.searchsorted(dates, just_before(times, 2)), len(dates) - 1)]
        checked, lined = checked & coincide(nearest, times), jnp.zeros(len(times), bool)
    # A date that is a rounding error short of a jump must see the new level.
    samples = jnp.stack([just_before(before, -2), just_before(times, 2), just_before(times, -2)])
    samples = jnp.where(samples < start, start, jnp.where(samples > end, end, samples))
    levels = jnp.stack([jnp.log(curve(samples) / origin) for _, curve in contract._sides()], axis=-1)
    return Watch(times, dts, checked, lined, *levels)


def _signs(barrier: Barrier) -> list[float]:
    return [sign for sign, _ in barrier._sides()]


def gaps_to(barrier: Barrier, levels: jax.Array, log_spots: jax.Array) -> list[jax.Array]:
    """For each side, how far the log spots are clear of its level."""
    return [sign * (log_spots - levels[side]) for side, sign in enumerate(_signs(barrier))]


def _watched(barrier: Barrier, ranking: Float[Array, "assets paths"], *rows: jax.Array) -> tuple[jax.Array, ...]:
    """Of each array by asset and path, all assets, or the one that is worst or best in `ranking`."""
    if barrier.on in (None, "basket"):
        return rows
    chosen = (jnp.argmin if barrier.on == "worst" else jnp.argmax)(ranking, axis=0, keepdims=True)
    return tuple(jnp.take_along_axis(row, chosen, axis=0) for row in rows)


def _bridge_misses(
    watch: Watch,
    barrier: Barrier,
    departure: Float[Array, "assets paths"],
    arrival: Float[Array, "assets paths"],
    diffusion: jax.Array,
    skew: Number,
) -> jax.Array:
    """By asset, the probability that the bridge over one step of `watch` misses the chords of the barriers.

    The variance rises by `skew` with the log spot. What decides a crossing is its value halfway from the middle of the
    step to the barrier (Baldi and Caramellino 2002); without that, the error would be of first order in the step.
    """
    tilt = jnp.broadcast_to(0.0 if skew is None else skew * watch.dts / 4, arrival.shape)
    (departure,) = _watched(barrier, departure, departure)
    arrival, diffusion, tilt = _watched(barrier, arrival, arrival, diffusion, tilt)
    first, last = gaps_to(barrier, watch.starts, departure), gaps_to(barrier, watch.ends, arrival)
    inside = functools.reduce(operator.and_, (gap > 0 for gap in (*first, *last)))
    random = diffusion > epsilon() ** 2
    scales = [inverse_root(jnp.where(random, diffusion, 1.0))] * len(first)
    if skew is not None:
        sides = zip(_signs(barrier), first, last, strict=True)
        scales = [scales[0] * inverse_root(_one_plus(-sign * tilt * (a + b) * scales[0] ** 2)) for sign, a, b in sides]
    scaled = ([gap * scale for gap, scale in zip(gaps, scales, strict=True)] for gaps in (first, last))
    first, last = stored([[jnp.where(inside & random, gap, 1.0) for gap in gaps] for gaps in scaled])
    widths = (sum(first), sum(last)) if len(first) == 2 else ()
    return jnp.where(watch.lined, jnp.where(inside & random, bridge_survival(first[0], last[0], *widths), inside), 1.0)


def _one_plus(share: jax.Array) -> jax.Array:
    """`1 + share` for a small one, and always between zero and two."""
    share = jnp.clip(share, -1e2, 1e2)
    return 1 + share * inverse_root(1 + share**2)


def _lined_up(
    watch: Watch, barrier: Barrier, factors: Factors | None, diffusion: jax.Array, *path: Float[Array, "assets paths"]
) -> tuple[Watch, jax.Array, tuple[jax.Array, ...]]:
    """The levels, the diffusion and the points of a step's `path`, with a row for each thing that is watched."""
    if barrier.on is not None:
        diffusion = jnp.broadcast_to(diffusion, path[0].shape)
    if barrier.on == "basket":
        assert factors is not None
        # Over one step, the basket is lognormal with the weights that it starts with.
        parts = barrier._weights[:, None] * jnp.exp(path[0])
        loadings = factors.factor.T @ (parts * safe_sqrt(diffusion))
        diffusion = jnp.sum(loadings**2, 0, keepdims=True) / parts.sum(0)[None] ** 2
        path = tuple(jnp.log(barrier._weights[None] @ jnp.exp(x)) for x in path)
    elif barrier._is_special:
        shares = jnp.stack([jnp.log(curve._shares()) + jnp.zeros(len(path[0])) for _, curve in barrier._sides()])
        levels = {name: getattr(watch, name)[:, None, None] + shares[..., None] for name in ("starts", "ends", "gates")}
        watch = watch._replace(**levels)
    return watch, diffusion, path


def survival_on_step(
    watch: Watch,
    barrier: Barrier,
    factors: Factors | None,
    departure: Float[Array, "assets paths"],
    arrival: Float[Array, "assets paths"],
    log_spot: Float[Array, "assets paths"],
    diffusion: jax.Array,
    skew: Number = None,
) -> tuple[jax.Array, jax.Array]:
    """By path, the probability of no hit on the way to `arrival`, and whether `log_spot` then passes the check."""
    watch, diffusion, path = _lined_up(watch, barrier, factors, diffusion, departure, arrival, log_spot)
    gaps = jnp.stack(gaps_to(barrier, watch.gates, *_watched(barrier, path[2], path[2])))
    skew = None if barrier.on == "basket" else skew
    between = _bridge_misses(watch, barrier, path[0], path[1], diffusion, skew).prod(axis=0)
    return between, ~watch.checked | jnp.all(gaps > 0, axis=(0, 1))


class Hit(NamedTuple):
    """After what `share` of a step a barrier is hit, and the log spots then. The share stays still under
    differentiation, and has a likelihood ratio instead."""

    share: Float[Array, " paths"]
    log_spot: Float[Array, "assets paths"]
    log_ratio: Float[Array, " paths"]


class _Approach(NamedTuple):
    """A path's gaps to one chord at both ends of a step, one over its deviation, and how far the chord closes in."""

    first: Array
    last: Array
    scale: Array
    rise: Array
    sign: Array

    def exponent(self) -> Array:
        return self.first * self.last * self.scale**2

    def likeliest(self) -> "_Approach":
        """Of the assets on the first axis."""
        rows = jnp.broadcast_arrays(*self)
        if len(rows[0]) > 1:
            nearest = jnp.argmin(self.exponent(), axis=0, keepdims=True)
            rows = [jnp.take_along_axis(row, nearest, axis=0) for row in rows]
        return _Approach(*(row[0] for row in rows))


def hit_on_step(
    watch: Watch,
    barrier: Barrier,
    factors: Factors | None,
    departure: Float[Array, "assets paths"],
    arrival: Float[Array, "assets paths"],
    diffusion: jax.Array,
    normal: Float[Array, " paths"],
    uniform: Float[Array, " paths"],
) -> Hit:
    """Given a hit on the way to `arrival`, when and where it comes.

    It is drawn for the asset and the side that are the likeliest to be hit. Other assets keep their mean distance.
    """
    lines, variance, path = _lined_up(watch, barrier, factors, diffusion, departure, arrival)
    (start,) = _watched(barrier, path[0], path[0])
    end, variance = _watched(barrier, path[1], path[1], jnp.broadcast_to(variance, path[1].shape))
    scale = inverse_root(jnp.maximum(variance, epsilon() ** 2))
    gaps = gaps_to(barrier, lines.starts, start), gaps_to(barrier, lines.ends, end)
    sides = [
        _Approach(first, last, scale, sign * (lines.ends - lines.starts)[side], jnp.asarray(sign)).likeliest()
        for side, (sign, first, last) in enumerate(zip(_signs(barrier), *gaps, strict=True))
    ]
    nearer = functools.partial(jnp.where, sides[0].exponent() <= sides[-1].exponent())
    first, last, scale, rise, sign = jax.tree.map(nearer, sides[0], sides[-1])
    share = frozen(passage_in_bridge(normal, uniform, first * scale, last * scale, 1.0))
    apart = watch.lined & (first > 0) & (share > 0)
    share, gap = jnp.where(apart, share, 0.0), jnp.where(apart, first, 0.0)
    # The density of a first passage through a line, without the factors that stay still.
    covered = (gap - rise * share) * scale
    log_density = jnp.log(jnp.where(apart, gap * scale, 1.0)) - covered**2 / (2 * jnp.where(apart, share, 1.0))
    log_spot = departure + share[None] * (arrival - departure) - (sign * (gap + share * (last - gap)))[None]
    return Hit(share, log_spot, jnp.where(apart, tangent_of(log_density), 0.0))
