"""The default recipe beyond the paper's designs: other scenarios, sample sizes, an ablation, and Project STAR.

The study is defined in nbs/studies/protocols/accuracy.ipynb. Each part writes data/accuracy_<part>.csv.gz. Finished
fits are kept in results/accuracy, so a run can be resumed.
"""

import argparse

from studies import ROOT, accuracy


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=accuracy.PARTS, default=list(accuracy.PARTS), help="default: all")
    parser.add_argument("--skip", nargs="+", choices=accuracy.METHODS, default=[], help="methods whose rows stay")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    options = parser.parse_args()
    for part in options.parts:
        accuracy.run(part, ROOT / "results" / "accuracy", ROOT / "data", options.jobs, options.skip)


if __name__ == "__main__":
    main()
