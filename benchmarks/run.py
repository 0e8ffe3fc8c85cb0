"""Time the package, each job beside its baseline, on one thread unless stated. Needs Linux or macOS.

Each section writes data/benchmark_<section>.csv, which nbs/studies/speed.ipynb presents; the gradient section's
is in nbs/maps/published/losses.ipynb. The stroke trial is read from the folder `trials` in OTSYNTH_DATA.
"""

import argparse
from pathlib import Path

import pandas as pd
from couplings import coupling_section, gradient_section
from fits import fit_section, warm_up
from outcomes import outcomes_section
from processes import growth_section, versions_section
from sources import peer_section, workers_section
from timing import ROOT, machine

SECTIONS = {
    "versions": versions_section,
    "growth": growth_section,
    "fit": fit_section,
    "peer": peer_section,
    "workers": workers_section,
    "outcomes": outcomes_section,
    "coupling": coupling_section,
    "gradient": gradient_section,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to check that it runs; writes to results/")
    parser.add_argument("--out", type=Path, help="folder for the tables (default: data/)")
    arguments = parser.parse_args()
    folder = arguments.out or ROOT / ("results" if arguments.smoke else "data")
    folder.mkdir(parents=True, exist_ok=True)
    warm_up()
    print(*machine().values(), sep="\n")
    for name in arguments.sections:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        table = pd.DataFrame(SECTIONS[name](arguments.smoke))
        print(table.round(3).to_string(index=False), flush=True)
        table.assign(**machine()).to_csv(folder / f"benchmark_{name}.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
