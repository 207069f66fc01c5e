"""The thesis's controls under other models, such as a stochastic vol, and on several assets.

There the twice-exercisable option has no known mean. The gains of hedging it have mean zero under any model, so the
control is its Black-Scholes hedge, at the vol that each path expects for the rest of the life.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts._baskets import inner_payoff
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number
from jaxmc.formulas._two_dates import TwoDates
from jaxmc.methods.exercise._controls import Control, EuropeanAtExercise, Martingale
from jaxmc.methods.exercise._features import view_of
from jaxmc.methods.paths._whole_paths import walk_dates
from jaxmc.models._model import Model
from jaxmc.models._term_structure import integral
from jaxmc.sampling._samplers import PseudoRandom

_PILOT_POINTS = 256

Sizes: TypeAlias = Callable[[Number, Float[Array, " paths"], Any], Float[Array, "rows paths"]]
"""From a time, the level that the payoff goes by and the model's hidden factors, to rows of sizes for the hedges."""


def check_hedges(controls: Sequence[Control], contract: Any, model: Model) -> None:
    plain = contract._style.exercisable and contract._watch is None
    plain = plain and isinstance(inner_payoff(contract.payoff), Vanilla)
    for control in controls:
        known = isinstance(control, EuropeanAtExercise) or getattr(control, "_stops_before_t1", False)
        if not (isinstance(control, Martingale) or (plain and known)):
            raise InputError(
                f"controls holds {type(control).__name__}, which is no hedge of this contract under "
                f"{model._described()}; use Martingale() or, for a call or a put, EuropeanAtExercise() "
                "and a control such as EarlyBermudan(t1)"
            )


def _level_law(contract: Any, model: Model) -> tuple[Number, Number, Number]:
    """The strike, and the mean carry and variance of the level that the payoff goes by. With several assets, they are
    those of a lognormal one with the level's own first two log moments at maturity."""
    end, payoff = contract.maturity, contract.payoff
    if not jnp.ndim(model.spot):
        return payoff.strike, model._carry(0.0, end), model._moment(1.1, end) / 0.055
    times, draws = jnp.reshape(end, 1), PseudoRandom()._blocks(jax.random.key(0), _PILOT_POINTS)(jnp.int32(0))
    paths = walk_dates(model, times, model._drivers(times, draws))
    first, last = (view_of(payoff, model, paths.spots(rows), None) for rows in (paths.start, paths.arrivals[0]))
    returns = jnp.log(jnp.maximum(last.level / first.level, 1e-3))
    strike = inner_payoff(payoff).strike if first.strike is None else first.strike
    return strike, returns.mean() + returns.var() / 2, returns.var()


def hedge_sizes(controls: Sequence[Any], contract: Any, model: Any) -> Sizes | None:
    """For each control but the martingale: its delta, its gamma times the level and, if the vol moves, its vega."""
    if not (controls := [control for control in controls if not isinstance(control, Martingale)]):
        return None
    end, (strike, carry, variance) = contract.maturity, _level_law(contract, model)
    rate, vol = integral(model.rate, 0.0, end) / end, jnp.sqrt(jnp.clip(variance / end, 1e-6, 25.0))
    terms, moving = (inner_payoff(contract.payoff)._sign, strike), hasattr(model, "_expected_state")
    options = [TwoDates(*terms, getattr(x, "t1", end), end, rate, vol, rate - carry / end) for x in controls]
    bands = [option.exercise_band() if hasattr(x, "t1") else None for x, option in zip(controls, options, strict=True)]

    def sizes(time: Number, levels: Array, hidden: Any) -> Array:
        variances = jnp.full(len(levels), vol**2)
        if moving:
            now, usual = (model._expected_state(x, (end - time) / 2) for x in (hidden[0], model._initial_state(1)[0]))
            variances = jnp.maximum(variances + now - usual, vol**2 / 16)

        def of_one(control: Any, option: TwoDates, band: Array | None) -> Array:
            def value(level: Array, variance: Array) -> Array:
                own, start = option._replace(vol=jnp.sqrt(variance)), jnp.where(time < option.first, time, 0.0)
                return own.european(start, level) if band is None else control._value(own, band, start, level)

            def rows(level: Array, variance: Array) -> Array:
                delta, gamma = jax.jvp(lambda x: jax.jacfwd(value)(x, variance), (level,), (level,))
                return jnp.stack(
                    [delta, jnp.clip(gamma, -50, 50), *[jax.jacfwd(value, 1)(level, variance) for _ in range(moving)]]
                )

            return jnp.where(time < option.first, jnp.nan_to_num(jax.vmap(rows, out_axes=1)(levels, variances)), 0.0)

        return jnp.concatenate(list(map(of_one, controls, options, bands)))

    return sizes
