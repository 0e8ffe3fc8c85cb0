"""The README's examples run to the end, report included. `make floors` runs them on the oldest libraries allowed."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from otsynth_nb.cli.main import main
from otsynth_nb.reporting.report import report_html

ROOT = Path(__file__).resolve().parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")


def test_the_python_example_and_its_report_of_several_sources():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", README, re.S):
        exec(code, names)
    assert len(names["sites"].sources) > 1 and "<table" in report_html(names["model"])


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    command = re.search(r"^otsynth (synthesize .*?)\n```", README, re.S | re.M)[1]
    assert main([*shlex.split(command.replace("\\\n", " ")), "--out", str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "effects.csv")["estimate"].notna().all() and (tmp_path / "report.html").exists()
