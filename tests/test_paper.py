"""The published recipe: shapes of data, reproducibility, settings and refusals."""

import dataclasses

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from numpy.linalg import norm
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance
from sklearn.base import clone

from otsynth_nb import OTSynth, Sites
from otsynth_nb.baselines import CycleGAN
from otsynth_nb.data.samples import Samples, Scaler
from otsynth_nb.maps.anchors import fit_monotone_networks
from otsynth_nb.maps.published.criterion import distortion, graph_consistency
from otsynth_nb.maps.published.settings import PaperSettings
from otsynth_nb.maps.published.training import fit_paper
from otsynth_nb.maps.synthesis import GeneralSynthesis

pytestmark = pytest.mark.filterwarnings("ignore:Synthetic values lie outside")


def quick(**settings):
    small = {"width": 16, "pretrain_steps": 10, "rounds": 2, "round_steps": 3, "random_state": 0, "progress": False}
    return OTSynth.paper(**small | settings)


def fitted(samples, **settings):
    model = quick(**settings)
    model._fit(samples)
    return model


def draw(n_direct=1, n_quantile=1, source_only=1, target_only=1, n=40, m=31):
    rng, shared = np.random.default_rng(0), n_direct + n_quantile + 1
    source, treated = rng.normal(size=(2, n, shared + source_only))
    target = rng.gamma(2, size=(m, shared + target_only))
    target[:, :n_direct] = rng.normal(size=(m, n_direct))
    return Samples(source, treated, target, n_direct, n_quantile)


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame(rng.normal(size=(n, 3)), columns=["assay", "score", "y"]).assign(ward=rng.choice(list("abc"), n))
        for n in (40, 50, 40)
    ]
    return Sites(*tables, outcome="y", quantile_anchors=["assay"], direct_anchors=["ward"])


@pytest.mark.parametrize("factorized", [True, False])
@pytest.mark.parametrize(
    "columns", [(1, 1, 3, 1), (0, 2, 0, 2), (2, 0, 2, 0), (1, 1, 0, 0), (0, 0, 2, 2), (0, 0, 0, 2), (0, 0, 0, 0)]
)
def test_any_column_sets_align_the_outcome(columns, factorized):
    samples = draw(*columns)
    model = fitted(samples, factorized=factorized, pretrain_steps=40)
    source, target = samples.source_control, samples.target_control
    mapped = model.map_(source)
    assert mapped.shape == (len(source), target.shape[1]) and np.isfinite(mapped).all()
    rescaled = Scaler.fit(target[:, -1:]).restore(Scaler.fit(source[:, -1:]).standardise(source[:, -1:]))
    ours, untrained = (wasserstein_distance(rows[:, -1], target[:, -1]) for rows in (mapped, rescaled))
    assert ours < untrained
    plan = model.coupling_.toarray()
    assert np.allclose(plan.sum(axis=1), 1 / 40) and np.allclose(plan.sum(axis=0), 1 / 31)


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("constant_at", [["source_control"], ["target_control"], ["source_control", "target_control"]])
def test_constant_columns(column, constant_at):
    samples = draw()
    for name in constant_at:
        getattr(samples, name)[:, column] = 0.7
    image = fitted(samples, gamma=0.2, kappa=0.1).map_(samples.source_control)
    assert np.isfinite(image).all()
    if "target_control" in constant_at and column > 0:
        assert (image[:, column] == 0.7).all()


def test_identical_sites_give_nearly_the_identity():
    rows = draw(n=80).source_control
    model = fitted(Samples(rows, rows, rows, 1, 1), width=128, pretrain_steps=100, round_steps=50)
    assert np.abs(model.map_(rows) - rows).mean(axis=0).max() < 0.05
    assert (model.coupling_.row == model.coupling_.col).all()


def test_units_change_only_the_units():
    samples, scale = draw(), np.array([2.0**40, 2.0**-40, 4, 2.0**-30])
    arrays = samples.source_control, samples.source_treated, samples.target_control
    rescaled = Samples(*(rows * scale for rows in arrays), 1, 1)
    assert np.allclose(fitted(rescaled)._synthesize(rescaled) / scale, fitted(samples)._synthesize(samples))


