"""The kernel that prices by a rule on one lognormal spot: its controls, extrapolation, and what is left as bias."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.estimation._regression import ControlFit, fit_controls
from jaxmc.methods.exact._pasting import Pasting
from jaxmc.methods.exercise._following import Outcome, follow_rule
from jaxmc.methods.exercise._levels import PILOT_PATHS, with_coarse_control
from jaxmc.methods.exercise._rules import ExerciseRule
from jaxmc.methods.exercise._setting import Setting
from jaxmc.sampling._samplers import Draws


def _control_fit(setting: Setting, rule: ExerciseRule, run: Run) -> ControlFit:
    """By level, the regression of the values on the controls, from paths of its own."""
    pilot = frozen(follow_rule(setting.detached(), rule, run.spare_draws(1, PILOT_PATHS)))
    return jax.vmap(fit_controls)(pilot.controls, pilot.values)


def kernel_under(
    rule: ExerciseRule, setting: Setting, run: Run, coarse_paths: int | None, pasted: Pasting | None, added: Number
) -> Kernel:
    """The value is `pasted` to the payoff at today's boundary, if that is given. Any `added` goes onto every path."""
    market, schedule = setting.market, setting.schedule
    fit = _control_fit(setting, rule, run) if setting.controls else None

    def by_level(draws: Draws) -> tuple[jax.Array, Outcome]:
        outcome = follow_rule(setting, rule, draws)
        taken = 0.0 if fit is None else jnp.einsum("lc,lcp->lp", fit.coefficients, outcome.controls)
        return outcome.values - taken, outcome

    blended, outside_error = with_coarse_control(lambda draws: by_level(draws)[0], schedule.blend, coarse_paths, run)
    floor, soonest = setting.floor() + (0.0 if pasted is None else pasted.doubt), jnp.argmax(schedule.allowed, axis=0)
    knocks_in = setting.lines is not None and not setting.lines.knocks_out
    blind = (setting.tables is None and not market.anchored) or knocks_in

    def sample(draws: Draws) -> Block:
        values, outcome = by_level(draws)
        found, error = blended(values), schedule.error(values.mean(axis=1), floor)
        if pasted is not None:
            found, error = pasted.applied(found, error)
        else:
            # If all paths leave at their first chance, for less than today's payoff, nothing is extrapolated.
            deep = jnp.all(outcome.stops == soonest[:, None]) & jnp.all(values.mean(axis=1) < floor)
            found, error = jnp.where(deep, values[0], found), jnp.where(deep, 0.0, error)
        paying = jnp.sum((values[0] != 0) | market.model._is_certain(market.maturity)) if blind else None
        return Block(found if added is None else found + added, error, paying=paying, levels=values)

    loss = 0.0 if rule.regret is None else schedule.loss(rule.regret[0])
    return Kernel(sample, market.size(), floor=floor, outside_error=outside_error, loss=loss)


def with_barrier(kernel: Kernel, setting: Setting, dates: int) -> Kernel:
    """With the status, the bias and any settlement today that come of following a barrier on so many dates."""
    if (lines := setting.lines) is None:
        return kernel
    contract: Any = lines.contract
    status = jnp.where(lines.complete, Status.OK.value, Status.BARRIER_TOO_ROUGH.value)
    bias = lines.missed * (kernel.size + jnp.abs(contract.rebate))
    if contract._style.knocks_in and contract._style.american:
        bias += setting.market.lag(dates)
    return kernel._replace(status=status, bias=bias, settled=contract._paid_today(setting.market.model.spot))
