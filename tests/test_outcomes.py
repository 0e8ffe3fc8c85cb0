"""Several outcomes: the tables that hold them, the joint model, its effects and its files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

from otsynth_nb import OTSynth, Sites, estimate_effects
from otsynth_nb.baselines import ChangesInChanges, MeanShift, NoEffect, SourceTreated
from otsynth_nb.screening.columns import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
FIXTURES = Path(__file__).parent / "fixtures"
DESIGN = {"site": "site", "target": "T", "arm": "arm", "control": "placebo", "treated": "drug"}
MIXED = ["pain", "falls", "cured"]


def trial(n=90, sites="ABT", seed=0):
    """Pain falls by 1 under the drug. The three outcomes follow one latent severity."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        [(s, a) for s in sites for a in ("placebo", "drug") for _ in range(n)], columns=["site", "arm"]
    )
    severity = rng.normal(size=len(table)) - (table["arm"] == "drug")
    return table.assign(
        age=rng.normal(60, 8, len(table)),
        pain=5 + severity + rng.normal(0, 0.5, len(table)),
        falls=rng.poisson(np.exp(0.5 + 0.5 * severity)),
        cured=severity + rng.normal(0, 0.5, len(table)) < -0.5,
    )


def cut(table, outcome=MIXED, **options):
    return Sites.from_table(table, **DESIGN, outcome=outcome, **options)


def three(table, columns, source="A"):
    cells = (source, "placebo"), (source, "drug"), ("T", "placebo")
    return [table.loc[(table["site"] == site) & (table["arm"] == arm), columns] for site, arm in cells]


def fitted(sites, **settings):
    return OTSynth(random_state=0, progress=False, **settings).fit(sites)


@pytest.fixture(scope="module")
def table():
    table = trial()
    table.loc[::7, "pain"] = np.nan
    table.loc[table["site"] == "B", "falls"] = np.nan
    return table


@pytest.fixture(scope="module")
def model(table):
    return fitted(cut(table, covariates="age"))


def test_a_list_of_one_is_the_one_outcome_case(table):
    listed, plain = (fitted(cut(table, outcome)) for outcome in (["pain"], "pain"))
    assert listed.sites_.outcome == "pain" and listed.synthesize().equals(plain.synthesize())
    assert estimate_effects(listed, outcome="pain").table.equals(estimate_effects(plain).table)
    assert Sites(*three(table, ["pain"]), outcome=["pain"]).outcome == "pain"


@pytest.mark.parametrize("outcome", MIXED)
def test_an_outcome_has_the_rows_that_it_would_have_alone(table, model, outcome):
    view, alone = model.sites_.for_outcome(outcome), cut(table, outcome, covariates="age")
    assert list(view.sources) == list(alone.sources)
    for name in "source_control", "source_treated", "target_control":
        pd.testing.assert_frame_equal(getattr(view, name), getattr(alone, name), check_like=True)
    assert view.receipt.total == model.sites_.receipt.total == len(table)


def test_the_hidden_arm_is_never_read(table, model):
    hidden = (table["site"] == "T") & (table["arm"] == "drug")
    spoiled = table.assign(pain=table["pain"].astype(object).mask(hidden, "text"))
    assert fitted(cut(spoiled, covariates="age")).synthesize().equals(model.synthesize())


def test_rows_keep_supports_dependence_and_covariates(table, model):
    rows, real = model.synthesize(), trial(5000, "T", 1).query("arm == 'drug'")
    assert rows["cured"].dtype == bool and (rows["falls"] % 1 == 0).all() and rows["falls"].min() == 0
    assert np.allclose(rows[MIXED].mean(), real[MIXED].mean(), atol=0.25)
    assert np.allclose(rows[MIXED].corr(), real[MIXED].corr(), atol=0.2)  # two standard errors
    assert np.array_equal(rows["age"], three(table, "age")[2]) and rows.notna().all(axis=None)


def test_all_effects_agree_with_each_alone(model):
    effects = estimate_effects(model, benefit="lower")
    one = estimate_effects(model, outcome="falls")
    ends = ["estimate", "lower", "upper"]
    assert np.allclose(effects.prediction.loc["falls", ends], one.prediction.loc["mean"])
    assert np.isclose(effects.probability_of_benefit["falls"], (one.draws["mean"] < 0).mean())
    inside = (effects.draws >= effects.prediction["band_lower"]) & (effects.draws <= effects.prediction["band_upper"])
    assert abs(inside.all(axis=1).mean() - 0.95) < 0.01
    assert effects.draws.corr().loc["pain", "cured"] < -0.4 and "pain" in repr(effects)


def test_copies_of_an_outcome_need_no_wider_band():
    table = trial(sites="AT")
    found = estimate_effects(fitted(cut(table.assign(twice=2 * table["pain"]), ["pain", "twice"]))).table
    assert np.allclose(found["band_upper"] - found["band_lower"], found["upper"] - found["lower"], rtol=0.04)


