"""Every metric against a naive calculation or another library, and on awkward tables."""

from pathlib import Path

import numpy as np
import ot
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, jensenshannon

from otsynth_nb import evaluate, simulate_hospitals
from otsynth_nb.baselines import NoEffect
from otsynth_nb.evaluation.distances import density_distances, energy_distance, sliced_wasserstein, wasserstein

BLOCKS = {"q": ["a", "b"], "u": ["c", "e", "f"]}


def table(n, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    values = rng.gamma(3, size=(n, 6)) @ (np.eye(6) + 0.3 * rng.normal(size=(6, 6))) + shift
    return pd.DataFrame(values, columns=list("abcefy")).assign(e=lambda frame: frame["e"].round())


def naive_energy(a, b):
    return 2 * cdist(a, b).mean() - cdist(a, a).mean() - cdist(b, b).mean()


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


def naive_scores(synthetic, oracle):
    s, o = ((frame - oracle.mean()) / oracle.std(ddof=0) for frame in (synthetic, oracle))
    x = list("abcef")
    w1 = {name: stats.wasserstein_distance(s[name], o[name]) for name in s}
    tails = (s.y <= o.y.quantile(0.05)).mean(), (s.y >= o.y.quantile(0.95)).mean()
    scores = {
        "mean_error": abs(s.y.mean()),
        "sd_error": abs(s.y.std(ddof=0) - 1),
        "tail_error": np.abs(np.subtract(tails, 0.05)).mean(),
        "w1": w1["y"],
        "energy": stats.energy_distance(s.y, o.y) ** 2,
        "features_w1": np.mean([w1[name] for name in x]),
        "features_energy": naive_energy(s[x], o[x]),
        "corr_error": rms((s.corr() - o.corr()).y[x]),
        "ks": stats.ks_2samp(s.y, o.y).statistic,
    }
    for percent in 1, 5, 25, 50, 75, 95, 99:
        scores[f"q{percent:02}_error"] = abs(s.y.quantile(percent / 100) - o.y.quantile(percent / 100))
    for block, names in BLOCKS.items():
        scores[f"mean_error_{block}"] = np.linalg.norm(s[names].mean()) / len(names) ** 0.5
        scores[f"cov_error_{block}"] = np.linalg.norm(s[names].cov(ddof=0) - o[names].cov(ddof=0)) / len(names)
        scores[f"corr_error_{block}"] = rms((s.corr() - o.corr()).y[names])
        scores[f"spearman_error_{block}"] = rms((s.corr("spearman") - o.corr("spearman")).y[names])
    return pd.Series(scores | {f"w1_{name}": w1[name] for name in BLOCKS["u"]})


@pytest.mark.parametrize("seed", range(4))
def test_metrics_equal_the_papers_formulas(seed):
    synthetic, oracle = table(200 - 31 * seed, seed, 0.3), table(200, seed + 10)
    scores, expected = evaluate(synthetic, oracle, quantile_anchors=BLOCKS["q"]), naive_scores(synthetic, oracle)
    assert np.allclose(scores[expected.index], expected)
    assert set(scores.index) - set(expected.index) == {"hellinger", "js", "kl", "sliced_w1_q", "sliced_w1_u"}


def test_sliced_distance_agrees_with_pot():
    a, b = table(90, 0).to_numpy(), table(70, 1).to_numpy()
    assert sliced_wasserstein(a, b) == pytest.approx(
        ot.sliced_wasserstein_distance(a, b, n_projections=3000, p=1, seed=0), rel=0.05
    )
    assert sliced_wasserstein(a[:, :1], b[:, :1]) == pytest.approx(wasserstein(a[:, 0], b[:, 0]))


@pytest.mark.parametrize("p", [2, 12, 150])
def test_projected_energy_is_near_the_exact_one(p):
    rng = np.random.default_rng(p)
    a, b = rng.normal(size=(100, p)), rng.exponential(size=(110, p))
    assert energy_distance(a.repeat(50, 0), b.repeat(50, 0)) == pytest.approx(naive_energy(a, b), rel=0.05)


def test_density_distances_agree_with_scipys_kernel_estimates():
    a, b = table(300, 0, 0.5)["y"].to_numpy(), table(200, 1)["y"].to_numpy()
    width, grid = 0.9 * min(b.std(), stats.iqr(b) / 1.349) * len(b) ** -0.2, np.linspace(-30, 30, 3000)
    q, p = (stats.gaussian_kde(x, width / x.std(ddof=1))(grid) * (grid[1] - grid[0]) for x in (a, b))
    expected = (
        np.sqrt(1 - np.sqrt(p * q).sum()),
        jensenshannon(p + 1e-300, q + 1e-300) ** 2,
        stats.entropy(p, 300 * q + p),
    )
    assert np.allclose(list(density_distances(a, b).values()), expected, rtol=0.02)


def test_one_wild_value_does_not_hide_a_difference_in_density():
    y = table(500, 0)["y"].to_numpy()
    plain, wild = density_distances(y + 2, y), density_distances(np.append(y + 2, 1e15), y)
    assert wild["hellinger"] == pytest.approx(plain["hellinger"], abs=0.01)


def test_a_simulation_gets_the_papers_names_and_kl():
    paper = pd.read_csv(Path(__file__).parents[1] / "data" / "paper_simulation_tables.csv")["metric"].unique()
    sites, oracle, true_map = simulate_hospitals(n=100, random_state=0)
    for synthetic in NoEffect().fit(sites).synthesize(), true_map(sites.source_treated):
        scores = evaluate(synthetic, oracle, outcome="y")
        assert sorted(scores.index) == sorted([*paper, "kl"]) and list(scores.index[:8]) == list(paper[:8])


def untidy(seed):
    rng = np.random.default_rng(seed)
    return table(60, seed).assign(
        y=rng.integers(0, 2, 60),
        ward=rng.choice(["x", "y", "z"], 60),
        sex=pd.Categorical(rng.choice(["f", "m"], 60)),
        smoker=rng.random(60) < 0.3,
        constant=0.1,
        visits=pd.array([None, *rng.integers(0, 5, 59)], dtype="Int64"),
        seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 99, 60), "D"),
        patient=[f"p{seed}-{i}" for i in range(60)],
    )


