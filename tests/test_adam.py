"""ADaM tables as they come, `where`, and columns in unusual types."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from clinical_tables import DESIGN, FLAGS, at, build, said, trial
from pandas.testing import assert_frame_equal
from trial_files import heard, written

from otsynth_nb import Sites, backtest, read_table
from otsynth_nb.baselines import MeanShift
from otsynth_nb.cli.main import main
from otsynth_nb.reporting import report
from otsynth_nb.screening.annotations import annotate

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")
CHOSEN = {"PARAMCD": "SCORE", "AVISIT": "Week 12"}


def long_form():
    """The rows of `CHOSEN` are the trial's own."""
    parts = [
        trial(seed=seed).assign(PARAMCD=parameter, AVISIT=visit)
        for seed, (parameter, visit) in enumerate((p, v) for p in ("SCORE", "PULSE") for v in ("Week 12", "Baseline"))
    ]
    return pd.concat(parts, ignore_index=True).rename(columns={"id": "USUBJID"})


def assert_same(sites, expected):
    for sample in "source_control", "source_treated", "target_control":
        assert_frame_equal(getattr(sites, sample), getattr(expected, sample), check_dtype=False)


@pytest.mark.parametrize("options", [{}, {"cluster": "USUBJID"}])
def test_mixed_parameters_and_visits_are_refused_with_a_list(options):
    with pytest.raises(ValueError, match=r"'PARAMCD' \('PULSE', 'SCORE'\) and 'AVISIT' \('Baseline', 'Week 12'\)"):
        build(long_form(), **options)
    with pytest.raises(ValueError, match="values of 'avisit'"):
        build(long_form().rename(columns=str.lower), where={"PARAMCD": "SCORE"}, **options)
    with pytest.raises(ValueError, match="source_control mix several values"):
        Sites(*[long_form()[["PARAMCD", "y"]]] * 3, outcome="y")


def test_the_visit_of_an_event_may_differ():
    table = trial().assign(AVISIT=np.resize(["Week 4", "Week 8"], 400)).rename(columns={"id": "USUBJID"})
    assert said(table, outcome="time", event="event") == ""


def test_where_gives_what_filtering_gives():
    sites, messages = heard(lambda: build(long_form(), where={"paramcd": "score", "AVISIT": ["Week 12"]}))
    assert_same(sites, build(trial()))
    assert messages == [] and sites.receipt.total == 1600
    table = trial().assign(period=np.resize([1, 1, 2, 2, np.nan], 400))
    annotate(table, "value_labels", {"period": {1: "First", 2: "Second"}})
    for value, rows in ("First", [1]), ("2", [2]), ([1.0, None], [1, np.nan]), ("", [np.nan]):
        assert_same(build(table, where={"period": value}), build(table[table["period"].isin(rows)]))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("PARAMCD=OS", "must be a dict"),
        ({"PARAMCODE": "SCORE"}, "Did you mean 'PARAMCD'"),
        ({"PARAMCD": "OS"}, "Choose from 'PULSE', 'SCORE'"),
        ({"PARAMCD": []}, "lists no value"),
        ({"PARAMCD": None}, "no row of the table has"),
        ({"site": "A", "USUBJID": "P399"}, "meets all the conditions"),
        (CHOSEN | {"site": ["A", "B"]}, "target label 'T'.*among the rows that `where` keeps"),
    ],
)
def test_bad_conditions_are_refused(where, message):
    with pytest.raises(ValueError, match=message):
        build(long_form(), where=where)


def test_where_in_backtests_and_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "report_html", lambda *_, **__: "report")
    design = {key: each for key, each in DESIGN.items() if key != "target"} | {"methods": {"m": MeanShift()}}
    assert_frame_equal(
        backtest(long_form(), **design, outcome="y", where=CHOSEN), backtest(trial(), **design, outcome="y")
    )
    long_form().to_csv("all.csv", index=False)
    for name, (site, arm) in {"a": ("A", "placebo"), "b": ("A", "drug"), "c": ("T", "placebo")}.items():
        long_form().query(f"site == {site!r} and arm == {arm!r}").to_csv(f"{name}.csv", index=False)
    rest = ["--outcome", "y", "--where", "PARAMCD=SCORE", "--where", "AVISIT=Week 12"]
    for out, given, headline in (
        ("one", ["synthesize", "all.csv", *FLAGS, "--source", "A", "--method", "mean-shift"], "1,600 rows, 150 were"),
        ("three", ["synthesize", "a.csv", "b.csv", "c.csv", "--method", "mean-shift"], "600 rows, 150 were"),
        ("scores", ["backtest", "all.csv", *FLAGS, "--methods", "mean-shift"], "1,600 rows, 400 were"),
    ):
        assert main([*given, *rest, "--out", out]) == 0 and f"Of {headline}" in capsys.readouterr().out
    assert (tmp_path / "one/effects.csv").read_text() == (tmp_path / "three/effects.csv").read_text()
    with pytest.raises(SystemExit):
        main(["synthesize", "all.csv", *FLAGS, "--outcome", "y", "--where", "OS"])
    assert "COLUMN=VALUE" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "values"),
    [("ITTFL", "YYYN"), ("SAFFL", ["Y", "Y", None]), ("pprotfn", [1, 1, 0]), ("ANL01FL", ["Y", "Y", ""])],
)
def test_flags_that_were_not_applied_are_named(name, values):
    table = trial().assign(**{name: np.resize(np.array(list(values), object), 400)}, DIABFL=np.resize(["Y", "N"], 400))
    assert f"{name!r} excludes" in said(table) and "DIABFL" not in said(table)
    assert said(table, where={name: values[0]}) == said(table.assign(**{name: values[0]})) == ""


