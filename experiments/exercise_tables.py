"""Tables 5.3 to 5.11 and 9.5: controls, two phases and extrapolation on exercise dates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import DATES, Paper, Scale, Table, market, verdict
from experiments.levels import BLEND, level_values, with_own_mean
from experiments.printed import exercise as printed
from jaxmc import controls
from jaxmc.methods import CriticalBoundary, LeastSquares

PUT_TAU, EARLY = controls.EuropeanAtExercise(), controls.EarlyBermudan(0.5)
ROLLBACK = [PUT_TAU, controls.BermudanAtExercise(0.5)]
PATHS = 50_000


def bermudan(strike: float) -> jm.Bermudan:
    return jm.Bermudan(jm.Put(strike), DATES)


def put(strike: float = 100) -> jm.American:
    return jm.American(jm.Put(strike), 1)


def boundary_errors(scale: Scale) -> None:
    print("root-mean-square error of the boundary over the first 64, 32, 16 and 8 dates")
    rollbacks = {"put-tau": PUT_TAU, "with Bermudan-tau": ROLLBACK, "martingale": None}
    for strike, by_paths in scale.some(list(printed.BOUNDARY_ERRORS.items())):
        exact = jm.reference.exercise_boundary(bermudan(strike), market()).levels
        for paths, figures in zip(scale.some([12_500, 50_000, 250_000, 10**6]), by_paths, strict=False):
            for (name, rollback), figure in zip(scale.some(list(rollbacks.items()), 2), (*figures, None), strict=False):
                method = LeastSquares(rollback, fit_paths=scale.paths(paths))
                errors = jm.exercise_boundary(bermudan(strike), market(), method=method).levels - exact
                sizes = [np.sqrt(np.mean(errors[:n] ** 2)) for n in (64, 32, 16, 8)]
                paper = f"  the paper has {figure}: {verdict(sizes[0], figure, 2)}" if figure else ""
                row = "".join(f"{size:9.4f}" for size in sizes)
                print(f"strike {strike}, {scale.paths(paths):8} paths, {name:18}{row}{paper}", flush=True)


def control_variates(scale: Scale) -> None:
    table, boundary = Table(scale, 10**6), jm.reference.exercise_boundary(bermudan(100), market()).levels
    table.case("the 64-date put on its true boundary", bermudan(100), market(), 6.08118)
    rows: list[tuple[list[Any], tuple[float, ...]]] = [([], printed.PLAIN), ([PUT_TAU], printed.PUT_TAU)]
    for name, (alone, beside) in printed.CONTROLS.items():
        one = getattr(controls, name)(*[0.5] * ("Bermudan" in name))
        rows += [([one], alone), ([PUT_TAU, one], beside)]
    subject = [row for row in rows[3::2] if isinstance(row[0][1], controls.BermudanAtExercise | controls.EarlyBermudan)]
    for listed, paper in subject if scale.quick else [*rows, ([controls.Martingale()], ())]:
        method = LeastSquares(listed, boundary=boundary)
        fit = jm.fit_exercise(bermudan(100), market(), method=method)
        label = " + ".join(type(control).__name__ for control in listed) or "plain"
        table.row(label, method, Paper(*paper), note=f"R² {fit.r_squared:.4f}, ρ {np.round(fit.correlations, 3)}")


def two_phases(strike: int, scale: Scale) -> None:
    table, sizes = Table(scale, PATHS), scale.some([2500, 12_500, 50_000, 250_000, 10**6])
    benchmark, *errors = printed.TWO_PHASES[strike]
    table.case(f"strike {strike}", bermudan(strike), market(), benchmark)
    table.row("plain, one phase", LeastSquares((), phases=1))
    table.published_paths, names = table.paths, scale.some(["put-tau", "early"])
    for fit_paths in sizes:
        for name, listed, error in zip(names, (PUT_TAU, [PUT_TAU, EARLY]), errors, strict=False):
            method = LeastSquares(listed, rollback=ROLLBACK, fit_paths=fit_paths)
            kept = jm.fit_exercise(bermudan(strike), market(), method=method).method
            for paths in sizes:
                paper = Paper(stderr=float(f"{error * np.sqrt(10**6 / paths):.2g}"))
                table.row(f"fit {fit_paths}, price {paths}, {name}", kept, paper, paths=paths)


def one_phase(**settings: Any) -> LeastSquares:
    return LeastSquares([PUT_TAU, EARLY], rollback=ROLLBACK, spacing="even", phases=1, **settings)


def extrapolated(scale: Scale) -> None:
    table = Table(scale, PATHS)
    for strike, (blended, *levels) in scale.some(list(printed.EXTRAPOLATED.items())):
        table.case(f"strike {strike}", put(strike), market(), printed.AMERICAN[strike])
        table.row("extrapolated", one_phase(), Paper(*blended))
        for dates, paper in zip(() if scale.quick else (64, 32, 16), levels, strict=False):
            table.row(f"{dates} dates", one_phase(dates=dates, extrapolation=1), Paper(*paper))


def coarse_control(scale: Scale) -> None:
    """Ours takes the control's mean from four times as many other paths, and counts their error and their time."""
    table = Table(scale, PATHS)
    for strike, paper in scale.some(list(printed.WITH_COARSE.items())):
        table.case(f"strike {strike}", put(strike), market(), printed.AMERICAN[strike])
        table.row("extrapolated", one_phase())
        table.row("with a sound v(0) control", one_phase(coarse_paths=4 * table.paths), Paper(*paper))


