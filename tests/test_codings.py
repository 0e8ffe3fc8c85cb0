"""The event is read from words, labels and names, or refused; it is never guessed."""

import re

import numpy as np
import pandas as pd
import pytest
from clinical_tables import DESIGN, TIMED, at, build, events, said, trial
from trial_files import heard, written

from otsynth_nb import OTSynth, Sites, backtest, evaluate, read_table
from otsynth_nb.baselines import SourceTreated
from otsynth_nb.screening.annotations import annotate

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
CLEAN = events(build(trial(), **TIMED))


def coded(name, no, yes, labels=None):
    """`no` may list several values, which the censored rows take in turn."""
    table = trial()
    flags = pd.Series(np.resize(np.array(no, object), len(table))).mask(table.pop("event") == 1, yes)
    table[name] = flags.infer_objects()
    annotate(table, "value_labels", {name: labels} if labels else {})
    return table


@pytest.mark.parametrize(
    ("name", "no", "yes", "labels"),
    [
        ("status", "LIVING", "DECEASED", None),
        ("OS_STATUS", "0:LIVING", "1:DECEASED", None),
        ("DFS_STATUS", "0:DiseaseFree", "1:Recurred/Progressed", None),
        ("status", ["Alive", "Lost to follow-up"], "Died", None),
        ("status", "No relapse", "Relapse", None),
        ("censor", "Censored", "Event", None),
        ("status", 1, 0, {0: "Dead", 1: "Alive"}),
        ("status", 1, 2, {1: "Censored", 2: "Death"}),
        ("died", 2, 1, {1: "Yes", 2: "No"}),
        ("died", 1, 0, {0: "Yes", 1: "No"}),
        ("cens", 0, 1, {0: "alive", 1: "dead"}),
        ("status", 0, 1, {0: "Censored", 1: "Discharged"}),
        ("status", 0, 1, {0: "Completed", 1: "Withdrew"}),
        ("withdrawn", 0, 1, None),
        ("non_fatal_event", 0, 1, None),
        ("disease_free_survival", 0, 1, None),
        ("CNSR", 1, 0, None),
        ("os_cnsr", [1, 2, 3], 0, None),
        ("CNSR", 1.0, 16.0**-65, None),
        ("event", 16.0**-65, 1.0, None),
        ("DTHFL", [None], "Y", None),
    ],
)
def test_a_clear_coding_is_followed_without_a_word(name, no, yes, labels):
    table, options = coded(name, no, yes, labels), {"outcome": "time", "event": name}
    sites, messages = heard(lambda: build(table, **options))
    assert events(sites) == CLEAN and messages == [] and f"The event is {name!r}" in str(sites.receipt)
    assert events(Sites.combine([build(table, source=site, **options) for site in "ABC"])) == CLEAN


@pytest.mark.parametrize(
    ("name", "no", "yes", "labels", "suggested"),
    [
        ("status", 1, 2, None, None),
        ("status", [0, 2], 1, None, None),
        ("status", "A", "D", None, None),
        ("status", ["Alive", "Transplant"], "Dead", None, None),
        ("status", ["Censored", "Death"], "Relapse", None, None),
        ("status", ["Alive", "Died of other causes"], "Died of cancer", None, None),
        ("status", "Completed", "Withdrew", None, None),
        ("censor", 1, 0, None, None),
        ("cens", 0, 1, None, None),
        ("status", 1, 0, {0: "Dead", 1: "Discharged"}, None),
        ("CNSR", 0, 1, {0: "Alive", 1: "Dead"}, None),
        ("status", 1, 0, {0: "Discharged", 1: "Censored"}, "0"),
        ("status", "censored", "healed", None, "'healed'"),
        ("censored", 1, 0, None, "0"),
        ("alive", "yes", "no", None, "'no'"),
    ],
)
def test_a_doubtful_coding_is_refused_and_only_the_right_value_suggested(name, no, yes, labels, suggested):
    table, options = coded(name, no, yes, labels), {"outcome": "time", "event": name}
    with pytest.raises(ValueError, match="Cannot tell which value") as refusal:
        build(table, **options)
    message = str(refusal.value)
    assert all(str(value) in message for value in [*table[name].unique(), *(labels or {}).values()])
    assert re.findall(r"(?:suggests|Only) ([^ .]+)", message) == [suggested] * bool(suggested)
    assert events(build(table, **options, event_value=yes)) == CLEAN


def test_a_named_value_that_reads_as_censored_gets_a_warning():
    assert "by its words" in said(coded("event", "LIVING", "DECEASED"), **TIMED, event_value="living")
    assert "by its name" in said(coded("CNSR", 1, 0), outcome="time", event="CNSR", event_value=1)
    assert said(coded("CNSR", [1, 2], 0), outcome="time", event="CNSR", event_value=0) == ""
    assert "competing event" in said(coded("event", [0, 2], 1), **TIMED, event_value=1)


