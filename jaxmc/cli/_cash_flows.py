"""The payments that a book has made, and those that it is expected to make."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.cli._exposures import EXACT, Exposure, Samples, figure, samples_of
from jaxmc.cli._output import Records
from jaxmc.contracts import Future, Payments, Stock
from jaxmc.models._term_structure import integral


def dated(years: float | None, today: datetime.date | None) -> dict[str, datetime.date | None]:
    """The column of the date, if there is a calendar."""
    return {} if today is None else {"date": None if years is None else today + datetime.timedelta(round(365 * years))}


def _to_come(exposure: Exposure) -> Iterator[tuple[float, str, Samples, Samples]]:
    """For one unit: each time, how sure it is, the mean amount and the chance of a call."""
    contract: Any = exposure.trade.contract
    spread, none = getattr(contract, "funding_spread", None) or 0.0, np.nan * EXACT

    def grown(samples: Samples, time: float) -> Samples:
        return samples * np.exp(integral(exposure.trade.model.rate, 0.0, np.float64(time)) + spread * time)

    due = getattr(contract, "due", None)
    due = np.zeros((0, 2)) if due is None else due
    yield from ((time, "due", amount * EXACT, none) for time, amount in due.tolist())
    if exposure.marks is not None:
        times = contract.dates if contract.payment_dates is None else contract.payment_dates
        for time, (cash, call) in zip(times.tolist(), exposure.marks, strict=True):
            yield time, "expected", grown(cash, time), grown(call, time)
    elif not isinstance(contract, Stock | Future | Payments):
        style, end = contract._style, float(contract.maturity)
        once = style.linear or (style.pays_once and not style.knocks_out and getattr(contract, "pay", "") != "dates")
        rest = samples_of(exposure.base) - sum(
            EXACT * amount / grown(np.ones(1), time) for time, amount in due.tolist()
        )
        yield end, "expected" if once else "expected by then", grown(rest, end), none


def cash_flows(found: list[Exposure], today: datetime.date | None, since: datetime.date | None) -> Records:
    """For the positions, in the report's currency at today's exchange rates."""
    records = []
    for exposure in found:
        trade = exposure.trade
        paid = [(day, x) for day, x in trade.paid if since is not None and day >= since]
        rows = [((day - (today or day)).days / 365, "paid", x * EXACT, np.nan * EXACT) for day, x in paid]
        for time, status, amount, chance in (*rows, *_to_come(exposure)):
            cells = {"id": trade.id, **dated(time, today), "years": time, "status": status}
            records.append(cells | figure("amount", trade.held * amount) | figure("call_chance", chance))
    return sorted(records, key=lambda record: record["years"])