def test_predicting_controls_mirrors_predicting_the_treated():
    table = trial(sites="AT")
    swapped = DESIGN | {"control": "drug", "treated": "placebo"}
    back = fitted(Sites.from_table(table, **swapped, outcome=MIXED, predict="control"))
    forth = fitted(cut(table))
    assert back.synthesize().equals(forth.synthesize()) and back.sites_.target_control.empty
    first, second = estimate_effects(forth), estimate_effects(back)
    assert np.allclose(first.prediction["lower"], -second.prediction["upper"])
    assert first.arms.loc["control"].equals(second.arms.loc["treated"])


def test_weights_and_confounders_undo_a_selection():
    rng = np.random.default_rng(1)
    table = trial(500, "AT").assign(x=lambda each: rng.normal(size=len(each)))
    table = table.assign(pain=table["pain"] + table["x"], sleep=table["x"] + rng.normal(size=len(table)))
    chance = np.where(table["arm"] == "drug", 0.2 + 0.7 * (table["x"] > 0), 0.9 - 0.7 * (table["x"] > 0))
    chance = np.where(table["site"] == "T", 1, chance)
    table = table.assign(w=1 / chance)[rng.random(len(table)) < chance]
    assert table.query("site == 'A'").groupby("arm")["sleep"].mean().diff().abs().max() > 0.8
    for options in {"weights": "w"}, {"confounders": "x"}:
        found = estimate_effects(fitted(cut(table, ["pain", "sleep"], **options))).table["estimate"]
        assert np.allclose(found, [-1, 0], atol=0.3), options


def test_clusters_of_copies_count_once():
    table = trial(40, "AT").assign(ward=range(160))
    copied = table.loc[table.index.repeat(4)]
    found = [estimate_effects(fitted(cut(copied, ["pain", "falls"], cluster=ward))).table for ward in (None, "ward")]
    plain, clustered = (each["upper"] - each["lower"] for each in found)
    assert (clustered > 1.6 * plain).all()


@pytest.fixture
def long(table):
    wide = table.assign(id=table.groupby("site").cumcount(), later=table["pain"].shift() + 1, first=table["age"] / 10)
    rows = wide.melt(["site", "arm", "id", "age"], ["later", "first", "pain"], "AVISIT", "score")
    rows["AVISIT"] = rows["AVISIT"].map({"first": "Week 0", "pain": "Week 2", "later": "Week 10"})
    return wide, rows.dropna(subset="score")


def test_a_long_table_is_the_wide_one(long):
    wide, rows = long
    sites = cut(rows, "score", patient="id", visit="AVISIT", quantile_anchors="score_Week 0", bounds={"score": (0, 20)})
    assert sites.outcomes == ["score_Week 2", "score_Week 10"]
    assert sites.target_codec.columns[-1].bounds == (0, 20)
    found = sites.target_control.sort_values("score_Week 0")[["score_Week 0", *sites.outcomes]]
    assert np.array_equal(found, three(wide, ["first", "pain", "later"])[2].sort_values("first"), equal_nan=True)
    assert cut(rows, "score", patient="id", visit="AVISIT", where={"AVISIT": "Week 2"}).outcome == "score_Week 2"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: pd.concat([rows, rows[:3]]), {}, "3 rows repeat a patient's 'score'"),
        (lambda rows: rows.assign(age=range(len(rows))), {"covariates": "age"}, "'age' changes between the rows"),
        (lambda rows: rows.assign(id=rows["id"].mask(rows["id"] == 3)), {}, "The patient 'id' is missing"),
        (lambda rows: rows.assign(PARAMCD=np.resize(["A", "B"], len(rows))), {}, "several values of 'PARAMCD'"),
        (lambda rows: rows.query("site != 'T' or AVISIT != 'Week 2'"), {}, "'score_Week 2'.*the target lacks"),
        (lambda rows: rows, {"patient": None}, "both patient and visit"),
    ],
)
def test_a_bad_long_table_is_refused(long, change, options, message):
    with pytest.raises(ValueError, match=message):
        cut(change(long[1]), "score", **{"patient": "id", "visit": "AVISIT"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": []}, "flat list"),
        ({"outcome": ["pain", "pain"]}, "more than once"),
        ({"outcome": ["pain", "sleep"]}, "no column 'sleep'"),
        ({"outcome": ["pain", "arm"]}, "marks the site or the arm"),
        ({"covariates": "pain"}, "'pain' cannot also be in covariates"),
        ({"outcome": ["pain", "age"], "event": "cured"}, "Censored times"),
        ({"summaries": pd.DataFrame()}, "summaries="),
        ({"source": "B"}, "No source has 10 values of the outcome 'falls'"),
        ({"event_value": "dead"}, "event_value='dead'"),
        ({"bounds": {"pain": (0, 1)}}, "bounds of 'pain'"),
    ],
)
def test_bad_options_are_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        cut(table, **options)


def test_codes_and_labels_are_read_for_each_outcome(table):
    coded = table.assign(pain=table["pain"].fillna(999), cured=table["cured"].map({True: "Yes", False: "No"}))
    with pytest.warns(DataWarning, match="'pain' has 999"):
        cut(coded)
    for missing in 999, {"pain": 999}:
        assert cut(coded, missing=missing).target_control.equals(cut(table).target_control)


