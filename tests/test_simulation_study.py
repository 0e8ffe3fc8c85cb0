"""The study script's export, on one small design."""

import importlib.util
from functools import partial
from pathlib import Path

import pandas as pd

from otsynth_nb import simulate_hospitals


def test_export_keeps_other_methods_and_discard_removes_one(tmp_path):
    spec = importlib.util.spec_from_file_location(
        "study", Path(__file__).parents[1] / "scripts" / "simulation_study.py"
    )
    study = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(study)
    study.STUDY_DESIGNS = {("baseline", "linear", 1): partial(simulate_hospitals, n=30)}

    def run(store, *arguments):
        study.main(["--store", str(tmp_path / store), "--out", str(tmp_path), "--jobs", "1", *arguments])
        scores, curves = (pd.read_csv(tmp_path / f"{name}.csv.gz") for name in ("simulation", "simulation_densities"))
        assert set(curves["method"]) == {"Oracle", *scores["method"]}
        return scores["method"].value_counts().to_dict()

    assert run("first", "--methods", "NoEffect", "--replications", "2") == {"NoEffect": 2}
    assert run("second", "--methods", "TrueMap", "--replications", "1") == {"NoEffect": 2, "TrueMap": 1}
    assert run("third", "--methods", "TrueMap", "--first", "1", "--replications", "3") == {"NoEffect": 2, "TrueMap": 3}
    assert run("first", "--export-only", "--discard", "NoEffect") == {"TrueMap": 3}
