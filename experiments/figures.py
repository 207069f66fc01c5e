"""The figures, written as PNG files to `experiments/output`. They need matplotlib."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import BARRIERS, Scale, market
from experiments.contour_tables import PERPETUAL_BOUNDARY, contours, on_dates
from experiments.exercise_tables import put
from jaxmc.methods import ContourBridge, CriticalBoundary

FIGURES: dict[str, Callable[[Scale], None]] = {}
OUTPUT = Path(__file__).parent / "output"
TIMES = np.linspace(0, 1, 400)


def figure(number: str, x: str, y: str, panels: int = 1) -> Callable[..., None]:
    def register(draw: Callable[..., None]) -> None:
        @functools.wraps(draw)
        def run(scale: Scale) -> None:
            from matplotlib.figure import Figure

            sheet = Figure(figsize=(2 + 4 * panels, 4), layout="constrained")
            all_axes = sheet.subplots(1, panels, squeeze=False)[0]
            draw(scale, *all_axes)
            for axes in all_axes:
                axes.set(xlabel=x, ylabel=y)
                if axes.get_legend_handles_labels()[0]:
                    axes.legend()
            path = OUTPUT / f"figure-{number}.png"
            path.parent.mkdir(exist_ok=True)
            sheet.savefig(path, dpi=120)
            print(path)

        FIGURES[f"figure-{number}"] = run

    return register


@figure("3.2", "years", "density of the hitting time")
def hitting_densities(scale: Scale, axes: Any) -> None:
    time, gap = np.linspace(0.01, 30, 600), np.log(100 / 70)
    for growth in (0.06, 0.0):
        drift = growth - 0.03
        ever = min(np.exp(2 * gap * drift / 0.04), 1)
        density = ever * jm.formulas.inverse_gaussian_pdf(time, gap / abs(drift), gap**2 / 0.04)
        axes.plot(time, density, label=f"growth {growth}: hit with probability {ever:.2f}")


@figure("3.3", "years", "spot")
def bridge_contours(scale: Scale, axes: Any) -> None:
    barrier = BARRIERS["sine up"]
    hits = jm.hitting_times(jm.Touch(5, 1, lower=barrier), market(85), method=ContourBridge(core=9), paths=256)
    axes.plot(TIMES, np.outer(np.exp(hits.growth * TIMES), hits.contours), color="0.7", linewidth=0.8)
    axes.plot(TIMES, barrier(TIMES), label="barrier")
    axes.plot(hits.times, hits.spots, ".", label="first hits")
    axes.set(ylim=(60, 110), title="Core contours, from the first bounding one to the last")


@figure("3.5", "years", "density of the bridged hitting time")
def bimodal_bridge(scale: Scale, axes: Any) -> None:
    draws = jm.sampling.inverse_gaussian_bridge(0, np.log(70.2 / 70), np.log(70 / 69.8), 0.01, 0.2, scale.paths(10**6))
    axes.hist(0.25 + draws, 200, density=True, log=True)


@figure("5.1", "exercise dates", "American less Bermudan value")
def bermudan_convergence(scale: Scale, axes: Any) -> None:
    counts, american = 2 ** np.arange(4 if scale.quick else 10), jm.reference.price(put(), market())
    values = [jm.reference.price(jm.Bermudan(jm.Put(100), np.arange(1, n + 1) / n), market()) for n in counts]
    axes.loglog(counts, american - np.array(values), "o-")


def lines_of(method: Any) -> tuple[np.ndarray, np.ndarray]:
    """The log levels today, and the growths, of the contours that a method lays for the usual put."""
    kept = jm.fit_exercise(put(), market(), method=method).method
    return np.log(kept.levels), np.asarray(kept.growths)


def draw_contours(axes: Any, method: Any) -> None:
    starts, growths = lines_of(method)
    axes.plot(TIMES, np.exp(np.minimum(starts + np.outer(TIMES, growths), 7)), color="0.6", linewidth=0.7)


def _family(family: int) -> Any:
    return contours(family=family, count=32, first_level=PERPETUAL_BOUNDARY, phases=2, fit_paths=2048)


@figure("6.4", "years", "spot", panels=4)
def contour_families(scale: Scale, *panels: Any) -> None:
    boundary = jm.reference.exercise_boundary(put(), market())
    for family, axes in zip((4, 1, 2, 3), scale.some([panels[-1], *panels[:-1]]), strict=False):
        draw_contours(axes, _family(family))
        axes.plot(*boundary, linewidth=2, label="exercise boundary")
        axes.set(ylim=(0, 120), title=f"family {family}")


@figure("6.5", "years", "spot")
def contour_hits(scale: Scale, axes: Any) -> None:
    times, log_spots = np.zeros(128), np.full(128, np.log(100))
    for key, (start, growth) in enumerate(zip(*lines_of(_family(4)), strict=True)):
        gaps = np.maximum(log_spots - start - growth * np.minimum(times, 1), 1e-9)
        times = times + jm.sampling.hitting_time(key, gaps, growth - 0.03, 0.2)
        log_spots = start + growth * np.minimum(times, 1)
        axes.plot(times[times <= 1], np.exp(log_spots[times <= 1]), ".", markersize=2)


@figure("6.7", "years", "spot")
def contour_boundaries(scale: Scale, axes: Any) -> None:
    axes.plot(*jm.reference.exercise_boundary(put(), market()), "k", label="American")
    for count in scale.some([64, 128]):
        method = contours(count=count, extrapolate=False, phases=2, fit_paths=scale.paths(50_000))
        found = jm.exercise_boundary(put(), market(), method=method)
        axes.plot(found.times, found.levels, ".", label=f"{count} contours")


@figure("6.8", "exercise opportunities", "shortfall from the American value")
def contour_convergence(scale: Scale, axes: Any) -> None:
    counts = scale.some([4, 8, 16, 32, 64])
    for spot in scale.some([100, 95, 90]):
        exact = jm.reference.price(put(), market(spot))
        methods = {
            "contours": [contours(count=n, extrapolate=False) for n in counts],
            "dates": [on_dates(dates=n, extrapolation=1) for n in counts],
        }
        for name, listed in methods.items():
            values = np.array(
                [jm.price(put(), market(spot), method=method, paths=scale.paths(2**18)).value for method in listed]
            )
            axes.loglog(counts, exact - values, "o-" if name == "contours" else "x--", label=f"{name}, spot {spot}")


@figure("9.4", "years", "critical spot")
def critical_boundaries(scale: Scale, axes: Any) -> None:
    axes.plot(*jm.reference.exercise_boundary(put(), market(vol=0.25)), "k", label="American")
    for steps in scale.some([10, 100, 1000]):
        found = jm.exercise_boundary(
            put(), market(vol=0.25), method=CriticalBoundary(dates=steps, extrapolation=1, fit_paths=4096)
        )
        axes.plot(found.times, found.levels, label=f"{steps} steps")
