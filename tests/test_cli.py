"""The command line, from a file to a report."""

import csv
import os
import re
import subprocess
import sys
from html.parser import HTMLParser

import awkward_trials
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from otsynth_nb import OTSynth, Sites, estimate_effects
from otsynth_nb.cli.main import main
from otsynth_nb.reporting import report
from otsynth_nb.reporting.writing import write_together

ARMS = ["--site", "hospital", "--arm", "arm", "--control", "placebo", "--treated", "drug"]
DESIGN = [*ARMS, "--source", "A", "--target", "B"]
COLUMNS = ["--outcome", "y", "--quantile-anchors", "sbp,hr", "--direct-anchors", "sex", "--covariates", "score"]
QUICK = ["--method", "mean-shift"]
OUTPUTS = ["effects.csv", "prediction.csv", "report.html", "synthetic.csv", "synthetic_control.csv"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 160
    table = pd.DataFrame({"hospital": ["A", "B"] * 80, "arm": ["placebo"] * 80 + ["drug"] * 80})
    table[["sbp", "hr", "score", "y"]] = rng.normal([120, 70, 5, 0], [15, 10, 2, 1], (n, 4)).round(2)
    table["sex"] = rng.choice(["F", "M"], n)
    monkeypatch.chdir(tmp_path)
    table.to_csv("trial.csv", index=False)
    return table


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a run's time; tests of the CSV files do without."""
    monkeypatch.setattr(report, "report_html", lambda *_, **__: "report")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_synthesize_gives_what_python_gives(table, tmp_path, capsys):
    assert main(["synthesize", "trial.csv", *DESIGN, *COLUMNS, "--seed", "4711", "--out", "new/results"]) == 0
    out = tmp_path / "new/results"
    design = {flag[2:]: value for flag, value in zip(DESIGN[::2], DESIGN[1::2], strict=True)}
    roles = {"outcome": "y", "quantile_anchors": ["sbp", "hr"], "direct_anchors": ["sex"], "covariates": ["score"]}
    model = OTSynth(random_state=4711).fit(Sites.from_table(table, **design, **roles))
    assert sorted(contents(out)) == OUTPUTS and "checks found a problem" in capsys.readouterr().out
    assert_frame_equal(pd.read_csv(out / "synthetic.csv"), model.synthesize())
    assert_frame_equal(pd.read_csv(out / "synthetic_control.csv"), model.synthesize(arm="control"))
    assert_frame_equal(pd.read_csv(out / "effects.csv", index_col=0), estimate_effects(model, random_state=4711).table)

    page = Page(out / "report.html")
    assert all(link.startswith(("data:image/png", "#")) for link in page.links) and "img" in page.tags
    for text in "Effects", "Diagnostics", "Assumptions", "cannot be tested", "4711", f"numpy {np.__version__}":
        assert text in page.text
    assert str(tmp_path) not in page.text


def test_an_untidy_file_and_three_files_give_the_same_results(table, tmp_path, no_report):
    untidy = (
        table.rename(columns=str.upper).assign(ARM=table["arm"].str.title()).to_csv(index=False, sep=";", decimal=",")
    )
    (tmp_path / "untidy.txt").write_text("Export of the trial\n\n" + untidy, encoding="utf-16")
    table[:80:2].to_excel("control.xlsx", index=False)
    table[80::2].to_parquet("treated.parquet")
    table[1:80:2].to_csv("target.tsv.gz", sep="\t")
    inputs = {
        "a": ["trial.csv", *DESIGN],
        "b": ["untidy.txt", *DESIGN],
        "c": ["control.xlsx", "treated.parquet", "target.tsv.gz"],
    }
    for out, given in inputs.items():
        assert main(["synthesize", *given, *COLUMNS, *QUICK, "--out", out]) == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b") == contents(tmp_path / "c")


def test_names_and_labels_stay_text(table, tmp_path):
    outcome, anchor = "=y<script>alert(1)</script> $\\nope{$ 体重", "@sex {{7*7}}"
    labels = table["sex"].map({"F": "=1+1", "M": "-<i>m</i>"})
    table.assign(sex=labels).rename(columns={"y": outcome, "sex": anchor}).to_csv("odd.csv", index=False)
    columns = ["--outcome", outcome, "--direct-anchors", anchor, "--by", anchor, "--threshold", "0"]
    assert main(["synthesize", "odd.csv", *DESIGN, *columns, *QUICK]) == 0
    page = Page(tmp_path / "results/report.html")
    assert not {"script", "i"} & page.tags and all(text in page.text for text in [outcome, anchor, "-<i>m</i>"])
    header, *rows = csv.reader((tmp_path / "results/synthetic.csv").read_text("utf-8-sig").splitlines())
    assert header == [f"'{outcome}", f"'{anchor}"] and {row[1] for row in rows} == {"'=1+1", "'-<i>m</i>"}
    assert min(float(row[0]) for row in rows) < 0


@pytest.mark.parametrize(
    ("given", "named"), [([], "“A”, “C” and “D”"), (["--source", "D", "--source", "A"], "2 source sites")]
)
def test_the_report_on_several_sources(table, tmp_path, given, named):
    more = [table.query("hospital == 'A'").assign(hospital=name, y=lambda t: t.y + t.sbp / 50) for name in "CD"]
    pd.concat([table, *more]).to_csv("four.csv", index=False)
    arguments = [*ARMS, *given, "--target", "B", "--outcome", "y", "--same-units", "yes", *QUICK]
    assert main(["synthesize", "four.csv", *arguments]) == 0
    text, mean = Page(tmp_path / "results/report.html").text, pd.read_csv("results/prediction.csv").iloc[0]
    assert named in text and f"Plan on {mean['lower']:.2f} to {mean['upper']:.2f}:" in text


def test_backtest(table, tmp_path, capsys):
    assert main(["backtest", "trial.csv", *ARMS, *COLUMNS, "--methods", "no-effect,MeanShift", "--target", "b"]) == 0
    scores = pd.read_csv(tmp_path / "results/backtest.csv")
    assert scores[["source", "target", "method"]].values.tolist() == [["A", "B", "NoEffect"], ["A", "B", "MeanShift"]]
    control, treated = np.sort(table["y"][1:80:2]), np.sort(table["y"][81::2])
    assert scores["raw_w1"][0] == pytest.approx(abs(control - treated).mean())
    assert "NoEffect" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["absent.csv", *DESIGN], 1, "absent.csv: there is no such file"),
        (["trial.csv", *DESIGN, "--covariates", "scroe"], 1, "Did you mean 'score'"),
        (["trial.csv", *DESIGN, "--target", "C"], 1, "'A', 'B'"),
        (["trial.csv", *DESIGN, "--by", "score"], 1, "'score' in the list of anchors"),
        (["trial.csv", *DESIGN, "--bounds", "y=0:"], 1, "Widen the bounds"),
        (["trial.csv", *DESIGN, "--encoding", "klingon"], 1, "not a known encoding"),
        (["trial.csv", *DESIGN, "--out", "trial.csv/results"], 1, "not a writable folder"),
        (["results/synthetic.csv", *DESIGN], 1, "would overwrite the input"),
        (["trial.csv"] * 3 + ["--covariates", "scroe"], 1, "Did you mean 'score'"),
        (["trial.csv", *ARMS], 2, "required: --target"),
        (["trial.csv"] * 2, 2, "one table or three files"),
        (["trial.csv"] * 3 + DESIGN, 2, "leave out the options"),
        (["trial.csv", *DESIGN, "--seed", "-1"], 2, "0 or more"),
        (["trial.csv", *DESIGN, "--level", "95"], 2, "between 0 and 1"),
        (["trial.csv", *DESIGN, "--bounds", "y"], 2, "COLUMN=LOW:HIGH"),
        (["trial.csv", *DESIGN, "--threshold", "=3"], 2, "a comparison such as"),
        (["trial.csv", *DESIGN, "--chance", "0.9"], 2, "--chance needs --benefit"),
        (["trial.csv", *DESIGN, "--unit", " "], 2, "it is empty"),
        (["trial.csv", *DESIGN, "--treated-name", "Placebo"], 1, "Both arms would be called"),
        (["trial.csv", *DESIGN, "--summaries", "results/effects.csv"], 1, "would overwrite the input"),
        (["trial.csv"] * 3 + ["--summaries", "trial.csv"], 2, "--summaries needs one table"),
        (["trial.csv", *DESIGN, "--method", "best"], 2, "unknown method"),
    ],
)
def test_errors_are_short_and_leave_earlier_results(table, tmp_path, capsys, arguments, status, said):
    earlier = dict.fromkeys(OUTPUTS, b"earlier")
    write_together(tmp_path / "results", earlier)
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["synthesize", *arguments, *COLUMNS]))
    error = capsys.readouterr().err
    assert stop.value.code == status and said in error and len(error.splitlines()) <= 2
    assert contents(tmp_path / "results") == earlier


