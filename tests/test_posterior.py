"""The posterior against dense algebra and brute force, and the model's page against the code."""

import json
import re
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import softmax
from scipy.stats import multivariate_normal
from statsmodels.miscmodels.ordinal_model import OrderedModel

from otsynth_nb.data.samples import Samples
from otsynth_nb.method.steps import Study
from otsynth_nb.pooling.posterior import each_alone, pool, size_and_narrowing
from otsynth_nb.pooling.priors import N_UNKNOWNS, PRIORS, Unknowns, unknowns_at
from otsynth_nb.pooling.sites import conditional, map_covariance
from otsynth_nb.summaries.likelihood import basis


def summaries_of(k, seed, n=80):
    rng = np.random.default_rng(seed)

    def arm(level):
        x = rng.normal(level / 2, 1, n)
        return np.c_[x, level + 0.6 * x + rng.normal(size=n)]

    target = arm(0.5)
    sources = [Samples(arm(0), arm(0) + [0, 0.8], target, n_quantile=1, same_units=i != 1) for i in range(k)]
    return Study.of(sources).summaries()


def dense(summaries, r, u):
    """The model's page, as one normal distribution over every arm of every site. The target comes last."""
    k, level = len(summaries.sources), np.eye(5)[0]

    def process(weights, treated):
        scale = np.repeat([1, treated], 5)
        return map_covariance(summaries.link.centres, weights, 1.1) * np.outer(scale, scale)

    def on_treated(first, rest):
        return np.diag(np.r_[np.zeros(5), first, rest * np.array([1, 0.7, 0.45, 0.3])] ** 2)

    common = process((9, 0.02, 0.02), r) + on_treated(u.effect, u.shape)
    site = process((u.offset**2, 0.4 * u.distortion**2, u.distortion**2), r)
    site += u.patients**2 * process((1, 0, 0.4), r * u.carry)
    own, blocks, seen = on_treated(u.variation, u.shape_variation), [], []
    for source in summaries.sources:
        blocks.append(site + own + (1 - source.recorded) ** 2 * process((1, 0.4, 1), r) + source.covariance)
        seen.append(source.coefficients + np.kron(source.recorded * u.case_mix * source.case_mix * [1, u.carry], level))
    whole = np.kron(np.ones((k + 1, k + 1)), common) + block_diag(*blocks, u.apart**2 * site)
    seen = np.concatenate([*seen, summaries.target.coefficients])
    covariance = whole[:-5, :-5] + block_diag(np.zeros((10 * k, 10 * k)), summaries.target.covariance)
    shares = np.array([np.linalg.inv(block)[5, 5] for block in blocks])
    shares /= shares.sum()
    cross = np.c_[whole[:-5, -10:], np.vstack([*np.multiply.outer(shares, own[:, 5:]), np.zeros((5, 5))])]
    prior, gain = block_diag(whole[-10:, -10:], shares @ shares * own[5:, 5:]), np.linalg.solve(covariance, cross).T
    return multivariate_normal(cov=covariance).logpdf(seen), gain @ seen, prior - gain @ cross


@pytest.mark.parametrize("k", [1, 2, 5])
def test_the_closed_form_against_one_large_normal(k):
    summaries = summaries_of(k, k)
    unknowns = unknowns_at(np.random.default_rng(k).normal(0.3, 1, (6, N_UNKNOWNS)), 0.9, PRIORS)
    found = conditional(summaries, 1.3, unknowns, PRIORS)
    logs, means, covariances = zip(*(dense(summaries, 1.3, Unknowns(*u)) for u in np.transpose(unknowns)), strict=True)
    assert_allclose(np.diff(found.log_likelihood), np.diff(logs), atol=1e-6)
    assert_allclose(found.means, means, atol=1e-7)
    assert_allclose(found.covariances, covariances, atol=1e-7)


def test_a_maps_covariance_against_quadrature():
    t, weights = hermegauss(60)
    x, projection = np.r_[t, 1.5 + t], np.kron(np.eye(2), basis(t) * (weights / weights.sum())[:, None])
    kernel = 0.5 + 0.1 * np.outer(x, x) + np.exp(-((x[:, None] - x) ** 2) / 2 / 1.1**2)
    assert_allclose(
        map_covariance(np.array([0, 1.5]), (0.5, 0.1, 1), 1.1), projection.T @ kernel @ projection, atol=0.015
    )


@pytest.mark.parametrize("k", [1, 4])
def test_the_adaptive_sampler_against_many_draws_of_the_prior(k):
    summaries, rng = summaries_of(k, 0), np.random.default_rng(0)
    size, narrowing = size_and_narrowing(summaries, PRIORS)
    plain = conditional(summaries, narrowing, unknowns_at(rng.normal(size=(8000, N_UNKNOWNS)), size, PRIORS), PRIORS)
    which, contrast = rng.choice(8000, 100_000, p=softmax(plain.log_likelihood)), np.eye(15)[5] - np.eye(15)[0]
    posterior = pool(summaries)
    variances = plain.covariances @ contrast @ contrast + plain.own[:, 0] ** 2 + posterior.unseen**2
    expected = rng.normal((plain.means @ contrast)[which], np.sqrt(variances[which]))
    draws, levels = posterior.draws(), [0.025, 0.5, 0.975]
    found = (draws.treated - draws.control)[:, 0]
    assert_allclose(np.quantile(found, levels), np.quantile(expected, levels), atol=0.25 * expected.std())


def test_a_ratings_effect_agrees_with_ordinal_probit_regression():
    ratings = np.random.default_rng(0).normal([[0], [0.6], [0]], 1, (3, 1500)).round().clip(-2, 2)
    summaries = Study.of([Samples(*ratings[..., None])]).summaries()
    (alone,), _ = each_alone(summaries, pool(summaries))
    theirs = OrderedModel(ratings[:2].ravel(), np.repeat([0.0, 1], 1500)[:, None]).fit(method="bfgs", disp=False)
    draws = alone.draws()
    assert np.diff(alone.estimate[:, 0])[0] == pytest.approx(theirs.params[0], abs=0.04)
    assert (draws.treated - draws.control)[:, 0].std() == pytest.approx(theirs.bse[0], rel=0.35)


def test_the_models_page_lists_every_prior_with_its_value():
    cells = json.loads((Path(__file__).parents[1] / "nbs/theory/model.ipynb").read_text(encoding="utf-8"))["cells"]
    rows = re.findall(r"^\| `(\w+)` \|[^|]*\| ([-\d., ]+) \|", "".join(cells[0]["source"]), re.MULTILINE)
    listed = {name: [float(value) for value in values.split(",")] for name, values in rows}
    assert listed == {name: np.ravel(value).tolist() for name, value in asdict(PRIORS).items() if value is not None}
