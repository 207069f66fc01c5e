"""Prices a book's rows, and adds them up."""

import math
import os
import threading
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.books._reading import Book, Trade
from jaxmc.cli._output import Records
from jaxmc.core._errors import EXPLANATIONS
from jaxmc.verbs._price import finished
from jaxmc.verbs._request import estimate_of, requests
from jaxmc.verbs._sensitivities import NAMES, greeks_by_replicate

_BY_SPOT = ("delta", "gamma", "vanna")
_CHUNK = 256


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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def results(book: Book, seed: int, paths: int | None, tolerance: float | None, greeks: bool) -> Iterator[Result]:
    """In the book's order, with a row on each core."""
    compiling: dict[Any, threading.Lock] = defaultdict(threading.Lock)
    compiled = set()

    def run(trade: Trade, asked: list[Any]) -> Result:
        if greeks:
            ((found, replicates),) = greeks_by_replicate(asked, [""])
            estimates, refused = found._estimates, found.refused
        else:
            ((_, summary),) = finished(asked, [""])
            estimates, replicates, refused = {"price": estimate_of(summary)}, {"price": summary.replicates}, {}
        figures = {
            name.replace("price", "value"): Figure(float(x.value), float(x.stderr), np.array(replicates[name]))
            if (x := estimates.get(name)) is not None
            else None
            for name in (NAMES if greeks else ("price",))
        }
        status = estimates["price"].status
        troubles = [f"{name} is left out: {reason}" for name, reason in refused.items()]
        return Result(trade, figures, [EXPLANATIONS[status], *troubles] if status else troubles)

    def one(trade: Trade) -> Result:
        asked = requests([trade.contract], trade.model, seed, None, paths, tolerance, None)
        leaves, structure = jax.tree.flatten(asked)
        shape = structure, tuple(map(np.shape, leaves))
        with compiling[shape]:
            if shape not in compiled:
                compiled.add(shape)
                return run(trade, asked)
        return run(trade, asked)

    pool = ThreadPoolExecutor(cores())
    try:
        for start in range(0, len(book.trades), _CHUNK):
            yield from pool.map(one, book.trades[start : start + _CHUNK])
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
    for trade, figures, _ in found:
        record: dict[str, Any] = {"id": trade.id, **_columns(figures)}
        if "quantity" in book.columns:
            position = trade.quantity * record["value"], abs(trade.quantity) * record["stderr"]
            record |= {"quantity": trade.quantity, "position": position[0], "position_stderr": position[1]}
        if "underlying" in book.columns:
            record["underlying"] = trade.underlying
        for name, text in trade.extras.items():
            while name in record:
                name = f"book_{name}"
            record[name] = text
        records.append(record)
    return records


def _total(found: list[Result], name: str) -> Figure | None:
    figures = [figure for result in found if (figure := result.figures[name]) is not None]
    if len(figures) < len(found):
        return None
    quantities = np.array([result.trade.quantity for result in found])
    values, replicates = np.array([x.value for x in figures]), quantities @ np.array([x.replicates for x in figures])
    rounding = 8 * np.finfo(float).eps * np.abs(quantities * values).sum()
    stderr = math.hypot(replicates.std(ddof=1) / math.sqrt(len(replicates)), rounding)
    return Figure(float(quantities @ values), stderr, replicates)


def by_underlying(found: list[Result]) -> Records:
    """Rows without an underlying are grouped by their spot. Greeks by different spots are not added up."""
    groups, titles = defaultdict(list), dict[str, str]()
    for result in found:
        title = result.trade.underlying or f"spot {result.trade.model.spot:.12g}"
        groups[titles.setdefault(" ".join(title.casefold().split()), title)].append(result)
    names = found[0].figures
    totals = [(title, {name: _total(rows, name) for name in names}) for title, rows in groups.items()]
    if len(groups) > 1:
        totals.append(("(all)", {name: None if name in _BY_SPOT else _total(found, name) for name in names}))
    return [{"underlying": title, **_columns(figures)} for title, figures in totals]
