"""Cash dividends: the spot drops by the cash, and stops at zero."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.contracts._payoffs import Cash, Payoff
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, coincide, epsilon, increasing, not_negative, number
from jaxmc.formulas._lognormal import Lognormal
from jaxmc.formulas._normal import truncated

RUIN = 1e-14
"""A spot of zero is stored as this share of today's, so that it has a logarithm."""


def stored_dividends(dividends: Any, name: str = "dividends") -> Any:
    """Rows of a time and an amount as one leaf, or no leaf at all."""
    try:
        rows = number(name, dividends)
        if rows.size == 0 or (rows.ndim >= 2 and rows.shape[-1] == 2):
            return rows if rows.size else ()
    except InputError:
        pass
    wanted = (
        "(time, cash) pairs, such as [(0.5, 1.25)]"
        if name == "dividends"
        else "(time, share) pairs, such as [(0.5, 0.03)]"
    )
    raise InputError(f"{name} is {dividends!r}; give a list of {wanted}")


def dividend_rules(rows: Number) -> Iterator[Rule]:
    times, cash = rows[..., 0], rows[..., 1]
    mend = "give a time after today; take a dividend that is due now off the spot"
    yield Rule("dividends: time {}", times, (times > 0) & (times < jnp.inf), mend)
    mend = "it is not after the time before it: sort the dividends, and add up those on one date"
    yield increasing("dividends: time {}", times)._replace(mend=mend)
    yield not_negative("dividends: cash {}", cash)


def just_before(time: Number, steps: float = 1) -> Number:
    """A time that still coincides with `time` for up to two `steps`, but sorts before any rounding of it."""
    return time * (1 - 8 * steps * epsilon())


def on_eves(rows: jax.Array, times: jax.Array) -> jax.Array:
    """Which of `times` stand for the moment before a dividend: they coincide with it, but it has not been paid."""
    due, times = rows[None, :, 0], times[:, None]
    return jnp.any(coincide(times, due) & (times < just_before(due, 1.5)), axis=1)


def step_lengths(times: jax.Array, start: Number = 0.0) -> jax.Array:
    """The time from each date to the one before; exactly zero where they coincide."""
    before = jnp.append(start, times[:-1])
    return jnp.where(coincide(before, times), 0.0, times - before)


def cash_on(rows: jax.Array, time: Number) -> jax.Array:
    """The dividend that is due at each `time`, or zero. For several assets and one time, it is a column."""
    due = coincide(rows[:, 0].reshape(-1, *[1] * jnp.ndim(time)), jnp.asarray(time)[None])
    if rows.shape[1] > 2:
        return jnp.sum(jnp.where(due[:, None], rows[:, 1:], 0.0), axis=0)[:, None]
    return jnp.sum(jnp.where(due, rows[:, 1].reshape(-1, *[1] * jnp.ndim(time)), 0.0), axis=0)


def dropped(spot: Number, cash: Number, origin: Number) -> jax.Array:
    """The spot after a dividend. `origin` is today's spot."""
    floor = RUIN * frozen(origin)
    return jnp.where(spot - cash > floor, spot - cash, floor)


def mean_with_dividends(
    model: Any, payoff: Payoff, spot: Number, start: Number, end: Number, uniform: Any, low: Number, high: Number
) -> jax.Array:
    """An unbiased estimate of the mean payoff at `end`, over final spots from `low` to `high`.

    Each drop is drawn conditional on a spot above the cash, and the last step is integrated, so the estimate is smooth.
    `uniform(0)` is for the payoff's own mean and `uniform(1 + j)` for dividend j.
    """
    rows = model._dividends()
    time, spot, _ = jnp.broadcast_arrays(jnp.asarray(start, float), spot, uniform(0))

    def one_drop(state: tuple[jax.Array, ...], index: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        (time, spot, alive), (date, cash) = state, rows[index]
        due = (date > time) & ~coincide(date, time) & (date < end) & ~coincide(date, end)
        date = jnp.where(due, date, time)
        forward, variance = spot * jnp.exp(model._carry(time, date)), model._variance(time, date)
        law = Lognormal(forward, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)))
        draw, survival = truncated(uniform(1 + index), law.score(cash), None)
        before = jnp.where((variance > 0) & (survival > 0), law.spot(jnp.where(survival > 0, draw, 0.0)), forward)
        survival = jnp.where(variance > 0, survival, jnp.where(due & (forward <= cash), 0.0, 1.0))
        return (date, jnp.where(due, dropped(before, cash, model.spot), spot), alive * survival), None

    state: tuple[jax.Array, ...] = time, spot, jnp.ones_like(spot)
    (time, spot, alive), _ = jax.lax.scan(one_drop, state, jnp.arange(len(rows), dtype=jnp.int32))
    cash = cash_on(rows, end)
    law = spot * jnp.exp(model._carry(time, end)), model._variance(time, end), uniform(0)
    band = cash + (0.0 if low is None else low), None if high is None else high + cash
    # A path that starts on the date of the last dividend is already past its drop.
    past = coincide(time, end)
    law = law[0] + jnp.where(past, cash, 0.0), *law[1:]
    mean = alive * payoff._after_drop(cash)._mean(*law, *band)
    if low is not None:
        return mean
    ruined = 1 - alive * Cash(1.0)._mean(*law, cash)
    return mean + ruined * payoff(jnp.where(ruined > 0, 0.0, spot))
