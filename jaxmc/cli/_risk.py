"""The risk report. Every trade and every rung uses the same draws, so sums by replicate give the errors of totals."""

import datetime
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmc
from jaxmc.books._words import key_of
from jaxmc.books.markets._currencies import exchange_rate
from jaxmc.books.markets._fits import fit_sizes
from jaxmc.books.markets._market import Market
from jaxmc.books.markets._moves import Factor, Moves
from jaxmc.cli._cash_flows import cash_flows, dated
from jaxmc.cli._exposures import EXACT, Exposure, Samples, exposure_of, figure
from jaxmc.cli._options import Inputs
from jaxmc.cli._output import Records, printable
from jaxmc.cli._results import on_each_trade
from jaxmc.cli._units import RISK_UNITS
from jaxmc.core._errors import InputError
from jaxmc.core._progress import with_progress

_MOST_MOVES = 25
_MOST_SUMMED_UP = 10
_POINT, _BASIS_POINT = 1e-2, 1e-4
_DELTAS = {"delta": "spot", "delta_sticky_strike": "quoted spot", "delta_sticky_moneyness": "relative spot"}
_BY_TRADE = ("delta", "gamma", "vega", "theta", "rho", "delta_cash")
_BY_UNDERLYING = (*_BY_TRADE[:3], *list(_DELTAS)[1:], "delta_cash", "theta", "rho")
_DIVIDENDS = {
    "yield": ("yield up 1bp", _BASIS_POINT),
    "cash": ("cash up 1", 1.0),
    "share": ("share up 1 point", _POINT),
}


class RiskSettings(NamedTuple):
    """The moves are in percent of the spots, and in vol points. `currency` is that of the report, and `since` the first
    day whose payments are listed."""

    seed: int
    paths: int
    spot_moves: tuple[float, ...]
    vol_moves: tuple[float, ...]
    scenarios: dict[str, Moves]
    currency: str
    today: datetime.date | None
    since: datetime.date | None

    def rungs(self) -> list[tuple[float, float]]:
        return list(itertools.product(self.spot_moves, self.vol_moves))


class Report(NamedTuple):
    """Its tables, a `summary` for people, what fell short, and the lesser risks that are missing."""

    sheets: dict[str, Records]
    summary: Records
    troubles: list[str]
    gaps: list[str]


def moves_in(option: str, text: str) -> tuple[float, ...]:
    try:
        moves = sorted({float(word.removesuffix("%")) + 0.0 for word in re.split(r"[,;\s]+", text) if word})
    except ValueError:
        moves = []
    if not 0 < len(moves) <= _MOST_MOVES or not all(-100 < move <= 1000 for move in moves):
        raise InputError(f"{option} is {text!r}; give up to {_MOST_MOVES} numbers above -100, such as {option}=-5,0,5")
    return tuple(moves)


def _total(rows: Iterable[Samples]) -> Samples:
    return sum(rows, 0 * EXACT)


def _position(found: list[Exposure]) -> dict[str, float | None]:
    held = np.array([x.trade.held for x in found])
    samples = held @ [np.append(x.base.replicates, x.base.signed_biases) for x in found]
    return figure("position", samples, np.abs(held) @ [x.base.unsigned_bias for x in found])


def _figures(risks: Mapping[str, Samples], names: Iterable[str]) -> dict[str, float | None]:
    return {column: x for name in names for column, x in figure(name, risks[name]).items()}


def _parts(exposure: Exposure, exchange: Callable[[str], float]) -> dict[str, dict[str, Samples]]:
    """The position's risks by underlying, among which theta and rho are shared evenly. `exchange` gives the worth of
    each one's currency in the report's."""
    held, risks, share = exposure.trade.held, exposure.risks, 1 / len(exposure.spots)
    rho = _total(x for factor, x in risks.items() if factor.kind == "rate")
    parts = {name: dict.fromkeys(_BY_UNDERLYING, 0 * EXACT) for name in (*exposure.spots, *exposure.vegas)}
    for place, (name, spot) in enumerate(exposure.spots.items()):
        own, units = parts[name], held / exchange(name)
        own |= {column: units * risks[Factor(kind, name)] / spot for column, kind in _DELTAS.items()}
        own |= {"delta_cash": held * risks[Factor("spot", name)], "gamma": units * exposure.gammas[place, place]}
        own |= {"theta": share * held * exposure.theta / 365, "rho": share * held * rho * _BASIS_POINT}
    for name, rows in exposure.vegas.items():
        parts[name]["vega"] = held * rows.sum(axis=0) * _POINT
    return parts


