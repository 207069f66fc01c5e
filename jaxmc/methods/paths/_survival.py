"""Barriers on a path that is known on dates: a check on each date, and the chance of a crossing between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root, movement, safe_sqrt, stored
from jaxmc.core._inputs import Number, coincide, epsilon
from jaxmc.formulas._passage import bridge_survival
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._stick_breaking import Sticks, over_steps, overshoot
from jaxmc.models._dividends import just_before
from jaxmc.models._levy import Levy
from jaxmc.models._paths import Paths, Pin
from jaxmc.sampling._samplers import Draws


class Watch(NamedTuple):
    """By date: whether the barriers are `checked` then, and `lined`, or watched on the way there. By date and side,
    their log levels over the origin at the step's start, just before its end, and at its end."""

    signs: tuple[float, ...]
    times: jax.Array
    waits: jax.Array
    checked: jax.Array
    lined: jax.Array
    starts: jax.Array
    ends: jax.Array
    gates: jax.Array
    on: str | None

    def crossed(self, departure: jax.Array, place: jax.Array) -> jax.Array:
        """About where paths that hit a barrier on this step did so: all assets moved until the nearest is on it."""
        middle, levels = (departure + place) / 2, (self.starts + self.ends) / 2
        gaps = [gap.min(axis=0) for gap in _clear(self.signs, levels, *_watched(self.on, middle, middle))]
        return middle - jnp.where(gaps[0] <= gaps[-1], self.signs[0] * gaps[0], self.signs[-1] * gaps[-1])[None]

    def pin(self) -> Pin:
        """Pinned spots keep their distance from one barrier, or their place between two."""
        low, high = self.gates[:, 0], self.gates[:, -1]
        stretch = movement((high - low) / frozen(high - low)) if len(self.signs) == 2 else jnp.zeros_like(low)
        return Pin(movement(low) - stretch * frozen(low), stretch)


def watch_of(contract: Any, before: jax.Array, times: jax.Array, origin: Number) -> Watch:
    """For steps from the times `before`."""
    waits, (start, end) = jnp.where(coincide(before, times), 0.0, times - before), contract._span()

    def inside(time: jax.Array) -> jax.Array:
        return ((time >= start) | coincide(time, start)) & ((time <= end) | coincide(time, end))

    checked, lined = inside(times), inside(times) & inside(before) & (waits > 0)
    if contract.dates is not None:
        dates = jnp.asarray(contract.dates)
        nearest = dates[jnp.minimum(jnp.searchsorted(dates, just_before(times, 2)), len(dates) - 1)]
        checked, lined = checked & coincide(nearest, times), jnp.zeros(len(times), bool)
    # A date that is a rounding error short of a jump must see the new level.
    samples = jnp.stack([just_before(before, -2), just_before(times, 2), just_before(times, -2)])
    samples = jnp.where(samples < start, start, jnp.where(samples > end, end, samples))
    sides = contract._sides()
    levels = jnp.stack([jnp.log(curve(samples) / origin) for _, curve in sides], axis=-1)
    return Watch(
        tuple(sign for sign, _ in sides), times, waits, checked, lined, levels[0], levels[1], levels[2], contract.on
    )


def _clear(signs: tuple[float, ...], levels: jax.Array, places: jax.Array) -> list[jax.Array]:
    return [sign * (places - levels[side]) for side, sign in enumerate(signs)]


def _watched(on: str | None, ranking: jax.Array, *rows: jax.Array) -> tuple[jax.Array, ...]:
    """Of each array by asset and path, all assets, or the one that is worst or best in `ranking`."""
    if on in (None, "basket"):
        return rows
    chosen = (jnp.argmin if on == "worst" else jnp.argmax)(ranking, axis=0, keepdims=True)
    return tuple(jnp.take_along_axis(row, chosen, axis=0) for row in rows)


def survival_on_step(
    watch: Watch, departure: jax.Array, arrival: jax.Array, diffusion: jax.Array, skew: Number = None
) -> jax.Array:
    """By asset, the probability that the bridge over one step of `watch` misses the chords of the barriers.

    The variance rises by `skew` with the log spot. What decides a crossing is its value halfway from the middle of the
    step to the barrier (Baldi and Caramellino 2002); without that, the error would be of first order in the step.
    """
    lean = jnp.broadcast_to(0.0 if skew is None else skew * watch.waits / 4, arrival.shape)
    (departure,), (arrival, diffusion, lean) = (
        _watched(watch.on, departure, departure),
        _watched(watch.on, arrival, arrival, diffusion, lean),
    )
    first, last = _clear(watch.signs, watch.starts, departure), _clear(watch.signs, watch.ends, arrival)
    inside = jnp.all(jnp.stack([*first, *last]) > 0, axis=0)
    bridged = inside & (diffusion > epsilon() ** 2)
    scales = [inverse_root(jnp.where(bridged, diffusion, 1.0))] * len(first)
    if skew is not None:
        shares = (-sign * lean * (a + b) * scales[0] ** 2 for sign, a, b in zip(watch.signs, first, last, strict=True))
        scales = [scales[0] * inverse_root(_one_plus(share)) for share in shares]
    scaled = ([gap * scale for gap, scale in zip(gaps, scales, strict=True)] for gaps in (first, last))
    first, last = stored([[jnp.where(bridged, gap, 1.0) for gap in gaps] for gaps in scaled])
    widths = (sum(first), sum(last)) if len(watch.signs) == 2 else ()
    return jnp.where(watch.lined, jnp.where(bridged, bridge_survival(first[0], last[0], *widths), inside), 1.0)


