"""Time the package against a plain Appendix B and stock POT, on one thread. Needs Linux or macOS.

Each section writes data/benchmark_<section>.csv, which nbs/studies/speed.ipynb presents; the gradient section's
is in nbs/method/published/losses.ipynb.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import signal
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import plain
import torch
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance
from threadpoolctl import threadpool_limits

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, simulate_hospitals
from otsynth_nb.data.columns import DataWarning
from otsynth_nb.data.samples import Scaler
from otsynth_nb.method.anchors import AnchorMap, anchor_discrepancy
from otsynth_nb.method.default.block_coupling import block_coupling
from otsynth_nb.method.default.network import _BLOCK_ROWS
from otsynth_nb.method.published import training
from otsynth_nb.method.published.coupling import solve_fgw
from otsynth_nb.method.published.criterion import Weights, rfgw
from otsynth_nb.method.published.losses import CouplingLosses
from otsynth_nb.method.transport import check_plan

ROOT = Path(__file__).resolve().parents[1]
WEIGHTS = Weights.from_rho(plain.RHO, plain.GRAPH_WEIGHT)
FEW_STEPS = {"pretrain_steps": 5, "rounds": 2, "round_steps": 2}  # enough to pass through every stage
REPEATS = 3  # the fewest that show a spread about a median
SAMPLING_INTERVAL = 0.005  # seconds: hundreds of samples of even the quickest fit
# The default recipe keeps a simple map in the first design, and trains its network to the end in the second.
DESIGNS = "baseline", "care_regimes"


def simulate(n, design="baseline"):
    return simulate_hospitals(design, "nonlinear", n=n, random_state=0)


def outcome_w1(outcomes, oracle):
    return wasserstein_distance(outcomes, oracle["y"]) / oracle["y"].std(ddof=0)


def proc_field(file, key):
    """A line of a Linux /proc table, or None elsewhere."""
    path = Path("/proc", file)
    lines = path.read_text().splitlines() if path.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith(key)), None)


def machine():
    processor = proc_field("cpuinfo", "model name") or platform.processor()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "POT", "numpy", "scipy"))
    return {
        "hardware": f"{processor}, one thread of {os.cpu_count()}",
        "software": f"Python {platform.python_version()}, {libraries}",
    }


@contextmanager
def timed(**row):
    """Yield a row of results, and add the block's times to it."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield row
    row.update(seconds=time.perf_counter() - wall, cpu_seconds=time.process_time() - cpu)


def recipes(steps):
    """Each recipe as a function from `Sites` to synthetic outcomes."""

    def run(model, sites):
        return model.fit(sites).synthesize()["y"]

    return {
        "Plain Appendix B": lambda sites: plain.synthesize(sites.samples, 0, **steps)[:, -1],
        "OTSynth.paper()": partial(run, OTSynth.paper(random_state=0, progress=False, **steps)),
        "OTSynth()": partial(run, OTSynth(random_state=0, progress=False)),
    }


def warm_up():
    """Keep to one thread, and pay for torch's lazy imports before any clock starts."""
    warnings.simplefilter("ignore", DataWarning)
    torch.set_num_threads(1)
    threadpool_limits(1)
    for recipe in recipes(FEW_STEPS).values():
        recipe(simulate(50).sites)


def fit_section(smoke):
    """Whole fits, synthesis included."""
    n = 100 if smoke else 1000
    for design in DESIGNS:
        sites, oracle, _ = simulate(n, design)
        for name, recipe in recipes(FEW_STEPS if smoke else {}).items():
            with timed(design=design, method=name, n=n) as row:
                outcomes = recipe(sites)
            yield row | {"w1": outcome_w1(outcomes, oracle)}


def gradient_section(smoke):
    """Whole published fits, with the distortion's gradient written out and from autograd, in turn."""
    n, steps = (100, FEW_STEPS) if smoke else (1000, {})
    sites = simulate(n).sites
    roles = {"outcome": "y", "direct_anchors": sites.direct_anchors, "quantile_anchors": sites.quantile_anchors}
    # Unequal sizes about double the coupling's entries.
    for repeat, m in product(range(1 if smoke else REPEATS), (n, n - 1)):
        trimmed = Sites(sites.source_control, sites.source_treated, sites.target_control[:m], **roles)
        for name, losses in ("direct", CouplingLosses), ("autograd", plain.CouplingLosses):
            with patch.object(training, "CouplingLosses", losses), timed(gradient=name, n=n, m=m, repeat=repeat) as row:
                model = OTSynth.paper(random_state=repeat, progress=False, **steps).fit(trimmed)
            yield row | {"distortion": model.loss_history_["distortion"].iloc[-1]}


def inference_section(smoke):
    """Intervals and diagnostics with their default settings, beside the fit."""
    n = 40 if smoke else 1000
    for design in DESIGNS:
        model = OTSynth(random_state=0, progress=False)
        steps = {
            "fit": partial(model.fit, simulate(n, design).sites),
            "estimate_effects": partial(estimate_effects, model, random_state=0, progress=False),
            "diagnose": partial(diagnose, model),
        }
        for name, step in steps.items():
            with timed(design=design, step=name, n=n) as row:
                step()
            yield row


