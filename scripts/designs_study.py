"""Confounded, weighted, clustered, single-arm and summary-only studies: simulations, and real data.

The study is defined in nbs/studies/protocols/designs.ipynb, reads the folders trials and designs in OTSYNTH_DATA, and
writes data/designs.csv.gz. Finished cases are kept in results/designs, so a run can be resumed.
"""

import sys

from studies import designs, run_from_command_line, trials


def main():
    run_from_command_line(designs, __doc__, {name: trials.read_trial(name) for name in trials.trial_index()})


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(str(error))
