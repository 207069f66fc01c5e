"""The risk report. Every trade and every rung uses the same draws, so sums by replicate give the errors of totals."""

import itertools
import math
import re
import threading
from collections import defaultdict
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

import jaxmc
from jaxmc.books._reading import Trade
from jaxmc.books._words import key_of
from jaxmc.books.markets._fits import fit_sizes
from jaxmc.books.markets._market import Market
from jaxmc.cli._options import Inputs
from jaxmc.cli._output import Records, printable
from jaxmc.cli._results import doubts_of, mark_for, on_each_trade, title_of
from jaxmc.core._errors import EXPLANATIONS, InputError, Status
from jaxmc.core._progress import with_progress
from jaxmc.estimation._statistics import Summary
from jaxmc.models._model import Model
from jaxmc.sampling._samplers import PAIRS
from jaxmc.verbs._price import run_price
from jaxmc.verbs._request import requests
from jaxmc.verbs._risks import Risks, risks_of
from jaxmc.verbs._slopes import Slope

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


_Samples: TypeAlias = Float[np.ndarray, "*figures 2*pairs"]
"""Estimates of a figure by pair of replicates, which is all that a reverse sweep knows; then of its signed bias."""


class _Exposure(NamedTuple):
    """One unit of a trade: for each underlying its `risks` by name, of which a refused one is NaN; and the value's
    change on each rung of the `ladder`, with the `unsigned` part of that change's bias."""

    trade: Trade
    base: Summary
    method: str
    risks: dict[str, dict[str, _Samples]]
    ladder: _Samples
    unsigned: Float[np.ndarray, " rungs"]
    troubles: list[str]


def _samples(found: Summary | Slope) -> _Samples:
    return np.concatenate(
        [x.reshape(*x.shape[:-1], PAIRS, -1).mean(-1) for x in (found.replicates, found.signed_biases)], -1
    )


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


def _marked(value: Summary, trade: Trade, market: Market | None, vol_move: float) -> Summary:
    with _one_fit:
        shift = 0.0 if (mark := mark_for(trade, market, vol_move / 100)) is None else mark.shift
    return value._replace(value=value.value + shift, replicates=value.replicates + shift)


def _risks(found: Risks, trade: Trade, market: Market | None) -> dict[str, dict[str, _Samples]]:
    samples, risks, start = {name: _samples(slope) for name, slope in found.slopes.items()}, {}, 0
    mark = mark_for(trade, market)
    for place, (name, by_quote) in enumerate(_by_quote(trade, market).items()):
        shapes = {"delta": (), "gamma": (), "vega": by_quote.shape[1:]}
        risks[name] = {x: np.full((*shape, 2 * PAIRS), np.nan) for x, shape in shapes.items()}
        risks[name] |= {x: rows[place] for x, rows in samples.items() if x != "vega"}
        if mark is not None:
            risks[name]["vega"] = np.outer(mark.vegas, np.arange(2 * PAIRS) < PAIRS) / 100
        elif "vega" in samples:
            risks[name]["vega"] = by_quote.T @ samples["vega"][start : start + len(by_quote)] / 100
        start += len(by_quote)
    return risks


def _exposure(trade: Trade, market: Market | None, settings: RiskSettings) -> _Exposure:
    (simulated,) = requests([trade.contract], trade.model, settings.seed, None, settings.paths, None, None)
    exact = simulated.without_paths()
    found = risks_of(exact or simulated)
    if exact is not None and (found.value.status or found.refused):
        found = risks_of(simulated)

    def on(rung: tuple[float, float]) -> Summary:
        model = _moved(trade, market, *rung)._resolved()
        return _marked(run_price(found.request._replace(model=model)), trade, market, rung[1])

    base = _marked(found.value, trade, market, 0.0)
    rungs = [on(rung) if any(rung) else base for rung in settings.rungs()]
    troubles = [*doubts_of(trade, market), *(f"{name} is left out: {why}" for name, why in found.refused.items())]
    for status in dict.fromkeys(Status(int(x.status)) for x in (base, *rungs) if x.status):
        troubles.append(f"{'on a rung of the ladder, ' * bool(status != base.status)}{EXPLANATIONS[status]}")
    ladder = np.array([_samples(rung) - _samples(base) for rung in rungs])
    unsigned = np.array([abs(rung.unsigned_bias - base.unsigned_bias) for rung in rungs])
    return _Exposure(trade, base, found.request.method._name, _risks(found, trade, market), ladder, unsigned, troubles)


