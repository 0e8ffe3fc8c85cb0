"""Whole processes, imports included, beside the same at an earlier commit."""

import os
import re
import resource
import shlex
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from timing import ROOT

EARLIER = "c34b7c6"
TURNS = 9  # a process's time can vary by a third between runs, so a median of three is too rough for a ratio
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
SMALL_FIT = """
from otsynth_nb import OTSynth, simulate_hospitals
OTSynth(random_state=0).fit(simulate_hospitals(n=60, random_state=0).sites).synthesize()
"""
_TELL = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules))\n"


def readme_arguments(folder, smoke):
    """The README's command, writing to `folder`."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("\\\n", "")
    arguments = shlex.split(re.search(r"^otsynth (synthesize .*)", readme, re.M)[1])
    arguments[1], arguments[arguments.index("--out") + 1] = str(ROOT / arguments[1]), str(folder / "out")
    if smoke:
        pd.read_csv(arguments[1]).sample(200, random_state=0).to_csv(folder / "small.csv", index=False)
        arguments[1] = str(folder / "small.csv")
    return arguments


def python(tree, *arguments):
    """Run Python on the package in `tree`. Returns the last line that it printed, and its times."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(tree)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run([sys.executable, *arguments], cwd=tree, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
    return done.stdout.splitlines()[-1], {"seconds": time.perf_counter() - wall, "cpu_seconds": cpu}


def script(tree):
    """The `otsynth` script that pip would write for `tree`."""
    module, function = re.search(r"otsynth=(\S+):(\w+)", (tree / "settings.ini").read_text(encoding="utf-8")).groups()
    return f"import sys; from {module} import {function}; sys.exit({function}())"


def trees(folder):
    """The source of each version."""
    try:
        archive = subprocess.run(["git", "archive", EARLIER], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"No baseline: commit {EARLIER} is not in this copy's git history, so only this version is timed.")
        return {"now": ROOT}
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {EARLIER: folder, "now": ROOT}


def command_section(smoke):
    """The README's command, and a fit too small for a network. The versions take turns, after a run that compiles."""
    with TemporaryDirectory() as name:
        versions, arguments = trees(Path(name)), readme_arguments(Path(name), smoke)
        for repeat in [0] if smoke else range(-1, TURNS):
            for version, tree in versions.items():
                for job, code in ("command", script(tree)), ("small fit", SMALL_FIT):
                    told, times = python(tree, "-c", _TELL + code, *arguments)
                    if repeat >= 0:
                        yield {"job": job, "version": version, "repeat": repeat, **times, "torch": told == "True"}
