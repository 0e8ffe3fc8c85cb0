"""From a source notebook to a page: run it if it has no stored outputs, then remove what is meant for nbdev."""

import hashlib
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

DIRECTIVE = re.compile(r"^[ \t]*#[ \t]*\|[ \t]*([a-z_]+\b.*)\n?", re.MULTILINE)
NOT_RUN = {"pdx", "eval:false"}


def directives(cell: NotebookNode) -> set[str]:
    return {text.replace(" ", "").lower() for text in DIRECTIVE.findall(cell.source)}


def needs_running(notebook: NotebookNode) -> bool:
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return not any(cell.outputs for cell in code) and any(not directives(cell) for cell in code)


def executed(path: Path, cache: Path, inputs: str) -> NotebookNode:
    """The notebook with outputs. A run is reused while the code and `inputs`, a hash of what it can read, stay."""
    notebook = nbformat.read(path, 4)
    if not needs_running(notebook):
        return notebook
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and not directives(cell) & NOT_RUN]
    key = hashlib.sha256(repr([inputs, [cell.source for cell in code]]).encode()).hexdigest()[:16]
    folder = cache / f"{path.parent.name}-{path.stem}"
    stored = folder / f"{key}.ipynb"
    if not stored.exists():
        run = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell.source) for cell in code])
        resources = {"metadata": {"path": str(path.parent)}}
        NotebookClient(run, timeout=900, resources=resources, extra_arguments=["--log-level=ERROR"]).execute()
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.iterdir():
            old.unlink()
        nbformat.write(run, stored.with_suffix(".tmp"))
        stored.with_suffix(".tmp").replace(stored)
    for cell, ran in zip(code, nbformat.read(stored, 4).cells, strict=True):
        cell.outputs = [output for output in ran.outputs if output.get("name") != "stderr"]
    return notebook


def for_readers(notebook: NotebookNode) -> NotebookNode:
    """Without hidden cells and directives."""
    notebook.cells = [cell for cell in notebook.cells if not directives(cell) & {"hide", "include:false"}]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.source = DIRECTIVE.sub("", cell.source).strip("\n")
    notebook.cells = [cell for cell in notebook.cells if cell.source.strip()]
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    return notebook
