"""Implied vols from the market, and the arbitrages that they may hold."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import (
    Checked,
    Number,
    Rule,
    arrays_for,
    enforce,
    is_traced,
    not_negative,
    number,
    numbers,
    positive,
)
from jaxmc.core._tables import Rows, as_frame, as_html, rows_of


class Places(NamedTuple):
    """Where the quotes are. It fixes the shapes of a fit, so it is part of a pytree's structure."""

    maturities: tuple[float, ...]
    strikes: tuple[float, ...]
    spreads: tuple[float, ...] = ()

    def slices(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct maturities, and the one that each quote has."""
        return np.unique(self.maturities, return_inverse=True)

    def named(self, index: int | np.integer) -> str:
        return f"strike {self.strikes[index]:g} at maturity {self.maturities[index]:.4g}"


class Quotes(Checked):
    """Black-Scholes implied vols of European options, with one entry for each quote in each argument.

    Args:
        maturities: in years. One number stands for all the quotes, as it does for `strikes`.
        strikes: in the spot's units.
        vols: fractions, such as 0.2 for 20%. They are the only leaves, so a gradient has the same maturities and
            strikes.
        spreads: the ask's vol less the bid's. A local vol's fit counts a quote the less, the wider it is.

    Examples:
        >>> len(jm.Quotes(maturities=1, strikes=[90, 100, 110], vols=[0.23, 0.2, 0.19]))
        3
    """

    vols: Number
    _places: Places = eqx.field(static=True, repr=False)
    _sequences: ClassVar[tuple[str, ...]] = ("vols",)
    _differentiable: ClassVar[tuple[str, ...]] = ("vols",)

    def __init__(self, maturities: Number, strikes: Number, vols: Number, *, spreads: Number = 0.0) -> None:
        self.vols, columns = numbers("vols", vols), []
        count = self.vols.shape[-1]
        for name, given in (("maturities", maturities), ("strikes", strikes), ("spreads", spreads)):
            if is_traced(given):
                raise InputError(f"{name} is traced; it fixes the shape of a fit, so give plain numbers")
            if (values := number(name, given)).shape not in ((), (count,)):
                raise InputError(
                    f"{name} has shape {values.shape}, and vols {self.vols.shape}; give flat lists, with one entry for "
                    "each quote"
                )
            enforce([(not_negative if name == "spreads" else positive)(name, values)])
            columns.append(tuple(np.broadcast_to(values, count).tolist()))
        self._places = Places(*columns)

    @property
    def maturities(self) -> np.ndarray:
        return np.array(self._places.maturities)

    @property
    def strikes(self) -> np.ndarray:
        return np.array(self._places.strikes)

    @property
    def spreads(self) -> np.ndarray:
        return np.array(self._places.spreads)

    def __len__(self) -> int:
        return len(self._places.strikes)

    def _rows(self) -> Rows:
        vols: Any = self.vols
        columns = {"value": vols.value, "stderr": vols.stderr} if hasattr(vols, "stderr") else {"vol": vols}
        return rows_of(maturity=self.maturities, strike=self.strikes, **columns)

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)

    def _rules(self) -> Iterator[Rule]:
        yield positive("vols", self.vols)
        yield Rule("vols", self.vols, self.vols < 5, "give a fraction, such as 0.2 for 20%")

    def _market_rules(self, market: Any) -> Iterator[Rule]:
        """Those on a model that is to be fitted to them."""
        middle, spot = np.median(self.strikes), market.spot
        mend = f"the quotes' middle strike is {middle:g}, so give both in the same units"
        yield Rule("spot", spot, (spot < 10 * middle) & (middle < 10 * spot), mend)
        if market._pays_cash:
            yield forward_rule(market, self.maturities.max())


def forward_rule(market: Any, maturity: Number) -> Rule:
    forward = market._with_drops()._forward(maturity)
    return Rule("the forward", forward, forward > 0, "the dividends are worth more than the spot: check their units")


def checked_quotes(quotes: Quotes) -> Quotes:
    if not isinstance(quotes, Quotes):
        raise InputError(f"quotes is {quotes!r}; give Quotes(maturities, strikes, vols), or use read_quotes")
    return quotes


def by_strike(places: Places) -> list[np.ndarray]:
    """For each maturity, one quote for each of its strikes, from the lowest up."""
    (times, slices), strikes = places.slices(), np.array(places.strikes)
    rows = (np.flatnonzero(slices == row) for row in range(len(times)))
    return [own[np.unique(strikes[own], return_index=True)[1]] for own in rows]


def butterflies(places: Places) -> Int[np.ndarray, "3 butterflies"]:
    """Each three neighbouring quotes of a maturity. A strike of zero comes first, and has the number -1."""
    rows = [np.append(-1, own) for own in by_strike(places)]
    return np.concatenate([np.stack([own[:-2], own[1:-1], own[2:]]) for own in rows], axis=1)


def above_chords(trios: Int[np.ndarray, "3 butterflies"], strikes: Number, bids: Number, asks: Number) -> Number:
    """What selling each butterfly's middle call and buying its wings would bring in, for a forward of one."""
    xp = arrays_for(strikes, bids, asks)
    (low, middle, high), (first, _, third) = xp.append(strikes, 0.0)[trios], xp.append(asks, 1.0)[trios]
    return bids[trios[1]] - first - (third - first) * (middle - low) / (high - low)


def arbitrages(places: Places, vols: np.ndarray, forwards: np.ndarray) -> Iterator[str]:
    """Quotes whose bids are dearer than the asks of a spread, a butterfly or a later maturity allow."""
    from scipy.special import ndtr

    slices, strikes, trios = places.slices()[1], np.array(places.strikes) / forwards, butterflies(places)
    deviations = np.maximum(vols + np.outer([-0.5, 0.5], places.spreads), 1e-9) * np.sqrt(places.maturities)
    scores = deviations / 2 - np.log(strikes) / deviations
    (bids, asks), slack = ndtr(scores) - strikes * ndtr(scores - deviations), 1e-9
    for index in trios[1][above_chords(trios, strikes, bids, asks) > slack]:
        yield f"{places.named(index)} (butterfly)"
    for row, own in enumerate(by_strike(places)):
        # A call struck at zero is worth the forward, and chords lie above a convex curve.
        knots, values = np.append(0.0, strikes[own]), np.append(1.0, asks[own])
        for index in own[bids[own] > values[:-1] + slack]:
            yield f"{places.named(index)} (call spread)"
        for index in np.flatnonzero((slices == row - 1) & (bids > np.interp(strikes, knots, values) + slack)):
            yield f"{places.named(index)} (calendar spread)"
