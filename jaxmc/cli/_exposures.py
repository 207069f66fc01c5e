"""One trade's risks by the numbers of its market, and its values when they move."""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxmc.books._reading import Trade
from jaxmc.books.markets._currencies import exchange_rate, rate_of
from jaxmc.books.markets._fits import Mark, implied_at
from jaxmc.books.markets._market import Market, own_market
from jaxmc.books.markets._moves import Factor, Moves, carry_factors, carry_numbers, rate_factors
from jaxmc.cli._results import doubts_of, title_of
from jaxmc.contracts import Autocallable
from jaxmc.core._errors import EXPLANATIONS, InputError, Status
from jaxmc.core._inputs import replaced
from jaxmc.estimation._statistics import Summary
from jaxmc.models import BlackScholes, Quotes
from jaxmc.sampling._samplers import PAIRS
from jaxmc.verbs._price import run_price
from jaxmc.verbs._request import requests
from jaxmc.verbs._risks import MAIN, Risks, leaves_by_path, risks_of
from jaxmc.verbs._slopes import Slope

Samples: TypeAlias = Float[np.ndarray, "*figures 2*pairs"]
"""Estimates of a figure by pair of replicates, which is all that a reverse sweep knows; then of its signed bias.
One that is refused is NaN."""

EXACT = (np.arange(2 * PAIRS) < PAIRS).astype(float)
"""The samples of a one that has no error."""

_STEP = 1e-6
"""A model's numbers are straight, or nearly so, in those of the market."""
_one_fit = threading.Lock()


class Exposure(NamedTuple):
    """One unit of a trade, in its own currency, on underlyings with these `spots`.

    `risks` are for a move of one in each factor, and so in cash for the spots; "relative spot" moves the smile with the
    spot. `vegas` are by each underlying's quotes, `gammas` by pairs of spots, and `theta` is for a year. A note has
    `marks`. `changes` are those in the report's currency under each set of moves, with the `unsigned` part of their
    biases. `troubles` are shortfalls, and `gaps` name lesser risks that are missing.
    """

    trade: Trade
    spots: dict[str, float]
    base: Summary
    method: str
    risks: dict[Factor, Samples]
    vegas: dict[str, Samples]
    gammas: Samples
    theta: Samples
    marks: Samples | None
    changes: Samples
    unsigned: Float[np.ndarray, " moves"]
    troubles: list[str]
    gaps: list[str]


class _Directions(NamedTuple):
    """By factor: how the resolved model's `leaves` move, by their paths, and each underlying's `carry_numbers`."""

    factors: list[Factor]
    leaves: dict[str, Float[np.ndarray, "factors numbers"]]
    carries: dict[str, Float[np.ndarray, "factors numbers"]]


def samples_of(found: Summary | Slope) -> Samples:
    pairs = (x.reshape(*x.shape[:-1], PAIRS, -1).mean(-1) for x in (found.replicates, found.signed_biases))
    return np.concatenate(list(pairs), -1)


def _skews(quotes: Quotes) -> Float[np.ndarray, " quotes"]:
    """The slope of each quote's smile by the log strike."""
    found, slices = np.zeros(len(quotes)), quotes._places.slices()[1]
    for own in (slices == row for row in np.unique(slices)):
        strikes, places = np.unique(quotes.strikes[own], return_inverse=True)
        vols = np.bincount(places, quotes.vols[own]) / np.bincount(places)
        found[own] = np.gradient(vols, np.log(strikes))[places] if len(strikes) > 1 else 0.0
    return found


