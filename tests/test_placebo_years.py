"""Schools were randomised to an award in 2001, so in the two years before, the true effect is zero."""

import os
from pathlib import Path

import pandas as pd
import pytest

from otsynth_nb import OTSynth, Sites, estimate_effects

FILE = Path(os.environ.get("OTSYNTH_DATA", "absent"), "designs", "achievement_awards.csv.gz")
DESIGN = {"site": "school_type", "arm": "treated", "control": 0, "treated": 1, "outcome": "Bagrut_status"}

pytestmark = [
    pytest.mark.skipif(not FILE.is_file(), reason="the awards trial is not on disk; set OTSYNTH_DATA"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def holds_zero(year, target, cluster):
    sites = Sites.from_table(pd.read_csv(FILE), **DESIGN, where={"year": year}, target=target, cluster=cluster)
    mean = estimate_effects(OTSynth(random_state=0).fit(sites), random_state=0).table.loc["mean"]
    return mean["lower"] <= 0 <= mean["upper"]


@pytest.mark.parametrize("year", [1999, 2000])
@pytest.mark.parametrize("target", ["Arab", "Religious", "Secular"])
def test_intervals_by_school_hold_zero(year, target):
    assert holds_zero(year, target, "school_id")


def test_ignoring_the_schools_finds_an_effect_that_is_not_there():
    assert not holds_zero(2000, "Religious", None)