def stock_step(mapped, target, k):
    anchor_cost = anchor_discrepancy(mapped[:, :k], target[:, :k])
    # At POT's default cap the inner solver stops early on thousands of rows, and the plan is no coupling.
    return coo_array(plain.stock_coupling(mapped, target, anchor_cost, WEIGHTS.graph, numItermaxEmd=10**8))


def paper_step(mapped, target, k):
    cost = WEIGHTS.anchor * anchor_discrepancy(mapped[:, :k], target[:, :k]) + WEIGHTS.graph * cdist(mapped, target)
    return solve_fgw(cost, cdist(mapped, mapped), cdist(target, target), WEIGHTS.distortion).plan


def default_step(mapped, target, k):
    # The default bounds the distortion by twice the graph term; these weights make that a bound on this criterion.
    anchor_weight = WEIGHTS.anchor / (2 * WEIGHTS.distortion + WEIGHTS.graph)
    return block_coupling(mapped, target, np.random.default_rng(0), np.full(k, anchor_weight), size=_BLOCK_ROWS)


def objectives(mapped, target, k, plan):
    """The criterion, and the same with the squared distortion that POT minimises."""
    anchor_cost, points, partners = anchor_discrepancy(mapped[:, :k], target[:, :k]), mapped[plan.row], target[plan.col]
    squared = plan.data @ (cdist(points, points) - cdist(partners, partners)) ** 2 @ plan.data
    linear = rfgw(mapped, target, anchor_cost, plan, WEIGHTS._replace(distortion=0))
    return {"rfgw": rfgw(mapped, target, anchor_cost, plan, WEIGHTS), "fgw": linear + WEIGHTS.distortion * squared}


def coupling_problem(n):
    """Standardised controls, the source's with its anchors mapped, and the number of anchors."""
    samples = simulate(n).sites.samples
    mapped, target = (Scaler.fit(z).standardise(z) for z in (samples.source_control, samples.target_control))
    mapped[:, : samples.n_anchors] = AnchorMap.fit(samples)(samples.source_control)
    return mapped, target, samples.n_anchors


def coupling_section(smoke):
    """One coupling update, from a cold start."""
    for n in (60, 120) if smoke else (1000, 4000):
        problem = coupling_problem(n)
        for name, step in ("POT's FGW", stock_step), ("OTSynth.paper()", paper_step), ("OTSynth()", default_step):
            with timed(method=name, n=n) as row:
                plan = step(*problem)
            yield row | objectives(*problem, check_plan(plan))


def peak_gigabytes():
    # Linux's ru_maxrss would include the parent's memory at the time of the fork; macOS gives it in bytes.
    peak = proc_field("self/status", "VmHWM")
    return (int(peak.split()[0]) * 1024 if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9


def fit_at_scale(n, design):
    warm_up()
    sites, oracle, true_map = simulate(n, design)
    with timed(design=design, method="OTSynth()", n=n) as row:
        outcomes = recipes({})["OTSynth()"](sites)
    floor = outcome_w1(true_map(sites.source_treated)["y"], oracle)
    return row | {"peak_gb": peak_gigabytes(), "w1": outcome_w1(outcomes, oracle), "true_map_w1": floor}


def scale_section(smoke):
    """Each size runs in a new process, so that its peak memory is its own."""
    for design, n in [("baseline", 200)] if smoke else product(DESIGNS, (10_000, 100_000)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(fit_at_scale, n, design).result()


def cpu_by_module(work):
    """Sample the stack at intervals, and charge the time to the innermost module of the package."""
    seconds, last = Counter(), time.process_time()

    def sample(_signal, frame):
        nonlocal last
        while frame and not frame.f_globals.get("__name__", "").startswith("otsynth_nb."):
            frame = frame.f_back
        now = time.process_time()
        seconds[frame.f_globals["__name__"].removeprefix("otsynth_nb.") if frame else "other"] += now - last
        last = now

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, SAMPLING_INTERVAL, SAMPLING_INTERVAL)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return seconds


def profile_section(smoke):
    """Where a fit's time goes."""
    n = 100 if smoke else 1000
    sites, available = simulate(n, "care_regimes").sites, recipes(FEW_STEPS if smoke else {})
    for name in "OTSynth.paper()", "OTSynth()":
        for module, seconds in cpu_by_module(partial(available[name], sites)).most_common():
            yield {"method": name, "n": n, "module": module, "cpu_seconds": seconds}


SECTIONS = {
    "fit": fit_section,
    "gradient": gradient_section,
    "coupling": coupling_section,
    "scale": scale_section,
    "profile": profile_section,
    "inference": inference_section,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to check that it runs; writes to results/")
    parser.add_argument("--out", type=Path, help="folder for the tables (default: data/)")
    arguments = parser.parse_args()
    folder = arguments.out or ROOT / ("results" if arguments.smoke else "data")
    folder.mkdir(parents=True, exist_ok=True)
    warm_up()
    print(*machine().values(), sep="\n")
    for name in arguments.sections:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        table = pd.DataFrame(SECTIONS[name](arguments.smoke))
        print(table.round(3).to_string(index=False), flush=True)
        table.assign(**machine()).to_csv(folder / f"benchmark_{name}.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
