"""What the tables say of one underlying, and the carry and the quotes that follow from it."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmc.books._cells import CellError, Cells
from jaxmc.books.markets._carry import Carry, continuous, curve_through
from jaxmc.books.markets._chains import implied_from, out_of_the_money
from jaxmc.books.markets._deltas import strikes_of
from jaxmc.books.markets._headers import HESTON, JUMPS, SCHEDULES
from jaxmc.books.markets._listings import Listing, Options
from jaxmc.core._errors import InputError
from jaxmc.models import Quotes
from jaxmc.models._term_structure import integral

_YIELDS = ("dividend_yield", "borrow")
_FIXED = ("spot", "vol", *HESTON, "mixing", *JUMPS, *SCHEDULES)
TERMS = (*_FIXED, *_YIELDS, "rate", "currency", "underlying_price")
"""The columns that need no maturity."""


@dataclasses.dataclass
class Asset:
    """By column: its `terms`, and its `curves` by maturity. `seen_at` holds the prices that a chain gives for it,
    which serve if there is one, and no spot. `settle` adds `carry` and `quotes`."""

    name: str
    terms: dict[str, Any] = dataclasses.field(default_factory=dict)
    curves: dict[str, dict[float, float]] = dataclasses.field(default_factory=dict)
    seen_at: set[float] = dataclasses.field(default_factory=set)
    listing: Listing | None = None
    carry: Carry | None = None
    quotes: Quotes | None = None

    @property
    def currency(self) -> str:
        return self.terms.get("currency", "")

    def state(self, column: str, value: Any, time: float | None = None) -> None:
        known: Any = self.terms if time is None else self.curves.setdefault(column, {})
        if (first := known.setdefault(column if time is None else time, value)) != value:
            when = "" if time is None else f" to {time:g} years"
            raise CellError(column, f"{self.name or 'it'} has both {first} and {value}{when}; keep one")

    def take(self, cells: Cells, periods: float | None) -> None:
        """One row's terms. A rate compounds so many `periods` a year."""
        time = cells.time("maturity", None, True) if "maturity" in cells.cells else None
        if cells.text("currency"):
            self.state("currency", cells.text("currency").upper())
        if cells.text("underlying_price"):
            self.seen_at.add(cells.number("underlying_price"))
        for column in filter(cells.text, _FIXED):
            self.state(column, cells.dividends(column) if column in SCHEDULES else cells.number(column))
        if time is not None and time <= 0:
            return
        if time and "amount" in cells.cells and (cells.text("amount") or not any(map(cells.text, _FIXED))):
            # Two dividends on one day add up.
            paid = dict(self.terms.get("dividends", ()))
            self.terms["dividends"] = sorted((paid | {time: paid.get(time, 0.0) + cells.number("amount")}).items())
        for column in filter(cells.text, (*_YIELDS, "forward", "discount")):
            if (value := cells.number(column)) <= 0 and column not in _YIELDS:
                raise CellError(column, f"it is {value:g}; give a number above zero")
            if time and column == "discount":
                column, value = "rate", -math.log(value) / time
            self.state(column, value, time)
        if cells.text("rate") and not cells.text("discount"):
            self.state("rate", continuous(cells.number("rate"), periods, time), time)

    def quote(self, listing: Listing) -> None:
        """A chain's prices may come in several tables, as for calls and puts or for each maturity."""
        if (first := self.listing) is not None:
            if not (first.has_prices and listing.has_prices and first.axis == listing.axis):
                raise InputError(f"{self.name or 'the underlying'} has quotes in another table too; keep one")
            listing = first._replace(options=Options(*map(np.append, first.options, listing.options)))
        self.listing = listing

    def _yield(self) -> Any:
        """That of its dividends, plus the cost of borrowing it."""
        if both := [name for name in _YIELDS if name in self.terms and name in self.curves]:
            raise InputError(f"it has both one {both[0]} and a curve of them; keep one")
        flat, curves = (
            sum(self.terms.get(name, 0.0) for name in _YIELDS),
            [self.curves[x] for x in _YIELDS if x in self.curves],
        )
        if not (times := np.unique([time for curve in curves for time in curve])).size:
            return flat
        if len(curves) == 1:
            return curve_through({time: flat + value for time, value in curves[0].items()})
        totals = sum(integral(curve_through(curve), 0.0, times) for curve in curves)
        return curve_through(dict(zip(times, totals / times, strict=True)))

    def settle(self, rate: Any) -> None:
        """`rate` is `None` if the market has none for it."""
        if len(self.seen_at) == 1:
            self.terms.setdefault("spot", min(self.seen_at))
        if "spot" in self.terms and rate is not None:
            dividends = (self.terms.get(name, ()) for name in ("dividends", "proportional_dividends"))
            self.carry = Carry(self.terms["spot"], rate, self._yield(), *dividends)
            if "forward" in self.curves:
                self.carry = self.carry.through(self.curves["forward"])
        if self.listing is not None and (options := self._by_strike(self.listing)) is not None:
            self.quotes = options.without(np.isnan(options.vols), "with no vol", self.listing.notify).quotes()

    def _by_strike(self, listing: Listing) -> Options | None:
        """`None` if they need a carry that it lacks."""
        (options, axis, words, notify), spot = listing, self.terms.get("spot")
        if axis == "strike" and spot is not None:
            _check_strikes(options.places, spot)
        if self.carry is None:
            return options if axis == "strike" and np.isfinite(options.vols).any() else None
        forwards, places = self.carry.forward(options.times), options.places
        if axis == "delta":
            deltas, foreign = np.where(options.signs < 0, -np.abs(places), places), self.carry.discount(options.times)
            terms = options.vols * np.sqrt(options.times), forwards, foreign * self.carry.growth(options.times)
            places = strikes_of(deltas, *terms, self.carry.spot, words, notify)
        elif axis != "strike":
            of_forward = axis != "moneyness" or bool(words & {"forward", "fwd", "atmf"})
            places = np.exp(places) if axis == "log_moneyness" else places
            places = np.array([float(f"{x:.12g}") for x in places * (forwards if of_forward else spot)])
            notify(f"moneyness is that of the {'forward' if of_forward else 'spot'}")
        options = options._replace(places=places)
        if listing.has_prices and (options.signs.all() or np.isnan(options.vols).all()):
            options, self.carry = implied_from(options, self.carry, "forward" in self.curves, notify)
            return options
        return out_of_the_money(options, self.carry, notify)


def _check_strikes(strikes: np.ndarray, spot: float) -> None:
    """Numbers around 100 or around 1, far from the spot, may be shares of it."""
    for unit in (1, 100) if len(strikes) and not strikes.min() / 1.1 <= spot <= 1.1 * strikes.max() else ():
        if 0.1 * unit <= strikes.min() <= unit <= strikes.max() <= 4 * unit:
            raise InputError(
                f"the strikes run from {strikes.min():g} to {strikes.max():g}, and the spot is {spot:g}; if they are "
                "moneyness, write such as 90%, or head them moneyness"
            )
