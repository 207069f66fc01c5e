"""Greeks beside the usual shortcuts, and methods before and after tuning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as jm
from experiments.common import DATES, Scale, market
from experiments.figures import draw_contours, figure
from jaxmc.controls import EarlyBermudan, EuropeanAtExercise
from jaxmc.methods import LeastSquares, SequentialContours


@figure("greeks", "spot", "", panels=2)
def greeks_against_spot(scale: Scale, *panels: Any) -> None:
    """A knock-out on monthly dates. All three estimates have the same number of paths."""
    months, paths = np.arange(1, 13) / 12, scale.paths(2**14)
    contract = jm.KnockOut(jm.European(jm.Call(100), 1), upper=125, dates=months)
    spots = np.linspace(85, 124, 4 if scale.quick else 40)
    growth = jm.sample_paths(market(1.0), months, paths=paths, sampler=jm.PseudoRandom())

    def naive(spot: jax.Array) -> jax.Array:
        alive = jnp.all(spot * growth < 125, axis=1)
        return np.exp(-0.05) * jnp.mean(alive * jnp.maximum(spot * growth[:, -1] - 100, 0))

    def bumped(value: Callable[[Any], Any]) -> tuple[np.ndarray, np.ndarray]:
        down, mid, up = (np.array([value(spot + bump) for spot in spots]) for bump in (-0.5, 0, 0.5))
        return up - down, 4 * (up - 2 * mid + down)

    ours = [jm.greeks(contract, market(spot), which=("delta", "gamma"), paths=paths) for spot in spots]
    lines = {
        ("finite differences", "k-"): bumped(lambda spot: jm.reference.price(contract, market(spot))),
        ("jaxmc", "o"): ([found.delta.value for found in ours], [found.gamma.value for found in ours]),
        ("bumps of 0.5", "x"): bumped(naive),
        ("naive autodiff", "--"): (jax.vmap(jax.grad(naive))(spots), jax.vmap(jax.hessian(naive))(spots)),
    }
    for (label, style), both in lines.items():
        for axes, title, values in zip(panels, ("delta", "gamma"), both, strict=True):
            axes.plot(spots, values, style, markersize=3, label=label)
            axes.set(title=title)
    panels[1].set(ylim=(-0.06, 0.06))


def _with_t1(t1: float) -> LeastSquares:
    return LeastSquares([EuropeanAtExercise(), EarlyBermudan(t1)], rollback=EuropeanAtExercise())


def _deviation(strike: float, t1: float, scale: Scale) -> float:
    """That of one path's value, on a key that tuning does not use."""
    put, options = jm.Bermudan(jm.Put(strike), DATES), {"paths": scale.paths(2**18), "sampler": jm.PseudoRandom()}
    estimate = jm.price(put, market(), 1, method=_with_t1(t1), **options)
    return float(estimate.stderr * np.sqrt(estimate.paths))


def _track(strike: float, start: float, scale: Scale) -> tuple[float, list[float]]:
    result = jm.tune(_with_t1(start), jm.Bermudan(jm.Put(strike), DATES), market(), steps=2 if scale.quick else None)
    return result.method.controls[1].t1, [checkpoint.method.controls[1].t1 for checkpoint in result.history]


def tuned_dates(scale: Scale) -> None:
    print(f"{'strike':>7}{'start':>7}{'tuned':>7}{'deviation':>11}{'at 0.5':>9}{'best on a grid':>16}")
    for strike, starts in scale.some([(85, (0.3, 0.95)), (100, (0.05,)), (115, (0.9,))]):
        grid = [_deviation(strike, t1, scale) for t1 in scale.some(np.arange(4, 16) / 20 + 0.05)]
        for start in scale.some(starts):
            t1 = _track(strike, start, scale)[0]
            tuned, half = (_deviation(strike, date, scale) for date in (t1, 0.5))
            print(f"{strike:7}{start:7}{t1:7.3f}{tuned:11.4f}{half:9.4f}{min(grid):16.4f}", flush=True)


@figure("t1", "t1", "variance of a path's value")
def variance_against_t1(scale: Scale, axes: Any) -> None:
    dates = scale.some(np.arange(1, 20) / 20, 2)
    variances = [_deviation(85, t1, scale) ** 2 for t1 in dates]
    axes.plot(dates, variances, label="64-date put struck at 85")
    best, track = _track(85, 0.3, scale)
    axes.plot(track, np.interp(track, dates, variances), "o:", markersize=4, label="the optimiser's track")
    axes.axvline(best, color="0.6", label=f"kept: {best:.3f}")


@figure("contours", "years", "spot", panels=2)
def contours_before_and_after(scale: Scale, *panels: Any) -> None:
    put, start = jm.American(jm.Put(100), 1), SequentialContours(count=16, extrapolate=False)
    tuned = jm.tune(start, put, market(), steps=2 if scale.quick else None).method
    for axes, name, method in zip(panels, ("before", "after"), (start, tuned), strict=True):
        estimate = jm.price(put, market(), 1, method=method, paths=scale.paths(2**18))
        draw_contours(axes, method)
        axes.plot(*jm.reference.exercise_boundary(put, market()), linewidth=2, label="exercise boundary")
        axes.set(ylim=(70, 110), title=f"{name}: {6.09037 - estimate.value:.4f} short")
        print(name, estimate)


TABLES: dict[str, Callable[[Scale], None]] = {"t1": tuned_dates}