def test_adtte_without_its_event_column():
    table = trial().assign(CNSR=1 - trial()["event"]).rename(columns={"time": "AVAL"})
    assert "Set event='CNSR'" in said(table, outcome="AVAL")


@pytest.mark.parametrize("role", ["direct_anchors", "covariates"])
@pytest.mark.parametrize(
    ("mark", "blank", "word"), [("Y", None, "N"), ("Y", "", "N"), (1, np.nan, 0), ("Yes", None, "No")]
)
def test_blank_is_a_level_of_a_flag(role, mark, blank, word):
    table, clean = (trial().assign(DIABFL=[mark if age > 64 else no for age in trial()["age"]]) for no in (blank, word))
    sites, messages = heard(lambda: build(table, **{role: "DIABFL"}))
    assert_same(sites, build(clean, **{role: "DIABFL"}))
    assert messages == [] and "blank is a level" in str(sites.receipt)
    model = MeanShift().fit(sites.sources["A"])
    assert_frame_equal(model.transform(table), model.transform(clean))


def test_blanks_beside_written_noes():
    table = trial().assign(DIABFL=np.where(trial()["age"] > 64, "Y", "N"))
    assert_same(
        build(at(table, "B", DIABFL=table["DIABFL"].replace("N", "")), covariates="DIABFL"),
        build(table, covariates="DIABFL"),
    )
    assert "Filled missing" in said(
        table.assign(DIABFL=table["DIABFL"].mask(table.index % 9 == 0)), covariates="DIABFL"
    )


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("CHG", lambda t: (t.y - t.base).round(1)),
        ("x", lambda t: (t.base - t.y).round()),
        ("PCHG", lambda t: (100 * (t.y / t.base - 1)).round(1)),
        ("r", lambda t: (t.y / t.base).round(3)),
        ("log", lambda t: np.log(t.y)),
        ("responder", lambda t: np.where(t.y < 45, "yes", "no")),
    ],
)
def test_a_covariate_that_restates_the_outcome_is_named(name, make):
    table = trial().assign(**{name: make})
    (message,) = heard(lambda: build(table, quantile_anchors="age", covariates=["base", name]))[1]
    assert message.startswith(f"Column {name!r} restates the outcome 'y'")


def test_standard_names_need_no_baseline_and_a_strong_predictor_is_let_be():
    table = trial().assign(CHG=lambda t: t.y - t.base).rename(columns={"y": "AVAL"})
    assert "'CHG' restates" in said(table, outcome="AVAL", covariates="CHG")
    assert "'AVAL' restates" in said(table, outcome="CHG", covariates=["base", "AVAL"])
    close = trial().assign(y=lambda t: (t.base + np.random.default_rng(1).normal(0, 0.5, 400)).round(1))
    assert said(close, covariates=["base", "age"]) == ""


@pytest.mark.parametrize("form", ["objects", "arrow", "polars", "parquet"])
def test_decimals_match_numbers(tmp_path, form):
    clean = trial().assign(arm=np.resize([0, 2.5], 400))
    table = clean.assign(y=clean["y"].mask(clean.index < 4, 999.9))
    table = table.assign(**{name: table[name].map(lambda x: Decimal(f"{x:.2f}")) for name in ("arm", "y")})
    forms = {
        "objects": lambda: table,
        "arrow": lambda: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
        "polars": lambda: pl.from_pandas(table),
        "parquet": lambda: read_table(written(table, tmp_path, "parquet"), missing=[999.9]),
    }
    for treated in 2.5, "2.50", Decimal("2.500"):
        sites = build(forms[form](), control=0, treated=treated, missing=None if form == "parquet" else [999.9])
        assert_same(sites, build(clean[4:], control=0, treated=2.5))


def test_dictionaries_and_wide_integers():
    table = trial().assign(sex=np.resize(["F", "F", "M"], 400))
    expected, coded = (
        build(table, direct_anchors="sex"),
        pa.table(table.astype(dict.fromkeys(["site", "arm", "sex"], "category"))),
    )
    wide = pl.from_pandas(table).with_columns(key=pl.Series([2**100] * 400, dtype=pl.Int128), n=pl.lit(1, pl.Int128))
    for given in coded, coded.to_pandas(types_mapper=pd.ArrowDtype), wide, wide.lazy():
        for name, part in build(given, direct_anchors="sex", where={"arm": ["drug", "placebo"]}).sources.items():
            assert np.array_equal(part.samples.source_treated, expected.sources[name].samples.source_treated)
