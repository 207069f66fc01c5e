"""Geometric Brownian motion."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxmc._inputs import Checked, Number, Rule, finite, leaf, not_negative, positive
from jaxmc.contracts._payoffs import Payoff


class BlackScholes(Checked):
    """One asset with constant `vol`, `rate` and `dividend_yield`, all per year and continuously compounded."""

    spot: Number = leaf("spot")
    rate: Number = leaf("rate")
    vol: Number = leaf("vol")
    dividend_yield: Number = leaf("dividend_yield", default=0.0)

    def _rules(self) -> Iterator[Rule]:
        yield positive("spot", self.spot)
        yield finite("rate", self.rate)
        yield not_negative("vol", self.vol)
        yield finite("dividend_yield", self.dividend_yield)

    def _drift(self) -> Number:
        """The drift of the log spot."""
        return self.rate - self.dividend_yield - self.vol**2 / 2

    def _discount(self, time: Number) -> jax.Array:
        return jnp.exp(-self.rate * time)

    def _forward(self, spot: Number, wait: Number) -> jax.Array:
        return spot * jnp.exp((self.rate - self.dividend_yield) * wait)

    def _european(self, payoff: Payoff, spot: Number, wait: Number, uniform: Number = None) -> jax.Array:
        """The value, when the asset stands at `spot`, of `payoff` paid `wait` years later."""
        return self._discount(wait) * payoff._mean(self._forward(spot, wait), self.vol**2 * wait, uniform)

    def _spot_at(self, time: Number, brownian: Number) -> jax.Array:
        return self.spot * jnp.exp(self._drift() * time + self.vol * brownian)
