"""Censored outcomes: two real trials, and bias and coverage in a simulation.

The study is defined in nbs/studies/survival.ipynb, and writes data/survival_*.csv.gz. It reads the folder trials in
OTSYNTH_DATA. Finished fits are kept in results/survival, so a run can be resumed.
"""

import argparse

from studies import ROOT, survival


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    survival.run(ROOT / "results" / "survival", ROOT / "data", parser.parse_args().jobs)


if __name__ == "__main__":
    main()
