"""The backtest against a hand-run pair, and on tables with small sites and faults."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from otsynth_nb import Sites, backtest, evaluate
from otsynth_nb.baselines import ChangesInChanges, MeanShift, NoEffect
from otsynth_nb.evaluation.backtest import oracle_noise

COLUMNS = {"site": "site", "arm": "arm", "control": 1, "treated": 2, "outcome": "y"}
ROLES = {"quantile_anchors": ["age"], "direct_anchors": ["sex"], "covariates": ["score"]}


def trial(sites="ABC", n=60):
    rng, rows = np.random.default_rng(0), n * len(sites)
    table = pd.DataFrame({"site": np.repeat(list(sites), n), "arm": np.resize([1, 2, 3], rows)})
    table = table.assign(age=rng.normal(60, 9, rows), sex=rng.choice(["f", "m"], rows), score=rng.normal(size=rows))
    return table.assign(y=table["arm"] + rng.normal(size=rows)).set_axis([0] * rows)


def run(table, **options):
    return backtest(
        table, **COLUMNS | {"methods": {"shift": MeanShift(), "none": NoEffect()}, "progress": False} | options
    )


def test_each_row_equals_the_pair_run_by_hand():
    table = trial().iloc[3:-6].copy()  # A, B and C have 19, 20 and 18 rows in each arm
    hidden = ((table["site"] == "C") & (table["arm"] == 2)).to_numpy()
    table.loc[hidden, "y"] *= 1.1
    table.loc[hidden & (table["age"] > 65), "score"] = np.nan
    given, oracle = table.copy(), table[hidden]
    with pytest.warns(UserWarning, match="score"):
        scores = run(table, **ROLES).set_index(["source", "target", "method"])
    assert len(scores) == 12 and scores.index.is_unique and not scores["error"].any() and table.equals(given)
    synthetic = MeanShift().fit(Sites.from_table(table, source="A", target="C", **COLUMNS, **ROLES)).synthesize()
    expected, row = evaluate(synthetic, oracle), scores.loc["A", "C", "shift"]
    assert np.allclose(row[expected.index].astype(float), expected)
    assert row["raw_w1"] == pytest.approx(stats.wasserstein_distance(synthetic["y"], oracle["y"]))
    assert row["oracle_rows"] == 18 and row["noise_w1"] == oracle_noise(oracle["y"])["w1"]


def test_the_noise_is_what_a_perfect_method_would_score():
    population = stats.norm.ppf(np.linspace(0, 1, 4002)[1:-1])
    oracles = np.random.default_rng(0).normal(size=(200, 150))
    perfect = np.mean([stats.wasserstein_distance(population, y) / y.std() for y in oracles])
    assert oracle_noise(oracles[0])["w1"] == pytest.approx(perfect, rel=0.15)


def test_chosen_sites_default_methods_and_seeds():
    first, second = (run(trial(), methods=None, sources="a", targets=["B"], quantile_anchors="age") for _ in range(2))
    assert {"OTSynth", "NoEffect", "MeanShift"} < set(first["method"]) and first["w1"].notna().all()
    assert set(zip(first["source"], first["target"], strict=True)) == {("A", "B")} and first.equals(second)


def test_workers_do_not_change_the_result():
    from joblib import parallel_config

    table, methods = trial("AB").round(), {"random": ChangesInChanges(ties="random"), "none": NoEffect()}
    with parallel_config("threading"):
        assert run(table, methods=methods, n_jobs=2).equals(run(table, methods=methods))


def test_small_and_one_armed_sites_keep_their_rows():
    table = pd.concat([trial("AB"), trial("S", 12), trial("O").query("arm == 1")])
    with pytest.warns(UserWarning, match="20 of 24 rows have no scores"):
        scores = run(table)
    usable = scores["source"].isin(["A", "B"]) & scores["target"].isin(["A", "B"])
    assert scores["w1"].notna().equals(usable) and scores["error"][~usable].str.contains("minimum").all()


def test_a_failing_method_is_recorded():
    class Broken(NoEffect):
        def synthesize(self):
            return super().synthesize().assign(y=np.nan)

    with pytest.warns(UserWarning, match="broken: 2"):
        scores = run(trial("AB"), methods={"broken": Broken()})
    assert scores["w1"].isna().all() and scores["error"].str.contains("missing values of 'y'").all()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (trial("A"), {}, "two different sites"),
        (trial(n=12), {}, "No pair of sites.*minimum"),
        (trial(), {"targets": ["Z"]}, "'Z' is not in column 'site'"),
        (trial(), {"treated": 9}, "not in column 'arm'"),
        (trial(), {"covariates": ["scor"]}, "Did you mean 'score'"),
        (trial(), {"quantile_anchors": ["y"]}, "outcome 'y' cannot"),
        (trial(), {"methods": {}}, "methods must be a dict"),
        (trial().assign(y=[np.inf] + [1.0] * 179), {}, "'y' of the control arm of site 'A' is infinite"),
    ],
)
def test_bad_input_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        run(table, **options)
