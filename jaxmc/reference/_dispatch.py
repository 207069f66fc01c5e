"""Chooses a deterministic method, and refines it until it is accurate."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.contracts import American, Asian, Bermudan, European, Lookback, PathOption, Recovery
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._flows import Flows
from jaxmc.contracts._knocks import option_of
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._inputs import enforce, is_traced, require_scalars, rules_of
from jaxmc.models import BlackScholes
from jaxmc.models._model import Model
from jaxmc.reference._averages import asian_value
from jaxmc.reference._certain import certain_value
from jaxmc.reference._differences import Solver
from jaxmc.reference._european import european_value
from jaxmc.reference._grid import Slice
from jaxmc.reference._images import applies, closed_form
from jaxmc.reference._terms import Terms, terms_of

_AIM, _ACCEPTABLE = 2e-6, 1e-4
"""Relative changes between refinements at which finite differences stop, and above which they warn at the finest."""


def _checked(contract: Any, model: Any) -> tuple[Any, Any]:
    if not isinstance(contract, Contract):
        raise InputError(f"contract is {contract!r}; give one contract, such as European(Call(100), 1.0)")
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}; give a model such as BlackScholes(spot=100, rate=0.05, vol=0.2)")
    if np.ndim(model.spot):
        raise InputError(f"spot has shape {np.shape(model.spot)}; reference prices are for one asset")
    # JAX remembers the type that it last gave a NumPy array, which in the caller's program may be float32.
    contract, model = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, (contract, model))
    contract, model = contract._resolved(), model._resolved()
    if is_traced((contract, model)):
        raise InputError("contract or model is traced, but reference prices run outside JAX; use jaxmc.price")
    require_scalars((contract, model))
    enforce(rules_of((contract, model)))
    enforce(contract._curve_rules())
    return contract, model


def _by_differences(terms: Terms) -> float:
    values, extrapolated = [Solver(terms, 1).value()], [np.inf]
    paid = [leg(np.array([terms.spot])) for leg in (terms.at_hit, terms.if_hit, terms.if_missed) if leg is not None]
    least = 0.01 * max(np.abs(paid).max(), min(terms.vol * np.sqrt(terms.maturity), 1) * max(terms.strikes, default=0))
    for fineness in (2, 4, 8, 16, 32):
        values.append(Solver(terms, fineness).value())
        extrapolated.append((4 * values[-1] - values[-2]) / 3)
        change, scale = abs(extrapolated[-1] - extrapolated[-2]), max(abs(values[-1]), least)
        if fineness >= 8 and change <= _AIM * scale * (fineness / 8) ** 2:
            return extrapolated[-1]
    if not change <= _ACCEPTABLE * scale:
        message = f"finite differences did not settle: the last refinement moved the value by {change:.2g}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return extrapolated[-1]


def price(contract: Any, model: Model) -> float:
    """Today's value without simulation.

    Under `BlackScholes` on one asset, European options and flat or exponential barriers use closed-form densities, and
    Asians a recursion on the density of the average. The rest use finite differences, refined to about five digits.
    European calls, puts and digitals use a Fourier integral under `Heston`, and a mixture of lognormal laws under the
    models with jumps. An `AccuracyWarning` says when refinement does not settle.

    Returns:
        A float.

    Examples:
        >>> round(jm.reference.price(call, model), 6)
        10.450584
    """
    with jax.enable_x64(True):
        contract, model = _checked(contract, model)
        if contract._style.linear:
            raise InputError("contract is linear, so it needs no reference; jaxmc.price has its formula")
        if not isinstance(model, BlackScholes):
            if model._pays_cash:
                raise InputError("model has cash dividends, with which a reference needs BlackScholes; use jaxmc.price")
            if model._is_dragged:
                raise InputError(f"model is {model._described()}, which no reference method covers; use jaxmc.price")
            return european_value(contract, model)
        if isinstance(contract, Asian) and not model._pays_cash:
            return asian_value(contract, model)
        if model._drop_times() is not None and not isinstance(contract, European):
            raise InputError(
                "model has proportional dividends, with which a reference covers Europeans and Asians only"
            )
        if isinstance(option_of(contract), Asian | Flows | Lookback | PathOption):
            raise InputError("contract depends on the path in a way that no reference method covers; use jaxmc.price")
        if isinstance(contract, Recovery) and contract._timed_terms():
            raise InputError("contract has terms that change with the time of the hit; use jaxmc.price")
        if model._drop_times() is not None and not model._pays_cash:
            model = model._averaged(contract.maturity)
        elif model._drop_times() is not None:
            raise InputError("model has both kinds of dividends, which no reference method covers; use jaxmc.price")
        terms = terms_of(contract, model)
        if terms.vol * np.sqrt(terms.maturity) < 1e-10:
            return certain_value(terms)
        return closed_form(terms) if applies(terms) else _by_differences(terms)


class Boundary(NamedTuple):
    """The edge of the exercise region nearest the strike at each time; NaN where there is no such region."""

    times: np.ndarray
    levels: np.ndarray


def exercise_boundary(contract: American | Bermudan, model: BlackScholes) -> Boundary:
    """The exercise boundary by finite differences: on a Bermudan option's dates, or on the solver's own times.

    Returns:
        `.times` in years, and the critical spots in `.levels`.

    Examples:
        >>> jm.reference.exercise_boundary(jm.Bermudan(jm.Put(100), [0.5, 1]), model).levels.round(1).tolist()
        [90.4, 100.0]
    """
    if not isinstance(contract, American | Bermudan) or not hasattr(contract.payoff, "_sign"):
        raise InputError(f"contract is {contract!r}; give an American or Bermudan call or put")
    if not isinstance(model, BlackScholes) or len(model.proportional_dividends):
        raise InputError(f"model is {type(model).__name__}; this needs BlackScholes, without proportional dividends")
    with jax.enable_x64(True):
        terms = terms_of(*_checked(contract, model))
        sign, strike = contract.payoff._sign, float(contract.payoff.strike)
        if terms.vol * terms.maturity * strike == 0:
            raise InputError("vol, maturity or strike is 0, which leaves no grid to find a boundary on")
        found, payoff = {terms.maturity: strike}, terms.if_missed
        assert payoff is not None

        def observe(time: float, holding: Slice, exercised: np.ndarray | None) -> None:
            places = holding.places[:: int(sign)]
            paid = payoff(np.exp(places))
            surplus = holding.values[:: int(sign)] - paid
            inside = (paid > 0) & (surplus < -1e-7 * paid if exercised is None else exercised[:: int(sign)])
            first = int(np.argmax(inside))
            if not 3 <= first < 0.9 * len(places):
                found[time] = np.nan
                return
            # An American value meets the payoff smoothly, so it is the root of the surplus that is straight.
            pair = [first - 1, first] if exercised is None else [first - 3, first - 2]
            far, near = surplus[pair] if exercised is None else np.sqrt(np.maximum(surplus[pair], 0))
            share = np.clip(far / (far - near), 0, 4) if far > near else 3
            found[time] = np.exp(places[pair[0]] + share * (places[1] - places[0]))

        model = model._averaged(terms.maturity)
        carry = abs(np.log(model.rate / model.dividend_yield)) if model.rate * model.dividend_yield > 0 else 0.0
        reach = min(carry, 4.0) + abs(terms.drift) * terms.maturity
        Solver(terms._replace(spot=strike), 16, reach).value(observe)
    known = np.array(sorted(found))
    if isinstance(contract, Bermudan):
        known = known[np.abs(known[:, None] - terms.exercise).argmin(axis=0)]
    else:
        known = known[known >= terms.exercise]
    return Boundary(known, np.array([found[time] for time in known]))
