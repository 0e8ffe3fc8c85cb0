"""The reference: a page for each name of the main interface, and pages for the other public names.

What is listed here is public. Every other name is private, and is left out.
"""

import inspect
from importlib import import_module
from pathlib import Path

MAIN_MODULES = "otsynth_nb", "otsynth_nb.baselines"
# The public names beyond those two modules: for each page, its title and the names of each module.
OTHER_NAMES = {
    "results": (
        "Results and warnings",
        {
            "inference.effects": "Effects",
            "inference.outcomes": "OutcomeEffects",
            "inference.sensitivity": "Sensitivity",
            "diagnostics.diagnose": "Diagnostics",
            "screening.columns": "DataWarning",
        },
    ),
    "plots": (
        "Plots and the report",
        {
            "reporting.plots": "plot_densities plot_ecdfs plot_survival plot_control_alignment plot_anchor_map "
            "plot_assurance plot_balance plot_outcomes "
            "plot_coupling plot_loss_history plot_forest plot_quantile_effects plot_sensitivity plot_method_comparison",
            "reporting.report": "report_html",
            "cli.main": "main",
        },
    ),
    "datasets": (
        "Data sets",
        {
            "datasets.hospital": "Simulation DESIGNS MAPS ANCHORS SCORES",
            "datasets.scenarios": "simulate_scenario SCENARIOS",
            "datasets.many_sites": "simulate_many_sites",
            "datasets.other_designs": "KNOWN_ANSWERS",
            "datasets.pdx.cases": "load_pdx PDX",
            "datasets.pdx.download": "fetch_pdx has_pdx",
        },
    ),
    "studies": (
        "Comparing methods, and writing your own",
        {
            "data.synthesizer": "Synthesizer MapSynthesizer",
            "data.samples": "Samples",
            "evaluation.runner": "monte_carlo stored_results summarize Study",
            "evaluation.store": "discard_results",
            "evaluation.keys": "fingerprint",
            "evaluation.probes": "probe",
            "evaluation.result_table": "ResultTable",
            "evaluation.scoring": "TRUE_MAP",
            "evaluation.metrics": "MAIN_METRICS",
            "evaluation.backtest": "oracle_noise",
        },
    ),
    "paper": (
        "The paper's building blocks",
        {
            "maps.published.settings": "PaperSettings",
            "maps.published.criterion": "Weights distortion anchor_alignment graph_consistency rfgw",
            "maps.published.coupling": "solve_fgw Solution",
            "maps.transport": "solve_transport",
        },
    ),
    "limits": (
        "Limits on input",
        {
            "data.sites": "MIN_ROWS MAX_ROWS MAX_COLUMNS MAX_CELLS",
            "data.codec_learning": "MAX_LEVELS",
            "data.splitting": "MAX_SITES",
            "files.text": "MAX_ROWS MAX_COLUMNS MAX_CELLS MAX_BYTES",
        },
    ),
}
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


def public_names() -> set[str]:
    """The full path of every public name."""
    listed = (entry for _, modules in OTHER_NAMES.values() for entry in modules.items())
    return {*_main_names(), *(f"otsynth_nb.{module}.{name}" for module, names in listed for name in names.split())}


def _other_page(title: str, modules: dict[str, str]) -> str:
    page = _heading(title, "=")
    for module, names in modules.items():
        path = f"otsynth_nb.{module}"
        page += _heading(path, "-") + _explained_in(path) + "".join(_entry(path, name) for name in names.split())
    return page


def write_reference(destination: Path) -> None:
    """Write the index and every page."""
    main, pages = _main_names(), {}
    index = _heading("Reference", "=") + "Every public name. :doc:`Any other name is private </nbs/package>`.\n\n"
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
    index += _heading("The other public names", "-") + ".. toctree::\n   :maxdepth: 1\n\n"
    for page, (title, modules) in OTHER_NAMES.items():
        pages[page] = _other_page(title, modules)
        index += f"   {page}\n"
    destination.mkdir(parents=True)
    for name, text in (pages | {"index": index}).items():
        (destination / f"{name}.rst").write_text(text, encoding="utf-8")