def claimed_gains(scale: Scale) -> None:
    """The gain in the reported variance, with the sample's own mean. The estimate stays as it was."""
    for strike, (*_, claimed) in scale.some(list(printed.WITH_COARSE.items())):
        values = level_values(one_phase(), put(strike), market(), 0, scale.paths(PATHS))
        (value, stderr), blended = with_own_mean(values), BLEND @ values
        gain = blended.var(ddof=1) / len(blended) / stderr**2
        print(f"strike {strike}: the estimate moves by {value - blended.mean():.0e}, and the reported gain is", end=" ")
        print(f"{gain:.2f}; the paper has {claimed}: {verdict(gain, claimed, 1.5)}, but the real gain is 1")


def own_mean_control(scale: Scale) -> None:
    """Each estimator's reported error beside its real spread over keys."""
    paths, keys = scale.paths(2**14), range(4 if scale.quick else 100)
    plain, sound = (LeastSquares(PUT_TAU, spacing="even", fit_paths=paths, coarse_paths=x) for x in (None, 16 * paths))

    def priced(method: LeastSquares, key: int) -> tuple[float, float]:
        estimate = jm.price(put(), market(), key, method=method, paths=paths, sampler=jm.PseudoRandom())
        return float(estimate.value), float(estimate.stderr)

    runs = {
        "no v(0) control": [priced(plain, key) for key in keys],
        "the sample's own mean": [with_own_mean(level_values(plain, put(), market(), key, paths)) for key in keys],
        "a mean from other paths": [priced(sound, key) for key in keys],
    }
    print(f"{'':32}{'reported':>10}{'real':>10}")
    for name, found in runs.items():
        values, errors = np.transpose(found)
        print(f"{name:32}{errors.mean():10.5f}{values.std(ddof=1):10.5f}")


def critical_boundary(scale: Scale) -> None:
    table = Table(scale, 10**6)
    for steps, value in scale.some([(10, 7.909), (100, 7.982), (1000, 7.985)]):
        table.case(f"{steps} dates", jm.Bermudan(jm.Put(100), np.arange(1, steps + 1) / steps), market(vol=0.25))
        table.row("no control", CriticalBoundary((), fit_paths=4096), Paper(value, 0.009))
        table.row("martingale control", CriticalBoundary(fit_paths=4096))


TABLES: dict[str, Callable[[Scale], None]] = {
    "5.3": boundary_errors,
    "5.5": control_variates,
    **{f"5.{6 + n}": partial(two_phases, strike) for n, strike in enumerate(printed.TWO_PHASES)},
    "5.9": extrapolated,
    "5.10": coarse_control,
    "5.11": claimed_gains,
    "own-mean": own_mean_control,
    "9.5": critical_boundary,
}
