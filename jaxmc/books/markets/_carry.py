"""An underlying's discounts and forwards in NumPy, which reading needs before there is a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core._errors import InputError
from jaxmc.models import TermStructure
from jaxmc.models._term_structure import integral


def curve_through(zero_rates: Mapping[float, float]) -> Any:
    """One number, or flat forward rates."""
    times, rates = zip(*sorted(zero_rates.items()), strict=True)
    return rates[0] if len(set(rates)) == 1 else TermStructure.from_zero_rates(times, rates)


def continuous(rate: float, periods: float | None, time: float | None) -> float:
    """A rate that compounds so many `periods` a year; or not at all, for zero."""
    if periods is None:
        return rate
    if not (span := 1 / periods if periods else time):
        raise InputError("a simple rate needs a maturity; add one, or give the rate continuously compounded")
    return float(np.log1p(max(rate * span, -0.99)) / span)


def from_par_yields(yields: Mapping[float, float]) -> dict[float, float]:
    """Zero rates from the yields of bonds at par that pay twice a year. Up to half a year, interest is simple."""
    from scipy.optimize import brentq

    zero_rates = dict[float, float]()
    for time, coupon in sorted(yields.items()):
        dates = np.arange(time, 1e-6, -0.5)[::-1]

        def excess(rate: float, time: float = time, coupon: float = coupon, dates: np.ndarray = dates) -> float:
            discounts = np.exp(-integral(curve_through(zero_rates | {time: rate}), 0.0, dates))
            return coupon * np.diff(dates, prepend=0.0) @ discounts + discounts[-1] - 1

        try:
            zero_rates[time] = brentq(excess, -0.2, 0.99, xtol=1e-14)
        except ValueError:
            raise InputError(f"no zero rate gives a par yield of {coupon:.2%} to {time:g} years; check it") from None
    return zero_rates


class Carry(NamedTuple):
    """The arguments that every model takes."""

    spot: float
    rate: Any
    dividend_yield: Any
    dividends: Sequence[tuple[float, float]]
    proportional_dividends: Sequence[tuple[float, float]]

    def discount(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-integral(self.rate, 0.0, times))

    def growth(self, times: np.ndarray) -> np.ndarray:
        """That of the forward, but for cash dividends."""
        dates, shares = np.reshape(self.proportional_dividends, (-1, 2)).T
        kept = np.prod(np.where(dates <= times[..., None], 1 - shares, 1.0), axis=-1)
        return kept * np.exp(-integral(self.dividend_yield, 0.0, times)) / self.discount(times)

    def paid(self, times: np.ndarray) -> np.ndarray:
        """The share of today's spot that pays the cash dividends up to each time."""
        dates, cash = np.reshape(self.dividends, (-1, 2)).T
        return np.append(0.0, np.cumsum(cash / self.growth(dates)))[np.searchsorted(dates, times, "right")]

    def forward(self, times: np.ndarray) -> np.ndarray:
        return self.growth(times) * (self.spot - self.paid(times))

    def through(self, forwards: Mapping[float, float]) -> "Carry":
        """With the yields that give these forwards. Beyond the last, their mean goes on."""
        times, wanted = np.array(sorted(forwards.items())).T
        carry, totals = self, integral(self.dividend_yield, 0.0, times)
        for _ in range(30 if len(self.dividends) else 1):
            if not np.all(carry.forward(times) > 0):
                raise InputError("the dividends are worth more than the spot; check their units")
            totals = totals + np.log(carry.forward(times) / wanted)
            yields = np.append(np.diff(totals, prepend=0.0) / np.diff(times, prepend=0.0), totals[-1] / times[-1])
            carry = carry._replace(dividend_yield=TermStructure(times, yields))
        if np.any(far := np.abs(np.log(wanted / self.spot)) > 0.2 + 0.5 * times):
            raise InputError(
                f"a forward is {wanted[far][0]:g}, and the spot {self.spot:g}; give both in the same units"
            )
        return carry