class _Placed(NamedTuple):
    """A trade in its market."""

    trade: Trade
    market: Market
    names: tuple[str, ...]

    def model(self, moves: Moves, refit: bool = True) -> Any:
        with _one_fit:
            return self.market._model(self.names, self.trade.contract, self.trade.currency, moves, refit)

    def mark(self, moves: Moves) -> Mark | None:
        with _one_fit:
            return self.market._mark(self.names, self.trade.contract, self.trade.currency, moves)

    def marked(self, value: Summary, moves: Moves) -> Summary:
        shift = 0.0 if (mark := self.mark(moves)) is None else mark.shift
        return value._replace(value=value.value + shift, replicates=value.replicates + shift)

    def has_vol(self, name: str) -> bool:
        return self.market._needs_vol(name, self.trade.contract, self.trade.currency)

    def pairs(self) -> dict[str, str]:
        """By underlying, the exchange rate that makes it a quanto."""
        found = {name: self.market._pair(name, self.trade.currency) for name in self.names}
        return {name: pair[0].name for name, pair in found.items() if pair is not None}

    def factors(self) -> list[Factor]:
        found, pairs = list[Factor](), self.pairs()
        for name in self.names:
            asset = self.market._asset(name)
            found += [Factor("spot", name), *carry_factors(self.market._carry(asset), name, asset.currency)]
            found += [Factor("vol", name)] * (self.market._is_flat(name) and self.has_vol(name))
        if pairs:
            found += rate_factors(rate_of(self.market._tables, self.trade.currency), self.trade.currency)
        tied = [*itertools.combinations(self.names, 2), *pairs.items()]
        found += [*(Factor("correlation", *sorted(pair)) for pair in tied), *(Factor("vol", x) for x in pairs.values())]
        return list(dict.fromkeys(found))

    def _numbers(self, moves: Moves) -> tuple[dict[str, Any], dict[str, Any]]:
        carries = {name: self.market._carry(self.market._asset(name), moves) for name in self.names}
        numbers = {name: carry_numbers(BlackScholes(vol=0.0, **x._asdict())) for name, x in carries.items()}
        return leaves_by_path(self.model(moves, False)._resolved(), ".model"), numbers

    def directions(self) -> _Directions:
        """Trades share them, unless their vols go by their own terms."""
        market, contract = self.market, self.trade.contract
        flat = [name for name in self.names if market._is_flat(name) and market.quotes(name) is not None]
        own = (*flat, *filter(market.quotes, self.pairs().values()))
        key = (
            self.names,
            self.trade.currency,
            type(contract) if contract._style.linear else None,
            own and self.trade.row,
        )
        if (found := _known_directions(market).get(key)) is None:
            factors, still = self.factors(), self._numbers({})
            steps, moved = zip(*map(self._stepped, factors), strict=True)
            parts = (
                {
                    name: np.array([np.ravel(x[part][name] - y) for x in moved]) / np.c_[list(steps)]
                    for name, y in still[part].items()
                }
                for part in range(2)
            )
            leaves, carries = ({name: rows for name, rows in part.items() if rows.any()} for part in parts)
            found = _known_directions(market)[key] = _Directions(factors, leaves, carries)
        return found

    def _stepped(self, factor: Factor) -> tuple[float, tuple[dict[str, Any], dict[str, Any]]]:
        """A correlation may have room on one side only, or on none."""
        for step in (_STEP, -_STEP):
            with contextlib.suppress(InputError):
                return step, self._numbers({factor: step})
        return np.nan, self._numbers({})

    def risks(self, found: Risks, directions: _Directions) -> tuple[dict[Factor, Samples], dict[str, Samples]]:
        """Each holds the quotes still, so it takes in how the fit moves."""
        market, sizes = self.market, leaves_by_path(found.request)

        def by(path: str) -> Samples:
            rows = samples_of(found.slopes[path]) if path in found.slopes else np.nan * np.zeros(2 * PAIRS)
            return np.broadcast_to(rows, (*np.shape(sizes[path]), 2 * PAIRS)).reshape(-1, 2 * PAIRS)

        total: Any = sum(_along(rows, by(path)) for path, rows in directions.leaves.items())
        by_vols, vegas, shares = np.concatenate([by(path) for path in found.vols]), {}, {}
        for name in filter(self.has_vol, self.names):
            with _one_fit:
                slopes = market._fit(name, self.trade.contract, len(self.names) == 1).slopes()
            (own, by_vols), count = np.split(by_vols, [len(slopes)]), len(market.quotes(name) or [0])
            if market._is_flat(name):
                shares[name] = slopes[0] / slopes.sum()
            else:
                vegas[name] = slopes[:, :count].T @ own
                total += _along(directions.carries[name], slopes[:, count:].T @ own) if market.quotes(name) else 0.0
        risks = dict(zip(directions.factors, np.asarray(total), strict=True))
        for name in self.pairs().values():
            quotes, spot = market.quotes(name), market._spots([name])[0]
            weights = np.ones(1) if quotes is None else implied_at(quotes, self.trade.contract.maturity, spot)[1]
            shares[name] = weights / weights.sum()
        vegas |= {name: np.outer(x, risks.pop(Factor("vol", name))) for name, x in shares.items()}
        if (mark := self.mark({})) is not None:
            asset, vegas = market._asset(self.names[0]), {self.names[0]: np.outer(mark.vegas, EXACT)}
            for factor in carry_factors(market._carry(asset), asset.name, asset.currency):
                up, down = (mark.value(market._carry(asset, {factor: step})) for step in (_STEP, -_STEP))
                risks[factor] = EXACT * (up - down) / (2 * _STEP)
        for name in self.names:
            quotes, at_strikes = market.quotes(name), risks[Factor("quoted spot", name)]
            smile = _skews(quotes) @ vegas[name] if quotes is not None and name in vegas else 0.0
            risks[Factor("relative spot", name)] = at_strikes - smile
            if quotes is None and self.has_vol(name) and not market._is_flat(name):
                risks[Factor("quoted spot", name)] = np.nan * at_strikes
        return risks, vegas


