"""Sound trials with three sources and a target, for tests that then spoil them."""

import numpy as np
import pandas as pd
from trial_files import heard

from otsynth_nb import Sites

DESIGN = {"site": "site", "target": "T", "arm": "arm", "control": "placebo", "treated": "drug"}
TIMED = {"outcome": "time", "event": "event"}
FLAGS = [word for flag, value in DESIGN.items() for word in (f"--{flag}", value)]


def trial(n=50, seed=0, sites="ABCT"):
    """Every site has both arms. `y` is a score, `cured` is binary, and `time` ends in `event` or is censored."""
    rng, size = np.random.default_rng(seed), 2 * n * len(sites)
    table = pd.DataFrame({"id": [f"P{i}" for i in range(size)], "site": np.repeat(list(sites), 2 * n)})
    table["arm"] = np.resize(["placebo", "drug"], size)
    drug = (table["arm"] == "drug").to_numpy()
    table["age"], table["base"] = rng.normal(60, 9, size).round(), rng.normal(50, 8, size).round(1)
    table["y"] = (0.6 * table["base"] + rng.normal(20, 6, size) - 5 * drug).round(1)
    table["cured"] = (rng.random(size) < 0.35 - 0.15 * drug).astype(int)
    time, end = rng.exponential(400 + 250 * drug), rng.uniform(150, 900, size)
    return table.assign(time=np.ceil(np.minimum(time, end)), event=(time < end).astype(int))


def build(table, **options):
    return Sites.from_table(table, **DESIGN | {"outcome": "y"} | options)


def said(table, **options):
    return " ".join(heard(lambda: build(table, **options))[1])


def at(table, site, **columns):
    """The table, with these values at one site."""
    return table.assign(**{name: table[name].mask(table["site"] == site, new) for name, new in columns.items()})


def events(sites):
    return [sample.events.tolist() for part in sites.sources.values() for sample in part.samples.follow_up]
