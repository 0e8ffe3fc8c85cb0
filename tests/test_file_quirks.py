"""What each format allows is read at its true value: dates, durations, encodings, formulas, quotes and row names."""

import csv
import zipfile
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from trial_files import heard, trial, written

from otsynth_nb import read_table

LAST_DAY, DAY = date(9999, 12, 31), 86_400
FROM_1960, FROM_1582 = ((LAST_DAY - origin).days for origin in (date(1960, 1, 1), date(1582, 10, 14)))


def column(folder, kind, shown_as, stored):
    table = pd.DataFrame({"N": range(len(stored)), "T": stored})
    read, said = heard(lambda: read_table(written(table, folder, kind, variable_format={"T": shown_as})))
    return read["T"], said


@pytest.mark.parametrize(
    ("kind", "shown_as", "stored", "seconds"),
    [
        ("xpt", "DATE9.", FROM_1960, 0),
        ("xpt", "E8601DA10.", FROM_1960, 0),
        ("xpt", "YYMMDD10.", FROM_1960, 0),
        ("xpt", "DATETIME20.", (FROM_1960 + 1) * DAY - 1, DAY - 1),
        ("sav", "EDATE10", FROM_1582 * DAY, 0),
        ("por", "DATE11", FROM_1582 * DAY, 0),
        ("zsav", "DATETIME23.2", FROM_1582 * DAY + 1.5, 1.5),
        ("dta", "%td", FROM_1960, 0),
        ("dta", "%tdDD/NN/CCYY", FROM_1960, 0),
        ("dta", "%tc", (FROM_1960 * DAY + 60) * 1000, 60),
    ],
)
def test_the_year_9999(tmp_path, kind, shown_as, stored, seconds):
    values, said = column(tmp_path, kind, shown_as, [stored, np.nan])
    assert values[0] == datetime(9999, 12, 31) + timedelta(seconds=seconds) and values[1] is pd.NaT and said == []


