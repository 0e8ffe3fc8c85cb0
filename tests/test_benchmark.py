"""The benchmark runs, and its two sides solve the same problem. No time is asserted."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


def test_the_benchmark_runs_at_small_sizes(tmp_path):
    script = ROOT / "benchmarks" / "run.py"
    subprocess.run([sys.executable, script, "--smoke", "--out", tmp_path], check=True, capture_output=True)
    tables = {path.stem.removeprefix("benchmark_"): pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    for name, table in tables.items():
        assert list(table) == list(pd.read_csv(ROOT / "data" / f"benchmark_{name}.csv"))
    assert len(tables) == len(list(ROOT.glob("data/benchmark_*.csv")))
    assert len(tables["fit"]) == 13 and (tables["fit"].query("design != 'arm_specific'")["w1"] < 0.5).all()
    assert (tables["workers"]["largest_gap"] < 1e-9).all()
    assert {"README", "backtest", "a million rows"} == set(tables["versions"].query("version == 'now'")["job"])
    assert (tables["versions"]["w1"].dropna() < 0.5).all() and (tables["growth"]["peak_gb"] > 0).all()
    objective = tables["coupling"].pivot(index="n", columns="method", values="fgw")
    assert objective["OTSynth.paper()"].tolist() == pytest.approx(objective["POT's FGW"].tolist(), rel=1e-3)
    distortion = tables["gradient"].pivot(index="m", columns="gradient", values="distortion")
    assert distortion["direct"].tolist() == pytest.approx(distortion["autograd"].tolist(), rel=1e-3)
