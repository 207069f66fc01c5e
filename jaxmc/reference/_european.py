"""European calls, puts and digitals beyond Black-Scholes.

Each is found from the side that is out of the money, as a sum of terms that hardly cancel, so that a tiny value keeps
its digits. Jump models are mixtures of lognormal laws. Heston's takes a Fourier integral along the line on which the
integrand is smallest (Lord and Kahl 2007).
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxmc.contracts import Cash, European
from jaxmc.contracts._struck import Digital, Vanilla
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.models import Merton, VarianceGamma
from jaxmc.models._heston import SquareRootVariance
from jaxmc.models._subordinated import Subordinated


def _settled(value_on: Callable[[int], float], counts: Iterable[int]) -> float:
    value = np.inf
    for count in counts:
        value, earlier = value_on(count), value
        if abs(value - earlier) <= 1e-9 * abs(value) + 1e-300:
            return value
    if not abs(value - earlier) <= 1e-6 * abs(value) + 1e-11:
        message = f"the integral did not settle: the last refinement moved it by {abs(value - earlier):.2g}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return value


def _lognormal(sign: float, digital: bool, mean: Any, variance: Any, log_weight: Any) -> np.ndarray:
    """Weighted values at a strike of one, for a normal log spot."""
    from scipy.special import log_ndtr

    spread = np.sqrt(np.maximum(variance, 1e-300))
    chance = np.exp(log_weight + log_ndtr(sign * mean / spread))
    if digital:
        return chance
    return sign * (np.exp(log_weight + mean + variance / 2 + log_ndtr(sign * (mean / spread + spread))) - chance)


def _over_jumps(model: Merton, sign: float, digital: bool, moneyness: float, maturity: float) -> float:
    from scipy.stats import poisson

    growth, expected = np.exp(model.jump_mean + model.jump_vol**2 / 2), model.jump_rate * maturity
    most = expected * max(growth, 1)
    counts = np.arange(most + 12 * np.sqrt(most) + 200)
    mean = moneyness - expected * (growth - 1) - model.vol**2 * maturity / 2 + counts * model.jump_mean
    variance = model.vol**2 * maturity + counts * model.jump_vol**2
    return float(_lognormal(sign, digital, mean, variance, poisson.logpmf(counts, expected)).sum())


def _over_clock(model: Subordinated, sign: float, digital: bool, moneyness: float, maturity: float) -> float:
    """The trapezoid rule in the log of the clock. A gamma clock's mass below its range counts as lying at the edge."""
    from scipy import stats

    nu, growth = model.nu, model.theta + model.vol**2 / 2
    if isinstance(model, VarianceGamma):
        law, exponent = stats.gamma(maturity / nu, scale=nu), -np.log1p(-nu * growth) / nu
    else:
        law = stats.invgauss(nu / maturity, scale=maturity**2 / nu)
        exponent = (1 - np.sqrt(1 - 2 * nu * growth)) / nu
    stretch = 1 / (1 - nu * max(growth, 0) / model._room)
    low, high = maturity - 30 * np.sqrt(nu * maturity), stretch * (maturity + 30 * np.sqrt(nu * maturity) + 400 * nu)
    low = max(low, 1e-60 * maturity)

    def value_on(count: int) -> float:
        logs, step = np.linspace(np.log(low), np.log(high), count, retstep=True)
        clock, weights = np.exp(logs), law.logpdf(np.exp(logs)) + logs + np.log(step)
        # Whatever mass the rule misses lies at the low end, where the value no longer changes.
        missing = 1 - np.exp(weights[1:]).sum()
        weights[0] = np.log(missing) if missing > 1e-9 else -np.inf
        mean = moneyness - exponent * maturity + model.theta * clock
        return float(_lognormal(sign, digital, mean, model.vol**2 * clock, weights).sum())

    return _settled(value_on, (2**12, 2**13, 2**16, 2**17, 2**21))


_moments = jax.jit(jax.vmap(lambda model, *terms: model._moment(*terms), (None, 0, None)))
_log_moments = jax.jit(lambda model, *terms: model._log_moment(*terms))


def _along_a_line(model: SquareRootVariance, sign: float, digital: bool, moneyness: float, maturity: float) -> float:
    def log_integrand(power: np.ndarray, log_moment: np.ndarray) -> np.ndarray:
        return power * moneyness + log_moment - np.log(power if digital else power * (power - 1))

    # Lines beyond the pole on this side give the value itself. That between the poles is the fallback.
    distances = 2 ** (np.arange(-12, 60) / 3)
    pole = float(sign > 0 and not digital)
    lines, room = np.append(pole + sign * distances, 0.5), np.append(distances / 5, 0.4)
    near = lines + room * np.array([[0], [1], [-1]])
    heights = log_integrand(near + 0j, np.asarray(_moments(model, near.ravel(), maturity)).reshape(near.shape)).real
    best = np.argmin(np.where(np.isfinite(heights).all(axis=0), heights[0] + np.log(room), np.inf))
    spacing = 2 * np.pi * room[best] / (36 + heights[:, best].max() - heights[0, best])

    def value_on(count: int) -> float:
        powers = lines[best] + 1j * spacing * np.arange(count)
        # The window lets an integrand that has not died away yet cancel itself.
        weights = np.exp(-36 * (np.arange(count) / count) ** 8) * np.append(0.5, np.ones(count - 1)) * spacing / np.pi
        return float(weights @ np.exp(log_integrand(powers, np.asarray(_log_moments(model, powers, maturity)))).real)

    integral = _settled(value_on, (2**13, 2**14, 2**18, 2**19, 2**22))
    if best < len(distances):
        return sign * integral if digital else integral
    if digital:
        return integral if sign > 0 else 1 - integral
    return integral + (np.exp(moneyness) if sign > 0 else 1.0)


def european_value(contract: Any, model: Any) -> float:
    ways = {SquareRootVariance: _along_a_line, Merton: _over_jumps, Subordinated: _over_clock}
    way: Any = next((way for kind, way in ways.items() if isinstance(model, kind)), None)
    if way is None or not (isinstance(contract, European) and isinstance(contract.payoff, Vanilla | Digital | Cash)):
        raise InputError(
            f"model is {model._described()}, under which no reference method covers this contract; use jaxmc.price"
        )
    payoff, maturity = contract.payoff, float(contract.maturity)
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float)[()], model)
    forward, discount = float(model.spot * np.exp(model._carry(0.0, maturity))), float(model._discount(maturity))
    if isinstance(payoff, Cash) or maturity == 0 or payoff.strike == 0:
        return discount * float(payoff(forward))
    digital, strike = isinstance(payoff, Digital), float(payoff.strike)
    sign = 1.0 if strike >= forward else -1.0
    # What is left below zero is rounding.
    value = max(way(model, sign, digital, np.log(forward / strike), maturity), 0.0)
    if isinstance(payoff, Digital):
        return discount * float(payoff.cash) * (value if sign == payoff._sign else 1 - value)
    return discount * (strike * value + float(payoff(forward)))
