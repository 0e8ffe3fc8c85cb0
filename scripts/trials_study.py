"""The default and the simple rules on nine real trials, read from the folder trials in OTSYNTH_DATA.

The study is defined in nbs/studies/protocols/trials.ipynb, and writes data/trials_*.csv.gz. Finished trials are kept
in results/trials, so a run can be resumed.
"""

import sys

from studies import run_from_command_line, trials


def main():
    run_from_command_line(trials, __doc__, methods=trials.METHODS)


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(str(error))
