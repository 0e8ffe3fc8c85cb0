"""The choice of map when rows carry weights, and when the outcome has ties."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import chi2, wasserstein_distance

from otsynth_nb.data.samples import Samples
from otsynth_nb.maps.comparison import misfit
from otsynth_nb.maps.selection import _fold, fit_default

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def draw(n, rng, age=0.0, effect=0.0):
    """A direct anchor, a quantile anchor and the outcome."""
    d, q, noise = rng.normal(size=(3, n))
    return np.column_stack([d + age, q, 0.5 * (d + age) + 0.5 * q + noise + effect])


def odds(rows, age):
    weights = np.exp(age * rows[:, 0])
    return weights / weights.mean()


def older_target(n, seed, true_map, age=0.6):
    """The source's rows are weighted to the target's ages."""
    rng = np.random.default_rng(seed)
    control, treated, target = draw(n, rng), draw(n, rng, effect=0.7), true_map(draw(n, rng, age))
    weights = odds(control, age), odds(treated, age), np.ones(n)
    return Samples(control, treated, target, n_direct=1, n_quantile=1, weights=weights)


def with_anchors(rows):
    return np.column_stack([rows[:, :2], rows @ [0.4, -0.7, 1]])


def marginal_weight(samples, seed=0):
    return fit_default(samples, rng=np.random.default_rng(seed)).map.raw.matrix[-1, -1]


def test_uneven_weights_leave_the_power_to_see_that_the_map_needs_covariates():
    """The largest weight is about 5, so a sample thinned to the target's mix would have some 60 rows."""
    assert np.mean([marginal_weight(older_target(300, seed, with_anchors), seed) for seed in range(10)]) < 0.1


def test_a_different_case_mix_alone_keeps_the_marginal_map():
    assert np.mean([marginal_weight(older_target(300, seed, lambda rows: rows), seed) for seed in range(20)]) > 0.93


def test_the_map_carries_the_effect_where_the_targets_columns_and_mix_differ():
    def panel(rows):
        return np.insert(with_anchors(rows), 2, np.sin(rows[:, 1]) + np.random.default_rng(0).normal(size=len(rows)), 1)

    samples, oracle = older_target(2000, 0, panel), panel(draw(50_000, np.random.default_rng(1), 0.6, 0.7))[:, -1]
    images = fit_default(samples, rng=np.random.default_rng(0)).map(samples.source_treated, spread=True)
    assert wasserstein_distance(images[:, -1], oracle, samples.weights[1]) < 0.12 * oracle.std()


def test_the_targets_weights_count_too():
    rng = np.random.default_rng(0)
    source, target = draw(2000, rng, age=0.6), draw(2000, rng)
    weights = np.ones(2000), np.ones(2000), odds(target, 0.6)
    fitted = fit_default(Samples(source, source, target, 1, 1, weights=weights), rng=rng).map
    assert abs(fitted(source)[:, -1].mean() - np.average(target[:, -1], weights=weights[2])) < 0.04


def test_weights_of_one_change_nothing():
    plain = replace(older_target(150, 0, with_anchors, age=0), weights=None)
    ones = replace(plain, weights=(np.ones(150),) * 3)
    assert_array_equal(
        *(fit_default(each, rng=np.random.default_rng(0)).map(plain.source_treated) for each in (plain, ones))
    )


@pytest.mark.parametrize("counted", [1, 2, 30, 150])
def test_rows_of_no_weight_are_harmless(counted):
    samples = older_target(300, 0, with_anchors)
    weights = (np.arange(300) < counted) * 300 / counted
    fit = fit_default(replace(samples, weights=(weights, *samples.weights[1:])), rng=np.random.default_rng(0))
    assert np.isfinite(fit.map(samples.source_treated)).all() and (len(fit.candidates) == 1) == (counted < 20)


@pytest.mark.parametrize("outcome", [lambda y: y, lambda y: y > 0.8, np.round], ids=["continuous", "binary", "ordinal"])
@pytest.mark.parametrize("age", [0, 0.6])
def test_the_misfit_of_a_right_map_is_at_most_chi_squared(outcome, age):
    rng, found = np.random.default_rng(0), []

    def fold(rows, weights):
        return _fold(np.column_stack([rows[:, :2], outcome(rows[:, 2])]), weights)

    for _ in range(30):
        ours = [fold(rows, odds(rows, age)) for rows in (draw(250, rng), draw(250, rng))]
        theirs = [fold(draw(250, rng, age), np.ones(250)) for _ in range(2)]
        copies = [(a.copies, b.copies) for a, b in zip(ours, theirs, strict=True)]
        found.append(misfit([a.scores for a in ours], [b.scores for b in theirs], copies))
    assert np.mean(found) < 18 and max(found) < chi2.isf(1e-4, 16)
