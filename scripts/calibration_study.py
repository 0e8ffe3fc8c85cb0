"""Bias and coverage of the prediction interval at awkward simulated sites, beside a meta-analysis.

The study is defined in nbs/studies/protocols/calibration.ipynb, and writes data/calibration.csv.gz. Finished cases are
kept in results/calibration, so a run can be resumed.
"""

from studies import calibration, run_from_command_line, trial_intervals


def main():
    run_from_command_line(calibration, __doc__, trial_intervals.meta_interval)


if __name__ == "__main__":
    main()
