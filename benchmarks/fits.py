"""Whole fits from one source, beside the plain Appendix B."""

import warnings
from functools import partial
from itertools import product

import plain
import torch
from scipy.stats import wasserstein_distance
from threadpoolctl import threadpool_limits
from timing import FEW_STEPS, default, middle, simulate, timed

from otsynth_nb import OTSynth
from otsynth_nb.datasets.hospital import DESIGNS, MAPS
from otsynth_nb.screening.columns import DataWarning

# The default recipe keeps a simple map in the first design, and trains its network to the end in the second.
EXTREMES = "baseline", "care_regimes"


def outcome_w1(outcomes, oracle):
    return wasserstein_distance(outcomes, oracle["y"]) / oracle["y"].std(ddof=0)


def recipes(steps):
    """Each recipe as a function from `Sites` to synthetic outcomes."""

    def run(model, sites):
        return model.fit(sites).synthesize()["y"]

    return {
        "Plain Appendix B": lambda sites: plain.synthesize(sites.samples, 0, **steps)[:, -1],
        "OTSynth.paper()": partial(run, OTSynth.paper(random_state=0, progress=False, **steps)),
        "OTSynth()": partial(run, default()),
    }


def warm_up():
    """Keep to one thread, and pay for torch's lazy imports before any clock starts."""
    warnings.simplefilter("ignore", DataWarning)
    torch.set_num_threads(1)
    threadpool_limits(1)
    for recipe in recipes(FEW_STEPS).values():
        recipe(simulate(50).sites)


def slow_fit(method, design, smoke):
    """One fit with the published step counts."""
    n = 100 if smoke else 1000
    sites, oracle, _ = simulate(n, design)
    with timed(design=design, map="nonlinear", method=method, n=n) as row:
        outcomes = recipes(FEW_STEPS if smoke else {})[method](sites)
    return row | {"w1": outcome_w1(outcomes, oracle)}


def fit_section(smoke):
    """Whole fits, synthesis included. The default takes turns with the slow fits, since a machine's speed drifts."""
    n, recipe = 100 if smoke else 1000, recipes({})["OTSynth()"]
    draws = {case: simulate(n, *case) for case in product(DESIGNS, MAPS)}
    runs = {case: [] for case in draws}

    def run_each():
        for (design, bend), (sites, oracle, _) in draws.items():
            with timed(design=design, map=bend, method="OTSynth()", n=n) as row:
                outcomes = recipe(sites)
            runs[design, bend].append(row | {"w1": outcome_w1(outcomes, oracle)})

    for method, design in *product(["Plain Appendix B"], EXTREMES), ("OTSynth.paper()", EXTREMES[1]):
        yield slow_fit(method, design, smoke)
        if not smoke or method == "OTSynth.paper()":
            run_each()
    yield from map(middle, runs.values())
