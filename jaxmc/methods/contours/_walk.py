"""The contour walk: steps between jumps, and checks at jumps and dates."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts import American, Bermudan, European, KnockIn
from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import Knock, option_of
from jaxmc.contracts._slope_table import CELLS, RESOLUTION, SlopeTable, resolution_for, slope_table_of
from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, coincide, count, replaced
from jaxmc.core._loops import Turn, loop, repeat
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.methods._method import Method
from jaxmc.methods.contours._dates import MANY_DATES, gain_on_dates, monitor_dates
from jaxmc.methods.contours._hedge import fitted_hedge
from jaxmc.methods.contours._hit_value import HitValue, delivery_error
from jaxmc.methods.contours._monitoring import Approach, monitor
from jaxmc.methods.contours._step import Reservoir, Stretch, Walkers, arrived, settled, step_to_contour
from jaxmc.methods.exact._kinks import refuse_american_digital, table_objection
from jaxmc.methods.exact._surface import surface_of
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_lognormal, is_plain
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws
from jaxmc.sampling._sobol import DIMENSIONS

_FINEST_RESOLUTION = 2**21
_MOST_DOUBT = 1e-4
"""If more of the probability than this is unaccounted for, the walk fails instead of reporting a bias."""


def is_european_barrier(contract: Contract) -> bool:
    return isinstance(contract, Barrier) and (not isinstance(contract, Knock) or isinstance(contract.option, European))


def with_slopes_of_the_walk(kernel: Kernel, contract: Barrier, model: BlackScholes, run: Run) -> Kernel:
    """For a `kernel` that decides each path's hit outright, and so must not move with the contract or the model. The
    walk weighs the hits instead, and its derivatives estimate those of the same value."""
    walk = ContourWalk()._prepare(contract, model, run)

    def sample(draws: Draws) -> Block:
        assert callable(kernel.sample) and callable(walk.sample)
        own, smooth = kernel.sample(draws), walk.sample(draws)
        values, bias = own.values + tangent_of(smooth.values), own.bias + tangent_of(smooth.bias)
        return own._replace(values=values, bias=bias, status=jnp.maximum(own.status, smooth.status))

    status, floor = jnp.maximum(kernel.status, walk.status), kernel.floor
    if contract._style.exercisable:
        floor += tangent_of(option_of(contract).payoff(model.spot))
    return kernel._replace(sample=sample, status=status, floor=floor, settled=walk.settled)


class ContourWalk(Method):
    """Walks each path to the barrier from one exponential contour to the next, with no time steps.

    The default for barrier contracts. Each path's value is smooth, so its derivatives are right. A knock-in to
    an American or Bermudan option is worth that option's tabulated value at the hit. The iteration from one
    straight line to the next is that of Herrmann and Tanré (arXiv 1501.07060).

    Args:
        max_steps: the most contours a path may visit between two jumps of the barrier.
        digitals: how many digitals per barrier make up the static hedge that serves as a control; 0 for none.
        resolution: at how many times a curve is sampled to bound its slope and find its jumps.
        exercise_dates: the finest number of dates from which a delivered American option's value is extrapolated.

    Examples:
        >>> without_the_hedge = jm.methods.ContourWalk(digitals=0)
    """

    max_steps: int = eqx.field(static=True, default=4096, converter=lambda value: count("max_steps", value))
    digitals: int = eqx.field(static=True, default=64, converter=lambda value: count("digitals", value, 0))
    resolution: int = eqx.field(static=True, default=RESOLUTION, converter=lambda value: count("resolution", value))
    exercise_dates: int = eqx.field(
        static=True, default=256, converter=lambda value: 4 * -(-count("exercise_dates", value) // 4)
    )

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        delivers = isinstance(contract, KnockIn) and isinstance(contract.option, American | Bermudan)
        return (is_european_barrier(contract) and is_lognormal(model)) or (delivers and is_plain(model))

    def _resolved(self, contract: Contract, model: Model, budget: Budget) -> Self:
        refuse_american_digital(option_of(contract))
        return self

    @property
    def _reversible(self) -> bool:
        return True

    def _derivative_objection(self, contract: Barrier, model: Model, derivative: Derivative) -> str | None:
        if not contract._style.exercisable:
            return None
        return table_objection(option_of(contract), model, derivative)

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        if status == Status.BIAS_ABOVE_TOLERANCE and contract._style.american and self.exercise_dates < 2048:
            return replaced(self, exercise_dates=2 * self.exercise_dates)
        if status != Status.CONTOUR_CROSSES_BARRIER or self.resolution >= _FINEST_RESOLUTION:
            return None
        return replaced(self, resolution=min(64 * self.resolution, _FINEST_RESOLUTION))

    def _prepare(self, contract: Barrier, model: BlackScholes, run: Run) -> Kernel:
        model = model._with_some_vol()
        delivered = surface_of(contract, model, self.exercise_dates) if contract._style.exercisable else None
        plain = typical = HitValue(contract, model, delivered=delivered)
        sides, guesses, (start, end) = [], [], contract._span()
        # A drop carries the spot past a digital's strike, so with dividends a digital has no known mean.
        if self.digitals and not model._pays_cash and (contract.dates is None or len(contract.dates) > MANY_DATES):
            typical = plain._replace(hedge=fitted_hedge(plain, self.digitals))
        if contract.dates is None:
            where = frozen(model.spot), start, end, resolution_for(self.resolution)
            sides = [slope_table_of(sign, curve, *where) for sign, curve in contract._sides()]
            middles = start + (end - start) * (jnp.arange(CELLS, dtype=float) + 0.5) / CELLS
            guesses = [typical.gain(middles, side.curve(middles)) for side in sides]
        size = plain.size()

        def sample(draws: Draws) -> Block:
            hit_value, later = typical, draws
            if not hit_value.exact or delivered is not None or model._pays_cash:
                hit_value, later = hit_value._replace(uniform=draws.uniform), draws.strided(1 + len(model._dividends()))
            zero, hit = jnp.zeros(draws.size), contract._hit_today(model.spot)
            paths = Approach(zero, zero + jnp.log(model.spot / frozen(model.spot)), zero + jnp.where(hit, 0.0, 1.0))
            if sides:
                block = self._walk(hit_value, sides, guesses, paths, later, run, size)
            else:
                block = Block(gain_on_dates(hit_value, paths, later, run.moving.backwards))
            today = hit_value.value_if_hit_today()
            values = jnp.where(hit, today, hit_value.unhit() + block.values)
            certain = hit | model._is_certain(contract.maturity)
            paying = None if hit_value.exact else jnp.sum(certain | (values != 0) | (today != 0))
            return block._replace(values=values, paying=paying)

        resolved = jnp.all(jnp.array([True, *(side.resolved for side in sides)]))
        status = jnp.where(resolved, Status.OK.value, Status.CONTOUR_CROSSES_BARRIER.value)
        if delivered is None:
            return Kernel(sample, typical.size(), status, settled=contract._paid_today(model.spot))
        settled = jnp.where(contract._hit_today(model.spot), delivered.taken_today(model.spot), 0.0)
        bias = delivery_error(delivered, contract, model, size)
        return Kernel(sample, typical.size(), status, bias=bias, settled=settled)

    def _walk(
        self,
        hit_value: HitValue,
        sides: Sequence[SlopeTable],
        guesses: Sequence[jax.Array],
        paths: Approach,
        draws: Draws,
        run: Run,
        size: Number,
    ) -> Block:
        (start, end), tolerance, backwards = hit_value.contract._span(), run.budget.tolerance, run.moving.backwards
        model, early = hit_value.model, jnp.zeros_like(paths.weight)
        drops = model._dividends()[:, 0]
        jumps = jnp.concatenate([*(side.jumps for side in sides), drops, model._changes()])
        inside = (jumps > start) & (jumps <= end)
        if model._pays_cash or not model._constant:
            jumps = jnp.where(coincide(jumps, end), end, jumps)
            jumps = jumps[jnp.argsort(frozen(jumps))]
            # Of the times that coincide, the last is kept, so that a barrier's new level holds there.
            inside = (jumps > start) & (jumps <= end) & ~coincide(jumps, start)
            inside &= jnp.append(~coincide(jumps[:-1], jumps[1:]), True)
        if model._pays_cash and hit_value.contract.window is not None:
            before = jnp.where((drops < start) & ~coincide(drops, start), drops, jnp.inf)
            early, paths = monitor_dates(hit_value, paths, before, jnp.zeros(len(drops), bool), draws, backwards)
            draws = draws.strided(len(drops))
        stretches = 1 + jnp.sum(inside, dtype=jnp.int32)
        order = jnp.argsort(jnp.where(inside, frozen(jumps), jnp.inf)) if jumps.size else slice(0)
        edges = jnp.concatenate([start[None], jnp.where(inside, jumps, end)[order], end[None]])
        monitored = jumps.size > 0 or hit_value.contract.window is not None
        # A path wrongly counted as a hit costs at most the range of the gains that it could meet.
        stake = frozen(2 * jnp.max(jnp.abs(jnp.stack(guesses)))) + jnp.where(stretches > 1, size, 0.0)
        enough = jnp.where(tolerance < jnp.inf, jnp.clip(0.05 * tolerance / (stake + 1e-30), 1e-14, 1e-5), 1e-7)
        # Every stretch gets a few of the well-stratified dimensions: the check, the survivor, then the first steps.
        share = jnp.where(stretches == 1, DIMENSIONS - 2, jnp.clip(64 // stretches, 3, 12))
        unused = jnp.where(start > 0, 0, jnp.where(stretches == 1, 2, 1))

        def uniform(index: Number, slot: Number) -> jax.Array:
            spare = 2**20 + index * (self.max_steps + 2) + slot
            return draws.uniform(jnp.maximum(jnp.where(slot < share, index * share + slot - unused, spare), 0))

        def one_stretch(index: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            paths, total, doubt, dip = state
            begin, finish = edges[index], edges[index + 1]
            last = jnp.where(index + 1 < stretches, jnp.nextafter(frozen(finish), -jnp.inf), frozen(finish))
            stretch = Stretch(
                hit_value, model._at((begin + finish) / 2), sides, guesses, finish, jnp.maximum(last, frozen(begin))
            )
            here = Approach(paths.time, paths.log_spot, paths.weight)
            if monitored:
                gain, here = jax.lax.cond(
                    begin > 0,
                    lambda: monitor(hit_value, paths, begin, [side.height(begin) for side in sides], uniform(index, 0)),
                    lambda: (jnp.zeros_like(total), here),
                )
                total += gain
            walkers = arrived(
                stretch, Walkers(here.time, here.log_spot, here.weight, (), total, frozen(here.weight), dip)
            )
            survivors = Reservoir(paths, jnp.zeros_like(total), uniform(index, 1)) if jumps.size else None

            def unfinished(step: jax.Array, state: tuple[Walkers, Reservoir | None]) -> jax.Array:
                doubtful = state[0].doubt.mean() > enough / stretches.astype(float)
                return (step < self.max_steps) & ((step == 0) | doubtful)

            def advance(step: jax.Array, state: tuple[Walkers, Reservoir | None], _: list[Any]) -> Turn:
                return Turn(step_to_contour(stretch, *state, uniform(index, step + 2)))

            walkers, survivors = loop(unfinished, advance, (walkers, survivors), self.max_steps, backwards)[0]
            paths = paths if survivors is None else survivors.approach()
            return paths, settled(stretch, walkers), doubt + walkers.doubt.mean(), walkers.dip

        zero = jnp.zeros_like(paths.weight)
        nowhere = [zero - 20.0 for _ in sides]
        state = paths._replace(starts=nowhere, ends=nowhere), early, jnp.zeros(()), zero
        last = (
            repeat(stretches, one_stretch, state, jumps.size + 1, backwards)
            if jumps.size
            else one_stretch(jnp.int32(0), state)
        )
        _, total, doubt, dip = last
        status = jnp.where(doubt > _MOST_DOUBT, Status.WALK_CUT_SHORT.value, Status.OK.value)
        status = jnp.where(dip.mean() > 10 * _MOST_DOUBT, Status.CONTOUR_CROSSES_BARRIER.value, status)
        return Block(total, stake * (doubt + dip.mean()), status)
