"""The Monte Carlo runner: same draws, any number of workers, stored results, failures."""

import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from otsynth_nb import Sites, evaluate
from otsynth_nb.baselines import ChangesInChanges, MeanShift, NoEffect
from otsynth_nb.evaluation.keys import fingerprint
from otsynth_nb.evaluation.runner import monte_carlo, stored_results
from otsynth_nb.evaluation.scoring import TRUE_MAP
from otsynth_nb.evaluation.store import discard_results


def make_design():
    def shifted(random_state, effect=1.0, n=30):
        draws = np.random.default_rng(random_state).normal(size=(4, n)) + [[0], [effect], [5], [5 + effect]]
        *observed, oracle = (pd.DataFrame({"y": y}) for y in draws)
        return Sites(*observed, outcome="y"), oracle, lambda rows: rows + 5

    return shifted


shifted = make_design()  # a local function travels to workers by value
DESIGNS = {"small": shifted, "large": partial(shifted, effect=2.0)}


def run(designs=DESIGNS, methods=None, **options):
    return monte_carlo(designs, methods or {"shift": MeanShift()}, **{"replications": 3, "progress": False} | options)


def same(first, second):
    pd.testing.assert_frame_equal(
        *(study.scores.drop(columns="seconds") for study in (first, second)), check_exact=True
    )


@pytest.fixture
def fits(monkeypatch):
    """One entry for each time that MeanShift is fitted."""
    calls, fit = [], MeanShift._fit
    monkeypatch.setattr(MeanShift, "_fit", lambda self, samples: calls.append(1) or fit(self, samples))
    return calls


@pytest.mark.filterwarnings("ignore:Synthetic values lie outside")
def test_scores_means_and_errors_equal_a_plain_loop(fits):
    study = run(methods={"shift": MeanShift(), "none": NoEffect(), "truth": TRUE_MAP})
    assert len(fits) == 3  # the two designs have the same controls
    table = study.table.set_index(["design", "method", "metric"])
    for name, design in DESIGNS.items():
        for label, method in ("shift", MeanShift()), ("none", NoEffect()):
            w1 = [evaluate(method.fit(sites).synthesize(), oracle)["w1"] for sites, oracle, _ in map(design, range(3))]
            assert np.allclose(table.loc[name, label, "w1"], [np.mean(w1), np.std(w1, ddof=1) / 3**0.5, 3, 0])


def test_different_controls_share_no_fit(fits):
    run({"a": shifted, "b": partial(shifted, n=31)})
    assert len(fits) == 6


def test_methods_see_the_same_draws_even_from_an_unseeded_design():
    scores = run({"a": lambda random_state: shifted(None)[:2]}, {"one": NoEffect(), "two": NoEffect()}).scores
    assert (scores.groupby("replication")["w1"].nunique() == 1).all() and scores["w1"].nunique() == 3


def probing_methods():
    class Noisy:
        """Draws random numbers, and fails if it has more than one thread."""

        def __init__(self, random_state=None):
            self.random_state = random_state

        def get_params(self, deep=True):
            return {"random_state": self.random_state}

        def set_params(self, random_state):
            self.random_state = random_state

        def fit(self, sites):
            assert {pool["num_threads"] for pool in threadpool_info()} == {1}
            self.rows = sites.target_control

        def synthesize(self):
            return self.rows + np.random.default_rng(self.random_state).normal(size=self.rows.shape)

    return {"noisy": Noisy(), "shift": MeanShift(), "truth": TRUE_MAP}


def test_results_do_not_depend_on_the_workers_and_threads_are_restored():
    methods = probing_methods()
    with threadpool_limits(2):
        before = threadpool_info()
        serial = run(methods=methods)
        assert threadpool_info() == before
    assert serial.failures.empty and methods["noisy"].random_state is None
    with parallel_config("loky", inner_max_num_threads=2):
        same(serial, run(methods=methods, n_jobs=2))


def test_the_same_call_runs_on_a_dask_cluster(tmp_path):
    from dask.distributed import Client, LocalCluster

    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **loopback)
    with cluster, Client(cluster), parallel_config("dask"):
        study = run(methods=probing_methods(), store=tmp_path)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 15
    same(study, run(methods=probing_methods()))
    assert len(list(tmp_path.rglob("*.json"))) == 18


def test_workers_that_are_threads_keep_their_warnings_apart():
    class Slow(MeanShift):
        def _fit(self, samples):
            time.sleep(0.02)
            warnings.warn(f"Fitted from {samples.source_control[0, 0]}.", stacklevel=1)
            super()._fit(samples)

    serial = run(methods={"slow": Slow()})
    assert serial.scores["warnings"].str.count("Fitted from").sum() == 3
    with parallel_config("threading"):
        same(serial, run(methods={"slow": Slow()}, n_jobs=3))


