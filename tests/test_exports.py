"""What goes wrong in real exports is put right or reported, and real trials raise no alarm."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from trial_files import ROLES, WRITERS, assert_same_samples, build, heard, trial, written

from otsynth_nb import Sites, backtest, read_table
from otsynth_nb.baselines import MeanShift

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

TRIALS = Path(os.environ.get("OTSYNTH_DATA", "absent"), "trials")


def said(table, **changes):
    return " ".join(heard(lambda: build(table, **changes))[1])


def put(rows, column, value, table=None):
    table = trial() if table is None else table
    return table.assign(**{column: table[column].mask(table.index.isin(rows), value)})


def visits(name="id", visit="visit"):
    rows = [trial().assign(y=trial()["y"] + week / 10, **{visit: f"w{week}"}) for week in (0, 4, 12)]
    return pd.concat(rows, ignore_index=True).rename(columns={"id": name})


@pytest.mark.parametrize(
    ("name", "visit"),
    [("record_id", "redcap_event_name"), ("USUBJID", "VISIT"), ("Patient No.", "t"), ("Tier", "Tag")],
)
def test_visits_in_long_form_are_named(name, visit):
    assert f"540 rows of the table belong to 180 patients: {name!r} repeats" in said(visits(name, visit))
    assert f"one value of {visit!r}" in said(visits(name, visit))
    assert said(visits(name, visit), cluster=name) == ""


def test_repeats_in_separate_samples_and_across_arms():
    samples = [rows[["id", "age", "y"]] for _, rows in visits().groupby(["site", "arm"])]
    assert "180 rows of target_control belong to 60" in " ".join(heard(lambda: Sites(*samples, **ROLES))[1])
    restarting = trial().assign(id=np.tile(np.arange(60), 3))
    assert said(restarting) == "" and "different rows" not in said(put([3, 70], "age", np.nan, restarting))
    assert "told apart by 'period'" in said(restarting.assign(period=np.repeat([1, 2, 1], 60)))


@pytest.mark.parametrize(
    ("columns", "copies", "message"),
    [(None, 1, "'id' repeats (such as 1001)"), ("age sex y", 20, "20 of 200 rows"), ("age y", 180, "of 360 rows")],
)
def test_duplicated_rows(columns, copies, message):
    table = trial() if columns is None else trial()[["site", "arm", *columns.split()]]
    assert said(table) == "" and message in said(pd.concat([table, table[:copies]]))


@pytest.mark.parametrize("blank", [["site", "arm", "age"], ["arm"], ["age"]])
def test_sparse_events_are_refused_with_the_cause(blank):
    later = trial().drop(columns=blank).assign(event="week 12")
    with pytest.raises(
        ValueError, match=f"{blank[-1]}' and the outcome 'y' are on different rows of one 'id'.*'event'"
    ):
        build(pd.concat([trial().assign(y=np.nan, event="baseline"), later]))
    assert "on different rows of one 'id'" in said(pd.concat([trial().assign(event="baseline"), later]))


@pytest.mark.parametrize("kind", WRITERS)
def test_a_code_gets_one_warning_and_one_remedy_in_every_format(tmp_path, kind):
    table = put([60, 61, 62], "y", 999).rename(columns=str.upper)
    path = written(table, tmp_path, kind)
    assert heard(lambda: read_table(path))[1] == [said(table, outcome="Y")]
    assert "'Y' has 999, far above the rest, which looks like a code for missing" in said(table, outcome="Y")
    for sites in build(read_table(path, missing=[999])), build(read_table(path), missing=999):
        assert_same_samples(sites, build(trial().drop([60, 61, 62])))


RNG = np.random.default_rng(1)
COLUMNS = {
    "measure": trial()["y"],
    "rating": RNG.integers(1, 6, 180),
    "binary": RNG.integers(0, 2, 180),
    "change": RNG.normal(0, 1, 180).round(2),
    "count": RNG.negative_binomial(1, 0.3, 180),
    "grams": RNG.normal(1800, 500, 180).round(),
    "cost": RNG.lognormal(7, 1.5, 180).round(),
}
CODES = {
    "measure": [999, 9999, 99, 88, 998, 777, 999.9, -1, -9, -88, -99, -999],
    "rating": [9, 8, 99, -1, -9],
    "binary": [9, 99, -9],
    "change": [-9, -99, 99],
    "count": [-1, -9, 99, 999],
    "grams": [999, 9999, -9],
    "cost": [-1, -9, 9999999],
}


@pytest.mark.parametrize(("column", "code"), [(column, code) for column in CODES for code in CODES[column]])
def test_codes_for_missing(column, code):
    table = trial().assign(x=COLUMNS[column], y=trial()["y"].to_numpy()[::-1]).astype({"x": float})
    assert said(table, covariates="x") == ""
    table = put(range(0, 180, 15), "x", code, table)
    assert f"'x' has {code}," in said(table, covariates="x")
    assert "looks like" not in said(table, covariates="x", missing={"x": [code]})


@pytest.mark.parametrize(
    ("column", "slip"),
    [
        ("measure", 434),
        ("measure", 4.34),
        ("measure", 43400),
        ("measure", -43.4),
        ("measure", 0),
        ("rating", 44),
        ("change", 123),
        ("grams", 21000),
        ("grams", 1.8),
    ],
)
def test_typing_errors_are_named(column, slip):
    table = trial().assign(y=COLUMNS[column]).astype({"y": float})
    assert f"'y' of target_control has {slip}, while" in said(put([130], "y", slip, table))


def test_a_tail_that_runs_down_to_zero_is_no_typing_error():
    table = trial().assign(y=np.tile(np.linspace(120, 480, 60), 3))
    assert said(put([130], "y", 3, table)) == "" and "has 0.3, while" in said(put([130], "y", 0.3, table))


@pytest.mark.parametrize("early", [0, 0.01, 2])
def test_an_early_event_is_no_typing_error(early):
    table = put([130], "y", early, trial().assign(y=8 * trial()["y"], died=np.resize([0, 1, 0], 180)))
    assert "typing error" in said(table) and said(table, event="died") == ""
    assert "has 4340, while" in said(put([131], "y", 4340, table), event="died")
    assert "'age' of target_control has 0.5," in said(put([131], "age", 0.5, table), event="died")


def test_missing_holds_for_new_rows_for_backtests_and_as_any_spelling(tmp_path):
    table = put([60, 130], "age", -9)
    model = MeanShift().fit(build(table, missing=[-9]))
    carried = model.transform(table[60:120])
    assert_frame_equal(carried, model.transform(put([60], "age", np.nan)[60:120]))
    assert_frame_equal(carried.reset_index(drop=True)[1:], model.synthesize()[1:])  # a fit imputes the first row's age
    both = pd.concat([trial(), trial()[60:120].assign(site="B")], ignore_index=True)
    options = {"site": "site", "arm": "arm", "control": "placebo", "treated": "drug", "methods": {"m": MeanShift()}}
    scores = backtest(put([0, 200], "y", 999, both), **options, **ROLES, missing=[999])
    assert_frame_equal(
        scores.drop(columns="warnings"), backtest(both.drop([0, 200]), **options, **ROLES).drop(columns="warnings")
    )
    (tmp_path / "a.csv").write_text("y;z\n1,5;−99\n999,0;ND\n2,5;3\n", encoding="utf-8")
    assert read_table(tmp_path / "a.csv", missing=[999, -99, "nd"]).count().tolist() == [2, 1]
    with pytest.raises(ValueError, match="no column 'aeg'"):
        build(table, missing={"aeg": -9})


@pytest.mark.parametrize("kind", ["csv", "xlsx", "sav"])
@pytest.mark.parametrize("header", ["site", "where"])
@pytest.mark.parametrize(("source", "other"), [("1.1", "1.10"), ("01", "1"), ("1E2", "100")])
def test_labels_that_are_one_number_stay_apart(tmp_path, kind, header, source, other):
    table = pd.concat([trial(), trial()[:120].assign(site="C", y=trial()["y"] + 30)], ignore_index=True)
    table = table.assign(site=table["site"].map({"A": source, "B": "2", "C": other})).rename(columns={"site": header})
    sites = build(read_table(written(table, tmp_path, kind)), site=header, source=source, target="2")
    assert_same_samples(sites, build(trial()))


def test_a_label_that_was_read_as_a_number_is_found_with_a_warning():
    assert "'1.10' was taken as 1.1" in said(trial().assign(site=np.repeat([1.1, 1.1, 2], 60)), source="1.10", target=2)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "dta"])
@pytest.mark.parametrize(
    ("role", "old", "word"),
    [("control", "placebo", "NA"), ("control", "placebo", "None"), ("treated", "drug", "-"), ("target", "B", "n/a")],
)
def test_a_label_that_the_user_names_is_a_label(tmp_path, kind, role, old, word):
    blank = trial()[:3].assign(id=[1, 2, 3], site=None, arm=None)
    table = read_table(written(pd.concat([blank, trial().replace(old, word)], ignore_index=True), tmp_path, kind))
    assert_same_samples(build(table[1:], **{role: word}), build(trial()))


def test_named_gaps_are_not_guessed_once_the_rows_have_moved(tmp_path):
    table = read_table(written(put([70], "arm", None).replace("placebo", "NA"), tmp_path))
    with pytest.raises(ValueError, match="cannot be told from other gaps"):
        build(table.sort_values("y", ignore_index=True), control="NA")


def test_none_among_numbers(tmp_path):
    path = written(trial().assign(dose=["None", "1", "2", "3"] * 45), tmp_path)
    table, (message,) = heard(lambda: read_table(path))
    assert "'None' in column 'dose' was kept as a level" in message
    assert set(build(table, covariates="dose").target_control["dose"]) == {"None", "1", "2", "3"}
    assert heard(lambda: read_table(path, missing="None")["dose"].sum()) == (270, [])
    path = written(trial().assign(dose=["None", "0.5", "2", "3"] * 45), tmp_path)
    assert "write 0 to keep it" in heard(lambda: read_table(path))[1][0]


@pytest.mark.parametrize(
    ("column", "label", "count"),
    [
        ("arm", "placbo", 25),
        ("arm", "plaecbo", 1),
        ("arm", "placebo*", 30),
        ("arm", "placebo arm", 12),
        ("site", "Site A", 12),
        ("site", "А", 20),
        ("site", "A?", 5),
    ],
)
def test_near_misses_are_reported(column, label, count):
    assert f"{label!r} in {count} of its rows" in said(put(range(count), column, label))


@pytest.mark.parametrize("label", ["drug B", "drug 20 mg", "usual care"])
def test_a_real_third_arm_is_not(label):
    assert said(pd.concat([trial(), trial()[60:120].assign(arm=label, id=range(60))])) == ""


def with_summaries(column, words, keep):
    parts = []
    for _, rows in trial().groupby(["site", "arm"], sort=False):
        numbers = [rows[["age", "y"]].agg(statistic).round(1).to_dict() for statistic in words.values()]
        extra = [dict(rows.iloc[0][keep]) | {column: word} | row for word, row in zip(words, numbers, strict=True)]
        parts += [rows.astype({"id": str}), pd.DataFrame(extra)]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", None])
@pytest.mark.parametrize(
    ("column", "words", "keep"),
    [
        ("id", {"Total": "sum"}, ["site", "arm"]),
        ("id", {"Subtotal A": "sum"}, ["site", "arm", "sex"]),
        ("id", {"Mean": "mean", "SD": "std", "N": "count", "Max": "max"}, ["site", "arm"]),
        ("sex", {"Average": "mean"}, ["site", "arm"]),
        ("sex", {None: "sum"}, ["site", "arm"]),
    ],
)
def test_summaries_are_no_patients(tmp_path, kind, column, words, keep):
    table = with_summaries(column, words, keep)
    path = kind and written(table, tmp_path, kind)
    sites, messages = heard(lambda: build(read_table(path) if kind else table))
    assert_same_samples(sites, build(trial()))
    assert "summaries" in " ".join(messages)


@pytest.mark.parametrize(
    "footer", ["Mean,60.1,50.2\nSD,10.0,5.9", "n,180,180", "Std. Dev.,9,6\nMin,36,32\nMax,85,66", "Count:,180"]
)
def test_footers_are_no_patients(tmp_path, footer):
    table = trial()[["id", "age", "y"]]
    (tmp_path / "a.csv").write_text(table.to_csv(index=False) + footer)
    found, (message,) = heard(lambda: read_table(tmp_path / "a.csv"))
    assert_frame_equal(found, table)
    assert "footer" in message


@pytest.mark.parametrize(
    ("word", "others"),
    [
        ("Total", ["Partial"]),
        ("SD", ["ND", "MN"]),
        ("Max", ["Ann", "Bo"]),
        ("N", ["Y"]),
        ("Average", ["Good"]),
        ("N", ["1", "2"]),
    ],
)
@pytest.mark.parametrize("rows", [[179], [50], range(3, 180, 6)])
def test_patients_with_such_words_are_kept(tmp_path, word, others, rows):
    table = put(rows, "x", word, trial().assign(x=np.resize(others, 180)))
    assert len(read_table(written(table, tmp_path))) == 180 and said(table) == ""


# What the trials' true gaps and rare levels call for. Any other warning is a false alarm.
TRUE_OF_THE_TRIALS = re.compile(
    "Filled missing|at one site only|no control has|missing in every row|Left out .* sources"
)


@pytest.mark.skipif(not TRIALS.is_dir(), reason="the trials are not on disk; set OTSYNTH_DATA")
@pytest.mark.parametrize("number", range(11))
def test_real_trials_raise_no_alarm(number):
    about = pd.read_csv(TRIALS / "index.csv").fillna("").iloc[number]
    table, messages = heard(lambda: read_table(TRIALS / f"{about['name']}.csv.gz"))
    assert messages == [] and len(table) == about["rows"]
    covariates = list(filter(None, f"{about['numeric_covariates']};{about['categorical_covariates']}".split(";")))
    options = {"control": "control", "treated": "treated", "quantile_anchors": None, "covariates": covariates}
    options["event"] = "event" if about["kind"] == "censored" else None
    sites = table["site"].unique()
    for source, target in zip(sites, np.roll(sites, 1), strict=True):
        messages += heard(lambda s=source, t=target: build(table, source=s, target=t, **options))[1]
    together, more = heard(lambda: build(table, source=None, target=sites[0], **options))
    assert together.receipt.total == len(table)
    messages += more
    assert [message for message in messages if not TRUE_OF_THE_TRIALS.search(message)] == []


@pytest.mark.parametrize(("value", "count"), [(99, 1), (434, 5), (1000, 10)])
def test_a_lone_99_and_many_values_in_another_unit(value, count):
    assert f"has {value}," in said(put(range(120, 120 + count), "y", value))


def test_summaries_among_text_ids_and_without_a_word(tmp_path):
    table = trial().assign(id=lambda rows: "P" + rows["id"].astype(str))
    footer = table[-2:].assign(id=["Mean", "SD"], age=[61, 9], y=[50, 6])
    assert_same_samples(build(pd.concat([table, footer])), build(table))
    means = table[["age", "y"]].mean().to_frame().T
    assert len(read_table(written(pd.concat([table[["id", "age", "y"]], means]), tmp_path))) == 180


def test_an_id_in_the_index_is_seen():
    assert "'id' repeats" in said(visits().set_index(["id", "visit"]))


def test_an_arm_that_one_site_spells_otherwise_is_the_cause():
    with pytest.raises(ValueError, match="target_control has 0 rows.*how that site writes its arms"):
        build(put(range(120, 180), "arm", "usual care"))
