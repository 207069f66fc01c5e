"""Samplers that take a key. Arguments broadcast, and `size` is the shape of the result if it is to be larger.

A bad concrete argument raises `InputError`, and a bad traced one gives NaN. Each draw is a smooth function of the
arguments, so its derivatives are right; where it is not, they are refused.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import underived
from jaxmc.core._inputs import Number, Rule, as_key, finite, guarded, not_negative, number, positive
from jaxmc.formulas._normal import quantile
from jaxmc.sampling import _hitting
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._samplers import uniform_of

_CHUNK = 16384

Size = int | tuple[int, ...]


def _uniforms(key: Any, count: int, size: Size, *arguments: Number) -> jax.Array:
    shape = jnp.broadcast_shapes((size,) if isinstance(size, int) else size, *map(jnp.shape, arguments))
    return uniform_of(jax.random.bits(as_key(key), (count, *shape), jnp.uint32))


def _numbers(**arguments: Number) -> list[Number]:
    return [number(name, value) for name, value in arguments.items()]


def _solved(solve: Callable[..., jax.Array], uniform: jax.Array, *terms: Number) -> jax.Array:
    """A CPU takes many draws in chunks, whose working arrays stay in its cache."""

    def whole(uniform: jax.Array, *terms: jax.Array) -> jax.Array:
        return solve(uniform, *(jnp.broadcast_to(x, uniform.shape) if x.ndim else x for x in terms))

    def chunked(uniform: jax.Array, *terms: jax.Array) -> jax.Array:
        def rows(x: jax.Array) -> jax.Array:
            flat = jnp.broadcast_to(x, uniform.shape).ravel()
            return jnp.pad(flat, (0, -uniform.size % _CHUNK), constant_values=0.5).reshape(-1, _CHUNK)

        def one(chunk: tuple[jax.Array, dict[int, jax.Array]]) -> jax.Array:
            return solve(chunk[0], *(chunk[1].get(at, x) for at, x in enumerate(terms)))

        found = jax.lax.map(one, (rows(uniform), {at: rows(x) for at, x in enumerate(terms) if x.ndim}))
        return found.ravel()[: uniform.size].reshape(uniform.shape)

    given = uniform, *(jnp.asarray(x, float) for x in terms)
    return (
        whole(*given) if uniform.size < 2 * _CHUNK else jax.lax.platform_dependent(*given, cpu=chunked, default=whole)
    )


@jax.jit
def _passage(uniform: jax.Array, gap: Number, drift: Number) -> jax.Array:
    return _solved(_hitting.passage_quantile, uniform, gap, drift)


@jax.jit
def _share(uniform: jax.Array, gap: Number, rest: Number) -> jax.Array:
    return 1 / (1 + 1 / _solved(_hitting.odds_quantile, uniform, gap, rest))


def _within(time: Number, horizon: Number) -> Rule:
    return Rule("time", time, (time >= 0) & (time <= horizon), "it must lie between 0 and the end of the bridge")


def _refusing(draws: jax.Array, where: Number, inputs: Any, reason: str) -> jax.Array:
    """The `draws`, without derivatives by `inputs` at some places."""
    return draws + jnp.where(where, underived(jnp.zeros_like(draws), inputs, reason), 0.0)


def _held_at_the_ends(draws: jax.Array, time: Number, end: Number, tied: bool) -> jax.Array:
    """A bridge's spread goes by the root of the time from its nearer end. If `tied`, the time is the end."""
    reason = "time is at an end of the bridge, where a draw has no slope by it; move it inside, or hold it still"
    return draws if tied else _refusing(_refusing(draws, time == 0, time, reason), time == end, end - time, reason)


def inverse_gaussian(key: Any, mean: Number, shape: Number, size: Size = ()) -> jax.Array:
    """Inverse-Gaussian draws, by inverting the distribution function. `mean` may be infinite.

    Examples:
        >>> average = lambda mean: jm.sampling.inverse_gaussian(0, mean, shape=2.0, size=100_000).mean()
        >>> print(f"{jax.grad(average)(1.5):.1f}")
        1.0
    """
    mean, shape = _numbers(mean=mean, shape=shape)
    trust = guarded(Rule("mean", mean, mean > 0, "give a number above zero"), positive("shape", shape))
    root = jnp.sqrt(shape)
    return trust * _passage(_uniforms(key, 1, size, mean, shape)[0], root, root / mean)


def hitting_time(key: Any, gap: Number, drift: Number, vol: Number, size: Size = ()) -> jax.Array:
    """When Brownian motion first covers `gap`. With a negative `drift` it may never do so, and the time is infinite.

    Derivatives are then refused, since no draw carries the change in the chance of a hit: use `weighted_hitting_time`.

    Examples:
        >>> jm.sampling.hitting_time(0, gap=0.1, drift=0.05, vol=0.2, size=1000).shape
        (1000,)
    """
    gap, drift, vol = _numbers(gap=gap, drift=drift, vol=vol)
    trust = guarded(positive("gap", gap), finite("drift", drift), positive("vol", vol))
    times = trust * _passage(_uniforms(key, 1, size, gap, drift, vol)[0], gap / vol, drift / vol)
    reason = "drift is negative, and no draw carries the change in the chance of a hit; use weighted_hitting_time"
    return _refusing(times, drift < 0, (gap, drift, vol), reason)


