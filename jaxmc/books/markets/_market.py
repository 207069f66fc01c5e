"""The models that a market gives to trades."""

import dataclasses
import difflib
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmc.books._words import key_of
from jaxmc.books.markets._assets import Asset
from jaxmc.books.markets._carry import Carry
from jaxmc.books.markets._currencies import pair_of, rate_of
from jaxmc.books.markets._fits import (
    MODELS,
    Fit,
    Mark,
    fit_sizes,
    flat_fit,
    implied_at,
    local_fit,
    mark_of,
    misfit,
    mixed_fit,
    stochastic_fit,
)
from jaxmc.books.markets._headers import HESTON, JUMPS
from jaxmc.books.markets._moves import Factor, Moves, moved_carry, moved_rate, size_of
from jaxmc.books.markets._tables import Tables
from jaxmc.contracts import European, Forward, Payments, Stock
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._options import Option
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import choice, replaced
from jaxmc.models import BlackScholes, Correlated, Quanto, Quotes, TermStructure
from jaxmc.models._model import Model
from jaxmc.models._surface import nodes_shape

_STILL: Moves = {}


class Market:
    """Spots, rates, dividends, vols and correlations, from `read_market`.

    Attributes:
        underlyings: their names.
        kind: the kind of model: "flat", "local-vol", "heston", "bates" or "slv".
        valuation_date: the date from which the files' dates were counted, if one was given.
        notes: what you should know of how the files were read, and of the fits that have been made so far.
    """

    def __init__(self, tables: Tables, kind: str | None, hashes: dict[str, str]) -> None:
        self._tables, self._assets, self._hashes = tables, tables.assets, hashes
        self._fits, self.notes, self.valuation_date = (
            dict[tuple[str, float, float], Fit](),
            tables.notes + tables.readings,
            tables.today,
        )
        assets = self._assets.values()
        quoted = [asset.quotes for asset in assets if asset.quotes is not None]
        having = {"local-vol": bool(quoted)} | {
            name: all(asset.terms.keys() >= set(needed) for asset in assets)
            for name, needed in (("bates", (*HESTON, *JUMPS)), ("heston", HESTON), ("flat", ()))
        }
        self.kind = next(filter(having.get, having)) if kind is None else choice("model", kind, MODELS)
        self._shape = tuple(np.max([nodes_shape(quotes) for quotes in quoted], axis=0).tolist()) if quoted else ()

    @property
    def underlyings(self) -> list[str]:
        return [asset.name for asset in self._assets.values()]

    def __repr__(self) -> str:
        return f"Market({', '.join(self.underlyings)}; {self.kind})"

    def quotes(self, underlying: str) -> Quotes | None:
        """The implied vols of one underlying, if it has any."""
        return self._asset(underlying).quotes

    def model(self, *underlyings: str, maturity: float = 1.0) -> Model:
        """The model of these underlyings, in this order. A flat vol is the one at the money for `maturity`."""
        if not underlyings or not all(isinstance(name, str) for name in underlyings):
            raise InputError(f"underlyings is {underlyings!r}; name one or more of {', '.join(self.underlyings)}")
        return self._model(self._names_in("|".join(underlyings)), European(abs, maturity))

    def _asset(self, name: str) -> Asset:
        if list(self._assets) == [""] and name:
            # A market of one underlying without a name takes the first that it is asked for.
            self._assets[key_of(name)] = dataclasses.replace(self._assets.pop(""), name=name)
        if (asset := self._assets.get(key_of(name))) is None:
            close = difflib.get_close_matches(key_of(name), list(self._assets), 3, 0.6) or list(self._assets)[:12]
            listed = ", ".join(self._assets[key].name for key in close)
            raise InputError(f"underlying {name[:60]!r} is not in the market; add it, or write such as {listed}")
        if "spot" not in asset.terms:
            raise InputError(f"underlying {asset.name!r} has no spot in the market; add a table of underlying and spot")
        return asset

    def _names_in(self, text: str) -> tuple[str, ...]:
        """The underlyings that a cell lists. A name may hold spaces and marks itself."""
        if not text:
            raise InputError("underlying is empty; name one of the market's, or several parted by ;")
        for pattern in ("$^", "[;|]", "[;|,+/]", r"[;|,+/\s]"):
            parts = [part.strip() for part in re.split(pattern, text) if part.strip()]
            if all(key_of(part) in self._assets for part in parts):
                break
        else:
            parts = parts if any(key_of(x) in self._assets for x in parts) else re.split(r"\s*[;|]\s*", text)
        names = tuple(self._asset(part).name for part in parts)
        if len(set(names)) < len(names) or not names:
            raise InputError(f"underlying is {text[:60]!r}; name each of them once")
        return names

    def _spots(self, names: Sequence[str]) -> list[float]:
        return [self._asset(name).terms["spot"] for name in names]

    def _carry(self, asset: Asset, moves: Moves = _STILL) -> Carry:
        if asset.carry is None:
            mend = "add a column rate, or a table of maturity and rate"
            if self._tables.curves:
                mend = "no curve is its own, so give it a column currency, and each currency a curve"
            raise InputError(f"underlying {asset.name!r} has no rate; {mend}")
        return moved_carry(asset.carry, asset.name, asset.currency, moves)

    def _currencies(self, underlyings: str) -> set[str]:
        return {self._asset(name).currency for name in self._names_in(underlyings)} - {""}

    def _note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)

    def _is_flat(self, name: str) -> bool:
        return self.kind == "flat" or (self.kind == "local-vol" and self.quotes(name) is None)

    def _fit(self, name: str, contract: Any, alone: bool, moves: Moves = _STILL) -> Fit:
        """A flat vol is the implied one at the contract's maturity, and at its strike if it has one on this asset.
        Any other model follows moves of all quotes and of the whole curve."""
        asset, vol_move = self._asset(name), size_of(moves, "vol", name)
        if self._is_flat(name):
            option, strike = option_of(contract), asset.terms["spot"]
            if alone and isinstance(option, Option) and not getattr(option, "floating", False):
                strike = getattr(option.payoff, "strike", strike)
            return flat_fit(
                asset, self._carry(asset, moves)._asdict(), vol_move, float(contract.maturity), float(strike)
            )
        rate_move = size_of(moves, "rate", asset.currency)
        if (key := (name, vol_move, rate_move)) not in self._fits:
            terms, still = (
                (asset, self._carry(asset, {Factor("rate"): rate_move})._asdict(), vol_move),
                not any(key[1:]),
            )
            try:
                on_nodes = {"local-vol": local_fit, "slv": mixed_fit}.get(self.kind)
                fit = on_nodes(*terms, self._shape) if on_nodes else stochastic_fit(*terms, self.kind)
            except InputError as error:
                raise InputError(f"underlying {name!r}: {error}") from None
            self._fits[key] = fit._replace(slopes=functools.cache(fit.slopes))
            if still and fit.errors is not None:
                rms, largest = fit_sizes(fit.errors).values()
                self._note(f"{name}: the {self.kind} fit is {rms:.2f} vol points off, and at most {largest:.2f}")
            for trouble in fit.troubles if still else ():
                self._note(f"{name}: {trouble}")
        return self._fits[key]

    def _correlation(self, names: Sequence[str], moves: Moves = _STILL) -> np.ndarray:
        matrix, given = np.eye(len(names)), self._tables.correlations
        for (row, first), (column, second) in itertools.combinations(enumerate(names), 2):
            if (value := given.get(tuple(sorted(map(key_of, (first, second)))), given.get(()))) is None:
                raise InputError(f"correlation of {first} and {second} is not in the market; add it")
            matrix[row, column] = matrix[column, row] = value + size_of(moves, "correlation", *sorted((first, second)))
        return matrix

    def _pair(self, name: str, currency: str) -> tuple[Asset, float] | None:
        """The exchange rate that makes a trade on this underlying a quanto, if it is one."""
        own = self._asset(name).currency
        return None if not own or currency in ("", own) else pair_of(self._tables, own, currency)

    def _needs_vol(self, name: str, contract: Any, currency: str) -> bool:
        return not contract._style.linear or (isinstance(contract, Forward) and self._pair(name, currency) is not None)

    def _one_model(self, name: str, contract: Any, currency: str, alone: bool, moves: Moves, refit: bool) -> Model:
        asset = self._asset(name)
        model: Any
        if not self._needs_vol(name, contract, currency):
            model = BlackScholes(vol=0.0, **self._carry(asset, moves)._asdict())
        elif refit or self._is_flat(name):
            model = self._fit(name, contract, alone, moves).model
        else:
            model, terms = (
                self._fit(name, contract, alone).model,
                BlackScholes(vol=0.0, **self._carry(asset, moves)._asdict()),
            )
            model = replaced(getattr(model, "local_vol", model), **{x: getattr(terms, x) for x in Carry._fields})
        model = model._at_spot(model.spot * (1 + size_of(moves, "spot", name)))
        if (found := self._pair(name, currency)) is None:
            return model
        if isinstance(contract, Stock):
            raise InputError(f"underlying {name!r} is in {asset.currency}, and so is its stock; empty currency")
        pair, power = found
        if pair.quotes is None and "vol" not in pair.terms:
            raise InputError(f"underlying {pair.name!r} has no vol, which a quanto needs; add one")
        vol = (
            pair.terms["vol"]
            if pair.quotes is None
            else implied_at(pair.quotes, contract.maturity, pair.terms["spot"])[0]
        )
        rate = moved_rate(rate_of(self._tables, currency), currency, moves)
        vol = max(vol + size_of(moves, "vol", pair.name), 0.0)
        return Quanto(model, rate, vol, power * self._correlation((name, pair.name), moves)[0, 1])

    def _model(
        self, names: Sequence[str], contract: Any, currency: str = "", moves: Moves = _STILL, refit: bool = True
    ) -> Model:
        """For a trade that pays in this `currency`. Without a `refit`, it only shows how the carry's numbers move."""
        if contract._style.linear and len(names) > 1 and not isinstance(contract, Payments):
            raise InputError("underlying lists several, but a stock, a forward or a future is on one")
        names = names[:1] if contract._style.linear else names
        models: list[Any] = [self._one_model(x, contract, currency, len(names) == 1, moves, refit) for x in names]
        if len(models) == 1:
            return models[0]
        together = Correlated(models, self._correlation(names, moves))
        if not all(map(_has_one_yield, models)):
            return together
        spots, vols, yields = ([getattr(one, name) for one in models] for name in ("spot", "vol", "dividend_yield"))
        return BlackScholes(spots, together.rate, vols, yields, correlation=together.correlation)

    def _mark(self, names: Sequence[str], contract: Any, currency: str, moves: Moves = _STILL) -> Mark | None:
        if self.kind not in ("local-vol", "slv") or len(names) > 1 or (quotes := self.quotes(names[0])) is None:
            return None
        if contract._style.linear or self._pair(names[0], currency) is not None:
            return None
        return mark_of(self._fit(names[0], contract, True, moves), quotes, contract, size_of(moves, "vol", names[0]))

    def _doubts(self, names: Sequence[str], maturity: float) -> Iterator[str]:
        """Why the quotes do not bear out a trade's model."""
        for asset in map(self._asset, names):
            if asset.quotes is None:
                continue
            if maturity > 1.25 * (last := asset.quotes.maturities.max()) + 0.1:
                yield f"its maturity, {maturity:.3g} years, is far beyond the last quote of {asset.name}, {last:.3g}"
            errors = None if self.kind == "flat" else self._fit(asset.name, None, True).errors
            if errors is not None and (miss := misfit(asset.quotes, errors, maturity)):
                yield f"the {self.kind} fit of {asset.name} is {miss}"

    def _fitted(self) -> dict[str, np.ndarray]:
        """The errors of each underlying that has been fitted so far."""
        return {name: x.errors for (name, *moves), x in self._fits.items() if not any(moves) and x.errors is not None}


def own_market(name: str, model: Any) -> Market:
    """That of a row with its own spot, rate and vol."""
    tables, numbers = Tables(None, None, {}), {"spot": float(model.spot), "vol": float(model.vol)}
    carry = Carry(
        numbers["spot"], float(model.rate), float(model.dividend_yield), list(map(tuple, model.dividends)), ()
    )
    tables.assets[key_of(name)] = Asset(name, numbers, carry=carry)
    return Market(tables, "flat", {})


def _has_one_yield(model: Any) -> bool:
    paid = len(model.proportional_dividends) + len(model.dividends)
    return type(model) is BlackScholes and not paid and not isinstance(model.dividend_yield, TermStructure)
