"""The report, the checks, the plots and the commands, for each kind of study and in the reader's own words."""

import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal

from otsynth_nb import OTSynth, Sites, backtest, baselines, diagnose, estimate_effects, read_table, site_summary
from otsynth_nb.cli.main import main
from otsynth_nb.reporting import page, plots
from otsynth_nb.reporting.report import report_html

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

ARMS = {"site": "site", "arm": "arm", "control": "placebo", "treated": "drug", "outcome": "y"}
FLAGS = [word for name, value in ARMS.items() for word in (f"--{name}", value)]


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch, tmp_path):
    monkeypatch.setattr(page, "png", lambda *_: "")
    monkeypatch.chdir(tmp_path)


def trial(sites="TAB", n=200, choice=0.0):
    """The drug lowers y by 1. With `choice`, the older patients take it."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.repeat(list(sites), n), "age": rng.normal(size=n * len(sites))})
    took = rng.random(len(table)) < 1 / (1 + np.exp(-choice * table["age"]))
    return table.assign(arm=np.where(took, "drug", "placebo"), y=rng.normal(10 + table["age"] - took))


def fit(table, method=None, **options):
    return (method or OTSynth(random_state=0)).fit(Sites.from_table(table, **ARMS, target="T", **options))


def parts(html):
    found = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", html, re.DOTALL)
    return {name: " ".join(unescape(re.sub("<[^>]+>", " ", text)).split()) for name, text in found}


def written():
    return parts(Path("results/report.html").read_text(encoding="utf-8"))


def test_stored_labels_are_the_default_names_and_survive_saving():
    table = trial("TA").assign(arm=lambda rows: 1 * (rows["arm"] == "drug"))
    labels = {"column_labels": {"y": "Pain at rest"}, "variable_value_labels": {"arm": {0: "Sham", 1: "Block"}}}
    pyreadstat.write_sav(table, "trial.sav", **labels)
    sites = Sites.from_table(read_table("trial.sav"), **ARMS | {"control": 0, "treated": 1}, target="T")
    OTSynth(random_state=0).fit(sites).save("model", include_data=True)
    opening = parts(report_html(OTSynth.load("model")))["Summary"]
    assert re.match(r"At site “T”, the mean of “Pain at rest” is .* with “Sham” and \S+ with “Block”\.", opening)


def test_the_command_takes_names_a_benefit_and_responders(capsys):
    trial().to_csv("trial.csv", index=False)
    names = ["--outcome-name", "<b>pain</b>", "--unit", "mm", "--control-name", "sham", "--treated-name", "a block"]
    asked = ["--benefit", "lower", "--chance", "0.9", "--threshold", "<=9", "--threshold", "11"]
    assert not main(["synthesize", "trial.csv", *FLAGS, "--target", "T", *names, *asked])
    effects, found = estimate_effects(fit(trial()), benefit="lower", threshold=["<=9", 11]), written()
    assert_frame_equal(pd.read_csv("results/prediction.csv", index_col=0), effects.prediction)
    for text in found["Summary"], capsys.readouterr().out:
        assert re.search(r"the mean of <b>pain</b> is estimated at \S+ mm with sham and \S+ mm with a block", text)
        assert f"reaches 90% with {effects.size_for(0.9)} patients" in text and "not patients" in text
    assert (
        "risk ratio, share <= 9" in found["Effects"] and f"25 {effects.assurance(25):.0%}" in found["Planning a trial"]
    )


def test_no_size_is_promised_for_a_benefit_that_is_not_there():
    assert "No trial at the target is large enough" in parts(report_html(fit(trial("TA")), benefit="higher"))["Summary"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"unit": 5}, "unit must be"), ({"chance": 80}, "chance must"), ({"benefit": "up"}, "benefit")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        report_html(fit(trial("TA"), baselines.NoEffect()), **options)


def test_dropped_sites_are_named_in_the_summary():
    table = pd.concat([trial(), trial("S", 12), trial("O").query("arm == 'drug'")])
    opening = parts(report_html(fit(table, baselines.MeanShift())))["Summary"]
    assert "'S' has only" in opening and "only one of the two arms: “O”" in opening


@pytest.mark.parametrize(
    ("choice", "options", "said"), [(1, {}, True), (0, {}, False), (1, {"confounders": "age"}, False)]
)
def test_arms_that_differ_on_an_unnamed_column_are_reported(choice, options, said):
    model = fit(trial("TA", choice=choice), **options)
    for text in parts(report_html(model))["Summary"], model._repr_html_():
        assert ("The arms differ on “age”" in text) == said


def test_three_files_take_confounders_and_show_them_when_they_are_not_named(capsys):
    table = trial("TA", choice=1)
    for name, rows in table.groupby(table["site"] + table["arm"]):
        rows.to_csv(f"{name}.csv", index=False)
    command = ["synthesize", "Aplacebo.csv", "Adrug.csv", "Tplacebo.csv", "--outcome", "y"]
    assert not main(command) and "The arms differ on “age”" in capsys.readouterr().out
    assert not main([*command, "--confounders", "age"])
    found, effects = written(), estimate_effects(fit(table, confounders="age"))
    assert_frame_equal(pd.read_csv("results/effects.csv", index_col=0), effects.table)
    assert "not randomised" in found["Summary"] and "doubly robust" in found["Methods"] and "Love" in found["Weighting"]
    assert "No unmeasured confounding" in found["Assumptions"] and "balance passed" in found["Diagnostics"]


def test_checks_and_plots_see_the_weighted_population():
    """The target sampled its old patients five times as often, and its weights undo that."""
    table = trial("TA", 3000).assign(w=lambda rows: np.where((rows["site"] == "T") & (rows["age"] < 0), 5, 1))
    table = table[table.index % table["w"] == 0]
    models = [fit(table, baselines.SourceTreated(), direct_anchors="age", weights=weights) for weights in (None, "w")]
    assert not diagnose(models[0]).table.loc[["direct_anchors", "control_alignment"], "passed"].any()
    assert diagnose(models[1]).passed
    ages, shares = plots.plot_ecdfs(models[1], column="age", ax=Figure().subplots()).lines[0].get_data()
    assert np.interp(0, ages[1:], shares[1:]) == pytest.approx(0.5, abs=0.04)


def test_one_heavy_row_makes_a_sample_too_small():
    table = trial("TA").assign(w=lambda rows: np.where(rows.index % 200 < 4, 100, 1))
    check = diagnose(fit(table, baselines.MeanShift(), weights="w")).table.loc["sample_size"]
    assert not check["passed"] and check["value"] < 10


def test_an_external_control_arm_is_called_what_it_is(capsys):
    table = trial().query("site != 'T' or arm == 'drug'")
    table.to_csv("trial.csv", index=False)
    assert not main(["synthesize", "trial.csv", *FLAGS, "--target", "T", "--predict", "control"])
    control, treated = (pd.read_csv(f"results/{name}.csv")["y"].mean() for name in ("synthetic", "synthetic_treated"))
    assert not Path("results/synthetic_control.csv").exists() and "predicted controls" in capsys.readouterr().out
    found = written()
    said = re.search(r"at (\S+) with “placebo” and (\S+) with “drug”", found["Summary"]).groups()
    assert np.allclose(np.array(said, float), [control, treated], atol=0.02) and control - treated > 0.7
    assert re.search(r"A -[01]\.\d+ .* B -[01]\.\d+ ", found["Source by source"])
    assert "effects run from -" in found["Diagnostics"] and "external control arm" in found["Methods"]
    wrong = r"target's (?:own )?controls|target_control|synthetic treated|observed controls|no treated patient"
    assert not re.findall(wrong, " ".join(found.values()), re.IGNORECASE)
    legend = plots.plot_ecdfs(fit(table, predict="control"), ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()][1] == "synthetic controls"


def test_summaries_go_from_one_command_to_the_others(capsys):
    table = trial("TABC")
    table.query("site in ('T', 'A')").to_csv("trial.csv", index=False)
    for site, out in ("B", "b"), ("C", "c.csv"):
        table[table["site"] == site].to_csv("own.csv", index=False)
        assert not main(["summary", "own.csv", *FLAGS, "--out", out])
    assert_frame_equal(pd.read_csv("c.csv"), site_summary(table.query("site == 'C'"), **ARMS), check_dtype=False)
    shared = ["--summaries", "b/summary.csv", "--summaries", "c.csv"]
    assert not main(["synthesize", "trial.csv", *FLAGS, "--target", "T", *shared])
    found = written()
    assert "Only a summary, and no patient's row, came from “B” and “C”" in found["Sources"]
    assert "of 1 " in found["Leaving one site out"] and "B: controls (summary)" in found["Data"]
    assert not main(["backtest", "trial.csv", *FLAGS, *shared, "--pooled", "--methods", "meta-analysis"])
    assert pd.read_csv("results/backtest.csv")["n_sources"].tolist() == [3, 3]


@pytest.mark.parametrize("sites", ["A", "AB"])
def test_stand_in_rows_are_never_checked_or_plotted_as_patients(sites):
    rows = [(site, arm, 80, mean, 1.4) for site in sites for arm, mean in (("placebo", 10), ("drug", 9))]
    model = fit(trial("T"), summaries=pd.DataFrame(rows, columns=["site", "arm", "n", "mean", "sd"]))
    found = diagnose(model)
    assert found.held_out.empty and found.leave_one_out is None and not found.table.loc["outcome_overlap", "applicable"]
    for draw in lambda: plots.plot_anchor_map(model, source="A"), lambda: plots.plot_control_alignment(found):
        with pytest.raises(ValueError, match="summar"):
            draw()
    assert "about normal" in parts(report_html(model, diagnostics=found))["Assumptions"]


@pytest.mark.parametrize(
    "option", [{"weights": "w"}, {"cluster": "ward"}, {"confounders": "age"}, {"predict": "control"}]
)
def test_the_backtest_command_passes_on_the_design(option):
    table = trial("TA", 120, 0.5).assign(w=lambda rows: 1 + rows.index % 3, ward=lambda rows: rows.index // 4)
    table.to_csv("trial.csv", index=False)
    flags = [word for name, value in option.items() for word in (f"--{name}", value)]
    assert not main(["backtest", "trial.csv", *FLAGS, *flags, "--target", "T", "--methods", "otsynth"])
    theirs = backtest(table, **ARMS, **option, targets=["T"], methods={"OTSynth": OTSynth()})
    assert np.allclose(pd.read_csv("results/backtest.csv")[["w1", "noise_w1"]], theirs[["w1", "noise_w1"]])


def test_a_baseline_shows_its_estimate_in_a_notebook():
    table = trial("TA")
    gap = table.query("site == 'A'").groupby("arm")["y"].mean().diff(-1).iloc[0]
    for predict in "treated", "control":
        source_only = table.assign(y=table["y"].where(table["site"] == "A", np.tile([9.0, 11.0], 200)))
        shown = fit(source_only, baselines.MeanShift(), predict=predict)._repr_mimebundle_()["text/html"]
        assert f"differ by {gap:.3f}" in shown and "<img" in shown and "not patients" in shown
