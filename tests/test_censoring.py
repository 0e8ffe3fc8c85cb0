"""Censored outcomes: curves against other libraries, the event column, every method, effects, scores and storage."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from otsynth_nb import OTSynth, Sites, backtest, baselines, estimate_effects, evaluate, sensitivity
from otsynth_nb.data.completion import completed, lateness
from otsynth_nb.data.follow_up import FollowUp
from otsynth_nb.pooling.random_effects import log_hazard_ratio
from otsynth_nb.screening.columns import DataWarning

CAPABLE = [OTSynth, baselines.HazardRatio, baselines.ChangesInChanges, baselines.SourceTreated, baselines.NoEffect]
ROLES = {"outcome": "time", "event": "died"}
DESIGN = {"site": "site", "arm": "arm", "control": 0, "treated": 1}
QUICK = {"n_resamples": 40, "random_state": 0}


def sample(rng, n, ratio=1.0, end=3.0, clock=lambda t: t):
    """Exponential times that follow `age`, with the hazard times `ratio`, and uniform censoring up to `end`."""
    age = rng.normal(size=n)
    times = -stats.norm.logsf(0.6 * age + 0.8 * rng.normal(size=n)) / ratio
    left = rng.uniform(0, end, n) if end < np.inf else end
    columns = {"age": age, "sex": rng.integers(2, size=n), "time": clock(np.minimum(times, left))}
    return pd.DataFrame(columns | {"died": (times <= left).astype(int)})


def frames(n=120, seed=0, ends=(3, 3, 3), clock=lambda t: t, columns=("time", "died")):
    rng = np.random.default_rng(seed)
    found = sample(rng, n, 1, ends[0]), sample(rng, n, 0.5, ends[1]), sample(rng, n, 1, ends[2], clock)
    return [frame[list(columns)] for frame in found]


def trial(sites=4, n=60, seed=0):
    rng = np.random.default_rng(seed)
    parts = [sample(rng, n, 1 - arm / 2).assign(site=f"s{i}", arm=arm) for i in range(sites) for arm in (0, 1)]
    return pd.concat(parts, ignore_index=True)


def curve(frame, times):
    """By SciPy."""
    data = stats.CensoredData.right_censored(frame["time"], ~frame["died"].astype(bool))
    return stats.ecdf(data).sf.evaluate(times)


def area(frame, horizon):
    edges = np.unique(np.r_[0, np.minimum(frame["time"], horizon), horizon])
    return np.diff(edges) @ curve(frame, edges[:-1])


def random_follow_up(seed):
    rng = np.random.default_rng(seed)
    n, digits = rng.integers(10, 200), rng.choice([0, 1, 8])
    return FollowUp(rng.exponential(3, n).round(digits), rng.random(n) < rng.choice([0.05, 0.5, 0.95]))


@pytest.mark.parametrize("seed", range(25))
def test_curves_and_completion_agree_with_statsmodels(seed):
    ours = random_follow_up(seed)
    if ours.events.any():
        theirs = SurvfuncRight(ours.times, ours.events.astype(int))
        assert np.allclose(ours.survival(theirs.surv_times), theirs.surv_prob)
        assert np.array_equal(ours.at_risk(theirs.surv_times), theirs.n_risk)
    covariates = np.random.default_rng(seed).normal(size=(len(ours.times), 2))
    times = completed(ours, lateness(ours, covariates))
    grid = np.unique(ours.times[(ours.times > 0) & (ours.times <= ours.limit)])
    assert np.abs((times[:, None] > grid).mean(axis=0) - ours.survival(grid)).max() <= 0.5001 / len(times)
    assert np.isfinite(times).all() and times.min() > 0


@pytest.mark.parametrize("seed", range(8))
def test_the_hazard_ratio_agrees_with_statsmodels(seed):
    arms = random_follow_up(seed), random_follow_up(seed + 100)
    value, variance = log_hazard_ratio(*arms)
    assert np.isclose(value, -log_hazard_ratio(*arms[::-1])[0]) and 0 < variance < np.inf
    if min(arm.events.sum() for arm in arms) > 3:
        treated = np.repeat([0.0, 1.0], [len(arm.times) for arm in arms])[:, None]
        times, events = (np.concatenate([getattr(arm, name) for arm in arms]) for name in ("times", "events"))
        cox = PHReg(times + 1, treated, events, ties="efron").fit()
        assert np.allclose([value, variance], [cox.params[0], cox.bse[0] ** 2], atol=1e-5)


CODINGS = [
    (False, True, None),
    (0.0, 1.0, None),
    ("No", "Yes", None),
    (1, 2, 2),
    (1, 2, "2"),
    (1, 0, 0),
    ("alive", "dead", "Dead"),
]


@pytest.mark.parametrize(("no", "yes", "value"), CODINGS)
def test_every_coding_gives_one_result_in_its_own_labels(no, yes, value):
    plain = OTSynth().fit(Sites(*frames(), **ROLES)).synthesize()
    coded = [frame.assign(died=frame["died"].map({0: no, 1: yes})) for frame in frames()]
    model = OTSynth().fit(Sites(*coded, **ROLES, event_value=value))
    pd.testing.assert_frame_equal(model.synthesize(), plain.assign(died=plain["died"].map({0: no, 1: yes})))
    pd.testing.assert_frame_equal(model.sites_.target_control, coded[2])
    assert evaluate(model.synthesize(), coded[1], "time").equals(evaluate(plain, frames()[1], "time"))


def changed(column, value, place=1):
    found = frames()
    found[place] = found[place].astype({column: object})
    found[place].loc[3, column] = value
    return [frame.infer_objects() for frame in found]


@pytest.mark.parametrize(
    ("given", "settings", "message"),
    [
        (changed("time", -1.0), {}, "'time' is negative in 1 rows of source_treated"),
        (changed("died", np.nan, 2), {}, "'died' is missing in 1 rows of target_control"),
        (changed("died", " "), {}, "'died' is missing in 1 rows of source_treated"),
        (changed("died", 9), {"missing": {"died": 9}}, "'died' is missing"),
        ([frame.assign(died=frame["died"] + 1) for frame in frames()], {}, "it holds 1, 2. Name it with event_value"),
        ([frame.assign(died=0) for frame in frames()], {}, "No row has an event"),
        ([frame.assign(time=0) for frame in frames()], {}, "must be a time"),
        (frames(), {"event_value": 2}, "event_value=2 is not in column 'died'"),
        (frames(), {"event": "dead"}, "no column 'dead'"),
        (frames(), {"event": "time"}, "cannot also be in event"),
        (frames(), {"event": ["died"]}, "one column"),
        (frames(), {"event": None, "event_value": 1}, "event_value needs event"),
        (frames(), {"direct_anchors": ["died"]}, "one role"),
        (frames(), {"bounds": {"time": (0, 9)}}, "takes no bounds"),
    ],
)
def test_bad_input_is_named(given, settings, message):
    with pytest.raises(ValueError, match=message):
        Sites(*given, **ROLES | settings)


def test_doubtful_codings_warn_and_clean_ones_do_not():
    with pytest.raises(ValueError, match="coded both ways round"):
        Sites(*(frame.rename(columns={"died": "cens"}) for frame in frames()), outcome="time", event="cens")
    with pytest.warns(DataWarning, match="competing event"):
        Sites(*changed("died", 2), **ROLES, event_value=1)
    with warnings.catch_warnings(action="error"):
        OTSynth().fit(Sites(*frames(), **ROLES)).synthesize()


OTHERS = [getattr(baselines, name)() for name in baselines.__all__ if getattr(baselines, name) not in CAPABLE]


@pytest.mark.parametrize("method", [*OTHERS, OTSynth.paper(), OTSynth(gamma=0.5)], ids=repr)
def test_a_method_that_cannot_handle_censoring_refuses(method):
    with pytest.raises(ValueError, match="cannot handle censored times"):
        method.fit(Sites(*frames(), **ROLES))


def test_without_an_event_column_the_hazard_ratio_sees_every_event():
    given = frames(ends=[np.inf] * 3)
    plain = baselines.HazardRatio().fit(Sites(*(frame[["time"]] for frame in given), outcome="time"))
    assert plain.synthesize()["time"].equals(baselines.HazardRatio().fit(Sites(*given, **ROLES)).synthesize()["time"])


@pytest.mark.parametrize("source", ["s1", None])
@pytest.mark.parametrize("method", CAPABLE)
def test_effects_are_those_of_the_synthetic_curve(method, source):
    roles = ROLES | {"quantile_anchors": ["age"], "direct_anchors": ["sex"]}
    sites = Sites.from_table(trial(), **DESIGN, source=source, target="s0", **roles)
    model = method().fit(sites)
    synthetic, effects = model.synthesize(), estimate_effects(model, horizon=1.5, **QUICK)
    assert list(synthetic) == ["age", "sex", "time", "died"] and synthetic["time"].min() > 0
    arms, slack = (synthetic, model.synthesize(arm="control")), 0.015 * model._has_posterior()  # a row's worth
    assert np.isclose(effects.table.loc["rmst", "estimate"], area(arms[0], 1.5) - area(arms[1], 1.5), atol=slack)
    assert np.isclose(effects.table.loc["survival", "estimate"], curve(arms[0], 1.5) - curve(arms[1], 1.5), atol=slack)
    assert list(effects.table.index[:3]) == ["rmst", "survival", "q10"]
    assert "q90" not in effects.table.index or method is baselines.NoEffect
    assert effects.prediction.index.equals(effects.table.index) and effects.prediction.notna().all(axis=None)
    assert (effects.prediction["lower"] <= effects.table["lower"]).all()
    assert effects.prediction.loc["rmst", "upper"] > effects.table.loc["rmst", "upper"]
    assert np.isclose(model.sources_["weight"].sum(), 1) and model.sources_["effect"].abs().max() < model.horizon_


@pytest.mark.parametrize("method", [OTSynth, baselines.ChangesInChanges, baselines.HazardRatio])
def test_unequal_follow_up_no_longer_reverses_the_effect(method):
    given = frames(3000, ends=(8, 1.5, 8), clock=lambda t: 30 * t**1.3)
    naive = OTSynth().fit(Sites(*(frame[["time"]] for frame in given), outcome="time")).synthesize()
    assert naive["time"].mean() < given[2]["time"].mean()
    synthetic, times = method().fit(Sites(*given, **ROLES)).synthesize(), np.linspace(0.1, 1.2, 12)
    assert np.abs(curve(synthetic, 30 * times**1.3) - np.exp(-times / 2)).max() < 0.04


def test_with_no_censoring_the_results_are_those_without_the_flag():
    given = frames(80, ends=[np.inf] * 3, columns=["age", "time", "died"])
    flagged = OTSynth(random_state=0).fit(Sites(*given, **ROLES, quantile_anchors=["age"]))
    plain = Sites(*(frame.drop(columns="died") for frame in given), outcome="time", quantile_anchors=["age"])
    plain = OTSynth(random_state=0).fit(plain)
    pd.testing.assert_frame_equal(flagged.synthesize(), plain.synthesize().assign(died=1))
    ours, theirs = (estimate_effects(model, **QUICK) for model in (flagged, plain))
    for name in "table", "prediction":
        assert np.allclose(getattr(ours, name).iloc[2:], getattr(theirs, name).iloc[1:])
    assert np.allclose(ours.prediction.loc["rmst"], theirs.prediction.loc["mean"])


def test_another_clock_at_the_target_changes_only_the_times():
    first, second = (
        OTSynth().fit(Sites(*frames(clock=clock), **ROLES, same_units=False)).synthesize()
        for clock in (lambda t: t, lambda t: 365 * t**2)
    )
    times = np.linspace(0.05, first["time"].max(), 30)[:-1]
    assert np.abs(curve(first, times) - curve(second, 365 * times**2)).max() <= 1.001 / len(first)


def test_a_later_horizon_is_refused_with_one_that_works():
    model = OTSynth().fit(Sites(*frames(1000, ends=(1, 1, 9)), **ROLES))
    assert 0.7 < model.horizon_ < 1.3 and model.synthesize()["time"].max() == model.horizon_
    with pytest.raises(ValueError, match="horizon=2 is beyond") as caught:
        estimate_effects(model, horizon=2)
    stated = re.search(r"beyond ([\d.]+),", str(caught.value))[1]
    assert estimate_effects(model, horizon=float(stated), **QUICK).horizon == float(stated)
    default = estimate_effects(model, **QUICK)
    assert default.horizon == model.horizon_ and f"horizon of {stated}" in repr(default)
    for setting in {"horizon": 0}, {"horizon": "1"}, {"horizon": np.nan}, {"threshold": 2}:
        with pytest.raises(ValueError, match=next(iter(setting))):
            estimate_effects(model, **setting)
    with pytest.raises(ValueError, match="horizon needs"):
        estimate_effects(OTSynth().fit(Sites(*frames(columns=["time"]), outcome="time")), horizon=1)


@pytest.mark.parametrize("seed", range(24))
def test_awkward_samples_give_valid_results(seed):
    """Few rows, few or no events in one sample, ties and times of zero."""
    rng = np.random.default_rng(seed)
    given = frames(rng.integers(10, 40), seed, rng.choice([0.3, 3, np.inf], 3), columns=["age", "time", "died"])
    given = [frame.assign(time=(20 * frame["time"]).round(seed % 2 * 6)) for frame in given]
    if seed % 4 < 3:
        given[seed % 4]["died"] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        sites = Sites(*given, **ROLES, same_units=[None, True, False][seed % 3])
        for method in OTSynth, baselines.HazardRatio:
            model = method().fit(sites)
            assert model.synthesize()["time"].between(1e-12, model.horizon_).all()
            effects = estimate_effects(model, **QUICK)
            assert np.isfinite(effects.prediction).all(axis=None)
            wide = effects.table["upper"] > effects.table["lower"]
            assert wide["survival"] and (wide["rmst"] or effects.horizon <= effects.synthetic.min())


def test_times_on_a_grid_stay_on_it():
    given = [frame.assign(time=np.ceil(4 * frame["time"])) for frame in frames()]
    times = OTSynth().fit(Sites(*given, **ROLES)).synthesize()["time"]
    assert (times == times.round()).all()


def test_covariates_keep_their_link_to_the_time():
    given = frames(90, ends=(4, 3, 4), columns=["age", "time", "died"])
    synthetic = OTSynth(random_state=0).fit(Sites(*given, **ROLES, quantile_anchors=["age"])).synthesize()
    ours, real = (PHReg(f["time"], f[["age"]], f["died"]).fit().params[0] for f in (synthetic, given[1]))
    assert real < -0.4 and abs(ours - real) < 0.25


def test_subgroups_thresholds_clusters_and_sensitivity():
    table = trial(n=90).assign(ward=lambda rows: rows.index // 3)
    sites = Sites.from_table(table, **DESIGN, target="s0", **ROLES, direct_anchors=["sex"], cluster="ward")
    effects = estimate_effects(model := OTSynth().fit(sites), by="sex", threshold=1, **QUICK)
    assert effects.horizon < model.horizon_ and effects.table.index[-1] == "share_above"
    assert (effects.subgroups.xs("rmst", level="effect")["estimate"] > 0).all()
    with pytest.raises(ValueError, match="in the subgroup 'sex = "):
        estimate_effects(model, by="sex", horizon=model.horizon_)
    assert np.isclose(sensitivity(effects).tipping.loc["rmst", "sign"], effects.table.loc["rmst", "estimate"])


def test_combined_sources_keep_their_clocks_and_codings():
    control, treated, target = frames()
    days = [
        frame.assign(time=365 * frame["time"], died=frame["died"].map({0: "no", 1: "yes"})) for frame in frames(seed=1)
    ]
    parts = {"years": Sites(control, treated, target, **ROLES), "days": Sites(*days[:2], target, **ROLES)}
    model = OTSynth().fit(Sites.combine(parts))
    assert model.sources_["same_units"].tolist() == [True, False] and model.sources_["weight"].min() > 0.2
    assert abs(curve(model.synthesize(), 1.0) - np.exp(-0.5)) < 0.1
    mapped = model.transform(days[1], source="days")
    inside = mapped["time"] < mapped["time"].max()
    assert (mapped["died"] == (days[1]["died"] == "yes"))[inside].all() and mapped["time"].min() > 0
    with pytest.raises(ValueError, match="differ in event"):
        Sites.combine([parts["years"], Sites(control, treated, target, outcome="time")])


def test_transform_gives_the_curve_that_synthesize_does():
    given = frames(600, clock=lambda t: 12 * t**1.2)
    model = OTSynth().fit(Sites(*given, **ROLES))
    times = np.linspace(0, 0.9 * model.horizon_, 20)
    assert np.abs(curve(model.transform(given[1]), times) - curve(model.synthesize(), times)).max() < 0.02
    with pytest.raises(ValueError, match="no column 'died'"):
        model.transform(given[1][["time"]])


@pytest.mark.parametrize("source", ["s1", None])
def test_a_saved_model_keeps_its_follow_up(tmp_path, source):
    table = trial().assign(died=lambda rows: rows["died"].map({0: "alive", 1: "dead"}))
    sites = Sites.from_table(table, **DESIGN, source=source, target="s0", **ROLES, event_value="dead")
    model = OTSynth().fit(sites)
    model.save(tmp_path / "whole", include_data=True)
    model.save(tmp_path / "bare")
    whole, bare = OTSynth.load(tmp_path / "whole"), OTSynth.load(tmp_path / "bare")
    pd.testing.assert_frame_equal(whole.synthesize(), model.synthesize())
    pd.testing.assert_frame_equal(estimate_effects(whole, **QUICK).table, estimate_effects(model, **QUICK).table)
    pd.testing.assert_frame_equal(bare.transform(table, "s1"), model.transform(table, "s1"))
    assert bare.horizon_ == model.horizon_


def test_scores_agree_with_scipy():
    control, treated, _ = frames(columns=["age", "time", "died"])
    scores, times = evaluate(control, treated, "time", event="died", horizon=2), np.arange(0.0005, 2, 0.001)
    assert np.isclose(scores["curve_gap"], np.abs(curve(control, times) - curve(treated, times)).mean(), atol=1e-3)
    assert np.isclose(scores["rmst_error"], area(treated, 2) - area(control, 2))
    assert np.isclose(
        scores["features_w1"], stats.wasserstein_distance(control["age"], treated["age"]) / treated["age"].std(ddof=0)
    )
    with pytest.raises(ValueError, match="horizon=5 is beyond"):
        evaluate(control, treated, "time", event="died", horizon=5)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_backtest_scores_curves(pooled):
    table = trial(3)
    scores = backtest(table, **DESIGN, **ROLES, pooled=pooled, horizon=1.5)
    assert list(scores["method"].unique()) == [method.__name__ for method in CAPABLE] and (scores["error"] == "").all()
    assert list(scores.columns[3:5]) == ["curve_gap", "noise_curve_gap"] and "w1" not in scores
    arms = dict(list(table[table["site"] == "s2"].groupby("arm")))
    ours = scores.query("method == 'NoEffect' and target == 's2'")["rmst_error"]
    assert np.allclose(ours, abs(area(arms[1], 1.5) - area(arms[0], 1.5)))
    means = scores.groupby("method")["curve_gap"].mean()
    assert means["OTSynth"] < means["NoEffect"]


def test_a_backtest_reports_refusals():
    with pytest.warns(UserWarning, match="cannot handle censored"):
        scores = backtest(trial(2), **DESIGN, **ROLES, methods={"shift": baselines.MeanShift()})
    assert scores["curve_gap"].isna().all()
    with pytest.raises(ValueError, match="horizon=50 is beyond"):
        backtest(trial(2), **DESIGN, **ROLES, horizon=50)


def test_sources_that_are_alike_still_carry_the_targets_level():
    """With no effect the answer is the target's own curve, however far that is from the sources'."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(6):
        target, arms = sample(rng, 2000, 0.6), [sample(rng, 2000) for _ in range(6)]
        parts = [Sites(*arms[i : i + 2], target, same_units=True, **ROLES) for i in (0, 2, 4)]
        model = OTSynth(random_state=0).fit(Sites.combine(parts))
        start, found, end = (area(rows, 1.5) for rows in (pd.concat(arms), model.synthesize(), target))
        shares.append((found - start) / (end - start))
    assert np.mean(shares) == pytest.approx(1, abs=0.03)
