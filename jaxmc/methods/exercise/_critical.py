"""Finds each critical spot by simulating forward from around it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts import American, Bermudan
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._options import Option
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, Rule, count, number, positive, replaced
from jaxmc.estimation._kernel import Budget, Kernel, Run
from jaxmc.estimation._regression import regress
from jaxmc.methods._method import Stops
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule
from jaxmc.methods.exercise._controls import Control
from jaxmc.methods.exercise._least_squares import LeastSquares, first_guess
from jaxmc.methods.exercise._method import Edges, ExerciseMethod
from jaxmc.methods.exercise._recursion import Opportunity, Realised, at_the_end
from jaxmc.methods.exercise._rules import Threshold
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_plain
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import Draws


def _carries(payoff: Vanilla, model: BlackScholes) -> tuple[Number, Number]:
    """The yields that exercise gains and gives up: the rate and the dividend yield for a put."""
    return (model.rate, model.dividend_yield) if payoff._sign < 0 else (model.dividend_yield, model.rate)


def _critical_spots(
    payoff: Vanilla,
    model: BlackScholes,
    schedule: Schedule,
    allowed: jax.Array,
    draws: Draws,
    retries: int,
    residual: Number,
) -> tuple[jax.Array, jax.Array]:
    """One level's critical spots, and whether all were found."""
    times, sign = schedule.times, payoff._sign
    last, maturity, offsets = len(times) - 1, times[-1], 2 * draws.uniform(0) - 1
    market = DeflatedMarket(model._with_some_vol(), payoff, maturity, 0.0, 0.0, anchored=True)
    paths = market.paths(times, draws.strided(1))

    def surplus(index: jax.Array, start: jax.Array, levels: jax.Array) -> tuple[jax.Array, jax.Array]:
        """By path, what holding from date `index` pays over exercise there, with the European value as the control;
        and what it pays, with no control."""
        rule, first = Threshold(times, levels[:, None], sign), market.brownian_at(times[index], start)
        shift = first - paths[index]

        def earlier(turn: jax.Array, later: Realised) -> Realised:
            brownian = shift + paths[last - turn]
            return Opportunity(rule.exercises(last - turn, market, brownian), 0.0, marks=brownian).before(later)

        end = at_the_end(jnp.zeros((1, draws.size)), (shift + paths[last])[None])
        end = jax.lax.fori_loop(1, last - index, earlier, end)
        brownian, stop = end.marks[0], index + 1 + end.intervals[0]
        paid = market._replace(anchored=False).reward(times[stop], brownian)
        return market.reward(times[stop], brownian) - market.reward(times[index], first), paid

    def one_date(state: tuple[jax.Array, ...], index: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        levels, trial, later, all_found = state
        half_width = jnp.maximum(
            model.vol * jnp.maximum(0.5 * jnp.sqrt(later - times[index]), 0.04 * jnp.sqrt(maturity)), 1e-4
        )

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            tries, centre, _ = state
            # The window stays in the money, where the surplus is smooth.
            centre = jnp.where(
                sign * jnp.log(centre / payoff.strike) > half_width, centre, payoff.strike * jnp.exp(sign * half_width)
            )
            values = surplus(index, centre * jnp.exp(sign * half_width * offsets), levels)[0]
            level, slope, bend = regress(jnp.stack([offsets**0, offsets, offsets**2]), values)
            # A straight line would put the root too deep, since the surplus is convex.
            root = -(level + bend * jnp.minimum((level / slope) ** 2, 1)) / slope
            root = jnp.where(slope < 0, root, 4 * jnp.sign(level))
            at_strike = (root < 0) & (sign * jnp.log(centre / payoff.strike) <= 1.001 * half_width)
            spot, found = centre * jnp.exp(sign * half_width * jnp.clip(root, -4, 4)), jnp.abs(root) <= 1
            if residual is not None:
                missed, paid = surplus(index, jnp.full(draws.size, spot), levels)
                found &= jnp.abs(missed.mean()) <= residual * paid.std() / draws.size**0.5
            return tries + 1, spot, found | at_strike

        wanted = allowed[index] & ((gained > 0) | (gained > lost))
        _, root, found = jax.lax.while_loop(lambda s: ~s[2] & (s[0] <= retries), attempt, (0, trial, ~wanted))
        levels = levels.at[index].set(jnp.where(wanted, root, jnp.nan))
        return (levels, root, jnp.where(allowed[index], times[index], later), all_found & found), None

    gained, lost = _carries(payoff, model)
    start: tuple[jax.Array, ...] = (
        jnp.full(last + 1, payoff.strike),
        first_guess(payoff, model),
        maturity,
        jnp.array(True),
    )
    (levels, _, _, found), _ = jax.lax.scan(one_date, start, jnp.arange(last), reverse=True)
    return levels, found


class CriticalBoundary(ExerciseMethod):
    """Finds the critical spot date by date, backwards, as the root of a local regression; then prices on other paths.

    For calls and puts with one exercise boundary. Its cost grows with the square of the number of dates.

    Args:
        controls: control variates for pricing, as for `LeastSquares`.
        fit_paths: the paths in each local regression.
        retries: how often a regression may be moved because its root fell outside it.
        dates: the number of even exercise intervals in the finest level for an American option.
        extrapolation: the number of levels for an American option: 1, 2 or 3.
        residual: if given, each root is simulated again, and kept only if holding and exercise there agree to this
            many standard errors of the value of holding. The chapter's test is 1.

    Examples:
        >>> method = jm.methods.CriticalBoundary(dates=32, residual=2)
    """

    _pricer: LeastSquares
    residual: Number
    fit_paths: int = eqx.field(static=True)
    retries: int = eqx.field(static=True)
    _keeps_rules: ClassVar[bool] = False

    def __init__(
        self,
        controls: Control | Sequence[Control] | None = None,
        *,
        fit_paths: int = 2**14,
        retries: int = 16,
        dates: int = 64,
        extrapolation: int = 3,
        residual: Number = None,
    ) -> None:
        self._pricer = LeastSquares(controls, dates=dates, spacing="even", extrapolation=extrapolation)
        self.fit_paths, self.retries = count("fit_paths", fit_paths), count("retries", retries, 0)
        self.residual = None if residual is None else number("residual", residual)

    def _rules(self) -> Iterator[Rule]:
        if self.residual is not None:
            yield positive("residual", self.residual)

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return isinstance(contract, American | Bermudan) and isinstance(contract.payoff, Vanilla) and is_plain(model)

    def _resolved(self, contract: Contract, model: Model, budget: Budget) -> Self:
        return replaced(self, _pricer=self._pricer._resolved(contract, model, budget))

    def _contract_rules(self, contract: Option, model: BlackScholes) -> Iterator[Rule]:
        yield from self._pricer._contract_rules(contract, model)
        gained, lost = _carries(contract.payoff, model)
        mend = "with this dividend_yield there are two exercise boundaries; use LeastSquares"
        yield Rule("rate", model.rate, (gained >= 0) | (gained <= lost), mend)

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        return "whose boundary is too noisy to differentiate through; use LeastSquares()"

    def _on_dates(self, contract: Option, model: BlackScholes, run: Run) -> tuple[LeastSquares, Number]:
        """A pricer that follows the boundary, and a status."""
        schedule, draws = self._pricer._schedule(contract, model), run.spare_draws(0, self.fit_paths)
        allowed = schedule.allowed | (schedule.times <= 0)[:, None]
        levels, found = jax.lax.map(
            lambda row: _critical_spots(contract.payoff, model, schedule, row, draws, self.retries, self.residual),
            allowed.T,
        )
        status = jnp.where(found.all(), Status.OK.value, Status.BOUNDARY_NOT_FOUND.value)
        return replaced(self._pricer, _rule=Threshold(schedule.times, levels.T, contract.payoff._sign)), status

    def _prepare(self, contract: Option, model: BlackScholes, run: Run) -> Kernel:
        pricer, status = self._on_dates(contract, model, run)
        return pricer._prepare(contract, model, run)._replace(status=status)

    def _stops(self, contract: Option, model: BlackScholes, run: Run) -> Callable[[Draws], Stops]:
        pricer, status = self._on_dates(contract, model, run)
        drawn = pricer._stops(contract, model, run)
        return lambda draws: drawn(draws)._replace(status=status)

    def _edges(self, contract: Any, model: BlackScholes, run: Run) -> Edges:
        pricer, status = self._on_dates(contract, model, run)
        return pricer._edges(contract, model, run)._replace(status=status)
