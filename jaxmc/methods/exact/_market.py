"""The setting that fitting and pricing share: the map from Brownian motion to money."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._payoffs import Payoff
from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import holds_paths
from jaxmc.models._dividends import dropped, just_before, step_lengths
from jaxmc.models._term_structure import integral
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import Draws

REACH = 6.5
"""Tables span this many standard deviations each way; a draw from 32 bits stays within 6.4."""


class DeflatedMarket(NamedTuple):
    """Paths follow the measure whose numeraire grows like the spot to the power `tilt`, which keeps values bounded.

    Amounts are deflated: multiplied by `deflator`, so that their plain mean is their value today. With `anchored`,
    they are measured from the European value. Fitting paths start `lead` years early, to be spread out by today.

    A path's state is a Brownian motion that runs on `clock` and jumps at a dividend. Its position is its place in the
    tables. Under differentiation a position keeps its Brownian motion or, in a `pinned` market, its log spot less
    `pivot`. `zoom` widens the tables by a factor, and `margin` by a variance.
    """

    model: BlackScholes
    payoff: Payoff
    maturity: Number
    tilt: Number
    lead: Number
    anchored: bool
    pinned: bool = False
    pivot: Number = 0.0
    zoom: Number = 1.0
    margin: Number = 0.0

    def detached(self) -> "DeflatedMarket":
        return frozen(self)._replace(anchored=self.anchored, pinned=False)

    @property
    def vol(self) -> Number:
        return self.model._averaged(self.maturity).vol

    def clock(self, time: Number) -> Number:
        return time if self.model._constant else self.model._variance(0.0, time) / self.vol**2

    def dts(self, times: jax.Array) -> jax.Array:
        """The Brownian motion's variance on the step to each date."""
        return jnp.where(step_lengths(times) > 0, jnp.diff(self.clock(times), prepend=0.0), 0.0)

    def cash(self, times: jax.Array) -> jax.Array:
        """The dividend that is paid on the step to each date."""
        rows = self.model._dividends()
        paid = jnp.where(just_before(rows[:, :1], 1.5) <= times[None], rows[:, 1:], 0.0).sum(axis=0)
        return jnp.diff(paid, prepend=0.0)

    def frame(self, time: Number) -> tuple[Number, jax.Array]:
        """The Brownian motion at position zero, and its change per unit of position."""

        def deviation(time: Number) -> jax.Array:
            return jnp.sqrt(self.clock(time) + self.lead + self.margin + epsilon() ** 2)

        middle, spread = jnp.zeros(jnp.shape(time)), deviation(time)
        if self.model._pays_cash:
            # The tables must hold the paths that are lowest and highest at every drop.
            dates, cash = (column.reshape(-1, *[1] * jnp.ndim(time)) for column in self.model._dividends().T)
            due = jnp.where(just_before(dates, 1.5) <= jnp.asarray(time)[None], cash, 0.0)
            shares = (jnp.sum(due / self.spot(dates, far * deviation(dates)), axis=0) for far in (-4.5, 4.5))
            low, high = (frozen(jnp.log(jnp.maximum(1 - share, 1e-3)) / self.vol) for share in shares)
            middle, spread = (low + high) / 2, spread + (high - low) / (2 * REACH)
        spread *= self.zoom
        if not self.pinned:
            return middle, spread
        holds, vol = (time > 0) & (holds_paths(self.model, self.maturity) > 0), self.vol
        held_middle = (frozen(middle * vol) - tangent_of(self.log_centre(time) - self.pivot)) / vol
        return jnp.where(holds, held_middle, middle), jnp.where(holds, frozen(spread * vol) / vol, spread)

    def brownian(self, time: Number, position: Number) -> jax.Array:
        middle, spread = self.frame(time)
        return middle + spread * position

    def position(self, time: Number, brownian: Number) -> jax.Array:
        middle, spread = self.frame(time)
        return (brownian - middle) / spread

    def _growth(self, time: Number) -> Number:
        return self.model._log_drift(0.0, time) + self.tilt * self.model._variance(0.0, time)

    def log_centre(self, time: Number) -> jax.Array:
        return jnp.log(self.model.spot) + self._growth(time)

    def spot(self, time: Number, brownian: Number) -> jax.Array:
        return self.model.spot * jnp.exp(self._growth(time) + self.vol * brownian)

    def brownian_at(self, time: Number, spot: Number) -> jax.Array:
        return (jnp.log(spot) - self.log_centre(time)) / self.vol

    def after_drop(self, time: Number, brownian: jax.Array, cash: Number) -> jax.Array:
        if not self.model._pays_cash:
            return brownian
        spot = self.spot(time, brownian)
        return brownian + jnp.log(dropped(spot, cash, self.model.spot) / spot) / self.vol

    def paths(self, times: jax.Array, draws: Draws, start: Number = 0.0) -> jax.Array:
        """The Brownian motion on each date, from `start` today."""
        free = jnp.atleast_2d(start) + brownian_paths(self.clock(times), draws)
        if not self.model._pays_cash:
            return free

        def one_date(jumps: jax.Array, date: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            time, cash, row = date
            brownian = jax.lax.cond(cash > 0, lambda: self.after_drop(time, row + jumps, cash), lambda: row + jumps)
            return brownian - row, brownian

        return jax.lax.scan(one_date, jnp.zeros(draws.size), (times, self.cash(times), free))[1]

    def deflator(self, time: Number, brownian: Number) -> jax.Array:
        drift = self.tilt * self.vol
        return jnp.exp(-integral(self.model.rate, 0.0, time) - drift * (brownian + drift * self.clock(time) / 2))

    def paid(self, spot: Number) -> jax.Array:
        """Nobody exercises for less than nothing."""
        payoff = self.payoff(spot)
        return jnp.where(payoff > 0, payoff, 0.0)

    def size(self) -> jax.Array:
        """The size of the amounts at stake."""
        likely = self.spot(self.maturity, jnp.sqrt(self.maturity) * jnp.array([-1.0, 0.0, 1.0]))
        return frozen(jnp.max(self.payoff._size(likely)))

    def lag(self, count: int) -> jax.Array:
        """What the wait from a knock-in to the next of `count` chances to exercise can cost when there is no noise.
        Only noise makes that wait a smooth function of `count`, which extrapolation can remove."""
        step = frozen(jnp.abs(self.model._log_drift(0.0, self.maturity))) / count
        size = jnp.maximum(self.size(), self.payoff._size(self.model.spot))
        return jnp.where(self.model._variance(0.0, self.maturity) < step**2, step * size, 0.0)

    def anchor(self, time: Number, spot: Number) -> jax.Array:
        if not self.anchored:
            return jnp.zeros(jnp.shape(spot))
        return self.model._european(self.payoff, spot, time, self.maturity)

    def reward(self, time: Number, brownian: Number) -> jax.Array:
        """The deflated payoff from exercise, less the anchor."""
        spot = self.spot(time, brownian)
        return self.deflator(time, brownian) * (self.paid(spot) - self.anchor(time, spot))
