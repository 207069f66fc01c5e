"""The base of the methods that draw each path's hit outright instead of weighting it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts import Cash
from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.methods._method import Method, Need, Stops
from jaxmc.methods.contours._hit_value import HitValue, delivery_error
from jaxmc.methods.exact._surface import surface_of
from jaxmc.models import BlackScholes
from jaxmc.models._model import Model
from jaxmc.models._subordinated import Subordinated
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws

_EXERCISE_DATES = 256


class Hits(NamedTuple):
    """By path: whether it hit, and a `time` and `spot` from which it goes on freely; for a hit, those of the hit.

    `missed` estimates the probability that the method misjudges a path, and `work` counts a search's rounds per path.
    """

    hit: jax.Array
    time: jax.Array
    spot: jax.Array
    missed: Number = 0.0
    status: Number = Status.OK.value
    work: Number = 0.0

    def with_hit_today(self, today: Number, spot: Number) -> "Hits":
        time, spot = jnp.where(today, 0.0, self.time), jnp.where(today, spot, self.spot)
        return self._replace(hit=self.hit | today, time=time, spot=spot, missed=jnp.where(today, 0.0, self.missed))


def _lognormal(model: Any) -> BlackScholes:
    """A model of about the same spread, to judge sizes by."""
    if isinstance(model, BlackScholes):
        return model
    return BlackScholes(
        model.spot, model.rate, jnp.sqrt(model.vol**2 + model.nu * model.theta**2), model.dividend_yield
    )


def _final_spots(contract: Barrier, model: Any, hits: Hits, draws: Draws) -> jax.Array:
    dt = jnp.maximum(contract.maturity - hits.time, 0.0)
    tick, drift = dt, model._drift() * dt
    if isinstance(model, Subordinated):
        tick, _ = model._tick(dt, draws.strided(4), draws.strided(FAR_DIMENSION + 64))
        drift += model.theta * tick
    return hits.spot * jnp.exp(drift + model.vol * jnp.sqrt(tick) * draws.normal(0))


class SampledHits(Method):
    @abc.abstractmethod
    def _finder(self, contract: Contract, model: BlackScholes, timed: Number) -> Callable[[Draws], Hits]:
        """Does the work that all blocks share. Dimension 0 of the draws is kept for the last step to maturity.

        Unless hits are `timed`, nothing is paid at them, and any point from which a path goes on freely will do.
        """

    @classmethod
    def _offers(cls, need: Need, contract: Contract) -> bool:
        stops = need == Need.STOPS and contract._right is None
        return stops or need == Need.HITS or super()._offers(need, contract)

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        better = "ContourWalk()" if isinstance(model, BlackScholes) else "TimeGrid()"
        return f"whose paths jump between hit and miss, so derivatives would be wrong; use {better}"

    def _hits(self, contract: Barrier, model: BlackScholes, timed: Number = True) -> Callable[[Draws], Hits]:
        model = model._with_some_vol() if isinstance(model, BlackScholes) else model
        find, today = self._finder(contract, model, timed), contract._hit_today(model.spot)

        return lambda draws: find(draws).with_hit_today(today, model.spot)

    def _stops(self, contract: Barrier, model: Any, run: Run) -> Callable[[Draws], Stops]:
        find, legs = self._hits(contract, model), contract._legs()
        starts_option = contract._style.knocks_in and option_of(contract) is not contract
        leg = legs.at_end_if_hit if starts_option else legs.at_end_if_missed

        def drawn(draws: Draws) -> Stops:
            hits = find(draws)
            final, early = _final_spots(contract, model, hits, draws), hits.hit & (not starts_option)
            pays = (hits.hit == starts_option) & (leg is not None and leg(final) != 0)
            times = jnp.where(early, hits.time, jnp.where(pays, contract.maturity, jnp.inf))
            return Stops(times, jnp.where(early, hits.spot, jnp.where(pays, final, jnp.nan)), hits.status)

        return drawn

    def _prepare(self, contract: Barrier, model: Any, run: Run) -> Kernel:
        (at_hit, if_hit, if_missed), size = contract._legs(), frozen(HitValue(contract, _lognormal(model)).size())
        delivered = None
        if contract._right is not None:
            delivered = surface_of(contract, model._with_some_vol(), _EXERCISE_DATES)
        timed = at_hit.amount != 0 if isinstance(at_hit, Cash) else at_hit is not None or delivered is not None
        find = self._hits(contract, model, timed)

        def sample(draws: Draws) -> Block:
            hits = find(draws)
            final = _final_spots(contract, model, hits, draws)
            at_end = [0.0 if leg is None else leg(final) for leg in (if_hit, if_missed)]
            values = model._discount(contract.maturity) * jnp.where(hits.hit, at_end[0], at_end[1])
            if at_hit is not None:
                values += jnp.where(hits.hit, model._discount(hits.time) * contract._paid_at(hits.time, hits.spot), 0.0)
            if delivered is not None:
                values = jnp.where(hits.hit, delivered.at(hits.time, hits.spot, draws.uniform(0)), values)
                today = delivered.today(model.spot, draws.uniform(0))
                values = jnp.where(contract._hit_today(model.spot), today, values)
            certain = (model.vol * contract.maturity == 0) | (hits.hit & (hits.time == 0) & (if_hit is None))
            return Block(values, hits.missed * size, hits.status, jnp.sum(certain | (values != 0)))

        return Kernel(sample, size, bias=0.0 if delivered is None else delivery_error(delivered, contract, model, size))


def chord_error(contract: Barrier, model: BlackScholes, steps: int, correction: bool) -> jax.Array:
    """Roughly the probability of misjudging a path when the barriers are seen only at the ends of `steps` steps.

    The barrier seems moved by its distance from the chords and, without the crossing correction, by 0.58 deviations
    of a step (Broadie, Glasserman and Kou 1997).
    """
    if correction and all(curve._growth() is not None for _, curve in contract._sides()):
        return jnp.zeros(())
    start, end = contract._span()
    times, spread = jnp.linspace(start, end, 8 * steps + 1), model.vol * jnp.sqrt(jnp.maximum(end - start, 1e-12))
    moved = 0.0 if correction else 0.58 * spread / steps**0.5
    for _, curve in contract._sides():
        heights = jnp.log(curve(times))
        chords = jnp.interp(jnp.arange(8 * steps + 1.0), jnp.arange(0.0, 8 * steps + 1, 8), heights[::8])
        moved += jnp.sqrt(jnp.mean((heights - chords) ** 2))
    return jnp.where(spread > 1e-6, jnp.minimum(moved / spread, 1.0), 1.0 / steps)
