"""Independent values and the one statistical assertion."""

import numpy as np
from scipy.stats import norm, qmc

import jaxmc as jm

BASE = jm.BlackScholes(85, 0.05, 0.2)
AT_THE_MONEY = jm.BlackScholes(100, 0.05, 0.2)
DATES = np.arange(1, 65) / 64


def agrees(estimate, value, largest_stderr, slack=0.0):
    """Within 4.5 standard errors, plus `slack` for the reference's own error and the method's stated bias."""
    assert estimate.status == jm.Status.OK
    assert estimate.stderr <= largest_stderr
    assert abs(estimate.value - value) <= 4.5 * estimate.stderr + slack, f"{estimate} should be {value}"


def black_scholes(sign, spot, strike, maturity, rate, vol, dividend_yield=0.0):
    forward, spread = spot * np.exp((rate - dividend_yield) * maturity), vol * np.sqrt(maturity)
    d = np.log(forward / strike) / spread + spread / 2
    return sign * np.exp(-rate * maturity) * (forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - spread)))


def one_touch(spot, level, maturity, rate, vol):
    """One unit paid at the hit of a flat barrier (Reiner and Rubinstein 1991)."""
    mu, spread, sign = rate / vol**2 - 0.5, vol * np.sqrt(maturity), np.sign(spot - level)
    root = np.sqrt(mu**2 + 2 * rate / vol**2)
    z, ratio = np.log(level / spot) / spread + root * spread, level / spot
    return ratio ** (mu + root) * norm.cdf(sign * z) + ratio ** (mu - root) * norm.cdf(sign * (z - 2 * root * spread))


def slope(function, x, step):
    return (function(x + step) - function(x - step)) / (2 * step)


def curvature(function, x, step):
    return (function(x + step) - 2 * function(x) + function(x - step)) / step**2


def simulated(paid, model, times, power=18):
    """Today's value of `paid(spots)` at the last time, on SciPy's Sobol points. It is good to about four digits."""
    times, (spot, rate, vol, carry) = np.asarray(times), (model.spot, model.rate, model.vol, model.dividend_yield)
    waits, cash = np.diff(times, prepend=0), dict(np.reshape(model.dividends, (-1, 2)).tolist())
    normals = norm.ppf(qmc.Sobol(len(times), rng=0, bits=52).random_base2(power))
    spots = []
    for time, wait, normal in zip(times, waits, normals.T, strict=True):
        spot = spot * np.exp((rate - carry - vol**2 / 2) * wait + vol * np.sqrt(wait) * normal)
        spots.append(spot := np.maximum(spot - cash.get(time, 0), 0))
    return np.exp(-rate * times[-1]) * paid(np.transpose(spots)).mean()
