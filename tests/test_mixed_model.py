"""`MixedModel` against a dense REML fit and SciPy's solvers, and on awkward data."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.base import clone
from statsmodels.regression.mixed_linear_model import MixedLM
from test_baselines import CASES

from otsynth_nb import Sites, backtest, diagnose, estimate_effects
from otsynth_nb.baselines import MixedModel
from otsynth_nb.baselines.mixed_model import _tilt
from otsynth_nb.screening.columns import DataWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore::otsynth_nb.screening.columns.DataWarning")
DESIGN = {"site": "site", "arm": "arm", "control": 0, "treated": 1, "outcome": "y", "direct_anchors": ["x"]}


def trial(n_sites=7, n=20, seed=0, spread=1.0):
    """Sites vary in level and case mix, and a high level goes with a small effect."""
    rng = np.random.default_rng(seed)
    site, arm = np.repeat(np.arange(n_sites), 2 * n), np.tile(np.repeat([0, 1], n), n_sites)
    level, rest, mix = spread * rng.normal(size=(3, n_sites))[:, site]
    x = mix / 2 + rng.normal(size=len(site))
    y = level + x + arm * (1 - level / 2 + rest / 2) + rng.normal(size=len(site))
    return pd.DataFrame({"site": site, "arm": arm, "x": x, "y": y})


def observed(table):
    return table.query("site > 0 or arm == 0")


def sites_of(table, **options):
    sources = sorted(set(table["site"]) - {0})
    return Sites.from_table(observed(table), target=0, source=sources, **DESIGN | options)


def dense_prediction(table, random_slope):
    """REML on the whole covariance matrix, then kriging of the target's treated mean."""
    y, site, x = table["y"].to_numpy(), table["site"].to_numpy(), table.assign(one=1)[["one", "arm", "x"]].to_numpy()
    z = x[:, :2] * [1, random_slope]

    def fitted(entries):
        root = np.array([[entries[0], 0], entries[1:]])
        inverse = np.linalg.inv(np.eye(len(y)) + (site[:, None] == site) * (z @ root @ root.T @ z.T))
        theta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        left = y - x @ theta
        deviance = (len(y) - 3) * np.log(left @ inverse @ left) + np.linalg.slogdet(x.T @ inverse @ x)[1]
        link = (site == 0) * (z @ root @ root.T @ [1, random_slope])
        return deviance - np.linalg.slogdet(inverse)[1], [1, 1, x[site == 0, 2].mean()] @ theta + link @ inverse @ left

    return fitted(minimize(lambda entries: fitted(entries)[0], [1, 0, 1]).x)[1]


@pytest.mark.parametrize(("n_sites", "spread", "seed"), [(2, 1, 0), (7, 1, 1), (7, 1, 2), (2, 0, 3), (6, 0, 4)])
def test_the_mean_is_that_of_a_dense_reml_fit(n_sites, spread, seed):
    table = trial(n_sites, seed=seed, spread=spread)
    model = MixedModel().fit(sites_of(table))
    assert model.converged_ and model.mean_ == pytest.approx(dense_prediction(observed(table), n_sites > 2), abs=0.01)
    assert model.synthesize()["y"].mean() == pytest.approx(model.mean_)


def test_the_tilt_has_the_most_entropy_of_all_weights_with_that_mean():
    y = np.random.default_rng(0).gamma(2, size=12)
    wanted = {"type": "eq", "fun": lambda w: [w.sum() - 1, w @ y - 2.5]}
    best = minimize(
        lambda w: w @ np.log(w), np.full(12, 1 / 12), bounds=[(1e-9, 1)] * 12, constraints=wanted, tol=1e-12
    )
    assert_allclose(_tilt(y, 2.5), best.x, atol=1e-5)


def test_units_change_only_the_units_of_the_result():
    table = trial()
    plain = MixedModel().fit(sites_of(table)).synthesize()["y"]
    scaled = MixedModel().fit(sites_of(table.assign(x=1e-9 * table["x"], y=1e9 * table["y"] + 7))).synthesize()["y"]
    assert_allclose(scaled / 1e9, plain, atol=1e-3)


@pytest.mark.parametrize("cut", [lambda y: 1 * (y > 1), lambda y: y.clip(lower=0).round()], ids=["binary", "count"])
def test_a_discrete_outcome_keeps_its_values(cut):
    table = trial(n=100, spread=0.3).assign(y=lambda rows: cut(rows["y"]))
    model = MixedModel().fit(sites_of(table))
    synthetic = model.synthesize()["y"]
    assert set(synthetic) <= set(table["y"]) and synthetic.mean() == pytest.approx(model.mean_, abs=0.02)


