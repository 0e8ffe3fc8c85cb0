"""The README's examples run as written, and its figures and example table are what it claims."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from otsynth_nb import evaluate, simulate_hospitals
from otsynth_nb.cli.options import parse_options

ROOT = Path(__file__).resolve().parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
EXAMPLE = pd.read_csv(ROOT / "data/example.csv")
TRUTH = EXAMPLE.query("hospital == 'B' and arm == 'drug'").drop(columns=["hospital", "arm"])

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.data.columns.DataWarning")


def test_the_python_example(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    (code,) = re.findall(r"```python\n(.*?)```", README, re.S)
    names = {}
    exec(code, names)
    assert evaluate(names["synthetic"], TRUTH[list(names["synthetic"])], outcome="y")["w1"] < 0.25
    assert "q50" in capsys.readouterr().out


def test_the_command_line_example_names_real_flags_and_columns():
    command = re.search(r"^otsynth (synthesize .*?)\n```", README, re.S | re.M)[1]
    options = parse_options(shlex.split(command.replace("\\\n", " ")))
    assert {options.site, options.arm, options.outcome, *options.quantile_anchors} <= set(EXAMPLE)


def test_the_headline_figures_are_the_studies():
    sound = pd.read_csv(ROOT / "data/simulation.csv.gz").query("design != 'arm_specific'")
    studies = (
        sound.query("effect_scale == 1"),
        sound.query("effect_scale == 10 and design != 'limited_overlap'"),
        pd.read_csv(ROOT / "data/pdx_cases.csv"),
        pd.read_csv(ROOT / "data/accuracy_star.csv.gz").query("anchors == 'none'"),
    )
    methods = ["OTSynth", "OTSynth.paper", "ChangesInChanges", "MeanShift"]
    measured = [[f"{mean:.3f}" for mean in study.groupby("method")["w1"].mean()[methods]] for study in studies]
    assert [row for line in README.splitlines() if (row := re.findall(r"\| (\d\.\d{3})", line))] == measured


def test_the_example_table_is_current():
    _, oracle, _ = simulate_hospitals("care_regimes", "linear", n=1000, effect_scale=10, random_state=0)
    assert_allclose(TRUTH, oracle, rtol=1e-3)
