"""What the commands share: their options, their messages, and reading and writing files."""

import contextlib
import hashlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import typer

from jaxmc.books._reading import Book, book_of
from jaxmc.books._scenarios import scenarios_of
from jaxmc.books._sources import contents
from jaxmc.books.markets._market import Market
from jaxmc.books.markets._moves import Moves
from jaxmc.books.markets._reading import market_of
from jaxmc.cli._output import Format, Records, as_report, as_text, printable
from jaxmc.cli._workbook import as_workbook
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._files import check_writable, replace_file
from jaxmc.core._progress import with_progress

FELL_SHORT, BAD_INPUT, INTERRUPTED = 1, 2, 130

Source = Annotated[
    Path, typer.Argument(help="A CSV, TSV, xlsx, xls or ods file, or - for standard input.", metavar="BOOK")
]
Today = Annotated[str | None, typer.Option(help="Today, for files that hold dates.", metavar="YYYY-MM-DD")]
Encoding = Annotated[str | None, typer.Option(help="The files' code page, if not Unicode or Windows-1252.")]
Sheet = Annotated[str | None, typer.Option(help="The workbook's sheet, if several hold trades.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        help="Read a book's or a market's column THEIRS as OURS, or as a note. May be repeated.", metavar="OURS=THEIRS"
    ),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same results.")]
Device = Annotated[
    str | None, typer.Option(help="cpu or gpu, or one of several, such as gpu:1. By default a GPU, if JAX finds one.")
]
SkipBad = Annotated[bool, typer.Option("--skip-bad", help="Report bad rows, and go on with the rest.")]
Markets = Annotated[
    list[Path] | None,
    typer.Option(help="A workbook, a CSV file or a folder of spots, rates, quotes and correlations. May be repeated."),
]
Kind = Annotated[
    str | None, typer.Option(help="flat, local-vol, heston, bates or slv; by default local-vol, if there are quotes.")
]
Currency = Annotated[str | None, typer.Option(help="That of the totals, such as USD, for trades in several.")]
Style = Annotated[Format | None, typer.Option("--format", help="By default a table, or by --output.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write the results to this file.")]


def say(kind: str, *messages: str) -> None:
    for line in (line for message in messages for line in message.split("\n")):
        print(f"{kind}: {printable(line)}", file=sys.stderr)


@contextlib.contextmanager
def errors_reported() -> Iterator[None]:
    """The commands report statuses row by row, in place of warnings."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            yield
    except (InputError, ModuleNotFoundError) as error:
        say("error", str(error))
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        say("error", "interrupted")
        raise typer.Exit(INTERRUPTED) from None


def use_device(name: str | None) -> None:
    """For all of the process's threads."""
    if name is None:
        return
    if (match := re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(?::(\d+))?", name.strip().lower())) is None:
        raise InputError(f"--device is {name!r}; give cpu or gpu, or one of several, such as gpu:1")
    if match[1] == "cpu":
        # JAX would else reserve most of a GPU's memory.
        jax.config.update("jax_platforms", "cpu")
    try:
        devices = jax.local_devices(backend=match[1])
    except RuntimeError:
        raise InputError(f"--device is {name}, but JAX finds none; the README says how to install it for one") from None
    if (number := int(match[2] or 0)) >= len(devices):
        raise InputError(f"--device is {name}, but JAX finds {len(devices)}, numbered from 0")
    jax.config.update("jax_default_device", devices[number])


def _choices(pairs: list[str] | None) -> dict[str, list[str]]:
    columns = dict[str, list[str]]()
    for pair in pairs or ():
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise InputError(f"--column is {pair!r}; give OURS=THEIRS, such as strike=Basispreis")
        columns.setdefault(ours.strip(), []).append(theirs)
    return columns


def market_from(
    paths: Sequence[Path] | None,
    kind: str | None,
    today: str | None,
    encoding: str | None,
    pairs: list[str] | None,
    terms: dict[str, float | None] | None = None,
) -> Market | None:
    """A market that comes with `terms` has no book."""
    if kind is not None:
        kind = re.sub(r"[\s_-]+", "", kind.lower())
        kind = {
            "stochasticlocalvol": "slv",
            "localvol": "local-vol",
            "local": "local-vol",
            "flatvol": "flat",
            "blackscholes": "flat",
        }.get(kind, kind)
    if not paths and kind not in (None, "flat"):
        raise InputError(f"--model is {kind}, which needs quotes or parameters; give --market")
    return market_of(paths, kind, today, encoding, _choices(pairs), terms or {}, bool(terms)) if paths else None


class Inputs(NamedTuple):
    """A book, its market if it has one, and the SHA-256 of each file as it was read."""

    book: Book
    market: Market | None
    hashes: dict[str, str]


def read_inputs(
    source: Path,
    market: Market | None,
    today: str | None,
    skip_bad: bool,
    encoding: str | None,
    sheet: str | None,
    pairs: list[str] | None,
    currency: str | None = None,
) -> Inputs:
    columns = _choices(pairs)
    data = contents(sys.stdin.buffer if str(source) == "-" else source)
    book = book_of(
        data,
        today,
        skip_bad,
        encoding,
        sheet,
        columns,
        market,
        currency,
        lambda rows: with_progress(rows, "Reading", len(rows)),
    )
    say("note", *book.notes, *(market.notes if market else ()))
    say("skipped", *book.skipped)
    return Inputs(book, market, {str(source): hashlib.sha256(data).hexdigest(), **(market._hashes if market else {})})


def read_scenarios(source: Path, inputs: Inputs, encoding: str | None) -> dict[str, Moves]:
    """The file's hash joins those of the `inputs`."""
    if inputs.market is None:
        currencies = {trade.underlying: "" for trade in inputs.book.trades if trade.underlying}
    else:
        currencies = {asset.name: asset.currency for asset in inputs.market._assets.values()}
        currencies |= {trade.currency: trade.currency for trade in inputs.book.trades if trade.currency}
    inputs.hashes[str(source)] = hashlib.sha256(data := contents(source)).hexdigest()
    try:
        return scenarios_of(data, currencies, encoding, lambda note: say("note", f"{source}: {note}"))
    except InputError as error:
        raise InputError("\n".join(f"{source}: {line}" for line in str(error).split("\n"))) from None


def check_output(
    output: Path, book: Path | None, market: Sequence[Path] | None = None, name: str = "the book itself"
) -> None:
    """Refuses now what would otherwise fail, or do harm, after a long run."""
    files = [file for path in market or () for file in (path.iterdir() if path.is_dir() else [path])]
    for what, source in [
        *[(name, book)] * (book is not None),
        *(("part of the market", x) for x in files),
    ]:
        with contextlib.suppress(OSError):
            given = os.fstat(sys.stdin.fileno()) if str(source) == "-" else os.stat(str(source))
            if os.path.samestat(given, output.stat()):
                raise InputError(f"--output is {what}, {output}; name another file")
    check_writable(output)


def format_for(output: Path | None, style: Format | None) -> Format:
    if output is None:
        if style == Format.xlsx:
            raise InputError("--format xlsx needs --output")
        return style or Format.table
    by_suffix = {"": Format.csv, ".txt": Format.table, **{f".{known}": known for known in Format}}
    if chosen := style or by_suffix.get(output.suffix.lower()):
        return chosen
    raise InputError(f"--output is {output}; end it in .csv, .tsv, .xlsx, .json or .txt, or give --format")


def write(
    sheets: dict[str, Records], style: Format, output: Path | None, units: Mapping[str, str], titled: bool = False
) -> None:
    if output is not None and style == Format.xlsx:
        return replace_file(output, as_workbook(sheets, units))
    text = (
        as_report(sheets, style, units) if titled else "\n".join(as_text(records, style) for records in sheets.values())
    )
    return print(text, end="") if output is None else replace_file(output, text.encode())
