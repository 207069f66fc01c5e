"""What reading a book or an option chain costs as it grows, and on small workbooks that unpack to a great deal.

Each book is read by a child process that is capped at 2 GB of data and 30 seconds.
"""

import io
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import openpyxl
from scipy.special import ndtr

from experiments.benchmarks.processes import run

_HEADER = ["id", "style", "kind", "strike", "maturity", "spot", "rate", "vol"]
_CHILD = """
import pathlib, re, resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
import jaxmc
start = time.perf_counter()
try:
    outcome = f"{len(jaxmc.read_book(sys.argv[1]).trades):,} trades"
except jaxmc.InputError as error:
    outcome = f"refused ({error!s:.70})"
seconds = time.perf_counter() - start
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())
print(f"{outcome} in {seconds:.2f} s, peak {int(peak[1]) >> 10} MB")
"""


def _rows(count: int) -> Iterable[list[object]]:
    yield list(_HEADER)
    yield from ([f"t{n}", "european", "call", 80 + n / count * 40, 1, 100, 0.05, 0.2] for n in range(count))


def _workbook(count: int, extra: str = "") -> bytes:
    book, plain, data = openpyxl.Workbook(write_only=True), io.BytesIO(), io.BytesIO()
    sheet = book.create_sheet()
    for row in _rows(count):
        sheet.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</sheetData>", f"{extra}</sheetData>".encode()))
    return data.getvalue()


def _files() -> Iterable[tuple[str, bytes]]:
    styled = "".join(f'<row r="{n}"><c r="XFD{n}" s="0"/></row>' for n in range(3, 100_000))
    yield "styled empty cells in the last column", _workbook(1, styled)
    yield "one row of five million cells", _workbook(1, f"<row>{'<c/>' * 5_000_000}</row>")
    yield "many rows of 16,000 empty cells", _workbook(1, f"<row>{'<c/>' * 16_000}</row>" * 400)
    for count in (5_000, 50_000):
        yield f"{count:,} rows of CSV", "\n".join(",".join(map(str, row)) for row in _rows(count)).encode()
        yield f"{count:,} rows of xlsx", _workbook(count)


def reading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, data in _files():
            (file := Path(folder) / "book").write_bytes(data)
            command = [sys.executable, "-c", _CHILD, str(file)]
            try:
                said = subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.strip()
            except subprocess.TimeoutExpired:
                said = "not read within 30 s"
            print(f"{name}, {len(data) >> 10:,} kB: {said}", flush=True)


def _chain(maturities: int, strikes: int = 250) -> str:
    """Calls and puts on a skew for a spot of 4,000 and a rate of 3%, in ticks of 0.05."""
    lines = ["maturity,strike,kind,bid,ask"]
    for maturity in np.linspace(0.2, 1.7, maturities) ** 2:
        logs = 0.2 * np.sqrt(maturity) * np.linspace(-4, 2, strikes)
        scaled = logs / (0.2 * np.sqrt(maturity))
        deviations = 0.2 * np.sqrt(maturity * (1 - 0.6 * scaled + np.sqrt((scaled - 0.6) ** 2 + 0.64)) / 2)
        scores, levels = deviations / 2 - logs / deviations, 4000 * np.exp(logs + 0.03 * maturity)
        for kind, sign in (("call", 1), ("put", -1)):
            mids = 4000 * sign * (ndtr(sign * scores) - np.exp(logs) * ndtr(sign * (scores - deviations)))
            ticks = zip(levels, np.floor(19.9 * mids) / 20, np.ceil(20.1 * mids) / 20, strict=True)
            lines += [f"{maturity:.6f},{level:.2f},{kind},{bid:.2f},{ask:.2f}" for level, bid, ask in ticks]
    return "\n".join(lines)


def chains() -> None:
    """Whole runs of `jaxmc calibrate`, without the cache."""
    with tempfile.TemporaryDirectory() as folder:
        for maturities in (10, 40, 80):
            (file := Path(folder) / "chain.csv").write_text(_chain(maturities))
            words = "calibrate", str(file), "--spot", "4000", "--rate", "0.03", "-o", f"{folder}/fit.json"
            done = run("-m", "jaxmc", *words, JAXMC_NO_CACHE="1")
            print(f"{500 * maturities:,} rows: read and fitted in {done.seconds:.1f} s and {done.megabytes:.0f} MB")
