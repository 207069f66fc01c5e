"""Pictures of what the methods do. Each function returns a matplotlib `Figure`; call its `savefig` to keep it."""

import time as _time
import warnings as _warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmc import methods as _methods
from jaxmc.contracts import European, KnockIn
from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._knocks import Knock
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._inputs import Number, choice, numbers
from jaxmc.methods._choice import fitting_methods
from jaxmc.models._quotes import Quotes, checked_quotes
from jaxmc.sampling import PseudoRandom
from jaxmc.verbs._exercise import exercise_boundary
from jaxmc.verbs._greeks import NAMES
from jaxmc.verbs._greeks import greeks as _greeks
from jaxmc.verbs._hitting_times import hitting_times
from jaxmc.verbs._notes import note_outcomes
from jaxmc.verbs._price import price
from jaxmc.verbs._request import requests

__all__ = ["barrier", "boundary", "convergence", "fit", "greeks", "outcomes", "tuning", "vegas"]


def _figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Any, list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError:
        raise ModuleNotFoundError("plots need matplotlib; install it with: pip install matplotlib") from None
    figure = Figure(figsize=(4 + 3.5 * columns, 1.7 + 2.6 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _resolved(contract: Any, model: Any) -> tuple[Any, Any]:
    (request,) = requests([contract], model, 0, None, None, None, None)
    return request.contract, request.model


def barrier(contract: Any, model: Any, key: Any = 0, *, method: Any = None, paths: int = 4096) -> Any:
    """A contract's barriers, the first hits of some paths with their histogram, and the contours that found them.

    By default `method` is a `ContourBridge` where one fits, and else `Dirichlet`, which has no contours.
    """
    terms, model = _resolved(contract, model)
    if not isinstance(terms, Barrier):
        raise InputError(f"contract is a {type(contract).__name__}, which has no barrier to draw")
    if isinstance(terms, Knock):
        watch = {name: getattr(terms, name) for name in ("lower", "upper", "dates", "window")}
        terms = KnockIn(European(lambda spot: 0.0, terms.maturity), **watch)._resolved()
    figure, (axes, below) = _figure(2, 1, sharex=True, height_ratios=(4, 1))
    if method is None:
        smooth = _methods.ContourBridge._fits(terms, model) and terms._smoothly_watched()
        method = _methods.ContourBridge(core=12) if smooth else _methods.Dirichlet()
    hits, times = hitting_times(terms, model, key, method=method, paths=paths), np.asarray(terms._times(1001))
    times = times[np.asarray(terms._watched(times))]
    levels = np.array([curve(times) for _, curve in terms._sides()])
    if hits.contours is not None:
        lines = axes.plot(times, np.outer(np.exp(hits.growth * times), hits.contours), color="0.75", linewidth=0.7)
        lines[0].set_label("contours")
    axes.plot(times, levels.T, "-" if terms.dates is None else "_", color="C0", linewidth=2)[0].set_label("barrier")
    hit = np.isfinite(hits.times)
    axes.plot(hits.times[hit][:400], hits.spots[hit][:400], ".", color="C3", alpha=0.5, label="first hits")
    axes.plot(0, model.spot, "ko", label="spot")
    shown = np.concatenate([levels.ravel(), [model.spot], hits.spots[hit][:400]])
    margin = 0.25 * np.ptp(shown) + 0.01 * model.spot
    axes.set(ylim=(shown.min() - margin, shown.max() + margin), ylabel="spot", title=f"{hit.mean():.0%} of paths hit")
    axes.legend(frameon=False, ncols=4, loc="lower center")
    below.hist(np.asarray(hits.times[hit]), bins=80, range=(0, float(terms.maturity)), color="C3", alpha=0.7)
    below.set(xlabel="years", ylabel="hits")
    return figure


def boundary(contract: Any, model: Any, key: Any = 0, *, method: Any = None) -> Any:
    """The exercise region of an American or Bermudan option, and the probability of exercise by each time."""
    figure, (axes, below) = _figure(2, 1, sharex=True, height_ratios=(3, 1))
    found = exercise_boundary(contract, model, key, method=method)
    axes.plot(found.times, found.levels, ".-", label="exercise boundary")
    axes.axhline(float(contract.payoff.strike), color="0.6", linestyle="--", label="strike")
    axes.plot(0, model.spot, "ko", label="spot")
    axes.plot(found.times, np.where(found.far_levels > 0, found.far_levels, np.nan), ".-", color="C0")
    limits = axes.get_ylim()
    axes.fill_between(found.times, found.levels, np.clip(found.far_levels, *limits), alpha=0.15, label="exercise")
    axes.set(ylim=limits, ylabel="spot")
    axes.legend(frameon=False)
    below.step(found.times, np.cumsum(found.probabilities.value), where="post")
    below.set(xlabel="years", ylabel="exercised by then")
    return figure


def greeks(
    contract: Any,
    model: Any,
    key: Any = 0,
    *,
    spots: Number = None,
    names: Sequence[str] = ("price", "delta", "gamma", "vega", "rho", "theta"),
    **options: Any,
) -> Any:
    """The price and some Greeks against the spot, with 95% bands. `options` are those of `jaxmc.greeks`."""
    terms, model = _resolved(contract, model)
    if np.ndim(model.spot):
        raise InputError("model has several assets; a plot against the spot needs one")
    names = [choice("names", name, NAMES) for name in ([names] if isinstance(names, str) else names)]
    spots = model.spot * np.linspace(0.75, 1.25, 41) if spots is None else numbers("spots", spots)
    figure, panels = _figure(-(-len(names) // 3), min(len(names), 3), sharex=True)
    options = options if "tolerance" in options else {"paths": 2**13, **options}
    found = [_greeks(terms, model._shifted(spot - model.spot, 0.0, 0.0), key, which=names, **options) for spot in spots]
    for axes, name in zip(panels, names, strict=False):
        axes.set(title=name, xlabel="spot")
        if name in found[0].refused:
            axes.text(0.5, 0.5, "refused for this contract", ha="center", transform=axes.transAxes)
            continue
        estimates = [getattr(each, name) for each in found]
        axes.fill_between(spots, *np.array([estimate.interval() for estimate in estimates]).T, alpha=0.3)
        axes.plot(spots, [estimate.value for estimate in estimates])
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    return figure


def convergence(
    contract: Any, model: Any, key: Any = 0, *, methods: Mapping[str, Any] | None = None, seconds: float = 1.0
) -> Any:
    """Standard error plus bias against warm time, doubling the paths until a run takes `seconds`.

    `methods` maps labels to methods: by default all that fit and draw paths, and the first of them with pseudo-random
    draws too.
    """
    terms, model = _resolved(contract, model)
    figure, (axes,) = _figure()
    chosen = methods or {kind.__name__: kind() for kind in fitting_methods(terms, model) if kind._simulates}
    runs: list[tuple[str, Any, Any]] = [(label, method, None) for label, method in chosen.items()]
    if methods is None:
        runs.append((f"{runs[0][0]}, pseudo-random", runs[0][1], PseudoRandom()))
    for label, method, sampler in runs:
        points: list[tuple[float, float]] = []
        for doublings in (11, *range(11, 25)):
            start = _time.perf_counter()
            with _warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                estimate = price(terms, model, key, method=method, paths=2**doublings, sampler=sampler)
            points.append((_time.perf_counter() - start, float(estimate.stderr + estimate.bias)))
            if len(points) > 2 and points[-1][0] > seconds:
                break
        # The first run compiled.
        axes.loglog(*np.array(points[1:]).T, "o-", markersize=4, label=label)
    axes.set(xlabel="seconds", ylabel="standard error plus bias")
    axes.legend(frameon=False)
    return figure


def outcomes(contract: Any, model: Any, key: Any = 0, **options: Any) -> Any:
    """The probability that a note ends on each date, and at a loss. `options` are those of `note_outcomes`."""
    figure, (axes,) = _figure()
    found = note_outcomes(contract, model, key, **options)
    width = 0.7 * np.diff(found.dates, prepend=0.0)[np.asarray(found.dates) > 0].min(initial=1.0)
    axes.bar(found.dates, found.ends.value, width, label="ends")
    axes.bar(found.dates[-1], found.knock_in.value, width, color="C3", label="ends knocked in")
    axes.axvline(float(found.life.value), color="0.4", linestyle="--", label=f"mean life {found.life.value:.2f} years")
    axes.set(xlabel="years", ylabel="risk-neutral probability")
    axes.legend(frameon=False)
    return figure


def fit(quotes: Quotes, errors: Any) -> Any:
    """The quoted smiles as dots and a model's as lines. `errors` is that of `calibrate`, or a `LocalVol`'s `vol`."""
    figure, (axes,) = _figure()
    fitted = checked_quotes(quotes).vols + _by_quote("errors", errors, quotes)
    for label, own in _smiles(quotes):
        (line,) = axes.plot(quotes.strikes[own], 100 * fitted[own], label=label)
        axes.plot(quotes.strikes[own], 100 * quotes.vols[own], "o", color=line.get_color(), markersize=3)
    axes.set(xlabel="strike", ylabel="implied vol, %")
    axes.legend(frameon=False)
    return figure


def vegas(risks: Quotes) -> Any:
    """Vega by quote, from the `.model.quotes` of `sensitivities` with 95% bars, or from a gradient's `.quotes`."""
    figure, (axes,) = _figure()
    found = checked_quotes(risks).vols
    values, errors = (
        np.asarray(x) for x in (getattr(found, "value", found), getattr(found, "stderr", 0 * risks.strikes))
    )
    for label, own in _smiles(risks):
        axes.errorbar(
            risks.strikes[own], values[own] / 100, 0.0196 * errors[own], marker="o", markersize=3, label=label
        )
    axes.set(xlabel="strike", ylabel="change in value for one vol point")
    axes.legend(frameon=False)
    return figure


def _by_quote(name: str, values: Any, quotes: Quotes) -> np.ndarray:
    if np.shape(values) != (len(quotes),):
        raise InputError(f"{name} has shape {np.shape(values)}; give one number for each of the {len(quotes)} quotes")
    return np.asarray(values)


def _smiles(quotes: Quotes) -> list[tuple[str, np.ndarray]]:
    order = np.argsort(quotes.strikes)
    return [(f"{time:.3g} years", order[quotes.maturities[order] == time]) for time in np.unique(quotes.maturities)]


def tuning(result: Any) -> Any:
    """The history of a result of `tune`, and the step whose method was kept."""
    if not hasattr(result, "history"):
        raise InputError(f"result is {result!r}; give the result of tune")
    figure, (axes,) = _figure()
    steps, training, held_out, tried = zip(*result.history, strict=True)
    axes.plot(steps, training, ".-", color="0.6", label="as the optimiser saw it")
    axes.plot(steps, held_out, "o-", markersize=4, label="on held-out paths")
    best = [method is result.method for method in tried].index(True)
    axes.plot(steps[best], held_out[best], "*", color="C3", markersize=14, label="kept")
    axes.set(xlabel="step", ylabel="objective")
    axes.legend(frameon=False)
    return figure
