"""Where the tables of an early-exercise value have kinks and jumps, and which derivatives those leave right."""

from typing import Any

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._options import log_strike
from jaxmc.contracts._struck import Struck, Vanilla
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.models._black_scholes import BlackScholes, is_plain
from jaxmc.models._model import Model


def refuse_american_digital(option: Any) -> None:
    if option._style.american and option.payoff._jumps:
        raise InputError(
            f"payoff is {type(option.payoff).__name__}, whose American value extrapolation over dates gets wrong; "
            "price it as a Touch with the barrier at the strike, or as a Bermudan"
        )


def pinning(contract: Contract, model: Model) -> tuple[bool, Number]:
    """Whether the value has kinks or jumps in the spot that the European anchor does not take out, and the log level
    that they move with. A fractional power counts, since its second derivative has no mean near the strike."""
    payoff = option_of(contract).payoff
    if not _only_strike_matters(contract, model):
        return True, 0.0
    return (False, 0.0) if not isinstance(payoff, Struck) or isinstance(payoff, Vanilla) else (True, log_strike(payoff))


def market_of(contract: Contract, model: BlackScholes, tilted: bool, lead: Number = 0.0) -> DeflatedMarket:
    """The setting for a contract's tables. A `tilted` measure keeps a growing payoff bounded."""
    option, (pinned, pivot) = option_of(contract), pinning(contract, model)
    tilt = option.payoff._growth() if tilted and not model._pays_cash else 0.0
    anchored = option.payoff._exact_mean and not contract._style.knocks_out and not model._pays_cash
    model = model if is_plain(model) and not pinned else model._with_some_vol()
    return DeflatedMarket(model, option.payoff, option.maturity, tilt, lead, anchored, pinned, pivot)


def _only_strike_matters(contract: Any, model: Model) -> bool:
    return not (contract._watch is not None or model._pays_cash) and contract.payoff._exact_mean


def table_objection(contract: Any, model: Model, derivative: Derivative) -> str | None:
    """Why a derivative of a value that rests on the martingale's tables would be wrong."""
    if derivative.order > 2:
        return "whose derivatives with early exercise are right up to the second only"
    if _only_strike_matters(contract, model):
        return None
    watched = contract._watch is not None
    payoff, gated = option_of(contract).payoff, watched and not contract._smoothly_watched()
    kinks = ["strike", "dividends", "function"] + ["lower", "upper"] * watched
    jumps = ["strike", "payoff.levels", "dividends"] * payoff._may_jump
    jumps += ["lower", "upper", "dividends"] * (gated or (watched and model._pays_cash))
    for parts, allowed, what in ((jumps, 0, "no derivative"), (kinks, 1, "no second derivative")):
        if derivative.times_by(*parts) > allowed:
            names = ", ".join(dict.fromkeys(part for part in parts if derivative.times_by(part)))
            return f"which has {what} by {names} for this contract; differentiate by the other inputs, or use greeks"
    return None