def test_a_mean_beyond_the_sources_is_reached_with_a_warning():
    table = trial(2, spread=0)
    table.loc[table["site"] == 0, "y"] += 50
    with pytest.warns(DataWarning, match="beyond every treated outcome"):
        model = MixedModel().fit(sites_of(table))
    assert model.mean_ > 50 and np.allclose(model.synthesize()["y"], model.mean_)


def test_a_negative_risk_gives_no_events():
    control, treated, target = (pd.DataFrame({"y": 1 * (np.arange(100) < events)}) for events in (60, 10, 5))
    with pytest.warns(DataWarning, match="beyond every treated outcome"):
        model = MixedModel().fit(Sites(control, treated, target, outcome="y"))
    assert model.mean_ < 0 and not model.synthesize()["y"].any()


@pytest.mark.parametrize("entry", [1.0, np.nan, None])
def test_a_fit_that_fails_still_gives_an_answer_and_says_so(monkeypatch, entry):
    def fit(self, **_):
        if entry is None:
            raise np.linalg.LinAlgError
        return SimpleNamespace(cov_re_unscaled=entry * np.eye(self.k_re), converged=False)

    sites = sites_of(trial())
    sound = MixedModel().fit(sites).mean_
    monkeypatch.setattr(MixedLM, "fit", fit)
    with pytest.warns(DataWarning, match="did not converge"):
        model = MixedModel().fit(sites)
    assert not model.converged_ and abs(model.mean_ - sound) < 0.5


@pytest.mark.parametrize("case", CASES)
def test_awkward_tables_come_back_in_the_targets_layout(case):
    frames, roles = CASES[case]
    one = Sites(*frames, outcome="y", **roles)
    for sites in [one] if case == "constant outcome" else [one, Sites.combine({"A": one, "B": one})]:
        synthetic = MixedModel().fit(sites).synthesize()
        assert list(synthetic) == list(frames[2]) and len(synthetic) == len(frames[2]) and synthetic["y"].notna().all()


def test_only_the_covariates_that_every_source_has_are_used():
    table = trial(4).assign(u=lambda rows: rows["y"] + np.sin(rows.index))
    arms = {key: rows[["u", "x", "y"]] for key, rows in table.groupby(["site", "arm"])}

    def source(site, columns, **roles):
        return Sites(arms[site, 0][columns], arms[site, 1][columns], arms[0, 0], outcome="y", **roles)

    mixed = {1: source(1, ["u", "x", "y"]), 2: source(2, ["x", "y"]), 3: source(3, ["u", "x", "y"], direct_anchors="x")}
    expected = MixedModel().fit(sites_of(table.drop(columns="u"))).mean_
    assert MixedModel().fit(Sites.combine(mixed)).mean_ == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("n_sites", [2, 4])
def test_it_works_wherever_a_baseline_does(n_sites):
    table = trial(n_sites, n=40, spread=0.2)
    model = clone(MixedModel()).fit(sites_of(table))
    assert len(model.sources_) == n_sites - 1 and model.sources_["weight"].sum() == pytest.approx(1)
    mean = estimate_effects(model, n_resamples=40, random_state=0, progress=False).table.loc["mean"]
    assert mean["lower"] < 1 < mean["upper"] and len(diagnose(model).table)
    scores = backtest(table, **DESIGN, pooled=n_sites > 2, methods={"mixed": MixedModel()}, progress=False)
    assert scores.query("method == 'mixed'")["w1"].mean() < 0.5


def test_censored_times_are_refused_by_name():
    table = trial(2).assign(y=lambda rows: np.exp(rows["y"] / 3), died=lambda rows: rows.index % 4 > 0)
    with pytest.raises(ValueError, match="MixedModel cannot handle censored times, and 'died'"):
        MixedModel().fit(sites_of(table, event="died"))


def test_statsmodels_is_imported_by_the_fit_and_leaves_the_warning_filters_alone():
    code = """
import sys, warnings
from otsynth_nb import simulate_hospitals
from otsynth_nb.baselines import MixedModel
sites = simulate_hospitals(n=40, random_state=0).sites
assert "statsmodels" not in sys.modules
before = list(warnings.filters)
MixedModel().fit(sites)
assert warnings.filters == before and "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
