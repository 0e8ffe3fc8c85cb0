"""Several sources: what workers gain, and the time beside a mixed model's."""

from contextlib import ExitStack

import psutil
from joblib import parallel_config
from jobs import DESIGN, trial
from timing import default, simulate, timed

from otsynth_nb import Sites, estimate_effects
from otsynth_nb.baselines import MixedModel


def hospitals(count, n):
    """Sources of `n` rows an arm, all drawn alike, with one target."""
    first = simulate(n).sites
    roles = {"outcome": "y", "quantile_anchors": first.quantile_anchors}
    drawn = (simulate(n, seed=seed).sites for seed in range(1, count + 1))
    return [Sites(each.source_control, each.source_treated, first.target_control, **roles) for each in drawn]


def synthesize(sites, **settings):
    return default(**settings).fit(sites).synthesize()


def two_workers(backend):
    stack = ExitStack()
    if backend == "dask":
        from dask.distributed import Client, LocalCluster

        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        stack.enter_context(Client(stack.enter_context(cluster)))
    stack.enter_context(parallel_config(backend))
    return stack


def children_cpu():
    return {child.pid: sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True)}


def workers_section(smoke):
    """A pooled fit on two worker processes. A first fit starts them. The clock shows a gain only on idle cores."""
    count, n = (2, 40) if smoke else (20, 300)
    sites = Sites.combine(hospitals(count, n))
    with timed(backend="none", fit="later", sources=count, n=n) as row:
        expected = synthesize(sites)
    yield row | {"busiest_worker": 0.0, "largest_gap": 0.0}
    for backend in ["loky"] if smoke else ["loky", "dask"]:
        with two_workers(backend):
            for fit in "first", "later":
                before = children_cpu()
                with timed(backend=backend, fit=fit, sources=count, n=n) as row:
                    found = synthesize(sites, n_jobs=2)
                busiest = max(cpu - before.get(pid, 0) for pid, cpu in children_cpu().items())
                yield row | {"busiest_worker": busiest, "largest_gap": (found - expected).abs().max(axis=None)}


def peer_section(smoke):
    """A fit and both its intervals, by the default and by a mixed model. A small trial first pays for imports."""
    for count in [2] if smoke else [2, 10]:
        sites = Sites.from_table(trial(count), target=0, **DESIGN)
        for name, model in ("OTSynth()", default()), ("MixedModel()", MixedModel()):
            few = {"n_resamples": 40} if count == 2 else {}
            with timed(sources=count, method=name, step="fit") as fit:
                model.fit(sites)
            with timed(sources=count, method=name, step="intervals") as intervals:
                estimate_effects(model, random_state=0, progress=False, **few)
            yield from (fit, intervals) if smoke or count > 2 else ()
