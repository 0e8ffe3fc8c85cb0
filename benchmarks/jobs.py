"""Jobs that run in a process of their own, as `python jobs.py NAME ARGUMENTS`, and print their figures last.

They use only names that the earlier version has too, and nothing heavy is imported before a job asks for it.
"""

import json
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

from timing import default, peak_gigabytes, simulate, timed

import otsynth_nb

DESIGN = {
    "site": "site",
    "arm": "arm",
    "control": 0,
    "treated": 1,
    "outcome": "y",
    "quantile_anchors": ["age", "score"],
}


def trial(n_sources, n=60):
    """A table of sites with `n` rows an arm and two anchors. The sites differ in their levels and their effects."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    site, arm, _ = np.indices((n_sources + 1, 2, n)).reshape(3, -1)
    (age, score, noise), (level, effect) = rng.normal(size=(3, len(site))), rng.normal(size=(2, n_sources + 1))
    y = 0.5 * age + 0.3 * score + 0.3 * level[site] + arm * (0.4 + 0.1 * effect[site]) + noise
    return pd.DataFrame({"site": site, "arm": arm, "age": age, "score": score, "y": y})


def command(*arguments):
    """The `otsynth` script. The caller times the whole process."""
    from otsynth_nb.cli.main import main

    sys.argv[1:] = arguments
    if main():
        sys.exit("The command failed.")
    return {}


def backtest(n_sources):
    """Every site in turn is predicted from all the others, by the default methods."""
    table, run = trial(int(n_sources)), otsynth_nb.backtest
    with timed() as row:
        scores = run(table, **DESIGN, pooled=True, progress=False)
    return row | {"w1": scores.query("method == 'OTSynth'")["w1"].mean()}


def rows(n):
    """One fit and its synthesis."""
    from scipy.stats import wasserstein_distance

    (sites, oracle, _), model = simulate(int(n)), default()
    with timed() as row:
        outcomes = model.fit(sites).synthesize()["y"]
    return row | {"w1": wasserstein_distance(outcomes, oracle["y"]) / oracle["y"].std(ddof=0)}


def sources(count):
    """From the table to the report. A small trial first pays for the imports."""
    for table in trial(2), trial(int(count)):
        with TemporaryDirectory() as folder, timed() as row:
            model = default().fit(otsynth_nb.Sites.from_table(table, target=0, **DESIGN))
            found = {"effects": otsynth_nb.estimate_effects(model), "diagnostics": otsynth_nb.diagnose(model)}
            otsynth_nb.write_report(model, Path(folder, "report.html"), **found)
    return row


def columns(count, n=200):
    """From three tables to synthetic rows. Five factors lie behind the covariates, of which three are anchors."""
    import numpy as np
    import pandas as pd
    import torch  # noqa: F401 (before the clock starts)

    rng, model, tables = np.random.default_rng(0), default(), []
    loadings = rng.normal(size=(5, int(count) - 1))
    for effect in 0, 0.5, 0:
        factors, noise = rng.normal(size=(n, 5)), rng.normal(size=(n, int(count)))
        covariates = pd.DataFrame(factors @ loadings + noise[:, 1:]).add_prefix("x")
        tables.append(covariates.assign(y=factors[:, 0] + effect + noise[:, 0]))
    with timed() as row:
        model.fit(otsynth_nb.Sites(*tables, outcome="y", quantile_anchors=["x0", "x1", "x2"])).synthesize()
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = {each.__name__: each for each in (command, backtest, rows, sources, columns)}[sys.argv[1]]
    print(json.dumps(job(*sys.argv[2:]) | {"peak_gb": peak_gigabytes()}))
