"""`diagnose` as a whole. The notebooks show each check firing on its own."""

import numpy as np
import pandas as pd
import pytest

from otsynth_nb import OTSynth, Sites, diagnose
from otsynth_nb.baselines import TWFE, ChangesInChanges, GenSynth, Matching, MeanShift, NoEffect

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def arms(n, seed=0):
    rng = np.random.default_rng(seed)
    frames = []
    for effect in 0, 0.5, 0:
        age, pulse = rng.normal(size=n) + rng.normal(size=(2, n))
        y = 0.5 * age + rng.normal(effect, 1, n)
        frames.append(pd.DataFrame({"unit": rng.choice(list("abc"), n), "age": age, "pulse": pulse, "y": y}))
    return frames


def trial(frames, **options):
    return Sites(*frames, outcome="y", direct_anchors=["unit"], quantile_anchors=["age", "pulse"], **options)


def fired(method, sites):
    table = diagnose(method.fit(sites)).table
    assert table["passed"].dtype == bool and np.isfinite(table[["value", "limit"]]).all().all()
    return set(table.index[~table["passed"]])


@pytest.mark.parametrize("n", [40, 200])
def test_sound_data_seldom_raise_an_alarm(n):
    assert sum(bool(fired(MeanShift(), trial(arms(n, seed)))) for seed in range(20)) <= 2


@pytest.mark.parametrize("kind", [OTSynth, ChangesInChanges, TWFE, GenSynth, Matching, NoEffect])
def test_the_smallest_samples_are_checked_and_flagged(kind):
    assert "sample_size" in fired(kind(), trial(arms(10)))


@pytest.mark.parametrize("outcome", [np.sign, np.round, lambda y: y.clip(lower=0), lambda y: 1e-12 * y, np.zeros_like])
def test_ties_scales_and_constant_columns_raise_no_alarm(outcome):
    frames = [frame.assign(y=outcome(frame.y), constant=7, copy=frame.age) for frame in arms(45)]
    assert fired(OTSynth(random_state=0), trial(frames)) == ({"events"} if outcome is np.zeros_like else set())


def test_clusters_widen_the_limits():
    copied = [frame.assign(ward=100 * k + frame.index).loc[frame.index.repeat(20)] for k, frame in enumerate(arms(40))]
    assert fired(MeanShift(), trial([frame.drop(columns="ward") for frame in copied]))
    assert not fired(MeanShift(), trial(copied, cluster="ward"))


def test_a_new_combination_of_familiar_values_is_poor_overlap():
    control, treated, target = (frame.assign(pulse=frame.age + 0.1 * frame.pulse) for frame in arms(300))
    table = diagnose(MeanShift().fit(trial([control, treated.assign(pulse=-treated.pulse), target]))).table
    assert not table.loc["covariate_overlap", "passed"] and "together" in table.loc["covariate_overlap", "message"]


def test_a_ceiling_at_the_target_collapses_rows():
    control, treated, target = (frame[["y"]] for frame in arms(300))
    assert "collapse" in fired(OTSynth(random_state=0), Sites(control, treated, target.clip(upper=0.8), outcome="y"))


def test_only_checks_that_apply_are_listed_and_the_limit_is_stated():
    diagnostics = diagnose(NoEffect().fit(Sites(*(frame[["y"]] for frame in arms(40)), outcome="y")))
    assert list(diagnostics.table.index) == ["sample_size", "outcome_overlap", "control_alignment"]
    assert all("No check can test" in text for text in (repr(diagnostics), diagnostics._repr_html_()))


def test_a_check_that_does_not_apply_is_not_shown_as_passed():
    diagnostics = diagnose(OTSynth(random_state=0).fit(trial(arms(40))))
    shown = {row.split("</th>")[0].split(">")[-1]: row for row in diagnostics._repr_html_().split("<tr>")[1:]}
    assert not diagnostics.table["applicable"].all()
    for name, check in diagnostics.table.iterrows():
        assert ("<td>passed" in shown[name]) == (check["applicable"] and check["passed"]) and "True" not in shown[name]
        assert check["message"][-20:] in shown[name]
