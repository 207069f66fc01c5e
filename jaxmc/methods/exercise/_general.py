"""`LeastSquares` for any model: several assets, hidden factors or jumps.

Beside the value of holding on, each date's regression fits a hedge for the step ahead, from moves whose mean is zero.
The hedges' gains are the control, in the fit and in the price.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts import American, Bermudan
from jaxmc.contracts._options import log_strike
from jaxmc.core._autodiff import frozen, movement, safe_sqrt
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, replaced
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.estimation._ratios import weighted
from jaxmc.methods._method import Method
from jaxmc.methods.exact._schedule import Schedule, haste_of, schedule_of
from jaxmc.methods.exercise._bases import Basis
from jaxmc.methods.exercise._features import Scales, View, regressors, view_of
from jaxmc.methods.exercise._induction import Stage, induct
from jaxmc.methods.paths._grid import REFINEMENTS, Grid, Priced, forward_error, on_both_levels
from jaxmc.methods.paths._tails import forward_matters
from jaxmc.models._model import Drivers
from jaxmc.models._paths import Paths, Pin, subdivided, walk_dates
from jaxmc.sampling._samplers import Draws
from jaxmc.sampling._sobol import shifted_point

_STEPS, _MOST_DATES = 64, 128
_INNER_PATHS, _INNER_DIMENSION = 256, 2**22


class _Leg(NamedTuple):
    """Paths at the start of a step between exercise dates, and rows of what moves on it by asset and by factor."""

    spots: jax.Array
    state: Any
    gains: jax.Array
    swings: jax.Array
    surprises: jax.Array

    def moves(self, view: View) -> jax.Array:
        return jnp.concatenate([view.ranked(self.gains), view.ranked(self.swings)[:3], self.surprises])


class Rule(NamedTuple):
    """By step: the scales, and by level the coefficients of the features and then of the hedges.

    Decisions go by the features' coefficients `near` the boundary. `regret` is what each level is thought to lose.
    """

    scales: Scales
    coefficients: jax.Array
    near: jax.Array
    regret: jax.Array


class Problem(NamedTuple):
    """`grid` cuts each step between the schedule's dates into the same number of parts."""

    payoff: Any
    model: Any
    schedule: Schedule
    grid: Grid
    basis: Basis

    def still(self) -> "Problem":
        return frozen(self)._replace(grid=frozen(self.grid)._replace(halved=self.grid.halved))

    def discount(self, time: Number) -> jax.Array:
        return self.model._discount(time, self.grid.today)

    def starts(self) -> jax.Array:
        return jnp.append(self.grid.today, self.schedule.times[:-1])

    def legs(self, paths: Paths, state: Any, starts: jax.Array, ends: jax.Array) -> tuple[_Leg, jax.Array, Any]:
        """The legs, stacked, and the spots and the state at the end of the last."""
        model, parts = self.model, len(paths.places) // len(ends)
        spots = paths.spots(jnp.concatenate([paths.start[None], paths.places[parts - 1 :: parts]]))
        growth = jax.vmap(lambda *span: jnp.exp(model._carry(*span)).reshape(-1, 1))(starts, ends)
        noise, variance = (
            rows.reshape(len(ends), parts, *rows.shape[1:]).sum(axis=1)
            for rows in (safe_sqrt(paths.variance) * paths.shock, paths.variance)
        )
        surprises, states = jnp.zeros((len(ends), 0, spots.shape[-1])), None
        if state is not None:
            states = jnp.concatenate([state[None], paths.states[parts - 1 :: parts]])
            if hasattr(model, "_expected_state"):
                surprises = states[1:] - jax.vmap(model._expected_state)(states[:-1], ends - starts)
        earlier, last = (jax.tree.map(lambda rows, part=part: rows[part], states) for part in (slice(-1), -1))
        swings = frozen(spots[:-1]) * (noise**2 - variance)
        return _Leg(spots[:-1], earlier, spots[1:] / growth - spots[:-1], swings, surprises), spots[-1], last

    def walked(self, drivers: Drivers, pin: Pin | None = None) -> tuple[_Leg, View, Paths]:
        """The legs from today on, the view at maturity, and the paths that they come from."""
        paths = walk_dates(self.model, self.grid.times, drivers, self.grid.today, pin)
        legs, *end = self.legs(
            paths, self.model._initial_state(len(paths.log_ratio)), self.starts(), self.schedule.times
        )
        return legs, self.view(*end), paths

    def view(self, spots: jax.Array, state: Any) -> View:
        view = view_of(self.payoff, self.model, spots, state)
        return view._replace(paid=jnp.where(view.paid > 0, view.paid, 0.0))

    def judged(self, rule: Rule, step: Number, view: View) -> tuple[jax.Array, jax.Array, jax.Array]:
        """By level: today's value of holding on from the start of `step`, the size of each hedge on it, and that value
        as fitted near the boundary."""
        scales, coefficients, near, _ = jax.tree.map(lambda rows: rows[step], rule)
        features, sizes = regressors(frozen(view), scales, frozen(self.basis), frozen(self.payoff))
        hedges = coefficients[:, len(features) :].reshape(len(coefficients), -1, len(sizes))
        return coefficients[:, : len(features)] @ features, hedges @ sizes, near @ features

    def allowed(self) -> jax.Array:
        """By step and level, whether exercise is allowed at its start."""
        return jnp.pad(self.schedule.allowed[:-1], ((1, 0), (0, 0)))

    def fitted(self, draws: Draws) -> Rule:
        legs, final, _ = self.walked(self.model._drivers(self.grid.times, draws, self.grid.today))
        scales = jax.lax.map(lambda leg: Scales.of(self.view(leg.spots, leg.state), final.level), legs)
        zeros, none = jnp.zeros((len(self.schedule.blend), draws.size)), jnp.zeros((0, draws.size))

        def stage_at(_: None, step: Number) -> tuple[None, Stage]:
            leg, scale = jax.tree.map(lambda rows: rows[step], (legs, scales))
            view = self.view(leg.spots, leg.state)
            features, sizes = regressors(view, scale, self.basis, self.payoff)
            hedges = (leg.moves(view)[:, None] * sizes[None]).reshape(-1, draws.size)
            reward, allowed = self.discount(self.starts()[step]) * view.paid, self.allowed()[step]
            terms = view.level, view.paid > 0, reward, zeros[0] + 1, allowed, zeros, zeros, none, none, none[:, 0] > 0
            return None, Stage(*terms, features=features, hedges=hedges)

        outcome = zeros + (self.discount(self.schedule.times[-1]) * final.paid)[None], none[None] + zeros[:, None]
        fits = induct(stage_at, None, outcome, len(self.schedule.times), self.basis, audited=True)[0]
        return Rule(scales, fits.coefficients, fits.near, fits.regret)

    def followed(self, rule: Rule, drivers: Drivers) -> Priced:
        """By level and path, the payoff less the hedges' gains."""
        pivot, nothing = log_strike(self.payoff), jnp.zeros(len(self.grid.times))
        pin = Pin(nothing if pivot is None else nothing + movement(pivot), nothing)
        legs, final, paths = self.walked(drivers, pin if self.model._pinnable else None)

        def one_step(carry: tuple[jax.Array, jax.Array], now: tuple[Any, ...]) -> tuple[Any, None]:
            (total, going), (step, start, allowed, leg) = carry, now
            view = self.view(leg.spots, leg.state)
            (_, hedges, holding), reward = self.judged(rule, step, view), (self.discount(start) * view.paid)[None]
            stops = going & allowed[:, None] & (reward > 0) & (reward > holding)
            gain = jnp.sum(hedges * leg.moves(view)[None], axis=1)
            return (total + jnp.where(stops, reward, jnp.where(going, -gain, 0.0)), going & ~stops), None

        zeros = jnp.zeros((len(self.schedule.blend), len(paths.log_ratio)))
        steps = jnp.arange(len(self.schedule.times)), self.starts(), self.allowed(), legs
        (total, going), _ = jax.lax.scan(one_step, (zeros, zeros == 0), steps)
        total += jnp.where(going, (self.discount(self.schedule.times[-1]) * final.paid)[None], 0.0)
        return Priced(weighted(total, paths.log_ratio, paths.weight), forward_error(self.model, self.grid, paths))

    def dual(self, rule: Rule, draws: Draws) -> jax.Array:
        """Each path's best payoff with hindsight, less the martingale of the fitted value (Haugh and Kogan 2004).

        The value's mean over each step comes from inner paths: Sobol points under a shift of the outer path's own.
        """
        model, times, last = self.model, self.schedule.times, len(self.schedule.times) - 1
        legs, final, _ = self.walked(model._drivers(self.grid.times, draws))
        parts = self.grid.times.reshape(len(times), -1)

        def value(step: Number, view: View) -> tuple[jax.Array, jax.Array]:
            """At the end of `step`: the fitted value, and the reward where stopping counts."""
            reward = self.discount(times[step]) * view.paid
            counts = (step == last) | (self.schedule.allowed[step, 0] & (reward > 0))
            holding = jnp.where(step == last, 0.0, self.judged(rule, jnp.minimum(step + 1, last), view)[0][0])
            return jnp.where(counts, jnp.maximum(reward, holding), holding), jnp.where(counts, reward, -jnp.inf)

        def one_step(carry: tuple[jax.Array, jax.Array], now: tuple[Any, ...]) -> tuple[Any, None]:
            (martingale, best), (step, start, leg) = carry, now
            view, own = self.view(leg.spots, leg.state), draws.strided(_INNER_DIMENSION * (1 + step))
            hedges, place = self.judged(rule, step, view)[1][0], jnp.log(leg.spots / frozen(jnp.mean(model.spot)))

            def inner(point: jax.Array, total: jax.Array) -> jax.Array:
                shifted = own._replace(bits=lambda at: shifted_point(own.bits, point, at, _INNER_PATHS))
                drivers = model._drivers(parts[step] - start, shifted)
                paths = walk_dates(model, parts[step], drivers, start, start=(place, leg.state))
                ahead, *end = self.legs(paths, leg.state, start[None], times[step][None])
                moves = jax.tree.map(lambda rows: rows[0], ahead).moves(view)
                return total + value(step, self.view(*end))[0] - jnp.sum(hedges * moves, axis=0)

            mean = jax.lax.fori_loop(0, _INNER_PATHS, inner, jnp.zeros(draws.size)) / _INNER_PATHS
            following = jax.tree.map(lambda rows: rows[jnp.minimum(step + 1, last)], legs)
            reached = jax.lax.cond(step == last, lambda: final, lambda: self.view(following.spots, following.state))
            fitted, reward = value(step, reached)
            martingale += fitted - mean
            return (martingale, jnp.maximum(best, reward - martingale)), None

        zero = jnp.zeros(draws.size)
        return jax.lax.scan(one_step, (zero, zero - jnp.inf), (jnp.arange(last + 1), self.starts(), legs))[0][1]


