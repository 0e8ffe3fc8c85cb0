"""The hospital simulation study: ten designs at two effect scales, n = 1,000, every method, every metric.

Each result is kept in results/simulation as it finishes, so a run can be stopped and resumed, and several can go at
once with different --methods. A run ends by exporting to data/simulation.csv.gz. There, a method's rows are replaced if
the store has any results for it, and are otherwise left as they are.
"""

import argparse
import os
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from otsynth_nb import OTSynth, baselines, simulate_hospitals
from otsynth_nb.data.hospital import DESIGNS, MAPS
from otsynth_nb.evaluation.runner import monte_carlo, stored_results
from otsynth_nb.evaluation.scoring import TRUE_MAP
from otsynth_nb.evaluation.store import discard_results

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = ["design", "map", "effect_scale"]
STUDY_DESIGNS = {
    (design, kind, scale): partial(simulate_hospitals, design, kind, n=1000, effect_scale=scale)
    for design, kind, scale in product(DESIGNS, MAPS, (1, 10))
}
BASELINES = "NoEffect", "SourceTreated", "MeanShift", "ChangesInChanges", "TWFE", "Matching", "GenSynth", "CycleGAN"
METHODS = {
    **{name: getattr(baselines, name)() for name in BASELINES},
    "OTSynth.paper": OTSynth.paper(),
    "OTSynth": OTSynth(),
    "TrueMap": TRUE_MAP,
}


def export(store, path, replications, discarded=()):
    """Write one row for each design, effect scale, method and replication."""
    scores = stored_results(STUDY_DESIGNS, METHODS, replications=replications, store=store).scores
    settings = pd.DataFrame(scores.pop("design").tolist(), columns=SETTINGS)
    parts = [settings.join(scores.drop(columns="warnings"))]
    if path.exists():
        earlier = pd.read_csv(path)
        parts.append(earlier[~earlier["method"].isin([*scores["method"], *discarded])])
    table = pd.concat([part for part in parts if len(part)] or parts).sort_values(["method", *SETTINGS, "replication"])
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    with draft.open("wb") as file:  # no name or time in the gzip header, so equal results give equal files
        table.to_csv(file, index=False, float_format="%.4g", compression={"method": "gzip", "mtime": 0, "filename": ""})
    draft.replace(path)
    return table


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="default: all")
    parser.add_argument("--replications", type=int, default=50, help="use the seeds below this number (default: 50)")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    parser.add_argument("--store", type=Path, default=ROOT / "results" / "simulation")
    parser.add_argument("--out", type=Path, default=ROOT / "data" / "simulation.csv.gz")
    parser.add_argument("--discard", nargs="+", choices=METHODS, default=[], help="first delete these methods' results")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--export-only", action="store_true", help="fit nothing; export whatever is finished")
    mode.add_argument("--no-export", action="store_true", help="only fill the store")
    options = parser.parse_args(arguments)

    for name in options.discard:
        print(f"Discarded {discard_results(options.store, METHODS[name])} results of {name}.")
    if not options.export_only:
        methods = {name: METHODS[name] for name in options.methods}
        monte_carlo(STUDY_DESIGNS, methods, replications=options.replications, store=options.store, n_jobs=options.jobs)
    if not options.no_export:
        table = export(options.store, options.out, max(options.replications, 50), options.discard)
        counts = table.groupby("method").agg(results=("method", "size"), scored=("w1", "count"))
        print(counts.assign(replications=counts["results"] / len(STUDY_DESIGNS)).to_string())


if __name__ == "__main__":
    main()
