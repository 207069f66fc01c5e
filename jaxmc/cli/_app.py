"""The commands and their options."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer

import jaxmc
from jaxmc._errors import EXPLANATIONS, AccuracyWarning, InputError
from jaxmc.cli._book import read_book
from jaxmc.cli._output import Format, Result, formatted, printable

_FELL_SHORT, _BAD_INPUT = 1, 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _say(kind: str, message: str) -> None:
    for line in message.splitlines():
        print(f"{kind}: {printable(line)}", file=sys.stderr)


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
def price(
    book: Annotated[Path, typer.Argument(help="A CSV file with one option to a row.", metavar="BOOK.csv")],
    tolerance: Annotated[float | None, typer.Option(help="The standard error to reach in each row.")] = None,
    paths: Annotated[int | None, typer.Option(help="Paths for each row; with --tolerance, the most to use.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same prices.")] = 0,
    style: Annotated[Format, typer.Option("--format", help="How to print the results.")] = Format.table,
) -> None:
    """Price a book, and print each row's id, value and standard error.

    Columns: id, style (european, american, touch), kind (call, put), strike, maturity, spot, rate, vol, and optionally
    dividend_yield, lower, upper, knock (in, out) and rebate. A barrier is a number or a formula in t.
    """
    results, fell_short = [], False
    try:
        for trade in read_book(_contents(book), lambda message: _say("note", message)):
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                estimate = jaxmc.price(trade.contract, trade.model, seed, tolerance=tolerance, paths=paths)
            if estimate.status:
                fell_short = True
                _say("warning", f"row {trade.row} ({trade.id}): {EXPLANATIONS[estimate.status]}")
            results.append(Result(trade.id, float(estimate.value), float(estimate.stderr)))
    except InputError as error:
        _say("error", str(error))
        raise typer.Exit(_BAD_INPUT) from None
    print(formatted(results, style), end="")
    if fell_short:
        raise typer.Exit(_FELL_SHORT)


def _contents(book: Path) -> bytes:
    try:
        return book.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {book}: {error.strerror}") from None


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="jaxmc")
