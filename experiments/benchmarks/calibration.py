"""Fits to a made-up surface of 8 maturities by 13 strikes: Heston's beside QuantLib's, and a note's vega by quote."""

import numpy as np
import QuantLib as ql

import jaxmc as jm
from experiments.benchmarks.peers import TODAY
from experiments.benchmarks.speed import timed

DAYS, STRIKES = (x.ravel() for x in np.meshgrid([14, 42, 75, 165, 256, 345, 524, 703], np.linspace(76, 124, 13)))
SKEW = np.log(STRIKES / 100) / (DAYS / 365) ** 0.35
VOLS = 0.25 + 0.06 * np.exp(-DAYS / 120) - 0.2 * SKEW + 0.25 * SKEW**2
START = 0.1, 1.0, 0.1, 0.5, -0.5


def _quantlib() -> float:
    ql.Settings.instance().evaluationDate = TODAY
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (0.03, 0.0))
    model = ql.HestonModel(ql.HestonProcess(rate, none, ql.QuoteHandle(ql.SimpleQuote(100.0)), *START))
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for days, strike, vol in zip(DAYS.tolist(), STRIKES, VOLS, strict=True):
        terms = ql.Period(days, ql.Days), ql.NullCalendar(), 100.0, strike, ql.QuoteHandle(ql.SimpleQuote(vol))
        helpers.append(ql.HestonModelHelper(*terms, rate, none, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return 1e4 * sum(helper.calibrationError() ** 2 for helper in helpers)


def against_quantlib() -> None:
    # Each call has other quotes, since a fit is remembered.
    sheets = [jm.Quotes(DAYS / 365, STRIKES, VOLS + 1e-9 * turn) for turn in range(4)]
    ours = [timed(jm.calibrate, jm.Heston(100, 0.03, *START), quotes) for quotes in sheets]
    theirs = [timed(_quantlib) for _ in range(3)]
    squares = 1e4 * np.sum(ours[0][0].errors ** 2)
    warm, peer = (min(seconds for _, seconds in runs) for runs in (ours, theirs))
    print(f"calibrate: {squares:.2f} squared vol points in {warm:.2f} s ({ours[0][1]:.0f} s first)")
    print(f"QuantLib: {theirs[0][0]:.2f} in {peer:.2f} s, or {peer / warm:.1f} times as long")


def vega_by_quote() -> None:
    """The price is of a fitted model. A fit and its curvature are kept, so each round has new quotes."""
    note = jm.Autocallable([0.5, 1, 1.5], 100, coupon=0.04, memory=True, knock_in=0.6)
    rounds = []
    for turn in range(5):
        model, fit = timed(jm.LocalVol.from_quotes, jm.Quotes(DAYS / 365, STRIKES, VOLS + 1e-9 * turn), 100, 0.03)
        rounds.append([fit, *(timed(verb, note, model)[1] for verb in (jm.sensitivities, jm.sensitivities, jm.price))])
    fit, first, later, alone = np.min(rounds, axis=0)
    print(
        f"a price takes {alone:.2f} s; in prices, the fit costs {fit / alone:.1f}, the first vegas by its {VOLS.size} "
        f"quotes {first / alone:.1f}, and later ones {later / alone:.1f}"
    )
