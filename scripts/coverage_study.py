"""Measure how often the intervals of `estimate_effects` cover, and how often `diagnose` raises a false alarm.

Each finished replication is kept under results/coverage, so the study can be stopped and restarted. Delete that folder
after a change to the estimator. The tables go to data/coverage.csv.gz and data/false_alarms.csv.gz.
"""

import argparse
import json
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from otsynth_nb import OTSynth, diagnose, estimate_effects, simulate_hospitals
from otsynth_nb.data.columns import DataWarning
from otsynth_nb.datasets.scenarios import SCENARIOS, simulate_scenario

ROOT = Path(__file__).resolve().parents[1]
STORE = ROOT / "results" / "coverage"
DESIGNS = [("baseline", "linear"), ("baseline", "nonlinear"), ("care_regimes", "linear")]
# The rows of `classrooms` are clustered but carry no cluster ids, so an alarm there would not be false.
SOUND_SCENARIOS = [scenario for scenario in SCENARIOS if scenario != "classrooms"]
SIZES = (40, 300)
SCALES = (1, 10)
FILES = {"coverage": "coverage.csv.gz", "checks": "false_alarms.csv.gz"}

_fits = {}


class SharedFits(OTSynth):
    """`OTSynth()`, fitted once for each seed and set of controls.

    A fit never reads the treated rows, so the two effect scales share all their fits, and so do the half-samples of
    `estimate_effects` and `diagnose`. The results are those of the plain class.
    """

    def _fit(self, samples):
        key = self.random_state, samples.source_control.tobytes(), samples.target_control.tobytes()
        if key not in _fits:
            super()._fit(samples)
            _fits[key] = dict(vars(self))
        vars(self).update(_fits[key])


@cache
def population(design, map, effect_scale):
    """The target outcomes of the same 200,000 patients, with treatment and without."""
    arms = (simulate_hospitals(design, map, n=200_000, effect_scale=s, random_state=0) for s in (effect_scale, 0))
    return [simulation.oracle["y"].to_numpy() for simulation in arms]


@cache
def true_effects(design, map, effect_scale, levels):
    """The population's mean effect, then its quantile effects."""
    treated, untreated = ([y.mean(), *np.quantile(y, levels)] for y in population(design, map, effect_scale))
    return np.subtract(treated, untreated)


def coverage_rows(model, case, seed):
    """Each interval beside the truth, and whether the band holds the whole true curve."""
    effects = estimate_effects(model, random_state=np.random.default_rng([seed, 1]), progress=False)
    table, curve = effects.table.assign(truth=true_effects(*case, effects.quantiles)), effects.curve
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    table["width"] = table["upper"] - table["lower"]
    true_curve = true_effects(*case, tuple(curve.index))[1:]
    band = {
        "effect": "band",
        "covered": bool(((curve["band_lower"] <= true_curve) & (true_curve <= curve["band_upper"])).all()),
        "width": (curve["band_upper"] - curve["band_lower"]).mean(),
    }
    return [*table.drop(columns=["lower", "upper"]).reset_index().to_dict("records"), band]


def check_rows(model, seed):
    """Each check's figure, limit and verdict."""
    table = diagnose(model, random_state=np.random.default_rng([seed, 1])).table
    return table.drop(columns="message").reset_index().to_dict("records")


def replicate(design, map, n, seed, parts):
    """The rows of one replication, for each of `parts`. A `map` of "scenario" means that `design` names one."""
    _fits.clear()
    rows = {part: [] for part in parts}
    for scale in (1,) if map == "scenario" else SCALES:
        if map == "scenario":
            sites = simulate_scenario(design, n=n, random_state=seed).sites
        else:
            sites = simulate_hospitals(design, map, n=n, effect_scale=scale, random_state=seed).sites
        labels = {"design": design, "map": map, "n": n, "effect_scale": scale, "replication": seed}
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            model = SharedFits(progress=False, random_state=seed).fit(sites)
            for part in parts:
                found = (
                    coverage_rows(model, (design, map, scale), seed) if part == "coverage" else check_rows(model, seed)
                )
                rows[part] += [labels | row for row in found]
    return rows


def plan(replications):
    """Every replication to run, seed by seed, so that a partial run is balanced. Only the baselines get them all."""
    for seed, n in product(range(replications), SIZES):
        for design, map in DESIGNS:
            checked = design == "baseline" and seed < replications // 8
            if design == "baseline" or seed < replications // 2:
                yield design, map, n, seed, ("coverage", "checks") if checked else ("coverage",)
        if seed < replications // 40:
            yield "arm_specific", "linear", n, seed, ("checks",)
            yield from ((scenario, "scenario", n, seed, ("checks",)) for scenario in SOUND_SCENARIOS)


def path_of(task):
    *labels, parts = task
    return STORE / ("-".join(map(str, [*labels, *parts])) + ".json")


def run(task):
    with threadpool_limits(1):
        rows = replicate(*task)
    partial = path_of(task).with_suffix(".partial")
    partial.write_text(json.dumps(rows))
    partial.replace(path_of(task))


def export(tasks):
    finished = [json.loads(path.read_text()) for path in map(path_of, tasks) if path.exists()]
    for part, name in FILES.items():
        table = pd.DataFrame([row for rows in finished for row in rows.get(part, [])])
        table.to_csv(ROOT / "data" / name, index=False, float_format="%.4g", compression={"method": "gzip", "mtime": 0})
    print(f"Wrote {len(finished):,} of {len(tasks):,} replications to data/.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--export-only", action="store_true", help="write the tables from what has finished")
    arguments = parser.parse_args()
    tasks = list(plan(arguments.replications))
    if not arguments.export_only:
        STORE.mkdir(parents=True, exist_ok=True)
        waiting = [task for task in tasks if not path_of(task).exists()]
        results = Parallel(arguments.jobs, return_as="generator")(delayed(run)(task) for task in waiting)
        list(tqdm(results, total=len(waiting), disable=None))
    export(tasks)


if __name__ == "__main__":
    main()
