"""Censored outcomes in the checks, the plots, the report and the command line."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from test_censoring import DESIGN, QUICK, ROLES, area, curve, frames, sample, trial

from otsynth_nb import OTSynth, Sites, backtest, baselines, diagnose, estimate_effects, sensitivity
from otsynth_nb.cli.main import main
from otsynth_nb.reporting import page, plots, report
from otsynth_nb.reporting.forest import own_estimates

ALL = ("age", "sex", "time", "died")
FLAGS = ["--site", "site", "--arm", "arm", "--control", "0", "--treated", "1", "--outcome", "time"]


def fit(*samples, method=None, **roles):
    return (method or OTSynth(random_state=0)).fit(Sites(*samples, **ROLES, **roles))


def pooled(table, method=None):
    return (method or OTSynth(random_state=0)).fit(Sites.from_table(table, **DESIGN, **ROLES, target="s0"))


def failed(model):
    return set(diagnose(model).table.query("~passed").index)


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def model():
    return fit(*frames(columns=ALL), quantile_anchors=["age"], direct_anchors=["sex"])


@pytest.fixture(scope="module")
def effects(model):
    return estimate_effects(model, horizon=1.5, **QUICK)


@pytest.mark.parametrize("ends", [(3, 3, 3), (8, 1.5, 3), (1.5, 8, 1.5)])
def test_unequal_follow_up_alone_fails_no_check(ends):
    samples = frames(400, ends=ends, columns=ALL)
    assert failed(fit(*samples, quantile_anchors=["age"], direct_anchors=["sex"])) == set()


def test_the_placebo_compares_curves_and_not_recorded_times():
    rng, method = np.random.default_rng(0), baselines.SourceTreated()
    control, treated = sample(rng, 500, end=1.5), sample(rng, 500, 0.5, end=1.5)
    followed_longer, sicker = sample(rng, 500, end=9), sample(rng, 500, 2, end=9)
    assert followed_longer["time"].mean() > 1.6 * control["time"].mean()
    assert sicker["time"].mean() == pytest.approx(control["time"].mean(), rel=0.15)
    assert "control_alignment" not in failed(fit(control, treated, followed_longer, method=method))
    assert "control_alignment" in failed(fit(control, treated, sicker, method=method))


def test_times_after_follow_up_ends_move_no_check():
    samples = [each.assign(died=each["died"] * (each["time"] < 1)) for each in frames(ends=(np.inf,) * 3, columns=ALL)]
    at_one = [each.assign(time=each["time"].clip(upper=1)) for each in samples]
    found = diagnose(fit(*at_one, quantile_anchors=["age"]))
    assert found.passed and found.held_out["time"].max() <= 1
    assert curve(found.held_out, 0.7) == pytest.approx(curve(at_one[2], 0.7), abs=0.08)


@pytest.mark.parametrize(
    ("sizes", "ratios", "ends", "message"),
    [
        ((200, 200, 200), (1, 0.005, 1), (3, 3, 3), "Too few events: source_treated"),
        ((200, 200, 20), (0.2, 0.2, 0.2), (3, 3, 3), "Few at risk"),
    ],
)
def test_the_check_of_follow_up_fails(sizes, ratios, ends, message):
    rng = np.random.default_rng(0)
    samples = [sample(rng, *each)[["time", "died"]] for each in zip(sizes, ratios, ends, strict=True)]
    found = diagnose(fit(*samples))
    assert not found.passed and not found.table.loc["follow_up", "passed"]
    assert message in found.table.loc["follow_up", "message"]


def test_the_check_of_follow_up_names_the_last_sure_horizon():
    rng = np.random.default_rng(0)
    samples = [sample(rng, n, 0.2)[["time", "died"]] for n in (200, 200, 20)]
    message = diagnose(fit(*samples)).table.loc["follow_up", "message"]
    named = float(re.search(r"A horizon of (\S+) or less", message)[1])
    times = np.sort(samples[2]["time"])
    worth = np.arange(20, 0, -1) / curve(samples[2], times - 1e-9)
    assert named == pytest.approx(times[worth >= 5].max(), rel=1e-5)
    assert "Few at risk" not in diagnose(fit(*samples), horizon=named).table.loc["follow_up", "message"]


def test_a_target_that_was_followed_for_longer_is_mentioned_and_is_no_fault():
    check = diagnose(fit(*frames(200, ends=(0.4, 0.4, 3)))).table.loc["follow_up"]
    assert check["passed"] and "far short of the target's own" in check["message"]


def test_with_no_censoring_the_checks_are_those_without_the_flag():
    samples = frames(ends=(np.inf,) * 3)
    flagged = diagnose(fit(*samples)).table
    plain = diagnose(OTSynth(random_state=0).fit(Sites(*(each[["time"]] for each in samples), outcome="time"))).table
    assert not flagged.loc["follow_up", "applicable"]
    assert np.allclose(flagged.drop("follow_up")["value"], plain["value"])


def uneven_trial(ratios, n=250):
    """Sites with one hazard among the controls, whose arms are followed for very different times."""
    rng, ends = np.random.default_rng(0), [(3, 3), (8, 1.5), (1.5, 8), (2, 2), (8, 8)]
    parts = [
        sample(rng, n, ratio**arm, ends[i][arm]).assign(site=f"s{i}", arm=arm)
        for i, ratio in enumerate(ratios)
        for arm in (0, 1)
    ]
    return pd.concat(parts, ignore_index=True)


def test_sources_that_differ_only_in_follow_up_agree():
    found = diagnose(pooled(uneven_trial([0.5] * 5)))
    assert found.passed
    errors = found.leave_one_out.mean()
    assert max(errors["this method"], errors["hazard ratio"]) < errors["no effect"] / 2


def test_a_source_with_another_effect_is_found():
    found = diagnose(pooled(uneven_trial([0.5, 0.5, 0.5, 0.5, 2.5]), baselines.HazardRatio()))
    assert not found.table.loc["source_outlier", "passed"] and "s4" in found.table.loc["source_outlier", "message"]
    assert np.allclose(found.leave_one_out["this method"], found.leave_one_out["hazard ratio"])


def test_leaving_one_out_scores_what_a_backtest_does():
    table = trial(n=100)
    record = diagnose(pooled(table)).leave_one_out
    methods = {"hazard ratio": baselines.HazardRatio(), "no effect": baselines.NoEffect()}
    scores = backtest(table.query("site != 's0'"), **DESIGN, **ROLES, pooled=True, methods=methods)
    theirs = scores.pivot(index="target", columns="method", values="curve_gap")
    assert np.allclose(record[theirs.columns], theirs, atol=0.01)


def test_curves_and_numbers_at_risk_are_those_of_the_tables(model):
    oracle = sample(np.random.default_rng(1), 90, 0.5)
    ax = plots.plot_survival(model, oracle, axes(), horizon=1.5)
    tables, ticks = (model.sites_.target_control, model.synthesize(), oracle), ax.get_xticks()
    rows = np.reshape([text.get_text() for text in ax.texts[1:]], (3, -1))
    assert list(rows[:, 0]) == ["controls", "synthetic", "observed"]
    estimated, synthetic, controls, observed, _ = ax.lines
    times, shares = estimated.get_data()
    assert np.allclose(shares[1:], curve(model.synthesize(arm="control"), times[1:]))
    for line, row, table in zip((controls, synthetic, observed), rows, tables, strict=True):
        assert np.allclose(line.get_ydata()[1:], curve(table, line.get_xdata()[1:]))
        assert line.get_xdata()[-1] <= table["time"].max()
        assert [int(count.replace("–", "0")) for count in row[1:]] == [(table["time"] >= t).sum() for t in ticks]
    assert ax.lines[-1].get_xdata()[0] == 1.5


def test_distribution_functions_are_kaplan_meier_curves(model):
    samples, alignment = plots.plot_ecdfs(model, ax=axes()), plots.plot_control_alignment(diagnose(model), ax=axes())
    for line in samples.lines[2], alignment.lines[0]:
        times, shares = line.get_data()
        assert np.allclose(shares[1:], 1 - curve(model.sites_.target_control, times[1:]))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (plots.plot_densities, "censored times.*plot_survival"),
        (lambda model: plots.plot_densities(model, column="died"), "how long each sample was followed"),
        (lambda model: plots.plot_ecdfs(model, column="died"), "how long each sample was followed"),
        (lambda model: plots.plot_coupling(model, column="time"), "ranks are unknown"),
        (lambda model: plots.plot_survival(model, horizon=99), "the last time that follow-up supports"),
        (lambda model: plots.plot_survival(model, model.synthesize().drop(columns="died")), "'died'"),
    ],
)
def test_a_plot_that_would_mislead_refuses(model, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(model)


def test_the_observed_sample_alone_may_be_censored():
    complete, oracle = fit(*frames(ends=(np.inf,) * 3), method=baselines.NoEffect()), frames()[1]
    times, shares = plots.plot_ecdfs(complete, oracle, ax=axes()).lines[2].get_data()
    assert np.allclose(shares[1:], 1 - curve(oracle, times[1:]))
    with pytest.raises(ValueError, match="censored times"):
        plots.plot_densities(complete, oracle)
    assert plots.plot_densities(complete, ax=axes()).get_ylabel() == "density"


def test_survival_curves_need_an_event_column():
    with pytest.raises(ValueError, match="needs an event column"):
        plots.plot_survival(baselines.NoEffect().fit(Sites(*frames(), outcome="time")))


def test_the_other_plots_draw(model, effects):
    mapped = plots.plot_anchor_map(model, "time", ax=axes()).collections[0].get_offsets()
    control = model.sites_.source_control
    assert np.isin(mapped[:, 0], control.loc[control["died"] == 1, "time"]).all()
    assert mapped[:, 1].max() <= model.horizon_
    assert plots.plot_densities(model, column="age", ax=axes()).get_xlabel() == "age"
    assert "rmst" in plots.plot_sensitivity(sensitivity(effects), ax=axes()).get_ylabel()
    assert "up to 1.5" in plots.plot_forest(model, effects, axes()).get_xlabel()


def test_a_source_in_the_forest_has_its_own_restricted_mean():
    table, method = trial(3, 100), baselines.HazardRatio
    together = pooled(table, method())
    own = own_estimates(together, estimate_effects(together, horizon=1, **QUICK))
    for name in "s1", "s2":
        alone = pooled(table[table["site"].isin(["s0", name])], method())
        theirs = area(alone.synthesize(), 1) - area(alone.sites_.target_control, 1)
        assert own.loc[name, "estimate"] == pytest.approx(theirs, abs=0.01)


def words(page):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page[page.index("<body") :])).split())


def test_the_report_states_the_restricted_mean_and_its_horizon(model, effects):
    text, target = words(report.report_html(model, effects=effects)), model.sites_.target_control
    estimated = model.synthesize(arm="control")
    stated = re.search(r"The difference is (\S+)\. Plan", text)[1]
    assert float(stated) == pytest.approx(area(model.synthesize(), 1.5) - area(estimated, 1.5), abs=0.006)
    means = re.search(r"up to time 1\.5, is estimated at (\S+) with the control and (\S+) with", text).groups()
    risks = re.search(r"By time 1\.5, the share with the event is (\S+)% with the control and (\S+)%", text).groups()
    for arm, mean, risk in zip((estimated, model.synthesize()), means, risks, strict=True):
        assert np.allclose([float(mean), 1 - float(risk) / 100], [area(arm, 1.5), curve(arm, 1.5)], atol=0.011)
    assert "reach the horizon, 1.5" in text and "hazard ratio is" in text
    assert f"controls 120 {target['died'].sum()} {120 - target['died'].sum()} " in text
    for phrase in "Kaplan-Meier curves", "follow up", "right-censored", "Independent censoring":
        assert phrase in text
    assert not re.search(r"\b(nan|inf)\b", text)
    with pytest.raises(ValueError, match="not at horizon=1"):
        report.report_html(model, effects=effects, horizon=1)


def test_a_saved_model_gives_the_same_report(model, effects, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "png", lambda *_: "")  # drawing takes most of a report's time
    monkeypatch.setattr(report, "render", lambda _, sections: str(sections))
    model.save(tmp_path / "model", include_data=True)
    loaded = OTSynth.load(tmp_path / "model")
    again = estimate_effects(loaded, horizon=1.5, **QUICK)
    assert report.report_html(loaded, effects=again) == report.report_html(model, effects=effects)


@pytest.fixture
def file(tmp_path):
    table = trial(3)
    table.assign(died=table["died"] + 1).to_csv(tmp_path / "trial.csv", index=False)
    return str(tmp_path / "trial.csv")


def test_the_command_synthesizes_times_and_flags(file, tmp_path):
    event = ["--event", "died", "--event-value", "2", "--horizon", "1"]
    assert not main(["synthesize", file, *FLAGS, "--target", "s0", *event, "--out", str(tmp_path / "out")])
    synthetic, effects = (pd.read_csv(tmp_path / "out" / name) for name in ("synthetic.csv", "effects.csv"))
    assert set(synthetic["died"]) == {1, 2}
    arms = synthetic, pd.read_csv(tmp_path / "out" / "synthetic_control.csv")
    theirs = np.subtract(*(area(arm.assign(died=arm["died"] - 1), 1) for arm in arms))
    assert effects.iloc[0, 0] == "rmst" and effects.loc[0, "estimate"] == pytest.approx(theirs, abs=1e-3)
    text = words((tmp_path / "out" / "report.html").read_text())
    assert "lower bound in the likelihood" in text and "died = 2" in text


def test_the_command_backtests_curves(file, tmp_path, capsys):
    event = ["--event", "died", "--event-value", "2", "--horizon", "1", "--methods", "hazard-ratio,no-effect"]
    assert not main(["backtest", file, *FLAGS, "--pooled", *event, "--out", str(tmp_path)])
    scores, method = pd.read_csv(tmp_path / "backtest.csv"), {"HazardRatio": baselines.HazardRatio()}
    theirs = backtest(trial(3), **DESIGN, **ROLES, pooled=True, horizon=1, methods=method)
    assert np.allclose(scores.query("method == 'HazardRatio'")["curve_gap"], theirs["curve_gap"])
    assert "survival curve" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--horizon", "1"], "--horizon needs --event"),
        (["--event-value", "2"], "event_value"),
        (["--event", "died"], "--event-value"),
        (["--event", "died", "--event-value", "2", "--horizon", "0"], "a positive time"),
        (["--event", "died", "--event-value", "2", "--horizon", "50"], "the last time that follow-up supports"),
        (["--event", "died", "--event-value", "2", "--method", "mean-shift"], "censor"),
    ],
)
def test_the_command_names_what_is_wrong(file, tmp_path, capsys, flags, message):
    try:
        status = main(["synthesize", file, *FLAGS, "--target", "s0", *flags, "--out", str(tmp_path / "out")])
    except SystemExit as stop:
        status = stop.code
    assert status and message in capsys.readouterr().err and not (tmp_path / "out").exists()
