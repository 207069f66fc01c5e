"""The fitted value of holding an option on, at any time and spot."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, Rule, coincide, epsilon, guarded, number, positive
from jaxmc.core._programs import call
from jaxmc.methods.exact._tables import interpolate
from jaxmc.methods.exercise._rules import Continuation
from jaxmc.models import BlackScholes

_SCORES = np.linspace(-6.0, 6.0, 481)


class ContinuationValue(eqx.Module):
    """`continuation(time, spots)`: the value, in money of that time, of not exercising then. It is zero at maturity."""

    maturity: Number

    @abc.abstractmethod
    def _at(self, time: Float[Array, ""], spot: Float[Array, ""]) -> Float[Array, ""]:
        """Before maturity."""

    def __call__(self, time: Number, spots: Number) -> Array:
        time, spots = number("time", time), number("spots", spots)
        rank = max(np.ndim(time), np.ndim(spots))
        time, spots = (x.reshape((1,) * (rank - x.ndim) + x.shape) for x in (time, spots))
        alive = (time >= 0) & ((time <= self.maturity) | coincide(time, self.maturity))
        trust = guarded(Rule("time", time, alive, "it must lie between 0 and maturity"), positive("spots", spots))
        return trust * call(_everywhere, (self, time, spots))


def _everywhere(terms: tuple[ContinuationValue, Array, Array]) -> Array:
    value, (times, spots) = terms[0], jnp.broadcast_arrays(*terms[1:])
    over = (times >= value.maturity) | coincide(times, value.maturity)
    points = jnp.where(over, 0.0, times).ravel(), spots.ravel()
    found = jax.lax.map(lambda point: value._at(*point), points, batch_size=max(min(times.size, 1024), 1))
    return jnp.where(over, 0.0, found.reshape(times.shape))


class OnDates(ContinuationValue):
    """From the tables of a `rule` on its dates, and between those by quadrature from the next. Exercise is `allowed`
    on some dates: at best, or beyond a `boundary`."""

    rule: Continuation
    allowed: Array
    boundary: Array | None
    payoff: Any
    model: BlackScholes

    def _holding(self, index: Array, log_spots: Array) -> Array:
        rule = self.rule
        found = interpolate(rule.values[index, :1], (log_spots - rule.centres[index]) / rule.widths[index])[0]
        return jnp.where(index < len(rule.times) - 1, found, 0.0)

    def _worth(self, index: Array, log_spots: Array) -> Array:
        spots, holding = jnp.exp(log_spots), self._holding(index, log_spots)
        paid, last = self.payoff(spots), index == len(self.allowed) - 1
        lead = frozen(paid - holding if self.boundary is None else self.payoff._sign * (spots - self.boundary[index]))
        # The cell in which exercise begins is shared.
        cell = jnp.abs(jnp.asarray(jnp.gradient(lead)))
        taken = jnp.where(cell > 0, jnp.clip(0.5 + lead / cell, 0.0, 1.0), lead > 0) * self.allowed[index]
        return holding + jnp.where(paid > 0, jnp.where(last, 1.0, taken) * (paid - holding), 0.0)

    def _at(self, time: Array, spot: Array) -> Array:
        times, model = self.rule.times, self.model
        reached = jnp.sum((times <= time) | coincide(times, time))
        on_date, following = (reached > 0) & coincide(times[reached - 1], time), jnp.minimum(reached, len(times) - 1)
        end = times[following]
        mean = jnp.log(spot) + model._log_drift(time, end)
        spread = jnp.sqrt(model._variance(time, end) + epsilon())
        # The nodes stay still and their weights move, so that derivatives see the kink where exercise begins.
        nodes = frozen(mean + spread * _SCORES)
        weights = jax.nn.softmax(-(((nodes - mean) / spread) ** 2) / 2)
        between = model._discount(end, time) * (weights @ self._worth(following, nodes))
        return jnp.where(on_date, self._holding(reached - 1, jnp.log(spot)[None])[0], between)