@pytest.mark.parametrize(
    ("name", "no", "yes", "labels", "value"),
    [
        ("CNSR", [1, 2], 0, None, None),
        ("censor", 0, 1, None, 1),
        ("status", 1, 0, {0: "Dead", 1: "Alive"}, "Dead"),
        ("status", "alive", "dead", None, None),
        ("DTHFL", [None], "Y", None, None),
    ],
)
def test_the_coding_holds_for_new_rows_scores_and_backtests(name, no, yes, labels, value):
    table, options = coded(name, no, yes, labels), {"outcome": "time", "event": name, "event_value": value}
    model = OTSynth(random_state=0).fit(build(table, source="A", **options))
    plain = OTSynth(random_state=0).fit(build(trial(), source="A", **TIMED))
    assert np.array_equal(model.transform(table[:99])[name] == yes, plain.transform(trial()[:99])["event"] == 1)
    if no != [None]:
        assert evaluate(model.synthesize(), table, "time").equals(evaluate(plain.synthesize(), trial(), "time"))
    design = {key: each for key, each in DESIGN.items() if key != "target"} | {"methods": {"m": SourceTreated()}}
    scores, expected = (backtest(t, **design, sources="A", **o) for t, o in ((table, options), (trial(), TIMED)))
    pd.testing.assert_frame_equal(scores, expected)


def test_labels_come_from_the_file_and_may_not_contradict_each_other(tmp_path):
    labels = {"event": {0: "Dead", 1: "Alive"}}
    path = written(trial().assign(event=1 - trial()["event"]), tmp_path, "sav", variable_value_labels=labels)
    assert events(build(read_table(path), **TIMED)) == CLEAN
    one, other = (coded("event", 0, 1, each)[["time", "event"]] for each in (labels["event"], {0: "Alive", 1: "Dead"}))
    with pytest.raises(ValueError, match=r"0 \('Dead'\) in one sample and 0 \('Alive'\) in another"):
        Sites(one, one, other, **TIMED)


@pytest.mark.parametrize("site", "BT")
def test_a_site_that_codes_otherwise_is_named(site):
    table = at(trial(), site, event=trial()["event"] + 1, cured=2 - trial()["cured"])
    named = f"coded otherwise at site '{site}': it holds 1, 2 there, and 0, 1 elsewhere"
    for options in TIMED, {"outcome": "cured"}, {"outcome": "cured", "source": "B"}:
        with pytest.raises(ValueError, match="coded otherwise" if "source" in options else named):
            build(table, **options)
    assert named in said(table, **TIMED, event_value=1) and named in said(table, outcome="cured", same_units=False)
    flipped = at(trial(), site, event=1 - trial()["event"])
    assert f"the other way round at site '{site}'" in said(flipped, **TIMED)


def test_a_reversed_binary_outcome_and_three_samples():
    table = trial(150).assign(cured=lambda rows: (rows["base"] > 56).astype(int))
    assert said(table, outcome="cured") == ""
    assert "other way round at site 'T'" in said(at(table, "T", cured=1 - table["cured"]), outcome="cured")
    rows = table[["time", "event"]]
    _, (message,) = heard(
        lambda: Sites(rows[:200], rows[200:400], rows[400:600].assign(event=1 - rows["event"]), **TIMED)
    )
    assert "other way round at the target" in message


def test_sites_that_only_differ_in_risk_are_not_reported():
    table = trial()
    short = at(table, "T", time=table["time"].clip(upper=90), event=table["event"] * (table["time"] < 90))
    assert said(short, **TIMED) == said(at(table, "B", cured=0), outcome="cured") == ""
    sites, messages = heard(lambda: build(at(at(table, "A", event=0), "T", event=0), **TIMED))
    assert list(sites.sources) == ["A", "B", "C"] and messages == []


def test_a_binary_outcome_whose_higher_value_is_no():
    assert "share of 2 ('No')" in said(coded("died", 2, 1, {1: "Yes", 2: "No"}), outcome="died")
    assert said(coded("died", 1, 2, {1: "No", 2: "Yes"}), outcome="died") == ""


@pytest.mark.parametrize(("start", "unit"), [(21_550, 1), (43_800, 1), (18_000, 1), (1.9e9, 86_400), (1.38e10, 86_400)])
def test_dates_are_refused(start, unit):
    table = trial().assign(time=lambda rows: start + unit * rows["time"])
    with pytest.raises(ValueError, match="look like dates"):
        build(table, **TIMED)
    assert said(trial().assign(time=lambda rows: unit * 24 * rows["time"]), **TIMED) == ""


@pytest.mark.parametrize(
    ("flag", "sites", "value", "message"),
    [
        (0, "ABCT", np.nan, r"missing for (\d+) of the \1 censored patients\."),
        (0, "B", np.nan, "censored patients at site 'B'"),
        (0, "ABCT", 0, "missing or zero"),
        (1, "ABCT", np.nan, "patients with the event"),
    ],
)
def test_times_of_one_kind_of_patient_only_are_refused(flag, sites, value, message):
    table = trial()
    table.loc[(table["event"] == flag) & table["site"].isin(list(sites)), "time"] = value
    with pytest.raises(ValueError, match=message):
        build(table, **TIMED)
    assert "censored" not in said(trial().assign(time=lambda rows: rows["time"].mask(rows.index % 5 == 0)), **TIMED)


def test_rows_with_neither_time_nor_flag_may_be_the_censored_ones():
    table = trial()
    table.loc[table["event"] == 0, ["time", "event"]] = np.nan
    assert "If those are the censored patients" in said(table, **TIMED)
