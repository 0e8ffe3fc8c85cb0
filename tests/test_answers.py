"""Risks, ratios, responders and assurance, against closed forms and simulated trials."""

import numpy as np
import pandas as pd
import pymare
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.meta_analysis import effectsize_2proportions, effectsize_smd
from statsmodels.stats.power import TTestIndPower

from otsynth_nb import OTSynth, Sites, estimate_effects
from otsynth_nb.baselines import ChangesInChanges, HazardRatio, MeanShift, NoEffect
from otsynth_nb.inference.assurance import log_rank_trial

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::otsynth_nb.screening.columns.DataWarning")


def levels(n):
    return (np.arange(n) + 0.5) / n


def lone(*samples, **options):
    return Sites(*(pd.DataFrame({"y": y}) for y in samples), outcome="y", **options)


def flags(risk, n):
    return 1.0 * (levels(n) < risk)


def timed(times, ends):
    return pd.DataFrame({"y": np.minimum(times, ends), "event": times < ends})


def weibull(hazard, n, end=1.5):
    """The cumulative hazard is `hazard` times t to the power 1.5. Censoring is uniform up to `end`."""
    ends = end * (np.arange(1, n + 1) * (5**0.5 - 1) / 2 % 1)
    return timed((-np.log(levels(n)) / hazard) ** (1 / 1.5), ends)


def alike(method, sites, **options):
    """With the same effect at every site, so that the usual formulas apply."""
    return estimate_effects(method().fit(sites), heterogeneity=0, n_resamples=200, random_state=0, **options)


@pytest.mark.parametrize(("method", "coding"), [(OTSynth, 0), (OTSynth, 1), (MeanShift, 0)])
def test_a_binary_outcome_has_the_ratios_of_its_table(method, coding):
    control, treated = flags(0.3, 3000) + coding, flags(0.2, 3000) + coding
    effects = alike(method, lone(control, treated, np.tile(control, 3)), benefit="lower")
    usual, ratios = Table2x2([[600, 2400], [900, 2100]]), effects.ratios
    assert list(ratios.index) == ["risk_ratio", "odds_ratio", "nnt"] and effects.medians.empty
    assert_allclose(effects.risks["estimate"], [0.3, 0.2], atol=0.003)
    assert_allclose(ratios.loc["risk_ratio"], [usual.riskratio, *usual.riskratio_confint()], rtol=0.035)
    assert_allclose(ratios.loc["odds_ratio"], [usual.oddsratio, *usual.oddsratio_confint()], rtol=0.04)
    assert_allclose(1 / ratios.loc["nnt"], 0.1 + np.array([0, 1.96, -1.96]) * (0.37 / 3000) ** 0.5, atol=0.005)
    assert effects.probability_of_benefit > 0.999 and effects.nnt.count("NNTB") == 3
    assert effects.size_for(0.8) == pytest.approx(294, rel=0.1)  # the textbook's size for a known effect
    assert effects.rows == ["mean"] and "q90" in effects.table.index and "q90" not in repr(effects)


def test_the_number_needed_to_treat_passes_through_infinity():
    model = OTSynth().fit(lone(flags(0.3, 100), flags(0.25, 100), flags(0.3, 100)))
    good, bad = (estimate_effects(model, benefit=way) for way in ("lower", "higher"))
    estimate, lower, upper = good.prediction.loc["mean"]
    assert lower < estimate < 0 < upper
    assert_allclose(good.ratios.loc["nnt"], [-1 / estimate, -1 / lower, -1 / upper])
    assert_allclose(bad.ratios.loc["nnt"], [1 / estimate, 1 / upper, 1 / lower])
    assert good.nnt.startswith("NNTB") and bad.nnt.startswith("NNTH") and " to ∞ to NNTH " in good.nnt
    assert good.probability_of_benefit + bad.probability_of_benefit == pytest.approx(1)
    assert good.size_for(0.95) is None and "no size is enough" in repr(bad)
    assert good.assurance(1e12) == pytest.approx(good.probability_of_benefit, abs=0.001)