def test_the_seed_decides_and_global_state_is_untouched(sites):
    state = torch.get_rng_state()
    with torch.no_grad():
        first = quick().fit(sites)
    assert torch.equal(state, torch.get_rng_state())
    assert first.synthesize().equals(clone(first).fit(sites).synthesize())
    assert not first.synthesize().equals(quick(random_state=1).fit(sites).synthesize())


@pytest.mark.parametrize("settings", [{}, {"factorized": False}, {"kappa": 0.1, "gamma": 0.1}])
def test_an_image_does_not_depend_on_its_batch(settings):
    samples = draw()
    model, rows = fitted(samples, **settings), samples.source_treated
    together = model.map_(rows)
    assert np.allclose(model.map_(rows[::-1])[::-1], together, rtol=0, atol=1e-9)
    assert np.allclose(model.map_(rows[35:36]), together[35], rtol=0, atol=1e-9)
    assert model.map_(rows[:0]).shape == (0, 4)


def test_the_fitted_map_holds_only_arrays_and_numbers():
    def leaves(part):
        if dataclasses.is_dataclass(part):
            part = tuple(vars(part).values())
        return [leaf for item in part for leaf in leaves(item)] if isinstance(part, tuple) else [part]

    found = leaves(fitted(draw(), gamma=0.2).map_)
    assert {type(leaf) for leaf in found} <= {np.ndarray, int, float, type(None)}
    assert {leaf.dtype for leaf in found if isinstance(leaf, np.ndarray)} == {np.dtype(float)}


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_the_history_reports_the_criterion(loss):
    samples = draw()
    model = fitted(samples, aid=False, round_learning_rate=1e-12, coupling_loss=loss)
    scaler, last = Scaler.fit(samples.target_control), model.loss_history_.iloc[-1]
    terms = scaler.standardise(model.map_(samples.source_control)), scaler.standardise(samples.target_control)
    expected = 0.8 * distortion(*terms, model.coupling_) + 0.2 * graph_consistency(*terms, model.coupling_)
    assert last["loss"] == pytest.approx(expected, abs=1e-3) and np.isnan(last["outcome_w1"])
    assert model.loss_history_["round"].tolist() == [0] * 10 + [1] * 3 + [2] * 3


def test_a_heavy_anchor_weight_decides_the_coupling(sites):
    def agreement(weights):
        plan = quick(anchor_weights=weights).fit(sites).coupling_
        source, target = sites.source_control["ward"].to_numpy(), sites.target_control["ward"].to_numpy()
        return plan.data[source[plan.row] == target[plan.col]].sum()

    shares = [table["ward"].value_counts(normalize=True) for table in (sites.source_control, sites.target_control)]
    assert agreement({"ward": 1000}) == pytest.approx(pd.concat(shares, axis=1).min(axis=1).sum())
    assert agreement({"ward": 0}) < 0.6


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("columns", [2, 3, 10])  # at 10, the heights form a square matrix
def test_anchors_fitted_together_equal_anchors_fitted_alone(columns, order):
    rng = np.random.default_rng(0)
    source = np.asarray(rng.normal(size=(120, columns)), order=order)
    target = np.asarray(rng.gamma(np.arange(1, columns + 1), size=(90, columns)), order=order)
    together, untrained = (fit_monotone_networks(source, target, steps)(source) for steps in (100, 0))
    for j in range(columns):
        alone = fit_monotone_networks(source[:, [j]], target[:, [j]])(source[:, [j]])
        assert np.allclose(together[:, [j]], alone, rtol=0, atol=1e-9)
        trained, start = (wasserstein_distance(image[:, j], target[:, j]) for image in (together, untrained))
        assert trained < start


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("model", [quick(), quick(factorized=False), CycleGAN(epochs=2)])
def test_a_fused_optimiser_sees_gradients_laid_out_as_its_parameters(model, order, monkeypatch):
    """It pairs them by place in memory, and does not check."""
    fused, step = [], torch._fused_adam_

    def check(parameters, gradients, means, *others, **settings):
        for parts in zip(parameters, gradients, means, strict=True):
            fused.append(len({part.squeeze().stride() for part in parts}) == 1)
        step(parameters, gradients, means, *others, **settings)

    monkeypatch.setattr(torch, "_fused_adam_", check)
    samples = draw(2, 3, 2, 4, n=160, m=150)
    arrays = samples.source_control, samples.source_treated, samples.target_control
    clone(model)._fit(Samples(*(np.asarray(rows, order=order) for rows in arrays), 2, 3))
    assert fused and all(fused)


