"""The thesis's controls under other models, such as a stochastic vol.

There the twice-exercisable option has no known mean. The gains of hedging it have mean zero under any model, so the
control is its Black-Scholes hedge, at the vol that each path expects for the rest of the life.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts._struck import Vanilla
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number
from jaxmc.formulas._two_dates import TwoDates
from jaxmc.methods.exercise._controls import Control, EuropeanAtExercise, Martingale
from jaxmc.models._model import Model
from jaxmc.models._term_structure import integral

Sizes: TypeAlias = Callable[[Number, Float[Array, " paths"], Any], Float[Array, "rows paths"]]
"""From a time, the spots and the model's hidden factors, to rows of sizes for the hedges."""


def check_hedges(controls: Sequence[Control], contract: Any, model: Model) -> None:
    plain = contract._style.exercisable and contract._watch is None and not jnp.ndim(model.spot)
    plain = plain and isinstance(contract.payoff, Vanilla)
    for control in controls:
        known = isinstance(control, EuropeanAtExercise) or getattr(control, "_stops_before_t1", False)
        if not (isinstance(control, Martingale) or (plain and known)):
            raise InputError(
                f"controls holds {type(control).__name__}, which is no hedge of this contract under "
                f"{model._described()}; use Martingale() or, for a call or a put on one asset, EuropeanAtExercise() "
                "and a control such as EarlyBermudan(t1)"
            )


def hedge_sizes(controls: Sequence[Any], contract: Any, model: Model) -> Sizes | None:
    """For each control but the martingale, its delta, and its gamma times the spot."""
    if not (controls := [control for control in controls if not isinstance(control, Martingale)]):
        return None
    end, payoff = contract.maturity, contract.payoff
    rate = integral(model.rate, 0.0, end) / end
    vol = jnp.sqrt(jnp.clip(model._moment(1.1, end) / (0.055 * end), 1e-6, 25.0))
    terms = payoff._sign, payoff.strike
    options = [
        TwoDates(*terms, getattr(x, "t1", end), end, rate, vol, rate - model._carry(0.0, end) / end) for x in controls
    ]
    bands = [option.exercise_band() if hasattr(x, "t1") else None for x, option in zip(controls, options, strict=True)]

    def sizes(time: Number, spots: Array, hidden: Any) -> Array:
        variances = jnp.full(len(spots), vol**2)
        if hasattr(model, "_expected_state"):
            now, usual = (model._expected_state(x, (end - time) / 2) for x in (hidden[0], model._initial_state(1)[0]))
            variances = jnp.maximum(variances + now - usual, vol**2 / 16)

        def of_one(control: Any, option: TwoDates, band: Array | None) -> Array:
            def delta(spot: Array, variance: Array) -> Array:
                own, start = option._replace(vol=jnp.sqrt(variance)), jnp.where(time < option.first, time, 0.0)
                value = own.european if band is None else lambda *point: control._value(own, band, *point)
                return jax.jacfwd(lambda spot: value(start, spot))(spot)

            first, second = jax.vmap(lambda spot, variance: jax.jvp(lambda x: delta(x, variance), (spot,), (spot,)))(
                spots, variances
            )
            return jnp.where(time < option.first, jnp.nan_to_num(jnp.stack([first, jnp.clip(second, -50, 50)])), 0.0)

        return jnp.concatenate(list(map(of_one, controls, options, bands)))

    return sizes
