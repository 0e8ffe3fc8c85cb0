"""Trials that are valid, but leave a method little to work with."""

import numpy as np
import pandas as pd

from otsynth_nb import Sites

DESIGN = {"site": "site", "arm": "arm", "control": 0, "treated": 1, "outcome": "y"}


def _trial(outcome, n_sites=4, n=40):
    """`outcome(rng, site, arm, n)` gives each arm's columns. Site 0 is the target."""
    rng = np.random.default_rng(0)
    arms = [
        pd.DataFrame(outcome(rng, site, arm, n)).assign(site=f"s{site}", arm=arm, age=rng.normal(50, 9, n).round())
        for site in range(n_sites)
        for arm in (0, 1)
    ]
    return pd.concat(arms, ignore_index=True)


def _rare(without):
    return lambda rng, site, arm, n: {"y": 1 * (rng.permutation(n) < (0 if site in without else 4 - arm))}


def _timed(without):
    def outcome(rng, site, arm, n):
        times = np.full(n, np.inf) if site in without else rng.exponential(2 + arm, n)
        ends = rng.uniform(1, 3, n)
        return {"y": np.minimum(times, ends), "died": 1 * (times < ends)}

    return outcome


def _constant(rng, site, arm, n):
    return {
        "y": np.full(n, 5.0) if site == 1 and not arm else np.minimum(rng.normal(5.3 - arm, 1, n), 5 + 9 * (site != 1))
    }


def _clustered(rng, site, arm, n):
    wards = np.arange(n) // 4
    return {"y": rng.normal(-arm, 1, n) + rng.normal(size=n)[wards], "ward": 100 * site + 50 * arm + wards}


def _one_censored(rng, site, arm, n):
    times = np.sort(rng.exponential(2 + arm, n))
    return {"y": times, "died": 1 * ((np.arange(n) != 5) | (site != 1) | (arm != 1))}


_EVENT = {"event": "died"}
CASES = {
    "sources without events": (_rare({1, 2}), {}),
    "no source has events": (_rare({1, 2, 3}), {}),
    "target without events": (_rare({0}), {}),
    "constant controls": (_constant, {}),
    "clusters": (_clustered, {"cluster": "ward"}),
    "timed sources without events": (_timed({1}), _EVENT),
    "timed target without events": (_timed({0}), _EVENT),
    "one censored row": (_one_censored, _EVENT),
}


def table(case, n_sites=4):
    return _trial(CASES[case][0], n_sites)


def sites(case, n_sites=4):
    return Sites.from_table(table(case, n_sites), **DESIGN, target="s0", direct_anchors="age", **CASES[case][1])
