"""The commands and their options."""

import contextlib
import enum
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

import jaxmc
from jaxmc.books._reading import Book, book_of
from jaxmc.cli._output import Format, as_text, as_workbook, printable
from jaxmc.cli._results import Settings, by_row, by_underlying, results
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._files import replace_file
from jaxmc.core._inputs import choice
from jaxmc.core._progress import with_progress
from jaxmc.verbs._greeks import NAMES, chosen_names

_FELL_SHORT, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_Source = Annotated[
    Path, typer.Argument(help="A CSV, TSV, xlsx, xls or ods file, or - for standard input.", metavar="BOOK")
]
_Today = Annotated[str | None, typer.Option(help="Today, for a book that holds dates.", metavar="YYYY-MM-DD")]
_Encoding = Annotated[str | None, typer.Option(help="The file's code page, if not Unicode or Windows-1252.")]
_Sheet = Annotated[str | None, typer.Option(help="The workbook's sheet, if several hold trades.")]
_Columns = Annotated[
    list[str] | None,
    typer.Option(help="Read the file's column THEIRS as OURS, or as a note. May be repeated.", metavar="OURS=THEIRS"),
]
_Seed = Annotated[int, typer.Option(help="The same seed gives the same results.")]
_SkipBad = Annotated[bool, typer.Option("--skip-bad", help="Report bad rows, and go on with the rest.")]


class Picture(enum.StrEnum):
    barrier = "barrier"
    boundary = "boundary"
    greeks = "greeks"
    convergence = "convergence"
    tuning = "tuning"


def _say(kind: str, *messages: str) -> None:
    for line in (line for message in messages for line in message.split("\n")):
        print(f"{kind}: {printable(line)}", file=sys.stderr)


@contextlib.contextmanager
def _errors_reported() -> Iterator[None]:
    try:
        yield
    except (InputError, ModuleNotFoundError) as error:
        _say("error", str(error))
        raise typer.Exit(_BAD_INPUT) from None
    except KeyboardInterrupt:
        _say("error", "interrupted")
        raise typer.Exit(_INTERRUPTED) from None


def _read(
    source: Path, today: str | None, skip_bad: bool, encoding: str | None, sheet: str | None, pairs: list[str] | None
) -> Book:
    opened, columns = sys.stdin.buffer if str(source) == "-" else source, dict[str, list[str]]()
    for pair in pairs or ():
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise InputError(f"--column is {pair!r}; give OURS=THEIRS, such as strike=Basispreis")
        columns.setdefault(ours.strip(), []).append(theirs)
    book = book_of(
        opened, today, skip_bad, encoding, sheet, columns, lambda rows: with_progress(rows, "Reading", len(rows))
    )
    _say("note", *book.notes)
    _say("skipped", *book.skipped)
    return book


def _check_output(output: Path, source: Path) -> None:
    """Refuses now what would otherwise fail, or do harm, after a long run."""
    with contextlib.suppress(OSError):
        given = os.fstat(sys.stdin.fileno()) if str(source) == "-" else source.stat()
        if os.path.samestat(given, output.stat()):
            raise InputError(f"--output is the book itself, {output}; name another file")
    target = Path(os.path.realpath(output))
    if os.path.isdir(target) or not os.access(output if os.path.exists(output) else target.parent, os.W_OK):
        raise InputError(f"cannot write {output}; name a file in a folder that exists, and that you may write")


def _format_for(output: Path | None, style: Format | None) -> Format:
    if output is None:
        if style == Format.xlsx:
            raise InputError("--format xlsx needs --output")
        return style or Format.table
    by_suffix = {"": Format.csv, ".txt": Format.table, **{f".{known}": known for known in Format}}
    if chosen := style or by_suffix.get(output.suffix.lower()):
        return chosen
    raise InputError(f"--output is {output}; end it in .csv, .tsv, .xlsx, .json or .txt, or give --format")


