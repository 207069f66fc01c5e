"""One underlying's model, from its terms and its quotes, and how that moves with each quote."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmc.books.markets._assets import Asset
from jaxmc.books.markets._carry import Carry
from jaxmc.books.markets._headers import HESTON, JUMPS
from jaxmc.books.markets._moves import carry_numbers
from jaxmc.contracts import European
from jaxmc.contracts._struck import Vanilla
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Rule, enforce, replaced
from jaxmc.core._programs import call
from jaxmc.formulas._implied import time_value, value_slope
from jaxmc.models import Bates, BlackScholes, Heston, LocalVol, Quotes, StochasticLocalVol
from jaxmc.models._forward_equation import flat_vol_with_cash
from jaxmc.models._model import Model
from jaxmc.models._quotes import forward_rule
from jaxmc.verbs._calibrate import calibrate, parameter_slopes

MODELS = ("flat", "local-vol", "heston", "bates", "slv")

WORST_FIT = 1.5
"""In vol points, and in root mean square."""

_SAME_DAY = 0.5 / 365


class Fit(NamedTuple):
    """`slopes()` are those of the model's vol parameters by the quotes or, without any, by the underlying's vol; and
    then, if a search found them, by its `carry_numbers`. `errors` are the model's implied vols less the quotes."""

    model: Model
    slopes: Callable[[], Float[np.ndarray, "parameters inputs"]]
    errors: np.ndarray | None = None
    troubles: tuple[str, ...] = ()


class Mark(NamedTuple):
    """What takes a quoted option's value from the fit's to the quote's, and that value's slope by each quote.
    `value` gives it under any carry."""

    shift: float
    vegas: Float[np.ndarray, " quotes"]
    value: Callable[[Carry], float]


def _hats(point: float, knots: np.ndarray) -> np.ndarray:
    """The weights of straight interpolation, flat beyond the ends. Equal knots share theirs."""
    distinct, places, counts = np.unique(knots, return_inverse=True, return_counts=True)
    return (np.array([np.interp(point, distinct, row) for row in np.eye(len(distinct))]) / counts)[places]


def implied_at(quotes: Quotes, maturity: float, strike: float) -> tuple[float, Float[np.ndarray, " quotes"]]:
    """An implied vol, straight in the strike and in total variance, and its derivatives by the quotes."""
    (times, slices), weights = quotes._places.slices(), np.zeros(len(quotes))
    for row in range(len(times)):
        weights[slices == row] = _hats(strike, quotes.strikes[slices == row])
    vols, maturity = np.bincount(slices, weights * quotes.vols), float(np.clip(maturity, times[0], times[-1]))
    shares = _hats(maturity, times) * times / maturity
    vol = float(np.sqrt(shares @ vols**2))
    return vol, (shares * vols)[slices] * weights / vol


def fit_sizes(errors: np.ndarray) -> dict[str, float]:
    """In vol points."""
    return {"rms_error": 100 * float(np.sqrt(np.mean(errors**2))), "largest_error": 100 * float(np.abs(errors).max())}


def misfit(quotes: Quotes, errors: np.ndarray, maturity: float | None = None) -> str | None:
    """How a fit is too far off to be relied on: over all its quotes, or over those around a `maturity`."""
    errors = np.maximum(np.abs(errors) - quotes.spreads / 2, 0.0)
    (times, slices), sizes = quotes._places.slices(), {"": fit_sizes(errors)["rms_error"]}
    if maturity is not None:
        squares = np.bincount(slices, errors**2) / np.bincount(slices)
        sizes[" at this maturity"] = 100 * np.sqrt(np.interp(maturity, times, squares))
    limit = f"and the limit is {WORST_FIT:g}; check the quotes, or choose another model"
    found = (f"{size:.2f} vol points off{where}, {limit}" for where, size in sizes.items() if not size <= WORST_FIT)
    return next(found, None)


def mark_of(fit: Fit, quotes: Quotes, contract: Any, vol_move: float) -> Mark | None:
    """For a call or a put that is itself quoted. No smooth surface meets each of many close quotes that are noisy."""
    if not (isinstance(contract, European) and isinstance(contract.payoff, Vanilla)) or fit.errors is None:
        return None
    life, strike = float(contract.maturity), float(contract.payoff.strike)
    own = np.isclose(quotes.strikes, strike, 1e-9, 0) & (np.abs(quotes.maturities - life) < min(_SAME_DAY, life))
    if not own.any():
        return None
    model, shares, root = fit.model._resolved(), own / own.sum(), np.sqrt(life)
    forward, vol = model._forward(life), shares @ _moved(quotes, vol_move).vols
    moneyness, unit = np.log(strike / forward), model._discount(life) * forward
    quoted, fitted = (time_value(moneyness, x * root) for x in (vol, vol + shares @ fit.errors))
    sign, vega = contract.payoff._sign, float(unit * root * value_slope(moneyness, vol * root))

    def value(carry: Carry) -> float:
        forward, deviation = carry.forward(np.array(life)), vol * root
        scores = sign * (np.log(forward / strike) / deviation + np.array([deviation, -deviation]) / 2)
        chances = [math.erfc(-score / 2**0.5) / 2 for score in scores]
        return float(sign * carry.discount(np.array(life)) * (forward * chances[0] - strike * chances[1]))

    return Mark(float(unit * (quoted - fitted)), vega * shares, value)


