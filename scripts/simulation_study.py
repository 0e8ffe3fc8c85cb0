"""The hospital simulation study: ten designs at two effect scales, n = 1,000, every method, every metric.

Each result is kept in results/simulation as it finishes, so a run can be stopped and resumed, and several can go at
once with different --methods. A run ends by exporting to data/simulation.csv.gz and simulation_densities.csv.gz. There,
a stored result replaces the row for the same replication, and other rows stay; so --first can extend the committed
results from a fresh clone. After changing a method, remove all its results with --discard.
"""

import argparse
import gzip
import os
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from otsynth_nb import OTSynth, baselines, simulate_hospitals
from otsynth_nb.datasets.hospital import DESIGNS, MAPS
from otsynth_nb.evaluation.distances import _bandwidth
from otsynth_nb.evaluation.runner import _cells, _tasks, monte_carlo, stored_results
from otsynth_nb.evaluation.scoring import TRUE_MAP, _one_thread, _synthetic
from otsynth_nb.evaluation.store import _method_folder, discard_results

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


def write(table, path):
    """Write atomically, with no time in the gzip header, so that equal results give equal files."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_bytes(gzip.compress(table.to_csv(index=False, float_format="%.4g").encode(), mtime=0))
    draft.replace(path)


def density_path(store, name):
    return _method_folder(store, METHODS[name]) / "densities.csv.gz"


def densities(name):
    """The synthetic and the real outcome's density in the first replication of every design."""
    method, curves = {name: METHODS[name]}, []
    for task in _tasks(_cells(STUDY_DESIGNS, method, 1), STUDY_DESIGNS, method):
        fitted = []
        for cell, case in zip(task.labels, task.cases, strict=True):
            with _one_thread(), warnings.catch_warnings(action="ignore"):  # the study's records hold these warnings
                synthetic = _synthetic(task.method, case, task.seed, fitted)["y"].to_numpy()
            oracle = case.oracle["y"].to_numpy()
            low, high = np.quantile(oracle, [0.01, 0.98])
            grid, width = np.linspace(low - (high - low) / 6, high + (high - low) / 10, 120), _bandwidth(oracle)
            for label, y in (name, synthetic), ("Oracle", oracle):
                density = norm.pdf(grid[:, None], y, width).mean(axis=1).round(4)
                labels = dict(zip(SETTINGS, cell.design, strict=True))
                curves.append(pd.DataFrame(labels | {"method": label, "y": grid, "density": density}))
    return pd.concat(curves)


def export(parts, path, within, discarded):
    """Merge `parts` into the file at `path`, with one row for each method, setting and value of `within`."""
    if path.exists():
        earlier = pd.read_csv(path)
        parts = [*parts, earlier[~earlier["method"].isin(discarded)]]
    if parts:
        keys = ["method", *SETTINGS, within]
        write(pd.concat([part for part in parts if len(part)] or parts).drop_duplicates(keys).sort_values(keys), path)


def export_all(store, folder, discarded):
    scores = stored_results(STUDY_DESIGNS, METHODS, replications=1000, store=store).scores.drop(columns="warnings")
    scores = pd.DataFrame(scores.pop("design").tolist(), columns=SETTINGS).join(scores)
    export([scores], folder / "simulation.csv.gz", "replication", discarded)
    curves = [pd.read_csv(path) for name in METHODS if (path := density_path(store, name)).exists()]
    export(curves, folder / "simulation_densities.csv.gz", "y", discarded)
    by_method = pd.read_csv(folder / "simulation.csv.gz").groupby("method")
    counts = {"replications": by_method.size() / len(STUDY_DESIGNS), "failed": by_method["error"].count()}
    print(pd.DataFrame(counts).to_string())


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="default: all")
    parser.add_argument("--replications", type=int, default=50, help="use the seeds below this number (default: 50)")
    parser.add_argument("--first", type=int, default=0, help="skip the seeds below this number (default: 0)")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    parser.add_argument("--store", type=Path, default=ROOT / "results" / "simulation", help="the working folder")
    parser.add_argument("--out", type=Path, default=ROOT / "data", help="the folder to export to")
    parser.add_argument("--discard", nargs="+", choices=METHODS, default=[], help="first delete these methods' results")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--export-only", action="store_true", help="fit nothing; export whatever is finished")
    mode.add_argument("--no-export", action="store_true", help="only fill the store")
    options = parser.parse_args(arguments)
    store = options.store
    if not 0 <= options.first < options.replications <= 1000:
        parser.error("--replications must be from 1 to 1000, and above --first")

    for name in options.discard:
        density_path(store, name).unlink(missing_ok=True)
        print(f"Discarded {discard_results(store, METHODS[name])} results of {name}.")
    if not options.export_only:
        for name in options.methods:
            if options.first == 0 and not density_path(store, name).exists():
                print(f"Estimating the densities of {name}.", flush=True)
                write(densities(name), density_path(store, name))
        methods = {name: METHODS[name] for name in options.methods}
        seeds = range(options.first, options.replications)
        monte_carlo(STUDY_DESIGNS, methods, replications=seeds, store=store, n_jobs=options.jobs)
    if not options.no_export:
        export_all(store, options.out, options.discard)


if __name__ == "__main__":
    main()