def _one_plus(share: jax.Array) -> jax.Array:
    """`1 + share` for a small one, and always between zero and two."""
    share = jnp.clip(share, -1e2, 1e2)
    return 1 + share * inverse_root(1 + share**2)


def passes_check(watch: Watch, place: jax.Array) -> jax.Array:
    """`place` has assets on its first axis."""
    gaps = jnp.stack(_clear(watch.signs, watch.gates, *_watched(watch.on, place, place)))
    return ~watch.checked | jnp.all(gaps > 0, axis=(0, 1))


def survival_to(
    watch: Watch,
    barrier: Any,
    factors: Any,
    departure: jax.Array,
    arrival: jax.Array,
    place: jax.Array,
    diffusion: jax.Array,
    skew: Number,
) -> jax.Array:
    """By path, the probability of no hit on a step to `arrival`, or at the check at `place` that ends it."""
    diffusion = jnp.broadcast_to(diffusion, arrival.shape)
    if barrier.on == "basket":
        # Over one step, the basket is lognormal with the weights that it starts with.
        parts, skew = barrier._weights[:, None] * jnp.exp(departure), None
        diffusion = (
            jnp.sum((factors.factor.T @ (parts * safe_sqrt(diffusion))) ** 2, 0, keepdims=True)
            / parts.sum(0)[None] ** 2
        )
        departure, arrival, place = (jnp.log(barrier._weights[None] @ jnp.exp(x)) for x in (departure, arrival, place))
    elif barrier._is_special:
        shares = jnp.stack([jnp.log(curve._shares()) + jnp.zeros(len(place)) for _, curve in barrier._sides()])[
            ..., None
        ]
        watch = watch._replace(
            **{name: getattr(watch, name)[:, None, None] + shares for name in ("starts", "ends", "gates")}
        )
    return jnp.where(
        passes_check(watch, place), survival_on_step(watch, departure, arrival, diffusion, skew).prod(axis=0), 0.0
    )


def by_date(watch: Watch) -> Watch:
    """The arrays alone, to scan over."""
    return watch._replace(signs=(), on=None)


def _jumped_across(watch: Watch, model: Levy, grid: Grid, paths: Paths, draws: Draws) -> jax.Array:
    """By step and path, whether a path with jumps crosses a barrier's chord and comes back; as a likelihood ratio."""

    def on_step(sticks: Sticks, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        (starts, ends, departure, arrival), crossed = step, jnp.zeros(draws.size)
        gaps = _clear(watch.signs, starts, departure), _clear(watch.signs, ends, arrival)
        for sign, first, last, climb in zip(watch.signs, *gaps, ends - starts, strict=True):
            ratio = overshoot(sticks, -sign, first, last, -sign * climb)[1]
            crossed = jnp.where(crossed > 0, crossed, ratio)
        return crossed, crossed

    rows = watch.starts, watch.ends, paths.departures()[:, 0], paths.arrivals[:, 0]
    return over_steps(model, grid, paths, draws, on_step, rows)[0]


def hits(
    watch: Watch, model: Any, grid: Grid, paths: Paths, at_hit: Any, draws: Draws | None
) -> tuple[jax.Array, jax.Array]:
    """By path, the probability of no hit, and today's value of what `at_hit` pays. A crossing is dated mid-step.

    `draws` are for what a path with jumps does between dates, if it is watched there.
    """

    def one_date(state: tuple[jax.Array, jax.Array], date: tuple[Any, ...]) -> tuple[tuple[jax.Array, jax.Array], None]:
        (alive, total), (now, departure, arrival, place, diffusion, jumped) = state, date
        now = now._replace(signs=watch.signs, on=watch.on)
        survival = survival_on_step(now, departure, arrival, diffusion, model._skew()).prod(axis=0)
        ends_beyond = survival <= 0
        if jumped is not None:
            survival = jnp.where(now.lined & ~ends_beyond, 1 - jumped, survival)
        crossed = alive * (1 - survival)
        stopped = jnp.where(passes_check(now, place), 0.0, alive - crossed)
        if at_hit is not None:
            level = (now.starts[0] + now.ends[0]) / 2
            level = level if model._regularity.continuous else jnp.where(ends_beyond, arrival[0], level)
            middle = now.times - now.waits / 2
            total += crossed * model._discount(middle, grid.today) * at_hit(middle, paths.spots(level))
            total += stopped * model._discount(now.times, grid.today) * at_hit(now.times, paths.spots(place[0]))
        return (alive - crossed - stopped, total), None

    size = paths.places.shape[-1]
    jumped = _jumped_across(watch, model, grid, paths, draws) if isinstance(model, Levy) and draws else None
    dates = by_date(watch), paths.departures(), paths.arrivals, paths.places, paths.diffusion, jumped
    return jax.lax.scan(one_date, (jnp.ones(size), jnp.zeros(size)), dates)[0]
