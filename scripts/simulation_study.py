"""The hospital simulation study: ten designs at two effect scales, n = 1,000, every method, every metric.

The study is defined in nbs/studies/protocols/simulation.ipynb. Each result is kept in results/simulation as it
finishes, so a run can be stopped and resumed, and several can go at once with different --methods. A run ends by
exporting to data/simulation.csv.gz and simulation_densities.csv.gz. There, a stored result replaces the row for the
same replication. Other rows stay unless their method's probe has changed; so --first can extend the committed results
from a fresh clone.
"""

import argparse
from pathlib import Path

from studies import ROOT, simulation


def main(arguments=None):
    parser, names = argparse.ArgumentParser(description=__doc__), list(simulation.METHODS)
    parser.add_argument("--methods", nargs="+", choices=names, default=names, help="default: all")
    parser.add_argument("--replications", type=int, default=50, help="use the seeds below this number (default: 50)")
    parser.add_argument("--first", type=int, default=0, help="skip the seeds below this number (default: 0)")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    parser.add_argument("--store", type=Path, default=ROOT / "results" / "simulation", help="the working folder")
    parser.add_argument("--out", type=Path, default=ROOT / "data", help="the folder to export to")
    parser.add_argument("--discard", nargs="+", choices=names, default=[], help="first delete these methods' results")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--export-only", action="store_true", help="fit nothing; export whatever is finished")
    mode.add_argument("--no-export", action="store_true", help="only fill the store")
    options = parser.parse_args(arguments)
    if not 0 <= options.first < options.replications <= simulation.MOST_REPLICATIONS:
        parser.error(f"--replications must be from 1 to {simulation.MOST_REPLICATIONS}, and above --first")

    for name in options.discard:
        simulation.discard(name, options.store)
    if not options.export_only:
        simulation.run(options.methods, range(options.first, options.replications), options.store, options.jobs)
    if not options.no_export:
        simulation.export(options.store, options.out, options.discard)


if __name__ == "__main__":
    main()
