"""Several outcomes in the diagnostics, the plots, the report and the commands."""

import re
import sys
from html import unescape

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix
from test_outcome_scores import as_long, with_gaps
from test_outcomes import cut, fitted, trial

from otsynth_nb import Sites, diagnose, estimate_effects, sensitivity
from otsynth_nb.baselines import MeanShift
from otsynth_nb.cli.main import main
from otsynth_nb.reporting import page, plots, report
from otsynth_nb.reporting.report import report_html

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
ARMS = ["--site", "site", "--arm", "arm", "--control", "placebo", "--treated", "drug"]


def words(html):
    return unescape(" ".join(re.sub("<style>.*</style>|<[^>]*>", " ", html, flags=re.S).split()))


def genes(count, n=60):
    """The first gene rises by two standard deviations, and the second falls by as many."""
    rng = np.random.default_rng(0)
    arms = [pd.DataFrame(rng.normal(size=(n, count))).add_prefix("g") for _ in range(3)]
    arms[1][["g0", "g1"]] += [2, -2]
    return Sites(*arms, outcome=list(arms[0]), same_units=True)


@pytest.fixture(scope="module")
def model():
    table = trial(60, "AT").rename(columns={"falls": "<b>$falls$"})
    return fitted(cut(table, ["pain", "<b>$falls$"], covariates="age"))


@pytest.fixture(scope="module")
def checks(model):
    return diagnose(model)


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr(page, "png", lambda *_: "")


def test_a_fault_in_one_outcome_is_named(checks):
    assert checks.passed and "Every outcome was checked in full" in repr(checks)
    table = trial(60, "AT")
    table.loc[table["arm"] == "drug", "pain"] += 9
    table.loc[table["site"] == "T", "cured"] = np.arange(120) < 2
    found = diagnose(MeanShift().fit(cut(table)), outcome=["falls", "pain"])
    failed = found.table.query("not passed")["message"]
    assert failed["outcome_overlap"].startswith("For 'pain': Poor") and "'cured'" in failed["outcome_variation"]
    assert list(found.by_outcome) == ["falls", "pain"] and "the other 1 did not" in found.summary


def test_many_outcomes_get_five_full_diagnoses():
    found = diagnose(MeanShift().fit(genes(300)))
    assert len(found.by_outcome) == 5 and {"g0", "g1"} < set(found.by_outcome)
    assert found.table["passed"][:3].all() and "the other 295 did not" in found.summary


def test_what_takes_one_outcome_says_how_to_choose(model, checks):
    effects, of_models = estimate_effects(model), "anchor_map coupling densities ecdfs forest loss_history survival"
    calls = [(getattr(plots, f"plot_{name}"), model) for name in of_models.split()]
    calls += [(each, effects) for each in (plots.plot_assurance, plots.plot_quantile_effects, sensitivity)]
    for function, given in [*calls, (sensitivity, model), (plots.plot_control_alignment, checks)]:
        with pytest.raises(ValueError, match=r"one outcome.*for_outcome\(name\)"):
            function(given)
    assert sensitivity(estimate_effects(model, outcome="pain")).outcome == "pain"
    assert plots.plot_balance(model, Figure().subplots()).get_yticklabels()[0].get_text() == "age"
    with pytest.raises(ValueError, match="not visits"):
        plots.plot_outcomes(effects, "pain")


def test_the_report_keeps_names_as_text_and_refuses_other_results(model, checks):
    html = report_html(model, diagnostics=checks, benefit="lower", notes=["Mind the gap."])
    text, row = words(html), estimate_effects(model).prediction.loc["pain"]
    assert "<b>" not in html and "“<b>$falls$”" in text and "all outcomes”" not in text
    assert (
        text.index(f"({row['lower']:.2f} to {row['upper']:.2f})") < text.index("Mind the gap.") < text.index("Effects")
    )
    assert "predicted to lower" in text and model.sites_.receipt.headline in text
    for given, message in [
        ({"effects": estimate_effects(model), "benefit": "lower"}, "not for benefit"),
        ({"effects": estimate_effects(model, outcome="pain")}, "all the outcomes"),
        ({"diagnostics": checks.by_outcome["pain"]}, "pass diagnose"),
    ]:
        with pytest.raises(ValueError, match=message):
            report_html(model, **given)
    with pytest.raises(ValueError, match="For MeanShift, report on model.for_outcome"):
        report_html(MeanShift().fit(model.sites_))


def test_a_notebook_shows_the_answer(model):
    shown = model._repr_mimebundle_()["text/html"]
    assert "predicted to lower" in shown and shown.count("<img") == 1 and "<b>" not in shown
    assert re.search(r"-[01]\.\d+ for “pain”", MeanShift().fit(model.sites_)._repr_html_())
    assert "outcome: 'pain', '<b>$falls$'" in repr(model.sites_)


