"""The setting that fitting and pricing share: exercise dates, and the map from Brownian motion to money."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._autodiff import frozen
from jaxmc._inputs import Number
from jaxmc.contracts import Bermudan
from jaxmc.contracts._payoffs import Payoff
from jaxmc.methods.exercise._levels import nested_levels
from jaxmc.models import BlackScholes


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


def schedule_of(option: Any, dates: int, points: int, spacing: str) -> Schedule:
    if isinstance(option, Bermudan):
        times, steps, points = jnp.asarray(option.dates), np.zeros(len(option.dates), int), 1
    else:
        steps = np.arange(dates + 1)
        even = steps / dates
        shares = even if spacing == "even" else even**2 * (3 - even**2) / 2
        times = option.start + (option.maturity - option.start) * jnp.asarray(shares)
    allowed, blend, check = nested_levels(steps, points)
    # Exercise today is decided once, on the estimate, and not path by path.
    later = (times > 0).at[-1].set(True)
    return Schedule(times, allowed & later[:, None], blend, check, times[0] <= 0)


class Market(NamedTuple):
    """Paths follow the measure whose numeraire grows like the spot to the power `tilt`, which keeps values bounded.

    Amounts are deflated: multiplied by `deflator`, so that their plain mean is their value today. With `anchored`,
    they are measured from the European value. Fitting paths start `lead` years early, to be spread out by today.
    """

    model: BlackScholes
    payoff: Payoff
    maturity: Number
    tilt: Number
    lead: Number
    anchored: bool

    def spread(self, time: Number) -> jax.Array:
        """The standard deviation of the Brownian motion. Dividing by it gives a path's position."""
        return jnp.sqrt(time + self.lead + jnp.finfo(float).eps ** 2)

    def log_centre(self, time: Number) -> jax.Array:
        return jnp.log(self.model.spot) + (self.model._drift() + self.tilt * self.model.vol**2) * time

    def spot(self, time: Number, brownian: Number) -> jax.Array:
        return self.model._spot_at(time, brownian + self.tilt * self.model.vol * time)

    def deflator(self, time: Number, brownian: Number) -> jax.Array:
        lean = self.tilt * self.model.vol
        return jnp.exp(-self.model.rate * time - lean * (brownian + lean * time / 2))

    def paid(self, spot: Number) -> jax.Array:
        """Nobody exercises for less than nothing."""
        payoff = self.payoff(spot)
        return jnp.where(payoff > 0, payoff, 0.0)

    def size(self) -> jax.Array:
        """The size of the amounts at stake."""
        likely = self.spot(self.maturity, jnp.sqrt(self.maturity) * jnp.array([-1.0, 0.0, 1.0]))
        return frozen(jnp.max(self.payoff._size(likely)))

    def anchor(self, time: Number, spot: Number) -> jax.Array:
        if not self.anchored:
            return jnp.zeros(jnp.shape(spot))
        return self.model._european(self.payoff, spot, self.maturity - time)

    def reward(self, time: Number, brownian: Number) -> jax.Array:
        """The deflated payoff from exercise, less the anchor."""
        spot = self.spot(time, brownian)
        return self.deflator(time, brownian) * (self.paid(spot) - self.anchor(time, spot))
