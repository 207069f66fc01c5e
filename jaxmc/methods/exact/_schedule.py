"""The dates on which exercise is allowed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts import OnMax, OnMin
from jaxmc.contracts._baskets import inner_payoff
from jaxmc.contracts._struck import Struck
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, coincide, tiniest
from jaxmc.models._dividends import just_before
from jaxmc.models._model import Model
from jaxmc.models._pace import subdivided
from jaxmc.models._proportional import moment
from jaxmc.models._term_structure import integral

_RICHARDSON = {1: [1.0], 2: [2.0, -1.0], 3: [8 / 3, -2.0, 1 / 3]}
"""Weights on values with n, n/2 and n/4 dates that cancel the errors in 1/n and 1/n² (Geske and Johnson 1984)."""

_AT_A_KINK = {1: [1.0], 2: [2 + 2**0.5, -1 - 2**0.5], 3: [4 + 8**0.5, -4 - 18**0.5, 1 + 2**0.5]}
"""Those that cancel the errors in 1/√n and 1/n. Exercise at a kink is a barrier's hit, which dates see late by the root
of their step (Broadie, Glasserman and Kou 1997)."""


def nested_levels(steps: np.ndarray, points: int, kinked: Number = False) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which of `steps` each level keeps, finest first; the weights that give the price; and those that give its change
    from one level fewer, which estimates its error."""

    def weights(by_count: dict[int, list[float]]) -> np.ndarray:
        blend = np.array(by_count[points])
        return np.stack([blend, blend - np.pad(by_count[points - 1], (0, 1)) if points > 1 else 0 * blend])

    usual = weights(_RICHARDSON)
    blend, check = map(jnp.asarray, usual if kinked is False else jnp.where(kinked, weights(_AT_A_KINK), usual))
    return jnp.asarray(steps[:, None] % 2 ** np.arange(points) == 0), blend, check


def _has_peak(payoff: Any, model: Model, end: Number) -> Number:
    """Whether the payoff has a kink that points up, as at a cap, where exercise may come without smooth pasting."""
    if isinstance(inner := inner_payoff(payoff), Struck):
        return isinstance(payoff, OnMin if inner._sign > 0 else OnMax) and len(model.spot) > 1
    payoff, model, end = frozen((payoff, model, end))
    reach = jnp.clip(
        4 * jnp.sqrt(8 * jnp.abs(model._moment(0.5, end))) + jnp.abs(model._carry(0.0, end)).max(), 1e-3, 5
    )
    scales = jnp.exp(reach * jnp.linspace(-1, 1, 4097))
    # Several spots move together, and the first of them alone.
    powers = np.stack([np.ones(np.size(model.spot)), np.eye(np.size(model.spot))[0]])[:, None]
    spots = jnp.reshape(model.spot, (1, 1, -1)) * scales[None, :, None] ** powers
    paid = payoff(spots if jnp.ndim(model.spot) else spots[:1, :, 0])
    slopes = jnp.diff(paid) / jnp.diff(scales)[None]
    # A kink within one cell changes the slope across it, and next to nothing on either side.
    before, left, _, right, after = (slopes[:, at : len(scales) - 5 + at] for at in range(5))
    beside = 8 * (jnp.abs(left - before) + jnp.abs(after - right)) + 1e-2 * jnp.abs(slopes).max()
    return jnp.any((left - right > beside) & (paid[:, 2:-3] > 0))


class Schedule(NamedTuple):
    """Nested sets of exercise opportunities, called levels, finest first.

    `allowed[i, level]` says whether a level includes opportunity `i`. The price is the levels' values under `blend`,
    and under `check` they give an estimate of its error. `now` says whether exercise today is allowed too.
    """

    times: jax.Array
    allowed: jax.Array
    blend: jax.Array
    check: jax.Array
    now: Number

    def error(self, means: jax.Array, floor: Number) -> jax.Array:
        """The signed error of the price, from the levels' `means`.

        `check` can vanish by chance. So the error is taken as at least the square of the first-order term over the
        time value, plus a hundredth of that term for the fractional orders that extrapolation leaves.
        """
        checked = self.check @ means
        if len(means) < 3:
            return checked
        change, room = jnp.abs(means[0] - means[1]), self.blend @ means - jnp.maximum(floor, 0.0)
        least = jnp.where(room > 0, change**2 / jnp.maximum(room + change, tiniest()) + change / 100, 0.0)
        return checked + frozen(jnp.where(least > jnp.abs(checked), -least - checked, 0.0))

    def loss(self, regrets: jax.Array) -> jax.Array:
        """What the price loses if the rule of each level loses `regrets`."""
        return jnp.maximum(jnp.abs(self.blend @ regrets), regrets[0])

    def joined(self, times: jax.Array, allowed: Number = False) -> "Schedule":
        """With more dates. A stable sort puts each before any that is already there at the same time."""
        rows = jnp.broadcast_to(jnp.reshape(allowed, (-1, 1)), (len(times), len(self.blend)))
        times = jnp.concatenate([times, self.times])
        order = jnp.argsort(frozen(times))
        return self._replace(times=times[order], allowed=jnp.concatenate([rows, self.allowed])[order])


