"""Time the package, each job beside its baseline, on one thread unless stated. Needs Linux or macOS.

Each section writes data/benchmark_<section>.csv, which nbs/studies/speed.ipynb presents; the gradient section's
is in nbs/maps/published/losses.ipynb, and the outcomes section's in nbs/studies/several_outcomes.ipynb.
"""

import argparse
from pathlib import Path

import pandas as pd
from command import command_section
from couplings import coupling_section, gradient_section
from fits import fit_section, scale_section, warm_up
from outcomes import outcomes_section
from profiles import profile_section
from sources import inference_section, sources_section, workers_section
from timing import ROOT, machine

SECTIONS = {
    "fit": fit_section,
    "scale": scale_section,
    "sources": sources_section,
    "workers": workers_section,
    "outcomes": outcomes_section,
    "inference": inference_section,
    "command": command_section,
    "coupling": coupling_section,
    "gradient": gradient_section,
    "profile": profile_section,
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
