"""Confounders, gaps, external controls, summaries and labelled outcomes, from the table to the effects."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from otsynth_nb import OTSynth, Sites, baselines, estimate_effects, sensitivity, site_summary
from otsynth_nb.data.samples import Samples
from otsynth_nb.method.steps import Study
from otsynth_nb.screening.columns import DataWarning
from otsynth_nb.summaries.study import summarize
from otsynth_nb.weighting import confounding
from otsynth_nb.weighting.step import weigh

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
ROLES = {"site": "site", "arm": "arm", "control": 0, "treated": 1, "outcome": "y"}


def trial(n=90, sites="ABT", seed=0, selection=0.0):
    """The treatment adds 0.6, and `selection` is the log odds of treatment for each unit of x."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"site": np.repeat(list(sites), 2 * n), "x": rng.normal(size=2 * n * len(sites))})
    table["arm"] = (rng.random(len(table)) < expit(selection * table["x"] * (table["site"] != "T"))).astype(int)
    return table.assign(y=0.6 * table["arm"] + table["x"] + 0.6 * rng.normal(size=len(table)))


def build(table, **options):
    return Sites.from_table(table, **(ROLES | {"target": "T"} | options))


def fit(table, **options):
    return OTSynth(random_state=0, progress=False).fit(build(table, **options))


def gap(samples):
    control, treated = (np.average(samples._three[arm][:, -1], weights=samples._weights[arm]) for arm in (0, 1))
    return treated - control


@pytest.mark.parametrize("broken", ["log_odds", "expected"])
def test_either_model_alone_removes_confounding(monkeypatch, broken):
    blind = {"log_odds": lambda _, labels, *__: 0 * labels, "expected": lambda _, outcomes, *__: 0 * outcomes}
    monkeypatch.setattr(confounding, broken, blind[broken])
    monkeypatch.setattr(confounding, "_MISSED", 0)
    monkeypatch.setattr(confounding, "check_overlap", lambda *_: None)
    samples = build(trial(600, "AT", selection=1), confounders="x").samples
    assert gap(samples) > 1.3 and gap(weigh(samples)) == pytest.approx(0.6, abs=0.1)


def test_balance_is_that_of_the_weights_and_sensitivity_follows_the_effect():
    model = fit(trial(sites="AT", selection=1), confounders="x")
    effects, rows = estimate_effects(model), weigh(model.sites_.samples)
    arms = [each[:, 0] for each in rows._three[:2]]
    after = np.average(arms[1], weights=rows.weights[1]) - np.average(arms[0], weights=rows.weights[0])
    spread = np.sqrt((arms[0].var() + arms[1].var()) / 2)
    expected = [(arms[1].mean() - arms[0].mean()) / spread, after / spread]
    assert np.allclose(effects.balance.loc["x", ["unadjusted", "difference"]].astype(float), expected)
    assert expected[0] > 0.6 and abs(expected[1]) < 0.1 and effects.balanced
    table = sensitivity(effects).confounding
    assert 0.15 < table.iloc[0, 0] < 0.35 and (table.iloc[0] > table.iloc[1]).all()
    assert sensitivity(fit(trial(sites="AT"))).confounding is None


@pytest.mark.parametrize("column", [lambda t: t["arm"] + t["x"] / 20, lambda t: t["arm"].map({0: "old", 1: "new"})])
def test_arms_that_do_not_overlap_are_refused_by_source(column):
    table = trial().assign(z=lambda t: t["x"])
    table["z"] = column(table).where(table["site"] == "B", column(table).sample(frac=1, random_state=0).to_numpy())
    with pytest.raises(ValueError, match=r"'B'.*do not overlap"):
        fit(table, confounders="z")


def test_a_confounder_that_the_source_lacks_is_refused():
    table = trial(sites="AT")
    with pytest.raises(ValueError, match="confounder 'x' is missing in every row of source_control"):
        build(table.assign(x=table["x"].where(table["site"] == "T")), confounders="x")


def test_gaps_in_a_confounder_leave_little_bias_and_add_doubt():
    table = trial(300, "AT", selection=1.2)
    whole = gap(weigh(build(table, confounders="x").samples))
    table.loc[np.random.default_rng(1).random(len(table)) < 0.4, "x"] = np.nan
    samples = build(table, confounders="x").samples
    filled = build(table.fillna({"x": table["x"].median()}), confounders="x").samples
    assert gap(weigh(filled)) > whole + 0.15 and gap(weigh(samples)) == pytest.approx(whole, abs=0.1)
    study = Study.of([samples])
    sure = [Samples(**vars(study.sources[0]) | {"other_weights": None})]
    counted, ignored = (summarize(each, *study[1:3]).sources[0].covariance[0, 0] for each in (study.sources, sure))
    assert counted > ignored


