"""Properties of `OTSynth()` on arrays and on simulated data."""

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance

from otsynth_nb import OTSynth, Sites, simulate_hospitals
from otsynth_nb.data.samples import Samples
from otsynth_nb.datasets.scenarios import simulate_scenario
from otsynth_nb.legacy.shrinkage import shrunk_quantile_map
from otsynth_nb.maps.block_coupling import block_coupling
from otsynth_nb.maps.calibration import quantile_map
from otsynth_nb.maps.selection import fit_default

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning"),
]


def error(synthetic, oracle):
    return wasserstein_distance(synthetic["y"], oracle["y"]) / oracle["y"].std()


@pytest.fixture(scope="module")
def regimes():
    sites, oracle, _ = simulate_hospitals("care_regimes", effect_scale=10, random_state=10_000)
    return OTSynth(random_state=0).fit(sites), sites, oracle


def test_the_network_carries_an_effect_that_a_quantile_map_cannot(regimes):
    model, sites, oracle = regimes
    plain = quantile_map(sites.samples.source_control[:, -1], sites.samples.target_control[:, -1])
    assert error(model.synthesize(), oracle) < 0.2 < 0.3 < error({"y": plain(sites.source_treated["y"])}, oracle)
    assert "network" in model.choice_ and set(model.loss_history_["stage"]) == {"pretraining", "trial", "alternation"}


def test_mapped_controls_have_the_targets_marginals(regimes):
    model, sites, _ = regimes
    mapped, target = model.transform(sites.source_control), sites.target_control
    errors = pd.Series({name: wasserstein_distance(mapped[name], target[name]) / target[name].std() for name in target})
    assert errors.drop("y").max() < 0.03 and errors["y"] < 0.06  # the outcome's last stage is the treated arm's


def test_an_image_ignores_its_batch_and_rises_with_the_outcome(regimes):
    model, sites, _ = regimes
    rows = sites.source_treated
    assert_allclose(model.transform(rows.iloc[[900, 3]]), model.synthesize().iloc[[900, 3]], atol=1e-8)
    lower, higher = model.transform(rows), model.transform(rows.assign(y=rows["y"] + 0.5))
    assert (higher["y"] > lower["y"]).all()
    assert_allclose(higher["acuity"].mean(), lower["acuity"].mean(), rtol=0.01)


def test_the_resampler_with_every_row_is_the_fit(regimes):
    model, sites, _ = regimes
    every = np.arange(1000)
    assert_allclose(model.map_.resampler(sites.samples)(every, every, every), model.synthesize()["y"])


def test_the_seed_fixes_the_fit_and_the_treated_rows_play_no_part_in_the_map():
    sites, _, _ = simulate_hospitals("care_regimes", n=160, random_state=10_001)
    other = Sites(
        sites.source_control,
        sites.source_treated.iloc[:20] * 3,
        sites.target_control,
        outcome="y",
        quantile_anchors=sites.quantile_anchors,
    )
    before = torch.get_rng_state()
    with torch.no_grad():
        first, second = (OTSynth(random_state=5).fit(each) for each in (sites, other))
    assert first.loss_history_.equals(second.loss_history_) and torch.equal(before, torch.get_rng_state())
    assert_array_equal(*(model._placebo(sites.samples) for model in (first, second)))


@pytest.mark.parametrize("scenario", ["assay", "by_sex", "reversed_score", "visits", "wide"])
def test_other_shapes(scenario):
    sites, _, true_map = simulate_scenario(scenario, n=1000, random_state=10_002)
    synthetic, truth = OTSynth(random_state=0).fit(sites).synthesize(), true_map(sites.source_treated)
    assert error(synthetic, truth) < 0.13 and list(synthetic) == list(truth)


@pytest.mark.parametrize("seed", range(40))
def test_any_shape_gives_finite_rows_and_a_valid_coupling(seed):
    rng = np.random.default_rng(seed)
    direct, quantile, others, target_others = rng.integers(0, 3, 4)
    n, m = rng.choice([3, 11, 60] if seed % 5 else [150, 171], 2)

    def draw(rows, width):
        kinds = [rng.normal(size=rows), np.full(rows, 0.1), rng.random(rows) < 0.1, rng.poisson(1, rows)]
        kinds.append(rng.standard_cauchy(rows) * 1e9)
        return np.column_stack([kinds[kind] for kind in rng.integers(5, size=width)]).astype(float)

    width = direct + quantile + 1
    samples = Samples(
        draw(n, width + others), draw(7, width + others), draw(m, width + target_others), direct, quantile
    )
    fit = fit_default(samples, rng=rng)
    images = fit.map(samples.source_treated)
    assert images.shape == (7, width + target_others) and np.isfinite(images).all()
    assert_array_equal(images[:, :direct], samples.source_treated[:, :direct])
    assert_allclose(fit.coupling.sum(axis=0), 1 / m)
    assert_allclose(fit.candidates["weight"].groupby("block").sum(), 1)


@pytest.mark.parametrize("seed", range(20))
def test_calibration_never_decreases(seed):
    rng = np.random.default_rng(seed)
    source, target = (rng.lognormal(size=rng.integers(3, 400)).round(rng.integers(4)) for _ in range(2))
    grid = np.sort(np.r_[np.linspace(-30, 60, 500), source])
    for calibration in quantile_map(source, target), shrunk_quantile_map(source, target, 1.0):
        assert np.diff(calibration(grid)).min() > -1e-9


@pytest.mark.parametrize(("n", "m"), [(90, 90), (3, 200), (200, 3), (77, 131)])
def test_blocks_on_a_line_lose_nothing(n, m):
    """On a line the best plan is monotone, so cutting at matching quantiles is exact."""
    rng = np.random.default_rng(n)
    source, target = rng.normal(size=(n, 1)), rng.normal(1, 2, size=(m, 1))
    cost = cdist(source, target)
    assert_allclose((block_coupling(source, target, rng, size=8) * cost).sum(), ot.emd2([], [], cost), rtol=1e-6)


def test_a_categorical_covariate_takes_the_targets_shares():
    rng = np.random.default_rng(0)

    def draw(levels, shares):
        return pd.DataFrame({"ward": rng.choice(levels, 140, p=shares), "y": rng.normal(size=140)})

    source, target = draw(list("abc"), [0.6, 0.3, 0.1]), draw(list("abde"), [0.1, 0.2, 0.3, 0.4])
    synthetic = OTSynth(random_state=0).fit(Sites(source, source, target, outcome="y")).synthesize()
    assert (synthetic["ward"].value_counts() - target["ward"].value_counts()).abs().max(skipna=False) <= 10