def test_sources_with_different_panels_combine(table):
    whole = Sites(*three(table, ["age", "cured", "falls"]), outcome=["cured", "falls"])
    *arms, _ = three(table, ["cured"], "B")
    lone = Sites(*arms, three(table, ["age", "cured", "falls"])[2], outcome="cured")
    found = fitted(Sites.combine({"A": whole, "B": lone}))
    assert found.sites_.outcomes == ["cured", "falls"] and list(found.sites_.for_outcome("falls").sources) == ["A"]
    assert list(found.synthesize()) == ["age", "cured", "falls"]
    assert list(fitted(found.sites_.sources["B"]).synthesize()) == ["age", "cured"]


def test_anndata_is_read_as_its_table():
    anndata, table = pytest.importorskip("anndata"), trial().rename(index=str)
    genes = pd.DataFrame(index=["pain", "falls", "unused"])
    cells = anndata.AnnData(csr_matrix(table[["pain", "falls", "age"]].to_numpy()), table[["site", "arm"]], genes)
    assert cut(cells, genes.index[:2]).source_treated.equals(cut(table, ["pain", "falls"]).source_treated)
    parts = [cells[rows.index] for rows in three(table, ["pain"])]
    assert list(Sites(*parts, outcome=["pain", "falls"]).target_control) == ["pain", "falls"]


@pytest.mark.parametrize("method", [NoEffect, MeanShift, SourceTreated])
def test_a_baseline_gives_each_outcome_its_own_distribution(method):
    sites = cut(trial(), covariates="age")
    rows = method().fit(sites).synthesize()
    for name in MIXED:
        assert np.array_equal(np.sort(rows[name]), np.sort(method().fit(sites.for_outcome(name)).synthesize()[name]))
    start = sites.target_control if method is NoEffect else sites.source_treated
    assert np.allclose(rows[MIXED].corr(), start[MIXED].corr(), atol=0.1)


def test_what_takes_one_outcome_says_so(model):
    for method, name in (ChangesInChanges(), "ChangesInChanges"), (OTSynth.paper(), r"OTSynth.paper\(\)"):
        with pytest.raises(ValueError, match=f"{name} takes one outcome"):
            method.fit(model.sites_)
    with pytest.raises(ValueError, match="threshold needs one outcome"):
        estimate_effects(model, threshold=3)
    with pytest.raises(ValueError, match="refit=True needs"):
        estimate_effects(model, outcome="pain", refit=True)
    with pytest.raises(ValueError, match="no column 'sleep'"):
        estimate_effects(model, outcome="sleep")


def test_a_saved_model_gives_the_same(model, table, tmp_path):
    model.save(tmp_path / "whole", include_data=True)
    model.save(tmp_path / "bare")
    whole, bare = (OTSynth.load(tmp_path / name) for name in ("whole", "bare"))
    assert whole.synthesize().equals(model.synthesize()) and repr(whole.sites_) == repr(model.sites_)
    assert estimate_effects(whole).prediction.equals(estimate_effects(model).prediction)
    images = bare.transform(rows := three(table, MIXED)[1], "A")
    assert images.equals(model.transform(rows, "A")) and images["pain"].isna().equals(rows["pain"].isna())
    assert abs(images["pain"].mean() - model.synthesize()["pain"].mean()) < 0.05
    assert not hasattr(bare, "mix_")


def test_a_file_of_format_3_still_opens():
    """It was saved, with the samples, from `fitted(cut(trial(12), ["pain", "cured"]))` with 8 components an outcome."""
    loaded = OTSynth.load(FIXTURES / "version_3_outcomes.otsynth")
    saved = pd.read_csv(FIXTURES / "version_3_outcomes.csv")
    pd.testing.assert_frame_equal(loaded.synthesize(), saved, atol=1e-6)
    assert np.isfinite(estimate_effects(loaded, outcome="pain").prediction).all(axis=None)


def test_transport_tells_a_mix_of_cells_from_a_response():
    rng = np.random.default_rng(2)
    marker, response = rng.normal(0, [[1.5], [1]], (2, 16))
    samples = [
        pd.DataFrame(rng.normal(size=(300, 16)) + np.outer(rng.random(300) < share, marker + treated * response))
        for share, treated in ((0.2, 0), (0.2, 1), (0.7, 0))
    ]
    model = fitted(Sites(*samples, outcome=list(range(16)), same_units=True))
    ours, plain = (
        model.synthesize().mean() - model.synthesize(arm="control").mean(),
        samples[1].mean() - samples[0].mean(),
    )
    assert model.transport_ == 1 and np.linalg.norm(ours - 0.7 * response) < 0.6 * np.linalg.norm(
        plain - 0.7 * response
    )
    assert np.isclose(
        estimate_effects(model, outcome=2, heterogeneity=0.1).table.at["mean", "estimate"], ours[2], atol=0.05
    )
