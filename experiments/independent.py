"""Values for hard inputs that share no numerics with the methods."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import integrate, interpolate, linalg, signal, stats

import jaxmc as jm


def constant_elasticity_put(strike: float, maturity: float, vol: float, elasticity: float) -> float:
    """Schroder (1989), from a spot of 100 at no rate, for `vol * (spot / 100) ** elasticity` with an absorbing zero."""
    variance, degrees = (vol * elasticity) ** 2 * maturity, -1 / elasticity
    x, y = 1 / variance, (strike / 100) ** (-2 * elasticity) / variance
    return strike * stats.ncx2.sf(x, degrees, y) - 100 * stats.ncx2.cdf(y, degrees + 2, x)


def lookback_call(strike: float, maturity: float, model: Any) -> float:
    """Under Black-Scholes: the integral over levels of the chance that the maximum passes them."""
    spread = model.vol * np.sqrt(maturity)
    drift = (model.rate - model.dividend_yield) * maturity - spread**2 / 2

    def beyond(x: float) -> float:
        mirrored = 2 * drift * x / spread**2 + stats.norm.logsf(x, -drift, spread)
        return np.exp(x + stats.norm.logsf(x, drift, spread)) + np.exp(x + mirrored)

    start = max(np.log(strike / model.spot), 0)
    end = max(start, drift + spread**2) + 10 * spread
    rest = model.spot * integrate.quad(beyond, start, end, epsabs=0, epsrel=1e-10, limit=200)[0]
    return np.exp(-model.rate * maturity) * (max(model.spot - strike, 0) + rest)


def mean_maximum(maturity: float, model: Any, cells: int = 2000) -> float:
    """Today's value of the highest spot under a model with jumps, from European calls by Spitzer's identity (1956).

    The mean maximum over the spot is the mass up to maturity of the convolution exponential of the measure
    `call(t) dt / t`, with the calls at the money and undiscounted. Panjer's recursion sums it on a lattice.
    """
    roots = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
    calls = [jm.reference.price(jm.European(jm.Call(model.spot), t), model) for t in maturity * roots**4]
    call = interpolate.BarycentricInterpolator(roots, np.exp(model.rate * maturity * roots**4) * calls / model.spot)
    fine = (np.arange(200 * cells) + 0.5) / (200 * cells)
    place, mass = fine**4 * cells, 4 * call(fine) / fine / len(fine)
    below = place.astype(int)
    masses = sum(np.bincount(below + k, mass * (1 - abs(place - below - k)), cells + 1) for k in (0, 1))
    compound = [np.exp(masses[0])]
    for n in range(1, cells + 1):
        compound.append(np.arange(1, n + 1) * masses[1 : n + 1] @ compound[::-1] / n)
    # The last point stands for half a cell, and the measure's own mass there is halved already.
    total = sum(compound[:-1]) + (compound[-1] + compound[0] * masses[-1]) / 2
    return np.exp(-model.rate * maturity) * model.spot * total


def merton_knock_out(
    strike: float, maturity: float, lower: float, model: Any, paths: int = 2**18
) -> tuple[float, float]:
    """A down-and-out call and its standard error, from jump to jump with Brownian bridges (Metwally and Atiya 2002)."""
    random, floor = np.random.default_rng(0), np.log(lower / model.spot)
    drift = model.rate - model.vol**2 / 2 - model.jump_rate * np.expm1(model.jump_mean + model.jump_vol**2 / 2)
    place, left, alive = np.zeros(paths), np.full(paths, float(maturity)), np.ones(paths)
    while (going := np.nonzero((left > 0) & (alive > 0))[0]).size:
        wait = np.minimum(random.exponential(1 / model.jump_rate, len(going)), left[going])
        arrival = place[going] + drift * wait + model.vol * np.sqrt(wait) * random.normal(size=len(going))
        gaps = (place[going] - floor) * np.maximum(arrival - floor, 0)
        left[going] -= wait
        place[going] = arrival + (left[going] > 0) * random.normal(model.jump_mean, model.jump_vol, len(going))
        alive[going] *= -np.expm1(-2 * gaps / (model.vol**2 * wait)) * (place[going] > floor)
    paid = np.exp(-model.rate * maturity) * alive * np.maximum(model.spot * np.exp(place) - strike, 0)
    return paid.mean(), paid.std() / np.sqrt(paths)


def exchange(style: Any, maturity: float, model: Any) -> float:
    """The right to give the second of two assets for the first is a call on their ratio (Margrabe 1978)."""
    (first, second), yields = model.vol, np.broadcast_to(model.dividend_yield, 2)
    vol = np.sqrt(first**2 + second**2 - 2 * model.correlation * first * second)
    ratio = jm.BlackScholes(model.spot[0], yields[1], vol, yields[0])
    return jm.reference.price(style(jm.Call(model.spot[1]), maturity), ratio)


def equity_quotes(vol: float = 0.2, rho: float = -0.75, eta: float = 1.0, rate: float = 0.03) -> Any:
    """Seven strikes at five maturities from a week on, of a surface for a spot of 100 (Gatheral and Jacquier 2014).

    It is free of arbitrage while `eta * (1 + abs(rho))` is at most 2.
    """
    maturities, scores = np.meshgrid([7 / 365, 1 / 12, 0.25, 1, 3], [-2.5, -1.5, -0.7, 0, 0.5, 1, 1.6], indexing="ij")
    logs, variance = 0.2 * scores * np.sqrt(maturities), vol**2 * maturities
    scaled = (logs - rate * maturities) * eta / np.sqrt(variance * (1 + variance))
    vols = vol * np.sqrt((1 + rho * scaled + np.sqrt((scaled + rho) ** 2 + 1 - rho**2)) / 2)
    return jm.Quotes(maturities.ravel(), 100 * np.exp(logs).ravel(), vols.ravel())


def on_a_grid(
    model: Any,
    dates: Sequence[float],
    on_date: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    exercise: Callable[[np.ndarray], np.ndarray] | None = None,
    cell: float = 1e-3,
) -> Any:
    """Today's value as a spline in the spot, under a `LocalVol` with a flat rate, by backward finite differences.

    `on_date(index, spots, values)` gives the values just before a date from those just after. It is averaged over each
    cell, so that a jump keeps its place. Each step is two implicit half steps, extrapolated against one whole.
    """
    spots = float(model.spot) * np.exp(cell * np.arange(round(-6 / cell), round(3 / cell)))
    vols, cash = jax.jit(jax.vmap(model.vol, (None, 0))), dict(np.reshape(model.dividends, (-1, 2)).tolist())
    changes = model.quotes.maturities if hasattr(model.vol, "quotes") else ()
    edges, value = np.unique([0, *dates, *(t for t in (*cash, *changes) if t < dates[-1])]), np.zeros(len(spots))
    for end, start in itertools.pairwise(edges[::-1]):
        if end in dates:
            within = np.exp(cell * (np.arange(32) - 15.5) / 32)[:, None] * spots
            value = on_date(list(dates).index(end), within, np.interp(within, spots, value)).mean(axis=0)
        if end in cash:
            value = np.interp(spots - cash[end], spots, value)
        for late, early in itertools.pairwise(end - (end - start) * np.linspace(0, 1, 41) ** 2):
            value = value if exercise is None else np.maximum(value, exercise(spots))
            half = (np.asarray(vols((late + early) / 2, spots)) + model.shift) ** 2 / 2
            drift = (model.rate - model.dividend_yield - half) / (2 * cell)
            low, high = half / cell**2 - drift, half / cell**2 + drift
            low[[0, -1]] = high[[0, -1]] = 0
            bands = np.stack([-np.roll(high, 1), low + high + model.rate, -np.roll(low, -1)]) * (late - early)
            whole, halved = (share * bands + [[0], [1], [0]] for share in (1, 0.5))
            twice = linalg.solve_banded((1, 1), halved, linalg.solve_banded((1, 1), halved, value))
            value = 2 * twice - linalg.solve_banded((1, 1), whole, value)
    return interpolate.CubicSpline(spots, value)


def european_on_a_grid(option: Any, model: Any) -> Any:
    return on_a_grid(model, [float(option.maturity)], lambda _, spots, __: np.asarray(option.payoff(spots)))


def note_on_a_grid(note: Any, model: Any) -> Any:
    """An `Autocallable` with one call level and no memory, whose knock-in is watched at maturity."""

    def on_date(index: int, spots: np.ndarray, later: np.ndarray) -> np.ndarray:
        performance = spots / note.initial
        if index == len(note.dates) - 1:
            later = note.notional * np.where(performance <= note.knock_in, performance, 1.0)
        return np.where(performance >= note.call_level, note.notional * (1 + note.coupon), later)

    return on_a_grid(model, note.dates.tolist(), on_date)


def heston_cliquet(dates: np.ndarray, floor: float, cap: float, model: Any) -> float:
    """For a notional of 100 and no global limits: a sum of forward-start call spreads, by the integral of Lewis (2001).

    A period's moments are exponential in its first variance, which has a scaled noncentral chi-square law.
    """
    kappa, theta, xi, rho = (float(x) for x in (model.kappa, model.theta, model.vol_of_vol, model.rho))
    logs, spacing = np.linspace(-12, 12, 2**16, retstep=True)
    power, total = 0.5 + 1j * np.exp(logs), 0.0
    pull = kappa - rho * xi * power
    root = np.sqrt(pull**2 - xi**2 * power * (power - 1))
    for start, end in itertools.pairwise([0, *dates]):
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * (end - start))
        slope = (pull - root) / xi**2 * (1 - decay) / (1 - ratio * decay)
        level = (pull - root) * (end - start) - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        scale = 1 - slope * xi**2 * -np.expm1(-kappa * start) / (2 * kappa)
        first = slope * float(model.v0) * np.exp(-kappa * start) / scale
        terms = np.exp(kappa * theta / xi**2 * (level - 2 * np.log(scale)) + first) / (power * (1 - power))
        forward = np.exp((model.rate - model.dividend_yield) * (end - start))
        capped = [
            strike * spacing / np.pi * np.sum((terms * (forward / strike) ** power).real * np.exp(logs))
            for strike in (1 + floor, 1 + cap)
        ]
        total += floor + capped[1] - capped[0]
    return 100 * np.exp(-model.rate * dates[-1]) * total


def rough_put(strike: float, maturity: float, model: Any, steps: int, paths: int) -> tuple[float, float]:
    """Under `RoughBergomi` without rates, and its standard error: by the hybrid scheme (Bennedsen, Lunde and Pakkanen
    2017), on antithetic paths."""
    hurst, eta, rho, dt = float(model.hurst), float(model.eta), float(model.rho), maturity / steps
    power, (own, near, other) = hurst + 0.5, np.random.default_rng(0).normal(size=(3, paths // 2, steps))
    # The kernel's mean over each step; and what is left of its integral over the last.
    kernel = np.diff(np.arange(steps + 1) ** power) / power * dt**hurst
    rough = signal.fftconvolve(own, kernel[None], axes=1)[:, :steps]
    rough = np.sqrt(2 * hurst) * (rough + np.sqrt(1 / (2 * hurst) - 1 / power**2) * dt**hurst * near)
    rough, noise = np.pad(rough[:, :-1], ((0, 0), (1, 0))), rho * own + np.sqrt(1 - rho**2) * other
    paid = np.zeros(paths // 2)
    for sign in (1, -1):
        variances = (
            model.variance * dt * np.exp(sign * eta * rough - eta**2 / 2 * (dt * np.arange(steps)[None]) ** (2 * hurst))
        )
        paid += (
            np.maximum(strike - model.spot * np.exp(np.sum(sign * np.sqrt(variances) * noise - variances / 2, 1)), 0)
            / 2
        )
    return float(paid.mean()), float(paid.std() / np.sqrt(len(paid)))
