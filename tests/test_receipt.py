"""Every row is accounted for: in `Sites`, on the screen, in the report and in a saved model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from clinical_tables import DESIGN, FLAGS, TIMED, at, build, said, trial
from trial_files import written

from otsynth_nb import OTSynth, Sites, backtest, read_table
from otsynth_nb.baselines import MeanShift
from otsynth_nb.cli.main import main
from otsynth_nb.reporting.receipt import receipt_blocks

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")


def untidy():
    """456 rows, with one of each reason for leaving some out."""
    table = pd.concat([trial(), trial(4, 1, "S"), trial(12, 2, "O").query("arm == 'placebo'"), trial(18, 3, "X")])
    table = table.reset_index(drop=True).assign(id=lambda rows: "P" + rows.index.astype(str), keep="Y")
    table.loc[[0, 1, 2], "site"], table.loc[[3, 4], "arm"], table.loc[[5, 7, 9, 11], "arm"] = None, None, "low dose"
    table.loc[[100, 102, 301, 302], ["y", "time", "cured"]] = np.nan
    table.loc[table["site"] == "X", "keep"] = "N"
    return table


def reasons(receipt):
    return receipt.table.groupby("left_out")["rows"].sum().to_dict()


def test_every_row_has_one_line():
    assert reasons(build(untidy(), where={"keep": "Y"}).receipt) == {
        "": 338,
        "no site": 3,
        "no arm": 2,
        "another arm": 4,
        "no outcome": 3,
        "the target's treated arm, which is never used": 50,
        "a site with under 10 outcomes in an arm": 8,
        "a site that lacks an arm": 12,
        "not selected, since 'keep' is not 'Y'": 36,
    }


@pytest.mark.parametrize("source", [None, "B", ["C", "A", "O"]])
@pytest.mark.parametrize(("options", "flag"), [(TIMED, "event"), ({"outcome": "cured"}, "cured")])
def test_the_counts_are_the_tables_own(source, options, flag):
    table = untidy()
    sites = build(table, source=source, **options)
    lines, cells = sites.receipt.table, table.fillna({"site": "", "arm": ""})
    assert lines.groupby(["site", "arm"])["rows"].sum().to_dict() == cells.groupby(["site", "arm"]).size().to_dict()
    counts = table.dropna(subset="y").groupby(["site", "arm"])[flag].sum()
    used = lines[lines["left_out"] == ""]
    assert used["events"].tolist() == [counts[site, arm] for site, arm in zip(used["site"], used["arm"], strict=True)]
    assert lines.drop(used.index)["events"].isna().all() and str(sites.receipt) in repr(sites)


def test_combined_sources_three_samples_and_backtests_add_up():
    table = untidy()
    combined = Sites.combine({"first": build(table, source="A"), "second": build(table, source="B")})
    assert reasons(combined.receipt) == reasons(build(table, source=["A", "B"]).receipt)
    rows = table[["age", "y"]]
    footed = pd.concat([rows[:90], rows[:90].sum().to_frame().T])
    receipt = Sites(footed, rows[90:200], rows[200:], outcome="y").receipt
    assert reasons(receipt) == {"": 452, "no outcome": 4, "totals or other summaries": 1}
    design = {key: each for key, each in DESIGN.items() if key != "target"} | {"methods": {"m": MeanShift()}}
    for options in {"pooled": True}, {"sources": "A", "targets": ["B", "S"]}:
        with pytest.warns(UserWarning):
            assert backtest(table, **design, outcome="cured", **options).attrs["receipt"].total == len(table)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", None])
@pytest.mark.parametrize("columns", [["site", "arm", "age", "y"], ["age", "y", "site", "arm"], ["site", "arm", "y"]])
def test_a_last_row_of_sums_is_counted_as_no_patient(tmp_path, kind, columns):
    table = trial()[columns].assign(y=lambda rows: rows["y"] - 47)
    sums = table.select_dtypes("number").sum().round(1).to_dict() | {"site": "C", "arm": "drug"}
    table = pd.concat([table, pd.DataFrame([sums])], ignore_index=True)
    receipt = build(read_table(written(table, tmp_path, kind)) if kind else table).receipt
    assert receipt.total == 401 and reasons(receipt)[""] == 350


def test_a_site_that_spells_an_arm_otherwise_is_named():
    table = at(trial(), "C", arm=trial()["arm"].replace("drug", "active"))
    assert "'C' has no 'drug', but has 'active'" in said(table) and said(table, source=["A", "B"]) == ""
    assert "'C' has no 'placebo' or 'drug', but has 'PBO'" in said(at(trial(), "C", arm="PBO"))
    third = pd.concat([trial(), trial(seed=1)[::2].assign(arm="low dose")]).drop(columns="id")
    assert said(third.query("site != 'C' or arm != 'drug'")) == ""
    for options in {"source": "C"}, {"where": {"site": ["C", "T"]}}:
        with pytest.raises(ValueError, match="'C' has no 'drug', but has 'active'"):
            build(table, **options)


@pytest.mark.parametrize(
    ("copy", "options"),
    [
        (lambda rows: rows, {}),
        (lambda rows: rows, {"outcome": "cured"}),
        (lambda rows: rows.assign(id=rows["id"] + "x")[::-1], {}),
        (lambda rows: rows.assign(id=rows["id"] + "x"), TIMED),
        (lambda rows: pd.concat([rows[:30], trial(30, 5, "Z").assign(id=range(60))]), {"covariates": "age"}),
    ],
)
def test_the_same_patients_under_two_names(copy, options):
    table = pd.concat([trial(), copy(trial().query("site == 'A'")).assign(site="A 2019")])
    assert "two site names: 'A' and 'A 2019'" in said(table, **options)
    assert said(table, source=["A", "B"], **options) == ""


@pytest.mark.parametrize("outcome", ["y", "cured"])
def test_ids_and_planned_covariates_that_recur_are_no_copies(outcome):
    table = trial().assign(id=np.resize(range(100), 400), dose=np.resize(range(100), 400))
    assert said(table, outcome=outcome) == said(table, outcome=outcome, covariates="dose") == ""


def test_a_refusal_of_many_small_sites_is_short():
    with pytest.raises(ValueError, match="No source can be used.{,110}pool similar sites") as refusal:
        build(trial(4, sites=[*(f"clinic {number}" for number in range(60)), "T"]))
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize("source", ["A", None])
def test_a_saved_model_keeps_its_receipt(tmp_path, source):
    model = OTSynth(random_state=0).fit(build(untidy(), source=source, outcome="cured", where={"keep": "Y"}))
    model.save(tmp_path / "model", include_data=True)
    assert OTSynth.load(tmp_path / "model").sites_.receipt == model.sites_.receipt


@pytest.mark.parametrize("name", ["one", "several"])
def test_an_earlier_file_has_none(name):
    sites = OTSynth.load(Path(__file__).parent / f"fixtures/version_2_{name}.otsynth").sites_
    assert sites.receipt is None and "without a record" in receipt_blocks(sites)[0] and repr(sites)


def test_the_command_and_its_report_show_it(tmp_path, capsys):
    path, out = written(untidy().replace("low dose", "<b>low</b>"), tmp_path), tmp_path / "out"
    assert (
        main(["synthesize", str(path), *FLAGS, "--outcome", "cured", "--method", "mean-shift", "--out", str(out)]) == 0
    )
    screen, page = capsys.readouterr().out, (out / "report.html").read_text(encoding="utf-8")
    for words in (
        "Of 456 rows, 374 were used and 82 left out.",
        "a site that lacks an arm",
        "O / placebo: 12",
        "higher value",
    ):
        assert words in screen and words in page
    assert "A / &lt;b&gt;low&lt;/b&gt;: 4" in page and "<b>" not in page
