"""What the user is told, and where: the report, the screen and the progress bars."""

import html
import io
import sys
from pathlib import Path

import pandas as pd
import pytest
from trial_files import DESIGN, build, trial

import otsynth_nb
from otsynth_nb import Sites, backtest, read_table
from otsynth_nb.baselines import MeanShift
from otsynth_nb.cli.main import main
from otsynth_nb.cli.outputs import write_results
from otsynth_nb.evaluation import scoring
from otsynth_nb.reporting import page, report

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

COMMAND = ["synthesize", "a.csv", "--outcome", "y", "--method", "mean-shift"]
COMMAND += [word for flag, value in DESIGN.items() for word in (f"--{flag}", value)]


@pytest.fixture
def untidy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "png", lambda *_: "")  # drawing takes most of a report's time
    monkeypatch.setattr(report, "render", lambda _, sections: html.escape(str(sections)))
    table = pd.concat([trial(), trial()[:120].assign(site="C")], ignore_index=True)
    table.loc[[60, 130], "y"] = 999, 434
    Path("a.csv").write_text("Trial 7\n" + table.to_csv(index=False))


def test_each_warning_reaches_the_report_once(untidy):
    assert main(COMMAND) == 0
    from_python = report.report_html(MeanShift().fit(build(read_table("a.csv").query("age > 0"))))
    for text in Path("results/report.html").read_text(), from_python:
        assert [text.count(words) for words in ("above the header", "has 999", "has 434")] == [1, 1, 1]


def test_several_sources_keep_their_warnings(untidy):
    table = read_table("a.csv")
    for sites in build(table, source=None), Sites.combine([build(table), build(table, source="C")]):
        assert all(words in " ".join(sites._warnings) for words in ("above the header", "has 999", "has 434"))


def test_the_command_says_what_it_replaced_and_keeps_what_it_did_not_write(untidy, capsys):
    Path("results").mkdir()
    Path("results/effects.csv").write_text("mine")
    Path("results/effects.csv").chmod(0o600)
    assert main(COMMAND) == 0 and "Replaced effects.csv." in capsys.readouterr().out
    kept = Path("results/effects.kept-1.csv")
    assert kept.read_text() == "mine" and kept.stat().st_mode & 0o777 == 0o600
    assert main([*COMMAND, "--seed", "1"]) == 0
    assert "Replaced synthetic.csv, synthetic_control.csv, effects.csv, " in capsys.readouterr().out
    assert list(Path("results").glob("*kept*")) == [kept]


@pytest.mark.parametrize("name", ["backtest.csv", "report.html"])
def test_an_edited_result_is_kept_each_time(tmp_path, name):
    for run in b"1", b"2":
        assert "kept as" not in write_results(tmp_path, {name: run})
    for edit in b"first", b"second":
        (tmp_path / name).write_bytes(edit + (tmp_path / name).read_bytes())
        write_results(tmp_path, {name: b"3"})
    assert [path.read_bytes()[:5] for path in sorted(tmp_path.glob("*kept*"))] == [b"first", b"secon"]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(monkeypatch, terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(scoring, "_QUIET_SECONDS", 0)
    table = pd.concat([trial(), trial()[60:120].assign(site="B")])
    backtest(table, site="site", arm="arm", control="placebo", treated="drug", outcome="y", methods={"m": MeanShift()})
    assert bool(screen.getvalue()) == terminal


def test_every_bar_asks_the_one_rule():
    sources = {path: path.read_text(encoding="utf-8") for path in Path(otsynth_nb.__file__).parent.rglob("*.py")}
    bars = {name: text.count("tqdm(") + text.count("progressbar=") for name, text in sources.items()}
    assert any(bars.values())
    assert [name for name, count in bars.items() if sources[name].count("shows_progress(") < count] == []
