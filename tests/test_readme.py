"""The README's examples run as written, and its figures and example table are what it claims."""

import re
import shlex
from pathlib import Path

import numpy as np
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
    def read(name):
        return pd.read_csv(ROOT / "data" / name)

    by_trial = read("trials_cases.csv.gz").groupby(["mode", "method", "trial"])["w1"].mean()
    trials = np.exp(np.log(by_trial).groupby(["mode", "method"]).mean())
    sound = read("simulation.csv.gz").query("design != 'arm_specific'")
    others = (
        *map(read, ["pdx_cases.csv", "pdx_pooled.csv"]),
        *(sound[sound["effect_scale"] == scale] for scale in (1, 10)),
        read("accuracy_star.csv.gz").query("anchors == 'none'"),
    )
    means = [trials["one"], trials["all"], *(study.groupby("method")["w1"].mean() for study in others)]
    measured = [
        [f"{mean:.3f}" for mean in row.filter(["OTSynth", "NoEffect", third, "ChangesInChanges", "MeanShift"])]
        for row, third in zip(means, ["MetaAnalysis"] * 4 + ["OTSynth.paper"] * 3, strict=True)
    ]
    assert [row for line in README.splitlines() if (row := re.findall(r"\| (\d\.\d{3})", line))] == measured

    held = read("trial_intervals.csv.gz").query("interval == 'prediction' and effect == 'mean'")
    held = held.groupby(["mode", "trial"])["holds"].mean().groupby("mode").mean()
    assert f"held {held['one']:.0%} of the time with one source, and {held['all']:.0%} with all" in README


def test_the_example_table_is_current():
    _, oracle, _ = simulate_hospitals("care_regimes", "linear", n=1000, effect_scale=10, random_state=0)
    assert_allclose(TRUTH, oracle, rtol=1e-3)
