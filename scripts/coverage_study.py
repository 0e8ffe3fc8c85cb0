"""Measure how often the intervals of `estimate_effects` cover, and how often `diagnose` raises a false alarm.

The study is defined in nbs/studies/protocols/coverage.ipynb. Each finished replication is kept under results/coverage,
so it can be stopped and restarted. The tables go to data/coverage.csv.gz and data/false_alarms.csv.gz.
"""

import argparse

from studies import ROOT, coverage


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=21)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--export-only", action="store_true", help="write the tables from what has finished")
    options = parser.parse_args()
    tasks, store = list(coverage.plan(options.replications)), ROOT / "results" / "coverage"
    if not options.export_only:
        coverage.run(tasks, store, options.jobs)
    coverage.export(tasks, store, ROOT / "data")


if __name__ == "__main__":
    main()
