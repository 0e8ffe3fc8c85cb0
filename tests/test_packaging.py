"""The package works when installed outside the checkout, without the notebook tools."""

import os
import shutil
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = """
import importlib, importlib.metadata, pkgutil, sys

# statsmodels is required, but only MixedModel may import it, and only when it fits.
for name in "nbdev", "fastcore", "execnb", "IPython", "pytest", "dask", "statsmodels":
    sys.modules[name] = None  # importing it now fails
import otsynth_nb

assert otsynth_nb.__file__.startswith(sys.argv[1]), otsynth_nb.__file__
assert otsynth_nb.__version__ == importlib.metadata.version("otsynth_nb")
for module in pkgutil.walk_packages(otsynth_nb.__path__, "otsynth_nb."):
    importlib.import_module(module.name)
sites, _, _ = otsynth_nb.simulate_hospitals(n=30, random_state=0)
print(otsynth_nb.OTSynth().fit(sites).synthesize().shape)
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_install_import_and_fit(route, tmp_path):
    """Dependencies come from the running environment, so no network is needed."""
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "otsynth_nb", source / "otsynth_nb", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "setup.py", "settings.ini", "pyproject.toml", "MANIFEST.in", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", source)  # through a source distribution
        (package,) = (source / "dist").glob("*.whl")
    else:
        identity = "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"
        for step in ("init",), ("add", "."), ("commit", "-m", "Package"):
            run("git", *identity, *step, cwd=source)
        package = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-t", site, package)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert run(sys.executable, "-c", PROGRAM, site, **outside).strip() == "(30, 13)"
    assert "synthesize" in run(sys.executable, site / "bin/otsynth", "--help", **outside)


def test_every_requirement_has_a_floor_that_the_pinned_version_meets():
    parser = ConfigParser()
    parser.read(ROOT / "settings.ini")
    pinned = dict(line.lower().split("==") for line in (ROOT / "constraints.txt").read_text().split())
    for requirement in parser["DEFAULT"]["requirements"].split():
        name, floor = requirement.split(">=")
        assert Version(floor) <= Version(pinned[name]), name


def test_notebook_tools_are_only_a_development_extra():
    parser = ConfigParser()
    parser.read(ROOT / "settings.ini")
    for tool in "nbdev", "fastcore", "jupyterlab", "pytest":
        assert tool in parser["DEFAULT"]["dev_requirements"] and tool not in parser["DEFAULT"]["requirements"]