@pytest.mark.parametrize("method", [OTSynth, ChangesInChanges])
def test_a_positive_outcome_has_a_ratio_of_means(method):
    control = stats.lognorm(0.5).ppf(levels(3000))
    effects = alike(method, lone(control, 1.2 * control, control))
    error = (2 * (np.exp(0.25) - 1) / 3000) ** 0.5
    assert list(effects.ratios.index) == ["ratio_of_means"] and effects.risks.empty and effects.nnt is None
    assert_allclose(effects.ratios.iloc[0], 1.2 * np.exp(np.array([0, -1.96, 1.96]) * error), rtol=0.012)
    assert alike(method, lone(*[np.log(control[::30])] * 3)).ratios.empty


@pytest.mark.parametrize("method", [OTSynth, ChangesInChanges])
def test_responders_are_counted_on_either_side(method):
    laws = stats.poisson(4), stats.poisson(3)
    control, treated = (law.ppf(levels(2000)) for law in laws)
    asked = [3, ">= 3", "<3", "<= 3", "> 3"]
    effects = alike(method, lone(control, treated, control), threshold=asked, quantiles=[], benefit="lower")
    rows = ["share > 3", "share >= 3", "share < 3", "share <= 3"]
    truth = np.array([[law.sf(3), law.sf(2), law.cdf(2), law.cdf(3)] for law in laws])
    assert list(effects.table.index) == list(effects.draws) == ["mean", *rows]
    assert_allclose([effects.arms.loc[arm].loc[rows, "estimate"] for arm in ("control", "treated")], truth, atol=0.008)
    assert_allclose(effects.draws[rows].mean(), truth[1] - truth[0], atol=0.008)
    assert_allclose(effects.responders.xs("risk_ratio", level="ratio")["estimate"], truth[1] / truth[0], rtol=0.03)
    assert_allclose(effects.responders.xs("nnt", level="ratio")["estimate"], 1 / abs(truth[1] - truth[0]), rtol=0.04)
    assert (effects.arms["lower"] < effects.arms["upper"]).all() and (effects.table.diff(axis=1)["upper"] > 0).all()


@pytest.mark.parametrize("method", [OTSynth, HazardRatio])
def test_proportional_hazards_give_their_ratio(method):
    control, treated = weibull(1, 2000), weibull(0.5, 2000)
    effects = alike(method, Sites(control, treated, control, outcome="y", event="event"), horizon=1, benefit="higher")
    both = pd.concat([control, treated])
    cox = PHReg(both.y.clip(upper=1), np.repeat([0.0, 1], 2000)[:, None], both.event & (both.y <= 1)).fit()
    risks, ratios = 1 - np.exp([-1, -0.5]), effects.ratios
    assert_allclose(ratios.loc["hazard_ratio"], 0.5 * np.exp(np.array([0, -1.96, 1.96]) * cox.bse[0]), rtol=0.05)
    assert_allclose(effects.risks["estimate"], risks, atol=0.01)
    assert_allclose(ratios["estimate"][["risk_ratio", "nnt"]], [risks[1] / risks[0], -1 / np.diff(risks)[0]], rtol=0.05)
    assert_allclose(effects.medians["estimate"], (np.log(2) / np.array([1, 0.5])) ** (1 / 1.5), rtol=0.03)
    events = sum((arm.event & (arm.y <= 1)).mean() for arm in (control, treated))
    schoenfeld = 4 * (stats.norm.ppf([0.975, 0.8]).sum() / np.log(0.5)) ** 2 / events
    assert effects.size_for(0.8) == pytest.approx(schoenfeld, rel=0.1)


