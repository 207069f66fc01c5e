"""One underlying's model, from its terms and its quotes, and how that moves with each quote."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmc.books._market_tables import HESTON, JUMPS, Asset
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import replaced
from jaxmc.models import Bates, BlackScholes, Heston, LocalVol, Quotes
from jaxmc.models._model import Model
from jaxmc.models._term_structure import integral
from jaxmc.verbs._calibrate import calibrate, parameter_slopes

MODELS = ("flat", "local-vol", "heston", "bates")


class Fit(NamedTuple):
    """`slopes()` are those of the model's vol parameters by the quotes or, without any, by the underlying's vol.
    `errors` are the model's implied vols less the quotes."""

    model: Model
    slopes: Callable[[], Float[np.ndarray, "parameters quotes"]]
    errors: np.ndarray | None = None
    troubles: tuple[str, ...] = ()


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


def carry_of(asset: Asset, rate: Any, keeps_cash: bool) -> dict[str, Any]:
    """The arguments that every model takes. Cash that cannot be kept becomes the share that gives the same forward."""
    terms = {"spot": asset.terms["spot"], "rate": rate, "dividend_yield": asset.terms.get("dividend_yield", 0.0)}
    cash, shares = asset.terms.get("dividends", []), dict(asset.terms.get("proportional_dividends", []))
    if cash and keeps_cash and not shares:
        return terms | {"dividends": cash}
    for time, amount in cash:
        kept = np.prod([1 - share for earlier, share in shares.items() if earlier <= time])
        forward = terms["spot"] * kept * np.exp(integral(rate, 0.0, time) - terms["dividend_yield"] * time)
        shares[time] = 1 - (1 - shares.get(time, 0.0)) * (1 - amount / forward)
    return terms | {"proportional_dividends": sorted(shares.items())}


def _needed(asset: Asset, names: tuple[str, ...], kind: str) -> dict[str, float]:
    if missing := [name for name in names if name not in asset.terms]:
        raise InputError(f"model {kind} needs quotes for {asset.name}, or its {', '.join(missing)}; add them")
    return {name: asset.terms[name] for name in names}


def _moved(asset: Asset, vol_move: float) -> Quotes:
    assert asset.quotes is not None
    return Quotes(asset.quotes.maturities, asset.quotes.strikes, np.maximum(asset.quotes.vols + vol_move, 1e-3))


def flat_fit(asset: Asset, carry: dict[str, Any], vol_move: float, maturity: float, strike: float) -> Fit:
    if asset.quotes is None:
        vol, slopes = max(_needed(asset, ("vol",), "flat")["vol"] + vol_move, 0.0), np.ones(1)
    else:
        vol, slopes = implied_at(_moved(asset, vol_move), maturity, strike)
    return Fit(BlackScholes(vol=vol, **carry), lambda: slopes[None])


def _with_troubles(fitting: Callable[[], Any]) -> tuple[Any, tuple[str, ...]]:
    with warnings.catch_warnings(record=True, action="always") as raised:
        found = fitting()
    return found, tuple(dict.fromkeys(str(warning.message) for warning in raised or ()))


def local_fit(asset: Asset, carry: dict[str, Any], vol_move: float, shape: tuple[int, ...]) -> Fit:
    model, troubles = _with_troubles(lambda: LocalVol.from_quotes(_moved(asset, vol_move), **carry))
    surface = model.vol
    return Fit(replaced(model, vol=surface._nodes(shape)), lambda: surface._slopes(shape), surface.errors, troubles)


def stochastic_fit(asset: Asset, carry: dict[str, Any], vol_move: float, kind: str) -> Fit:
    """With quotes, any parameters that are given only start the search."""
    names, build = (HESTON, Heston) if kind == "heston" else ((*HESTON, *JUMPS), Bates)
    if asset.quotes is None:
        given = _needed(asset, names, kind)
        root = max(given["v0"] ** 0.5 + vol_move, 0.0)
        given["v0"] = root**2 if vol_move else given["v0"]
        return Fit(build(**carry, **given), lambda: 2 * root * np.eye(len(names), 1))
    quotes = _moved(asset, vol_move)
    variance = float(np.median(quotes.vols)) ** 2
    usual = (variance, 1.5, variance, 0.6, -0.6, 0.2, -0.1, 0.15)
    start = build(**carry, **{name: asset.terms.get(name, value) for name, value in zip(names, usual, strict=False)})
    found, troubles = _with_troubles(lambda: calibrate(start, quotes))
    model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[()], found.model)
    return Fit(
        model, lambda: np.stack(list(parameter_slopes(start, quotes).values())), np.asarray(found.errors), troubles
    )
