"""Prices a book's rows, and adds them up."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmc.books._reading import Book, Trade
from jaxmc.books._words import key_of
from jaxmc.books.markets._market import Market
from jaxmc.cli._output import Records
from jaxmc.core._cores import cores
from jaxmc.core._errors import EXPLANATIONS
from jaxmc.verbs._greeks import greek_refusals, greeks_by_replicate
from jaxmc.verbs._price import finished
from jaxmc.verbs._request import Request, estimate_of, requests
from jaxmc.verbs._slopes import Slope

_BY_SPOT = ("delta", "gamma", "vanna")
_CHUNK = 256

T = TypeVar("T")


class Figure(NamedTuple):
    """Every row's replicate k comes from the same scramble, so sums by replicate give the true error of a total."""

    value: float
    stderr: float
    replicates: np.ndarray


class Result(NamedTuple):
    """`figures` holds "value" and any Greeks, with `None` for one that is refused."""

    trade: Trade
    figures: dict[str, Figure | None]
    troubles: list[str]
    bias: float
    method: str


class Settings(NamedTuple):
    """`greeks` names those that are wanted. Unless `simulate` is set, a method without paths is taken if one fits."""

    seed: int
    paths: int | None
    tolerance: float | None
    greeks: tuple[str, ...]
    simulate: bool


def _result(trade: Trade, request: Request, names: tuple[str, ...]) -> Result:
    several = np.ndim(trade.model.spot) > 0
    if asked := tuple(name for name in names if not (several and name in (*_BY_SPOT, "volga"))):
        ((found, replicates),) = greeks_by_replicate([request], [""], asked, insist=False)
        estimates, refused = dict(found._estimates), found.refused
        if several and "vega" in estimates:
            replicates["vega"] = np.sum(replicates["vega"], axis=0)
            estimates["vega"] = Slope(replicates["vega"], 0 * replicates["vega"]).estimate(found.price)
    else:
        ((_, summary),) = finished([request], [""], in_levels=True)
        estimates, replicates, refused = {"price": estimate_of(summary)}, {"price": summary.replicates}, {}
    figures = {
        name.replace("price", "value"): Figure(float(x.value), float(x.stderr), np.array(replicates[name]))
        if (x := estimates.get(name)) is not None
        else None
        for name in ("price", *names)
    }
    price, troubles = estimates["price"], [f"{name} is left out: {reason}" for name, reason in refused.items()]
    troubles = [EXPLANATIONS[price.status], *troubles] if price.status else troubles
    return Result(trade, figures, troubles, float(price.bias), request.method._name)


def _priced(trade: Trade, market: Market | None, settings: Settings) -> Result:
    found = _by_the_best_method(trade, settings)
    mark = market._mark(market._names_in(trade.underlying), trade.contract, trade.currency) if market else None
    if mark is not None and (own := found.figures["value"]) is not None:
        found.figures["value"] = own._replace(value=own.value + mark.shift, replicates=own.replicates + mark.shift)
    return found._replace(troubles=[*doubts_of(trade, market), *found.troubles])


def doubts_of(trade: Trade, market: Market | None) -> list[str]:
    if market is None or trade.contract._style.linear:
        return []
    return list(market._doubts(market._names_in(trade.underlying), trade.contract.maturity))


def _by_the_best_method(trade: Trade, settings: Settings) -> Result:
    (request,) = requests([trade.contract], trade.model, settings.seed, None, settings.paths, settings.tolerance, None)
    if not settings.simulate and (exact := request.without_paths()) is not None:
        refused = greek_refusals(exact, settings.greeks).keys()
        if refused <= greek_refusals(request, tuple(refused)).keys():
            found = _result(trade, exact, settings.greeks)
            if len(found.troubles) <= len(refused):
                return found
    return _result(trade, request, settings.greeks)


def _in_turns(trades: Sequence[Trade]) -> list[int]:
    """Each shape's first row comes first, barriers and large ones leading, so that no core waits on compiling."""
    shapes = [jax.tree.flatten((trade.contract, trade.model)) for trade in trades]
    firsts = {structure: at for at, (_, structure) in reversed(list(enumerate(shapes)))}
    leading = sorted(firsts.values(), key=lambda at: (trades[at].contract._watch is None, -len(shapes[at][0])))
    return list(dict.fromkeys([*leading, *range(len(trades))]))


def results(book: Book, market: Market | None, settings: Settings) -> Iterator[Result]:
    return on_each_trade(lambda trade: _priced(trade, market, settings), book.trades)


def on_each_trade(function: Callable[[Trade], T], given: Sequence[Trade]) -> Iterator[T]:
    """In the book's order, with the rows shared among the cores."""
    # While XLA compiles for one row, another can be traced.
    pool = ThreadPoolExecutor(cores() + 1)
    try:
        for start in range(0, len(given), _CHUNK):
            trades = given[start : start + _CHUNK]
            jobs = {at: pool.submit(function, trades[at]) for at in _in_turns(trades)}
            yield from (jobs[at].result() for at in range(len(trades)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _columns(figures: dict[str, Figure | None]) -> dict[str, float | None]:
    record: dict[str, float | None] = {}
    for name, figure in figures.items():
        error = "stderr" if name == "value" else f"{name}_stderr"
        record[name], record[error] = (None, None) if figure is None else figure[:2]
    return record


def by_row(book: Book, found: list[Result]) -> Records:
    records = []
    for trade, figures, _, bias, method in found:
        record: dict[str, Any] = {"id": trade.id, **_columns(figures)}
        if "quantity" in book.columns:
            position = trade.held * record["value"], abs(trade.held) * record["stderr"]
            record |= {"quantity": trade.quantity, "position": position[0], "position_stderr": position[1]}
        if "underlying" in book.columns:
            record["underlying"] = trade.underlying
        for name, text in trade.extras.items():
            while name in record:
                name = f"book_{name}"
            record[name] = text
        for name, cell in (("bias", bias), ("method", method)):
            while name in record:
                name = f"jaxmc_{name}"
            record[name] = cell
        records.append(record)
    return records


def _total(found: list[Result], name: str) -> Figure | None:
    figures = [figure for result in found if (figure := result.figures[name]) is not None]
    if len(figures) < len(found):
        return None
    quantities = np.array([result.trade.held for result in found])
    # A reverse sweep knows only the means of pairs of replicates.
    values, count = np.array([x.value for x in figures]), min(len(x.replicates) for x in figures)
    replicates = quantities @ np.array([x.replicates.reshape(count, -1).mean(axis=1) for x in figures])
    rounding = 8 * np.finfo(float).eps * np.abs(quantities * values).sum()
    stderr = math.hypot(replicates.std(ddof=1) / math.sqrt(len(replicates)), rounding) * any(x.stderr for x in figures)
    return Figure(float(quantities @ values), stderr, replicates)


def title_of(trade: Trade) -> str:
    return trade.underlying or f"spot {trade.model.spot:.12g}"


def by_underlying(found: list[Result]) -> Records:
    """Rows without an underlying are grouped by their spot. Greeks by different spots are not added up."""
    groups, titles = defaultdict(list), dict[str, str]()
    for result in found:
        title = title_of(result.trade)
        groups[titles.setdefault(key_of(title), title)].append(result)
    names = found[0].figures
    totals = [(title, {name: _total(rows, name) for name in names}) for title, rows in groups.items()]
    if len(groups) > 1:
        totals.append(("(all)", {name: None if name in _BY_SPOT else _total(found, name) for name in names}))
    return [{"underlying": title, **_columns(figures)} for title, figures in totals]
