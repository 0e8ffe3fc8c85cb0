"""The sensitivity bounds hold for any law within epsilon, and a law that attains them can be built."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import wasserstein_distance

from otsynth_nb import Sites, estimate_effects, sensitivity
from otsynth_nb.baselines import SourceTreated


@pytest.fixture(scope="module", params=[1, -1])
def effects(request):
    rng = np.random.default_rng(0)
    frames = (pd.DataFrame({"y": request.param * (rng.gamma(2, 3, 2001) + shift)}) for shift in (0, 2, 0))
    return estimate_effects(SourceTreated().fit(Sites(*frames, outcome="y")), n_resamples=40, random_state=0)


def summary(y):
    return np.array([y.mean(), *np.quantile(y, [0.1, 0.25, 0.5, 0.75, 0.9])])


def test_bounds_hold_for_distorted_laws(effects):
    rng, y = np.random.default_rng(1), effects.synthetic
    for _ in range(20):
        truth = y + rng.normal(0, 3) * (abs(y - rng.choice(y)) < rng.uniform(0.5, 8))
        table = sensitivity(effects, wasserstein_distance(y, truth) + 1e-9).table
        true_effects = summary(truth) - summary(effects.controls)
        assert (table["lower_bound"] <= true_effects).all() and (true_effects <= table["upper_bound"]).all()


@pytest.mark.parametrize("epsilon", [0.1, 30])
def test_quantile_bounds_are_attained(effects, epsilon):
    row, y = sensitivity(effects, epsilon).table.loc[("q25", epsilon)], effects.synthetic
    quartile, base = np.quantile(y, 0.25), np.quantile(effects.controls, 0.25)
    raised = np.where(y >= quartile, np.maximum(y, base + row["upper_bound"]), y)
    lowered = np.where(y <= quartile, np.minimum(y, base + row["lower_bound"]), y)
    assert np.allclose([wasserstein_distance(y, moved) for moved in (raised, lowered)], epsilon, rtol=0.01)


def test_bounds_touch_zero_at_the_tipping_points(effects):
    for name, row in sensitivity(effects, standardised=True).tipping.iterrows():
        table = sensitivity(effects, row[["significance", "sign"]] * effects.controls.std()).table.loc[name]
        assert table[["lower", "upper"]].iloc[0].abs().min() == pytest.approx(0, abs=1e-9)
        assert table[["lower_bound", "upper_bound"]].iloc[1].abs().min() == pytest.approx(0, abs=1e-9)


def test_no_error_gives_back_the_effects(effects):
    table = sensitivity(effects, 0).table
    assert np.allclose(table[["lower_bound", "upper_bound", "lower", "upper"]], effects.table.iloc[:, [0, 0, 1, 2]])


def test_a_tied_quantile_moves_only_once_its_ties_have():
    frames = (pd.DataFrame({"y": np.arange(1000) < events}) for events in (300, 800, 300))
    result = sensitivity(SourceTreated().fit(Sites(*frames, outcome="y")), [0, 0.15])
    assert np.allclose(result.table.loc["q50", "lower_bound"], [1, 0.5], atol=0.01)
    assert np.allclose(result.tipping.loc[["mean", "q50", "q90"], "sign"], [0.5, 0.3, 0], atol=0.002)


@pytest.mark.parametrize("epsilon", [-1, [], np.inf, "small"])
def test_bad_epsilon_is_refused(effects, epsilon):
    with pytest.raises(ValueError, match="epsilon"):
        sensitivity(effects, epsilon)


def test_several_sources_are_bounded_as_their_pooled_sample():
    rng = np.random.default_rng(0)
    control, target, *treated = (pd.DataFrame({"y": rng.normal(shift, 1, 80)}) for shift in (0, 0, 1, 3))
    model = SourceTreated().fit(Sites.combine([Sites(control, arm, target, outcome="y") for arm in treated]))
    pooled = model.sources_["weight"] @ model.sources_["effect"]
    assert sensitivity(model).tipping.loc["mean", "sign"] == pytest.approx(pooled)
