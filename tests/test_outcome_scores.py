"""`evaluate` and `backtest` with several outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from test_outcomes import MIXED, cut, trial

from otsynth_nb import backtest, evaluate
from otsynth_nb.baselines import ChangesInChanges, MeanShift, NoEffect

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
DESIGN = {"site": "site", "arm": "arm", "control": "placebo", "treated": "drug", "progress": False}
RULES = {"shift": MeanShift(), "none": NoEffect()}


def arm(table, site="T", label="drug"):
    return table[(table["site"] == site) & (table["arm"] == label)]


def with_gaps(table, share=0.25):
    rng = np.random.default_rng(5)
    return table.assign(**{name: table[name].mask(rng.random(len(table)) < share) for name in ("pain", "falls")})


def as_long(table):
    wide = table.rename(columns={"age": "0", "pain": "7", "falls": "28"}).assign(id=range(len(table)))
    return wide.melt(["site", "arm", "id"], ["0", "7", "28"], "day", "y").dropna()


@pytest.mark.parametrize("width", [3, 120])
def test_joint_scores_agree_with_their_definitions(width):
    rng = np.random.default_rng(0)
    made, real = (pd.DataFrame(rng.gamma(2, size=(n, width)).cumsum(axis=1)) for n in (60, 45))
    scores = evaluate(made, real, list(real))
    scaled = [((rows - real.mean()) / real.std(ddof=0)).to_numpy() for rows in (made, real)]
    gaps = (made.corr() - real.corr()).to_numpy()[np.triu_indices(width, 1)]
    energy = 2 * cdist(*scaled).mean() - sum(cdist(rows, rows).mean() for rows in scaled)
    assert np.isclose(scores["joint_energy"], energy / width**0.5)
    assert np.isclose(scores["outcome_corr_error"], np.sqrt(np.mean(gaps**2)))


@pytest.mark.filterwarnings("ignore:.*are not scored")
@pytest.mark.parametrize("weights", [None, "age"])
def test_each_outcome_scores_as_it_does_alone(weights):
    made, real = arm(trial(), "A")[MIXED], with_gaps(arm(trial()))
    scores = evaluate(made, real, MIXED, weights=weights)
    alone = pd.DataFrame({name: evaluate(made[[name]], real, name, weights=weights) for name in MIXED})
    assert np.allclose(scores[[f"w1_{name}" for name in MIXED]], alone.loc["w1"])
    assert np.allclose(scores[:5], alone[:5].mean(axis=1))
    assert np.allclose(evaluate(made[::-1], real[::-1], MIXED, weights=weights), scores)


def test_missed_values_do_not_count_against_a_right_answer():
    table = trial(1000, "AT")
    made, real = arm(table, "A")[MIXED], with_gaps(arm(table), 0.5)
    right, wrong = (evaluate(rows, real, MIXED) for rows in (made, arm(table, "A", "placebo")[MIXED]))
    assert right["joint_energy"] < 0.01 < 0.2 < wrong["joint_energy"] and right["outcome_corr_error"] < 0.06
    with pytest.warns(UserWarning, match="Did not score 'falls'"):
        assert "w1_falls" not in evaluate(made, real.assign(falls=np.nan), MIXED)


def test_weights_count_as_copies():
    made, real = arm(trial(), "A")[MIXED], arm(trial(100))
    copies = np.where(real["pain"] > 4, 9, 1)
    weighted, copied = (
        evaluate(made, real, MIXED, weights=copies),
        evaluate(made, real.iloc[np.arange(100).repeat(copies)], MIXED),
    )
    assert (
        np.allclose(weighted, copied, atol=0.01) and abs(weighted - evaluate(made, real, MIXED))["joint_energy"] > 0.1
    )


@pytest.mark.parametrize("predict", ["treated", "control"])
def test_a_backtest_is_a_fit_and_a_score(predict):
    table = with_gaps(trial(60)).assign(
        cured=lambda rows: rows["cured"].map({True: "Yes", False: "No"}), w=lambda rows: rows["age"]
    )
    options = {"covariates": "age", "weights": "w", "predict": predict, "event_value": "No"}
    scores = backtest(table, **DESIGN, outcome=MIXED, **options, pooled=True, targets="T", methods=RULES)
    real = arm(table, label="drug" if predict == "treated" else "placebo")
    wanted = evaluate(MeanShift().fit(cut(table, **options)).synthesize(), real, MIXED, weights="w")
    row = scores.iloc[0]
    assert np.allclose(row[wanted.index].astype(float), wanted) and row["joint_energy"] < scores["joint_energy"][1]
    assert row["oracle_rows"] == 60 and row["oracle_missed_values"] == real[MIXED].isna().sum().sum()
    assert scores.attrs["receipt"].total == len(table)


def test_the_default_rivals_and_sites_with_different_panels():
    table = trial(40)
    table.loc[table["site"] == "B", "falls"] = np.nan
    table.loc[arm(table).index[5:], "pain"] = np.nan
    scores = backtest(table, **DESIGN, outcome=["pain", "falls"], sources="A").set_index(["target", "method"])
    assert list(scores.loc["T"].index) == ["OTSynth", "MeanShift", "SourceTreated", "NoEffect"]
    assert (scores["error"] == "").all() and (scores["oracle_outcomes"] == 1).all()
    assert "Left out 'falls'" in scores["warnings"]["B", "OTSynth"] and scores["w1_falls"]["B"].isna().all()
    assert "Did not score 'pain'" in scores["warnings"]["T", "OTSynth"] and scores["w1_pain"]["T"].isna().all()


def test_the_noise_is_that_of_a_perfect_answer_and_counts_clusters():
    options = DESIGN | {"outcome": MIXED, "sources": "A", "targets": "T", "methods": {"none": NoEffect()}}
    table, truth = trial(50, "AT").assign(ward=range(200)), arm(trial(1000, "T", 1))[MIXED]
    copied = table.loc[table.index.repeat(4)]
    plain, clustered = (backtest(copied, **options, cluster=ward)["noise_joint_energy"][0] for ward in (None, "ward"))
    perfect = np.mean([evaluate(truth, arm(trial(50, "T", seed)), MIXED)["joint_energy"] for seed in range(2, 22)])
    assert 0.7 < clustered / perfect < 1.4 and 3 < clustered / plain < 5.5


def test_a_confounded_hidden_arm_is_balanced():
    table, rng = trial(400, "AT"), np.random.default_rng(0)
    table = table.assign(pain=table["age"] / 8 + rng.normal(size=1600), falls=table["age"] / 8 + rng.normal(size=1600))
    table["arm"] = np.where((table["age"] - 60) / 8 + rng.logistic(size=1600) > 0, "drug", "placebo")

    class Unchanged(NoEffect):
        _adjusts = True

    options = DESIGN | {"outcome": ["pain", "falls"], "targets": "T", "methods": {"none": Unchanged()}}
    raw, balanced = (backtest(table, **options, confounders=given)["mean_error"][0] for given in (None, "age"))
    assert balanced < 0.2 < 0.45 < raw


def test_a_long_table_scores_as_the_wide_one():
    table, visits = (
        with_gaps(trial(50, "AT")).dropna(subset=["pain", "falls"], how="all"),
        {"patient": "id", "visit": "day"},
    )
    rows, options = as_long(table), DESIGN | {"targets": "T", "methods": RULES}
    long = backtest(rows, **options, **visits, outcome="y", covariates="y_0")
    wide = backtest(table, **options, outcome=["pain", "falls"], covariates="age")
    assert np.allclose(long[["joint_energy", "w1_y_7"]], wide[["joint_energy", "w1_pain"]]) and "w1_y_0" not in long
    made = MeanShift().fit(cut(rows, "y", **visits, covariates="y_0")).synthesize()
    scores = evaluate(made, arm(rows), "y", **visits)
    assert np.allclose(long.loc[0, scores.index].astype(float), scores)
    assert "raw_w1" in backtest(rows, **options, **visits, outcome="y", where={"day": "7"})


def test_anndata_scores_as_its_table():
    anndata, table, genes = pytest.importorskip("anndata"), trial(40, "AT").rename(index=str), ["pain", "falls"]
    cells = anndata.AnnData(table[genes].astype(float), table[["site", "arm"]])
    first, second = (backtest(each, **DESIGN, outcome=genes, methods=RULES) for each in (cells, table))
    assert np.allclose(first["joint_energy"], second["joint_energy"])
    made = arm(table, "A")[genes]
    assert evaluate(made, cells[arm(table).index], genes).equals(evaluate(made, arm(table), genes))


def test_what_cannot_be_scored_is_named():
    table = trial(30, "AT")
    made, real = arm(table, "A")[MIXED], arm(table)
    for oracle, options, message in [
        (real.drop(columns="falls"), {}, "no column 'falls' in the oracle"),
        (real.assign(pain="high"), {}, "'pain' of the oracle sample must be numeric"),
        (real, {"horizon": 3}, "one outcome at a time"),
        (real, {"patient": "age"}, "both patient and visit"),
    ]:
        with pytest.raises(ValueError, match=message):
            evaluate(made, oracle, MIXED, **options)
    with pytest.raises(ValueError, match="Censored times"):
        backtest(table, **DESIGN, outcome=["pain", "falls"], event="cured")
    with pytest.warns(UserWarning, match="ChangesInChanges takes one outcome"):
        assert (
            backtest(table, **DESIGN, outcome=MIXED, methods={"cic": ChangesInChanges()})["joint_energy"].isna().all()
        )
