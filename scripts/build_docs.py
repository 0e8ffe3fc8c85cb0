"""Build the documentation site into _docs, from README.md, CONTRIBUTING.md and the notebooks. Warnings are errors.

The pages are staged under the paths that they have in the repository, so a relative link works in both places.
"""

import argparse
import hashlib
import os
import re
import shutil
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from docs.notebooks import PROCESSES, NotebookError, executed, folded, for_readers
from docs.reference import write_reference
from sphinx.cmd.build import build_main
from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[1]
# What a newcomer reads, in order. The README lists the same pages.
FIRST_READING = "guides/quickstart theory/problem theory/assumptions theory/method theory/model guides/effects"
# For each folder of nbs/: its title, and its notebooks in reading order. What is not listed follows, by name.
BOOK = {
    "guides": ("More guides", "designs own_data adam star several_sources survival visits cells comparing_methods"),
    "theory": (
        "More theory",
        "hierarchy several_outcomes relatives transport criterion guarantees censoring designs departures",
    ),
    "studies": ("Studies", "accuracy calibration speed designs several_outcomes paper baselines"),
}
SOURCE = {
    "data": (
        "Data",
        "follow_up completion row_weights samples roles sampling_weights imputation scales summary_table stand_ins "
        "receipt row_choice splitting source_choice understanding encoding "
        "codec_learning inspection assembly accounting combining horizon sources sites synthesizer "
        "panel outcomes outcome_columns visits annotated panel_views latent support curves slopes",
    ),
    "screening": (
        "Screening tables",
        "storage_types columns annotations odd_values summary_rows patients twins near_misses codings site_codings "
        "events times blank_flags adam restated labelled_outcomes dropout",
    ),
    "files": ("Reading files", "text quotes cells grid damage formulas workbooks dates labelled reading"),
    "datasets": ("Data sets", "hospital scenarios many_sites sampling_designs other_designs"),
    "datasets/pdx": ("The PDX data", "download tables features cases"),
    "method": ("The method", "estimator steps joint settings_checks storage shapes site_summary"),
    "weighting": ("Step 1: weigh", "step confounding learners case_mix"),
    "summaries": ("Step 2: summarize", "study arms link likelihood adjustment moments units possible"),
    "pooling": ("Step 3: pool", "priors sites integration posterior left_out outcomes random_effects members"),
    "maps": (
        "Step 4: carry",
        "selection calibration simple_maps network objective anchors transport block_coupling comparison fitted_map "
        "wide fit treated_arm synthesis",
    ),
    "maps/published": (
        "The published recipe",
        "criterion coupling perceptron networks losses settings memory training",
    ),
    "baselines": (
        "Baselines",
        "package no_effect source_treated meta_analysis mixed_model hazard_ratio mean_shift changes_in_changes twfe "
        "matching gensynth cyclegan",
    ),
    "evaluation": (
        "Evaluation",
        "distances common_scale oracle_weights curve_metrics metrics scoring sources keys store runner probes "
        "result_table hidden_arm pairs backtest",
    ),
    "inference": (
        "Inference",
        "effects model request results contrasts responders scale from_posterior from_halves resampling selections "
        "replicates intervals heterogeneity populations survival answers ratios hazards assurance agreement printing "
        "balance notes sensitivity unmeasured",
    ),
    "diagnostics": (
        "Diagnostics",
        "check censoring designs data_checks fit_checks source_checks leave_one_out diagnose",
    ),
    "reporting": (
        "Reporting",
        "plots style survival_plot sample_plots model_plots result_plots forest answer_plots balance_plot report page "
        "names wording findings summary effect_tables evidence doubts methods record receipt writing display",
    ),
    "cli": ("The command line", "main options commands outputs"),
    "legacy": ("Earlier releases", "aliases"),
    "studies/protocols": (
        "How the studies are run",
        "trials trial_intervals survival pdx calibration coverage answers designs several_outcomes many_sites "
        "accuracy simulation",
    ),
}
# These take longer to import than most notebooks take to run, so each notebook's process is forked from one with them.
PRELOADED = "sphinx.cmd.build nbformat execnb.shell torch ot seaborn sklearn.ensemble sklearn.decomposition"
LINK = re.compile(r"(?<=\])\((?![a-z]+:|#)([^()\s#]+)[^()]*\)|<img [^>]*src=\"(?![a-z]+:)([^\"]+)\"")


