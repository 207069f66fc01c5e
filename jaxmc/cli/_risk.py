"""The risk report. Every trade and every rung uses the same draws, so sums by replicate give the errors of totals."""

import itertools
import math
import re
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import jaxmc
from jaxmc.books._market import Market
from jaxmc.books._market_tables import key_of
from jaxmc.books._reading import Trade
from jaxmc.cli._options import Inputs
from jaxmc.cli._output import Records, printable
from jaxmc.cli._results import beyond_quotes, on_each_trade, title_of
from jaxmc.core._errors import EXPLANATIONS, InputError, Status
from jaxmc.core._progress import with_progress
from jaxmc.estimation._statistics import Summary
from jaxmc.methods._choice import exact_method
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import PAIRS
from jaxmc.verbs._price import finished
from jaxmc.verbs._request import Request, requests
from jaxmc.verbs._risks import Risks, risks_of, value_of

_MOST_MOVES = 25
_one_fit = threading.Lock()


class RiskSettings(NamedTuple):
    """The moves are in percent of the spots, and in vol points."""

    seed: int
    paths: int
    spot_moves: tuple[float, ...]
    vol_moves: tuple[float, ...]

    def rungs(self) -> list[tuple[float, float]]:
        return list(itertools.product(self.spot_moves, self.vol_moves))


def moves_in(option: str, text: str) -> tuple[float, ...]:
    try:
        moves = sorted({float(word.removesuffix("%")) + 0.0 for word in re.split(r"[,;\s]+", text) if word})
    except ValueError:
        moves = []
    if not 0 < len(moves) <= _MOST_MOVES or not all(-100 < move <= 1000 for move in moves):
        raise InputError(f"{option} is {text!r}; give up to {_MOST_MOVES} numbers above -100, such as {option}=-5,0,5")
    return tuple(moves)


class _Exposure(NamedTuple):
    """One unit of a trade. By replicate on the last axis: for each underlying its `risks` by name, of which a refused
    one is NaN; and the value's change on each rung of the `ladder`."""

    trade: Trade
    base: Summary
    method: str
    risks: dict[str, dict[str, Float[np.ndarray, "*quotes pairs"]]]
    ladder: Float[np.ndarray, "rungs pairs"]
    troubles: list[str]


def _in_pairs(replicates: np.ndarray) -> np.ndarray:
    """A reverse sweep knows pairs of replicates only."""
    return replicates.reshape(*replicates.shape[:-1], PAIRS, -1).mean(axis=-1)


def _moved(trade: Trade, market: Market | None, spot_move: float, vol_move: float) -> Model:
    if market is None:
        model: Any = trade.model
        return model._shifted(model.spot * spot_move / 100, max(vol_move / 100, -model.vol), 0.0)
    with _one_fit:
        return market._model(market._names_in(trade.underlying), trade.contract, spot_move / 100, vol_move / 100)


def _by_quote(trade: Trade, market: Market | None) -> dict[str, np.ndarray]:
    """For each underlying, the derivatives of its vol parameters by its quotes."""
    if market is None:
        return {title_of(trade): np.ones((1, 1))}
    with _one_fit:
        names = market._names_in(trade.underlying)
        return {name: market._fit(name, trade.contract, len(names) == 1).slopes() for name in names}


def _with_risks(asked: Request) -> tuple[Request, Summary, Risks]:
    """The two programs compile side by side. The risks are taken again only if the value needed a finer method."""
    with ThreadPoolExecutor(1) as pool:
        risks = pool.submit(risks_of, asked)
        ((request, base),) = finished([asked], [""], value_of)
    return request, base, risks.result() if request is asked else risks_of(request)


def _exposure(trade: Trade, market: Market | None, settings: RiskSettings) -> _Exposure:
    (simulated,) = requests([trade.contract], trade.model, settings.seed, None, settings.paths, None, None)
    exact = exact_method(simulated.contract, simulated.model)
    request, base, found = _with_risks(simulated if exact is None else simulated._replace(method=exact))
    if exact is not None and (base.status or found.refused):
        request, base, found = _with_risks(simulated)
    slopes, risks, start = _by_quote(trade, market), {}, 0
    for place, (name, by_quote) in enumerate(slopes.items()):
        risks[name] = {x: _in_pairs(rows[place]) for x, rows in found.replicates.items() if x != "vega"}
        if "vega" in found.replicates:
            risks[name]["vega"] = by_quote.T @ _in_pairs(found.replicates["vega"][start : start + len(by_quote)]) / 100
        missing = {"delta": (), "gamma": (), "vega": by_quote.shape[1:]}
        risks[name] = {x: np.full((*shape, PAIRS), np.nan) for x, shape in missing.items()} | risks[name]
        start += len(by_quote)
    rungs = [_rung(request, _moved(trade, market, *rung)) if any(rung) else base for rung in settings.rungs()]
    troubles = [*beyond_quotes(trade, market), *(f"{name} is left out: {why}" for name, why in found.refused.items())]
    for status in dict.fromkeys(Status(int(x.status)) for x in (base, *rungs) if x.status):
        troubles.append(f"{'on a rung of the ladder, ' * bool(status != base.status)}{EXPLANATIONS[status]}")
    ladder = _in_pairs(np.array([rung.replicates - base.replicates for rung in rungs]))
    return _Exposure(trade, base, request.method._name, risks, ladder, troubles)


