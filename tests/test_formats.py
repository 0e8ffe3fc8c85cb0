"""One table reads the same from every format and library, with its labels and its gaps."""

import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from trial_files import DESIGN, ROLES, WRITERS, assert_same_samples, build, heard, trial, written

from otsynth_nb import Sites, backtest, evaluate, read_table
from otsynth_nb.baselines import MeanShift
from otsynth_nb.files import text

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

SAMPLE_FILES = Path(os.environ.get("OTSYNTH_DATA", "absent"), "formats")
LABELS = {"site": {1: "A", 2: "B"}, "arm": {1: "placebo", 2: "drug"}}


def random_table(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(20, 60)
    makers = [
        lambda: rng.integers(-500, 500, n),
        lambda: rng.normal(size=n) * 10.0 ** rng.integers(-8, 8),
        lambda: np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n).round(2)),
        lambda: rng.choice(["north", "St. Mary, east", 'the "old" wing', "None"], n),
        lambda: pd.Series(rng.choice(["007", "01", "1"], n)).mask(rng.random(n) < 0.2),
    ]
    chosen = [0, *rng.integers(len(makers), size=rng.integers(2, 7))]
    return pd.DataFrame({f"V{i}": makers[kind]() for i, kind in enumerate(chosen)})


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("seed", range(8))
def test_any_table_comes_back_from_any_format(tmp_path, kind, seed):
    table = random_table(seed)
    path = written(table, tmp_path, kind).rename(tmp_path / "no suffix")
    assert_frame_equal(read_table(path), table, rtol=1e-12, atol=0)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_sound_trial_gives_the_same_samples_and_no_warning(tmp_path, kind):
    path = written(trial(), tmp_path, kind)
    sites, said = heard(lambda: build(read_table(path)))
    assert_same_samples(sites, build(trial()))
    assert said == []


@pytest.mark.parametrize("kind", ["dta", "sav", "zsav", "por", "xpt"])
def test_limits_and_damage(tmp_path, monkeypatch, kind):
    path = written(trial(), tmp_path, kind)
    with monkeypatch.context() as patch:
        patch.setattr(text, "MAX_ROWS", 100)
        with pytest.raises(ValueError, match="limit of 100 rows"):
            read_table(path)
    content = path.read_bytes()
    for length in 401, len(content) // 2 + 1, len(content) * 3 // 4 // 80 * 80:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged"):
            read_table(path)


def test_a_transport_file_of_two_tables_is_refused(tmp_path):
    path = written(trial(), tmp_path, "5.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(ValueError, match="holds 2 tables"):
        read_table(path)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_gives_back_what_was_typed(tmp_path, version):
    table = pd.DataFrame({"city": ["Köln", "Bonn"], "y": [43.2, np.nan], "day": pd.to_datetime(["2020-01-31", None])})
    table.astype({"y": "float32"}).to_stata(tmp_path / "a.dta", write_index=False, version=version)
    table["day"] = table["day"].dt.as_unit("us")
    assert_frame_equal(read_table(tmp_path / "a.dta"), table, check_exact=True, check_dtype=False)


@pytest.mark.skipif(not SAMPLE_FILES.is_dir(), reason="pyreadstat's samples are not on disk; set OTSYNTH_DATA")
def test_files_written_by_sas_and_spss_match_their_twins():
    names = [f"sample.{kind}" for kind in ("sas7bdat", "xpt", "sav", "zsav", "por")]
    for name in *names, "sample_bincompressed.sas7bdat", "sample_missing.sav":
        twin = pd.read_csv(SAMPLE_FILES / f"sample{'_missing' * ('missing' in name)}.csv", na_values="#NULL!")
        table, columns = (
            read_table(SAMPLE_FILES / name).rename(columns=str.lower),
            ["mychar", "mynum", "mylabl", "myord"],
        )
        if "missing" in name:
            twin, table = twin[:6], table[:6]
        assert_frame_equal(table[columns], twin[columns], check_dtype=False)
        assert table["mydate"][0] == pd.Timestamp(twin["mydate"][0])
    assert read_table(SAMPLE_FILES / "missing_test.sas7bdat").iloc[0].dropna().to_dict() == {"var9": 1}


def coded():
    return trial().assign(site=np.repeat([1, 1, 2], 60), arm=np.repeat([1, 2, 1], 60))


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def read(table, labels, **options):
        return read_table(written(table, tmp_path, request.param, variable_value_labels=LABELS | labels), **options)

    return read


def test_sites_and_arms_answer_to_label_and_number(labelled):
    table = labelled(coded().assign(reason=[1, 2, 3] * 60), {"reason": {1: "Other", 2: "Moved", 3: "Other"}})
    assert table["arm"].tolist() == coded()["arm"].tolist() and table.attrs["value_labels"]["arm"] == LABELS["arm"]
    for names in {}, {"source": 1, "target": "2", "control": "1", "treated": "Drug"}:
        sites, said = heard(lambda names=names: build(table[table["age"] > 0], **names))
        assert_same_samples(sites, build(trial()))
        assert said == [] and list(sites.sources) == ["A"]
    assert build(table, covariates=["reason"]).target_control["reason"].cat.categories.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="control and treated are both"):
        build(table, treated=1)


