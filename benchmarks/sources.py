"""Several sources: how a fit grows with their number, what workers gain, and what the intervals and checks add."""

from contextlib import ExitStack
from functools import partial

import psutil
from joblib import parallel_config
from timing import default, median_run, simulate, timed

from otsynth_nb import Sites, diagnose, estimate_effects
from otsynth_nb.datasets.many_sites import simulate_many_sites


def hospitals(count, n, m):
    """Sources of `n` rows an arm, all drawn alike, each with the same `m` target controls."""
    first = simulate(m).sites
    roles = {"outcome": "y", "quantile_anchors": first.quantile_anchors}
    drawn = (simulate(n, seed=seed).sites for seed in range(1, count + 1))
    return [Sites(each.source_control, each.source_treated, first.target_control, **roles) for each in drawn]


def synthesize(sites, **settings):
    return default(**settings).fit(sites).synthesize()


def sources_section(smoke):
    """One pooled fit and its synthesis, beside the same sources fitted one by one."""
    counts = (2, 3) if smoke else (4, 10, 20, 40)
    # With 300 rows a network is tried for each source. With 100 none is, and most of the work is on the large target.
    for n, m in [(40, 40)] if smoke else [(300, 300), (100, 20_000)]:
        parts = hospitals(counts[-1], n, m)
        for count in counts:
            for name, analyses in ("one by one", parts[:count]), ("pooled", [Sites.combine(parts[:count])]):
                with timed(n=n, m=m, sources=count, fitted=name) as row:
                    for sites in analyses:
                        synthesize(sites)
                yield row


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
    sites = Sites.combine(hospitals(count, n, n))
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


def trial(n_sites, n, covariates=True):
    """About `n` rows in each arm of each site. Half of the sources have other units than the target."""
    sites = simulate_many_sites(n_sites - 1, n=n, random_state=0)[0]
    if covariates:
        return sites
    samples = ((each.source_control, each.source_treated, each.target_control) for each in sites.sources.values())
    return Sites.combine([Sites(*(rows[["y"]] for rows in three), outcome="y") for three in samples])


def inference_section(smoke):
    """Intervals and diagnostics with their default settings, beside the fit."""
    cases = {
        "30 sites, 200 rows an arm": partial(trial, 30, 200),
        "30 sites, 60 rows an arm": partial(trial, 30, 60),
        "30 sites, 60 rows an arm, outcome alone": partial(trial, 30, 60, covariates=False),
        "one source, 1,000 rows an arm": lambda: simulate(1000).sites,
    }
    for case, build in ({"small": partial(trial, 3, 30, covariates=False)} if smoke else cases).items():
        model = default()
        yield median_run(partial(model.fit, build()), smoke, case=case, step="fit")
        effects = partial(estimate_effects, model, random_state=0, progress=False)
        yield median_run(effects, smoke, case=case, step="estimate_effects")
        with timed(case=case, step="diagnose") as row:
            diagnose(model)
        yield row
