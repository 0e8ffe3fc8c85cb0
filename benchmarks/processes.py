"""Whole processes: beside the same at an earlier commit, and beside the same at a tenth of the size."""

import compileall
import json
import os
import re
import resource
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from timing import ROOT

EARLIER = "20bdc4a"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
STROKE = "--site site --target UK --arm arm --control control --treated treated --outcome y --seed 0"
STROKE += " --quantile-anchors age,systolic_bp,delay_hours"


def run(tree, *arguments):
    """The figures of one of `jobs.py`, with the package in `tree`. Unless it times itself, the process is timed."""
    line = [sys.executable, Path(__file__).with_name("jobs.py"), *map(str, arguments)]
    wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(line, env=os.environ | ONE_THREAD | {"PYTHONPATH": str(tree)}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": cpu, "peak_gb": None}
    return times | json.loads(done.stdout.splitlines()[-1])


def trees(folder):
    """A compiled copy of each version, as pip would install it."""
    found = {"now": folder / "now"}
    shutil.copytree(ROOT / "otsynth_nb", folder / "now" / "otsynth_nb")
    try:
        archive = subprocess.run(["git", "archive", EARLIER, "otsynth_nb"], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"No baseline: commit {EARLIER} is not in this copy's git history, so only this version is timed.")
    else:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        found[EARLIER] = folder
    compileall.compile_dir(folder, quiet=1)
    return found


def readme_arguments(folder, smoke):
    """The README's command, writing to `folder`."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("\\\n", "")
    arguments = shlex.split(re.search(r"^otsynth (synthesize .*)", readme, re.M)[1])
    arguments[1], arguments[arguments.index("--out") + 1] = ROOT / arguments[1], folder / "out"
    if smoke:
        header, *lines = arguments[1].read_text().splitlines(keepends=True)
        arguments[1] = folder / "small.csv"
        arguments[1].write_text("".join([header, *lines[::20]]))
    return arguments


def compared_jobs(folder, smoke):
    """Each job's name, its arguments, and how many runs of the earlier version it gets."""
    stroke = Path(os.environ.get("OTSYNTH_DATA", ROOT / "data"), "trials", "ist_stroke.csv.gz")
    if not stroke.exists():
        print("No stroke trial: OTSYNTH_DATA has no trials/ist_stroke.csv.gz.")
    elif not smoke:
        yield "stroke trial", ["command", "synthesize", stroke, *STROKE.split(), "--out", folder / "out"], 1
    yield "README", ["command", *readme_arguments(folder, smoke)], 4
    yield "backtest", ["backtest", 2 if smoke else 30], 1
    yield "a million rows", ["rows", 60 if smoke else 10**6], 2


def versions_section(smoke):
    """Each run of the earlier version lies between two of this one, since a machine's speed drifts."""
    with TemporaryDirectory() as name:
        versions = trees(Path(name))
        for job, arguments, turns in compared_jobs(Path(name), smoke):
            for version in versions if smoke else [*list(versions) * turns, "now"]:
                yield {"job": job, "version": version} | run(versions[version], *arguments)


def growth_section(smoke):
    """Ten times the sources, and ten times the columns. The large run lies between two small ones."""
    for job, small, large in ("sources", 10, 100), ("columns", 500, 4990):
        for size in [4] if smoke else [small, large, small]:
            yield {"job": job, "size": size} | run(ROOT, job, size)