def test_one_arm_can_reach_its_median_without_the_other():
    control, treated = weibull(1.5, 600, 1.2), weibull(0.3, 600, 1.2)
    effects = estimate_effects(OTSynth().fit(Sites(control, treated, control, outcome="y", event="event")))
    assert effects.medians.loc["control", "estimate"] == pytest.approx((np.log(2) / 1.5) ** (1 / 1.5), rel=0.05)
    assert np.isnan(effects.medians.loc["treated", "estimate"]) and "not reached" in repr(effects)
    assert "q50" not in effects.table.index and effects.curve.index.max() < 0.5


def test_the_log_rank_power_holds_when_hazards_are_not_proportional():
    rng, ends, arm = np.random.default_rng(0), np.linspace(0.05, 1, 20), np.repeat([0, 1], 150)
    laws = stats.expon(), stats.weibull_min(1.5, scale=1.2)
    wins = []
    for _ in range(400):
        rows = timed(np.concatenate([law.rvs(150, rng) for law in laws]), np.minimum(rng.uniform(0, 2, 300), 1))
        wins.append(survdiff(rows.y, rows.event, arm)[1] < 0.05)
    planned = log_rank_trial(np.array([[law.sf(ends)] for law in laws]), 1 - (ends - 0.025) / 2, 1)
    assert 0.3 < np.mean(wins) < 0.85 and planned.assurance(150) == pytest.approx(np.mean(wins), abs=0.06)


@pytest.mark.parametrize("method", [OTSynth, MeanShift])
def test_assurance_is_power_averaged_over_the_effect(method):
    bell = stats.norm.ppf(levels(1000))
    effects = alike(method, lone(5 * bell, 5 * bell + 1, 5 * bell), benefit="higher")
    sizes, shifts = [20, 400, 2000], stats.norm.ppf(levels(200), 0.2, (2 / 1000) ** 0.5)
    power = [TTestIndPower().power(shifts, n, 0.025, alternative="larger").mean() for n in sizes]
    assert_allclose(effects.assurance(sizes), power, atol=0.04)
    size = effects.size_for(0.7)
    assert effects.assurance(size - 1) < 0.7 <= effects.assurance(size)


@pytest.mark.parametrize("binary", [False, True])
def test_agreement_is_pymares(binary):
    rng, sizes = np.random.default_rng(1), np.array([200, 500, 300, 800, 400])
    arms = [rng.normal([[0], [shift]], 1, (2, n)) for shift, n in zip([0, 0.6, 0.3, 0.1, 0.5], sizes, strict=True)]
    arms = [1.0 * (pair > 0.5) if binary else pair for pair in arms]
    (before, after), spreads = (np.transpose([f(pair, axis=1) for pair in arms]) for f in (np.mean, stats.tstd))
    own = effectsize_smd(after, spreads[1], sizes, before, spreads[0], sizes)
    own = effectsize_2proportions(after * sizes, sizes, before * sizes, sizes, "rr") if binary else own
    sites = Sites.combine([lone(*pair, arms[0][0]) for pair in arms])
    found = estimate_effects(NoEffect().fit(sites), n_resamples=40, random_state=0).agreement
    fit = pymare.estimators.VarianceBasedLikelihoodEstimator("REML").fit_dataset(pymare.Dataset(*own)).summary()
    theirs = fit.get_heterogeneity_stats()
    wanted = [theirs["Q"], theirs["p(Q)"], theirs["I^2"] / 100, fit.tau2**0.5]
    assert_allclose([found.q, found.p_value, found.i2, found.tau], np.ravel(list(map(np.ravel, wanted))), rtol=0.005)


def test_copies_in_clusters_do_not_make_sources_disagree():
    def q(copies, **options):
        rng = np.random.default_rng(0)
        frames = [pd.DataFrame({"y": rng.normal(size=100), "ward": 1000 * k + np.arange(100)}) for k in range(7)]
        frames = [frame.loc[frame.index.repeat(copies)] for frame in frames]
        parts = [Sites(*frames[k : k + 2], frames[6], outcome="y", cluster="ward") for k in (0, 2, 4)]
        return estimate_effects(NoEffect().fit(Sites.combine(parts)), n_resamples=40, **options).agreement.q

    assert q(5) == pytest.approx(q(1), rel=0.05) and q(5, cluster=False) == pytest.approx(5 * q(1), rel=0.05)