@pytest.mark.parametrize("labels", [{0: "No", 1: "Yes"}, {1: "poor", 2: "fair", 4: "good"}])
def test_a_labelled_outcome_is_its_stored_numbers(labelled, labels):
    y = np.resize(list(labels), 180)
    assert build(labelled(coded().assign(y=y), {"y": labels})).target_control["y"].tolist() == y[120:].tolist()


def test_a_labelled_code_is_reported_and_can_be_missing(labelled):
    table, labels = coded(), {"age": {-9: "Refused"}}
    table.loc[:4, "age"] = -9
    assert "'age' has -9, labelled 'Refused'" in heard(lambda: labelled(table, labels))[1][0]
    for missing in [-9], "refused", {"age": "-9"}:
        age = labelled(table, labels, missing=missing)["age"]
        assert age.dtype == float and age.isna().sum() == 5
    rated = labelled(coded().assign(y=[1, 2, 3] * 60), {"y": {1: "low", 2: "high", 3: "Don't know"}})
    assert "'y' has 3, labelled" in heard(lambda: build(rated))[1][0]


def test_declared_missing_values_are_missing(tmp_path):
    table = pd.DataFrame({"y": [1, 2, 97, 99], "ward": ["a", "b", "zz", "a"]})
    path = written(table, tmp_path, "sav", missing_ranges={"y": [{"lo": 90, "hi": 99}], "ward": ["zz"]})
    assert read_table(path).count().tolist() == [2, 3]
    options = {"missing_user_values": {"y": ["a"]}, "variable_value_labels": {"y": {"a": "Refused"}}}
    path = written(pd.DataFrame({"y": [1.5, "a", 2.5]}), tmp_path, "dta", **options)
    assert_series_equal(read_table(path)["y"], pd.Series([1.5, np.nan, 2.5], name="y"))


def test_files_that_code_a_category_differently_are_matched_by_label(labelled):
    rows = trial()[["sex", "y"]]
    source = labelled(rows.assign(sex=rows["sex"].map({"F": 1, "M": 2})), {"sex": {1: "F", 2: "M"}})
    target = labelled(rows.assign(sex=rows["sex"].map({"F": 2, "M": 1})), {"sex": {2: "F", 1: "M"}})
    for other in target, rows:
        model = MeanShift().fit(Sites(source, source, other, outcome="y", direct_anchors="sex"))
        assert model.transform(source)["sex"].tolist() == rows["sex"].tolist()


def test_merged_cells_are_filled(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Trial 7"], list(trial()), *trial().to_numpy().tolist():
        book.active.append(row)
    for cells in "A1:F1", "B3:B122", "B123:B190", "C3:C62", "C63:C122", "C123:C182":
        book.active.merge_cells(cells)
    book.save(tmp_path / "merged.xlsx")
    assert_frame_equal(read_table(tmp_path / "merged.xlsx"), trial())


def test_merged_cells_saved_as_text_are_refused_with_the_cause():
    with pytest.raises(ValueError, match="'arm' is filled in only 3 of 180 rows.*fill it down"):
        build(trial().assign(arm=lambda table: table["arm"].where(table.index % 60 == 0)))


class Stream:
    """A table that offers nothing but the Arrow interface."""

    def __init__(self, table):
        self.__arrow_c_stream__ = pa.table(table).__arrow_c_stream__


@pytest.mark.parametrize(
    "other", [pl.from_pandas, lambda t: pl.from_pandas(t).lazy(), pa.table, lambda t: pa.table(t).to_reader(), Stream]
)
def test_other_libraries_tables_work_wherever_a_dataframe_does(other):
    table, expected = trial(), build(trial())
    assert_same_samples(build(other(table)), expected)
    samples = [table.loc[start : start + 59, ["age", "y"]].reset_index(drop=True) for start in (0, 60, 120)]
    assert_same_samples(Sites(*map(other, samples), **ROLES), expected)
    model = MeanShift().fit(expected)
    assert_frame_equal(model.transform(other(samples[1])), model.synthesize())
    assert_series_equal(evaluate(other(samples[0]), other(samples[1])), evaluate(*samples[:2]))
    table = pd.concat([table, table[60:120].assign(site="B")], ignore_index=True)
    options = {key: DESIGN[key] for key in ("site", "arm", "control", "treated")} | {"methods": {"shift": MeanShift()}}
    assert_frame_equal(backtest(other(table), **options, **ROLES), backtest(table, **options, **ROLES))
