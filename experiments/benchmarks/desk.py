"""Risk reports from the command line, each in a new process."""

import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks.processes import Process, run
from experiments.benchmarks.startup import ROOT, released

COUNTED = """
import atexit, jax
from jaxmc.cli import main
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
atexit.register(lambda: print(sum(event.endswith("backend_compile_duration") for event in events)))
main()
"""


def _risk(folder: Path, trades: str, *options: str, source: Path = ROOT) -> Process:
    files = str(folder / trades), "--market", str(folder / "market"), "-o", str(folder / "risk.xlsx")
    cache = str(folder / f"cache-{source == ROOT}")
    return run("-P", "-c", COUNTED, "risk", *files, *options, XDG_CACHE_HOME=cache, PYTHONPATH=str(source))


def example() -> None:
    with tempfile.TemporaryDirectory() as name, released() as release:
        run("-m", "jaxmc", "example", name, "--csv")
        for whose, source in (("ours", ROOT), ("the release", release)):
            cold, warm = (_risk(Path(name), "trades.csv", source=source).seconds for _ in range(2))
            print(f"the example's risks, {whose}: {cold:.0f} s cold, and {warm:.0f} s from the cache", flush=True)


def scenarios() -> None:
    """The example's book under 250 moves of each spot, each underlying's quotes and the curve, from the cache."""
    with tempfile.TemporaryDirectory() as name:
        run("-m", "jaxmc", "example", name, "--csv")
        folder, still = Path(name), ("--spot-moves=0", "--vol-moves=0")
        header = "ACME,BOLT,CORE,ACME vol,BOLT vol,CORE vol,rate"
        moves = np.random.default_rng(0).normal(size=(250, 7)) * np.repeat([0.02, 0.005, 0.0005], [3, 3, 1])
        np.savetxt(folder / "moves.csv", moves, "%.5f", ",", header=header, comments="")
        _risk(folder, "trades.csv", *still)
        options = (
            still,
            ("--spot-moves=" + ",".join(map(str, range(25))), still[1]),
            (*still, "--scenarios", f"{name}/moves.csv"),
        )
        plain, rungs, moved = (_risk(folder, "trades.csv", *own) for own in options)
    price, more = (rungs.seconds - plain.seconds) / 24, int(moved.words[-1]) - int(plain.words[-1])
    print(f"a price takes {price:.2f} s; 250 scenarios {moved.seconds - plain.seconds:.0f} s and {more} compilations")


def _write_notes(folder: Path) -> None:
    random, names = np.random.default_rng(0), [f"U{number}" for number in range(10)]
    quotes = [
        f"{name},{maturity},{strike},{0.2 + 0.01 * at - 0.1 * np.log(strike / 100) / maturity**0.4:.4f}"
        for at, name in enumerate(names)
        for maturity in (1, 2, 3)
        for strike in (60, 80, 100, 120)
    ]
    notes = [
        f"{row},{';'.join(random.choice(names, 1 + row % 3, replace=False))},autocallable,{random.integers(9, 37)}M,"
        f"{random.integers(2, 13)} dates,{random.choice(['95%', '100%', 'none'])},{random.integers(1, 5)}%,"
        f"{random.integers(70, 95)}%,{random.choice(['yes', 'no'])},{random.integers(50, 70)}%,"
        f"{random.choice(['maturity', 'dates'])}"
        for row in range(200)
    ]
    header = "id,underlying,style,maturity,observation_dates,call_level,coupon,coupon_level,memory,knock_in,watch"
    tables = {
        "market/spots": ["underlying,spot,rate", *(f"{name},100,3%" for name in names)],
        "market/quotes": ["underlying,maturity,strike,vol", *quotes],
        "market/correlation": ["correlation", "0.5"],
        **{str(count): [header, *notes[:count]] for count in (20, 200)},
    }
    (folder / "market").mkdir()
    for name, lines in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(lines))


def many_notes() -> None:
    """Mixed terms and dates, each on one to three of ten underlyings, with vega by quote and no ladder."""
    with tempfile.TemporaryDirectory() as name:
        _write_notes(folder := Path(name))
        options = "--paths", "4096", "--spot-moves=0", "--vol-moves=0"
        first = _risk(folder, "20.csv", *options)
        print(f"20 notes: {first.words[-1]} compilations, in a run of {first.seconds:.0f} s", flush=True)
        few, many = (_risk(folder, f"{count}.csv", *options) for count in (20, 200))
    print(
        f"from the cache, 20 notes take {few.seconds:.0f} s; 200 take {many.seconds:.0f} s and {many.megabytes:.0f} MB"
    )
    print(f"they need {many.words[-1]} more compilations")


def listed_options() -> None:
    """American options on ten fitted surfaces, with vega by quote and no ladder."""
    with tempfile.TemporaryDirectory() as name:
        _write_notes(folder := Path(name))
        random, header = np.random.default_rng(0), "id,underlying,style,kind,strike,maturity"
        rows = [
            f"{row},U{row % 10},american,{random.choice(['call', 'put'])},{random.integers(70, 130)},{1 + row % 36}M"
            for row in range(1000)
        ]
        for count in (20, 1000):
            (folder / f"{count}.csv").write_text("\n".join([header, *rows[:count]]))
        cold, cached = (_risk(folder, f"{count}.csv", "--spot-moves=0", "--vol-moves=0") for count in (20, 1000))
    print(f"20 take {cold.seconds:.0f} s cold; 1,000 take {cached.seconds:.0f} s, {cached.megabytes:.0f} MB cached")