AWKWARD = {
    "rare": ([flags(risk, 60) for risk in (0.4, 0.05, 0.1)], (0, 1)),
    "none": ([flags(risk, 60) for risk in (0.1, 0.05, 0)], (0, 1)),
    "costs": ([scale * stats.expon.ppf(levels(60)) for scale in (3, 0.3, 1.5)], (0, np.inf)),
    "rating": ([stats.binom(4, p).ppf(levels(60)) for p in (0.5, 0.9, 0.7)], (0, 4)),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("method", [OTSynth, MeanShift, ChangesInChanges])
def test_no_figure_is_impossible(method, case):
    samples, (low, high) = AWKWARD[case]
    frames = [pd.DataFrame({"sex": np.arange(60) % 2, "y": y}) for y in samples]
    model = method().fit(
        Sites(*frames, outcome="y", direct_anchors="sex", bounds={"y": (low, None if high > 4 else high)})
    )
    effects = estimate_effects(model, threshold="<= 0.5", by="sex", benefit="lower", n_resamples=40, random_state=0)
    arms, share = effects.arms, "share <= 0.5"
    shares = np.r_[arms.xs(share, level="row"), effects.risks]
    assert ((shares >= 0) & (shares <= 1)).all()
    assert ((values := arms.drop(share, level="row")) >= low).all(axis=None) and (values <= high).all(axis=None)
    for table in effects.table, effects.prediction, effects.curve, effects.subgroups, effects.draws.T:
        assert (table.abs() <= high - low).all(axis=None)
    assert effects.draws[share].abs().max() <= 1
    assert effects.prediction.loc["mean", "lower"] >= low - arms.loc[("control", "mean"), "upper"] - 1e-9
    assert_allclose(
        arms.loc["treated", "estimate"] - arms.loc["control", "estimate"], effects.table["estimate"], atol=1e-9
    )
    assert (effects.ratios.drop("nnt", errors="ignore") > 0).all(axis=None) and 0 <= effects.assurance(50) <= 1
    assert "nan" not in repr(effects)


def test_a_baseline_names_the_ratios_that_it_cannot_give():
    effects = alike(MeanShift, lone(*AWKWARD["rare"][0]))
    assert list(effects.ratios.index) == ["nnt"] and effects.risks.loc["treated", "estimate"] == 0
    assert "'risk_ratio', 'odds_ratio'" in " ".join(effects.notes) and "held at the limit" in " ".join(effects.notes)


def test_the_arms_and_the_prediction_come_first():
    frames = [pd.DataFrame({"<b>": flags(risk, 200)}) for risk in (0.3, 0.2, 0.3)]
    effects = estimate_effects(OTSynth().fit(Sites(*frames, outcome="<b>")), benefit="lower")
    for text in repr(effects), effects._repr_html_():
        places = [
            text.index(words) for words in ("each arm", "prediction interval to plan", "confidence", "not patients")
        ]
        assert places == sorted(places) and effects.nnt in text
    assert "<b>" not in effects._repr_html_()


def test_bad_requests_are_refused():
    model = OTSynth().fit(lone(*[stats.norm.ppf(levels(30))] * 3))
    for options in {"benefit": "less"}, {"benefit": ["lower"]}, *({"threshold": t} for t in ("= 3", "3", "> x", [[1]])):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            estimate_effects(model, **options)
    plain, effects = estimate_effects(model), estimate_effects(model, benefit="lower")
    assert plain.probability_of_benefit is None and plain.agreement is None
    with pytest.raises(ValueError, match="benefit="):
        plain.assurance(100)
    for size in 1, -5, np.nan, "100", None, True, [50, 0]:
        with pytest.raises(ValueError, match="n_per_arm"):
            effects.assurance(size)
    with pytest.raises(ValueError, match="chance"):
        effects.size_for(80)