@functools.lru_cache(1)
def _known_directions(market: Market) -> dict[Any, _Directions]:
    return {}


def _along(directions: Float[np.ndarray, "factors numbers"], slopes: Samples) -> Samples:
    """A slope that is missing spoils only the factors that move its number."""
    missing = ~np.isfinite(slopes).all(axis=1)
    return np.where(
        (directions[:, missing] != 0).any(axis=1)[:, None], np.nan, directions[:, ~missing] @ slopes[~missing]
    )


def exposure_of(
    trade: Trade, market: Market | None, seed: int, paths: int, moves: Sequence[Moves], currency: str
) -> Exposure:
    """`currency` is that of the report."""
    names = (title_of(trade),) if market is None else market._names_in(trade.underlying)
    placed = _Placed(trade, market or own_market(names[0], trade.model), names[: np.size(trade.model.spot)])
    contract, directions = trade.contract, placed.directions()
    if isinstance(contract, Autocallable):
        contract = replaced(contract, _marks=np.zeros((len(contract.dates), 2)))
    (simulated,) = requests([contract], trade.model, seed, None, paths, None, None)
    exact = simulated.without_paths()
    found = risks_of(exact or simulated, directions.leaves)
    if exact is not None and (found.value.status or found.refused.keys() & set(MAIN)):
        found = risks_of(simulated, directions.leaves)

    base, changes, unsigned = placed.marked(found.value, {}), [], []
    troubles = [
        *doubts_of(trade, market),
        *(f"{x} is left out: {why}" for x, why in found.refused.items() if x in MAIN),
    ]
    troubles += [EXPLANATIONS[Status(int(base.status))]] if base.status else []
    for own in moves:
        moved = base
        if any(own.values()):
            moved = placed.marked(run_price(found.request._replace(model=placed.model(own)._resolved())), own)
        exchange = exchange_rate(placed.market._tables, trade.currency, currency, own)
        changes.append(exchange * samples_of(moved) - trade.exchange * samples_of(base))
        unsigned.append(trade.exchange * abs(moved.unsigned_bias - base.unsigned_bias))
        if moved.status and moved.status != base.status:
            troubles.append(f"on a rung of the ladder or in a scenario, {EXPLANATIONS[Status(int(moved.status))]}")

    count, absent = len(placed.names), np.nan * EXACT
    gammas, theta, marks = (found.slopes.get(name) for name in ("gamma", "theta", ".contract._marks"))
    return Exposure(
        trade,
        dict(zip(placed.names, np.ravel(trade.model.spot).tolist(), strict=True)),
        base,
        found.request.method._name,
        *placed.risks(found, directions),
        np.broadcast_to(absent if gammas is None else samples_of(gammas), (count, count, 2 * PAIRS)),
        absent if theta is None else samples_of(theta),
        None if marks is None else samples_of(marks),
        np.array(changes),
        np.array(unsigned),
        list(dict.fromkeys(troubles)),
        [f"{name} is left out: {why}" for name, why in found.refused.items() if name not in MAIN],
    )


def figure(name: str, samples: Samples, unsigned: float = 0.0) -> dict[str, float | None]:
    """The columns of its value and its errors."""
    replicates, signed_biases = np.split(samples, 2)
    error = replicates.std(ddof=1) / math.sqrt(len(replicates)) * bool(np.ptp(replicates))
    cells = {name: replicates.mean(), f"{name}_stderr": error, f"{name}_bias": abs(signed_biases.mean()) + unsigned}
    return {column: float(x) + 0.0 if math.isfinite(cells[name]) else None for column, x in cells.items()}