@pytest.mark.parametrize("m", [40, 31])
def test_the_first_coupling_is_pots_for_the_weighted_anchors(m):
    samples, weights = draw(2, 2, 3, 1, m=m), np.array([3, 0.2, 0, 1])
    settings = PaperSettings(width=8, pretrain_steps=2, rounds=1, round_steps=0, rho=0.1)
    fit = fit_paper(samples, settings, rng=np.random.default_rng(0), anchor_weights=weights, progress=False)
    mapped, target = map(fit.map.target.standardise, (fit.map(samples.source_control), samples.target_control))
    cost = np.abs(mapped[:, None, :4] - target[:, :4]) @ weights
    stock = ot.gromov.fused_gromov_wasserstein(cost, cdist(mapped, mapped), cdist(target, target), alpha=0.1)
    assert np.allclose(fit.coupling.toarray(), stock)


@pytest.mark.parametrize("m", [40, 31])
def test_general_synthesis_minimises_its_formula(m):
    samples, weights = draw(2, 1, 3, 1, m=m), np.array([2, 0.1, 0.7])
    settings = PaperSettings(width=8, pretrain_steps=5, rounds=1, round_steps=0)
    fit = fit_paper(samples, settings, rng=np.random.default_rng(0), progress=False)
    scale, plan, rows = fit.map.target.standardise, fit.coupling.toarray(), samples.source_treated[:3]
    mapped, target = scale(fit.map(samples.source_control)), scale(samples.target_control)

    def objective(point, image):
        geometry = np.vdot(plan, np.abs(norm(mapped - image, axis=1)[:, None] - norm(target - point, axis=1)))
        return 0.75 * geometry + 0.15 * np.abs(point - image)[:3] @ weights + 0.1 * norm(point - image)

    found = GeneralSynthesis.fit(fit, samples, 0.15, 0.1, weights)(rows)
    for point, image in zip(scale(found), scale(fit.map(rows)), strict=True):
        polished = minimize(objective, point, args=(image,), method="Nelder-Mead")
        assert objective(point, image) < polished.fun + 1e-3
    assert not np.allclose(found, fit.map(rows), atol=0.01)


def test_tied_anchors_keep_their_levels():
    source, target = np.repeat([0.0, 1, 2], [30, 40, 30]), np.repeat([-1.0, 5, 6], [20, 45, 25])
    network = fit_monotone_networks(source[:, None], target[:, None])
    assert np.allclose(network(np.array([[0.0], [1], [2], [4]]))[:, 0], [-1, 5, 6, 8])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 1.5}, "rho must be"),
        ({"graph_weight": np.nan}, "graph_weight must be"),
        ({"rounds": 0}, "rounds must be"),
        ({"width": 2.5}, "width must be"),
        ({"learning_rate": "fast"}, "learning_rate must be"),
        ({"learning_rate": 1e30}, "diverged"),
        ({"learning_rate": 1e30, "pretrain_steps": 1}, "diverged"),
        ({"round_learning_rate": 1e30, "rounds": 1, "round_steps": 1}, "diverged"),
        ({"aid": "no"}, "aid must be"),
        ({"coupling_loss": "kl"}, "coupling_loss must be"),
        ({"kappa": 0.5}, "add up to at most 1"),
        ({"gamma": -1}, "kappa and gamma"),
        ({"device": "abacus"}, "device='abacus'"),
        ({"random_state": "seven"}, "random_state must be"),
        ({"anchor_weights": {"score": 1}}, "'score', which is not an anchor"),
        ({"anchor_weights": {"assay": -1}}, "'assay' the weight -1"),
        ({"anchor_weights": [1, 2]}, "must map anchor names"),
    ],
)
def test_bad_settings_are_refused_by_name(sites, settings, message):
    with pytest.raises(ValueError, match=message):
        quick(**settings).fit(sites)


def test_an_unknown_recipe_is_refused(sites):
    with pytest.raises(ValueError, match="Unknown recipe 'best'"):
        OTSynth(recipe="best").fit(sites)


def test_too_many_rows_are_refused_before_any_work():
    rows = np.broadcast_to(np.nan, (1_000_000, 2))  # any arithmetic on these would fail in another way
    with pytest.raises(ValueError, match=r"1,000,000 rows in source_control.*Use OTSynth\(\)"):
        fitted(Samples(rows, rows, rows))
