"""The verb `calibrate`."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._inputs import Number, all_hold, enforce, epsilon, is_traced, known, replaced, rules_of
from jaxmc.core._optimum import Problem, optimum, slopes_of
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.formulas._implied import implied_deviation, time_value
from jaxmc.models._fourier import fourier_time_values
from jaxmc.models._model import Model
from jaxmc.models._quotes import Places, Quotes, checked_quotes
from jaxmc.models._rough import RoughBergomi
from jaxmc.models._term_structure import TermStructure, values_of
from jaxmc.verbs._request import checked_model
from jaxmc.verbs._simulated_quotes import simulated_time_values

_RANGES = {
    **dict.fromkeys(("v0", "theta", "variance"), (1e-6, 25.0)),
    "hurst": (1e-2, 0.5),
    "eta": (1e-2, 6.0),
    **dict.fromkeys(("vol", "jump_vol"), (1e-4, 5.0)),
    **dict.fromkeys(("kappa", "jump_rate"), (1e-4, 200.0)),
    **dict.fromkeys(("vol_of_vol", "nu"), (1e-4, 30.0)),
}
"""The search keeps these parameters within these bounds, on a scale of logarithms."""

_USUAL = {
    "kappa": (2.0, 6.0),
    "vol_of_vol": (0.7, 1.0),
    "rho": (-0.5, -0.5),
    "jump_rate": (0.3, 1.5),
    "jump_mean": (-0.2, -0.05),
    "jump_vol": (0.2, 0.1),
    "nu": (0.1, 0.6),
    "hurst": (0.1, 0.3),
    "eta": (1.5, 1.0),
}
"""Two more starts, in case the user's leads to a poor valley."""

_LEANING = 2e-3
"""The error in vol points that weighs as much as a parameter's being e times the first usual one. Where the quotes
leave parameters open, that settles them, so that the fit and its derivatives do not depend on the search's path."""


class Calibration(NamedTuple):
    """The fitted `model`, its implied vol less the quoted one for each quote, and whether the search `converged`."""

    model: Any
    errors: Float[Array, " quotes"]
    converged: Number

    def _rows(self) -> Rows:
        found = {name: values_of(getattr(self.model, name)) for name in _names(self.model)}
        found |= {"rms_error": np.sqrt(np.mean(np.square(self.errors))), "converged": self.converged}
        return [{"name": name, "value": float(value)} for name, value in found.items()]

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)


def _names(model: Model) -> list[str]:
    return [name for name in vars(model) if name in (*_RANGES, "rho", "jump_mean")]


def _with(model: Any, values: dict[str, Number]) -> Any:
    """A term structure keeps its times."""
    curves = {name: own for name in values if isinstance(own := getattr(model, name), TermStructure)}
    return replaced(
        model, **values | {name: replaced(x, values=values[name] + 0 * x.values) for name, x in curves.items()}
    )


def _model_at(point: Array, model: Any) -> Any:
    """Every point is a valid model."""
    shapes = [np.shape(values_of(getattr(model, name))) for name in _names(model)]
    parts = map(jnp.reshape, jnp.split(point, np.cumsum(list(map(math.prod, shapes)))[:-1]), shapes)
    free, values = dict(zip(_names(model), parts, strict=True)), {}
    for name, value in free.items():
        low, high = np.log(_RANGES.get(name, (1, 1)))
        bounded = jnp.exp(low + (high - low) * jax.nn.sigmoid(4 * value / (high - low))) if high > low else None
        values[name] = jnp.tanh(value) if bounded is None else bounded
    if "nu" in free:
        most = model._room / values["nu"]
        values["theta"] = -most * jnp.expm1(-free["theta"] / most) - values["vol"] ** 2 / 2
    return _with(model, values)


def _point_of(model: Any) -> Array:
    """A parameter at or near its bound is moved inside, where the search can feel it."""
    free = {}
    for name in _names(model):
        value, (low, high) = values_of(getattr(model, name)), np.log(_RANGES.get(name, (1, 1)))
        if name == "theta" and hasattr(model, "nu"):
            most = model._room / jnp.clip(model.nu, *_RANGES["nu"])
            free[name] = -most * jnp.log1p(-jnp.minimum((value + model.vol**2 / 2) / most, 0.9))
        elif high > low:
            share = jnp.clip((jnp.log(value) - low) / (high - low), 0.1, 0.95)
            free[name] = (high - low) / 4 * jnp.log(share / (1 - share))
        else:
            free[name] = jnp.arctanh(jnp.clip(value, -0.95, 0.95))
    return jnp.hstack(list(free.values()))


def _usual(model: Any, vols: Array, row: int) -> Array:
    vol = jnp.mean(vols)
    usual = {"v0": vol**2, "variance": vol**2, "vol": 0.8 * vol, "theta": -0.2 if hasattr(model, "nu") else vol**2}
    guess = usual | {name: pair[row] for name, pair in _USUAL.items()}
    return _point_of(_with(model, {name: guess[name] for name in _names(model)}))


def _starts(data: tuple[Any, Array], places: Places) -> Array:
    return jnp.stack([_point_of(data[0]), *(_usual(*data, row) for row in range(2))])


def _least_value() -> float:
    """A smaller share of the forward is lost in the rounding of a Fourier integral."""
    return 20 * epsilon() ** 0.85


def _moneyness(model: Model, places: Places) -> Array:
    return jnp.log(np.array(places.strikes) / model._resolved()._forward(np.array(places.maturities)))