def test_combine_keeps_gaps_weights_and_confounders():
    table = trial().assign(w=lambda t: np.exp(t["x"] / 3), z=lambda t: t["x"].round().mask(t.index % 5 == 0))
    options = {"weights": "w", "confounders": "z"}
    parts = [build(table, source="A", **options, covariates="x"), build(table, source="B", **options)]
    joined = Sites.combine(parts)
    assert joined.weights == "w" and joined.confounders == ["z"]
    for part, own in zip(parts, joined.sources.values(), strict=True):
        assert all(map(np.array_equal, part.samples.weights, own.samples.weights))
        assert np.array_equal(part.samples.gaps[1], own.samples.gaps[1])


@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite"), (0, "zero")])
def test_bad_weights_are_refused_by_name(value, fault):
    table = trial(sites="AT")
    with pytest.raises(ValueError, match=rf"'w'.*{fault}"):
        build(table.assign(w=np.where(table["site"] == "T", value, 1)), weights="w")


def test_rows_of_no_weight_are_in_the_receipt_and_wild_weights_fit():
    table = trial(30, "AT").assign(w=lambda t: np.where(t.index % 20 == 0, 0, 1))
    receipt = build(table, weights="w").receipt
    used = table[(table["site"] == "A") | (table["arm"] == 0)]
    assert receipt.total == len(table)
    assert receipt.table.query("left_out == 'a weight of zero'")["rows"].sum() == (used["w"] == 0).sum()
    wild = np.where(table.groupby(["site", "arm"]).cumcount() == 0, 1e12, 1)
    assert np.isfinite(fit(table.assign(w=wild), weights="w").synthesize()["y"]).all()


def test_unequal_dropout_is_reported_with_the_arms_truly_named():
    table = trial()
    table.loc[(table["arm"] == 1) & (table.index % 3 == 0), "y"] = np.nan
    for predict in "treated", "control":
        with pytest.warns(DataWarning, match=r"missing more often in one arm.* 0\.0% of the controls and 3\d\.\d%"):
            build(table, predict=predict)


def test_predicting_controls_mirrors_predicting_the_treated():
    table = trial()
    external, mirror = fit(table, predict="control"), fit(table, control=1, treated=0)
    assert external.synthesize().equals(mirror.synthesize())
    assert external.synthesize(arm="control").equals(external.synthesize())
    assert external.sites_.target_control.empty and external.sites_.source_control.equals(mirror.sites_.source_treated)
    here, there = (sensitivity(model, 0.1).table for model in (external, mirror))
    assert np.allclose(here[["estimate", "lower_bound", "lower"]], -there[["estimate", "upper_bound", "upper"]])
    assert here["estimate"].iloc[0] > 0.4


def test_a_target_without_controls_is_told_the_option():
    with pytest.raises(ValueError, match='predict="control"'):
        build(trial().query("site != 'T' or arm == 1"))


