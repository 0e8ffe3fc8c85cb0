"""How often the intervals hold on nine real trials, and whether a failed check goes with a larger error.

The study is defined in nbs/studies/protocols/trial_intervals.ipynb, reads the folder trials in OTSYNTH_DATA, and
writes data/trial_intervals.csv.gz. Finished cases are kept in results/trial_intervals, so a run can be resumed.
"""

import sys

from studies import run_from_command_line, trial_intervals, trials


def main():
    run_from_command_line(trial_intervals, __doc__, trials.trial_cases)


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(str(error))
