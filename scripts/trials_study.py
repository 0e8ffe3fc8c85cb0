"""The default and the simple rules on nine real trials, read from the folder trials in OTSYNTH_DATA.

The study is defined in nbs/studies/trials.ipynb, and writes data/trials_*.csv.gz. Finished trials are kept in
results/trials, so a run can be resumed.
"""

import argparse
import sys

from studies import ROOT, trials


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    trials.run(ROOT / "results" / "trials", ROOT / "data", parser.parse_args().jobs)


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(str(error))