def _rung(request: Request, model: Model) -> Summary:
    return value_of(request._replace(model=model._resolved()))


def _figure(name: str, replicates: np.ndarray) -> dict[str, float | None]:
    value, error = float(replicates.mean()), float(replicates.std(ddof=1) / math.sqrt(len(replicates)))
    error *= bool(np.ptp(replicates))
    return {name: value, f"{name}_stderr": error} if math.isfinite(value) else {name: None, f"{name}_stderr": None}


def _trades(found: list[_Exposure]) -> Records:
    rows = [(x.trade.id, x.trade.underlying, x.trade.quantity, x.base, x.method) for x in found]
    records: Records = [
        {
            "id": name,
            "underlying": underlying,
            "quantity": held,
            "value": float(base.value),
            "stderr": float(base.stderr),
        }
        | {"bias": float(base.bias), **_figure("position", held * np.asarray(base.replicates)), "method": method}
        for name, underlying, held, base, method in rows
    ]
    total = _figure("position", np.sum([held * base.replicates for _, _, held, base, _ in rows], axis=0))
    return [*records, {**dict.fromkeys(records[0]), "id": "(all)", **total}]


def _by_underlying(found: list[_Exposure], market: Market | None) -> tuple[Records, Records]:
    totals = defaultdict[str, dict[str, Any]](lambda: defaultdict(float))
    titles, spots = dict[str, str](), defaultdict(set)
    for exposure in found:
        for (name, risks), spot in zip(exposure.risks.items(), np.ravel(exposure.trade.model.spot), strict=True):
            title = titles.setdefault(key_of(name), name)
            spots[title].add(float(spot))
            for kind, rows in risks.items():
                totals[title][kind] += exposure.trade.quantity * rows
    underlyings, vegas = [], []
    for name, risks in totals.items():
        record = {"underlying": name, "spot": min(spots[name]) if len(spots[name]) == 1 else None}
        figures = (
            _figure("delta", risks["delta"]),
            _figure("gamma", risks["gamma"]),
            _figure("vega", risks["vega"].sum(0)),
        )
        underlyings.append(record | {column: cell for figure in figures for column, cell in figure.items()})
        if (quotes := None if market is None else market.quotes(name)) is not None:
            columns = quotes.maturities.tolist(), quotes.strikes.tolist(), quotes.vols.tolist(), risks["vega"]
            vegas += [
                {"underlying": name, "maturity": maturity, "strike": strike, "vol": vol, **_figure("vega", rows)}
                for maturity, strike, vol, rows in zip(*columns, strict=True)
            ]
    return underlyings, vegas


def _run(inputs: Inputs, settings: RiskSettings, given: dict[str, str]) -> Records:
    moves = (",".join(f"{move:g}" for move in moves) for moves in settings[2:])
    items = {
        "jaxmc": jaxmc.__version__,
        "jax": jax.__version__,
        "model": "flat" if inputs.market is None else inputs.market.kind,
        "seed": str(settings.seed),
        "paths": str(settings.paths),
        **dict(zip(("spot moves", "vol moves"), moves, strict=True)),
        **given,
        **{f"sha256 of {name}": digest for name, digest in inputs.hashes.items()},
    }
    skipped = [{"item": "skipped", "value": text} for text in inputs.book.skipped]
    return [{"item": item, "value": value} for item, value in items.items()] + skipped


def risk_report(inputs: Inputs, settings: RiskSettings, given: dict[str, str]) -> tuple[dict[str, Records], list[str]]:
    """The report's tables, and what fell short. `given` holds the options that decided how the files were read."""
    (book, market, _), count = inputs, len(inputs.book.trades)
    exposures = on_each_trade(lambda trade: _exposure(trade, market, settings), book.trades)
    found = list(with_progress(exposures, "Risks", count))
    (underlyings, vegas), ladder = _by_underlying(found, market), sum(x.trade.quantity * x.ladder for x in found)
    rungs = [
        {"spot_move_percent": spot_move, "vol_move_points": vol_move, **_figure("change", changes)}
        for (spot_move, vol_move), changes in zip(settings.rungs(), np.asarray(ladder), strict=True)
    ]
    troubles = [f"row {x.trade.row} ({printable(x.trade.id)}): {text}" for x in found for text in x.troubles]
    sheets = {"trades": _trades(found), "underlyings": underlyings, "vega by quote": vegas, "ladder": rungs}
    sheets["run"] = _run(inputs, settings, given) + [{"item": "warning", "value": text} for text in troubles]
    return {title: records for title, records in sheets.items() if records}, troubles
