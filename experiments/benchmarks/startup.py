"""The wait for a first answer, beside the release. It needs a clone with the release's commit."""

import compileall
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from experiments.benchmarks.processes import SETUP, Process, run

RELEASE = "55a1211"
ROOT = Path(__file__).parents[2]
FIRST_CALL = """
contract, model = {}
for key in range(4):
    start = time.perf_counter()
    jax.block_until_ready(jm.price(contract, model, key))
    print(time.perf_counter() - start)
"""
PUT = "jm.American(jm.Put(100), 1), jm.BlackScholes(100, 0.05, 0.2)"


@contextmanager
def released() -> Iterator[Path]:
    """A folder that holds the release's package."""
    with tempfile.TemporaryDirectory() as name:
        archive = Path(name) / "release.zip"
        subprocess.run(["git", "-C", ROOT, "archive", "--output", archive, RELEASE, "jaxmc"], check=True)
        with zipfile.ZipFile(archive) as files:
            files.extractall(name)
        # An installed package comes with its bytecode.
        for source in (Path(name), ROOT):
            compileall.compile_dir(source / "jaxmc", quiet=1)
        yield Path(name)


def calls(source: Path, problem: str) -> tuple[float, float, float]:
    """Seconds for the first price in a new process and for a later one, and the peak in megabytes."""
    done = run("-P", "-c", SETUP + FIRST_CALL.format(problem), PYTHONPATH=str(source))
    return float(done.words[0]), min(map(float, done.words[1:])), done.megabytes


def first_calls() -> None:
    with released() as release:
        for name, problem in {"American put": PUT, "curved barrier": "curved, model"}.items():
            rounds = [[calls(source, problem) for source in (release, ROOT)] for _ in range(3)]
            before, now = ([min(x) for x in zip(*side, strict=True)] for side in zip(*rounds, strict=True))
            for what, old, new in zip(("first call, s", "warm, s", "peak, MB"), before, now, strict=True):
                print(f"{name}, {what}: {new:.3g}; the release {old:.3g}, or {old / new:.2f} times that", flush=True)


def example_book() -> None:
    header, *rows = subprocess.check_output([sys.executable, "-m", "jaxmc", "example"], text=True).splitlines()
    with released() as release:
        small, large = release / "small.csv", release / "large.csv"
        small.write_text("\n".join([header, *rows]))
        large.write_text("\n".join([header, *(f"{row}-{rows[row % len(rows)]}" for row in range(1000))]))

        def priced(source: Path, book: Path, cache: str, *options: str) -> Process:
            folder = release / f"{cache}-{source == ROOT}"
            arguments = "-P", "-m", "jaxmc", "price", str(book), *options
            return run(*arguments, PYTHONPATH=str(source), XDG_CACHE_HOME=str(folder))

        for name, *case in (
            ("cold", small, "prices"),
            ("cold, with Greeks", small, "greeks", "--greeks"),
            ("cached, with Greeks", small, "greeks", "--greeks"),
            ("cached, 1,000 rows", large, "prices"),
        ):
            old, new = (priced(source, *case).seconds for source in (release, ROOT))
            print(
                f"example book, {name}: {new:.1f} s; the release {old:.1f}, or {old / new:.1f} times that", flush=True
            )


TUNING = """
method, contract, model = {}
for key in range(2):
    start = time.perf_counter()
    history = jm.tune(method, contract, model, key).history
    print(time.perf_counter() - start, history[-1].held_out)
"""


def tuning() -> None:
    controls = "[jm.controls.EuropeanAtExercise(), jm.controls.EarlyBermudan(0.3)]"
    problems = {
        "t1": f"jm.methods.LeastSquares({controls}), jm.Bermudan(jm.Put(85), jnp.arange(1, 65) / 64), "
        "jm.BlackScholes(100, 0.05, 0.2)",
        "contours": f"jm.methods.SequentialContours(16, False), {PUT}",
        "growth": "jm.methods.ContourBridge(growth=2.0), jm.Touch(5, 1, lower=jm.curves.Linear(80, 10)), model",
    }
    with released() as release:
        for name, problem in problems.items():
            done = (run("-P", "-c", SETUP + TUNING.format(problem), PYTHONPATH=str(x)) for x in (release, ROOT))
            (old, reached), (new, ours) = (map(float, process.words[2:]) for process in done)
            print(f"{name}: {ours:.5g} in {new:.1f} s warm; the release {reached:.5g} in {old / new:.1f} times that")
