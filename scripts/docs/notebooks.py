"""From a source notebook to a page: run it if it has no stored outputs, remove what is meant for nbdev, and
fold what a reader can skip.
"""

import ast
import hashlib
import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbformat import NotebookNode

DIRECTIVE = re.compile(r"^[ \t]*#[ \t]*\|[ \t]*([a-z_]+\b.*)\n?", re.MULTILINE)
NOT_RUN = {"pdx", "eval:false"}
CELL_SECONDS = 900  # far beyond the slowest cell, so only one that hangs is stopped
# Statements that go with the imports: they set the look of a page, and nothing that it computes.
SET_UP = re.compile(r"(sns\.set_theme|plt\.rc|warnings\.|pd\.set_option)")
DRAWING = re.compile(r"\b(plt|sns)\.")
PROCESSES = multiprocessing.get_context("forkserver")


class NotebookError(Exception):
    """A cell raised. The message holds its code and the traceback."""


def directives(cell: NotebookNode) -> set[str]:
    return {text.replace(" ", "").lower() for text in DIRECTIVE.findall(cell.source)}


def needs_running(notebook: NotebookNode) -> bool:
    """A study's protocol has nothing to show unless it stores outputs."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    settled = any(cell.outputs or "study" in cell.metadata.get("tags", ()) for cell in code)
    return not settled and any(not directives(cell) for cell in code)


def run_cells(sources: list[str], folder: Path) -> str:
    """Run the cells in this process, which is then spent. Returns them as the text of a notebook, with outputs."""
    from execnb.shell import CaptureShell  # it changes global state, so only this process may import it

    os.chdir(folder)
    shell, cells = CaptureShell(folder, mpl_format="png", timeout=CELL_SECONDS), []
    for source in sources:
        # A final semicolon hides the value. execnb would drop what the cell prints, too.
        outputs = shell.run(source + "\npass" if source.rstrip().endswith(";") else source)
        for output in outputs:
            if output["output_type"] == "error":
                raise NotebookError(f"{source}\n\n{''.join(output['traceback'])}")
        cells.append(nbformat.v4.new_code_cell(source, outputs=nbformat.from_dict(list(outputs))))
    return nbformat.writes(nbformat.v4.new_notebook(cells=cells))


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
        with ProcessPoolExecutor(1, PROCESSES) as fresh:
            text = fresh.submit(run_cells, [cell.source for cell in code], path.parent).result()
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.iterdir():
            old.unlink()
        stored.with_suffix(".tmp").write_text(text, encoding="utf-8")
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


def statements(source: str) -> list[ast.stmt]:
    try:
        return ast.parse(source).body
    except SyntaxError:  # IPython's own syntax
        return []


def split_imports(source: str) -> tuple[str, str]:
    """The imports and set-up at the top of a cell, and the rest."""
    end = 0
    for node in statements(source):
        if not (isinstance(node, ast.Import | ast.ImportFrom) or SET_UP.match(ast.unparse(node))):
            break
        end = node.end_lineno
    lines = source.split("\n")
    return "\n".join(lines[:end]), "\n".join(lines[end:]).strip("\n")


def fold_label(cell: NotebookNode, folder: str) -> str | None:
    """What a code cell is called when folded, or None if it stays open."""
    kinds = {type(node) for node in statements(cell.source)}
    if DRAWING.search(cell.source) or any("image/png" in output.get("data", ()) for output in cell.outputs):
        return "plotting code"
    if kinds == {ast.Assert}:
        return "checks"
    if folder == "studies":
        return "code"  # it reads or lays out the results
    return None


def folded(notebook: NotebookNode, folder: str) -> NotebookNode:
    """On a page of theory or a study, imports, plotting code and checks open on a click. Outputs always show."""
    if folder not in ("theory", "studies"):
        return notebook
    parts: list[tuple[NotebookNode, str | None]] = []

    def add(cell: NotebookNode, label: str | None) -> None:
        if label and parts and parts[-1][1] and not parts[-1][0].outputs:  # two folds in a row become one
            before, earlier = parts.pop()
            cell.source, label = f"{before.source}\n\n{cell.source}", label if label == earlier else "code"
        parts.append((cell, label))

    for cell in notebook.cells:
        imports, rest = split_imports(cell.source) if cell.cell_type == "code" else ("", "")
        if imports and rest:
            add(nbformat.v4.new_code_cell(imports), "imports")
            cell.source = rest
        add(cell, None if cell.cell_type != "code" else "imports" if imports and not rest else fold_label(cell, folder))
    for cell, label in parts:
        if label:
            cell.metadata["tags"] = ["hide-input"]
            cell.metadata["mystnb"] = {"code_prompt_show": f"Show the {label}", "code_prompt_hide": f"Hide the {label}"}
    notebook.cells = [cell for cell, _ in parts]
    return notebook