OUTCOMES = {
    "normal": lambda y: {"y": y},
    "zeros and skew": lambda y: {"y": np.maximum(np.exp(y / 2) - 0.8, 0)},
    "rating": lambda y: {"y": (y + 3).round().clip(1, 5)},
    "binary": lambda y: {"y": y > 0.5},
    "censored": lambda y: {"y": np.minimum(np.exp(y / 2), 2), "event": np.exp(y / 2) < 2},
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_summary_predicts_as_its_rows_do(kind, tmp_path):
    table = trial(150).pipe(lambda t: t.assign(**OUTCOMES[kind](t["y"])))
    event = {"event": "event"} if "event" in table else {}
    site_summary(table.query("site != 'T'"), **ROLES, **event).to_csv(tmp_path / "sent.csv", index=False)
    sent, full = pd.read_csv(tmp_path / "sent.csv"), fit(table, **event)
    alone = fit(table.query("site == 'T' and arm == 0"), summaries=sent, **event)
    mixed = fit(table.query("site != 'B'"), summaries=sent.query("site == 'B'"), **event)
    mixed.save(tmp_path / "model", include_data=True)
    wanted = np.quantile(full.synthesize()["y"].astype(float), np.linspace(0.01, 0.99, 99))
    for model in alone, OTSynth.load(tmp_path / "model"):
        found = np.quantile(model.synthesize()["y"].astype(float), np.linspace(0.01, 0.99, 99))
        assert np.abs(found - wanted).mean() < 0.03 * table["y"].std()
        assert model.sites_.sources["B"].samples.stand_in == "slices"


def test_a_summary_holds_no_patient_and_refuses_a_small_sample():
    table = trial(20, "A")
    sent = site_summary(table, **ROLES).select_dtypes("number")
    slices = sent["mean"].to_numpy()[:, None] + sent[["sd"]].to_numpy() * sent.filter(like="slice").to_numpy()
    figures = np.r_[sent.to_numpy().ravel(), slices.ravel()]
    assert not np.isclose(figures[:, None], table["y"].to_numpy(), 0, 1e-9).any()
    assert (sent.filter(like="slice").count(axis=1) <= sent["n"] / 5).all()
    with pytest.raises(ValueError, match="minimum of 10"):
        site_summary(table.groupby("arm").head(9), **ROLES)


def test_a_site_adjusts_before_it_summarizes():
    table = trial(400, "A", selection=1)
    plain, adjusted = (site_summary(table, **ROLES, **own) for own in ({}, {"confounders": "x"}))
    assert plain["mean"].diff().iloc[1] > 1.3 and adjusted["mean"].diff().iloc[1] == pytest.approx(0.6, abs=0.12)
    assert (adjusted["effective_n"] < 0.95 * adjusted["n"]).all()


PAPER = pd.DataFrame({"site": "P", "arm": [0, 1], "n": 100, "mean": [0.0, 0.6], "sd": 1.2})


def test_a_printed_summary_has_the_standard_error_of_its_means():
    model = fit(trial(500, "T"), summaries=PAPER)
    row = estimate_effects(model, heterogeneity=0).table.loc["mean"]
    assert (row["upper"] - row["lower"]) / (2 * 1.96) == pytest.approx(1.2 * np.sqrt(2 / 100), rel=0.15)
    assert np.allclose(model.sites_.source_treated["y"].agg(["mean", "std"]), [0.6, 1.2], atol=1e-3)


@pytest.mark.parametrize(
    ("summaries", "message"),
    [
        (PAPER.drop(columns="n"), "the columns site, arm and n"),
        (PAPER.drop(columns="sd"), "needs mean and sd, or events"),
        (PAPER.assign(sd=-1), "negative sd"),
        (PAPER.assign(n=5), "No source can be used"),
        (PAPER.assign(n=10**9), "above the limit"),
        (PAPER.assign(arm=[0, 2]), "needs one row for the arm 1 of site 'P'"),
        (pd.concat([PAPER, PAPER]), "and has 2"),
        (PAPER[["site", "arm", "n"]].assign(events=10), "suit a binary outcome"),
    ],
)
def test_bad_summaries_are_refused(summaries, message):
    with pytest.raises(ValueError, match=message):
        build(trial(20, "T"), summaries=summaries)


def test_a_site_is_not_counted_twice_and_the_targets_summary_is_not_used():
    with pytest.raises(ValueError, match="is in summaries too"):
        build(trial(20), summaries=PAPER.assign(site="A"))
    with pytest.warns(DataWarning, match="summary of the target"):
        assert list(build(trial(20), summaries=PAPER.assign(site="T")).sources) == ["A", "B"]
    assert list(build(trial(20), summaries=PAPER, source=["P", "B"]).sources) == ["B", "P"]


def test_an_outcome_with_two_labels_is_its_flag():
    table = trial().assign(y=lambda t: 1.0 * (t["y"] > 0))
    words = table.assign(y=table["y"].map({1: "healed", 0: "open"}))
    with warnings.catch_warnings(action="error", category=DataWarning):
        model = baselines.ChangesInChanges(ties="random", random_state=0).fit(
            build(words, source="A", event_value="Healed")
        )
    assert model.sites_.source_treated.equals(build(table, source="A").source_treated)
    assert np.array_equal(*(model.source_codec_.encode(rows) for rows in (words, table)))
    with pytest.warns(DataWarning, match="share of 'open'"):
        assert build(words).target_control["y"].equals(1 - build(table).target_control["y"])
    with pytest.raises(ValueError, match="event_value='cured' is not in column 'y'"):
        build(words, event_value="cured")
