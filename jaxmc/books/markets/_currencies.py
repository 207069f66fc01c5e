"""Exchange rates, which are underlyings with such names as JPYUSD: the price of a yen in dollars."""

from typing import Any

from jaxmc.books._words import letters
from jaxmc.books.markets._assets import Asset
from jaxmc.books.markets._carry import curve_through
from jaxmc.books.markets._moves import Factor, Moves
from jaxmc.books.markets._tables import Tables
from jaxmc.core._errors import InputError


def pair_of(tables: Tables, own: str, paid: str) -> tuple[Asset, float]:
    """The underlying that prices one currency in the other; and 1 if it is `own` in `paid`, or else -1."""
    assets = {letters(asset.name).upper(): asset for asset in tables.assets.values() if "spot" in asset.terms}
    for name, power in ((own + paid, 1.0), (paid + own, -1.0)):
        if name in assets:
            return assets[name], power
    own, paid = own[:20], paid[:20]
    raise InputError(f"currency {own} has no exchange rate to {paid}, for a quanto or a total; add a spot {own}{paid}")


def exchange_rate(tables: Tables, own: str, paid: str, moves: Moves | None = None) -> float:
    """A currency without a name is taken to be the other. Only a move that names the exchange rate moves it."""
    if own == paid or not (own and paid):
        return 1.0
    asset, power = pair_of(tables, own, paid)
    return (asset.terms["spot"] * (1 + (moves or {}).get(Factor("spot", asset.name), 0.0))) ** power


def rate_of(tables: Tables, currency: str) -> Any:
    """Its curve, or else the rate of an underlying in it."""
    if currency in tables.curves:
        return curve_through(tables.curves[currency])
    for asset in tables.assets.values():
        if asset.currency == currency and asset.carry is not None:
            return asset.carry.rate
    raise InputError(f"currency {currency} has no rate; add a curve for it")
