"""When to end a contract, under any model: fitting a rule, following it, and the dual bound.

Beside the value of going on, each date's regression fits a hedge for the period ahead, from moves whose mean is zero.
The hedges' gains are the control, in the fit and in the price. An issuer's right is a holder's with the signs turned.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.contracts._description import Date, Right
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Run
from jaxmc.estimation._ratios import weighted
from jaxmc.formulas._normal import quantile
from jaxmc.methods.exercise._bases import Basis
from jaxmc.methods.exercise._features import Regressors, Scales, View, regressors, view_of
from jaxmc.methods.exercise._hedges import Sizes
from jaxmc.methods.exercise._induction import Stage, induct
from jaxmc.methods.exercise._recursion import Interval, Opportunity, at_the_end, follow
from jaxmc.methods.grid._tabulated import Lookup
from jaxmc.methods.paths._described import forward_error
from jaxmc.methods.paths._engine import Engine, Period, Position
from jaxmc.methods.paths._grid import Priced
from jaxmc.methods.paths._walks import Walker, by_period, stepped, walker_at
from jaxmc.models._model import Drivers
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws
from jaxmc.sampling._sobol import shifted_point

_INNER_PATHS, _INNER_DIMENSION = 256, 2**22
_FIRST_SPOTS = 256
"""On so many, a rule from tables is asked how often it stops at its first chance."""


def _row(tree: Any, index: Number) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


class StoppingRule(NamedTuple):
    """By period: the scales, and by level the coefficients of the features and then of the hedges.

    Decisions go by the features' coefficients `near` the boundary. `regret` is what each level is thought to lose,
    and `leaving` the share of the paths that it would stop.
    """

    scales: Scales
    coefficients: Float[Array, "periods levels functions"]
    near: Float[Array, "periods levels features"]
    regret: Float[Array, "periods levels"]
    leaving: Float[Array, "periods levels"]


class TableRule(NamedTuple):
    """The value of `holding` on is read from a grid's tables, whose hedges the engine has. It loses next to nothing."""

    holding: Lookup
    regret: Float[Array, "periods levels"]
    leaving: Float[Array, "periods levels"]


class _Sample(NamedTuple):
    """A period of paths whose hit of a continuous barrier has been drawn: the `view` and the `reward` at its start, the
    `cash` and the `moves` during it, and the weight that is `alive` after it. `real` marks paths that have a weight."""

    view: View
    reward: Array
    cash: Array
    moves: Array
    alive: Array
    real: Array
    hit: Array


