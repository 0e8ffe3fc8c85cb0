"""How often the intervals hold on nine real trials, and whether a failed check goes with a larger error.

The study is defined in nbs/studies/trial_intervals.ipynb, reads the folder trials in OTSYNTH_DATA, and writes
data/trial_intervals.csv.gz. Finished cases are kept in results/trial_intervals, so a run can be resumed.
"""

import argparse
import sys

from studies import ROOT, trial_intervals, trials


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    trial_intervals.run(trials.trial_cases, ROOT / "results/trial_intervals", ROOT / "data", parser.parse_args().jobs)


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(str(error))