def test_any_table_scores_zero_against_itself_and_finitely_against_another():
    first, second = untidy(0), untidy(1)
    assert np.allclose(evaluate(first, first, direct_anchors=["sex"]), 0, atol=1e-7)
    scores = evaluate(first, second, direct_anchors="sex")
    assert np.isfinite(scores).all() and scores["w1_constant"] == 0 and scores["w1_ward"] > 0
    shares = [(frame["sex"] == "f").mean() for frame in (first, second)]
    assert scores["mean_error_d"] == pytest.approx(abs(shares[0] - shares[1]) / (shares[1] * (1 - shares[1])) ** 0.5)
    pd.testing.assert_frame_equal(first, untidy(0))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_units_order_and_index_do_not_matter(scale):
    synthetic, oracle = table(80, 0).assign(k=3.0), table(60, 1).assign(k=1.0)
    shuffled = synthetic.iloc[::-1, ::-1].set_axis([0] * 80)
    assert np.allclose(
        evaluate(scale * (shuffled + 5), scale * (oracle + 5).assign(other=1)), evaluate(synthetic, oracle)
    )


def test_outcome_alone_and_single_rows():
    scores = evaluate(pd.DataFrame({7: [5]}), pd.DataFrame({7: [1, 3]}), outcome=7)
    assert scores["w1"] == 3 and np.isfinite(scores).all() and "features_w1" not in scores


def test_gaps_in_a_covariate_cost_only_those_values():
    synthetic, oracle = table(100, 0), table(100, 1)
    gappy = oracle.assign(a=oracle["a"].mask(oracle.index < 30))
    scores, seen = evaluate(synthetic, gappy, quantile_anchors=list("bcef")), gappy.dropna()
    assert scores["w1"] == evaluate(synthetic, oracle)["w1"]
    assert scores["w1_a"] == pytest.approx(stats.wasserstein_distance(synthetic.a, seen.a) / seen.a.std(ddof=0))
    assert scores["corr_error_u"] == pytest.approx(abs(synthetic.a.corr(synthetic.y) - seen.a.corr(seen.y)))


def test_gaps_in_different_columns_leave_each_covariance_its_own_rows():
    synthetic, oracle = table(70, 0)[list("abcy")], table(100, 1)[list("abcy")]
    oracle = oracle.assign(a=oracle["a"].mask(oracle.index < 30), b=oracle["b"].mask(oracle.index % 4 == 0))
    standard = (((frame - frame.mean()) / oracle.std(ddof=0))[list("abc")] for frame in (synthetic, oracle))
    first, second = (np.array([[(x[i] * x[j]).mean() for i in x] for j in x]) for x in standard)
    assert evaluate(synthetic, oracle)["cov_error_u"] == pytest.approx(rms(first - second))


def test_what_cannot_be_scored_is_reported():
    synthetic, oracle = table(50, 0), table(50, 1)
    for lacking in oracle.drop(columns="a"), oracle.assign(a=np.nan):
        with pytest.warns(UserWarning, match="'a' is not scored"):
            assert "w1_a" not in evaluate(synthetic, lacking)
    with pytest.warns(UserWarning, match="5 rows of the oracle"):
        scores = evaluate(synthetic, oracle.assign(y=oracle["y"][5:]))
    assert scores.equals(evaluate(synthetic, oracle[5:]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.to_numpy(), "oracle sample must be a pandas DataFrame"),
        (lambda t: t.drop(columns="y"), "oracle sample has no column 'y'"),
        (lambda t: t[:0], "oracle sample has no row"),
        (lambda t: t.assign(y="high"), "'y' of the oracle sample holds text"),
        (lambda t: t.assign(a="high"), "'a' holds text in the oracle"),
        (lambda t: t.assign(b=np.inf), "'b' of the oracle sample holds infinities"),
        (lambda t: t[["y", "a", "a"]], "two columns called 'a'"),
    ],
)
def test_bad_tables_are_refused(spoil, message):
    with pytest.raises(ValueError, match=message):
        evaluate(table(20, 0), spoil(table(20, 1)))


def test_an_unknown_anchor_is_refused():
    with pytest.raises(ValueError, match="no column 'sbp'"):
        evaluate(table(20, 0), table(20, 1), quantile_anchors=["sbp"])


def test_a_hundred_thousand_rows_match_the_closed_forms():
    rng = np.random.default_rng(0)
    oracle, synthetic = (pd.DataFrame(rng.normal(size=(100_000, 3)), columns=list("aby")) for _ in range(2))
    scores = evaluate(synthetic + [1, 0, 1], oracle)
    energy = 2 * (stats.rice(2**-0.5, scale=2**0.5).mean() - np.sqrt(np.pi))
    assert np.allclose(scores[["w1", "features_w1", "features_energy", "kl"]], [1, 0.5, energy, 0.5], rtol=0.04)