def _trades(found: list[Exposure], parts: list[dict[str, dict[str, Samples]]]) -> Records:
    """Units of different underlyings are not added up."""

    def risks(own: list[tuple[str, dict[str, Samples]]], alone: bool) -> dict[str, float | None]:
        totals = {column: _total(x[column] for _, x in own) for column in _BY_TRADE}
        return _figures(totals | ({} if alone else dict.fromkeys(("delta", "gamma"), np.nan * EXACT)), _BY_TRADE)

    records: Records = [
        {"id": x.trade.id, "underlying": x.trade.underlying, "quantity": x.trade.quantity}
        | {name: float(getattr(x.base, name)) for name in ("value", "stderr", "bias")}
        | {**_position([x]), "method": x.method, **risks(list(own.items()), len(x.spots) == 1)}
        for x, own in zip(found, parts, strict=True)
    ]
    every, alone = [item for own in parts for item in own.items()], len({name for x in found for name in x.spots}) == 1
    return [*records, {**dict.fromkeys(records[0]), "id": "(all)", **_position(found), **risks(every, alone)}]


def _underlyings(found: list[Exposure], parts: list[dict[str, dict[str, Samples]]]) -> Records:
    titles, rows, spots = dict[str, str](), defaultdict(list), defaultdict[str, set[Any]](set)
    for exposure, own in zip(found, parts, strict=True):
        for name, risks in own.items():
            rows[title := titles.setdefault(key_of(name), name)].append(risks)
            spots[title] |= {exposure.spots.get(name)} - {None}
    return [
        {"underlying": name, "spot": spots[name].pop() if len(spots[name]) == 1 else None}
        | _figures({column: _total(x[column] for x in own) for column in _BY_UNDERLYING}, _BY_UNDERLYING)
        for name, own in rows.items()
    ]


def _vegas(found: list[Exposure], market: Market, today: datetime.date | None) -> Records:
    totals, records = defaultdict[str, Any](float), list[dict[str, Any]]()
    for exposure in found:
        for name, rows in exposure.vegas.items():
            totals[name] += exposure.trade.held * rows * _POINT
    for name, rows in totals.items():
        if (quotes := market.quotes(name)) is not None:
            columns = quotes.maturities.tolist(), quotes.strikes.tolist(), quotes.vols.tolist(), rows
            records += [
                {
                    "underlying": name,
                    "maturity": time,
                    "strike": strike,
                    "vol": vol,
                    **figure("vega", x),
                    **dated(time, today),
                }
                for time, strike, vol, x in zip(*columns, strict=True)
            ]
    return records


def _by_factor(found: list[Exposure], today: datetime.date | None) -> dict[str, Records]:
    totals, crossed = defaultdict[Factor, Any](float), defaultdict[tuple[str, ...], Any](lambda: 0 * EXACT)
    for exposure in found:
        for factor, samples in exposure.risks.items():
            totals[factor] += exposure.trade.held * samples
        for (row, (one, spot)), (column, (other, more)) in itertools.combinations(enumerate(exposure.spots.items()), 2):
            size = exposure.trade.held * spot * more * _POINT**2
            crossed[tuple(sorted((one, other)))] += size * exposure.gammas[row, column]
    tables: dict[str, Records] = {"rho by pillar": [], "dividends": [], "correlations": []}
    listed = [factor for factor in totals if factor.kind != "correlation"]
    listed.sort(key=lambda factor: (factor.name, factor.at or 0.0))
    for factor in (*listed, *sorted(totals.keys() - listed)):
        (kind, name, at), samples = factor, totals[factor]
        when = {"maturity": at, **dated(at, today)} if kind != "correlation" else {}
        if kind == "rate":
            tables["rho by pillar"].append({"currency": name, **when, **figure("rho", samples * _BASIS_POINT)})
        elif kind in _DIVIDENDS:
            unit, size = _DIVIDENDS[kind]
            tables["dividends"].append({"underlying": name, **when, "move": unit, **figure("risk", samples * size)})
        elif kind == "correlation":
            risks = {"risk": samples * _POINT, "cross_gamma": crossed[name, at]}
            tables["correlations"].append({"underlying": name, "other": at, **_figures(risks, risks)})
    return tables


