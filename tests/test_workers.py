"""Every joblib back end gives the same result, and torch is imported only for a network."""

import subprocess
import sys

import pandas as pd
import pytest
from joblib import parallel_config

from otsynth_nb import backtest, estimate_effects, simulate_hospitals
from otsynth_nb.baselines import MeanShift


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_intervals_and_backtests_do_not_depend_on_the_back_end(backend):
    sites, oracle, _ = simulate_hospitals(n=40, random_state=0)
    samples = sites.source_control, sites.source_treated, sites.target_control, oracle
    table = pd.concat([rows.assign(site=i // 2, arm=i % 2) for i, rows in enumerate(samples)], ignore_index=True)
    model, design = MeanShift().fit(sites), {"site": "site", "arm": "arm", "control": 0, "treated": 1, "outcome": "y"}

    def results(n_jobs):
        effects = estimate_effects(model, n_resamples=200, n_jobs=n_jobs, random_state=0)
        return effects.table, backtest(table, **design, methods={"shift": MeanShift()}, n_jobs=n_jobs)[["w1"]]

    with parallel_config(backend):
        spread = results(2)
    for found, expected in zip(spread, results(1), strict=True):
        pd.testing.assert_frame_equal(found, expected)


def test_a_fit_that_trains_no_network_does_not_import_torch(tmp_path):
    code = """
import sys
from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, simulate_hospitals
sites = simulate_hospitals(n=60, random_state=0).sites
model = OTSynth(random_state=0).fit(sites)
assert model.loss_history_.empty
model.synthesize(), estimate_effects(model, n_resamples=40), diagnose(model)
model.save(sys.argv[1])
OTSynth.load(sys.argv[1]).transform(sites.source_treated)
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "model"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
