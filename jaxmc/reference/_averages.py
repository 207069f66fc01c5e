"""Asian options, from the law of the average, built up from the last fixing (Carverhill and Clewlow 1990)."""

import warnings

import numpy as np

from jaxmc.contracts import Asian, Call
from jaxmc.core._errors import AccuracyWarning
from jaxmc.models import BlackScholes
from jaxmc.reference._grid import averaged
from jaxmc.reference._terms import as_numpy

_NODES = 2**13
_REACH = 8.0


def _stepped(points: np.ndarray, masses: np.ndarray, mean: float, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Masses at `points`, plus a normal step, as masses on an even grid."""
    centre = masses @ points
    spread = np.sqrt(masses @ (points - centre) ** 2 + variance)
    if spread < 1e-9:
        return np.array([centre + mean]), np.ones(1)
    nodes = np.linspace(centre - _REACH * spread, centre + (2 * _REACH + 2 * spread) * spread, _NODES)
    step = nodes[1] - nodes[0]
    position = np.clip((points - nodes[0]) / step, 1, _NODES - 3)
    index, s = position.astype(int), position % 1
    shares = -s * (s - 1) * (s - 2) / 6, (s * s - 1) * (s - 2) / 2, -s * (s + 1) * (s - 2) / 2, s * (s * s - 1) / 6
    gridded = sum(np.bincount(index + k - 1, masses * share, _NODES) for k, share in enumerate(shares))
    gain = np.exp(-variance / 2 * (2 * np.pi * np.fft.rfftfreq(_NODES, step)) ** 2)
    smoothed = np.fft.irfft(np.fft.rfft(gridded) * gain)
    return nodes + mean, np.where(np.abs(smoothed) > 1e-16, smoothed, 0.0)


def asian_value(option: Asian, model: BlackScholes) -> float:
    fixings, past, payoff = np.asarray(option.fixings), np.asarray(option.past), as_numpy(option.payoff)
    later, weight, spot = fixings[fixings > 0], 1 / (len(fixings) + len(past)), float(model.spot)
    known, starts = np.append(past, [spot] * (len(fixings) - len(later))), np.append(0.0, later)[:-1]
    means, variances = np.asarray(model._log_drift(starts, later)), np.asarray(model._variance(starts, later))
    strikes = [float(level) for level in option.payoff._support() if level is not None]
    if option.average == "geometric":
        shares, fixed = weight * np.arange(len(later), 0, -1), 0.0
        scale = np.exp(weight * (np.log(known).sum() + len(later) * np.log(spot)))
        points, masses = _stepped(np.zeros(1), np.ones(1), shares @ means, shares**2 @ variances)
        growth = np.exp(shares @ means + shares**2 @ variances / 2)
    else:
        # The points are the logarithm of the sum of the fixings to come, over the spot on the fixing before them.
        points, masses, fixed, scale = np.full(1, -np.inf), np.ones(1), weight * known.sum(), weight * spot
        for mean, variance in zip(means[::-1], variances[::-1], strict=True):
            points, masses = _stepped(np.logaddexp(0, points), masses, mean, variance)
        growth = np.exp(np.cumsum(means + variances / 2)).sum()
    # With a large variance, the mean lies in masses too small to keep.
    parity = 0.0
    if abs(masses @ np.exp(points) - growth) > 1e-7 * growth:
        if isinstance(option.payoff, Call):
            payoff, parity = as_numpy(option.payoff._opposite()), fixed + scale * growth - strikes[0]
        elif option.payoff._tail_growth() != 0:
            warnings.warn("the average's tail is too heavy for the recursion", AccuracyWarning, stacklevel=3)

    def paid(places: np.ndarray) -> np.ndarray:
        return payoff(fixed + scale * np.exp(places))

    breaks = [np.log((strike - fixed) / scale) for strike in strikes if strike > fixed]
    values = paid(points) if len(points) == 1 else averaged(points, paid, breaks).values
    return float(model._discount(option.maturity)) * float(masses @ values + parity)
