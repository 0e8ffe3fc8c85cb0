"""The trials study on a made-up trial: its cases, its scores, and its variants of the priors."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import wasserstein_distance
from sklearn.base import clone

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")


@pytest.fixture
def table():
    """Three usable sites, one that is too small, and one whose treated arm does not vary."""
    rng, sizes = np.random.default_rng(0), {"01": 30, "02": 25, "03": 20, "small": 19, "flat": 30}
    site = np.repeat(list(sizes), [2 * n for n in sizes.values()])
    table = pd.DataFrame({"site": site, "arm": np.resize(["control", "treated"], len(site))})
    table = table.assign(y=rng.normal(size=len(site)) + 0.6 * (table["arm"] == "treated"))
    table.loc[(site == "flat") & (table["arm"] == "treated"), "y"] = 1.0
    return table.assign(age=rng.normal(size=len(site)), rare=np.where(site == "02", np.nan, table.index))


@pytest.fixture
def study(table, tmp_path, monkeypatch):
    (folder := tmp_path / "trials").mkdir()
    table.to_csv(folder / "made_up.csv.gz", index=False)
    (folder / "index.csv").write_text("name,kind,numeric_covariates\nmade_up,continuous,age;rare\nother,censored,\n")
    monkeypatch.setenv("OTSYNTH_DATA", str(tmp_path))
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("studies.trials")


def outcomes(table, site, arm):
    return table.loc[(table["site"] == site) & (table["arm"] == arm), "y"]


@pytest.mark.parametrize(("mode", "count", "n_sources"), [("one", 6, 1), ("all", 3, 2)])
def test_a_case_hides_the_targets_treated_arm(study, table, mode, count, n_sources):
    cases = list(study.trial_cases(mode))
    assert len(cases) == count and {case.target for case in cases} == {"01", "02", "03"}
    for case in cases:
        assert np.allclose(np.sort(case.hidden), np.sort(outcomes(table, case.target, "treated")))
        assert len(case.sites.sources) == n_sources and case.sites.quantile_anchors == ["age"]
        assert not np.isin(case.hidden, case.sites.source_treated["y"]).any()


def test_a_run_scores_every_case_and_resumes(study, table, tmp_path):
    study.run(tmp_path / "store", tmp_path, jobs=1)
    scores = pd.read_csv(tmp_path / "trials_cases.csv.gz", dtype={"target": str})
    control, hidden = (outcomes(table, "02", arm) for arm in ("control", "treated"))
    found = scores.query("method == 'NoEffect' and target == '02'")["w1"].tolist()
    assert found == pytest.approx([wasserstein_distance(control, hidden) / hidden.std(ddof=0)] * 3, abs=1e-4)
    assert len(scores) == 9 * len(study.METHODS)
    assert set(pd.read_csv(tmp_path / "trials_priors.csv.gz")["variant"]) == set(study.VARIANTS)
    maps = pd.read_csv(tmp_path / "trials_maps.csv.gz", index_col="mode")
    assert (maps["marginal"] + maps["linear or curved"]).to_dict() == {"one": 6, "all": 3 * 2}
    assert not maps[["network", "trained a network"]].any(axis=None)

    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "store").rglob("*.csv")}
    study.score_trial("made_up", "one", study.METHODS, tmp_path / "store")
    assert kept == {path: path.stat().st_mtime_ns for path in (tmp_path / "store").rglob("*.csv")}

    study.run(tmp_path / "another store", tmp_path, jobs=1, names=["NoEffect"])
    assert pd.read_csv(tmp_path / "trials_cases.csv.gz")[["method", "w1"]].equals(scores[["method", "w1"]])


def test_every_variant_moves_the_sample_and_is_undone(study, monkeypatch):
    monkeypatch.setitem(study.VARIANTS, "shipped", ("effect", 1))
    model = clone(study.METHODS["OTSynth"]).fit(next(study.trial_cases("one")).sites)
    plain = model.synthesize()
    assert [name for name in study.VARIANTS if study.varied(model, name).equals(plain)] == ["shipped"]
    study.varied(model, "effect x2")
    assert model.synthesize().equals(plain)


def test_a_map_counts_under_its_richest_kind_with_any_weight(study):
    def member(covariates, outcome):
        blocks = {"covariates": pd.Series(covariates), "outcome": pd.Series(outcome)}
        return SimpleNamespace(candidates_=pd.concat(blocks, names=["block", "candidate"]).to_frame("weight"))

    plain = {"marginal": 1, "linear": 0}
    members = [
        member(plain, plain | {"network": 0}),
        member({"marginal": 0.5, "curved": 0.5}, plain),
        member(plain, {"marginal": 0.9, "network": 0.1}),
    ]
    counts = study.map_counts(SimpleNamespace(members_=dict(enumerate(members))))
    assert counts == {"marginal": 1, "linear or curved": 1, "network": 1, "trained a network": 2}


def test_missing_files_are_named(study, tmp_path, monkeypatch):
    monkeypatch.setenv("OTSYNTH_DATA", str(tmp_path / "nowhere"))
    with pytest.raises(FileNotFoundError, match="index.csv. Set OTSYNTH_DATA"):
        next(study.trial_cases("one"))