def weighted_hitting_time(
    key: Any, gap: Number, drift: Number, vol: Number, size: Size = ()
) -> tuple[jax.Array, jax.Array]:
    """Times as from `hitting_time`, given that there is a hit, and the chance of one as each time's weight.

    The mean of `weights * f(times)` is that of `f` over the hits, and has its derivatives for any `drift`.

    Examples:
        >>> def discounted(gap):
        ...     times, weights = jm.sampling.weighted_hitting_time(0, gap, drift=-0.3, vol=0.2, size=100_000)
        ...     return (weights * jnp.exp(-0.05 * times)).mean()
        >>> print(f"{jax.grad(discounted)(0.1):.2f}")
        -3.33
    """
    gap, drift, vol = _numbers(gap=gap, drift=drift, vol=vol)
    trust = guarded(positive("gap", gap), finite("drift", drift), positive("vol", vol))
    away = jnp.where(drift < 0, drift, 0.0)
    times = trust * _passage(_uniforms(key, 1, size, gap, drift, vol)[0], gap / vol, (drift - 2 * away) / vol)
    return times, jnp.broadcast_to(trust * jnp.exp(2 * gap * away / vol**2), times.shape)


def inverse_gaussian_bridge(
    key: Any, first_gap: Number, second_gap: Number, total_time: Number, vol: Number, size: Size = ()
) -> jax.Array:
    """When Brownian motion first covered `first_gap`, given that it first covered both gaps at `total_time`."""
    named = {"first_gap": first_gap, "second_gap": second_gap, "total_time": total_time, "vol": vol}
    first, second, total, vol = arguments = _numbers(**named)
    trust, spread = guarded(*map(positive, named, arguments)), vol * jnp.sqrt(total)
    return trust * total * _share(_uniforms(key, 1, size, *arguments)[0], first / spread, second / spread)


def brownian_bridge(
    key: Any, start: Number, end: Number, time: Number, horizon: Number, vol: Number = 1.0, size: Size = ()
) -> jax.Array:
    """Brownian motion at `time`, given `start` at time 0 and `end` at `horizon`."""
    tied = time is horizon
    start, end, time, horizon, vol = arguments = _numbers(start=start, end=end, time=time, horizon=horizon, vol=vol)
    trust = guarded(finite("start", start), finite("end", end), _within(time, horizon), not_negative("vol", vol))
    normal = quantile(_uniforms(key, 1, size, *arguments)[0])
    return _held_at_the_ends(trust * bridge_point(vol * normal, start, end, time, horizon - time), time, horizon, tied)


def brownian_bridge_minimum(
    key: Any, start: Number, end: Number, horizon: Number, vol: Number = 1.0, size: Size = ()
) -> jax.Array:
    """The minimum of Brownian motion that goes from `start` to `end` in `horizon` years."""
    start, end, horizon, vol = arguments = _numbers(start=start, end=end, horizon=horizon, vol=vol)
    rules = finite("start", start), finite("end", end), not_negative("horizon", horizon), not_negative("vol", vol)
    uniform = _uniforms(key, 1, size, *arguments)[0]
    draws = guarded(*rules) * _hitting.bridge_minimum(uniform, start, end, vol**2 * horizon)
    reason = "the bridge has no spread, so its minimum has no such slope; give a horizon and a vol above zero"
    draws = _refusing(draws, (horizon == 0) & (vol > 0), horizon, reason)
    draws = _refusing(draws, (start == end) & (horizon > 0) & (vol == 0), vol, reason)
    return _refusing(draws, (start == end) & (horizon * vol == 0), end - start, reason)


def spot_between_hits(
    key: Any, spot: Number, level: Number, growth: Number, time: Number, hit_time: Number, vol: Number, size: Size = ()
) -> jax.Array:
    """The spot at `time`, given `spot` at time 0 and a first hit of `level * exp(growth * t)` at `hit_time`."""
    named, tied = {"spot": spot, "level": level, "hit_time": hit_time, "vol": vol}, time is hit_time
    spot, level, hit_time, vol, growth, time = arguments = _numbers(**named, growth=growth, time=time)
    trust = guarded(*map(positive, named, arguments), finite("growth", growth), _within(time, hit_time))
    normals, start = quantile(_uniforms(key, 3, size, *arguments)), jnp.log(spot / level) / vol
    gap = _hitting.gap_without_hit(normals, 0.5, jnp.abs(start), 0.0, time, hit_time - time)
    spots = trust * level * jnp.exp(growth * time + jnp.sign(start) * vol * gap)
    reason = "spot is at the level, where the draws jump from one side of the contour to the other; move it away"
    return _held_at_the_ends(_refusing(spots, spot == level, spot - level, reason), time, hit_time, tied)
