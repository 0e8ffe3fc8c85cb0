"""The default invents no effect, and a small change in the data makes a small change in its answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from otsynth_nb import OTSynth, Sites, estimate_effects
from otsynth_nb.baselines import MeanShift
from otsynth_nb.screening.columns import DataWarning

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.filterwarnings("ignore::UserWarning")]


def bell(n):
    return norm.ppf((np.arange(n) + 0.5) / n)


def frame(sample):
    return sample if isinstance(sample, pd.DataFrame) else pd.DataFrame({"y": sample})


def fit(sources, target, **options):
    parts = [
        Sites(frame(control), frame(treated), frame(target), outcome="y", **options) for control, treated in sources
    ]
    return OTSynth(random_state=0).fit(Sites.combine(parts))


def first_row(sources, target, horizon=None, **options):
    return estimate_effects(fit(sources, target, **options), quantiles=0.5, horizon=horizon).prediction.iloc[0]


def followed(times, end):
    return pd.DataFrame({"y": np.minimum(times, end), "event": times <= end})


@pytest.mark.parametrize("level", [-3, -0.6, 0.3, 0.6, 1.5])
@pytest.mark.parametrize(("k", "n_target"), [(8, 30), (1, 30), (2, 500)])
def test_identical_arms_give_no_effect_at_any_level(k, n_target, level):
    rng = np.random.default_rng(k)
    model = fit([(y, y) for y in rng.normal(size=(k, 60))], rng.normal(level, 1, n_target))
    treated, control = (model.synthesize(arm=arm)["y"].mean() for arm in ("treated", "control"))
    assert abs(treated - control) < 0.05


@pytest.mark.parametrize("level", [-0.7, 0, 0.7])
def test_an_additive_effect_hardly_depends_on_the_targets_level(level):
    assert abs(first_row([(bell(100), bell(100) - 0.5)] * 3, bell(50) + level)["estimate"] + 0.5) < 0.1


@pytest.mark.parametrize("spread", [0.6, 2])
def test_a_shift_between_sites_moves_a_narrowed_or_widened_arm_as_far(spread):
    synthetic = fit([(bell(3000), spread * bell(3000))], bell(3000) + 1).synthesize()["y"]
    assert abs(synthetic.mean() - 1) < 0.12 and abs(synthetic.std() / spread - 1) < 0.06


def test_a_target_far_from_agreeing_sources_keeps_its_level():
    assert fit([(bell(60), bell(60))] * 8, bell(30) + 1.5).synthesize(arm="control")["y"].mean() > 1.25


def test_sources_that_disagree_widen_the_prediction():
    effects = np.array([-0.4, -0.15, 0, 0.15, 0.4])  # their standard deviation is 0.3
    model = fit([(bell(200), bell(200) + effect) for effect in effects], bell(200))
    found = estimate_effects(model, quantiles=0.5)
    assert 0.22 < found.heterogeneity < 0.38 and 0.55 < found.prediction.at["mean", "upper"] < 0.9


@pytest.mark.parametrize("horizon", [None, 3.0])
@pytest.mark.parametrize(("sample", "rank"), [(0, 30), (1, 50), (2, 70), (1, 99)])
def test_censoring_one_row_changes_little(sample, rank, horizon):
    samples = [
        followed(np.sort(y), np.inf) for y in np.random.default_rng(0).weibull(1.5, (3, 100)) * [[2], [3.5], [2.5]]
    ]
    before = first_row([samples[:2]], samples[2], horizon, event="event")
    samples[sample].loc[rank, "event"] = False
    after = first_row([samples[:2]], samples[2], horizon, event="event")
    assert_allclose(after, before, atol=0.05 * (before["upper"] - before["lower"]))


def test_top_coded_controls_do_not_inflate_the_outcomes():
    rng = np.random.default_rng(0)

    def earnings(n, level, cap=np.inf):
        return np.minimum((rng.random(n) < 0.75) * rng.lognormal(level, 0.9, n), cap)

    treated, target = earnings(200, 8.8), earnings(250, 8.5)
    for same_units in None, True, False:
        synthetic = fit([(earnings(3000, 9.8, 25_000), treated)], target, same_units=same_units).synthesize()["y"]
        assert synthetic.min() >= 0 and synthetic.max() < 3 * max(treated.max(), target.max())


def test_sources_without_events_count():
    rng, risks = np.random.default_rng(0), []
    for _ in range(6):
        *sources, target = (1.0 * (rng.random(size) < 0.01) for size in [(2, 40)] * 20 + [400])
        model = fit(sources, target)
        assert len(model.sources_) == 20
        risks.append([model.synthesize()["y"].mean(), np.concatenate([target, np.ravel(sources)]).mean()])
    assert_allclose(*np.mean(risks, axis=0), atol=0.003)


@pytest.mark.parametrize("same_units", [None, True, False])
def test_a_drug_that_helps_does_no_harm_at_a_target_without_events(same_units):
    control, treated = (followed(y, 2) for y in np.random.default_rng(0).exponential([[3], [6]], (2, 200)))
    model = fit([(control, treated)], followed(np.full(50, 9.0), 2), event="event", same_units=same_units)
    assert -0.005 < estimate_effects(model).table.at["survival", "estimate"] < 0.06


def test_a_refund_leaves_the_point_mass_at_zero():
    rng = np.random.default_rng(0)
    control, treated, target = (rng.random((3, 300)) < 0.6) * rng.lognormal([[6], [5.7], [6]], 1, (3, 300))
    before = fit([(control, treated)], target).synthesize()["y"]
    target[target.argmin()] = -0.01
    after = fit([(control, treated)], target).synthesize()["y"]
    assert (before == 0).mean() > 0.3 and abs((after == 0).mean() - (before == 0).mean()) < 0.015
    assert after.min() > -0.1 and after.mean() == pytest.approx(before.mean(), rel=0.02)


KINDS = {
    "normal": lambda z: z,
    "skewed": np.exp,
    "binary": lambda z: 1.0 * (z > 0.8),
    "count": lambda z: np.floor(np.exp(0.5 + 0.7 * z)),
    "zeros": lambda z: np.maximum(z, 0) ** 2,
    "capped": lambda z: np.minimum(50 + 10 * z, 60).round(),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_small_change_in_the_data_makes_a_small_change(kind, seed):
    """One row is dropped, copied, or drawn again, in each sample in turn."""
    rng = np.random.default_rng(seed)
    samples = list(KINDS[kind](rng.normal(rng.normal(0, 0.3, (5, 1)), 1, (5, 150))))

    def answer():
        return first_row([samples[:2], samples[2:4]], samples[4])

    before = answer()
    for place, change in (0, lambda y: y[1:]), (3, lambda y: np.r_[y, y[0]]), (4, lambda y: np.r_[y[-1], y[1:]]):
        samples[place] = change(samples[place])
        after, width = answer(), before["upper"] - before["lower"]
        assert abs(after["estimate"] - before["estimate"]) < 0.05 * width
        assert_allclose(after, before, atol=0.1 * width)
        before = after


@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_comes_from_the_same_draws(kind):
    control, treated, target = KINDS[kind](np.random.default_rng(0).normal([[0], [0.5], [0.2]], 1, (3, 400)))
    model, threshold = fit([(control, treated)], target), np.median(target)
    effects = estimate_effects(model, threshold=threshold, level=0.9)
    arms, table = effects.arms["estimate"], effects.table
    assert list(effects.draws) == list(table.index) == list(arms["treated"].index)
    assert_allclose(arms["treated"] - arms["control"], table["estimate"], atol=1e-12)
    ends = effects.draws[["mean", "share_above"]].quantile([0.05, 0.95]).T
    assert_allclose(ends, effects.prediction.loc[ends.index, ["lower", "upper"]], atol=0.005 * target.std())
    for arm in "control", "treated":
        y = model.synthesize(arm=arm)["y"]
        assert abs(y.mean() - arms[arm, "mean"]) < 0.01 * y.std()
        assert abs((y > threshold).mean() - arms[arm, "share_above"]) < 0.01
    if kind == "binary":
        assert effects.prediction.abs().max(axis=None) <= 1 and effects.arms.stack().between(0, 1).all()


def test_other_methods_give_the_observed_controls_and_their_own_draws():
    sites = Sites(frame(bell(80)), frame(bell(80) + 1), frame(2 * bell(50)), outcome="y")
    model = MeanShift().fit(sites)
    effects = estimate_effects(model, random_state=0)
    assert model.synthesize(arm="control").equals(sites.target_control)
    assert_allclose(effects.draws["mean"].quantile([0.025, 0.975]), effects.prediction.iloc[0, 1:], atol=0.2)
    with pytest.raises(ValueError, match="arm must be 'treated' or 'control'"):
        model.synthesize(arm="placebo")


def test_copies_in_one_cluster_count_once_in_the_estimate_too():
    samples = np.random.default_rng(0).normal([[0], [0.3], [0.3]], 1, (3, 60))
    copies = [pd.DataFrame({"y": y.repeat(8), "id": np.arange(60).repeat(8) + 100 * i}) for i, y in enumerate(samples)]
    plain, model = first_row([samples[:2]], samples[2]), fit([copies[:2]], copies[2], cluster="id")
    clustered, ignored = (estimate_effects(model, cluster=choice).prediction.iloc[0] for choice in (None, False))
    assert_allclose(clustered, plain, atol=0.04)
    assert abs(ignored["estimate"] - plain["estimate"]) > 2 * abs(clustered["estimate"] - plain["estimate"])


def test_clusters_that_span_both_arms_cancel():
    rng, widths = np.random.default_rng(0), []
    ward, level = np.arange(400) % 20, rng.normal(size=40)
    for offset in 0, 20:  # the treated are in the controls' wards, and then in others
        arms = [pd.DataFrame({"y": level[w] + rng.normal(size=400), "ward": w}) for w in (ward, ward + offset)]
        model = fit(
            [arms], pd.DataFrame({"y": bell(400), "ward": np.arange(400) + 100}), cluster="ward", same_units=False
        )
        widths.append(np.ptp(estimate_effects(model, heterogeneity=0).table.iloc[0, 1:]))
    assert widths[0] < 0.4 * widths[1]


def test_no_warning_but_about_the_data():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        estimate_effects(fit([(np.zeros(20), np.zeros(20)), (bell(20), bell(20) + 9)], bell(10)))


def test_one_large_trial_settles_its_own_effect_but_not_the_targets():
    effects = estimate_effects(fit([(bell(2000), bell(2000) + 0.25)], bell(2000)), quantiles=0.5)
    assert_allclose(effects.table.iloc[0, 1:], 0.25 + 1.96 * np.sqrt(2 / 2000) * np.array([-1, 1]), atol=0.025)
    assert effects.prediction.at["mean", "lower"] < 0
