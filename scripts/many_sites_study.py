"""How the error falls as sources are added, in a simulation whose sites differ in effect, columns and units.

The study is defined in nbs/studies/many_sites.ipynb, and writes data/many_sites.csv.gz. Finished fits are kept in
results/many_sites, so a run can be resumed.
"""

import argparse

from studies import ROOT, many_sites


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    many_sites.run(ROOT / "results" / "many_sites", ROOT / "data", parser.parse_args().jobs)


if __name__ == "__main__":
    main()
