"""The hierarchical model and meta-analysis, against dense algebra and published figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from otsynth_nb import Sites
from otsynth_nb.baselines import MetaAnalysis
from otsynth_nb.method.pooling.hierarchy import Summaries, Unknowns, conditional_weights

VAGUE = 1e6


def dense(data, site, effect, variation, carry):
    """The prediction and the log likelihood, from the covariance of all the summaries."""
    k = len(data.shared)
    origin = np.average(data.values[:k], axis=0, weights=1 / (data.noise[:k] + data.shared))
    place = np.r_[np.arange(k), np.arange(k), k, k]
    treated = np.r_[np.zeros(k), np.ones(k), 0, 1]
    load, same = np.where(treated, carry, 1), place[:, None] == place
    covariance = np.outer(load, load) * (VAGUE + site * same) + np.outer(treated, treated) * (effect + variation * same)
    covariance += same * np.r_[data.shared, 0][place]
    seen, centred = covariance[:-1, :-1] + np.diag(data.noise), data.values - origin
    prediction = origin + covariance[-1, :-1] @ np.linalg.solve(seen, centred)
    return prediction, np.sum(multivariate_normal(cov=seen).logpdf(centred.T))


@pytest.mark.parametrize(("k", "parts"), [(1, 1), (2, 3), (5, 2)])
def test_the_posterior_against_a_dense_gaussian(k, parts):
    rng = np.random.default_rng(k)
    data = Summaries(rng.normal(3, 1, (2 * k + 1, parts)), rng.uniform(0.05, 0.5, 2 * k + 1), rng.uniform(0, 0.3, k))
    draws = rng.uniform(0.1, 1.5, (4, 6, 1))
    weights, likelihoods = conditional_weights(data, Unknowns(*draws))
    predictions, expected = zip(*(dense(data, *draw) for draw in draws[:, :, 0].T), strict=True)
    assert_allclose(weights @ data.values, predictions, atol=1e-4)
    assert_allclose(likelihoods - likelihoods[0], np.subtract(expected, expected[0]), atol=1e-4)


# Colditz et al., JAMA 271 (1994): cases and non-cases of tuberculosis among the vaccinated, then among the controls
BCG = [
    (4, 119, 11, 128),
    (6, 300, 29, 274),
    (3, 228, 11, 209),
    (62, 13536, 248, 12619),
    (33, 5036, 47, 5761),
    (180, 1361, 372, 1079),
    (8, 2537, 10, 619),
    (505, 87886, 499, 87892),
    (29, 7470, 45, 7232),
    (17, 1699, 65, 1600),
    (186, 50448, 141, 27197),
    (5, 2493, 3, 2338),
    (27, 16886, 29, 17825),
]


def test_meta_analysis_gives_metafors_figures_for_the_bcg_trials():
    def arm(*counts):
        return pd.DataFrame({"y": np.repeat([1.0, 0.0], counts)})

    sites = Sites.combine([Sites(arm(*row[2:]), arm(*row[:2]), arm(1000, 1000), outcome="y") for row in BCG])
    model = MetaAnalysis().fit(sites)
    assert_allclose([model.effect_, model.standard_error_, model.tau2_], [-0.7145, 0.1798, 0.3132], atol=6e-5)
    assert_allclose(model.prediction_interval_, [-2.0084, 0.5793], atol=2e-4)
    assert model.synthesize()["y"].sum() == round(1000 * np.exp(-0.7145))
