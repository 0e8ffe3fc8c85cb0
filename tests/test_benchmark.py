"""The benchmark runs, and its two sides solve the same problem. No time is asserted."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest


def test_the_benchmark_runs_at_small_sizes(tmp_path):
    script = Path(__file__).parents[1] / "benchmarks" / "run.py"
    subprocess.run([sys.executable, script, "--smoke", "--out", tmp_path], check=True, capture_output=True)
    tables = {path.stem.removeprefix("benchmark_"): pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    assert set(tables) == {"fit", "gradient", "coupling", "scale", "profile", "inference"}
    assert len(tables["fit"]) == 6 and (tables["fit"]["w1"] < 0.5).all()
    objective = tables["coupling"].pivot(index="n", columns="method", values="fgw")
    assert objective["OTSynth.paper()"].tolist() == pytest.approx(objective["POT's FGW"].tolist(), rel=1e-3)
    distortion = tables["gradient"].pivot(index="m", columns="gradient", values="distortion")
    assert distortion["direct"].tolist() == pytest.approx(distortion["autograd"].tolist(), rel=1e-3)
    # Which modules a sampler happens to catch depends on the machine; whose they are does not.
    paper = tables["profile"].query("method == 'OTSynth.paper()'")["module"]
    assert paper.str.startswith("method.published.").any() and not paper.str.startswith("method.default.network").any()