def test_a_method_may_run_a_parallel_study_of_its_own():
    class Nested(MeanShift):
        def _fit(self, samples):
            assert run(replications=2, n_jobs=2).failures.empty
            super()._fit(samples)

    with parallel_config("threading"):
        assert run(methods={"nested": Nested()}, n_jobs=2).failures.empty


KILLED = """
import os, sys
from functools import partial
from otsynth_nb import simulate_hospitals
from otsynth_nb.baselines import MeanShift
from otsynth_nb.evaluation.runner import monte_carlo

calls = iter(range(9))
MeanShift._fit = lambda self, samples, fit=MeanShift._fit: os._exit(9) if next(calls) == 2 else fit(self, samples)
monte_carlo({"a": partial(simulate_hospitals, n=30)}, {"shift": MeanShift()}, replications=5, store=sys.argv[1])
"""


def test_a_killed_run_loses_nothing_and_repeats_nothing(tmp_path, fits):
    from otsynth_nb import simulate_hospitals

    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path]).returncode == 9
    designs = {"a": partial(simulate_hospitals, n=30)}
    resumed = run(designs, replications=5, store=tmp_path)
    assert len(fits) == 3
    same(resumed, run(designs, replications=5))


def test_a_study_grows_and_only_damaged_or_discarded_results_are_redone(tmp_path, fits):
    run(store=tmp_path)
    methods = {"renamed": MeanShift(), "none": NoEffect()}
    run(methods=methods, replications=4, store=tmp_path)
    assert len(fits) == 4
    next(tmp_path.glob("MeanShift*/*.json")).write_text('{"w1": 0.')
    run(methods=methods, replications=4, store=tmp_path)
    assert len(fits) == 5
    assert discard_results(tmp_path, MeanShift()) == 8
    assert stored_results(DESIGNS, methods, store=tmp_path).scores["method"].tolist() == ["none"] * 8


def test_results_of_other_settings_are_never_reused(tmp_path):
    def found(design=shifted, method=None, seeds=3):
        methods = {"m": method or ChangesInChanges()}
        return len(stored_results({"a": design}, methods, replications=seeds, store=tmp_path).scores)

    run({"a": shifted}, {"m": ChangesInChanges()}, store=tmp_path)
    assert found() == found(make_design()) == 3
    assert found(partial(shifted, n=31)) == found(seeds=[3, 4]) == 0
    assert found(method=ChangesInChanges(ties="lowest")) == found(method=MeanShift()) == 0


OWN_CODE = """
from dataclasses import dataclass
import numpy as np
import pandas as pd
from otsynth_nb.baselines import MeanShift

ROWS = pd.DataFrame({"y": np.arange(2000.0)})
def helper(k): return helper(k - 1) if k in {"a", "b"} else 10
@dataclass
class Design:
    size: int = 20
    def __call__(self, random_state): return [helper(ROWS) for _ in range(self.size)]
class Method(MeanShift):
    def _fit(self, samples): super()._fit(30)
things = [Design(40), Method()]
"""


@pytest.mark.parametrize("edit", [("2000.0", "2001.0"), ("else 10", "else 11"), ("(30)", "(31)"), ("(40)", "(41)")])
def test_fingerprints_follow_the_users_own_code(edit):
    def of(source):
        exec(source, namespace := {"__name__": "__main__"})
        return fingerprint(namespace["things"])

    assert of(OWN_CODE) == of("\n\n" + OWN_CODE) != of(OWN_CODE.replace(*edit))


class Fragile(NoEffect):
    def _fit(self, samples):
        if samples.source_control[0, 0] > 0.3:  # seed 1 of the first three
            raise ArithmeticError("diverged")


def test_a_failure_is_kept_reported_and_not_averaged_away(tmp_path):
    methods = {"fragile": Fragile(), "none": NoEffect()}
    for _ in "run", "read back":
        with pytest.warns(UserWarning, match="fragile: 2.*ArithmeticError: diverged"):
            study = run(methods=methods, store=tmp_path)
        w1 = study.table.query("metric == 'w1' and design == 'small'").set_index("method")
        assert w1["failed"].tolist() == [1, 0] and w1["mean"].isna().tolist() == [True, False]
        assert study.failures["replication"].tolist() == [1, 1]
    assert discard_results(tmp_path, Fragile(), failed_only=True) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": [shifted]}, "designs must be a dict"),
        ({"designs": {"a": lambda random_state: shifted(0)[1]}}, "Design 'a' must return"),
        ({"methods": {"m": MeanShift}}, r"pass an instance, MeanShift\(\)"),
        ({"methods": {"m": "MeanShift"}}, "needs fit"),
        ({"replications": 0}, "replications must be"),
        ({"replications": 2.5}, "replications must be"),
        ({"replications": [1, 1]}, "replications must be"),
        ({"store": __file__}, "must be a folder"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
