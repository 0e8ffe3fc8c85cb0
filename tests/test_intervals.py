"""Intervals that hold: subgroups, rare events, seeds, case mix, and the variation between sites."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, simulate_hospitals
from otsynth_nb.baselines import ChangesInChanges, MeanShift, SourceTreated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def lone(*samples, **options):
    return Sites(*(pd.DataFrame({"y": y}) for y in samples), outcome="y", **options)


def width(table):
    return table["upper"] - table["lower"]


@pytest.mark.parametrize("kind", [OTSynth, ChangesInChanges])
def test_a_difference_between_sites_within_a_subgroup_is_no_effect(kind):
    rng, means = np.random.default_rng(0), []
    for _ in range(10):
        sex = rng.integers(2, size=(3, 100))
        y = rng.normal(size=(3, 100)) + np.array([[0], [0], [1.0]]) * sex
        sites = Sites(
            *(pd.DataFrame({"sex": a, "y": b}) for a, b in zip(sex, y, strict=True)), outcome="y", direct_anchors="sex"
        )
        effects = estimate_effects(kind().fit(sites), by="sex", n_resamples=40, random_state=0)
        means.append(effects.subgroups.xs("mean", level="effect"))
    means = pd.concat(means)
    assert ((means["lower"] > 0) | (means["upper"] < 0)).sum() <= 2
    assert means.groupby("group")["estimate"].mean().abs().max() < 0.25


def test_the_interval_holds_the_estimate_and_follows_its_units():
    control, treated, target = np.random.default_rng(0).normal([[0], [-1.2], [0]], [[1], [1], [1.4]], (3, 40))
    plain, scaled = (
        estimate_effects(
            OTSynth().fit(lone(control, treated, unit * target, same_units=False)), n_resamples=40, random_state=0
        )
        for unit in (1, 100)
    )
    assert plain.table["estimate"].between(plain.table["lower"], plain.table["upper"], inclusive="neither").all()
    assert_allclose(scaled.table / 100, plain.table, atol=1e-6)
    assert_allclose(scaled.prediction / 100, plain.prediction, atol=1e-6)


def test_the_width_hardly_depends_on_the_seed_with_a_network():
    sites, widths = simulate_hospitals("care_regimes", effect_scale=10, random_state=0).sites, []
    for seed in range(2):
        model = OTSynth(random_state=seed).fit(sites)
        assert "network" in model.choice_
        widths.append(width(estimate_effects(model, n_resamples=120, random_state=seed).table)["mean"])
    assert max(widths) < 1.3 * min(widths)


@pytest.mark.parametrize("rates", [(0.3, 0.2, 0), (0, 0, 0), (0.2, 0, 0.2), (0, 0.2, 0.1), (1, 1, 1)])
@pytest.mark.parametrize("kind", [OTSynth, ChangesInChanges])
def test_a_sample_without_events_leaves_width_and_fails_a_check(rates, kind):
    model = kind().fit(lone(*(1.0 * (np.arange(60) < 60 * rate) for rate in rates)))
    effects = estimate_effects(model, threshold=0.5, n_resamples=40, random_state=0)
    assert (width(effects.table)[["mean", "share_above"]] > 0.04).all()
    assert not diagnose(model).table.loc["events", "passed"]


def test_limited_overlap_is_covered_and_named():
    sites = simulate_hospitals("limited_overlap", effect_scale=10, random_state=0).sites
    treated, untreated = (
        simulate_hospitals("limited_overlap", n=20_000, effect_scale=s, random_state=1).oracle for s in (10, 0)
    )
    model = OTSynth(random_state=0).fit(sites)
    effects, checks = estimate_effects(model, n_resamples=40, random_state=0), diagnose(model).table
    assert (
        effects.table.loc["mean", "lower"] < (treated["y"] - untreated["y"]).mean() < effects.table.loc["mean", "upper"]
    )
    assert not checks.loc["case_mix", "passed"] and checks.loc["case_mix", "message"].startswith("Limited overlap")
    assert "direction" not in checks.loc["anchor_agreement", "message"]


def test_the_prior_sets_the_prediction_interval_with_one_source():
    model = MeanShift().fit(lone(*np.random.default_rng(0).normal(0, 5, (3, 5000))))
    none, some = (estimate_effects(model, heterogeneity=scale, n_resamples=40, random_state=0) for scale in (0, 0.4))
    assert_allclose(none.prediction, none.table)
    rng = np.random.default_rng(1)
    reach = np.quantile(5 * 2**0.5 * 0.4 * rng.normal(size=200_000) * rng.normal(size=200_000), 0.975)
    assert some.table.equals(none.table) and width(some.prediction)["mean"] == pytest.approx(2 * reach, rel=0.03)
    with pytest.raises(ValueError, match="heterogeneity must"):
        estimate_effects(model, heterogeneity=-1)


def test_several_sources_estimate_the_variation():
    rng = np.random.default_rng(0)
    target, found = rng.normal(size=400), []
    for effects in np.full(10, 0.5), np.linspace(-0.2, 1.2, 10):
        sites = Sites.combine([lone(rng.normal(size=400), rng.normal(effect, 1, 400), target) for effect in effects])
        found.append(estimate_effects(MeanShift().fit(sites), n_resamples=40, random_state=0))
    assert found[0].heterogeneity < 0.08 and abs(found[1].heterogeneity - np.linspace(-0.2, 1.2, 10).std(ddof=1)) < 0.12
    assert width(found[1].prediction)["mean"] > 3 * width(found[0].prediction)["mean"]


def test_the_targets_noise_does_not_average_away_over_sources():
    rng = np.random.default_rng(0)
    target = rng.normal(size=50)
    sites = Sites.combine([lone(*rng.normal(size=(2, 500)), target) for _ in range(8)])
    table = estimate_effects(SourceTreated().fit(sites), n_resamples=200, random_state=0).table
    assert width(table)["mean"] == pytest.approx(2 * 2.01 * target.std(ddof=1) / 50**0.5, rel=0.15)


def test_checks_that_cannot_fail_are_not_counted():
    sites = simulate_hospitals(n=60, random_state=0).sites
    found = diagnose(OTSynth().fit(sites))
    idle = found.table.index[~found.table["applicable"]]
    assert set(idle) == {"control_alignment", "covariate_alignment", "anchor_order", "convergence"}
    assert (
        f"of {len(found.table) - 4} checks" in found.summary
        and "cannot tell whether the result is right" in found.summary
    )


def test_those_checks_fail_on_a_badly_trained_map():
    rash = {"pretrain_steps": 2, "learning_rate": 2.0, "rounds": 1, "round_steps": 2, "round_learning_rate": 2.0}
    model = OTSynth.paper(width=8, factorized=False, random_state=0, **rash)
    table = diagnose(model.fit(simulate_hospitals(n=100, random_state=0).sites)).table
    assert not table.loc[["convergence", "anchor_order", "control_alignment", "covariate_alignment"], "passed"].any()


@pytest.mark.parametrize("kind", [OTSynth, SourceTreated])
def test_variation_does_not_take_a_risk_below_zero(kind):
    model = kind().fit(lone(*(1.0 * (np.arange(400) < 400 * rate) for rate in (0.3, 0.1, 0.3))))
    lower, upper = estimate_effects(model, heterogeneity=1, n_resamples=40, random_state=0).prediction.iloc[0, 1:]
    assert lower == pytest.approx(-0.3, abs=0.03) and upper > 0.3  # the controls' risk is not known exactly
