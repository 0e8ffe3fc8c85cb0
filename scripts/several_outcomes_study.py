"""Several outcomes at once, with transport and without: on cells, on two trials and in a simulation.

The study is defined in nbs/studies/protocols/several_outcomes.ipynb, reads the folder cells in OTSYNTH_DATA, and
writes data/several_outcomes.csv.gz. Finished cases are kept in results/several_outcomes, so a run can be resumed.
"""

import sys

from studies import run_from_command_line, several_outcomes


def main():
    run_from_command_line(several_outcomes, __doc__)


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(str(error))