def reading_order(nbs: Path) -> dict[str, list[Path]]:
    """Every notebook under `nbs`, by folder. Those directly in `nbs` are under the key ""."""
    listed = {folder: names.split() for folder, (_, names) in (BOOK | SOURCE).items()}
    found: dict[str, list[Path]] = {folder: [] for folder in listed}
    for path in sorted(nbs.rglob("*.ipynb")):
        parts = path.relative_to(nbs).parts
        if not any(part.startswith(".") for part in parts):
            found.setdefault("/".join(parts[:-1]), []).append(path)
    for folder, names in listed.items():
        ranks = {path: [*names, path.stem].index(path.stem) for path in found[folder]}
        found[folder].sort(key=ranks.__getitem__)
    return {folder: paths for folder, paths in found.items() if paths}


def toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *(f"/{page}" for page in pages), "```", ""])


def write_navigation(stage: Path, order: dict[str, list[Path]]) -> None:
    """The front page, which is the README, and behind it the contents of the source and of each subpackage."""
    first, source = [f"nbs/{page}" for page in FIRST_READING.split()], []
    front = (ROOT / "README.md").read_text(encoding="utf-8") + toctree(first, ":hidden:", ":caption: Start here")
    for folder, paths in order.items():
        pages = [path.relative_to(ROOT).with_suffix("").as_posix() for path in paths]
        title = (BOOK | SOURCE).get(folder, (folder.capitalize(),))[0]
        if folder in BOOK:
            front += toctree([page for page in pages if page not in first], ":hidden:", f":caption: {title}")
        elif folder:
            source.append(f"nbs/{folder}/contents")
            text = f"# {title}\n\nThe notebooks of `nbs/{folder}`, in reading order.\n" + toctree(pages, ":maxdepth: 1")
            (stage / f"{source[-1]}.md").write_text(text, encoding="utf-8")
        else:
            source += pages
    text = "# The source, explained\n\nEach notebook defines one module, with its mathematics, or one study.\n"
    (stage / "nbs" / "contents.md").write_text(text + toctree(source, ":maxdepth: 1"), encoding="utf-8")
    front += toctree(["reference/index", "nbs/contents", "CONTRIBUTING"], ":hidden:", ":caption: Look up")
    (stage / "index.md").write_text(front, encoding="utf-8")


def stage_linked_files(text: str, page: Path, stage: Path) -> None:
    """Stage the images and other files that the Markdown `text` of `page` links to."""
    for match in LINK.finditer(text):
        linked = (page.parent / (match[1] or match[2])).resolve()
        if linked.is_file() and linked.is_relative_to(ROOT) and linked.suffix not in (".ipynb", ".md"):
            copy = stage / linked.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(linked, copy)


def stage_notebook(path: Path, stage: Path, cache: Path | None, inputs: str) -> str:
    """Write the page of one notebook. Returns what went wrong, if anything."""
    try:
        notebook = for_readers(executed(path, cache, inputs) if cache else nbformat.read(path, 4))
    except (NotebookError, BrokenExecutor) as error:
        return f"{path.relative_to(ROOT)} failed:\n{error}"
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = cell.source.replace("../README.md", "../index.md")
            stage_linked_files(cell.source, path, stage)
    page = stage / path.relative_to(ROOT)
    page.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(folded(notebook, path.parent.name), page)
    return ""


def hash_of_inputs() -> str:
    paths = [*(ROOT / "otsynth_nb").rglob("*.py"), *(ROOT / "data").glob("*.csv*"), ROOT / "constraints.txt"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-execute", action="store_true", help="a quick preview, with stored outputs only")
    parser.add_argument("--jobs", type=int, default=2, help="notebooks run at once (default: 2)")
    options = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    PROCESSES.set_forkserver_preload(PRELOADED.split())
    work, site = ROOT / "_build" / "docs", ROOT / "_docs"
    stage, cache = work / "pages", None if options.no_execute else work / "outputs"
    for folder in stage, site:
        shutil.rmtree(folder, ignore_errors=True)

    order = reading_order(ROOT / "nbs")
    notebooks = [path for paths in order.values() for path in paths]
    with ThreadPoolExecutor(options.jobs) as pool:
        results = pool.map(partial(stage_notebook, stage=stage, cache=cache, inputs=hash_of_inputs()), notebooks)
        failures = [failure for failure in tqdm(results, "Notebooks", len(notebooks), disable=None) if failure]
    if failures:
        sys.exit("\n".join(failures))
    write_navigation(stage, order)
    for page in ROOT / "README.md", ROOT / "CONTRIBUTING.md":
        stage_linked_files(page.read_text(encoding="utf-8"), page, stage)
    shutil.copy(ROOT / "CONTRIBUTING.md", stage)
    write_reference(stage / "reference")
    settings = ["--conf-dir", ROOT / "scripts" / "docs", "--doctree-dir", work / "doctrees", "--fresh-env", "--quiet"]
    status = build_main([str(argument) for argument in [*settings, "--fail-on-warning", stage, work / "html"]])
    shutil.move(work / "html", site)
    print(f"{'FAILED; the warnings above count as errors. See' if status else 'Open'} {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
