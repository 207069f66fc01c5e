"""The commands and their options."""

import enum
import gc
import io
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxmc
from jaxmc.books._dates import day_of, valuation_day
from jaxmc.cli import _options as options
from jaxmc.cli._example import write_desk
from jaxmc.cli._fits import fit_report
from jaxmc.cli._options import (
    FELL_SHORT,
    INTERRUPTED,
    check_output,
    errors_reported,
    format_for,
    market_from,
    read_inputs,
    read_scenarios,
    say,
    use_device,
    write,
)
from jaxmc.cli._output import Format, legend, printable
from jaxmc.cli._results import Settings, by_row, by_underlying, results
from jaxmc.cli._risk import RiskSettings, moves_in, risk_report
from jaxmc.cli._units import PRICE_UNITS, RISK_UNITS
from jaxmc.core._errors import AccuracyWarning, InputError
from jaxmc.core._files import replace_file
from jaxmc.core._inputs import choice
from jaxmc.core._progress import with_progress
from jaxmc.verbs._greeks import NAMES, chosen_names

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class Picture(enum.StrEnum):
    barrier = "barrier"
    boundary = "boundary"
    greeks = "greeks"
    convergence = "convergence"
    tuning = "tuning"
    outcomes = "outcomes"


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
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo option prices with true error bars."""


@app.command()
def example(
    folder: Annotated[Path | None, typer.Argument(help="Write trades and a made-up market here instead.")] = None,
    csv: Annotated[bool, typer.Option("--csv", help="Write CSV files in place of two workbooks.")] = False,
) -> None:
    """Print a book to start from or, given a folder, write trades and their market."""
    if folder is None:
        return print(resources.files("jaxmc.cli").joinpath("example.csv").read_text(encoding="utf-8"), end="")
    with errors_reported():
        return print(*(printable(str(path)) for path in write_desk(folder, csv)), sep="\n")


@app.command()
def price(
    book: options.Source,
    market: options.Markets = None,
    model: options.Kind = None,
    tolerance: Annotated[float | None, typer.Option(help="The standard error to reach in each row.")] = None,
    paths: Annotated[int | None, typer.Option(help="Paths for each row; with --tolerance, the most to use.")] = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    style: options.Style = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add the Greeks and their standard errors.")] = False,
    which: Annotated[list[str] | None, typer.Option(help="Add only these Greeks, such as delta,vega.")] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Simulate even where a formula or a grid fits.")] = False,
    totals: Annotated[bool, typer.Option("--totals", help="Give totals by underlying in place of rows.")] = False,
    output: options.Output = None,
    valuation_date: options.Today = None,
    skip_bad: options.SkipBad = False,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    column: options.Columns = None,
    currency: options.Currency = None,
) -> None:
    """Price a book: each row's value for one unit, with its standard error.

    A row that a formula or a grid can price is not simulated, unless --paths or --simulate is given.
    `jaxmc example` shows the common columns. A barrier is a number or a formula in t.
    With --market, rows name their underlyings, and need no spot, rate or vol.
    """
    with errors_reported():
        use_device(device)
        style = format_for(output, style)
        if output is not None:
            check_output(output, book, market)
        settings = Settings(seed, paths, tolerance, _greek_names(greeks, which), simulate or paths is not None)
        quoted = market_from(market, model, valuation_date, encoding, column)
        read = read_inputs(book, quoted, valuation_date, skip_bad, encoding, sheet, column, currency).book
        if settings.greeks and any(np.ndim(trade.model.spot) for trade in read.trades):
            say("note", "a trade on several underlyings has a delta and a gamma for each; jaxmc risk reports them")
        found = list(with_progress(results(read, quoted, settings), "Pricing", len(read.trades)))
        troubles = [f"row {x.trade.row} ({printable(x.trade.id)}): {text}" for x in found for text in x.troubles]
        say("warning", *troubles)
        sheets = {} if totals else {"prices": by_row(read, found)}
        held = "quantity" in read.columns or "underlying" in read.columns
        if totals or style == Format.xlsx or (style == Format.table and held):
            sheets["totals"] = by_underlying(found)
        units = {name: PRICE_UNITS[name] for name in settings.greeks}
        write(sheets, style, output, units)
        say("unit", *(legend(next(iter(sheets.values())), units) if style == Format.table else ()))
    if troubles:
        raise typer.Exit(FELL_SHORT)


@app.command()
def risk(
    book: options.Source,
    market: options.Markets = None,
    model: options.Kind = None,
    paths: Annotated[int, typer.Option(help="Paths for each trade.")] = 2**14,
    seed: options.Seed = 0,
    device: options.Device = None,
    spot_moves: Annotated[str, typer.Option(help="The ladder's moves of all spots, in percent.")] = "-10,-5,0,5,10",
    vol_moves: Annotated[str, typer.Option(help="The ladder's moves of all quotes, in vol points.")] = "-2,0,2",
    style: options.Style = None,
    output: options.Output = None,
    valuation_date: options.Today = None,
    skip_bad: options.SkipBad = False,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    column: options.Columns = None,
    currency: options.Currency = None,
    scenarios: Annotated[Path | None, typer.Option(help="A file of moves of spots, vols and rates, by row.")] = None,
    since: Annotated[
        str | None, typer.Option(help="List the cash that was paid from this day on.", metavar="YYYY-MM-DD")
    ] = None,
) -> None:
    """Report a book's Greeks by trade and by underlying, its risks by each quote, pillar, dividend and correlation, its
    cash flows, and a ladder of spot and vol moves.

    Every figure has its standard error and its bias. The report ends with what is needed to repeat it.
    """
    with errors_reported():
        use_device(device)
        style = format_for(output, style)
        if output is not None:
            check_output(output, book, market)
            check_output(output, scenarios, name="the file of scenarios")
        moves = moves_in("--spot-moves", spot_moves), moves_in("--vol-moves", vol_moves)
        days = valuation_day(valuation_date), None if since is None else day_of("--since", since)
        quoted = market_from(market, model, valuation_date, encoding, column)
        if since is not None and (quoted is None or days[0] is None or not quoted._tables.calendar.fixings):
            raise InputError("--since needs --valuation-date, and a --market with a table of fixings")
        inputs = read_inputs(book, quoted, valuation_date, skip_bad, encoding, sheet, column, currency)
        moved = {} if scenarios is None else read_scenarios(scenarios, inputs, encoding)
        settings = RiskSettings(seed, paths, *moves, moved, (currency or "").strip().upper(), *days)
        given = {
            "valuation date": valuation_date,
            "sheet": sheet,
            "encoding": encoding,
            "columns": " ".join(column or ()),
        }
        given |= {"currency": currency, "since": since}
        sheets, summary, troubles, gaps = risk_report(inputs, settings, {name: x for name, x in given.items() if x})
        say("note", *gaps)
        say("warning", *troubles)
        first = {"summary": summary} if style in (Format.table, Format.xlsx) else {}
        write(first | sheets, style, output, RISK_UNITS, titled=True)
    if troubles:
        raise typer.Exit(FELL_SHORT)


@app.command()
def calibrate(
    market: Annotated[list[Path], typer.Argument(help="A sheet of quotes, or a market's files or folder.")],
    model: options.Kind = None,
    underlying: Annotated[list[str] | None, typer.Option(help="Fit only this one. May be repeated.")] = None,
    spot: Annotated[float | None, typer.Option(help="The spot, for a sheet of quotes alone.")] = None,
    rate: Annotated[float | None, typer.Option(help="The rate, such as 0.03, in place of the market's.")] = None,
    dividend_yield: Annotated[float | None, typer.Option(help="The yield, for a sheet of quotes alone.")] = None,
    device: options.Device = None,
    style: options.Style = None,
    output: options.Output = None,
    valuation_date: options.Today = None,
    encoding: options.Encoding = None,
    column: options.Columns = None,
) -> None:
    """Fit a model to each underlying's quotes, and show its parameters and its error at each quote."""
    with errors_reported():
        use_device(device)
        style = format_for(output, style)
        if output is not None:
            check_output(output, None, market)
        terms = {"spot": spot, "rate": rate, "dividend_yield": dividend_yield}
        quoted = market_from(market, model, valuation_date, encoding, column, terms)
        assert quoted is not None
        say("note", *quoted.notes)
        sheets, troubles = fit_report(quoted, underlying)
        say("warning", *troubles)
        write(sheets, style, output, {}, titled=True)
    if troubles:
        raise typer.Exit(FELL_SHORT)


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
    book: options.Source,
    market: options.Markets = None,
    model: options.Kind = None,
    name: Annotated[str | None, typer.Option("--id", help="The trade to draw, if the book has several.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default PICTURE.png.")] = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    valuation_date: options.Today = None,
    skip_bad: options.SkipBad = False,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    column: options.Columns = None,
) -> None:
    """Draw one trade of a book to a PNG, SVG or PDF file."""
    with errors_reported(), warnings.catch_warnings(record=True, action="default", category=AccuracyWarning) as raised:
        use_device(device)
        output = output or Path(f"{picture}.png")
        if output.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--output is {output}; end it in .png, .svg or .pdf")
        check_output(output, book, market)
        quoted = market_from(market, model, valuation_date, encoding, column)
        trades = read_inputs(book, quoted, valuation_date, skip_bad, encoding, sheet, column).book.trades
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
    say("warning", *dict.fromkeys(str(warning.message) for warning in raised))
    print(printable(str(output)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # Tracing makes many long-lived objects, which the collector would go through again and again.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"price", "risk", "calibrate", "plot"} & set(sys.argv[1:]) and not os.environ.get("JAXMC_NO_CACHE"):
        try:
            jaxmc.use_cache()
        except InputError as error:
            say("note", str(error))
    try:
        app(prog_name="jaxmc")
    except SystemExit as end:
        if end.code == INTERRUPTED:
            # A compiled program cannot be stopped, and Python would wait for it on the way out.
            print("\x1b[?25h" * sys.stderr.isatty(), end="", file=sys.stderr, flush=True)
            os._exit(INTERRUPTED)
        gc.freeze()
        raise