class GeneralLeastSquares(Method):
    """What `LeastSquares` becomes beyond `BlackScholes` on one asset."""

    basis: Basis
    _today: Number
    fit_paths: int | None = eqx.field(static=True)
    dates: int = eqx.field(static=True)
    extrapolation: int = eqx.field(static=True)
    spacing: str = eqx.field(static=True)
    steps: int = eqx.field(static=True, default=_STEPS)

    @property
    def _name(self) -> str:
        return "LeastSquares"

    @classmethod
    def _fits(cls, contract: Any, model: Any) -> bool:
        return isinstance(contract, American | Bermudan)

    def _resolved(self, contract: Any, model: Any, budget: Budget) -> Self:
        if isinstance(contract, American) and contract.payoff._may_jump:
            raise InputError("payoff may jump, so extrapolation over dates gets its American value wrong; use Bermudan")
        return self

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, _today=elapsed)

    @property
    def _reversible(self) -> bool:
        return True

    def _derivative_objection(self, contract: Any, model: Any, derivative: Derivative) -> str | None:
        if (objection := model._derivative_objection(derivative)) is not None:
            return objection
        if contract.payoff._may_jump and (not model._pinnable or derivative.times_by("contract.payoff")):
            return f"which under {model._described()} cannot move the paths or the payoff across its jumps"
        others = sum(any(not one.is_under("model.spot") for one in inputs) for inputs in derivative.by)
        if derivative.order > (2 if model._pinnable and others < 2 else 1):
            second = "gamma, vanna and " * model._pinnable
            return f"which under {model._described()} holds its rule still, and so has {second}first derivatives only"
        return None

    def _refined(self, contract: Any, model: Any, status: Status) -> Self | None:
        american = isinstance(contract, American)
        if status == Status.STEPS_TOO_LONG and self.steps < 512:
            return replaced(self, steps=REFINEMENTS[status] * self.steps)
        finest = self.dates >= _MOST_DATES if american else model._exact_steps or self.steps >= 512
        if status != Status.BIAS_ABOVE_TOLERANCE or finest:
            return None
        return replaced(self, dates=self.dates * (1 + american), steps=2 * self.steps)

    def _schedule(self, contract: Any, model: Any) -> Schedule:
        return schedule_of(contract, model, self.dates, self.extrapolation, self.spacing, haste_of(contract, model))

    def _problem(self, contract: Any, model: Any) -> Problem:
        today = 0.0 if self._today is None else self._today
        model = model._prepared(contract.maturity)
        schedule = self._schedule(contract, model)
        schedule = schedule._replace(times=jnp.where(schedule.times > 0, schedule.times, today))
        parts = 1 if model._exact_steps else 2 * max(round(self.steps / (2 * len(schedule.times))), 1)
        grid = Grid(today, *subdivided(schedule.times, today, 0, parts, model._clock()), parts > 1, True)
        return Problem(contract.payoff, model, schedule, grid, self.basis)

    def _kernel(self, problem: Problem, run: Run, values: Callable[[Rule, Draws], Block]) -> Kernel:
        many = len(problem.grid.times) > 16
        rule = frozen(problem.still().fitted(run.spare_draws(0, self.fit_paths or (2**16 if many else 2**17))))
        paid = problem.payoff(problem.model.spot)
        floor = jnp.where(problem.schedule.now & (paid > 0), paid, 0.0)
        certain = problem.model._is_certain(problem.schedule.times[-1])

        def sample(draws: Draws) -> Block:
            block = values(rule, draws)
            return block._replace(paying=jnp.sum(certain | (block.values != 0)))

        size, loss = problem.payoff._size(problem.model.spot), problem.schedule.loss(rule.regret[0])
        return Kernel(sample, size, problem.grid.status(problem.model), floor, loss=loss)

    def _prepare(self, contract: Any, model: Any, run: Run) -> Kernel:
        problem = self._problem(contract, model)
        weights = jnp.stack([problem.schedule.blend, problem.schedule.check])

        def values(rule: Rule, draws: Draws) -> Block:
            def on(grid: Grid, drivers: Drivers) -> Priced:
                return problem._replace(grid=grid).followed(rule, drivers)

            drivers = problem.model._enriched_drivers(problem.grid.times, draws, problem.grid.today)
            by_level, error, change = on_both_levels(on, problem.grid, drivers)
            blended, check = weights @ by_level
            bias = check + weights[0] @ jnp.broadcast_to(change, by_level.shape)
            return Block(blended, bias, forward_error=error * forward_matters(contract, model))

        return self._kernel(problem, run, values)

    def _upper_bound(self, contract: Any, model: Any, run: Run) -> Kernel:
        problem = self._problem(contract, model)
        return self._kernel(problem, run, lambda rule, draws: Block(problem.dual(rule, draws)))._replace(loss=0.0)
