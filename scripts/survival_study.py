"""Censored outcomes: two real trials, and bias and coverage in a simulation.

The study is defined in nbs/studies/protocols/survival.ipynb, and writes data/survival_*.csv.gz. It reads the folder
trials in OTSYNTH_DATA. Finished fits are kept in results/survival, so a run can be resumed.
"""

from studies import run_from_command_line, survival


def main():
    run_from_command_line(survival, __doc__)


if __name__ == "__main__":
    main()
