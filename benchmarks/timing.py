"""What every benchmark needs: clocks, a description of the machine, and the simulation."""

import os
import platform
import resource
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import otsynth_nb

ROOT = Path(__file__).resolve().parents[1]
FEW_STEPS = {"pretrain_steps": 5, "rounds": 2, "round_steps": 2}  # enough to pass through every stage
REPEATS = 3  # the fewest that show a spread about a median


def simulate(n, design="baseline", bend="nonlinear", seed=0):
    return otsynth_nb.simulate_hospitals(design, bend, n=n, random_state=seed)


def default(**settings):
    return otsynth_nb.OTSynth(random_state=0, progress=False, **settings)


def proc_field(file, key):
    """A line of a Linux /proc table, or None elsewhere."""
    path = Path("/proc", file)
    lines = path.read_text().splitlines() if path.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith(key)), None)


def peak_gigabytes():
    # Linux's ru_maxrss would include the parent's memory at the time of the fork; macOS gives it in bytes.
    peak = proc_field("self/status", "VmHWM")
    return (int(peak.split()[0]) * 1024 if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9


def machine():
    processor = proc_field("cpuinfo", "model name") or platform.processor()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "POT", "numpy", "scipy"))
    return {
        "hardware": f"{processor}, {os.cpu_count()} cores",
        "software": f"Python {platform.python_version()}, {libraries}",
    }


@contextmanager
def timed(**row):
    """Yield a row of results, and add the block's times to it."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield row
    row.update(seconds=time.perf_counter() - wall, cpu_seconds=time.process_time() - cpu)


def middle(runs):
    return sorted(runs, key=lambda run: run["cpu_seconds"])[len(runs) // 2]