def _needed(asset: Asset, names: tuple[str, ...], kind: str) -> dict[str, float]:
    if missing := [name for name in names if name not in asset.terms]:
        raise InputError(f"model {kind} needs quotes for {asset.name}, or its {', '.join(missing)}; add them")
    return {name: asset.terms[name] for name in names}


def _moved(quotes: Quotes, vol_move: float) -> Quotes:
    return Quotes(quotes.maturities, quotes.strikes, np.maximum(quotes.vols + vol_move, 1e-3), spreads=quotes.spreads)


def flat_fit(asset: Asset, carry: dict[str, Any], vol_move: float, maturity: float, strike: float) -> Fit:
    if asset.quotes is None:
        vol, slopes = max(_needed(asset, ("vol",), "flat")["vol"] + vol_move, 0.0), np.ones(1)
    else:
        vol, slopes = implied_at(_moved(asset.quotes, vol_move), maturity, strike)
    model = BlackScholes(vol=vol, **carry)
    if asset.quotes is not None and model._pays_cash and maturity >= model.dividends[0, 0]:
        enforce([forward_rule(model, maturity)])
        vol, slope = map(float, call(flat_vol_with_cash, (model._resolved(), maturity, strike)))
        model, slopes = replaced(model, vol=np.float64(vol)), slope * slopes
    return Fit(model, lambda: slopes[None])


def _with_troubles(fitting: Callable[[], Any]) -> tuple[Any, tuple[str, ...]]:
    with warnings.catch_warnings(record=True, action="always") as raised:
        found = fitting()
    return found, tuple(dict.fromkeys(str(warning.message) for warning in raised or ()))


def _side_by_side(by_carry: Any, by_quote: np.ndarray) -> np.ndarray:
    return np.hstack([by_quote, carry_numbers(by_carry, by_quote.shape[:1])])


def local_fit(asset: Asset, carry: dict[str, Any], vol_move: float, shape: tuple[int, ...]) -> Fit:
    assert asset.quotes is not None
    quotes = _moved(asset.quotes, vol_move)
    model, troubles = _with_troubles(lambda: LocalVol.from_quotes(quotes, **carry))
    surface = model.vol

    def slopes() -> np.ndarray:
        rows = surface._slopes(shape)
        return _side_by_side(rows, rows.quotes.vols)

    return Fit(replaced(model, vol=surface._nodes(shape)), slopes, np.asarray(surface.errors), troubles)


def stochastic_fit(asset: Asset, carry: dict[str, Any], vol_move: float, kind: str) -> Fit:
    """With quotes, any parameters that are given only start the search."""
    names, build = (HESTON, Heston) if kind == "heston" else ((*HESTON, *JUMPS), Bates)
    if asset.quotes is None:
        given = _needed(asset, names, kind)
        root = max(given["v0"] ** 0.5 + vol_move, 0.0)
        given["v0"] = root**2 if vol_move else given["v0"]
        return Fit(build(**carry, **given), lambda: 2 * root * np.eye(len(names), 1))
    quotes = _moved(asset.quotes, vol_move)
    variance = float(np.median(quotes.vols)) ** 2
    usual = (variance, 1.5, variance, 0.6, -0.6, 0.2, -0.1, 0.15)
    start = build(**carry, **{name: asset.terms.get(name, value) for name, value in zip(names, usual, strict=False)})
    found, troubles = _with_troubles(lambda: calibrate(start, quotes))
    model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[()], found.model)
    return Fit(model, lambda: _side_by_side(*parameter_slopes(start, quotes)), np.asarray(found.errors), troubles)


def mixed_fit(asset: Asset, carry: dict[str, Any], vol_move: float, shape: tuple[int, ...]) -> Fit:
    """The variance has the market's five parameters, or else a Heston fit's. Its vol of vol is times `mixing`."""
    if asset.quotes is None:
        raise InputError("model slv needs quotes, to which its leverage is fitted; add them")
    local, shares = (
        local_fit(asset, carry, vol_move, shape),
        np.where(np.array(HESTON) == "vol_of_vol", asset.terms.get("mixing", 1.0), 1.0),
    )
    enforce([Rule("mixing", shares, (shares >= 0) & (shares <= 1), "give a share of the vol of vol, from 0 to 1")])
    heston = None if asset.terms.keys() >= set(HESTON) else stochastic_fit(asset, carry, vol_move, "heston")
    terms = [asset.terms[name] if heston is None else getattr(heston.model, name) for name in HESTON]
    assert isinstance(local.model, LocalVol)
    model = StochasticLocalVol(local.model, *(shares * terms))

    def slopes() -> np.ndarray:
        by_nodes = local.slopes()
        return np.vstack(
            [by_nodes, 0 * by_nodes[: len(HESTON)] if heston is None else shares[:, None] * heston.slopes()]
        )

    return Fit(model, slopes, local.errors, (*local.troubles, *_with_troubles(model._resolved)[1]))
