"""The simulation study's script and notebook, on small designs."""

import importlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from otsynth_nb import evaluate, simulate_hospitals
from otsynth_nb.baselines import CycleGAN
from otsynth_nb.datasets.hospital import DESIGNS, MAPS

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    notebook = importlib.import_module("studies.simulation")
    monkeypatch.setattr(notebook, "STUDY_DESIGNS", {("baseline", "linear", 10): partial(simulate_hospitals, n=30)})
    monkeypatch.setattr(notebook, "short_fit", notebook.short_fit.__wrapped__)
    return notebook


@pytest.fixture
def run(study, tmp_path):
    def run(store, *arguments):
        folders = ["--store", str(tmp_path / store), "--out", str(tmp_path)]
        importlib.import_module("simulation_study").main([*folders, "--jobs", "1", *arguments])
        scores, curves = (pd.read_csv(tmp_path / f"{name}.csv.gz") for name in ("simulation", "simulation_densities"))
        assert curves["method"].value_counts().to_dict() == dict.fromkeys(["Oracle", *scores["method"]], 120)
        return scores["method"].value_counts().to_dict()

    return run


def test_export_keeps_other_methods_and_discard_removes_one(run):
    assert run("first", "--methods", "NoEffect", "--replications", "2") == {"NoEffect": 2}
    assert run("second", "--methods", "TrueMap", "--replications", "1") == {"NoEffect": 2, "TrueMap": 1}
    assert run("third", "--methods", "TrueMap", "--first", "1", "--replications", "3") == {"NoEffect": 2, "TrueMap": 3}
    assert run("first", "--export-only", "--discard", "NoEffect") == {"TrueMap": 3}


def test_a_changed_method_keeps_none_of_its_old_rows(study, run, monkeypatch):
    assert run("store", "--methods", "TWFE", "NoEffect", "--replications", "3") == {"NoEffect": 3, "TWFE": 3}
    monkeypatch.setitem(study.METHODS, "TWFE", study.baselines.TWFE(form="full"))
    assert run("store", "--methods", "TWFE", "--replications", "1") == {"NoEffect": 3, "TWFE": 1}


def test_the_densities_are_of_the_runners_first_replication(study):
    method, (design,) = CycleGAN(epochs=2, width=8), study.STUDY_DESIGNS.values()
    simulation = design(random_state=0)
    synthetic = pd.DataFrame({"y": study.synthetic_outcomes(method, simulation)})
    scores = study.monte_carlo(study.STUDY_DESIGNS, {"gan": method}, replications=1, progress=False).scores
    assert evaluate(synthetic, simulation.oracle)["w1"] == pytest.approx(scores["w1"].item(), rel=1e-9)


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_power_last_raises_only_the_outcomes_that_lacked_it(design, kind):
    written, last = (simulate_hospitals(design, kind, n=80, random_state=0, **p) for p in ({}, {"power": "last"}))
    assert last.sites.source_treated.equals(written.sites.source_treated)
    shares = []
    for old, new in (written.sites.target_control, last.sites.target_control), (written.oracle, last.oracle):
        assert old.drop(columns="y").equals(new.drop(columns="y"))
        moved = old["y"] != new["y"]
        assert np.allclose(new["y"][moved], (np.sign(old["y"]) * old["y"].abs() ** 1.8)[moved])
        shares.append(moved.mean())
    if (design, kind) == ("care_regimes", "nonlinear"):
        assert all(0.4 < share < 0.95 for share in shares)
    else:
        assert shares == [(design, kind) == ("arm_specific", "nonlinear"), 0]


def test_an_unknown_power_is_refused():
    with pytest.raises(ValueError, match="Unknown power 1.8; choose one of as_written, last"):
        simulate_hospitals(power=1.8)
