"""Prices from closed-form densities: no barrier, or one or two that are flat or exponential.

The densities are the method-of-images series of Anderson (1960) and Kunitomo and Ikeda (1992). Payoffs are integrated
against them by Gauss-Legendre panels, so that one routine serves every payoff.
"""

from collections.abc import Sequence

import numpy as np

from jaxmc.reference._terms import Function, Terms

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_REACH = 9.0


def _panels(low: float, high: float, breaks: Sequence[float], count: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on even panels that are halved again and again towards the ends and the `breaks`."""
    if high <= low:
        return np.zeros(0), np.zeros(0)
    closer = (high - low) / count * 2.0 ** -np.arange(0, 36)
    near = [point + sign * closer for point in (low, high, *breaks) for sign in (-1, 0, 1)]
    edges = np.unique(np.clip(np.concatenate([np.linspace(low, high, count + 1), *near]), low, high))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _orders(width: float, end_width: float) -> np.ndarray:
    """Enough images for a corridor with these widths in deviations; if it is too narrow to pass, the bare minimum."""
    count = int(np.sqrt(25 / max(width * end_width, 0.05))) + 2
    return np.arange(-count, count + 1)[:, None]


class _Lines:
    """The barriers as gaps from the drifting path, in deviations at maturity; time runs from 0 to 1."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.spread = terms, terms.vol * np.sqrt(terms.maturity)
        self.signs = [side.sign for side in terms.sides]
        self.gaps = [side.sign * np.log(terms.spot / side.level(0.0)) / self.spread for side in terms.sides]
        self.closing = [side.sign * (side.growth - terms.drift) * terms.maturity / self.spread for side in terms.sides]

    def at_maturity(self, payoff: Function, surviving: bool) -> float:
        terms, low, high = self.terms, -_REACH, _REACH + self.terms.power * self.spread
        for sign, gap, closing in zip(self.signs, self.gaps, self.closing, strict=True) if surviving else ():
            low, high = (max(low, closing - gap), high) if sign > 0 else (low, min(high, gap - closing))
        centre = np.log(terms.spot) + terms.drift * terms.maturity
        z, weights = _panels(low, high, [(np.log(strike) - centre) / self.spread for strike in terms.strikes])
        weights = weights * _normal(z) * (self._survival(z) if surviving and self.signs else 1.0)
        return float(np.exp(-terms.rate * terms.maturity) * weights @ payoff(np.exp(centre + self.spread * z)))

    def _survival(self, z: np.ndarray) -> np.ndarray:
        gap, end_gap = self.gaps[0], self.gaps[0] - self.closing[0] + self.signs[0] * z
        if len(self.signs) == 1:
            return -np.expm1(-2 * gap * end_gap)
        width, end_width = sum(self.gaps), sum(self.gaps) - sum(self.closing)
        if width * end_width < 0.05:
            return np.zeros_like(z)
        n = _orders(width, end_width)
        direct = np.exp(-2 * n * (n * width * end_width + width * end_gap - end_width * gap))
        return np.sum(direct - np.exp(-2 * (gap + n * width) * (end_gap + n * end_width)), axis=0)

    def at_hit(self, index: int, payoff: Function) -> float:
        """Integrates over the log of the time, in which the density is smooth at every scale."""
        terms, gap, closing = self.terms, self.gaps[index], self.closing[index]
        pull = abs(closing)
        root = np.sqrt(_REACH**2 + 4 * pull * gap)
        latest = min(2 * np.log((root + _REACH) / (2 * pull)), 0.0) if pull else 0.0
        logs, weights = _panels(2 * np.log(2 * gap / (root + _REACH)), latest, [])
        time = np.exp(logs)
        weights = weights * gap / np.sqrt(time) * _normal((closing * time - gap) / np.sqrt(time))
        if len(self.signs) == 2:
            width = sum(self.gaps)
            end_width, n = width - sum(self.closing) * time, _orders(1.0, 0.05)
            series = np.sum((gap + 2 * n * width) * np.exp(-2 * n * end_width * (gap + n * width) / time), axis=0)
            weights = weights * np.where(width * end_width > 0.05 * time, series / gap, 0.0)
        years = time * terms.maturity
        return float(weights @ (np.exp(-terms.rate * years) * payoff(terms.sides[index].level(years))))


def applies(terms: Terms) -> bool:
    straight = all(side.growth is not None for side in terms.sides)
    straight &= len(terms.pieces) == 1 and not len(terms.dividends)
    return straight and terms.exercise is None and terms.dates is None and terms.window == (0.0, terms.maturity)


def closed_form(terms: Terms) -> float:
    lines = _Lines(terms)
    free = 0.0 if terms.if_hit is None else lines.at_maturity(terms.if_hit, False)
    if any(gap <= 0 for gap in lines.gaps):
        return free + (0.0 if terms.at_hit is None else float(terms.at_hit(terms.spot)))
    value = 0.0 if terms.if_hit is None else free - lines.at_maturity(terms.if_hit, True)
    if terms.if_missed is not None:
        value += lines.at_maturity(terms.if_missed, True)
    if terms.at_hit is not None:
        value += sum(lines.at_hit(index, terms.at_hit) for index in range(len(terms.sides)))
    return value
