"""Effects and their intervals, against closed forms and the synthetic sample itself."""

import re

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, sensitivity, simulate_hospitals
from otsynth_nb.baselines import (
    TWFE,
    ChangesInChanges,
    CycleGAN,
    GenSynth,
    Matching,
    MeanShift,
    NoEffect,
    SourceTreated,
)
from otsynth_nb.inference.resampling import half_samples, number_units

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def arms(n=60, seed=0):
    rng = np.random.default_rng(seed)
    frames = []
    for effect in 0, 1, 0:
        age = rng.normal(size=n)
        frames.append(pd.DataFrame({"sex": rng.choice(["F", "M"], n), "age": age, "y": age + rng.normal(effect, 1, n)}))
    return frames


def trial(frames=None, **options):
    return Sites(*(frames or arms()), outcome="y", direct_anchors=["sex"], quantile_anchors=["age"], **options)


def width(table):
    return table["upper"] - table["lower"]


METHODS = [
    *(kind() for kind in (TWFE, ChangesInChanges, GenSynth, Matching, MeanShift, NoEffect, SourceTreated)),
    OTSynth(random_state=0),
    OTSynth.paper(width=8, pretrain_steps=5, rounds=1, round_steps=2, random_state=0),
    CycleGAN(epochs=2, width=8, random_state=0),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_estimates_are_those_of_the_synthetic_sample(method):
    sites = trial([frame.assign(y=frame.y.clip(upper=2.5)) for frame in arms()], bounds={"y": (None, 2.5)})
    model = method.fit(sites)
    synthetic, controls = model.synthesize(), model.synthesize(arm="control")
    effects = estimate_effects(model, threshold=0.5, by="sex", n_resamples=40, random_state=0)

    def summary(y):
        return np.array([y.mean(), *y.quantile([0.1, 0.25, 0.5, 0.75, 0.9]), (y > 0.5).mean()])

    table, curve = effects.table, effects.curve
    assert list(table.index) == ["mean", "q10", "q25", "q50", "q75", "q90", "share_above"]
    assert list(table.columns) == ["estimate", "lower", "upper"]
    assert np.allclose(
        table["estimate"], summary(synthetic.y) - summary(controls.y), atol=0.03 * model._has_posterior()
    )
    assert effects.subgroups.loc["sex = M"].index.equals(table.index) and effects.subgroups.notna().all(axis=None)
    prediction = effects.prediction
    assert prediction["estimate"].equals(table["estimate"]) and list(prediction) == list(table)
    at_bound = np.isclose(table["upper"], 2.5 - effects.arms.loc["control", "lower"])
    assert (prediction["lower"] < table["lower"]).all() and ((prediction["upper"] > table["upper"]) | at_bound).all()
    assert (curve[["band_lower", "lower", "estimate", "upper", "band_upper"]].diff(axis=1).iloc[:, 1:] >= 0).all().all()
    pd.testing.assert_frame_equal(model.synthesize(), synthetic)


def test_source_treated_gives_welchs_interval():
    sites = trial(arms(200))
    table = estimate_effects(SourceTreated().fit(sites), level=0.9, n_resamples=2000, random_state=0).table
    welch = stats.ttest_ind(sites.source_treated.y, sites.target_control.y, equal_var=False).confidence_interval(0.9)
    assert np.allclose(table.loc["mean", ["lower", "upper"]], welch, atol=0.02)


@pytest.mark.parametrize("method", METHODS[-3:], ids=["default", "paper", "CycleGAN"])
def test_recalibration_counts_the_source_controls(method):
    """With few source controls and many other rows, nearly all of the error is the map's."""
    control, treated, target = (frame[["y"]] for frame in arms(400))
    model = method.fit(Sites(control.head(25), treated, target, outcome="y"))
    from_controls = 2 * 1.96 * control.y.head(25).std() / 5
    assert width(estimate_effects(model, n_resamples=100, random_state=0).table)["mean"] > 0.7 * from_controls


def test_the_default_needs_no_refit_and_agrees_with_refitting_throughout(monkeypatch):
    model, fits, fit = OTSynth(random_state=0).fit(trial(arms(40))), [], OTSynth._fit
    monkeypatch.setattr(OTSynth, "_fit", lambda self, samples: fits.append(1) or fit(self, samples))
    quick = estimate_effects(model, level=0.8, random_state=0).table
    assert not fits
    full = estimate_effects(model, level=0.8, refit=True, n_resamples=60, random_state=0).table
    assert len(fits) == 60 and 0.7 < width(quick)["mean"] / width(full)["mean"] < 1.4


def test_the_seed_fixes_the_result_whatever_the_workers():
    model = ChangesInChanges(ties="random", random_state=0).fit(trial())
    alone, other = (estimate_effects(model, n_resamples=40, random_state=seed).table for seed in (1, 2))
    with parallel_config("threading"):
        shared = estimate_effects(model, n_resamples=40, n_jobs=2, random_state=1).table
    assert alone.equals(shared) and not alone.equals(other)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_only_the_units(unit):
    tables = []
    for scale in 1, unit:
        model = OTSynth(random_state=0).fit(trial([frame.assign(y=scale * frame.y) for frame in arms(40)]))
        tables.append(estimate_effects(model, n_resamples=40, random_state=0).curve / scale)
    assert np.allclose(*tables)


@pytest.mark.filterwarnings("ignore:The source's arms are not balanced")
def test_copies_within_clusters_add_no_precision():
    copied = [frame.assign(ward=1000 * k + frame.index).loc[frame.index.repeat(9)] for k, frame in enumerate(arms())]
    plain, clustered = MeanShift().fit(trial()), MeanShift().fit(trial(copied, cluster="ward"))
    truth, by_cluster, by_row = (
        width(estimate_effects(model, cluster=cluster, random_state=0).table)["mean"]
        for model, cluster in ((plain, None), (clustered, None), (clustered, False))
    )
    assert by_cluster == pytest.approx(truth) and by_row == pytest.approx(truth / 3, rel=0.2)


@pytest.mark.parametrize("seed", range(10))
def test_halves_are_complementary_and_keep_clusters_whole(seed):
    rng = np.random.default_rng(seed)
    clusters = tuple(start + np.arange(60) % rng.integers(2, 7) for start in rng.integers(5, size=3))
    halves = half_samples(number_units(trial().samples, clusters), rng)
    first, second = next(halves), next(halves)
    assert all(len(a) and len(b) and sorted([*a, *b]) == list(range(60)) for a, b in zip(first, second, strict=True))
    at_source = [{*clusters[0][rows[0]], *clusters[1][rows[1]]} for rows in (first, second)]
    assert not at_source[0] & at_source[1] and not {*clusters[2][first[2]]} & {*clusters[2][second[2]]}


def test_a_binary_outcome_gets_an_interval_and_a_caution():
    model = OTSynth(random_state=0).fit(trial([frame.assign(y=frame.y > 0.5) for frame in arms(40)]))
    effects = estimate_effects(model, threshold=0.5, random_state=0)
    assert np.allclose(effects.table.loc["mean"], effects.table.loc["share_above"])
    assert 0.2 < width(effects.table)["mean"] < 0.8 and "heavily tied" in repr(effects)


def test_small_subgroups_are_blank_and_named():
    effects = estimate_effects(MeanShift().fit(trial()), by="age", cuts=[0, 1.8, 50], n_resamples=40, random_state=0)
    means = effects.subgroups.xs("mean", level="effect")
    assert means.notna().all(axis=1).tolist() == [True, True, False, False] and means.iloc[2:].isna().all().all()
    assert "'1.8 < age <= 50', 'age > 50'" in effects.notes[-1]


def test_large_numbers_are_written_out():
    frames = [frame.assign(age=frame.age * 1e5, y=frame.y * 1e6) for frame in arms(1000)]
    model = MeanShift().fit(trial(frames))
    effects = estimate_effects(model, by="age", cuts=[65.125, 12345], threshold=1234567, n_resamples=40, random_state=0)
    assert effects.subgroups.index.unique(0).tolist() == ["age <= 65.125", "65.125 < age <= 12345", "age > 12345"]
    assert "above 1234567." in " ".join(effects.notes)
    shown = float(
        re.search(r"^mean +([\d,]+)", repr(effects).partition("plan on")[2], re.M)[1].replace(",", "")
    )  # rounded to suit its interval
    assert shown == pytest.approx(frames[1].y.mean() - frames[0].y.mean(), rel=0.005)
    terciles = estimate_effects(model, by="age", n_resamples=40, random_state=0)
    for result in effects, terciles, sensitivity(effects), diagnose(model):
        assert "e+" not in repr(result) + result._repr_html_()


def test_unbalanced_arms_are_reported():
    model = MeanShift().fit(simulate_hospitals("observational", n=200, random_state=0).sites)
    with pytest.warns(UserWarning, match="not balanced on .*lactate"):
        effects = estimate_effects(model, n_resamples=40, random_state=0)
    assert not effects.balanced and "not causal" in effects._repr_html_()


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"level": 95}, "level must"),
        ({"quantiles": [50]}, "between 0 and 1"),
        ({"quantiles": "median"}, "finite number"),
        ({"threshold": np.nan}, "threshold"),
        ({"by": "y"}, "anchors are: 'sex', 'age'"),
        ({"by": "sex", "cuts": 1}, "categorical"),
        ({"cuts": 1}, "needs by"),
        ({"cluster": "ward"}, "when you build the Sites"),
        ({"cluster": True}, "when you build the Sites"),
        ({"n_resamples": 50, "level": 0.99}, "200 or more"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": "x"}, "random_state"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        estimate_effects(MeanShift().fit(trial()), **settings)


def test_bad_models_are_refused():
    one_ward = MeanShift().fit(trial([frame.assign(ward=1) for frame in arms()], cluster="ward"))
    for model, message in (MeanShift(), "not fitted"), (trial(), "not Sites"), (one_ward, "one cluster"):
        with pytest.raises(ValueError, match=message):
            estimate_effects(model)


@pytest.mark.parametrize(
    ("method", "shift", "expected"),
    [(MeanShift, 20, ["20%"]), (MeanShift, -30, ["30%"]), (MeanShift, 5, []), (NoEffect, 20, [])],
)
def test_a_note_says_when_the_map_is_extrapolated(method, shift, expected):
    control = pd.DataFrame({"y": np.arange(100.0)})
    model = method().fit(Sites(control, control + shift, control, outcome="y"))
    notes = estimate_effects(model, random_state=0).notes
    assert [note.split()[0] for note in notes if "extrapolated" in note] == expected
