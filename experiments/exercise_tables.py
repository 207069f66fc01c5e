"""Tables 5.3 to 5.11 and 9.5: controls, two phases and extrapolation on exercise dates."""

from collections.abc import Callable
from functools import partial

import numpy as np

import jaxmc as jm
from experiments.common import DATES, Scale, Table, market
from jaxmc import controls
from jaxmc.methods import CriticalBoundary, LeastSquares

PUT_TAU, EARLY = controls.EuropeanAtExercise(), controls.EarlyBermudan(0.5)
ROLLBACK = [PUT_TAU, controls.BermudanAtExercise(0.5)]


def bermudan(strike: float) -> jm.Bermudan:
    return jm.Bermudan(jm.Put(strike), DATES)


def boundary_errors(scale: Scale) -> None:
    print("root-mean-square error of the boundary over the first 64, 32, 16 and 8 dates")
    for strike in scale.some([100, 90, 110]):
        exact = jm.reference.exercise_boundary(bermudan(strike), market()).levels
        for paths in scale.some([12_500, 50_000, 250_000, 10**6]):
            for name, rollback in (("put-tau", PUT_TAU), ("with Bermudan-tau", ROLLBACK), ("martingale", None)):
                method = LeastSquares(rollback, fit_paths=scale.paths(paths))
                errors = jm.exercise_boundary(bermudan(strike), market(), method=method).levels - exact
                row = "".join(f"{np.sqrt(np.mean(errors[:n] ** 2)):9.4f}" for n in (64, 32, 16, 8))
                print(f"strike {strike}, {scale.paths(paths):8} paths, {name:18}{row}", flush=True)


def control_variates(scale: Scale) -> None:
    table, boundary = Table(scale.paths(10**6)), jm.reference.exercise_boundary(bermudan(100), market()).levels
    table.case("the 64-date put on its true boundary", bermudan(100), market())
    twice = controls.BermudanAtExercise, controls.BermudanAtExpiry, controls.BermudanAtT1, controls.PlainBermudan
    others = scale.some([controls.StockAtExercise(), *(kind(0.5) for kind in twice), EARLY])
    for listed in (
        [],
        [PUT_TAU],
        *([one] for one in others),
        *([PUT_TAU, one] for one in others),
        [controls.Martingale()],
    ):
        method = LeastSquares(listed, boundary=boundary)
        fit = jm.fit_exercise(bermudan(100), market(), method=method)
        note = f"  R² {fit.r_squared:.4f}, correlations {np.round(fit.correlations, 3)}"
        table.row(" + ".join(type(control).__name__[:15] for control in listed) or "plain", method, note=note)


def two_phases(strike: float, scale: Scale) -> None:
    table, sizes = Table(0), scale.some([2500, 12_500, 50_000, 250_000, 10**6])
    table.case(f"strike {strike}", bermudan(strike), market())
    table.row("plain, one phase", LeastSquares((), phases=1), paths=scale.paths(50_000))
    for fit_paths in sizes:
        for name, listed in (("put-tau", PUT_TAU), ("with early", [PUT_TAU, EARLY])):
            kept = jm.fit_exercise(
                bermudan(strike), market(), method=LeastSquares(listed, rollback=ROLLBACK, fit_paths=fit_paths)
            )
            for paths in sizes:
                table.row(f"fit {fit_paths}, price {paths}, {name}", kept.method, paths=paths)


def extrapolated(coarse: bool, scale: Scale) -> None:
    """With `coarse`, the coarse levels' means come from four times as many other paths, whose time is counted."""
    paths = scale.paths(50_000)
    table, settings = Table(paths), {"rollback": ROLLBACK, "spacing": "even", "fit_paths": paths}
    for strike in scale.some([100, 95, 105]):
        table.case(f"strike {strike}", jm.American(jm.Put(strike), 1), market())
        table.row("extrapolated", LeastSquares([PUT_TAU, EARLY], **settings))
        if coarse:
            table.row("with the sound v(0) control", LeastSquares([PUT_TAU, EARLY], coarse_paths=4 * paths, **settings))
        for dates in () if coarse else scale.some([64, 32, 16]):
            table.row(f"{dates} dates", LeastSquares([PUT_TAU, EARLY], dates=dates, extrapolation=1, **settings))


def own_mean_control(scale: Scale) -> None:
    """Each estimator's reported error beside its real spread over keys."""
    paths, contract, pseudo = scale.paths(2**14), jm.American(jm.Put(100), 1), jm.PseudoRandom()

    def runs(coarse_paths: int | None) -> tuple[float, float]:
        method = LeastSquares(PUT_TAU, spacing="even", fit_paths=paths, coarse_paths=coarse_paths)
        estimates = [
            jm.price(contract, market(), key, method=method, paths=paths, sampler=pseudo)
            for key in range(10 if scale.quick else 100)
        ]
        return float(np.mean([e.stderr for e in estimates])), float(np.std([e.value for e in estimates], ddof=1))

    plain, sound = runs(None), runs(16 * paths)
    # The thesis subtracts the sample's own mean: the plain estimate, reported with only the residual's error.
    residual = np.sqrt(max(sound[0] ** 2 - plain[0] ** 2 / 16, 0) / (1 - 1 / 16))
    print(f"{'':32}{'reported':>10}{'real':>10}")
    for name, (reported, real) in (
        ("no v(0) control", plain),
        ("the sample's own mean", (residual, plain[1])),
        ("a mean from other paths", sound),
    ):
        print(f"{name:32}{reported:10.5f}{real:10.5f}")


def critical_boundary(scale: Scale) -> None:
    table = Table(scale.paths(10**6))
    for steps, printed in scale.some([(10, 7.909), (100, 7.982), (1000, 7.985)]):
        table.case(
            f"{steps} dates", jm.Bermudan(jm.Put(100), np.arange(1, steps + 1) / steps), market(vol=0.25), printed
        )
        table.row("no control", CriticalBoundary((), fit_paths=4096))
        table.row("martingale control", CriticalBoundary(fit_paths=4096))


TABLES: dict[str, Callable[[Scale], None]] = {
    "5.3": boundary_errors,
    "5.5": control_variates,
    **{f"5.{6 + n}": partial(two_phases, strike) for n, strike in enumerate([95, 100, 105])},
    "5.9": partial(extrapolated, False),
    "5.10": partial(extrapolated, True),
    "5.11": partial(extrapolated, True),
    "own-mean": own_mean_control,
    "9.5": critical_boundary,
}
