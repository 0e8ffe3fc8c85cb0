"""A small sound trial, and a writer for every format that `read_table` reads."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat

from otsynth_nb import Sites
from otsynth_nb.screening.columns import DataWarning

DESIGN = {"site": "site", "source": "A", "target": "B", "arm": "arm", "control": "placebo", "treated": "drug"}
ROLES = {"outcome": "y", "quantile_anchors": ["age"]}
SAMPLES = ("source_control", "source_treated", "target_control")

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv.gz": lambda table, path: table.to_csv(path, index=False, sep="\t", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path, **options: pyreadstat.write_sav(table, path, compress=True, **options),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "5.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
}


def written(table, folder, kind="csv", **options):
    path = folder / f"trial.{kind}"
    WRITERS[kind](table, path, **options)
    return path


def trial():
    """Rows 0 to 59 are the source's controls, 60 to 119 its treated, and 120 to 179 the target's controls."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(1001, 1181), "site": np.repeat(["A", "A", "B"], 60)})
    table["arm"] = np.repeat(["placebo", "drug", "placebo"], 60)
    table["age"], table["sex"] = rng.normal(60, 9, 180).round().astype(int), rng.choice(["F", "M"], 180)
    return table.assign(y=(rng.normal(50, 6, 180) - 5 * (table["arm"] == "drug")).round(1))


def build(table, **changes):
    return Sites.from_table(table, **(DESIGN | ROLES | changes))


def heard(action):
    """The result of `action`, and its warnings about the data. Any other warning is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", DataWarning)
        result = action()
    return result, [str(each.message) for each in caught]


def assert_same_samples(sites, expected):
    for sample in SAMPLES:
        np.testing.assert_allclose(getattr(sites.samples, sample), getattr(expected.samples, sample), rtol=1e-12)