def test_external_controls_are_drawn_and_called_what_they_are(no_drawing):
    rows = as_long(with_gaps(trial(60, "AT"))).astype({"day": int})
    model = fitted(cut(rows.query("day > 0"), "y", patient="id", visit="day", predict="control"))
    effects = estimate_effects(model)
    ax = plots.plot_outcomes(effects, ax=Figure().subplots())
    lines, edges = {line.get_label(): line for line in ax.lines}, ax.collections[0].get_paths()[0].vertices
    assert list(lines) == ["treated, estimated", "control, predicted"]
    treated = effects.arms.loc[("treated", "y_7"), "estimate"]
    wanted = treated - effects.prediction.loc["y_7", ["band_upper", "band_lower"]]
    assert np.allclose(np.unique(edges[edges[:, 0] == 7, 1]), wanted)
    text = words(report_html(model))
    placebo, drug = map(float, re.search(r"“28”, is estimated at (\S+) with “placebo” and (\S+) with", text).groups())
    assert placebo > drug and "Missed values" in text and "target's controls" not in text


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "report_html", lambda *_, **__: "report")
    table = trial(40, "AT").rename(columns={"age": "a_age", "pain": "a_pain", "falls": "a_falls"})
    table.to_csv("trial.csv", index=False)
    return table


def backtested(*arguments, file="trial.csv"):
    assert main(["backtest", file, *ARMS, "--methods", "mean-shift", *arguments]) == 0
    return pd.read_csv("results/backtest.csv")


def test_synthesize_takes_a_pattern_and_writes_the_set(folder, capsys):
    flags = ["--target", "T", "--outcome", "A*", "--covariates", "a_age", "--benefit", "lower"]
    assert main(["synthesize", "trial.csv", *ARMS, *flags]) == 0
    screen = capsys.readouterr().out
    assert "'A*' matches 2 columns: 'a_pain', 'a_falls'." in screen and "of the 2 outcomes" in screen
    model = fitted(cut(folder, ["a_pain", "a_falls"], covariates="a_age"))
    found, wanted = pd.read_csv("results/prediction.csv", index_col="outcome"), estimate_effects(model).prediction
    assert np.allclose(found[wanted.columns], wanted) and found["probability_of_benefit"].min() > 0.5
    assert np.allclose(pd.read_csv("results/synthetic.csv"), model.synthesize())
    assert list(pd.read_csv("results/synthetic_control.csv")) == ["a_age", "a_pain", "a_falls"]


def test_three_files_keep_their_receipt(folder, capsys):
    for name, (site, arm) in zip("abc", [("A", "placebo"), ("A", "drug"), ("T", "placebo")], strict=True):
        rows = folder[(folder["site"] == site) & (folder["arm"] == arm)]
        rows.assign(set=["out"] * 3 + ["in"] * 37).to_csv(f"{name}.csv", index=False)
    assert main(["synthesize", "a.csv", "b.csv", "c.csv", "--outcome", "a_pain,cured", "--where", "set=in"]) == 0
    assert "Of 120 rows, 111 were used and 9 left out." in capsys.readouterr().out


def test_a_real_name_beats_a_pattern_or_a_list(folder):
    for name in "a_*", "a_pain,a_falls":
        folder.assign(**{name: folder["a_age"]}).to_csv("trial.csv", index=False)
        assert "joint_energy" not in backtested("--outcome", name)
    assert list(backtested("--outcome", "a_pa?n", "--outcome", "cured").filter(regex="^w1_")) == [
        "w1_a_pain",
        "w1_cured",
    ]


def test_visits_and_h5ad_files(folder, capsys, monkeypatch):
    wanted = backtested("--outcome", "a_pain,a_falls")["joint_energy"]
    as_long(trial(40, "AT")).to_csv("long.csv", index=False)
    visits = "--outcome", "y", "--patient", "id", "--visit", "day", "--where", "day=7", "--where", "day=28"
    assert np.allclose(backtested(*visits, file="long.csv")["joint_energy"], wanted)
    anndata, table = pytest.importorskip("anndata"), folder.rename(index=str)
    names = pd.Index(["a_pain", "a_falls", "a_age"], dtype=object)
    obs = pd.DataFrame(
        {name: pd.Categorical(table[name], pd.Index(set(table[name]), object)) for name in ("site", "arm")}
    )
    cells = anndata.AnnData(
        csr_matrix(table[names].to_numpy(float)), obs.set_axis(table.index.astype(object)), pd.DataFrame(index=names)
    )
    cells.write_h5ad("cells.h5ad")
    assert np.allclose(backtested("--outcome", "a_?a*", file="cells.h5ad")["joint_energy"], wanted)
    with open("cells.h5ad", "r+b") as file:
        file.truncate(3000)
    for message in "it is damaged", "pip install":
        assert main(["backtest", "cells.h5ad", *ARMS, "--outcome", "a*"]) == 1 and message in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "anndata", None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--outcome", "ENSG*"], "'ENSG*' of --outcome matches no column"),
        (["--outcome", "si*"], "matches only 'site', named elsewhere"),
        (["--outcome", "a_*", "--covariates", "*age"], "'a_age' match both"),
        (["--outcome", "a_*", "--threshold", "0"], "--threshold needs one outcome, and there are 3"),
        (["--outcome", "a_*", "--method", "no-effect"], "--method other than otsynth needs one outcome"),
        (["--outcome", "a_*", "--event", "cured"], "Censored times"),
        (["--outcome", "a_pain,slep"], "no column 'slep'"),
    ],
)
def test_the_command_refuses_by_name(folder, capsys, tmp_path, flags, message):
    assert main(["synthesize", "trial.csv", *ARMS, "--target", "T", *flags]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "results").exists()


def test_a_summary_is_of_one_outcome(folder, capsys):
    assert main(["summary", "trial.csv", *ARMS, "--outcome", "a_*"]) == 1 and "Name one" in capsys.readouterr().err
