"""Every joblib back end gives the same result, and torch is imported only when a network is trained."""

import pickle
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from tqdm import tqdm

from otsynth_nb import OTSynth, backtest, diagnose, estimate_effects, simulate_hospitals
from otsynth_nb.baselines import MeanShift
from otsynth_nb.datasets.many_sites import simulate_many_sites
from otsynth_nb.diagnostics.leave_one_out import leave_one_out
from otsynth_nb.maps import fitted_map
from otsynth_nb.method import steps

pytestmark = pytest.mark.filterwarnings("ignore:Synthetic values lie outside")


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


def pooled_results(n_jobs, n=30):
    model = OTSynth(random_state=0, n_jobs=n_jobs).fit(simulate_many_sites(3, n=n, random_state=0)[0])
    effects = estimate_effects(model, n_resamples=40, n_jobs=n_jobs, random_state=0)
    coupling = pd.DataFrame(model.members_["S3"].coupling_.toarray())
    return model.loss_history_, model.synthesize(), model.sources_, effects.prediction, coupling


def assert_same(found, expected):
    for pair in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(*pair, rtol=1e-9)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_pooled_sources_do_not_depend_on_the_back_end(backend):
    with parallel_config(backend):
        spread = pooled_results(2)
    assert_same(spread, pooled_results(1))


def test_forked_workers_refit_the_published_recipe_after_torch_has_used_its_threads():
    code = """
import torch
from joblib import parallel_config
from otsynth_nb import OTSynth, estimate_effects, simulate_hospitals
torch.set_num_threads(1)
model = OTSynth.paper(random_state=0, pretrain_steps=2, rounds=1, round_steps=2)
model.fit(simulate_hospitals(n=200, random_state=0).sites)
expected = estimate_effects(model, n_resamples=40, random_state=0).table
torch.set_num_threads(2)
torch.ones(1000, 1000).exp()
with parallel_config("multiprocessing"):
    assert estimate_effects(model, n_resamples=40, n_jobs=2, random_state=0).table.equals(expected)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_networks_trained_on_a_dask_cluster_of_processes_give_the_same_result():
    from dask.distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), parallel_config("dask"), patch.object(OTSynth, "_fit", side_effect=AssertionError):
        spread = pooled_results(2, n=220)  # the patch makes any fit in this process fail
    assert not spread[0].empty
    assert_same(spread, pooled_results(1, n=220))


@pytest.mark.parametrize("n_jobs", [0, 1.5, "two"])
def test_a_bad_number_of_workers_is_refused(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        OTSynth(n_jobs=n_jobs).fit(simulate_many_sites(2, n=30, random_state=0)[0])


def test_each_column_of_the_target_is_described_once_for_all_sources():
    sites = simulate_many_sites(6, n=30, random_state=0)[0]
    with patch.object(fitted_map, "find_support", wraps=fitted_map.find_support) as describe:
        OTSynth(random_state=0).fit(sites)
    assert describe.call_count == sites.target_control.shape[1]


def test_many_sources_cost_one_posterior_and_no_refit_when_one_is_left_out():
    sites = simulate_many_sites(5, n=30, random_state=0)[0]
    with patch.object(steps, "summarize", wraps=steps.summarize) as summarize:
        model = OTSynth(random_state=0).fit(sites)
        model.synthesize()
        assert summarize.call_count == 1
        leave_one_out(model)
        assert summarize.call_count == 2
    rows, copy = sites.sources["S2"].source_treated, pickle.loads(pickle.dumps(model))
    assert copy.transform(rows, "S2").equals(OTSynth(random_state=0).fit(sites.sources["S2"]).transform(rows))


def test_only_the_heaviest_source_is_fitted_from_other_seeds():
    model = OTSynth(random_state=0).fit(simulate_many_sites(3, n=30, random_state=0)[0])
    reseeded = diagnose(model).by_source.xs("seed_spread", level="check")["applicable"]
    assert list(reseeded.index[reseeded]) == [model.sources_["weight"].idxmax()]


@pytest.mark.parametrize("progress", [True, False])
def test_work_on_many_sources_shows_its_progress_on_a_terminal(capsys, monkeypatch, progress):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    start = tqdm.__init__
    monkeypatch.setattr(tqdm, "__init__", lambda *given, **named: start(*given, **named | {"delay": 0}))
    diagnose(OTSynth(random_state=0, progress=progress).fit(simulate_many_sites(3, n=30, random_state=0)[0]))
    shown = capsys.readouterr().err
    assert [label in shown for label in ("Sources", "Checks", "Leaving out")] == [progress] * 3


def test_a_coupling_that_is_not_yet_solved_survives_pickling():
    model = OTSynth(random_state=0).fit(simulate_hospitals(n=40, random_state=0).sites)
    copy = pickle.loads(pickle.dumps(model))
    assert np.array_equal(copy.coupling_.toarray(), model.coupling_.toarray())
    assert np.allclose(copy.coupling_.sum(axis=0), 1 / 40)


@pytest.mark.parametrize("n", [60, 600])
def test_the_default_recipe_imports_torch_only_to_train_a_network(tmp_path, n):
    code = """
import sys
from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, simulate_hospitals
n = int(sys.argv[2])
sites = simulate_hospitals("care_regimes", n=n, random_state=0).sites
assert "torch" not in sys.modules
model = OTSynth(random_state=0).fit(sites)
assert ("alternation" in set(model.loss_history_["stage"])) == ("torch" in sys.modules) == (n > 100)
if n > 100:
    sys.exit()
model.synthesize(), estimate_effects(model, n_resamples=40), diagnose(model)
model.save(sys.argv[1])
OTSynth.load(sys.argv[1]).transform(sites.source_treated)
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "model", str(n)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