@pytest.mark.parametrize(("failure", "status"), [(RuntimeError("two\nlines"), 1), (KeyboardInterrupt(), 130)])
def test_a_late_failure_writes_nothing(table, tmp_path, capsys, monkeypatch, failure, status):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(report, "report_html", fail)
    assert main(["synthesize", "trial.csv", *DESIGN, *COLUMNS, *QUICK]) == status
    assert len(capsys.readouterr().err.splitlines()) == 1 and not (tmp_path / "results").exists()


def test_a_failed_rename_puts_the_earlier_files_back(tmp_path, monkeypatch):
    write_together(tmp_path, {"a": b"old", "c": b"old"})
    replace = os.replace

    def locked(source, target):
        if target.name == "c":
            raise PermissionError("open in a spreadsheet")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError):
        write_together(tmp_path, dict.fromkeys("abc", b"new"))
    assert contents(tmp_path) == {"a": b"old", "c": b"old"}


@pytest.mark.parametrize(
    ("arguments", "status", "heavy"),
    [
        (["--help"], 0, "numpy"),
        (["backtest", "--help"], 0, "numpy"),
        (["synthesize", "trial.csv", *DESIGN, "--outcome", "z"], 1, "torch"),
    ],
)
def test_help_and_bad_input_do_not_wait_for_heavy_imports(table, arguments, status, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "otsynth_nb.cli.main", *arguments]
    run = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == status and "argparse" in imported and not {heavy, "torch"} & imported


@pytest.mark.parametrize("case", awkward_trials.CASES)
def test_both_commands_take_awkward_trials(case, tmp_path, capsys):
    awkward_trials.table(case).to_csv(tmp_path / "awkward.csv", index=False)
    options = awkward_trials.DESIGN | awkward_trials.CASES[case][1] | {"out": tmp_path / "out"}
    flags = {name: [f"--{name}", str(value)] for name, value in options.items()}
    assert not main(["synthesize", str(tmp_path / "awkward.csv"), "--target", "s0", *sum(flags.values(), [])])
    assert "Compare synthetic.csv with synthetic_control.csv: the controls as the same" in capsys.readouterr().out
    for name in set(OUTPUTS) - {"report.html"}:
        assert pd.read_csv(tmp_path / "out" / name).notna().all(axis=None)
    assert not main(["backtest", str(tmp_path / "awkward.csv"), "--pooled", *sum(flags.values(), [])])
    scores = pd.read_csv(tmp_path / "out/backtest.csv")
    assert scores["error"].isna().all() and not re.search(r"\b(nan|inf)\b", capsys.readouterr().out, re.IGNORECASE)
