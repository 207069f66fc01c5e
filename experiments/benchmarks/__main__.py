"""Runs the benchmarks that are named, or all of them."""

import argparse
import platform

import jax

from experiments.benchmarks import (
    adjoint,
    calibration,
    desk,
    engine,
    grids,
    knock_outs,
    notes,
    processes,
    reading,
    smiles,
    speed,
    startup,
    throughput,
)

BENCHMARKS = {
    "throughput": throughput.throughput,
    "five-assets": throughput.five_asset_differences,
    "peers": speed.against_peers,
    "inverse-gaussian": speed.inverse_gaussian,
    "gradients": adjoint.gradients,
    "greeks": adjoint.all_greeks,
    "gradient-memory": adjoint.gradient_memory,
    "dal": adjoint.against_dal,
    "note-errors": notes.errors,
    "note-risks": engine.note_risks,
    "note-loops": notes.against_loops,
    "note-size": notes.first_call_and_memory,
    "calibration": calibration.against_quantlib,
    "quote-vegas": calibration.vega_by_quote,
    "knock-outs": knock_outs.against_loops,
    "grids": grids.against_quantlib,
    "stochastic-local-vol": smiles.stochastic_local_vol,
    "rough-vol": smiles.rough_vol,
    "first-notes": smiles.first_notes,
    "levels": knock_outs.levels,
    "max-call": speed.max_call,
    "max-call-memory": processes.max_call_memory,
    "devices": processes.devices,
    "memory": processes.memory,
    "batch-memory": processes.batch_memory,
    "first-calls": startup.first_calls,
    "example-book": startup.example_book,
    "desk": desk.example,
    "scenarios": desk.scenarios,
    "many-notes": desk.many_notes,
    "listed-options": desk.listed_options,
    "tuning": startup.tuning,
    "books": processes.books,
    "reading": reading.reading,
    "chains": reading.chains,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}; times in seconds")
    for name in names:
        print(flush=True)
        BENCHMARKS[name]()


if __name__ == "__main__":
    main()
