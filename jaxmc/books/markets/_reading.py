"""The verb `read_market`."""

import datetime
import hashlib
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxmc.books._dates import valuation_day
from jaxmc.books._header import Choices, chosen_headers
from jaxmc.books._sources import contents
from jaxmc.books.markets._headers import NAMES, chosen_for_markets
from jaxmc.books.markets._market import Market
from jaxmc.books.markets._table import Source
from jaxmc.books.markets._tables import Tables
from jaxmc.books.workbooks._reading import is_workbook, visible_sheets
from jaxmc.core._errors import InputError

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_MOST_TABLES = 256


def _files(source: Any) -> Iterator[tuple[Any, str]]:
    if not isinstance(source, str | os.PathLike):
        yield source, ""
    elif not os.path.isdir(source):
        yield source, os.fspath(source)
    elif found := [
        x for x in sorted(Path(source).iterdir()) if x.suffix.lower() in _SUFFIXES and x.name[0] not in ".~"
    ]:
        yield from ((file, str(file)) for file in found)
    else:
        raise InputError(f"{source} holds no CSV file or workbook; give the market's folder, or its files")


def market_of(
    sources: Sequence[Any],
    kind: str | None,
    valuation_date: Any,
    encoding: str | None,
    columns: Choices | None,
    terms: Mapping[str, Any],
    alone: bool = True,
) -> Market:
    """`terms` are numbers that the user gives beside the files, for a market of one underlying. Unless the market is
    `alone`, some of the `columns` may be a book's."""
    found, hashes = list[Source](), dict[str, str]()
    for source, name in itertools.chain.from_iterable(map(_files, sources)):
        data, label = contents(source), name or f"source {len(hashes) + 1}"
        hashes[label] = hashlib.sha256(data).hexdigest()
        if is_workbook(data):
            found += [Source(data, sheet, sheet, f"{label}, sheet {sheet!r}") for sheet in visible_sheets(data)]
        else:
            found.append(Source(data, None, Path(name).stem, label))
        if len(found) > _MOST_TABLES:
            raise InputError(f"the market has over {_MOST_TABLES} tables, which is the limit; list the quotes in one")
    tables = Tables(valuation_day(valuation_date), encoding, chosen_for_markets(columns))
    tables.read(found)
    for header, ours in chosen_headers(columns).items() if alone else ():
        if header not in tables.chosen:
            raise InputError(f"--column names {ours!r}; a market's columns are {', '.join(NAMES)} and note")
        if header not in tables.headers:
            raise InputError(f"--column names {header!r}, which no table of the market has")
    if not tables.assets:
        raise InputError("the market has no underlying; give a table with the columns underlying and spot, and quotes")
    tables.settle({name: value for name, value in terms.items() if value is not None})
    return Market(tables, kind, hashes)


def read_market(
    *sources: Any,
    model: str | None = None,
    valuation_date: datetime.date | str | None = None,
    encoding: str | None = None,
    columns: Choices | None = None,
) -> Market:
    """Reads spots, rates, dividends, quotes or model parameters, and correlations, as `--market` does.

    Args:
        sources: workbooks, text files or folders of them, as paths, open files or bytes. The manual lists the tables.
        model: "flat", "local-vol", "heston", "bates" or "slv". By default it is a local vol if there are quotes, and
            else the model whose parameters are given.
        valuation_date: today, if the files hold dates.
        encoding: that of text files that are not Unicode or Windows-1252.
        columns: our names for headers that are not understood, as for `read_book`.

    Returns:
        A `Market`. Give it to `read_book`, or ask for its `.model("NAME")`.

    Raises:
        InputError: with a line for each bad cell.

    Examples:
        >>> market = jm.read_market(b"underlying,spot,rate,vol\\nACME,100,3%,25%")
        >>> float(market.model("ACME").vol)
        0.25
    """
    return market_of(sources, model, valuation_date, encoding, columns, {})
