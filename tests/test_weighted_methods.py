"""Sampling weights and clusters in the curves, the maps and the baselines, against independent references."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from otsynth_nb import OTSynth, Sites, baselines, estimate_effects
from otsynth_nb.data.completion import completed
from otsynth_nb.data.follow_up import FollowUp
from otsynth_nb.maps.block_coupling import block_coupling
from otsynth_nb.maps.selection import _halves, fit_default
from otsynth_nb.pooling.random_effects import log_hazard_ratio, log_risk_ratio, standardised_difference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMED = ["NoEffect", "SourceTreated", "HazardRatio", "ChangesInChanges"]
SMOOTH = [*TIMED, "MeanShift", "MetaAnalysis", "MixedModel", "TWFE"]


def samples(n, timed=False, seed=0):
    """Three samples whose whole weights depend on the outcome, each in its own way."""
    rng, frames = np.random.default_rng(seed), []
    for level, heavy in (0, -1), (0.5, 1), (0.3, -1):
        x = rng.normal(size=n)
        z = 0.6 * x + 0.8 * rng.normal(size=n)
        frame = pd.DataFrame({"x": x, "y": level + z, "w": np.where(heavy * z > 0, 4, 1)})
        if timed:
            times, left = np.exp(frame["y"]), rng.uniform(0, 8, n)
            frame = frame.assign(y=np.minimum(times, left), event=times <= left)
        frames.append(frame)
    return frames


def repeated(frame):
    return frame.loc[frame.index.repeat(frame["w"])].drop(columns="w").reset_index(drop=True)


def three_ways(frames, **roles):
    """With the weights, with rows repeated instead, and with neither."""
    plain = [frame.drop(columns="w") for frame in frames]
    roles |= {"outcome": "y", "event": "event" if "event" in frames[0] else None}
    return Sites(*frames, weights="w", **roles), Sites(*map(repeated, frames), **roles), Sites(*plain, **roles)


def mean(table):
    if "event" not in table:
        return table["y"].mean()
    return FollowUp(table["y"].to_numpy(), table["event"].to_numpy(bool)).restricted_mean(2.5)


def test_the_weighted_curve_is_that_of_statsmodels_and_completion_keeps_it():
    frame = samples(400, timed=True)[0].round({"y": 1}).query("y > 0")
    weights = frame["w"].to_numpy() * np.random.default_rng(0).uniform(0.5, 1, len(frame))
    ours = FollowUp(frame["y"].to_numpy(), frame["event"].to_numpy(), weights)
    theirs = SurvfuncRight(frame["y"], frame["event"], freq_weights=weights)
    assert_allclose(ours.survival(theirs.surv_times), theirs.surv_prob, atol=1e-12)
    times, grid = completed(ours, ours.times), theirs.surv_times[theirs.surv_times <= ours.limit]
    above = np.average(times[:, None] > grid, axis=0, weights=weights)
    assert np.abs(above - ours.survival(grid)).max() <= weights.max() / weights.sum() / 2


def test_one_heavy_patient_does_not_extend_follow_up():
    times, unseen = np.r_[np.arange(1.0, 200), 500], np.zeros(200, bool)
    assert FollowUp(times, unseen, np.r_[np.ones(199), 4]).limit < 200


def test_effect_measures_are_those_of_repeated_rows_with_the_noise_of_the_effective_size():
    frames = samples(300)[:2]
    weights, copies = [frame["w"].to_numpy(float) for frame in frames], [repeated(frame)["y"] for frame in frames]
    sizes = np.array([w.sum() ** 2 / (w @ w) for w in weights])
    g, variance = standardised_difference(*(frame["y"].to_numpy() for frame in frames), weights)
    assert g == pytest.approx((copies[1].mean() - copies[0].mean()) / np.sqrt(np.mean([y.var() for y in copies])), 0.01)
    assert variance == pytest.approx((1 / sizes).sum() + g**2 / (2 * sizes.sum()))
    risks = np.array([(y > 0).mean() for y in copies])
    found = log_risk_ratio(*((frame["y"] > 0).to_numpy() for frame in frames), weights)
    assert_allclose(found, [np.log(risks[1] / risks[0]), ((1 - risks) / (risks * sizes)).sum()])


def test_the_weighted_hazard_ratio_is_coxs_on_repeated_rows():
    control, treated, _ = samples(300, timed=True)
    treated["w"] = np.sort(control["w"])[treated["y"].rank().astype(int) - 1]  # the arms' totals are equal
    both = pd.concat([repeated(control).assign(arm=0.0), repeated(treated).assign(arm=1.0)])
    cox = PHReg(both["y"].to_numpy(), both[["arm"]].to_numpy(), both["event"].to_numpy()).fit()
    arms = [FollowUp(*(frame[name].to_numpy() for name in ("y", "event", "w"))) for frame in (control, treated)]
    inflation = (control["w"] ** 2).sum() / control["w"].sum()
    assert_allclose(log_hazard_ratio(*arms), [cox.params[0], cox.bse[0] ** 2 * inflation], rtol=1e-5)


@pytest.mark.parametrize(("name", "timed"), [*((name, False) for name in SMOOTH), *((name, True) for name in TIMED)])
def test_a_baseline_treats_whole_weights_as_repeated_rows(name, timed):
    models = [getattr(baselines, name)().fit(sites) for sites in three_ways(samples(500, timed))]
    for arm in "treated", "control":
        weighted, copied, ignored = (mean(model.synthesize(arm=arm)) for model in models)
        assert abs(weighted - copied) < 0.04 < 0.1 < abs(ignored - copied)  # the sampling error is about 0.1


@pytest.mark.parametrize("name", ["Matching", "GenSynth"])
def test_matching_finds_the_weighted_population(name):
    """Repeating a donor does not change who is nearest, so the reference is a thinned sample."""
    frames, rng = samples(4000), np.random.default_rng(1)
    thinned = [frame[4 * rng.random(len(frame)) < frame["w"]].drop(columns="w") for frame in frames]
    weighted, _, ignored = three_ways(frames, direct_anchors=["x"])
    found = [
        mean(getattr(baselines, name)().fit(sites).synthesize())
        for sites in (weighted, Sites(*thinned, outcome="y", direct_anchors=["x"]), ignored)
    ]
    assert abs(found[0] - found[1]) < 0.08 < 0.15 < abs(found[2] - found[1])


def test_cyclegan_learns_from_the_weighted_populations():
    weighted, copied, ignored = (
        mean(baselines.CycleGAN(epochs=1, width=8, random_state=0).fit(sites).synthesize())
        for sites in three_ways(samples(200))
    )
    assert abs(weighted - copied) < abs(ignored - copied) / 3


@pytest.mark.parametrize("method", [OTSynth(random_state=0), baselines.ChangesInChanges(), baselines.Matching()])
def test_a_constant_factor_changes_nothing(method):
    tables = [
        method.fit(Sites(*(f.assign(w=f["w"] * factor) for f in samples(60)), outcome="y", weights="w")).synthesize()
        for factor in (1, 0.37)
    ]
    pd.testing.assert_frame_equal(*tables)


def test_the_defaults_two_arms_represent_the_weighted_target():
    frames = [
        frame.assign(ward=np.where(frame["y"] > 0, "a", np.where(frame["x"] > 0, "b", "c"))) for frame in samples(90)
    ]
    frames[1], frames[2]["w"] = frames[0], np.where(frames[2]["x"] > 0.5, 20, 1)
    model, target = OTSynth(random_state=0).fit(Sites(*frames, outcome="y", weights="w")), repeated(frames[2])
    assert target["x"].mean() > frames[2]["x"].mean() + 0.5
    for table in model.synthesize(), model.synthesize(arm="control"):
        assert abs(table["x"].mean() - target["x"].mean()) < 0.1
        assert abs((table["ward"] == "a").mean() - (target["ward"] == "a").mean()) < 0.06
    (place,) = model.target_codec_.positions["x"]
    assert not len(model.map_.columns[place].support.values), "a weighted column is not a discrete one"


def test_the_couplings_marginals_are_the_weights():
    rng = np.random.default_rng(0)
    masses = [w / w.mean() for w in (rng.exponential(size=150), rng.exponential(size=110))]
    plan = block_coupling(rng.normal(size=(150, 2)), rng.normal(size=(110, 2)), rng, size=20, masses=masses)
    for axis, mass in zip((1, 0), masses, strict=True):
        assert_allclose(plan.toarray().sum(axis=axis), mass / len(mass), atol=1e-12)
    frames = samples(40)
    plan = OTSynth(random_state=0).fit(three_ways(frames)[0]).coupling_.toarray()
    assert_allclose(plan.sum(axis=0), frames[2]["w"] / frames[2]["w"].sum())


def test_a_source_with_uneven_weights_counts_for_less():
    control, treated, target = (frame.assign(w=1) for frame in samples(200))
    uneven = [pd.concat([frame, frame.assign(w=1e-6)]) for frame in (control, treated)]
    parts = [Sites(*arms, target, outcome="y", weights="w") for arms in ((control, treated), uneven)]
    for method in baselines.MetaAnalysis(), baselines.MeanShift():
        assert_allclose(method.fit(Sites.combine(parts)).sources_["weight"], 0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "name"), [(OTSynth.paper(), r"OTSynth.paper\(\)"), (OTSynth(gamma=0.5), "OTSynth with gamma below 1")]
)
def test_the_papers_procedures_refuse_by_name(method, name):
    frames = samples(30)
    for option in {"weights": "w"}, {"confounders": ["x"]}:
        with pytest.raises(ValueError, match=f"{name} cannot use {next(iter(option))}="):
            method.fit(Sites(*frames, outcome="y", **option))


@pytest.mark.parametrize("name", sorted(set(baselines.__all__) - {"NoEffect"}))
def test_a_baseline_refuses_confounders_by_name(name):
    with pytest.raises(ValueError, match=f"{name} cannot adjust for confounders"):
        getattr(baselines, name)().fit(Sites(*samples(30), outcome="y", confounders=["x"]))


@pytest.mark.parametrize("name", ["TWFE", "Matching", "GenSynth", "CycleGAN"])
def test_a_baseline_that_needs_covariates_refuses_summaries(name):
    printed = pd.DataFrame({"site": "paper", "arm": [0, 1], "n": 50, "mean": [0, 0.5], "sd": 1})
    design = {"site": "site", "target": "T", "arm": "arm", "control": 0, "treated": 1, "outcome": "y"}
    sites = Sites.from_table(samples(30)[2].assign(site="T", arm=0), **design, covariates=["x"], summaries=printed)
    with pytest.raises(ValueError, match=f"{name} needs covariates, which the summaries of 'paper' lack"):
        getattr(baselines, name)().fit(sites)


@pytest.mark.parametrize("sizes", [[1] * 41, [7, 30, 2, 11, 9], [38, 2], [40]])
def test_a_cluster_stays_in_one_fold(sizes):
    wards, rng = np.arange(len(sizes)).repeat(sizes), np.random.default_rng(0)
    first, second = _halves(wards, rng)
    assert sorted([*first, *second]) == list(range(len(wards))) and not set(wards[first]) & set(wards[second])
    assert abs(len(first) - len(second)) <= max(sizes)
    frames = [frame.drop(columns="w").assign(ward=wards) for frame in samples(len(wards))]
    fit = fit_default(Sites(*frames, outcome="y", cluster="ward").samples, rng=rng)
    assert ("linear" in fit.candidates.loc["outcome"].index) == (len(sizes) > 2), "a tiny fold can test nothing"


@pytest.mark.parametrize("timed", [False, True])
def test_no_effect_has_none_with_weights(timed):
    frames = [frame.assign(w=frame["w"] * np.exp(frame["x"])) for frame in samples(40, timed)]
    model = baselines.NoEffect().fit(Sites(*frames, outcome="y", weights="w", event="event" if timed else None))
    assert estimate_effects(model, random_state=0).table["estimate"].iloc[0] == pytest.approx(0, abs=1e-12)
    pd.testing.assert_frame_equal(model.synthesize(), model.synthesize(arm="control"))
