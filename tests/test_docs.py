"""The steps that turn notebooks into the site's pages. `make docs` checks the site as a whole."""

import importlib
import re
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


def test_a_run_keeps_prints_and_figures_and_stops_at_an_error(build, tmp_path):
    drawing = "import matplotlib.pyplot as plt\nprint('drawn')\nplt.plot([1, 2]);"
    nbformat.write(new_notebook(cells=[new_code_cell(drawing)]), tmp_path / "a.ipynb")
    printed, figure = build.executed(tmp_path / "a.ipynb", tmp_path / "cache", "").cells[0].outputs
    assert printed.text == "drawn\n" and "image/png" in figure.data

    nbformat.write(new_notebook(cells=[new_code_cell("plt")]), tmp_path / "b.ipynb")
    with pytest.raises(build.NotebookError, match="name 'plt' is not defined"):
        build.executed(tmp_path / "b.ipynb", tmp_path / "cache", "")


def shown(build, cells, folder):
    """Each cell of the page, with the label of its fold."""
    page = build.folded(new_notebook(cells=cells), folder)
    assert all(("mystnb" in cell.metadata) == ("hide-input" in cell.metadata.get("tags", ())) for cell in page.cells)
    return [(cell.source, cell.metadata.get("mystnb", {}).get("code_prompt_show")) for cell in page.cells]


def test_theory_folds_imports_plots_and_checks_and_shows_the_model(build):
    imports, picture = "from a import (\n    b,\n)\n\nsns.set_theme()", new_output("display_data", {"image/png": ""})
    cells = [
        new_code_cell(f"{imports}\n\n# the model\ny = b(1)"),
        new_code_cell("show(y)", outputs=[picture]),
        new_code_cell("assert y\nassert b"),
        new_markdown_cell("import this"),
        new_code_cell("def show(y):\n    plt.plot(y)"),
        new_code_cell("%time y"),
    ]
    assert shown(build, cells, "theory") == [
        (imports, "Show the imports"),
        ("# the model\ny = b(1)", None),
        ("show(y)", "Show the plotting code"),
        ("assert y\nassert b", "Show the checks"),
        ("import this", None),
        ("def show(y):\n    plt.plot(y)", "Show the plotting code"),
        ("%time y", None),
    ]
    assert cells[1].outputs == [picture]


@pytest.mark.parametrize("folder", ["studies", "protocols", "guides", "data"])
def test_a_page_of_results_folds_all_its_code_and_other_pages_fold_nothing(build, folder):
    sources = ["import a", "table = a.read()", "N = 40"]
    cells = [new_code_cell(sources[0]), new_code_cell(sources[1], outputs=[new_output("stream")])]
    page = shown(build, [*cells, new_code_cell(sources[2])], folder)
    merged = [("import a\n\ntable = a.read()", "Show the code"), ("N = 40", "Show the code")]
    assert page == (merged if folder == "studies" else [(source, None) for source in sources])


def test_the_navigation_opens_with_the_readmes_path_and_has_every_page_once(build, tmp_path):
    order = build.reading_order(build.ROOT / "nbs")
    for folder in order:
        (tmp_path / "nbs" / folder).mkdir(parents=True, exist_ok=True)
    build.write_navigation(tmp_path, order)
    front = (tmp_path / "index.md").read_text(encoding="utf-8")
    path = re.findall(r"^\d\. \[.*?\]\((nbs/.*?)\.ipynb\)", front, re.M)
    assert len(path) == 6 and re.findall(r"^/(\S+)$", front, re.M)[:6] == path

    entries = re.findall(r"^/(nbs/\S+)$", "".join(p.read_text("utf-8") for p in tmp_path.rglob("*.md")), re.M)
    pages = sorted(build.ROOT / f"{entry}.ipynb" for entry in entries if not entry.endswith("/contents"))
    assert pages == sorted(page for paths in order.values() for page in paths)


def test_the_navigation_names_every_folder_and_no_page_that_is_gone(build):
    nbs, listed = build.ROOT / "nbs", build.BOOK | build.SOURCE
    assert set(build.reading_order(nbs)) == {"", *listed}
    pages = [f"{folder}/{name}" for folder, (_, names) in listed.items() for name in names.split()]
    assert [page for page in pages + build.FIRST_READING.split() if not (nbs / f"{page}.ipynb").exists()] == []


def test_stored_outputs_are_kept_and_nothing_is_run(build, tmp_path):
    cell = new_code_cell("1 / 0", outputs=[new_output("stream", text="stored")])
    nbformat.write(new_notebook(cells=[cell]), tmp_path / "a.ipynb")
    assert build.executed(tmp_path / "a.ipynb", tmp_path / "cache", "").cells[0].outputs[0].text == "stored"


def test_a_studys_protocol_is_not_run(build, tmp_path):
    nbformat.write(new_notebook(cells=[new_code_cell("1 / 0", metadata={"tags": ["study"]})]), tmp_path / "a.ipynb")
    assert build.executed(tmp_path / "a.ipynb", tmp_path / "cache", "").cells[0].outputs == []


def test_an_unlisted_notebook_joins_the_navigation(build, tmp_path):
    for name in "theory/added", "theory/criterion", "theory/transport", "new/page", "theory/.ipynb_checkpoints/a":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.ipynb").touch()
    order = {folder: [path.stem for path in paths] for folder, paths in build.reading_order(tmp_path).items()}
    assert order == {"theory": ["transport", "criterion", "added"], "new": ["page"]}


def test_the_reference_has_the_public_names_and_no_others(build, tmp_path):
    build.write_reference(tmp_path / "reference")
    assert all((tmp_path / "reference" / f"otsynth_nb.{name}.rst").exists() for name in otsynth_nb.__all__)
    pages = "".join(page.read_text() for page in (tmp_path / "reference").iterdir())
    assert "autofunction:: otsynth_nb.reporting.plots.plot_ecdfs" in pages
    assert "Scaler" not in pages and "legacy" not in pages