def _figure(name: str, samples: np.ndarray, unsigned: float = 0.0) -> dict[str, float | None]:
    replicates, signed_biases = np.split(samples, 2)
    error = replicates.std(ddof=1) / math.sqrt(len(replicates)) * bool(np.ptp(replicates))
    cells = {name: replicates.mean(), f"{name}_stderr": error, f"{name}_bias": abs(signed_biases.mean()) + unsigned}
    return {column: float(x) if math.isfinite(cells[name]) else None for column, x in cells.items()}


def _position(found: list[_Exposure]) -> dict[str, float | None]:
    held = np.array([x.trade.quantity for x in found])
    samples = held @ [np.append(x.base.replicates, x.base.signed_biases) for x in found]
    return _figure("position", samples, np.abs(held) @ [x.base.unsigned_bias for x in found])


def _trades(found: list[_Exposure]) -> Records:
    records: Records = [
        {"id": x.trade.id, "underlying": x.trade.underlying, "quantity": x.trade.quantity}
        | {name: float(getattr(x.base, name)) for name in ("value", "stderr", "bias")}
        | {**_position([x]), "method": x.method}
        for x in found
    ]
    return [*records, {**dict.fromkeys(records[0]), "id": "(all)", **_position(found)}]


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
        record: dict[str, Any] = {"underlying": name, "spot": min(spots[name]) if len(spots[name]) == 1 else None}
        for kind, samples in (risks | {"vega": risks["vega"].sum(0)}).items():
            record |= _figure(kind, samples)
        underlyings.append(record)
        if (quotes := None if market is None else market.quotes(name)) is not None:
            columns = quotes.maturities.tolist(), quotes.strikes.tolist(), quotes.vols.tolist(), risks["vega"]
            vegas += [
                {"underlying": name, "maturity": maturity, "strike": strike, "vol": vol} | _figure("vega", rows)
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
    readings = [{"item": "table", "value": text} for text in (inputs.market._tables.readings if inputs.market else ())]
    return [{"item": item, "value": value} for item, value in items.items()] + readings + skipped


def risk_report(inputs: Inputs, settings: RiskSettings, given: dict[str, str]) -> tuple[dict[str, Records], list[str]]:
    """The report's tables, and what fell short. `given` holds the options that decided how the files were read."""
    (book, market, _), count = inputs, len(inputs.book.trades)
    exposures = on_each_trade(lambda trade: _exposure(trade, market, settings), book.trades)
    found = list(with_progress(exposures, "Risks", count))
    (underlyings, vegas), ladder = _by_underlying(found, market), sum(x.trade.quantity * x.ladder for x in found)
    unsigned = np.abs([x.trade.quantity for x in found]) @ [x.unsigned for x in found]
    rungs = [
        {"spot_move_percent": spot_move, "vol_move_points": vol_move, **_figure("change", changes, more)}
        for (spot_move, vol_move), changes, more in zip(settings.rungs(), np.asarray(ladder), unsigned, strict=True)
    ]
    troubles = [f"row {x.trade.row} ({printable(x.trade.id)}): {text}" for x in found for text in x.troubles]
    sheets = {"trades": _trades(found), "underlyings": underlyings, "vega by quote": vegas, "ladder": rungs}
    fitted = {} if market is None else market._fitted()
    sheets["fits"] = [{"underlying": name, **fit_sizes(errors)} for name, errors in fitted.items()]
    sheets["run"] = _run(inputs, settings, given) + [{"item": "warning", "value": text} for text in troubles]
    return {title: records for title, records in sheets.items() if records}, troubles