def test_the_year_9999_in_parquet_as_spark_writes_it(tmp_path):
    table = pd.DataFrame({"end": np.array(["9999-12-31", "2020-01-31"], dtype="datetime64[us]")})
    table.to_parquet(tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert_frame_equal(read_table(tmp_path / "a"), table)


def test_a_count_that_is_no_date_stays_a_number(tmp_path):
    values, said = column(tmp_path, "dta", "%td", [21_000, 99_999_999])
    assert values.tolist() == [21_000, 99_999_999] and "outside the years 1 to 9999" in said[0]


@pytest.mark.parametrize(
    ("kind", "shown_as", "hour"),
    [("xpt", "TIME8.", 3600), ("xpt", "HHMM5.", 3600), ("sav", "TIME8", 3600), ("sav", "DTIME11", 3600)]
    + [("por", "TIME8", 3600), ("dta", "%tcHH:MM:SS", 3_600_000)],
)
def test_durations_do_not_wrap(tmp_path, kind, shown_as, hour):
    hours = np.array([6, 30, 240.5, -2, np.nan])
    values, said = column(tmp_path, kind, shown_as, hours * hour)
    assert np.array_equal(values / pd.Timedelta(hours=1), hours, equal_nan=True) and said == []


@pytest.mark.parametrize("kind", ["dta", "xpt"])
@pytest.mark.parametrize(
    ("word", "names"),
    [
        ("Köln", ["latin-1", "latin_1", "Latin1", "ISO 8859-1", "iso8859_15", "windows_1252", "1252", "mac_roman"]),
        ("Łódź", ["latin2", "cp1250", "mac_latin2", "utf8", "utf_8"]),
        ("Омск", ["koi8_r", "windows-1251", "cyrillic", "mac_cyrillic"]),
        ("東京", ["shift-jis", "sjis", "ms932", "euc_jp", "936", "big5", "euc_kr"]),
    ],
)
def test_any_of_pythons_names_for_an_encoding(tmp_path, kind, word, names):
    for name in names:
        stored = word.encode(name)
        path = written(pd.DataFrame({"city": ["@" * len(stored)], "y": [1]}), tmp_path, kind)
        path.write_bytes(path.read_bytes().replace(b"@" * len(stored), stored))
        assert read_table(path, encoding=name)["city"][0] == word


def test_a_wrong_encoding_is_not_called_damage(tmp_path):
    pd.DataFrame({"city": ["Köln"]}).to_stata(path := tmp_path / "a.dta", version=117)
    for name, cause in ("klingon", "'klingon' is not a known encoding"), ("utf-8", "its text is not valid utf-8"):
        with pytest.raises(ValueError, match=f"a.dta: {cause}"):
            read_table(path, encoding=name)


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta", "xlsx"])
def test_zeros_that_pandas_took_from_sas(tmp_path, kind):
    table = pd.DataFrame({"event": [0.0, 1, 0], "p": [1e-80, 0.5, 6e-79]})
    spoiled = table.replace({"event": {0.0: 16.0**-65}})
    read, said = heard(lambda: read_table(written(spoiled, tmp_path, kind)))
    assert_frame_equal(read, table, atol=0)
    assert len(said) == 1 and "'event' was read as 0" in said[0]


def workbook(folder, edits=(), states=(), **sheets):
    """`edits` are replacements in the XML, to make what other programs write."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        book.create_sheet(name).sheet_state = dict(states).get(name, "visible")
        for row in rows:
            book[name].append(row)
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(folder / "a.xlsx", "w") as edited:
        for name in plain.namelist():
            xml = plain.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
            for old, new in edits:
                xml = xml.replace(old, new)
            edited.writestr(name, xml)
    return folder / "a.xlsx"


FORMULAS = [["before", "change"], [5, 1], [6, "=A3-6"], [7, "=A4-7"]]
AS_TEXT, CALCULATED = ("><f>", ' t="str"><f>'), ('fullCalcOnLoad="1"', "")


@pytest.mark.parametrize(
    "edits", [[], [AS_TEXT, ("<v />", "")], [("<v />", "<v>0</v>")]], ids=["openpyxl", "openxlsx", "XlsxWriter"]
)
def test_formulas_that_were_never_calculated_are_named(tmp_path, edits):
    table, said = heard(lambda: read_table(workbook(tmp_path, edits, data=FORMULAS)))
    assert table["change"].isna().tolist() == [False, True, True]
    assert len(said) == 1 and "never calculated (2 in all; each column's first: 'B3')" in said[0]


@pytest.mark.parametrize(
    ("edits", "value"), [([("<v />", "<v>0</v>"), CALCULATED], 0), ([("<v />", "<v>3</v>")], 3), ([AS_TEXT], np.nan)]
)
def test_a_formulas_result_is_read_even_if_zero_or_blank(tmp_path, edits, value):
    table, said = heard(lambda: read_table(workbook(tmp_path, edits, data=FORMULAS)))
    assert np.array_equal(table["change"], [1, value, value], equal_nan=True) and said == []


def test_a_sheet_of_formulas_is_refused_only_if_it_is_the_one_read(tmp_path):
    path = workbook(tmp_path, data=[["y"], *[["=notes!A2"]] * 20], notes=[["n"], [1]])
    with pytest.raises(ValueError, match="most of its cells are formulas"), pytest.warns(match="Read the sheet 'data'"):
        read_table(path)
    assert heard(lambda: read_table(path, sheet="notes"))[1] == []


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(tmp_path, state):
    draft = [["y"], *[[0]] * 50]
    path = workbook(tmp_path, states={"draft": state}, draft=draft, final=[["y"], [1], [2]])
    table, said = heard(lambda: read_table(path))
    assert table["y"].tolist() == [1, 2] and "not the hidden 'draft'" in said[0]
    assert len(read_table(path, sheet="draft")) == 50
    with pytest.raises(ValueError, match="only sheets with content are hidden: 'draft'"):
        read_table(workbook(tmp_path, states={"draft": state}, draft=draft, blank=[]))


def test_durations_in_both_kinds_of_workbook_and_a_hidden_sheet_in_the_old(tmp_path):
    stays = [timedelta(hours=6), timedelta(hours=30)]
    assert read_table(workbook(tmp_path, data=[["stay"], *zip(stays)]))["stay"].tolist() == stays
    table, said = heard(lambda: read_table(Path(__file__).parent / "fixtures" / "excel97_hidden.xls"))
    assert table["stay"].tolist() == stays and "not the hidden 'draft'" in said[0]


def text(folder, content, name="a.csv"):
    (folder / name).write_bytes(content.encode())
    return heard(lambda: read_table(folder / name))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("rows", [[1], range(6)])
@pytest.mark.parametrize("note", ["Seen:\nfever, cough, rash, pain", 'a; "b"\r\n\r\nc;d;e;f\n1\t2\t3\t4\ng|h'])
def test_a_quoted_cell_may_hold_line_breaks_and_separators(tmp_path, separator, place, rows, note):
    table = trial()[["age", "y"]][:6]
    table.insert(place, "note", [note if row in rows else "well" for row in range(6)])
    for quoting in csv.QUOTE_MINIMAL, csv.QUOTE_ALL:
        read, said = text(tmp_path, table.to_csv(index=False, sep=separator, quoting=quoting))
        assert_frame_equal(read, table)
        assert said == []


def test_a_cell_whose_lines_could_be_rows_is_read_and_named(tmp_path):
    table, said = text(tmp_path, 'y,note\n1,"Seen:\nfever, cough" \n2,well\n')
    assert table["note"].tolist() == ["Seen:\nfever, cough", "well"] and "line 2 join 2 lines" in said[0]


@pytest.mark.parametrize("rest", ["2,b\n3,c\n", '2,b\n3,"c"\n', '2,b\nNA,5 ft 10"\n4,d\n', "b\n"])
def test_a_stray_quote_swallows_no_rows(tmp_path, rest):
    with pytest.raises(ValueError, match="line 2 has a quote"):
        text(tmp_path, 'y,note\n1,"open\n' + rest)


FROM_R = '"site" "arm" "y"\n"1" "St. Mary, east" "a \\"new\\" drug" 0.5\n"4" "B" "placebo" NA\n"2" "B" "placebo" -2\n'


@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a.tsv", "a"])
@pytest.mark.parametrize(
    "content",
    [FROM_R, FROM_R.replace("\n", "\r\n"), FROM_R.replace("0.5", "0,5"), FROM_R.replace('"4"', '"Jo Li"')]
    + [FROM_R.replace('"1" ', "").replace('"4" ', "").replace('"2" ', "")],
    ids=["default", "Windows", "decimal comma", "named rows", "no row names"],
)
def test_what_r_writes_by_default(tmp_path, content, name):
    table, said = text(tmp_path, content, name)
    expected = {"site": ["St. Mary, east", "B", "B"], "arm": ['a "new" drug', "placebo", "placebo"]}
    assert_frame_equal(table.iloc[:, -3:], pd.DataFrame(expected).assign(y=[0.5, np.nan, -2]))
    assert said == []


@pytest.mark.parametrize(("separator", "quote"), [("\t", '"'), (",", '"'), ("\t", ""), (" ", "")])
def test_row_names_in_another_layout_are_read_and_named(tmp_path, separator, quote):
    content = "'site' 'y'\n'1' 'A' 0.5\n'2' 'B' 1.5\n".replace(" ", separator).replace("'", quote)
    table, said = text(tmp_path, content, "a.txt")
    assert table.to_dict("list") == {"Unnamed: 0": [1, 2], "site": ["A", "B"], "y": [0.5, 1.5]}
    assert "row names" in said[0]


@pytest.mark.parametrize("content", ["id,y\n1,2,5\n2,3,5\n", "site\ty\nA\tdrug\t1\nB\tdrug\t2\n"])
def test_a_header_that_lost_a_name_is_still_refused(tmp_path, content):
    with pytest.raises(ValueError, match="line 2 has 3 fields"):
        text(tmp_path, content)
