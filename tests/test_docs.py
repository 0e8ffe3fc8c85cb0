"""The steps that turn notebooks into the site's pages. `make docs` checks the site as a whole."""

import importlib
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

import otsynth_nb


@pytest.fixture
def build(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("build_docs")


def test_directives_and_hidden_cells_do_not_show(build):
    sources = ["#| default_exp a", "#| hide\nsecret = 1", "#|export\n# | pdx\nx = 1  # a | b"]
    notebook = new_notebook(cells=[new_markdown_cell("Write `#| hide`."), *map(new_code_cell, sources)])
    assert [cell.source for cell in build.for_readers(notebook).cells] == ["Write `#| hide`.", "x = 1  # a | b"]


def test_a_notebook_runs_once_in_its_own_folder_with_its_hidden_cells(build, tmp_path):
    sources = ["#| hide\nx = 6\n_ = open('runs', 'a', 1).write('run\\n')", "#| pdx\n1 / 0", "x * 7"]
    nbformat.write(new_notebook(cells=list(map(new_code_cell, sources))), tmp_path / "a.ipynb")
    for inputs, runs in ("first", 1), ("first", 1), ("changed", 2):
        notebook = build.executed(tmp_path / "a.ipynb", tmp_path / "cache", inputs)
        assert notebook.cells[-1].outputs[0].data["text/plain"] == "42"
        assert (tmp_path / "runs").read_text().count("run") == runs


def test_stored_outputs_are_kept_and_nothing_is_run(build, tmp_path):
    cell = new_code_cell("1 / 0", outputs=[new_output("stream", text="stored")])
    nbformat.write(new_notebook(cells=[cell]), tmp_path / "a.ipynb")
    assert build.executed(tmp_path / "a.ipynb", tmp_path / "cache", "").cells[0].outputs[0].text == "stored"


def test_an_unlisted_notebook_joins_the_navigation(build, tmp_path):
    for name in "theory/added", "theory/criterion", "theory/problem", "new/page", "theory/.ipynb_checkpoints/problem":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.ipynb").touch()
    order = {folder: [path.stem for path in paths] for folder, paths in build.reading_order(tmp_path).items()}
    assert order == {"theory": ["problem", "criterion", "added"], "new": ["page"]}


def test_the_reference_has_the_public_names_and_no_others(build, tmp_path):
    build.write_reference(tmp_path / "reference")
    assert all((tmp_path / "reference" / f"otsynth_nb.{name}.rst").exists() for name in otsynth_nb.__all__)
    pages = "".join(page.read_text() for page in (tmp_path / "reference").iterdir())
    assert "autofunction:: otsynth_nb.reporting.plots.plot_ecdfs" in pages
    assert "Scaler" not in pages and "legacy" not in pages
