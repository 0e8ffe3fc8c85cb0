"""`evaluate` and `backtest` with weights, confounders, clusters, hidden controls and summaries."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import energy_distance, wasserstein_distance

from otsynth_nb import Sites, backtest, evaluate
from otsynth_nb.baselines import MeanShift, NoEffect, SourceTreated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DESIGN = {"site": "site", "arm": "arm", "control": "usual", "treated": "new", "outcome": "y"}
NO_EFFECT = {"methods": {"none": NoEffect()}, "progress": False}


def trial(n=120, sites="ABC", timed=False, confounded=False, effect=1.0):
    rng, size = np.random.default_rng(0), 2 * n * len(sites)
    x = rng.normal(size=size)
    new = x + rng.logistic(size=size) > 0 if confounded else np.arange(size) % 2 == 1
    table = pd.DataFrame({"site": np.repeat(list(sites), 2 * n), "arm": np.where(new, "new", "usual"), "x": x})
    table["y"] = x + effect * new + rng.normal(size=size)
    table["w"], table["ward"] = np.where(new & (table["y"] > effect), 4, 1), np.arange(size) // 10
    if timed:
        times, left = np.exp(table["y"] / 2), rng.uniform(0, 8, size)
        table = table.assign(y=np.minimum(times, left), event=times <= left)
    return table


def arm(table, site, name):
    return table[(table["site"] == site) & (table["arm"] == name)]


@pytest.mark.parametrize("timed", [False, True])
def test_whole_weights_score_as_repeated_rows(timed):
    table, options = trial(timed=timed), {"event": "event", "horizon": 2} if timed else {}
    synthetic, real = arm(table, "A", "new")[["x", "y", *["event"] * timed]], arm(table, "B", "new")
    copied = evaluate(synthetic, real.loc[real.index.repeat(real["w"])], **options)
    exact = copied.filter(regex="^(?!q|hellinger|js|kl)").index  # those interpolate or smooth, by the number of rows
    for weights in "w", real["w"] / 7, list(real["w"]):
        found = evaluate(synthetic, real, weights=weights, **options)
        assert np.abs(found - copied)[exact].max() < 0.01 and np.abs(found - copied).max() < 0.1
    assert np.abs(evaluate(synthetic, real, **options) - copied)[exact].max() > 0.1
    pd.testing.assert_series_equal(*(evaluate(synthetic, real, weights=w, **options) for w in (None, [3] * len(real))))


def test_weighted_distances_are_scipys():
    rng = np.random.default_rng(0)
    made, real, weights = rng.normal(size=50), rng.normal(1, 2, 15), rng.exponential(size=15)
    scores = evaluate(pd.DataFrame({"y": made}), pd.DataFrame({"y": real}), weights=weights)
    spread = np.cov(real, aweights=weights, ddof=0) ** 0.5
    assert scores["w1"] == pytest.approx(wasserstein_distance(made, real, None, weights) / spread, abs=2e-3)
    assert scores["energy"] == pytest.approx(energy_distance(made, real, None, weights) ** 2 / spread, abs=2e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("wt", "wt"),
        ([1, 2], "each of its 3 rows"),
        ([1, -1, 1], "negative"),
        ([1, np.nan, 1], "missing"),
        ([0] * 3, "zero"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    table = pd.DataFrame({"y": [1.0, 2, 3]})
    with pytest.raises(ValueError, match=message):
        evaluate(table, table, weights=weights)


def test_rows_without_an_outcome_or_a_weight_are_counted_and_not_scored():
    real = pd.DataFrame({"y": [1.0, np.nan, 3, 99], "w": [1, np.nan, 1, 0]}, index=[7] * 4)
    with pytest.warns(UserWarning, match="have no 'y'"), pytest.warns(UserWarning, match="is zero"):
        assert evaluate(pd.DataFrame({"y": [1.0, 3]}), real, weights="w")["w1"] == 0


@pytest.mark.parametrize(
    ("labels", "event_value"), [(["No", "Yes"], None), (["b", "a"], "a"), ([2, 1], 1), ([1, 0], 0)]
)
def test_a_labelled_outcome_scores_as_its_flags(labels, event_value):
    flags = trial(40).assign(y=lambda table: (table["y"] > 0.8) * 1)
    words = flags.assign(y=np.array(labels)[flags["y"]])
    found = backtest(words, **DESIGN, **NO_EFFECT, event_value=event_value, sources="A", targets="B")["w1"][0]
    wanted = evaluate(arm(flags, "B", "usual")[["y"]], arm(flags, "B", "new"))["w1"]
    synthetic = NoEffect().fit(Sites.from_table(words, **DESIGN, target="B", event_value=event_value)).synthesize()
    assert found == pytest.approx(wanted) == evaluate(synthetic, arm(words, "B", "new"))["w1"]
    tables = arm(words, "B", "usual")[["y"]], arm(words, "B", "new")
    assert evaluate(*tables, event_value=event_value)["w1"] == pytest.approx(wanted)


def test_the_hidden_arm_is_scored_with_its_weights():
    table = trial()
    table.loc[arm(table, "B", "new").index[:3], "w"] = 0
    scores = backtest(table, **DESIGN, **NO_EFFECT, weights="w", sources="A", targets="B")
    row, real, controls = scores.iloc[0], arm(table, "B", "new"), arm(table, "B", "usual")
    assert row["raw_w1"] == pytest.approx(wasserstein_distance(controls["y"], real["y"], None, real["w"]), abs=2e-3)
    assert row["oracle_rows"] == 117
    assert row["oracle_effective_rows"] == pytest.approx(real["w"].sum() ** 2 / (real["w"] ** 2).sum())
    error = np.linalg.norm(real["w"] * (real["y"] - np.average(real["y"], weights=real["w"]))) / real["w"].sum()
    assert row["noise_mean_error"] * row["oracle_sd"] == pytest.approx(np.sqrt(2 / np.pi) * error, rel=0.15)
    assert "a weight of zero" in str(scores.attrs["receipt"])
    assert scores.attrs["receipt"].table["rows"].sum() == len(table)


@pytest.mark.parametrize("timed", [False, True])
def test_clusters_raise_the_oracles_noise(timed):
    """Five copies of each row are worth one."""
    table, options = trial(60, "AB", timed), {"event": "event", "horizon": 2} if timed else {}
    copies = table.loc[table.index.repeat(5)].assign(ward=lambda rows: rows.index)
    once, clustered = (
        backtest(rows, **DESIGN, **NO_EFFECT, **options, cluster=cluster)["noise_curve_gap" if timed else "noise_w1"]
        for rows, cluster in ((table, None), (copies, "ward"))
    )
    assert np.allclose(clustered, once, rtol=0.15)


@pytest.mark.parametrize("predict", ["treated", "control"])
def test_a_confounded_hidden_arm_is_weighted_to_the_other(predict):
    table, options = trial(600, "AB", confounded=True, effect=0), {"sources": "A", "targets": "B", "predict": predict}
    naive, balanced = (backtest(table, **DESIGN, **NO_EFFECT, **options, confounders=names) for names in (None, ["x"]))
    assert balanced["mean_error"][0] < 0.2 < 0.45 < naive["mean_error"][0]
    assert "weighted to its target's other arm" in str(balanced.attrs["receipt"])


def test_a_confounder_that_the_target_lacks_is_named_for_every_pair():
    table = trial(40, confounded=True)
    table.loc[table["site"] == "C", "x"] = np.nan
    scores = backtest(table, **DESIGN, **NO_EFFECT, confounders=["x"], targets="C")
    assert scores["warnings"].str.contains("not balanced on 'x'").all() and (scores["error"] == "").all()


@pytest.mark.parametrize("timed", [False, True])
def test_hiding_the_controls_is_exchanging_the_arms(timed):
    table, methods = trial(40, timed=timed), {"none": NoEffect(), "source": SourceTreated()}
    options = {"methods": methods, "progress": False, "weights": "w", "event": "event" if timed else None}
    hidden = backtest(table, **DESIGN, **options, predict="control", targets="A")
    exchanged = backtest(table, **DESIGN | {"control": "new", "treated": "usual"}, **options, targets="A")
    pd.testing.assert_frame_equal(hidden.drop(columns="warnings"), exchanged.drop(columns="warnings"))
    assert sorted(hidden.attrs["receipt"].lines) == sorted(exchanged.attrs["receipt"].lines)


def test_summaries_are_sources_and_never_targets():
    table, options = trial(), {"methods": {"shift": MeanShift()}, "progress": False}
    printed = table[table["site"] == "C"].groupby(["site", "arm"])["y"].agg(n="size", mean="mean", sd="std")
    rest, printed = table[table["site"] != "C"], printed.reset_index()
    scores = backtest(rest, **DESIGN, **options, summaries=printed).set_index(["source", "target"])
    assert list(scores.index) == [("A", "B"), ("B", "A"), ("C", "A"), ("C", "B")]
    rows = backtest(table, **DESIGN, **options, sources="C", targets="A")
    assert scores.loc[("C", "A"), "mean_error"] == pytest.approx(rows["mean_error"][0], abs=0.01)
    assert "Source C shared a summary" in str(scores.attrs["receipt"])
    with pytest.raises(ValueError, match="'C' has only a summary"):
        backtest(rest, **DESIGN, **options, summaries=printed, targets="C")
    with pytest.raises(ValueError, match="both in the table and in summaries"):
        backtest(table, **DESIGN, **options, summaries=printed)
    mixed = backtest(rest, **DESIGN, summaries=printed, covariates=["x"], targets="A", progress=False)
    assert "TWFE" not in set(mixed["method"]) and (mixed["error"] == "").all()
    assert backtest(rest, **DESIGN, **options, summaries=printed, pooled=True)["n_sources"].tolist() == [2, 2]


@pytest.mark.parametrize(("pooled", "timed"), [(False, True), (True, False), (True, True)])
@pytest.mark.parametrize("confounders", [None, ["x"]])
def test_the_default_methods_accept_every_option_together(pooled, timed, confounders):
    options = {"weights": "w", "cluster": "ward", "predict": "control", "event": "event" if timed else None}
    table = trial(40, "ABC" if pooled else "AB", timed)
    scores = backtest(table, **DESIGN, **options, confounders=confounders, pooled=pooled, targets="A", progress=False)
    assert (scores["error"] == "").all() and scores["curve_gap" if timed else "w1"].notna().all()
    assert (list(scores["method"]) == ["OTSynth", "NoEffect"]) == bool(confounders)