def _time_values(model: Model, places: Places) -> Array:
    """For a forward of one. Of a cash dividend, the share of the life that has passed by its date is added to the
    strike, and the rest is taken off the spot (Bos and Vandermark 2002)."""
    values = fourier_time_values if hasattr(model, "_log_moment") else simulated_time_values
    if not model._pays_cash:
        return values(model, *places.slices(), _moneyness(model, places))
    model, maturities = model._resolved(), np.array(places.maturities)
    dates, cash = model._dividends().T
    late = replaced(model, dividends=jnp.stack([dates, cash * dates], axis=1))._paid_by(maturities) / maturities
    forwards = model._forward(maturities)
    moneyness = jnp.log((np.array(places.strikes) + late) / (forwards + late))
    return values(model, *places.slices(), moneyness) * (1 + late / forwards)


def _terms(point: Array, data: tuple[Any, Array], places: Places) -> tuple[Array, Array]:
    """In vol points."""
    values = _time_values(_model_at(point, data[0]), places)
    seen = jnp.where(frozen(values) > _least_value(), values, _least_value())
    found = implied_deviation(_moneyness(data[0], places), seen) / np.sqrt(places.maturities)
    return 100 * (jnp.where(jnp.isnan(values), jnp.nan, found) - data[1]), _LEANING * (point - _usual(*data, 0))


def calibrate(model: Model, quotes: Quotes) -> Calibration:
    """Fits a model to quotes, by least squares in implied vol. Its spot, rate and dividends stay as they are.

    The search starts from `model` and from usual parameters, and keeps the best. Parameters stay valid, and those
    that the quotes leave open stay near usual values. The result can be differentiated by the quotes and the market, so
    `jax.grad` of a price under it gives vega by quote.

    Args:
        model: a `Heston`, `Bates`, `Merton`, `VarianceGamma` or `NormalInverseGaussian`; or a `RoughBergomi`, whose
            prices are simulated on fixed draws. Each piece of its `variance` is fitted, if that is a `TermStructure`.
        quotes: `Quotes`.

    Returns:
        `.model`, `.errors` (its implied vol less the quoted one, for each quote) and `.converged`. If the search did
        not converge, there is also an `AccuracyWarning`.

    Examples:
        >>> quotes = jm.Quotes(1, [80, 90, 100, 110, 120], [0.26, 0.23, 0.21, 0.195, 0.19])
        >>> fitted = jm.calibrate(jm.Merton(100, 0.03, 0.2, 0.5, -0.1, 0.1), quotes)
        >>> bool(abs(fitted.errors).max() < 0.005)
        True
    """
    checked_model(model)
    if not (isinstance(model, RoughBergomi) or hasattr(model, "_log_moment")):
        raise InputError(
            f"model is a {type(model).__name__}; give a Heston, Bates, Merton, VarianceGamma or NormalInverseGaussian "
            "or a RoughBergomi, or use LocalVol.from_quotes"
        )
    places, rules = checked_quotes(quotes)._places, [*rules_of((model, quotes)), *quotes._market_rules(model)]
    enforce(rules)
    if np.ndim(quotes.vols) > 1:
        raise InputError(f"vols has shape {np.shape(quotes.vols)}; give a flat sequence, and use jax.vmap for a batch")
    found = optimum(*_problem(model, quotes))
    spoilt = jnp.where(all_hold(rules), 0.0, jnp.nan) if is_traced(rules) else 0.0
    fitted, errors = _fitted(found.point + spoilt, model), found.residuals[: len(quotes)] / 100 + spoilt
    if (misses := known(errors)) is not None:
        _warn(places, np.asarray(misses), known(found.settled), known(_moneyness(model, places)), known(quotes.vols))
    return Calibration(fitted, errors, found.settled > 0)


_fitted, _fitted_slopes = jax.jit(_model_at), jax.jit(jax.jacfwd(_model_at))


def _problem(model: Model, quotes: Quotes) -> tuple[Problem, tuple[Model, Number]]:
    tries = 2 + hasattr(model, "jump_rate")
    return Problem(_terms, _starts, quotes._places, 1e-5, 2000, tries), (model, quotes.vols)


def parameter_slopes(start: Model, quotes: Quotes) -> tuple[Model, Float[np.ndarray, "parameters quotes"]]:
    """For concrete numbers: the derivatives of what `calibrate` fits from this start, a row for each parameter, by the
    leaves of the start, and by the quotes."""
    problem = _problem(start, quotes)
    by_point = _fitted_slopes(optimum(*problem).point, start)
    rows = np.stack([getattr(by_point, name) for name in _names(start)])
    return jax.tree.map(lambda x: np.tensordot(rows, x, 1), slopes_of(*problem))


def _warn(places: Places, errors: np.ndarray, settled: Number, moneyness: Number, vols: Number) -> None:
    faint = np.flatnonzero(time_value(moneyness, (vols + errors) * np.sqrt(places.maturities)) < 2 * _least_value())
    troubles = [f"the search did not converge, and stopped {100 * np.sqrt(np.mean(errors**2)):.2f} vol points off"]
    troubles = troubles * (not settled) + [
        f"{len(faint)} options, such as {places.named(index)}, are worth too little under the fit to have an implied "
        "vol, so their errors are upper bounds"
        for index in faint[:1]
    ]
    for trouble in troubles:
        warnings.warn(f"calibrate: {trouble}", AccuracyWarning, stacklevel=3)
