"""Runs a table or a figure by its number in Chirayukool (2011), or in the textbook chapter for those from 9 on."""

import argparse

import jax

from experiments import barrier_tables, chapter, contour_tables, exercise_tables, figures, gradients, proposals
from experiments.common import Scale

TABLES = barrier_tables.TABLES | exercise_tables.TABLES | contour_tables.TABLES | chapter.TABLES | gradients.TABLES
EXPERIMENTS = TABLES | proposals.TABLES | figures.FIGURES


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="+", choices=EXPERIMENTS, metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="few paths, and only the first cases")
    parser.add_argument("--paths", type=int, help="paths per estimate, in place of the published number")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.names:
        print(f"\n{name if name[0].isalpha() else f'table {name}'}")
        EXPERIMENTS[name](Scale(arguments.quick, arguments.paths))


if __name__ == "__main__":
    main()
