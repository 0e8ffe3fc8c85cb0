"""The report says what was found and how, in figures that the intervals support."""

import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import awkward_trials
import numpy as np
import pandas as pd
import pytest

from otsynth_nb import OTSynth, Sites, baselines, diagnose, estimate_effects, sensitivity
from otsynth_nb.inference.results import Rounding
from otsynth_nb.reporting import page as layout
from otsynth_nb.reporting import report
from otsynth_nb.reporting.methods import methods_paragraph
from otsynth_nb.reporting.names import Names
from otsynth_nb.reporting.wording import key_figures


def trial(names=("B", "A", "C", "D"), unit=1.0, effects=(0, -1, -1, -1), **options):
    """The first site is the target."""
    rng, n = np.random.default_rng(0), 40
    arms = [
        pd.DataFrame({"site": name, "arm": arm, "sex": ["F", "M"] * (n // 2), "y": unit * rng.normal(5 + by, 1, n)})
        for name, effect in zip(names, effects, strict=False)
        for arm, by in (("placebo", 0), ("drug", effect))
    ]
    design = {"site": "site", "target": names[0], "arm": "arm", "control": "placebo", "treated": "drug"}
    return Sites.from_table(pd.concat(arms), **design, outcome="y", direct_anchors="sex", **options)


def quick(model, **options):
    return estimate_effects(model, n_resamples=40, random_state=0, **options)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """Drawing is slow, and the tests of the plots and of the command line do it."""
    monkeypatch.setattr(layout, "png", lambda *_: "")


def sections(model, effects=None, **contents):
    html = report.report_html(model, effects=effects or quick(model), **contents)
    return dict(re.findall(r"<h2>(.*?)</h2>(.*?)</section>", html, re.DOTALL))


def rows(html):
    return [list(map(unescape, re.findall(r"<td.*?>(.*?)</td>", row))) for row in html.split("<tr") if "<td" in row]


def test_the_answer_comes_first_then_the_evidence(tmp_path):
    OTSynth(random_state=0).fit(trial(same_units=True)).save(tmp_path / "model", include_data=True)
    model = OTSynth.load(tmp_path / "model")
    effects, diagnostics = quick(model), diagnose(model)
    page = sections(model, effects=effects, diagnostics=diagnostics)
    assert list(page)[:4] == ["Summary", "Effects", "Planning a trial", "Sources"]
    opening = re.search("<p>(.*?)</p>", page["Summary"])[1]
    assert re.findall("“(.*?)”", opening) == ["B", "y", "placebo", "drug"] and "“A”, “C” and “D”" in page["Summary"]
    opening += re.search("<li>(.*?)</li>", page["Summary"])[1]
    wanted = [*effects.arms["estimate"].xs("mean", level="row"), *effects.prediction.loc["mean"]]
    assert re.findall(r"-?\d+\.\d+", opening) == [f"{value:z.2f}" for value in wanted]
    assert f"I² = {effects.agreement.i2:.0%}, τ = {effects.agreement.tau:.2f}" in page["Sources"]
    means = diagnostics.leave_one_out.mean()
    assert [row[:2] for row in rows(page["Leaving one site out"])] == [[k, f"{v:.2f}"] for k, v in means.items()]
    assert [row[1] for row in rows(page["Source by source"])[:3]] == [f"{x:.2f}" for x in model.sources_["effect"]]
    assert all(words in page["Methods"] for words in ("120 controls", "hierarchical", "same units at every site"))

    verdicts = [row[1] for row in rows(page["Diagnostics"])]
    idle = verdicts.count("not applicable")
    assert (
        idle == (~diagnostics.table["applicable"]).sum() > 0 and f"of {len(verdicts) - idle} checks" in page["Summary"]
    )


def test_failed_checks_follow_the_answer():
    page = sections(baselines.MeanShift().fit(trial(effects=(0, -2, 2, -2))))
    assert "The sources disagree" in page["Summary"] and rows(page["Diagnostics"])[0][1] == "FAILED"


def test_with_one_source_passing_is_not_reassurance():
    page = sections(baselines.MeanShift().fit(trial("BA", effects=(0, -0.3))))
    assert "None of" in page["Summary"] and "cannot tell whether the result is right" in page["Summary"]
    assert "assumed" in page["Sources"] and not rows(page["Leaving one site out"])


@pytest.mark.parametrize("name", sorted(set(baselines.__all__) - {"CycleGAN"}))
def test_every_baseline_is_reported_as_what_it_is(name):
    page = sections(getattr(baselines, name)().fit(trial("BAC")))
    assert "OTSynth" not in page["Methods"] and "shr" not in page["Methods"] + page["Sources"]
    assert ("REML" in page["Methods"]) == (name not in ("NoEffect", "MixedModel"))
    assert "the method " not in page["Methods"].split("We used")[0] and not re.search(
        r"\bnan\b", "".join(page.values())
    )


def test_the_methods_follow_the_settings():
    sites = trial("BAC", same_units=False)
    effects = quick(baselines.MeanShift().fit(sites), by="sex", level=0.9)
    general = methods_paragraph(OTSynth(kappa=0.5, gamma=0.5, random_state=0).fit(sites), effects)
    assert all(words in general for words in ("gamma=0.5", "REML", "allowed to differ", "own rows", "90%"))
    assert "Bayesian" not in general and "posterior" not in general


def test_labels_stay_text_and_cannot_turn_a_sentence_around():
    names = ["<script>B", "A\u202e<img>", "שלום 1", "x" * 500]
    html = "".join(sections(baselines.MeanShift().fit(trial(names))).values())
    assert not re.search("<script|<img>|\u202e", html) and "“\u2068שלום 1\u2069”" in html
    assert names[3] in html and names[3] not in html.partition("</p>")[0]


def test_many_sources_are_counted_and_unlabelled_ones_described():
    for sites, words in [
        (trial(range(13), effects=[1] * 13), "12 source sites .* and 9 others"),
        (
            Sites(*[trial().target_control] * 3, outcome="y"),
            "one source site the target site the control the treatment",
        ),
    ]:
        assert re.search(words, " ".join(Names.of(sites)[:4]))


def test_a_binary_outcome_is_a_share_without_quantiles():
    arms = (pd.DataFrame({"died": np.arange(200) < deaths}) for deaths in (60, 40, 60))
    page = sections(baselines.SourceTreated().fit(Sites(*arms, outcome="died")))
    assert re.search(r"30(\.0)?% with the control and 20(\.0)?% with the treatment", page["Summary"])
    assert "risk ratio is 0.67" in page["Summary"] and "odds ratio" in page["Effects"]
    assert re.search(r"-10(\.0)? percentage points", page["Summary"]) and "q50" not in "".join(page.values())


def test_the_words_about_zero_match_the_printed_limits():
    sites = trial("BA")
    effects = quick(baselines.MeanShift().fit(sites))

    def doubted(prediction):
        tables = (effects.table.assign(estimate=1.0, lower=low, upper=2 - low) for low in (0.5, prediction))
        changed = replace(effects, table=next(tables), prediction=next(tables))
        return "includes zero" in key_figures(sites, changed, Names.of(sites))[0]

    assert not doubted(0.1) and doubted(0.001) and doubted(-1)


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1, 1e5, 1e15])
def test_results_are_rounded_alike_in_any_units(unit):
    effects = quick(baselines.MeanShift().fit(trial("BA", unit)), threshold=5 * unit)
    lines = [line.split() for line in repr(effects).splitlines() if re.match(r"(mean|q\d)[^(]*$", line)]
    shown = np.array([line[1:] for line in lines])
    exact = pd.concat([effects.prediction, effects.table]).drop("share_above").to_numpy()
    half = np.diff(exact[0, 1:])[0] / 2
    assert 1e-4 < np.abs(np.char.replace(shown, ",", "").astype(float) - exact).max() / half <= 0.05
    assert len({len(text.partition(".")[2]) for text in shown.flat}) == 1 and max(map(len, shown.flat)) <= 10
    assert all(f">{text}<" in effects._repr_html_() for text in shown.flat)
    assert re.search(r"share_above +-0\.\d\d ", repr(effects)) and shown[0, 0] in repr(sensitivity(effects))


@pytest.mark.parametrize("rounding", [Rounding(2), Rounding(-3), Rounding(11, -9)])
def test_no_negative_zero(rounding):
    assert rounding(-1e-30) == rounding(-0.0) == rounding(0) and float(rounding(0)) == 0


def figures(text):
    return [float(figure) for figure in re.findall(r"[-+]?\d+\.\d+", text)]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", awkward_trials.CASES)
def test_awkward_trials_get_a_report_that_agrees_with_the_effects(case):
    model = OTSynth(random_state=0).fit(awkward_trials.sites(case))
    effects = estimate_effects(model)
    page, first = sections(model, effects), effects.table.index[0]
    assert not re.search(r"\b(nan|inf)\b", "".join(page.values()))
    control, treated = (effects.arms.loc[arm, first] for arm in ("control", "treated"))
    start, percent = re.search(r"is estimated at ([\d.]+)(%?) ", page["Summary"].replace("at -", "at ")).groups()
    scale = 100 if percent else 1
    half = 0.501 * 10.0 ** -len(start.partition(".")[2]) / scale
    assert half < 0.06 and float(start) / scale == pytest.approx(abs(control["estimate"]), abs=half)
    arms, *_, table = (figures(" ".join(row)) for row in rows(page["Effects"]) if row[0] in (first, percent and "risk"))
    assert np.allclose(np.divide(arms, scale), [*control, *treated], atol=half)
    average, step, result = figures(re.search("<figcaption>(.*?)</figcaption>", page["Sources"])[1])
    assert average + step == pytest.approx(result) and result == table[0]
    censored = "event" in awkward_trials.CASES[case][1]
    assert ("right-censored" in page["Methods"]) == ("Independent censoring" in page["Assumptions"]) == censored
    assert "no time is censored" not in page["Diagnostics"] and "in the log hazard ratio" not in page["Sources"]


@pytest.mark.parametrize("name", ["1_default", "1_general", "1_paper", "2_one", "2_several"])
def test_saved_models_of_earlier_formats_are_reported_as_what_they_are(name):
    model = OTSynth.load(Path(__file__).parent / "fixtures" / f"version_{name}.otsynth")
    page = sections(model)
    assert not re.search(r"\b(nan|inf)\b", "".join(page.values())) and "depends on the seed" not in page["Summary"]
    assert (
        ("Bayesian" in page["Methods"])
        == ("the estimated and the predicted curve" in page["Summary"])
        == name.startswith("2")
    )
