"""The reference: a page for each name of the main interface, and a page for each subpackage's other public names."""

import inspect
from importlib import import_module
from pathlib import Path

MAIN_MODULES = "otsynth_nb", "otsynth_nb.baselines"
SKLEARN_PLUMBING = "get_metadata_routing", "set_fit_request", "set_transform_request"


def _heading(text: str, mark: str) -> str:
    return f"{text}\n{mark * len(text)}\n\n"


def _entry(module: str, name: str) -> str:
    thing = getattr(import_module(module), name)
    if inspect.isclass(thing) and thing.__module__.startswith("otsynth_nb"):
        inherited = "   :inherited-members: BaseEstimator\n" if hasattr(thing, "get_params") else ""
        hidden = ", ".join([*SKLEARN_PLUMBING, *getattr(thing, "_fields", ())])
        return f".. autoclass:: {module}.{name}\n   :members:\n{inherited}   :exclude-members: {hidden}\n\n"
    if inspect.isfunction(inspect.unwrap(thing)):
        return f".. autofunction:: {module}.{name}\n\n"
    value = f"   :value: {thing!r}\n" if isinstance(thing, str | int | float | tuple) else ""
    return f".. py:data:: {name}\n   :module: {module}\n{value}\n"


def _explained_in(module: str) -> str:
    return f"Explained in :doc:`/nbs/{module.removeprefix('otsynth_nb.').replace('.', '/')}`.\n\n"


def _main_names() -> dict[str, object]:
    modules = map(import_module, MAIN_MODULES)
    return {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}


def _subpackage_page(folder: str, chapters: list[str], main: dict[str, object]) -> str:
    page = _heading(f"otsynth_nb.{folder}", "=")
    for module in (f"otsynth_nb.{folder}.{chapter}" for chapter in chapters):
        page += _heading(module.removeprefix("otsynth_nb."), "-") + _explained_in(module)
        for name in import_module(module).__all__:
            thing = getattr(import_module(module), name)
            home = next((path for path, other in main.items() if other is thing), None)
            page += f"See :doc:`{home}`.\n\n" if home else _entry(module, name)
    return page


def write_reference(destination: Path, chapters: dict[str, list[str]]) -> None:
    """`chapters` lists each subpackage's modules, in reading order."""
    main, pages = _main_names(), {}
    index = _heading("Reference", "=") + "The main interface, with a page for each name.\n\n"
    for module in MAIN_MODULES:
        index += _heading(module, "-") + ".. list-table::\n\n"
        for name in import_module(module).__all__:
            thing = main[f"{module}.{name}"]
            summary = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
            index += f"   * - :doc:`{module}.{name}`\n     - {summary}\n"
            usage = f".. code-block:: python\n\n   from {module} import {name}\n\n"
            pages[f"{module}.{name}"] = (
                _heading(name, "=") + usage + _entry(module, name) + _explained_in(thing.__module__)
            )
        index += "\n"
    index += ".. toctree::\n   :hidden:\n\n" + "".join(f"   {page}\n" for page in pages) + "\n"
    index += _heading("Every other public name", "-") + ".. toctree::\n   :maxdepth: 1\n\n"
    for folder, modules in chapters.items():
        pages[folder] = _subpackage_page(folder, modules, main)
        index += f"   {folder}\n"
    destination.mkdir(parents=True)
    for name, text in (pages | {"index": index}).items():
        (destination / f"{name}.rst").write_text(text, encoding="utf-8")
