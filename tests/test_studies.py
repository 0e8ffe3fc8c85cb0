"""The studies' shared mechanism: loading a notebook, keys that follow the code, and checks that can fail."""

import importlib
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from joblib import Parallel, delayed

from otsynth_nb import OTSynth, baselines, simulate_hospitals
from otsynth_nb.evaluation import keys, sources
from otsynth_nb.evaluation.probes import probe
from otsynth_nb.evaluation.result_table import ResultTable
from otsynth_nb.evaluation.runner import _Cell as Cell
from otsynth_nb.evaluation.runner import _paths, monte_carlo
from otsynth_nb.method import steps

ROOT = Path(__file__).parents[1]
SMALL = {"small": partial(simulate_hospitals, "care_regimes", n=60)}


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return lambda name: importlib.import_module(f"studies.{name}")


def test_only_tagged_cells_are_loaded_and_workers_can_use_them(load):
    study = load("coverage")
    assert not hasattr(study, "STALE")
    with pytest.raises(ModuleNotFoundError):
        load("nothing")
    # A cached function travels by name, so the worker must load the notebook itself.
    (found,) = Parallel(2, backend="loky")([delayed(study.true_effects)("baseline", "linear", 10, ())])
    assert found[0] == pytest.approx(-1.323, abs=0.03)  # 0.95 * 10 * log(0.87)


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Edits a copy of the package's source, which the keys then read."""
    copy = shutil.copytree(sources._FOLDER, tmp_path / "source", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(sources, "_FOLDER", copy)

    def edit(file="__init__.py", addition=""):
        (copy / file).write_text((copy / file).read_text(encoding="utf-8") + addition, encoding="utf-8")
        sources._contents.cache_clear()
        keys._release.cache_clear()

    yield edit
    edit()


METHODS = {"default": OTSynth(), "paper": OTSynth.paper(), "twfe": baselines.TWFE(), "none": baselines.NoEffect()}


@pytest.mark.parametrize(
    ("file", "addition", "redone"),
    [
        ("baselines/regression.py", "\nEDIT = 1", {"twfe"}),
        ("maps/network.py", "\nEDIT = 1", {"default"}),
        ("pooling/priors.py", "\nEDIT = 1", {"default"}),
        ("maps/published/training.py", "\nEDIT = 1", {"paper"}),
        ("evaluation/distances.py", "\nEDIT = 1", set(METHODS)),
        ("datasets/hospital.py", "\nEDIT = 1", set(METHODS)),
        ("data/encoding.py", "\n\n# a comment", set()),
        ("reporting/sample_plots.py", "\nEDIT = 1", set()),
    ],
)
def test_an_edit_discards_the_results_that_it_can_affect_and_no_others(edit, file, addition, redone):
    cells = [Cell(0, "small", name) for name in METHODS]
    before = _paths(cells, SMALL, METHODS, "store")
    edit(file, addition)
    after = _paths(cells, SMALL, METHODS, "store")
    assert {cell.method for cell in cells if before[cell] != after[cell]} == redone


def test_a_librarys_version_counts_only_for_the_methods_that_use_it(edit, monkeypatch):
    before, version = {name: keys.fingerprint(method) for name, method in METHODS.items()}, sources.version
    monkeypatch.setattr(sources, "version", lambda name: "99" if name == "torch" else version(name))
    edit()
    assert {name for name, method in METHODS.items() if keys.fingerprint(method) != before[name]} == {
        "default",
        "paper",
    }


@pytest.mark.parametrize("method", [OTSynth(), OTSynth.paper(pretrain_steps=1, rounds=1, round_steps=1)], ids=repr)
def test_every_module_that_a_recipe_runs_is_in_its_key(method):
    ran, design = set(), partial(simulate_hospitals, "care_regimes", n=160)
    sys.setprofile(lambda frame, event, _: event == "call" and ran.add(frame.f_globals.get("__name__") or ""))
    try:
        assert monte_carlo({"a": design}, {"m": method}, replications=1, progress=False).failures.empty
    finally:
        sys.setprofile(None)
    keyed = sources._dependencies(OTSynth.__module__, method.recipe) | sources._dependencies(monte_carlo.__module__)
    ran.discard("otsynth_nb.legacy.aliases")  # its hook sees every import
    assert {name for name in ran if name.startswith("otsynth_nb.")} - keyed == {simulate_hospitals.__module__}


def test_the_coverage_study_resumes_until_its_code_changes(load, edit, tmp_path):
    study, tasks = load("coverage"), [("baseline", "linear", 40, 0, ("checks",))]
    study.run(tasks, tmp_path, jobs=1)
    study.export(tasks, tmp_path, tmp_path)
    assert set(study.result_table("checks", tmp_path).read()["effect_scale"]) == {1, 10}
    edit("baselines/twfe.py", "\nEDIT = 1")
    assert study.finished(study.keyed(tmp_path), tasks[0])
    folders = {study.keyed(tmp_path)}
    for file in "inference/from_posterior.py", "diagnostics/fit_checks.py", "maps/calibration.py":
        edit(file, "\nEDIT = 1")
        folders.add(study.keyed(tmp_path))
    assert len(folders) == 4 and not study.finished(study.keyed(tmp_path), tasks[0])


def test_designs_that_share_a_fit_score_as_they_do_alone():
    designs = {scale: partial(simulate_hospitals, n=60, effect_scale=scale) for scale in (1, 10)}
    together, alone = (
        monte_carlo(chosen, {"m": OTSynth()}, replications=1, progress=False).scores["w1"].iloc[-1]
        for chosen in (designs, {10: designs[10]})
    )
    assert together == pytest.approx(alone)


def recorded(folder, figures):
    table = ResultTable(folder / "scores.csv", figures)
    table.write(pd.DataFrame({"method": ["m"]}))
    table.check()
    return table


@pytest.mark.parametrize(
    ("method", "change"),
    [
        (baselines.TWFE(), {"ridge": 0.1}),
        (baselines.CycleGAN(), {"learning_rate": 2.1e-3}),
        (baselines.CycleGAN(), {"epochs": 301}),
        (OTSynth.paper(), {"round_learning_rate": 1.05e-3}),
        (OTSynth.paper(), {"rounds": 11}),
    ],
    ids=repr,
)
def test_the_check_fails_on_a_small_change_of_setting(tmp_path, method, change):
    table = recorded(tmp_path, lambda _: probe(method, SMALL))
    method.set_params(**change)
    with pytest.raises(ValueError, match=r"out of date for m in \['small'\]"):
        table.check(stale={"another"})
    table.check(stale={"m"})
    table.check(stale={"small"})


@pytest.mark.parametrize("page", ["simulation", "coverage"])
def test_a_pages_check_fails_when_the_default_moves_by_a_thousandth(load, tmp_path, monkeypatch, page):
    study = load(page)
    if page == "simulation":
        monkeypatch.setattr(study, "STUDY_DESIGNS", {("care_regimes", "linear", 10): SMALL["small"]})
    figures = study.short_fit.__wrapped__ if page == "simulation" else partial(study.short_run, "coverage")
    table, pool = recorded(tmp_path, lambda _: figures("OTSynth")), steps.pool
    monkeypatch.setattr(steps, "pool", lambda *given: replace(found := pool(*given), means=found.means + 0.001))
    with pytest.raises(ValueError, match="out of date"):
        table.check()


def test_rows_without_a_recorded_probe_are_not_current(tmp_path):
    ResultTable(tmp_path / "scores.csv").write(pd.DataFrame({"method": ["m"]}))
    with pytest.raises(ValueError, match="out of date"):
        ResultTable(tmp_path / "scores.csv", lambda _: probe(baselines.NoEffect(), SMALL)).check()


def test_equal_results_give_equal_bytes_and_a_failed_write_leaves_the_file(tmp_path, monkeypatch):
    rows = pd.DataFrame({"method": ["b", "a"], "w1": [1 / 3, 2.0]})
    first, second = (ResultTable(tmp_path / name) for name in ("first.csv.gz", "second.csv.gz"))
    first.write(rows)
    second.write(rows[::-1])
    monkeypatch.setattr(pd.DataFrame, "to_csv", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        first.write(rows.assign(w1=0.0))
    assert first.path.read_bytes() == second.path.read_bytes() and len(list(tmp_path.iterdir())) == 2


def test_the_readme_names_what_the_protocols_declare_stale():
    protocols = sorted((ROOT / "nbs/studies/protocols").glob("*.ipynb"))
    texts = ["\n".join(cell.source for cell in nbformat.read(path, 4).cells) for path in protocols]
    declared = [re.search(r"^STALE = (.*)", text, re.M)[1] for text in texts]
    line = "".join(re.findall(r"^\*\*Stale.*", (ROOT / "README.md").read_text(encoding="utf-8"), re.M))
    assert set(re.findall("`(.*?)`", line)) == set(re.findall('"(.*?)"', "".join(declared)))


def test_each_protocol_has_a_script_for_the_make_target():
    scripts = {path.stem.removesuffix("_study") for path in (ROOT / "scripts").glob("*_study.py")}
    assert scripts and scripts == {path.stem for path in (ROOT / "nbs/studies/protocols").glob("*.ipynb")}


KEYS = """
from pathlib import Path
from studies import accuracy, coverage, pdx, simulation
print(coverage.keyed(Path()), simulation.kept_curves(Path(), "TWFE").path)
print(simulation.fingerprint([accuracy.METHODS, accuracy.design("wide", 40), pdx.METHODS, pdx.draw]))
"""


def test_the_studies_keys_are_the_same_in_another_session(load, capsys):
    exec(KEYS, {})
    command = [sys.executable, "-c", KEYS]
    elsewhere = subprocess.run(command, cwd=ROOT / "scripts", capture_output=True, text=True, check=True)
    assert capsys.readouterr().out == elsewhere.stdout