def _currencies(found: list[Exposure]) -> Records:
    groups = defaultdict(list)
    for exposure in found:
        groups[exposure.trade.currency, exposure.trade.exchange].append(exposure)
    converted = any(exchange != 1 for _, exchange in groups)
    return [{"currency": name, "exchange": rate, **_position(own)} for (name, rate), own in groups.items() if converted]


def _summary(sheets: dict[str, Records]) -> Records:
    def row(item: str, record: dict[str, Any], name: str) -> dict[str, Any]:
        errors = {kind: record[f"{name}_{kind}"] for kind in ("stderr", "bias")}
        return {"item": item, "value": record[name], **errors, "unit": RISK_UNITS[name]}

    total = sheets["trades"][-1]
    rows = [row(name, total, name) for name in ("position", "delta_cash", "vega", "theta", "rho")]
    rows += [row(f"delta of {x['underlying']}", x, "delta") for x in sheets["underlyings"][:_MOST_SUMMED_UP]]
    for title in ("ladder", "scenarios"):
        ranked = sorted((x for x in sheets[title] if x["change"] is not None), key=lambda x: x["change"])
        rows += [row(f"worst in the {title}", x, "change") for x in ranked[:1]]
        if title == "scenarios" and len(ranked) >= 100:
            rows.append(row("1% of scenarios are as bad as", ranked[len(ranked) // 100 - 1], "change"))
    return rows


def _run(inputs: Inputs, settings: RiskSettings, given: dict[str, str]) -> Records:
    moves = (",".join(f"{move:g}" for move in moves) for moves in settings[2:4])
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


def risk_report(inputs: Inputs, settings: RiskSettings, given: dict[str, str]) -> Report:
    """`given` holds the options that decided how the files were read."""
    (book, market, _), rungs, today = inputs, settings.rungs(), settings.today
    moves = [{Factor("spot"): spot / 100, Factor("vol"): vol / 100} for spot, vol in rungs]
    terms = market, settings.seed, settings.paths, [*moves, *settings.scenarios.values()], settings.currency
    exposures = on_each_trade(lambda trade: exposure_of(trade, *terms), book.trades)
    found = list(with_progress(exposures, "Risks", len(book.trades)))
    paid_in = settings.currency or next((x.trade.currency for x in found if x.trade.currency), "")

    def exchange(name: str) -> float:
        return 1.0 if market is None else exchange_rate(market._tables, market._asset(name).currency, paid_in)

    parts, held = [_parts(x, exchange) for x in found], np.array([x.trade.quantity for x in found])
    totals = np.tensordot(held, [x.changes for x in found], 1), np.abs(held) @ [x.unsigned for x in found]
    changes = [figure("change", *own) for own in zip(*totals, strict=True)]
    troubles, gaps = (
        [f"row {x.trade.row} ({printable(x.trade.id)}): {text}" for x in found for text in getattr(x, kind)]
        for kind in ("troubles", "gaps")
    )
    fitted, remarks = {} if market is None else market._fitted(), (("warning", troubles), ("note", gaps))
    sheets = {
        "trades": _trades(found, parts),
        "underlyings": _underlyings(found, parts),
        "trades by underlying": [
            {"id": x.trade.id, "underlying": name, **_figures(risks, _BY_UNDERLYING[:-2])}
            for x, own in zip(found, parts, strict=True)
            for name, risks in own.items()
        ],
        "vega by quote": [] if market is None else _vegas(found, market, today),
        **_by_factor(found, today),
        "currencies": _currencies(found),
        "cash flows": cash_flows(found, today, settings.since),
        "ladder": [
            {"spot_move_percent": spot, "vol_move_points": vol, **x}
            for (spot, vol), x in zip(rungs, changes, strict=False)
        ],
        "scenarios": [
            {"scenario": name, **x} for name, x in zip(settings.scenarios, changes[len(rungs) :], strict=True)
        ],
        "fits": [{"underlying": name, **fit_sizes(errors)} for name, errors in fitted.items()],
        "run": _run(inputs, settings, given) + [{"item": item, "value": x} for item, own in remarks for x in own],
    }
    return Report({title: records for title, records in sheets.items() if records}, _summary(sheets), troubles, gaps)
