"""What the default recipe believes: units, evidence, covariates and the outcome's support."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, wasserstein_distance

from otsynth_nb import OTSynth, Sites

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Synthetic values lie outside"),
]
NORMAL = norm.ppf((np.arange(500) + 0.5) / 500)


def fit(*samples, **options):
    frames = (each if isinstance(each, pd.DataFrame) else pd.DataFrame({"y": each}) for each in samples)
    return OTSynth(random_state=0).fit(Sites(*frames, outcome="y", **options))


def outcomes(*samples, **options):
    return fit(*samples, **options).synthesize()["y"].to_numpy(float)


@pytest.mark.parametrize("n", [15, 40, 300])
@pytest.mark.parametrize(("slope", "offset"), [(100, 0), (1e-3, 0), (1.4, 0), (1.8, 32), (1e150, 0)])
def test_with_other_units_the_targets_units_change_only_the_results(n, slope, offset):
    control, treated, target = np.random.default_rng(n).normal([[0], [-1], [0.3]], [[1], [1.2], [1.4]], (3, n))
    plain, other = (outcomes(control, treated, y, same_units=False) for y in (target, slope * target + offset))
    assert_allclose((other - offset) / slope, plain, atol=1e-7)


@pytest.mark.parametrize("draw", ["normal", "lognormal", "poisson"])
def test_with_other_units_identical_arms_give_no_effect(draw):
    control, target = getattr(np.random.default_rng(0), draw)(size=(2, 40)) * np.array([[1.0], [3.0]])
    model = fit(control, control, target, same_units=False)
    treated, untreated = (np.sort(model.synthesize(arm=arm)["y"]) for arm in ("treated", "control"))
    assert wasserstein_distance(treated, untreated) < 0.02 * target.std()
    assert wasserstein_distance(untreated, target) < 0.12 * target.std()


def test_units_are_inferred_and_said():
    control, treated, target = np.random.default_rng(0).normal(70, 12, (3, 40))
    same, other = fit(control, treated, target), fit(control, treated, 2.2 * target)
    assert same.same_units_ and "inferred to be the same" in same.choice_
    assert not other.same_units_ and "inferred to be different" in other.choice_
    assert fit(control, treated, 2.2 * target, same_units=True).same_units_


def test_the_result_moves_smoothly_with_the_targets_units():
    control, treated, target = np.random.default_rng(1).normal([[0], [1], [0]], 1, (3, 40))
    ends, steps = (1, 8), []
    for _ in range(2):  # a jump would be as high on the second, finer grid
        factors = np.geomspace(*ends, 21)
        moves = np.abs(np.diff([outcomes(control, treated, factor * target).mean() / factor for factor in factors]))
        ends = factors[moves.argmax() :][:2]
        steps.append(moves.max())
    assert steps[1] < steps[0] / 5


def test_no_number_of_rows_makes_the_result_jump():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 3, 160))
    frames = [
        pd.DataFrame({"x": x[i], "y": scale * (noise[i] + 0.4 * x[i] + effect)})
        for i, scale, effect in [(0, 1, 0), (1, 1, 1), (2, 1.4, 0)]
    ]
    for n in 21, 50, 100, 101, 150:
        before, after = (outcomes(*(frame.head(m) for frame in frames), quantile_anchors="x") for m in (n - 1, n))
        assert abs(before.mean() - after.mean()) < 6 / n


@pytest.mark.parametrize("bend", [lambda y: y + 1, lambda y: 1.5 * y - 2, lambda y: y + 0.8 * np.tanh(y), np.exp])
@pytest.mark.parametrize("same_units", [True, None, False])
def test_with_many_rows_the_full_map_returns(bend, same_units):
    """Taken as recorded, a source has only five coefficients in which to differ, which a strong bend outruns."""
    control, treated, target = np.random.default_rng(0).normal([[0], [1], [0]], 1, (3, 10_000))
    truth = bend(NORMAL + 1)
    error = wasserstein_distance(outcomes(control, treated, bend(target), same_units=same_units), truth) / truth.std()
    assert error < (0.045 if same_units is False else 0.16 if bend is np.exp else 0.08)


def test_chance_differences_are_shrunk():
    draws = np.random.default_rng(0).normal(size=(40, 3, 30))
    errors = [
        [wasserstein_distance(y, NORMAL) for y in (outcomes(*d), d[2], d[1] - d[0].mean() + d[2].mean())] for d in draws
    ]
    ours, no_effect, mean_shift = np.mean(errors, axis=0)
    assert ours < 0.9 * no_effect and ours < 0.7 * mean_shift


def test_a_prognostic_covariate_helps_and_noise_columns_do_not_hurt():
    rng, errors = np.random.default_rng(0), []
    for _ in range(25):
        x = rng.normal(size=(3, 60, 7))
        y = 0.85 * x[..., 0] + 0.53 * rng.normal(size=(3, 60)) + np.array([[0], [1], [0]])
        frames = [pd.DataFrame(each, columns=list("xabcdef")).assign(y=own) for each, own in zip(x, y, strict=True)]
        fits = (
            outcomes(*(f[[*names, "y"]] for f in frames), quantile_anchors=list(names))
            for names in ("", "abcdef", "x", "xabcdef")
        )
        errors.append([wasserstein_distance(each, NORMAL + 1) for each in fits])
    none, noise, prognostic, both = np.mean(errors, axis=0)
    assert noise < 1.04 * none and prognostic < 0.93 * none and both < 1.05 * prognostic


def test_the_effect_follows_the_targets_case_mix():
    rng = np.random.default_rng(0)

    def arm(share, effect=0):
        severe = rng.random(400) < share
        return pd.DataFrame({"severe": severe, "y": rng.normal(size=400) + severe * (1 + effect)})

    model = fit(arm(0.2), arm(0.2, effect=2), arm(0.8), direct_anchors="severe")
    synthetic = model.synthesize()
    assert abs(synthetic["severe"].mean() - 0.8) < 0.08 and abs(synthetic["y"].mean() - 0.8 * 3) < 0.3
    assert_allclose(synthetic.groupby("severe")["y"].mean(), [0, 3], atol=0.4)


SUPPORTS = {
    "positive": (lambda z: np.exp(1.5 * z).round(2) + 0.01, lambda y: y.min() > 0 and (y == y.min()).mean() < 0.5),
    "count": (lambda z: np.floor(np.exp(1 + 0.7 * z)), lambda y: y.min() >= 0 and (y == y.round()).all()),
    "share": (lambda z: norm.cdf(1.3 * z), lambda y: y.min() > 0 and y.max() < 1 and len(set(y)) == len(y)),
    "percent": (lambda z: (100 * norm.cdf(z)).round(), lambda y: y.min() >= 0 and y.max() <= 100),
    "binary": (lambda z: 1.0 * (z > 0), lambda y: set(y) <= {0, 1}),
    "rating": (lambda z: np.clip((3 + 1.3 * z).round(), 1, 5), lambda y: set(y) <= {1, 2, 3, 4, 5}),
    "zero-inflated": (lambda z: np.maximum(z + 0.5, 0) ** 2, lambda y: y.min() >= 0),
}


@pytest.mark.parametrize("kind", SUPPORTS)
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("same_units", [None, False])
def test_the_support_is_kept_when_site_and_treatment_push_the_same_way(kind, side, same_units):
    link, holds = SUPPORTS[kind]
    samples = link(np.random.default_rng(0).normal(side * np.array([[0], [1], [0.7]]), 1, (3, 150)))
    synthetic, truth = outcomes(*samples, same_units=same_units), link(NORMAL + 1.7 * side)
    assert holds(synthetic)
    assert wasserstein_distance(synthetic, truth) < 0.6 * wasserstein_distance(samples[2], truth)


def test_a_skewed_outcome_is_not_pushed_below_zero():
    control, treated, target = np.random.default_rng(3).lognormal([[2.2], [0.9], [2.0]], 1.5, (3, 60))
    synthetic = outcomes(control, treated, target)
    assert synthetic.min() > 0 and 0.5 < synthetic.mean() / treated.mean() < 1.5


def test_bounds_are_approached_and_not_heaped_on():
    control, treated, target = np.random.default_rng(0).normal([[0], [2], [1.5]], 1, (3, 200))
    synthetic = outcomes(control, treated, target, bounds={"y": (None, 5.5)})
    assert synthetic.max() < 5.5 and len(set(synthetic)) == 200 and synthetic.mean() > 2.8


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (OTSynth(anchor_weights={"x": 3}), "anchor_weights"),
        (OTSynth.paper(width=4, pretrain_steps=0, rounds=1, round_steps=1, learning_rate=0.1), "learning_rate"),
        (OTSynth.paper(width=4, pretrain_steps=1, round_steps=0, rho=0.5), "rho"),
        (OTSynth.paper(width=4, pretrain_steps=1, rounds=1, round_steps=1, anchor_weights={"x": 3}), None),
        (OTSynth(), None),
    ],
)
def test_a_setting_without_effect_warns(model, name):
    frames = (pd.DataFrame(rows, columns=["x", "y"]) for rows in np.random.default_rng(0).normal(size=(3, 30, 2)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(Sites(*frames, outcome="y", quantile_anchors="x"))
    assert [str(each.message).split(" had no effect")[0] for each in caught] == [name] * bool(name)
