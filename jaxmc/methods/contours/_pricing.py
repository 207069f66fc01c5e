"""The kernel that prices by a rule on sequential contours: its paths, controls and extrapolation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.estimation._regression import fit_controls
from jaxmc.methods.contours._bridge import ContourBridge, first_slope_table, hits_between
from jaxmc.methods.contours._families import Contours, Visits, backward_visits, forward_times, stored_visits
from jaxmc.methods.contours._passes import ContourOutcome, ContourRule, Course, follow_contours
from jaxmc.methods.contours._sampled import Hits
from jaxmc.methods.contours._strategies import Frame
from jaxmc.methods.exact._schedule import nested_levels
from jaxmc.methods.exercise._levels import PILOT_PATHS, with_coarse_control
from jaxmc.sampling._samplers import Draws

_HIT_DRAWS = 16
"""The dimensions that the search for a hit takes."""


def visits_to(contours: Contours, sampling: str, draws: Draws) -> Visits:
    return backward_visits(contours, draws) if sampling == "backward" else stored_visits(forward_times(contours, draws))


def paths_on(
    contours: Contours, contract: Any, sampling: str, parallel: bool
) -> Callable[[Draws], tuple[Visits, Hits | None]]:
    """A knock-in's hit is found between the hits of parallel contours, as in the thesis. Other contours are followed
    from a hit that is drawn first."""
    if not contract._style.knocks_in:
        return lambda draws: (visits_to(contours, sampling, draws), None)
    model = contours.model
    frame = Frame(first_slope_table(contract, model), contours.slopes[-1], model.vol)
    first_hits = None if parallel else ContourBridge()._hits(contract, model)

    def drawn(draws: Draws) -> tuple[Visits, Hits]:
        if first_hits is not None:
            hits = first_hits(draws)
            return stored_visits(forward_times(contours, draws.strided(_HIT_DRAWS), (hits.time, hits.spot))), hits
        times, depths = forward_times(contours, draws), -contours.starts / model.vol
        return stored_visits(times), hits_between(frame, times, depths, contours.drift(-1), draws)

    return drawn


class ContourPricing(NamedTuple):
    """The contours in `rebates` carry a rebate as a control and, with a `portfolio`, a barrier option too."""

    contract: Any
    course: Course
    paths: Callable[[Draws], tuple[Visits, Hits | None]]
    rebates: tuple[int, ...]
    portfolio: bool

    @property
    def controls_by_european(self) -> bool:
        return self.course.market.anchored and not self.contract._style.knocks_in

    def changes(self, ending: ContourOutcome) -> jax.Array:
        """By level, those of the controls."""
        changes = [jnp.broadcast_to(row, ending.rewards.shape) for row in ending.rebates]
        if self.controls_by_european:
            sold = list(jnp.swapaxes(ending.sold, 0, 1)) if self.portfolio else []
            today = self.course.european(0.0, self.course.market.model.spot)
            changes += [row - today for row in (ending.europeans, *sold)]
        return frozen(jnp.stack(changes, axis=1)) if changes else ending.rewards[:, None][:, :0]

    def outcome(self, rule: ContourRule, draws: Draws) -> tuple[jax.Array, jax.Array, Number]:
        """By level, the values and the changes in the controls; and a status."""
        (visits, hits), market = self.paths(draws), self.course.market
        start = market.anchor(0.0, market.model.spot)
        if hits is not None:
            opened = self.course.european(hits.time, hits.spot)
            start = jnp.where(hits.hit, opened, market.model._discount(market.maturity) * self.contract.rebate)[None]
        ending = follow_contours(self.course, rule, visits, draws, self.rebates, hits)
        return start + ending.rewards, self.changes(ending), Status.OK.value if hits is None else hits.status

    def kernel(self, rule: ContourRule, detached: "ContourPricing", run: Run, coarse_paths: int | None) -> Kernel:
        """The controls are fitted on paths of the `detached` twin, which has no derivatives."""
        course, market, knocks_in = self.course, self.course.market, self.contract._style.knocks_in
        model, (count, levels) = market.model, course.allowed.shape
        _, blend, check = nested_levels(np.zeros(0, int), levels)
        coefficients = jnp.zeros((levels, 0))
        if self.rebates or self.controls_by_european:
            values, changes, _ = detached.outcome(rule, run.spare_draws(1, PILOT_PATHS))
            coefficients = frozen(jax.vmap(fit_controls)(changes, values).coefficients)

        def by_level(draws: Draws) -> tuple[jax.Array, Number]:
            values, changes, status = self.outcome(rule, draws)
            return values - jnp.einsum("lc,lcp->lp", coefficients, changes), status

        blended, outside_error = with_coarse_control(lambda draws: by_level(draws)[0], blend, coarse_paths, run)

        # The error that leaning contours leave, as a share of the first-order one, goes by the skew of their waits.
        skew = jnp.sqrt(count / jnp.maximum(market.maturity, 1e-12)) / jnp.abs(course.contours.drift(-1))
        skew_share = jnp.minimum(2 * skew, 0.3)

        def sample(draws: Draws) -> Block:
            values, status = by_level(draws)
            means = values.mean(axis=1)
            error = check @ means - skew_share * (means[0] - means[:2][-1])
            paying = jnp.sum((values[0] != 0) | (model.vol**2 * market.maturity < 1e-13))
            return Block(blended(values), error, status, None if self.controls_by_european else paying, levels=values)

        alive = self.contract._hit_today(model.spot) if knocks_in else True
        floor = jnp.where(alive & (course.start <= 0), market.paid(model.spot), -jnp.inf)
        lag = market.lag(count) if knocks_in else 0.0
        return Kernel(sample, market.size(), floor=floor, outside_error=outside_error, bias=lag)