def _greek_names(greeks: bool, which: list[str] | None) -> tuple[str, ...]:
    if not which:
        return NAMES[1:] if greeks else ()
    words = " ".join(which).replace(",", " ").lower().split() or [""]
    return chosen_names(choice("--which", word, NAMES) for word in words)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxmc {jaxmc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo option prices with true error bars."""


@app.command()
def example() -> None:
    """Print a book to start from."""
    print(resources.files("jaxmc.cli").joinpath("example.csv").read_text(encoding="utf-8"), end="")


@app.command()
def price(
    book: _Source,
    tolerance: Annotated[float | None, typer.Option(help="The standard error to reach in each row.")] = None,
    paths: Annotated[int | None, typer.Option(help="Paths for each row; with --tolerance, the most to use.")] = None,
    seed: _Seed = 0,
    style: Annotated[Format | None, typer.Option("--format", help="By default a table, or by --output.")] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add the Greeks and their standard errors.")] = False,
    which: Annotated[list[str] | None, typer.Option(help="Add only these Greeks, such as delta,vega.")] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Simulate even where a formula or a grid fits.")] = False,
    totals: Annotated[bool, typer.Option("--totals", help="Give totals by underlying in place of rows.")] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the results to this file.")] = None,
    valuation_date: _Today = None,
    skip_bad: _SkipBad = False,
    encoding: _Encoding = None,
    sheet: _Sheet = None,
    column: _Columns = None,
) -> None:
    """Price a book: each row's value for one unit, with its standard error.

    A row that a formula or a grid can price is not simulated, unless --paths or --simulate is given.
    `jaxmc example` shows the common columns. A barrier is a number or a formula in t.
    """
    with _errors_reported(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        style = _format_for(output, style)
        if output is not None:
            _check_output(output, book)
        settings = Settings(seed, paths, tolerance, _greek_names(greeks, which), simulate or paths is not None)
        read = _read(book, valuation_date, skip_bad, encoding, sheet, column)
        found = list(with_progress(results(read, settings), "Pricing", len(read.trades)))
        troubles = [f"row {x.trade.row} ({printable(x.trade.id)}): {text}" for x in found for text in x.troubles]
        _say("warning", *troubles)
        sheets = {} if totals else {"prices": by_row(read, found)}
        held = "quantity" in read.columns or "underlying" in read.columns
        if totals or style == Format.xlsx or (style == Format.table and held):
            sheets["totals"] = by_underlying(found)
        if output is not None and style == Format.xlsx:
            replace_file(output, as_workbook(sheets))
        elif output is not None:
            replace_file(output, "\n".join(as_text(records, style) for records in sheets.values()).encode())
        else:
            print("\n".join(as_text(records, style) for records in sheets.values()), end="")
    if troubles:
        raise typer.Exit(_FELL_SHORT)


def _drawn(picture: Picture, contract: Any, model: Any, seed: int) -> Any:
    if picture != Picture.tuning:
        return getattr(jaxmc.plot, picture)(contract, model, seed)
    method: Any = jaxmc.methods.ContourBridge()
    if isinstance(contract, jaxmc.American):
        method = jaxmc.methods.SequentialContours(count=16, extrapolate=False)
    elif isinstance(contract, jaxmc.Bermudan):
        controls = jaxmc.controls.EuropeanAtExercise(), jaxmc.controls.EarlyBermudan(contract.maturity / 4)
        method = jaxmc.methods.LeastSquares(controls)
    elif not method._fits(contract, model):
        raise InputError("this trade has nothing to tune; choose an American, a Bermudan or a single barrier")
    return jaxmc.plot.tuning(jaxmc.tune(method, contract, model, seed))


@app.command()
def plot(
    picture: Annotated[Picture, typer.Argument(help="What to draw.")],
    book: _Source,
    name: Annotated[str | None, typer.Option("--id", help="The trade to draw, if the book has several.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default PICTURE.png.")] = None,
    seed: _Seed = 0,
    valuation_date: _Today = None,
    skip_bad: _SkipBad = False,
    encoding: _Encoding = None,
    sheet: _Sheet = None,
    column: _Columns = None,
) -> None:
    """Draw one trade of a book to a PNG, SVG or PDF file."""
    with _errors_reported(), warnings.catch_warnings(record=True) as raised:
        output = output or Path(f"{picture}.png")
        if output.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--output is {output}; end it in .png, .svg or .pdf")
        _check_output(output, book)
        trades = _read(book, valuation_date, skip_bad, encoding, sheet, column).trades
        chosen = [trade for trade in trades if name in (None, trade.id)]
        if len(chosen) != 1:
            listed = ", ".join(repr(trade.id) for trade in trades[:12])
            raise InputError(f"{len(chosen)} trades match; name one with --id, such as {listed}")
        # Python sees Ctrl-C on the main thread only, so that one just waits.
        drawing = ThreadPoolExecutor(1).submit(_drawn, picture, chosen[0].contract, chosen[0].model, seed)
        figure, data = drawing.result(), io.BytesIO()
        figure.suptitle(printable(chosen[0].id), parse_math=False)
        figure.savefig(data, format=output.suffix[1:].lower(), dpi=120)
        replace_file(output, data.getvalue())
    _say("warning", *dict.fromkeys(str(warning.message) for warning in raised))
    print(printable(str(output)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # Tracing makes many long-lived objects, which the collector would go through again and again.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"price", "plot"} & set(sys.argv[1:]) and not os.environ.get("JAXMC_NO_CACHE"):
        try:
            jaxmc.use_cache()
        except InputError as error:
            _say("note", str(error))
    try:
        app(prog_name="jaxmc")
    except SystemExit as end:
        if end.code == _INTERRUPTED:
            # A compiled program cannot be stopped, and Python would wait for it on the way out.
            print("\x1b[?25h" * sys.stderr.isatty(), end="", file=sys.stderr, flush=True)
            os._exit(_INTERRUPTED)
        gc.freeze()
        raise
