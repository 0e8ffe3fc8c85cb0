"""Each folder imports only what the table in CONTRIBUTING.md allows, and new names are public only on purpose."""

import ast
import pkgutil
import re
import runpy
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import nbformat
import pytest
from released import RELEASED

import otsynth_nb
from otsynth_nb.legacy.aliases import ALIASES

ROOT = Path(__file__).parents[1]
PUBLIC = runpy.run_path(str(ROOT / "scripts/docs/reference.py"))["public_names"]()
MODULES = ["otsynth_nb", *(each.name for each in pkgutil.walk_packages(otsynth_nb.__path__, "otsynth_nb."))]
MODULES.remove("otsynth_nb._modidx")

STEPS = {"weighting", "summaries", "pooling", "maps"}
DATA = {"screening", "data"}
MAY_IMPORT = {
    "screening": set(),
    "data": {"screening"},
    "files": DATA,
    "datasets": DATA,
    "weighting": DATA,
    "summaries": DATA,
    "pooling": DATA | {"summaries"},
    "maps": DATA,
    "method": DATA | STEPS,
    "baselines": DATA | STEPS,
}
for upper in "evaluation", "inference", "diagnostics", "reporting", "cli", "legacy":
    MAY_IMPORT[upper] = set(MAY_IMPORT)
MAY_IMPORT["root"] = set(MAY_IMPORT)
MAY_IMPORT["cli"] |= {"root"}  # for its lazy names, so that --help stays quick


def room(path):
    """The row of the table that a module or a name belongs to."""
    parts = path.split(".")[1:]
    if not parts or parts[0] in otsynth_nb.__all__:
        return "root"
    return parts[0]


def imported(source, package=None):
    """The full path of everything from this package that `source` imports, at any depth."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            names = [f"{resolve_name('.' * node.level + (node.module or ''), package)}.{name}" for name in names]
        yield from (name for name in names if name.split(".")[0] == "otsynth_nb")


def trespasses(name, source, package):
    allowed = MAY_IMPORT[room(name)] | {room(name)} | ({"legacy"} if name.endswith("method.storage") else set())
    return [path for path in imported(source, package) if room(path) not in allowed]


def test_a_forbidden_import_is_seen():
    source = "from ..data.sites import Sites\ndef f():\n    from ..pooling import priors"
    found = trespasses("otsynth_nb.maps.fit", source, "otsynth_nb.maps")
    assert found == ["otsynth_nb.pooling.priors"]


@pytest.mark.parametrize("name", MODULES)
def test_a_module_imports_only_what_its_folder_may(name):
    module = import_module(name)
    assert trespasses(name, Path(module.__file__).read_text(encoding="utf-8"), module.__package__) == []


def code_of(path):
    return "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")


def test_each_notebook_exports_the_module_of_its_own_path():
    for path in (ROOT / "nbs").rglob("[!.]*.ipynb"):
        parts = path.relative_to(ROOT / "nbs").with_suffix("").parts
        if ".ipynb_checkpoints" not in parts:
            wanted = [] if parts[0] in ("guides", "theory", "studies") else [".".join(parts)]
            assert re.findall(r"default_exp (\S+)", code_of(path).replace("__init__", "package")) == wanted


@pytest.mark.parametrize("folder", ["guides", "theory", "studies"])
def test_pages_for_readers_import_only_public_names(folder):
    allowed = PUBLIC | {name.rpartition(".")[0] for name in PUBLIC}
    for path in (ROOT / "nbs" / folder).glob("**/[!.]*.ipynb"):
        assert set(imported(code_of(path))) <= allowed, path.name


def test_the_product_uses_no_earlier_path():
    old = tuple(f"otsynth_nb.{key.replace(':', '.')}." for key in ALIASES)
    for module in map(import_module, MODULES):
        paths = imported(Path(module.__file__).read_text(encoding="utf-8"), module.__package__)
        assert [path for path in paths if f"{path}.".startswith(old)] == [], module.__name__


def test_a_name_is_exported_only_if_it_is_public_or_was_released():
    known = [pkgutil.resolve_name(name) for name in (*RELEASED, *PUBLIC)]
    for module in map(import_module, MODULES):
        exported = getattr(module, "__all__", ())
        assert [name for name in exported if not any(getattr(module, name) is each for each in known)] == []
