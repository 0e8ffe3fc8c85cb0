"""Real columns, end to end through `OTSynth()`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import wasserstein_distance

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning"),
]

ROLES = {"outcome": "y", "quantile_anchors": ["age", "stage"], "direct_anchors": ["sex", "smoker"]}
NUMERIC = ["age", "score", "y"]


def draw(n, seed, treated=False, target=False):
    """Treatment adds 1 at the source. The target records twice the outcome plus 10, so there it adds 2."""
    rng = np.random.default_rng(seed)
    age, illness = rng.integers(30, 90, n), rng.normal(size=n)
    y = 0.03 * age + 0.6 * illness + 0.5 * rng.normal(size=n) + treated
    columns = {
        "age": age * (12 if target else 1),
        "sex": rng.choice(["F", "M"], n),
        "smoker": rng.random(n) < 0.3,
        "stage": pd.cut(illness, [-np.inf, -0.5, 0.5, np.inf], labels=["early", "mid", "late"]),
        "ward": pd.Categorical(rng.choice(["east", "west", "annex"] if target else ["icu", "day", "night"], n)),
        "score": (illness + rng.normal(size=n)) * (3 if target else 1),
    }
    return pd.DataFrame(columns | {"y": 2 * y + 10 if target else y})


def trial(n):
    return [draw(n, 0), draw(n, 1, treated=True), draw(n, 2, target=True)]


def fit(samples, **roles):
    return OTSynth(random_state=0, progress=False).fit(Sites(*samples, **(ROLES | roles)))


def error(synthetic, truth):
    return wasserstein_distance(synthetic, truth) / np.std(truth)


@pytest.fixture(scope="module", params=[40, 300])
def case(request):
    samples = trial(request.param)
    return samples, fit(samples).synthesize()


def test_categories_are_valid_and_the_outcome_is_right(case):
    samples, synthetic = case
    assert synthetic.dtypes.drop("age").equals(samples[2].dtypes.drop("age")) and synthetic.notna().all(axis=None)
    assert set(synthetic["sex"]) == {"F", "M"} and synthetic["ward"].nunique() > 1
    assert_frame_equal(synthetic[["sex", "smoker"]], samples[1][["sex", "smoker"]])
    assert error(synthetic["y"], 2 * samples[1]["y"] + 10) < 5 / np.sqrt(len(synthetic))


def test_types_column_order_and_index_do_not_matter(case):
    samples, synthetic = case
    untidy = [s.astype({"age": "Int32", "y": "Float64"}).iloc[:, ::-1].set_axis([0] * len(s)) for s in samples]
    before = [sample.copy(deep=True) for sample in untidy]
    assert_frame_equal(fit(untidy).synthesize()[synthetic.columns], synthetic, check_exact=True)
    assert all(sample.equals(copy) for sample, copy in zip(untidy, before, strict=True))


@pytest.mark.parametrize(("source", "target"), [(1, (1e-9, 0)), (1e12, (1e6, 5e6)), (1e3, (1e3, -40))])
def test_changing_units_changes_only_the_units(case, source, target):
    samples, synthetic = case
    scale, offset = target
    changed = [sample.assign(**sample[NUMERIC] * source) for sample in samples[:2]]
    changed.append(samples[2].assign(**samples[2][NUMERIC] * scale + offset))
    restored = (fit(changed).synthesize()[NUMERIC] - offset) / scale
    change = (restored - synthetic[NUMERIC]).abs().mean() / synthetic[NUMERIC].std()
    assert change[["age", "score"]].max() < 1e-4
    # The stated exception: small samples lean towards the outcome having the same units at both sites.
    assert change["y"] < (0.1 if len(synthetic) < 100 and source != scale else 1e-4)


def test_constant_and_duplicated_columns(case):
    samples, synthetic = case
    padded = [s.assign(year=year, unit="mg", copy=s["age"]) for s, year in zip(samples, (0.1, 0.1, 2020), strict=True)]
    result = fit(padded, quantile_anchors=["age", "stage", "copy", "year"]).synthesize()
    assert set(result["year"]) == {2020} and set(result["unit"]) == {"mg"}
    assert_allclose(result["copy"], result["age"], atol=0.05 * result["age"].std())
    assert error(result["y"], synthetic["y"]) < 0.15


def test_missing_covariates_change_little(case):
    samples, synthetic = case
    gappy = [s.assign(score=s["score"].mask(s.index % 10 == 0), sex=s["sex"].mask(s.index % 20 == 1)) for s in samples]
    result = fit(gappy).synthesize()
    assert result.notna().all(axis=None) and error(result["y"], synthetic["y"]) < 0.15


def test_identical_sites_give_the_identity(case):
    (control, treated, _), _ = case
    synthetic = fit([control, treated, control]).synthesize()
    gaps = (synthetic[NUMERIC] - treated[NUMERIC]).abs().mean() / treated[NUMERIC].std()
    assert gaps.drop("y").max() < 0.05 and gaps["y"] < np.sqrt(2 / len(treated))  # shrunk by under a standard error
    assert (synthetic.drop(columns=NUMERIC) == treated.drop(columns=NUMERIC)).mean().min() > 0.95


OUTCOMES = {
    "binary": (lambda y: (y > 2.2).astype(int), lambda y: y.isin([0, 1]).all()),
    "boolean": (lambda y: y > 2.2, lambda y: y.dtype == bool),
    "five-point scale": (lambda y: y.round().clip(0, 4), lambda y: y.isin(range(5)).all()),
    "zero-inflated": (lambda y: 100 * (y - 2.2).clip(lower=0), lambda y: y.min() == 0 and (y == 0).mean() > 0.1),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_tied_outcomes_keep_their_support_and_their_effect(case, kind):
    (control, treated, target), _ = case
    record, supported = OUTCOMES[kind]
    latent = [control["y"], treated["y"], (target["y"] - 10) / 2]
    samples = [sample.assign(y=record(y)) for sample, y in zip((control, treated, target), latent, strict=True)]
    y = fit(samples).synthesize()["y"]
    assert supported(y)
    gap = samples[1]["y"].mean() - samples[0]["y"].mean()
    assert y.mean() - samples[2]["y"].mean() == pytest.approx(gap, rel=0.5)


@pytest.mark.parametrize(
    "outcome", [lambda y: y, lambda y: y > 2.2, lambda y: 0 * y], ids=["real", "boolean", "constant"]
)
def test_the_smallest_samples_reach_effects_and_diagnostics(outcome):
    samples = [draw(10, seed, treated=seed == 1) for seed in range(3)]
    model = fit([sample.assign(y=outcome(sample["y"])) for sample in samples])
    table = estimate_effects(model, random_state=0).table
    assert np.isfinite(table).all(axis=None) and (table["lower"] <= table["upper"]).all()
    assert not diagnose(model).passed