class Stopping(NamedTuple):
    """`allowed` says, by period and level, whether the right may be used at its start. The first starts today.

    The hedges are multiples of any `sizes` and, if it `fits_hedges`, of smooth functions of the view.
    """

    engine: Engine
    allowed: Bool[Array, "periods levels"]
    basis: Basis
    sizes: Sizes | None = None
    fits_hedges: bool = True

    @property
    def right(self) -> Right:
        assert self.engine.description.right is not None
        return self.engine.description.right

    def dates(self) -> Array:
        """The index of the date on which each period starts, and of the last; -1 is today."""
        return jnp.concatenate([jnp.array([-1]), self.right.rows, jnp.array([len(self.engine.description.dates) - 1])])

    def times(self) -> Array:
        grid = self.engine.grid
        return jnp.append(grid.today, grid.times[grid.observed[self.dates()[1:]]])

    def view(self, step: Number, position: Position, hit: Array) -> View:
        engine, size = self.engine, position.log_spot.shape[-1]
        scale = frozen(engine.model.spot if self.right.scale is None else self.right.scale)
        spots = engine.origin * jnp.exp(position.log_spot) / jnp.reshape(scale, (-1, 1))
        rows = [*jax.tree.leaves(position.state), *[hit.astype(float)][: engine.knocks_in]]
        memory = jnp.concatenate([jnp.zeros((0, size)), *(row.reshape(-1, size) for row in rows)])
        view = view_of(frozen(self.right.guide), engine.model, *frozen((spots, position.hidden)))
        sizes = None if self.sizes is None else self.sizes(*frozen((self.times()[step], view.level, position.hidden)))
        return view._replace(paid=jnp.where(view.paid > 0, view.paid, 0.0), memory=frozen(memory), sizes=sizes)

    def regressors(self, view: View, scales: Scales) -> tuple[Regressors, Regressors]:
        features, fitted = regressors(view, scales, frozen(self.basis), frozen(self.right.guide))
        sizes = jnp.concatenate([view.sizes] * (view.sizes is not None) + [fitted.values] * self.fits_hedges)
        return features, Regressors(sizes, fitted.remembered * self.fits_hedges)

    def reward(self, step: Number, position: Position, hit: Array) -> Array:
        """Today's value to the right's owner of using it at the start of a period; minus infinity if there is none."""
        time, engine = self.times()[step], self.engine
        date = Date(jnp.maximum(self.dates()[step], 0), time, False)
        amount = jax.vmap(self.right.amount, (None, -1, -1, 0))(
            date, position.state, engine.spots(position.log_spot), hit
        )
        some = ~jnp.isnan(amount)
        return jnp.where(some, self.right.sign * engine.discount(time) * jnp.where(some, amount, 0.0), -jnp.inf)

    def moves(self, step: Number, view: View, start: Position, end: Position, period: Period) -> Array:
        rows, model = [view.ranked(period.gains), view.ranked(period.swings)[:3]], self.engine.model
        if hasattr(model, "_expected_state"):
            rows.append(end.hidden - model._expected_state(start.hidden, jnp.diff(self.times())[step]))
        return jnp.concatenate(rows)

    def judged(self, rule: StoppingRule, step: Number, view: View) -> tuple[Array, Array, Array]:
        """By level: today's value of going on from the start of `step`, the size of each hedge on it, and that value
        as fitted near the boundary."""
        scales, coefficients, near, *_ = _row(rule, step)
        (features, _), (sizes, _) = self.regressors(view, scales)
        hedges = coefficients[:, len(features) :].reshape(len(coefficients), -1, len(sizes))
        hedges = hedges @ sizes
        if self.engine.knocks_in:
            # Each path is followed both as hit and as not, also where the fit saw none such and runs wild. A hedge
            # of any size has mean zero, so a limit leaves no bias.
            spot = frozen(self.engine.model.spot)
            today = jnp.abs(
                jnp.nan_to_num(self.reward(step, self.engine.today(1)[0], jnp.ones(1, bool)), neginf=0.0)
            ).max()
            most = 10 * frozen(jnp.maximum(jnp.maximum(self.right.guide._size(spot), today) / self.engine.origin, 1.0))
            spots = hedges.shape[1] - hasattr(self.engine.model, "_expected_state")
            hedges = jnp.concatenate([jnp.clip(hedges, -most, most)[:, :spots], hedges[:, spots:]], axis=1)
        return coefficients[:, : len(features)] @ features, hedges, near @ features

    def _tabled(self, holding: Lookup, step: Number, start: Position, hit: Number) -> Float[Array, "levels paths"]:
        model, start = self.engine.model, frozen(start)
        factor = model._factor_of(start.hidden) if model._regularity.has_factor else None
        books = holding.at(self.dates()[step] + 1, slice(None), start.log_spot[0], factor, start.state, blended=True)
        return self.right.sign * jnp.where(hit, books[:, -1], books[:, 0])

    def table_rule(self, holding: Lookup) -> TableRule:
        engine, scores = self.engine, quantile((np.arange(_FIRST_SPOTS) + 0.5) / _FIRST_SPOTS)
        today, period = engine.today(_FIRST_SPOTS)

        def leaving(step: Array) -> Array:
            time = self.times()[step]
            variance = 8 * jnp.abs(engine.model._moment(0.5, time))
            moved = engine.model._carry(0.0, time) - variance / 2 + jnp.sqrt(variance) * scores
            hit = engine.knocks_in & (period.clear[0] == 0)
            return self.stops(rule, step, today._replace(log_spot=today.log_spot + moved[None]), hit).mean(
                1, dtype=float
            )

        rule, soonest = TableRule(holding, *[jnp.zeros(self.allowed.shape)] * 2), jnp.argmax(self.allowed, axis=0)
        return rule._replace(leaving=rule.leaving.at[soonest].set(jax.vmap(leaving)(soonest)))

    def stops(
        self, rule: StoppingRule | TableRule, step: Number, start: Position, hit: Number
    ) -> Bool[Array, "levels paths"]:
        hits = jnp.full(start.log_spot.shape[-1], hit)
        if isinstance(rule, TableRule):
            holding = self._tabled(rule.holding, step, start, hit)
        else:
            holding = self.judged(rule, step, self.view(step, start, hits))[2]
        return self.allowed[step][:, None] & (self.reward(step, start, hits)[None] > holding)

    def _cash(self, period: Period, hit: Array) -> Array:
        return self.right.sign * jnp.where(hit, period.controlled()[-1], period.controlled()[0])

    def sampled(self, draws: Draws) -> tuple[_Sample, Position, Array]:
        """The periods, stacked; the positions at their edges; and the level of the view at the end."""
        engine = self.engine
        drivers = engine.model._drivers(engine.grid.times, draws, engine.grid.today)
        positions, periods = by_period(engine, drivers, self.right.rows)

        def one(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], _Sample]:
            (hit, real), start, period = carry, _row(positions, step), _row(periods, step)
            view, alive, later = self.view(step, start, hit), period.alive * period.clear, hit
            if engine.knocks_in:
                alive, later = period.alive, hit | (draws.uniform(FAR_DIMENSION // 2 + step) > period.clear)
            moves = self.moves(step, view, start, _row(positions, step + 1), period)
            found = self.reward(step, start, hit), self._cash(period, hit), moves, alive, real, hit
            return (later, real & (alive > 0)), _Sample(
                view._replace(picks=jax.tree.map(lambda x: x[:0], view.picks)), *found
            )

        none = jnp.zeros(draws.size, bool)
        samples = jax.lax.scan(one, (none, ~none), jnp.arange(len(self.allowed), dtype=jnp.int32))[1]
        return samples, positions, self.view(0, _row(positions, -1), none).level

    def fitted(self, run: Run) -> StoppingRule:
        blocks = run.by_block(lambda draws: self.sampled(draws)[::2], run.budget.blocks)
        strike, blocks = (
            _row(blocks[0].view.strike, (0, 0)),
            (blocks[0]._replace(view=blocks[0].view._replace(strike=None)), blocks[1]),
        )
        final = blocks[1].ravel()

        def sample_at(step: Number) -> _Sample:
            found = jax.tree.map(
                lambda x: jnp.moveaxis(x[:, step], 0, -2).reshape(*x.shape[2:-1], len(final)), blocks[0]
            )
            return found._replace(view=found.view._replace(strike=strike))

        scales = jax.lax.map(lambda step: Scales.of(sample_at(step).view, final), jnp.arange(len(self.allowed)))
        zeros, none = jnp.zeros((self.allowed.shape[1], len(final))), jnp.zeros((0, len(final)))

        def stage_at(_: None, step: Number) -> tuple[None, Stage]:
            view, reward, cash, moves, alive, real = sample_at(step)[:6]
            rows, sizes = self.regressors(view, _row(scales, step))
            moves, paying = jnp.where(real[None], moves, 0.0), real & (reward > -jnp.inf)
            prior = jnp.append(rows.prior(), jnp.mean(moves**2, axis=1)[:, None] * sizes.prior()[None])
            hedges = (moves[:, None] * sizes.values[None]).reshape(-1, len(final))
            features, hedges = (jnp.where(real[None], x, 0.0) for x in (rows.values, hedges))
            terms = view.level, paying, jnp.where(paying, reward, 0.0), zeros[0] + 1, self.allowed[step], zeros, zeros
            interval = Interval(jnp.where(real, cash, 0.0), jnp.where(real, alive, 0.0))
            return None, Stage(*terms, none, none, none[:, 0] > 0, interval, features, hedges, prior=prior)

        fits = induct(
            stage_at, None, (zeros, none[None] + zeros[:, None]), len(self.allowed), self.basis, audited=True
        )[0]
        return StoppingRule(scales, fits.coefficients, fits.near, fits.regret, fits.leaving)

    def followed(self, rule: StoppingRule | TableRule, drivers: Drivers, coarse: Number) -> Priced:
        """By level and path, the holder's cash less the hedges' gains."""
        engine, size = self.engine, drivers.brownian.shape[-1]
        positions, periods = by_period(engine, drivers, self.right.rows, coarse)

        def opportunity(row: tuple[Any, ...], hit: bool) -> Opportunity:
            step, allowed, start, end, period = row
            hits, gain = jnp.full(size, hit), jnp.zeros(())
            if isinstance(rule, TableRule):
                holding = self._tabled(rule.holding, step, start, hit)
            else:
                view = self.view(step, start, hits)
                _, hedges, holding = self.judged(rule, step, view)
                gain = jnp.sum(hedges * self.moves(step, view, start, end, period)[None], axis=1)
            reward = self.reward(step, start, hits)[None]
            alive = period.alive if engine.knocks_in else period.alive * period.clear
            interval = Interval(self._cash(period, hits)[None] - gain, alive, None, period.log_ratio, period.clear)
            return Opportunity(allowed[:, None] & (reward > holding), reward, interval)

        def opportunity_at(_: None, row: tuple[Any, ...]) -> tuple[None, Opportunity]:
            return None, opportunity(row, False)._replace(if_hit=opportunity(row, True) if engine.knocks_in else None)

        last = at_the_end(jnp.zeros((self.allowed.shape[1], size)))
        last = last._replace(if_hit=last if engine.knocks_in else None)
        edges = (_row(positions, part) for part in (slice(-1), slice(1, None)))
        found = follow(opportunity_at, None, last, (jnp.arange(len(self.allowed)), self.allowed, *edges, periods))[1]
        total, log_ratio = found.value, found.log_ratio + jnp.broadcast_to(drivers.log_ratio, size)[None]
        values = self.right.sign * weighted(total, log_ratio, drivers.weight)
        return Priced(values, forward_error(engine, periods.gains.sum(axis=0), drivers.weight))

    def _onward(self, step: Array, start: Position, draws: Draws) -> tuple[Position, Period]:
        """One period from `start`, along the grid's own steps."""
        engine, grid, source = self.engine, self.engine.grid, self.engine.model
        rows = jnp.append(0, grid.observed[self.dates()[1:]] + 1).astype(jnp.int32)

        def rises(row: Array) -> Drivers:
            span, own = _row(engine.steps.span, row), draws.strided((row - rows[step]) * source._dimensions(1))
            return source._drivers((span.end - span.start)[None], own)

        def over(row: Array, walker: Walker) -> Walker:
            return stepped(engine, walker, _row(engine.steps, row), _row(Drivers(*rises(row)[:3], None), 0))

        period = jax.tree.map(
            lambda x, y: jnp.where(step == 0, x, y), engine.today(draws.size)[1], engine.fresh(draws.size)
        )
        return jax.lax.fori_loop(rows[step], rows[step + 1], over, walker_at(engine, start, period, rises(step)))[:2]

    def dual(self, rule: StoppingRule, draws: Draws) -> Float[Array, " paths"]:
        """Each path's best outcome with hindsight, less the martingale of the fitted value (Haugh and Kogan 2004).

        The value's mean over each period comes from inner paths: Sobol points under a shift of the outer path's own.
        """
        (samples, positions, _), last = self.sampled(draws), len(self.allowed) - 1

        def value(step: Number, position: Position, hit: Array) -> Array:
            """The fitted value at the end of `step`."""
            after = jnp.minimum(step + 1, last)
            reward = jnp.where(self.allowed[after, 0], self.reward(after, position, hit), -jnp.inf)
            fitted = jnp.maximum(reward, self.judged(rule, after, self.view(after, position, hit))[0][0])
            return jnp.where(step == last, 0.0, fitted)

        def opportunity_at(_: None, step: Array) -> tuple[None, Opportunity]:
            sample, start = _row(samples, step), _row(positions, step)
            view, own = self.view(step, start, sample.hit), draws.strided(_INNER_DIMENSION * (1 + step))
            hedges = self.judged(rule, step, view)[1][0]

            def inner(point: Array, found: Array) -> Array:
                shifted = own._replace(bits=lambda at: shifted_point(own.bits, point, at, _INNER_PATHS))
                end, period = self._onward(step, start, shifted)
                clear = jnp.where(sample.hit, 0.0, period.clear)
                later = clear * value(step, end, jnp.zeros(draws.size, bool))
                if self.engine.knocks_in:
                    later += (1 - clear) * value(step, end, jnp.ones(draws.size, bool))
                gain = jnp.sum(hedges * self.moves(step, view, start, end, period), axis=0)
                return found + self._cash(period, sample.hit) + period.alive * later - gain

            mean = jax.lax.fori_loop(0, _INNER_PATHS, inner, jnp.zeros(draws.size)) / _INNER_PATHS
            fitted = value(step, _row(positions, step + 1), samples.hit[jnp.minimum(step + 1, last)])
            # The period's cash is in both the outcome and the martingale, so it cancels.
            interval = Interval(mean - sample.alive * fitted, sample.alive)
            return None, Opportunity(None, jnp.where(self.allowed[step, 0], sample.reward, -jnp.inf), interval)

        periods = jnp.arange(last + 1, dtype=jnp.int32)
        best = follow(opportunity_at, None, at_the_end(jnp.zeros((1, draws.size))), periods)[1]
        return self.right.sign * best.value[0]
