"""Import a study from its notebook: `from studies import simulation` runs the cells tagged `study` in
nbs/studies/protocols/simulation.ipynb. It is an ordinary import, so joblib's worker processes can repeat it.
"""

import argparse
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.util import spec_from_file_location
from pathlib import Path

import nbformat

ROOT = Path(__file__).resolve().parents[1]
__path__ = []  # makes this module a package, whose members the finder below supplies


class Notebooks(MetaPathFinder, Loader):
    def find_spec(self, name, path=None, target=None):
        package, _, study = name.partition(".")
        notebook = ROOT / "nbs" / "studies" / "protocols" / f"{study}.ipynb"
        found = package == __name__ and notebook.is_file()
        return spec_from_file_location(name, notebook, loader=self) if found else None

    def exec_module(self, module):
        for number, cell in enumerate(nbformat.read(module.__file__, 4).cells, 1):
            if "study" in cell.metadata.get("tags", ()):
                exec(compile(cell.source, f"{module.__file__}, cell {number}", "exec"), vars(module))


sys.meta_path.append(Notebooks())


def run_from_command_line(study, description, *inputs, methods=()):
    """The script of a study whose options are --jobs and perhaps --methods. Its store is named after its notebook."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one for each core)")
    if methods:
        parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods), help="default: all")
    options = parser.parse_args()
    chosen = [options.methods] if methods else []
    study.run(*inputs, ROOT / "results" / Path(study.__file__).stem, ROOT / "data", options.jobs, *chosen)
