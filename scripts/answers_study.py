"""Measure how often the intervals for risks and ratios cover, and whether the stated chances come true.

The study is defined in nbs/studies/protocols/answers.ipynb. The table goes to data/answers.csv.gz.
"""

import argparse

from studies import ROOT, answers


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=answers.METHODS, default=list(answers.METHODS))
    parser.add_argument("--replications", type=int, default=36)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    answers.run(options.methods, options.replications, options.jobs, ROOT / "data")


if __name__ == "__main__":
    main()
