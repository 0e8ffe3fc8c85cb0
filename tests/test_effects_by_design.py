"""Effects with an external control arm, sampling weights, confounders and summaries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from otsynth_nb import OTSynth, Sites, estimate_effects
from otsynth_nb.baselines import ChangesInChanges, MeanShift, SourceTreated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::otsynth_nb.screening.columns.DataWarning")


def arm(rng, kind, effect, n=100):
    rows = pd.DataFrame({"sex": np.arange(n) % 2, "y": rng.normal(effect, 1, n)})
    if kind == "time":
        return rows.assign(y=np.exp(rows.y).clip(upper=4), event=np.exp(rows.y) < 4)
    return rows.assign(y=rows.y > 0 if kind == "binary" else np.exp(rows.y / 3))


@pytest.mark.parametrize(
    ("method", "kind"), [(OTSynth, "continuous"), (OTSynth, "binary"), (OTSynth, "time"), (ChangesInChanges, "time")]
)
def test_predicting_the_controls_is_the_mirror_image(method, kind):
    rng = np.random.default_rng(0)
    sources, target = [(arm(rng, kind, 0, 80), arm(rng, kind, 0.6)) for _ in range(2)], arm(rng, kind, 0.5)
    roles = {"outcome": "y", "direct_anchors": "sex", "event": "event" if kind == "time" else None}
    ours = method().fit(Sites.combine([Sites(*pair, target, predict="control", **roles) for pair in sources]))
    theirs = method().fit(Sites.combine([Sites(*pair[::-1], target, **roles) for pair in sources]))
    options = {"threshold": "< 1", "by": "sex", "n_resamples": 40, "random_state": 0}
    true = estimate_effects(ours, benefit="higher", **options)
    mirror = estimate_effects(theirs, benefit="lower", **options)

    assert true.predict == "control" and true.table["estimate"].iloc[0] > 0 and (ours.sources_["effect"] > 0).all()
    assert ours.sources_[["controls", "treated"]].to_numpy().tolist() == [[80, 100]] * 2
    for name in "table", "prediction", "subgroups":
        assert_allclose(getattr(true, name), -getattr(mirror, name).iloc[:, [0, 2, 1]])
    assert_allclose(true.curve, -mirror.curve.iloc[:, [0, 2, 1, 4, 3]])
    assert_allclose(true.draws, -mirror.draws)
    assert_allclose(true.arms.loc["control"], mirror.arms.loc["treated"])
    assert_allclose(true.risks, mirror.risks[::-1])
    assert_allclose(true.medians, mirror.medians[::-1])
    ratios = [each.ratios.drop("nnt", errors="ignore") for each in (true, mirror)]
    assert len(ratios[0]) and np.allclose(ratios[0], 1 / ratios[1].iloc[:, [0, 2, 1]], rtol=0.02)
    assert true.probability_of_benefit == mirror.probability_of_benefit > 0.8 and true.nnt == mirror.nnt
    assert true.assurance(60) == pytest.approx(mirror.assurance(60)) and true.agreement == mirror.agreement
    assert_allclose(true.synthetic, mirror.synthetic)
    said = " ".join(true.notes)
    assert "no controls of its own" in said and "target's controls" not in said and "estimated controls" not in said


def surveyed(rng, effect, n=600):
    """The old are a fifth of the population and half of the sample. They lie 2 higher, and gain twice as much."""
    old = np.arange(n) % 2
    rows = {"age": old + rng.random(n), "y": 2 * old + effect * (1 + old) + rng.normal(size=n)}
    return pd.DataFrame(rows | {"w": np.where(old, 1.0, 4.0)})


def test_half_samples_give_the_weighted_means_and_their_sandwich_errors():
    rng = np.random.default_rng(0)
    frames = [surveyed(rng, effect) for effect in (0, 1, 0)]
    sites = Sites(*frames, outcome="y", quantile_anchors="age", weights="w")
    effects = estimate_effects(SourceTreated().fit(sites), by="age", n_resamples=200, random_state=0)
    means = [np.average(rows.y, weights=rows.w) for rows in frames]
    errors = [np.linalg.norm(rows.w * (rows.y - mean)) / rows.w.sum() for rows, mean in zip(frames, means, strict=True)]
    sides = np.array([0, -1.96, 1.96])
    assert_allclose(effects.table.loc["mean"], means[1] - means[2] + sides * np.hypot(*errors[1:]), atol=0.03)
    assert_allclose(effects.arms.loc["control", "mean"], means[2] + sides * errors[2], atol=0.02)
    assert effects.controls.mean() == pytest.approx(means[2], abs=0.01) and "weights 'w'" in " ".join(effects.notes)
    first = effects.subgroups.index[0][0]
    assert float(first.removeprefix("age <= ")) == pytest.approx(1 / 3 / 0.8, abs=0.06)


def test_sources_agree_once_they_are_weighted():
    rng = np.random.default_rng(0)
    frames = [surveyed(rng, 0) for _ in range(5)]
    frames[1] = frames[1].query("age < 1 or index % 8 == 1").assign(w=1.0)  # this arm was sampled fairly

    def p_value(columns, **options):
        parts = [Sites(*(frames[i][columns] for i in (k, k + 1, 4)), outcome="y", **options) for k in (0, 2)]
        return estimate_effects(MeanShift().fit(Sites.combine(parts)), n_resamples=40).agreement.p_value

    assert p_value(["y"]) < 0.001 and p_value(["y", "w"], weights="w") > 0.05


def test_a_subgroup_is_balanced_within_its_own_rows():
    """The ill are treated more often among men and less often among women, so overall the arms look alike."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"male": rng.integers(2, size=2400), "ill": rng.normal(size=2400)})
    treated = rng.random(2400) < expit(rows.ill * (2 * rows.male - 1))
    rows["y"] = rows.ill + 0.5 * rng.normal(size=2400)
    source, target = rows[:1800], rows[1800:]
    sites = Sites(
        source[~treated[:1800]], source[treated[:1800]], target, outcome="y", direct_anchors="male", confounders=["ill"]
    )
    effects = estimate_effects(OTSynth(random_state=0).fit(sites), by="male", quantiles=[])
    assert effects.subgroups["estimate"].abs().max() < 0.2 and "'ill' explain who was treated" in " ".join(
        effects.notes
    )


@pytest.mark.parametrize("method", [OTSynth, MeanShift])
def test_subgroups_leave_out_a_source_without_rows(method):
    rng = np.random.default_rng(0)
    arms = {("A", 0): 0, ("A", 1): 1, ("T", 0): 0}
    table = pd.concat(arm(rng, "continuous", shift).assign(site=site, arm=a) for (site, a), shift in arms.items())
    shared = pd.DataFrame({"site": "paper", "arm": [0, 1], "n": 90, "mean": [1.05, 1.45], "sd": [0.35, 0.5]})
    design = {"site": "site", "arm": "arm", "control": 0, "treated": 1, "target": "T", "outcome": "y"}

    def effects(rows, **options):
        model = method().fit(Sites.from_table(rows, direct_anchors="sex", **design, **options))
        return estimate_effects(model, by="sex", quantiles=[], n_resamples=100, random_state=0)

    mixed = effects(table, summaries=shared)
    assert_allclose(mixed.subgroups, effects(table).subgroups, atol=0.06)
    assert sum("'paper'" in note for note in mixed.notes) == 3 and mixed.agreement.df == 1
    with pytest.raises(ValueError, match="only summaries"):
        effects(table.query("site == 'T'"), summaries=shared)
