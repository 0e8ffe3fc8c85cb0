"""A file as people save it reads as the clean one does, or is refused with the cause."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from otsynth_nb import read_table
from otsynth_nb.files import text
from otsynth_nb.screening.columns import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "site": ["Köln", "São Paulo"] * 15,
        "arm": ["None", "drug, 5 mg", "drug, 5 mg"] * 10,
        "smoker": RNG.random(30) < 0.5,
        "cells": RNG.integers(500, 2_000_000, 30),
        "cost": np.where(np.arange(30) == 4, np.nan, RNG.lognormal(7, 1, 30).round(2)),
        "y": RNG.normal(size=30).round(3),
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def grouped(thousands, decimal, separator):
    marks = str.maketrans({",": thousands, ".": decimal})
    spelled = {name: TABLE[name].map(lambda v: f"{v:,}".translate(marks)) for name in ["cells", "cost", "y"]}
    return TABLE.assign(**spelled).to_csv(index=False, sep=separator)


@pytest.fixture
def read(tmp_path):
    def run(content, name="trial.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return run


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "combining accents": CLEAN.replace("ö", "o\u0308", 3),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "bars": TABLE.to_csv(index=False, sep="|"),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "decimal comma": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": TABLE.to_csv(index=False, decimal=","),
    "thousands commas": grouped(",", ".", ","),
    "thousands points": grouped(".", ",", ";"),
    "thousands spaces": grouped("\u202f", ",", ";"),
    "thousands apostrophes": grouped("'", ".", ";"),
    "minus sign": CLEAN.replace(",-", ",−"),
    "sep line": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "title": "Trial 7, final export\n\n" + CLEAN,
    "padded title": "Trial 7,,,,,\nExported,2020-01-01,,,,\n,,,,,\n" + CLEAN,
    "group names": "Design,,Patient,,,Result\n" + CLEAN,
    "units": f"{HEADER}\n,,,per µl,€,\n{BODY}",
    "repeated header": CLEAN.replace("\nKöln", f"\n{HEADER}\nKöln"),
    "total and note": CLEAN + "Total,,,1,2,3\n\nSource: the registry\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "spaces": TABLE.to_csv(index=False, sep=";").replace(";", " ;\xa0"),
    "label case": CLEAN.replace("Köln", "KÖLN", 2),
    **{gap: TABLE.to_csv(index=False, na_rep=gap) for gap in ["NA", "n/a", "NaN", "NULL", ".", "-", "#N/A", "None"]},
}


@pytest.mark.parametrize("form", SAME)
def test_untidy_text_reads_as_the_clean_table(read, form):
    assert_frame_equal(read(SAME[form]), TABLE, check_exact=True)


def workbook(**sheets):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return stream.getvalue()


def test_formats_are_told_from_content_not_name(read):
    stata = io.BytesIO()
    TABLE.to_stata(stata, write_index=False, version=118)
    assert_frame_equal(read(TABLE.to_parquet()), TABLE)
    assert_frame_equal(read(TABLE.set_index("site").to_parquet()), TABLE)
    assert_frame_equal(read(workbook(notes=pd.DataFrame({"read me": ["hello"]}), data=TABLE)), TABLE)
    assert_frame_equal(read(stata.getvalue()), TABLE.astype({"smoker": int}), check_dtype=False)


def test_excel_97():
    expected = pd.DataFrame({"site": ["Köln", "Bonn"], "dose": [10, 20], "y": [0.25, np.nan]})
    assert_frame_equal(read_table(Path(__file__).parent / "fixtures" / "excel97.xls"), expected)


@pytest.mark.parametrize("seed", range(10))
def test_any_table_of_numbers_comes_back_exactly(read, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(8, 3)) * 10.0 ** rng.integers(-200, 200, 3), columns=list("abc"))
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (";", ".")][seed % 4]
    assert_frame_equal(read(table.to_csv(index=False, sep=separator, decimal=decimal)), table, check_exact=True)


@pytest.mark.parametrize(
    ("content", "column", "values"),
    [
        ("region,y\nNA,1\nEU,2\n", "region", ["NA", "EU"]),
        ("snp,y\nAA,1\nAa,2\naa,3\n", "snp", ["AA", "Aa", "aa"]),
        ("id,y\n007,1\n7,2\n", "id", ["007", "7"]),
        ("id,y\n12345678901234567890,1\n5,2\n", "id", ["12345678901234567890", "5"]),
        ('note,y\n"two\nlines",1\nb,2\n', "note", ["two\nlines", "b"]),
        ("id,2019,2020\na,1,2\nb,3,4\n", "2020", [2, 4]),
        (",site,arm\n0,A,drug\n1,B,drug\n", "site", ["A", "B"]),
        ("y\n1.5\n2.5\n", "y", [1.5, 2.5]),
        ("weight, kg;y\n70,5;1\n80,5;2\n", "weight, kg", [70.5, 80.5]),
        ("site,arm,y\nA,drug,NA\nB,drug,1\nC,drug,2\n", "site", ["A", "B", "C"]),
        ("site,arm,y\nA,drug,dead\nB,drug,1\nC,drug,2\nA,drug,2\n", "site", ["A", "B", "C", "A"]),
    ],
)
def test_what_only_looks_untidy_is_kept(read, content, column, values):
    assert read(content)[column].tolist() == values


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (BODY, "no header"),
        ("a;b\n1.234;x\n5.678;y\n", "'1.234' in column 'a' is ambiguous"),
        ('a,b\n"1,234",x\n980,y\n', "'1,234' in column 'a' is ambiguous"),
        (CLEAN + "Köln,None,True,5,1,234.5,0.1\n", "line 32 has 7 fields"),
        (CLEAN + "Köln,None,Tr", "line 32 has 3 fields"),
        ('y,note\n1,"open\n2,b\n3,c\n', "line 2 has a quote"),
        ("y,a,y\n1,2,3\n", "duplicate column names: 'y'"),
        ("site,y\nМосква,1\n".encode("cp1251"), "line 2 is not valid UTF-8"),
        ("site,y\n東京,1\n".encode("cp932"), "line 2 is not valid UTF-8"),
        (CLEAN.encode() + "Köln".encode("cp1252"), "line 32 is not valid UTF-8"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
        (TABLE.to_parquet()[:-20], "damaged"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"<stata_dta> broken", "damaged"),
        (b"$FL2@(#) SPSS", "damaged, or is not an SPSS"),
        ("<!DOCTYPE html><table>", "web page"),
        (RNG.bytes(3000), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"trial.csv: .*{cause}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1.234;x\n", decimal=",")["a"][0] == 1234
    assert read("a;b\n1.234;x\n", decimal=".")["a"][0] == 1.234
    assert read("site,y\nМосква,1\n".encode("cp1251"), encoding="cp1251")["site"][0] == "Москва"
    assert read("a:b\n1:2\n", separator=":")["b"][0] == 2
    assert read("a  b\n1   2\n", "trial.txt")["b"][0] == 2
    for content in "y\n-99.0\n3\n", pd.DataFrame({"y": [-99, 3]}).to_parquet():
        assert read(content, missing=[-99])["y"].isna().tolist() == [True, False]
    two = workbook(first=TABLE, second=TABLE[:20])
    assert len(read(two, sheet="Second")) == 20
    with pytest.raises(ValueError, match="several sheets.*'first', 'second'"):
        read(two)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (SAME["title"], "line 1 .*above the header"),
        (SAME["total and note"], "line 32, 34 .*footer"),
        (SAME["cp1252"], "Windows-1252"),
        (SAME["label case"], "'KÖLN' read as 'Köln'"),
        (CLEAN + "Köln,None,True,5,<5,0.1\n", "'cost' is mostly numbers.*'<5' in line 32"),
        ("y\n-999\n3\n", "-999, far below"),
        ("a;b\n1,5;2.5\n", "both decimal points and decimal commas"),
        ('a,b\n"1,5",2.345\n', "'2.345' in 'b' was read as thousands"),
    ],
    ids=range(8),
)
def test_nothing_is_changed_in_silence(read, content, said):
    with pytest.warns(DataWarning, match=said):
        read(content)


@pytest.mark.filterwarnings("error")
def test_a_clean_file_gives_no_warning(read):
    assert len(read(CLEAN)) == 30


def test_a_missing_file_or_a_folder(tmp_path):
    for kind in ValueError, FileNotFoundError:
        with pytest.raises(kind, match="no such file"):
            read_table(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="Cannot read"):
        read_table(tmp_path)


def test_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="limit of 5,000,000 rows"):
        read(b"y\n" + b"1\n" * 5_000_100)
    with pytest.raises(ValueError, match="limit of 50,000 columns"):
        read("a," * 60_000)
    with pytest.raises(ValueError, match="in one line"):
        read(gzip.compress(b"0" * 20_000_000, 1))
    monkeypatch.setattr(text, "MAX_BYTES", 100_000)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 200_000)
    for content in gzip.compress(CLEAN.encode() * 200), packed.getvalue(), CLEAN * 200:
        with pytest.raises(ValueError, match="limit of 100,000 bytes"):
            read(content)
    monkeypatch.setattr(text, "MAX_CELLS", 100)
    for content in CLEAN, TABLE.to_parquet(), workbook(data=TABLE):
        with pytest.raises(ValueError, match="limit of 100 cells"):
            read(content)
