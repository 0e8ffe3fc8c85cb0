"""Each source's effect is finite whatever its arms hold, and pooling finds the best fit, not a nearby one."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.meta_analysis import effectsize_2proportions

from otsynth_nb.data.follow_up import FollowUp
from otsynth_nb.pooling.random_effects import log_hazard_ratio, log_risk_ratio, meta_analyse, standardised_difference

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("kind", [float, bool])
@pytest.mark.parametrize(("control", "treated"), list(product([0, 7, 20], [0, 7, 60])))
def test_risk_ratios_match_statsmodels(control, treated, kind):
    half = 0.5 * (control != 7 or treated != 7)
    counts = np.array([[treated + half], [60 + 2 * half], [control + half], [20 + 2 * half]])
    ours = log_risk_ratio((np.arange(20) < control).astype(kind), (np.arange(60) < treated).astype(kind))
    assert_allclose(ours, np.ravel(effectsize_2proportions(*counts, statistic="risk-ratio")), atol=1e-12)


def test_constant_and_eventless_arms_give_finite_effects_that_reverse_with_the_arms():
    values = [np.array(arm, dtype=float) for arm in ([1], [1] * 5, [2] * 3, [1, 2, 2])]
    times = [FollowUp(arm, np.full(len(arm), seen)) for arm in values for seen in (True, False)]
    for measure, arms in (standardised_difference, values), (log_risk_ratio, values), (log_hazard_ratio, times):
        pairs = np.array([[measure(first, second) for second in arms] for first in arms])
        effects, variances = pairs[..., 0], pairs[..., 1]
        assert np.isfinite(pairs).all() and (variances > 0).all()
        assert_allclose(effects, -effects.T, atol=1e-9)
        assert np.isfinite(meta_analyse(effects.ravel(), variances.ravel())[:3]).all()


def deviance(between, effects, variances):
    """From the likelihood of the differences from the first source, which is what REML maximizes."""
    differences = effects[1:] - effects[0]
    covariance = np.diag(variances[1:]) + variances[0] + np.multiply.outer(between, np.eye(len(differences)) + 1)
    return np.linalg.slogdet(covariance)[1] + np.linalg.inv(covariance) @ differences @ differences


def test_no_variance_between_sources_fits_better():
    rng = np.random.default_rng(0)
    for _ in range(300):
        variances = 10 ** rng.uniform(-4, 1, rng.integers(2, 8))
        effects = rng.standard_t(2, len(variances)) * variances**0.5
        best = deviance(np.r_[0, np.geomspace(1e-8, 1e5, 1000)], effects, variances).min()
        assert deviance(meta_analyse(effects, variances).between, effects, variances) < best + 1e-6


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_unit_does_not_matter(unit):
    effects = np.array([0.1, 0.9, 0.4, -0.2, 0.6])
    pooled = meta_analyse(effects * unit, np.full(5, 0.04 * unit**2))
    assert_allclose(pooled.between / unit**2, effects.var(ddof=1) - 0.04, rtol=1e-6)


def test_variances_of_zero_and_infinity():
    assert_allclose(meta_analyse(np.array([1.0, 2, 6]), np.zeros(3))[:3], [3, (7 / 3) ** 0.5, 7], rtol=1e-6)
    assert_allclose(meta_analyse(np.ones(2), np.zeros(2))[:3], [1, 0, 0], atol=1e-12)
    assert_allclose(meta_analyse(np.array([0, 0.1]), np.array([0, 1.0])).weights, [1, 0], atol=1e-9)
    assert_allclose(meta_analyse(np.array([1, 2, np.nan]), np.array([1, 1, np.inf])).weights, [0.5, 0.5, 0])
    for effect, variance in (np.nan, 1), (1, np.nan), (1, -1), (1, np.inf):
        with pytest.raises(ValueError, match="must be finite"):
            meta_analyse(np.array([effect]), np.array([variance]))
