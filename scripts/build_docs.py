"""Build the documentation site into _docs, from README.md, CONTRIBUTING.md and the notebooks. Warnings are errors.

The pages are staged under the paths that they have in the repository, so a relative link works in both places.
"""

import argparse
import hashlib
import os
import re
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from docs.notebooks import executed, for_readers
from docs.reference import write_reference
from nbclient.exceptions import CellExecutionError, CellTimeoutError
from sphinx.cmd.build import build_main
from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[1]
# For each folder of nbs/: its title, and its notebooks in reading order. What is not listed follows, by name.
BOOK = {
    "guides": ("Guides", "quickstart star several_sources own_data effects comparing_methods"),
    "theory": ("Theory", "problem assumptions transport criterion guarantees relatives hierarchy departures"),
    "studies": (
        "Studies",
        "trials simulation many_sites pdx accuracy baselines coverage trial_intervals diagnostics speed",
    ),
}
SOURCE = {
    "data": (
        "Data",
        "samples columns annotations odd_values summary_rows patients near_misses splitting encoding codec_learning "
        "inspection screening combining sources sites synthesizer",
    ),
    "files": ("Reading files", "text cells grid damage workbooks labelled reading"),
    "datasets": ("Data sets", "hospital scenarios many_sites"),
    "datasets/pdx": ("The PDX data", "download tables features cases"),
    "method": ("The method", "estimator settings_checks fit anchors transport calibration synthesis storage shapes"),
    "method/published": (
        "The published recipe",
        "criterion coupling perceptron networks losses settings memory training",
    ),
    "method/default": (
        "The default recipe",
        "selection simple_maps network comparison support fitted_map block_coupling case_mix units scale frame "
        "adjustment prediction treated_arm",
    ),
    "method/pooling": ("Pooling sources", "curves random_effects pooled hierarchy"),
    "baselines": (
        "Baselines",
        "package no_effect source_treated meta_analysis mean_shift changes_in_changes twfe matching gensynth cyclegan",
    ),
    "evaluation": (
        "Evaluation",
        "distances common_scale metrics scoring sources keys store runner probes result_table backtest",
    ),
    "inference": (
        "Inference",
        "model results contrasts resampling selections replicates intervals heterogeneity populations balance notes "
        "effects sensitivity",
    ),
    "diagnostics": ("Diagnostics", "check data_checks fit_checks source_checks leave_one_out diagnose"),
    "reporting": (
        "Reporting",
        "plots style sample_plots model_plots result_plots forest page wording methods writing report",
    ),
    "cli": ("The command line", "main options commands outputs"),
    "legacy": ("Earlier releases", "aliases"),
}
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
    """The front page, which is the README, and a contents page for each subpackage."""
    front, source = (ROOT / "README.md").read_text(encoding="utf-8"), []
    for folder, paths in order.items():
        pages = [path.relative_to(ROOT).with_suffix("").as_posix() for path in paths]
        title = (BOOK | SOURCE).get(folder, (folder.capitalize(),))[0]
        if folder in BOOK:
            front += toctree(pages, ":hidden:", f":caption: {title}")
        elif folder:
            source.append(f"nbs/{folder}/contents")
            text = f"# {title}\n\nThe notebooks of `nbs/{folder}`, in reading order.\n" + toctree(pages, ":maxdepth: 1")
            (stage / f"{source[-1]}.md").write_text(text, encoding="utf-8")
        else:
            source += pages
    front += toctree(["reference/index"], ":hidden:", ":caption: Look up")
    front += toctree([*source, "CONTRIBUTING"], ":hidden:", ":caption: The source, explained")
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
    except (CellExecutionError, CellTimeoutError) as error:
        return f"{path.relative_to(ROOT)} failed:\n{error}"
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = cell.source.replace("../README.md", "../index.md")
            stage_linked_files(cell.source, path, stage)
    page = stage / path.relative_to(ROOT)
    page.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, page)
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
    work, site = ROOT / "_build" / "docs", ROOT / "_docs"
    stage, cache = work / "pages", None if options.no_execute else work / "outputs"
    for folder in stage, site:
        shutil.rmtree(folder, ignore_errors=True)

    order = reading_order(ROOT / "nbs")
    notebooks = [path for paths in order.values() for path in paths]
    with ProcessPoolExecutor(options.jobs) as pool:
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