def grading_of(option: Any, model: Model) -> Number:
    """How much faster than usual graded dates should spread out; zero unless the drift dwarfs the vol.

    A spot that drifts away from exercise is exercised soon or never, so even a long life needs its dates early.
    """
    if not option._style.american or jnp.ndim(model.spot) or not hasattr(option.payoff, "_sign"):
        return 0.0
    option, model = frozen((option, model))
    sign, end = option.payoff._sign, option.maturity
    away, earned = -sign * model._carry(0.0, end), integral(model.rate if sign < 0 else model.dividend_yield, 0.0, end)
    peclet = away**2 / jnp.maximum(model._moment(2.0, end), 1e-20)
    return jnp.where((away > 0) & (earned > 0), 1.4 * jnp.log(jnp.clip(peclet / 4, 1, 1e4)), 0.0)


def schedule_of(
    option: Any, model: Model, dates: int, points: int, spacing: str, grading: Number = 0.0, stepped: bool = False
) -> Schedule:
    """A `stepped` path pays cash at the end of a step, so exercise comes a moment before, as it does for shares."""
    drops, maturity = model._dividends()[:, 0], option.maturity
    shared = jnp.zeros(0) if model._drop_times() is None else jnp.asarray(model._drop_times())
    if stepped:
        drops, shared = drops[:0], jnp.append(drops, shared)
    eves = shared * (1 - 3 * moment())
    if not option._style.american:
        times, steps, points = jnp.asarray(option.dates), np.zeros(len(option.dates), int), 1
        on_drop = jnp.any(coincide(times[:, None], drops[None]), axis=1).at[-1].set(False)
        times = jnp.where(on_drop, just_before(times, 2), times)
        if len(shared):
            on_drop = jnp.any(coincide(times[:, None], shared[None]), axis=1).at[-1].set(False)
            times = jnp.where(on_drop, times * (1 - 3 * moment()), times)
    elif len(drops) or len(shared):
        # Every level has a date at each dividend, or its error would not be a smooth function of its step.
        events = jnp.sort(jnp.append(drops, shared)) if len(shared) else drops
        events = jnp.where(
            (events > maturity) | coincide(events, maturity), maturity, jnp.maximum(events, option.start)
        )
        multiple = 2 ** (points - 1)
        times = subdivided(jnp.append(events, maturity), option.start, dates // multiple, multiple)[0]
        times, steps = jnp.append(option.start, times), np.arange(len(times) + 1)
    else:
        steps = np.arange(dates + 1)
        even = steps / dates
        shares: Number = even if spacing == "even" else even**2 * (3 - even**2) / 2
        if spacing == "graded":
            safe = jnp.where(grading > 0, grading, 1.0)
            shares = jnp.where(grading > 0, jnp.expm1(safe * shares) / jnp.expm1(safe), shares).at[-1].set(1.0)
        times = option.start + (maturity - option.start) * jnp.asarray(shares)
    allowed, blend, check = nested_levels(steps, points, points > 1 and _has_peak(option.payoff, model, maturity))
    # Exercise today is decided once, on the estimate, and not path by path.
    later = ((times > 0) & (times < maturity)).at[-1].set(True)
    schedule = Schedule(times, allowed & later[:, None], blend, check, times[0] <= 0)
    if len(shared) and option._style.american:
        started = (shared >= option.start) | coincide(shared, option.start)
        schedule = schedule.joined(jnp.minimum(eves, maturity), started & (eves < maturity))
    if not len(drops):
        return schedule
    due = (drops <= maturity) | coincide(drops, maturity)
    eve = due & ((drops >= option.start) | coincide(drops, option.start)) & option._style.american
    extra = jnp.where(jnp.tile(due, 2), jnp.concatenate([just_before(drops, 2), just_before(drops)]), maturity)
    return schedule.joined(extra, jnp.pad(eve, (0, len(drops))))
