"""Past closes and holidays."""

import datetime
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from jaxmc.books._aliases import words_of
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._header import Column
from jaxmc.books._schedules import business_days
from jaxmc.books._words import key_of
from jaxmc.books.markets._table import Table
from jaxmc.core._errors import InputError
from jaxmc.verbs._ageing import History

_DAYS = ("as_of", "maturity", "holiday")
_LONGEST_BREAK = datetime.timedelta(30)


def holds_fixings(table: Table, title: str) -> bool:
    plain = table.columns.keys() <= {*_DAYS, "underlying", "spot", "mid"} and table.columns.keys() & set(_DAYS)
    return "fixing" in table.columns or bool(plain and {"fixing", "fixings"} & set(words_of(title)))


def holds_holidays(table: Table, title: str) -> bool:
    if not table.sheet.rows:
        return bool({"holiday", "holidays"} & set(words_of(" ".join([title, *table.sheet.header.cells]))))
    plain = table.columns.keys() <= {*_DAYS, "underlying", "currency"} and table.columns.keys() & set(_DAYS)
    return bool(plain and ("holiday" in table.columns or {"holiday", "holidays"} & set(words_of(title))))


def _day_column(table: Table) -> Column:
    if not (found := [table.columns[name] for name in _DAYS if name in table.columns]):
        raise InputError("it has fixings, but no column date; add one")
    return found[0]


def _day(cells: Cells) -> datetime.date:
    if (day := cells.day("as_of")) is None:
        raise InputError(f"{cells.text('as_of')[:40]!r} is not a date; write one such as 2027-03-31")
    return day


class Calendar:
    """By the key of each underlying, its `fixings` and its `holidays`. Those under no key are for all."""

    def __init__(self) -> None:
        self.fixings = dict[str, dict[datetime.date, float]]()
        self.holidays = defaultdict[str, set[datetime.date]](set)

    def add_fixings(self, table: Table, owner: Callable[[], str], column: Column) -> None:
        """From one `column`. Rows without an underlying are the `owner`'s."""

        def add(cells: Cells) -> None:
            if not cells.text("fixing"):
                return
            if not (name := cells.text("underlying") if "underlying" in cells.cells else owner()):
                raise CellError("underlying", "the cell is empty; name it in every row")
            if (value := cells.number("fixing")) <= 0:
                raise CellError("fixing", f"it is {value:g}; give a number above zero")
            if (first := self.fixings.setdefault(key_of(name), {}).setdefault(day := _day(cells), value)) != value:
                raise CellError("fixing", f"{name} has both {first:g} and {value:g} on {day}; keep one")

        named = {name: x for name, x in table.columns.items() if name == "underlying"}
        table._replace(columns=named | {"as_of": _day_column(table), "fixing": column}).settled().read(add)

    def add_holidays(self, table: Table, is_name: Callable[[str], bool]) -> None:
        def add(cells: Cells) -> None:
            name = cells.text("underlying")
            self.holidays[key_of(name) if is_name(name) else ""].add(_day(cells))

        if table.sheet.rows:
            table._replace(columns=table.columns | {"as_of": _day_column(table)}).read(add)

    def has_fixings(self, names: Sequence[str]) -> bool:
        return any(key_of(name) in self.fixings for name in names)

    def closed(self, names: Sequence[str]) -> set[datetime.date]:
        return {day for key in ("", *map(key_of, names)) for day in self.holidays.get(key, ())}

    def missing(self, names: Sequence[str], day: datetime.date) -> str:
        lacking = " or ".join(name for name in names if day not in self.fixings.get(key_of(name), ()))
        return (
            f"the market has no fixing of {lacking} on {day}; add it or, if there was none, list that day as a holiday"
        )

    def history(self, names: Sequence[str], origin: datetime.date, today: datetime.date, every_close: bool) -> History:
        """A closed day without a fixing takes that of the next open one. Fixings after today are not seen. What is
        watched throughout needs `every_close`, or else takes those that there are."""
        closed, own = sorted(self.closed(names)), [self.fixings.get(key_of(name), {}) for name in names]

        def on(day: datetime.date) -> list[float] | None:
            return [x[day] for x in own] if day <= today and all(day in x for x in own) else None

        def at(time: float) -> np.ndarray | None:
            day = origin + datetime.timedelta(round(365 * time))
            spots = on(day) or on(next(iter(business_days(day, min(today, day + _LONGEST_BREAK), closed)), day))
            return None if spots is None else np.reshape(spots, assets)

        assets = (len(names),) * (len(names) > 1)
        days = {
            *business_days(origin, today, closed) * every_close,
            *(day for day in own[0] if origin <= day and on(day)),
        }
        closes = np.array([(day - origin).days / 365 for day in sorted(days)])
        return History((today - origin).days / 365, at, closes, assets)
