"""Many outcomes: how time and memory grow with their number."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from timing import default, peak_gigabytes, timed

from otsynth_nb import Sites, estimate_effects


def cells(n, genes):
    """Log counts in two types of cell, of which one responds. The target has more of that type."""
    rng = np.random.default_rng(0)
    level, marker, response = rng.normal(0, [[1], [0.5], [0.3]], (3, genes))
    for share, treated in (0.3, 0), (0.3, 1), (0.6, 0):
        rates = np.exp(level + np.outer(rng.random(n) < share, marker + treated * response))
        sizes = rng.lognormal(0, 0.2, (n, 1))
        yield pd.DataFrame(np.log1p(rng.poisson(sizes * rates) / sizes)).add_prefix("gene")


def analyse(n, genes):
    warnings.simplefilter("ignore")
    samples, model, rows, done = list(cells(n, genes)), default(), [], {}
    steps = {
        "Sites": lambda: Sites(*samples, outcome=samples[0].columns, same_units=True),
        "fit": lambda: model.fit(done["Sites"]),
        "synthesize": model.synthesize,
        "estimate_effects": lambda: estimate_effects(model),
    }
    for step, work in steps.items():
        with timed(n=n, outcomes=genes, step=step) as row:
            done[step] = work()
        rows.append(row | {"peak_gb": peak_gigabytes()})
    return rows


def outcomes_section(smoke):
    """One source and many genes. Each number of them runs in a new process, so that its peak memory is its own."""
    for genes in [3] if smoke else [50, 500, 2000]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield from pool.submit(analyse, 40 if smoke else 1000, genes).result()
