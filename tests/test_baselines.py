"""What every baseline promises: the shared interface, awkward tables, and refusal of bad settings."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

from otsynth_nb import Sites
from otsynth_nb.baselines import (
    TWFE,
    ChangesInChanges,
    CycleGAN,
    GenSynth,
    Matching,
    MeanShift,
    NoEffect,
    SourceTreated,
)
from otsynth_nb.data.samples import Samples

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning", "error::RuntimeWarning")

SMALL_GAN = CycleGAN(epochs=2, width=8, random_state=0)
MAPS = [SourceTreated(), MeanShift(), ChangesInChanges(), SMALL_GAN]
METHODS = [
    *MAPS,
    NoEffect(),
    *(method(form=form) for method in (TWFE, Matching, GenSynth) for form in ("restricted", "full")),
    Matching(anchors="values", scaling="pooled"),
    GenSynth(sign="model", normalise="loadings", scaling="site"),
]


def tables(source="abu", target="abu", sizes=(60, 50, 70)):
    rng = np.random.default_rng(0)
    frames = []
    for columns, n, shift in zip((source, source, target), sizes, (0, 0, 1), strict=True):
        frame = pd.DataFrame(rng.normal(shift, 1, (n, len(columns))), columns=list(columns))
        frames.append(frame.assign(y=frame.sum(axis=1) + rng.normal(size=n)))
    return frames


def with_levels(frames, *levels):
    return [frame.assign(ward=np.resize(list(names), len(frame))) for frame, names in zip(frames, levels, strict=True)]


WIDE = [f"x{j}" for j in range(40)]
ROLES = {"quantile_anchors": ["a"], "direct_anchors": ["b"]}
CASES = {
    "more covariates than rows": (tables(WIDE, WIDE, (35, 33, 25)), {"quantile_anchors": WIDE}),
    "constant columns": ([frame.assign(a=0.1, b=2.0, u=0.3) for frame in tables()], ROLES),
    "constant outcome": ([frame.assign(y=0.1) for frame in tables()], ROLES),
    "duplicated columns": ([frame.assign(u=frame["a"], b=frame["a"]) for frame in tables()], ROLES),
    "no anchors": (tables(), {}),
    "no covariates": (tables("", ""), {}),
    "wider target": (tables("abu", "abwvu"), ROLES),
    "wider source": (tables("abuv", "ab"), ROLES),
    "nothing shared": (tables("u", "vw"), {}),
    "categorical anchor": (with_levels(tables(), "pqr", "pqr", "pqr"), {"direct_anchors": ["ward"]}),
    "other levels": (with_levels(tables(), "pqr", "pqr", "qrst"), ROLES),
}


@pytest.mark.parametrize("case", CASES)
def test_awkward_tables_come_back_in_the_targets_layout(case):
    frames, roles = CASES[case]
    sites = Sites(*frames, outcome="y", **roles)
    before = pickle.dumps(sites.samples)
    target = frames[2]
    for method in METHODS:
        synthetic = clone(method).fit(sites).synthesize()
        keeps_target_rows = isinstance(method, NoEffect | TWFE | Matching)
        assert synthetic.shape == (len(frames[2 if keeps_target_rows else 1]), target.shape[1]), method
        assert list(synthetic) == list(target) and synthetic.notna().all(axis=None), method
        assert abs(synthetic["y"] - target["y"].mean()).max() <= 12 * target["y"].std() + 50 * ("x0" in target) + 1e-9
        if "ward" in target:
            assert set(synthetic["ward"]) <= set(target["ward"]), method
    assert pickle.dumps(sites.samples) == before


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("sizes", [(60, 50, 70), (11, 10, 10)])
def test_units_change_only_the_units_of_the_result(method, sizes):
    def rescale(frame):
        return frame.assign(a=frame["a"] * 1e9, u=frame["u"] * 1e-9, y=frame["y"] * 1e3 + 7)

    frames = tables("abucd", "abuvw", sizes)
    plain = clone(method).fit(Sites(*frames, outcome="y", **ROLES)).synthesize()
    rescaled = clone(method).fit(Sites(*map(rescale, frames), outcome="y", **ROLES)).synthesize()
    spread = rescale(frames[2]).std()
    np.testing.assert_allclose(rescaled / spread, rescale(plain) / spread, atol=1e-4)


@pytest.mark.parametrize("method", MAPS, ids=repr)
def test_a_map_ignores_the_treated_and_the_batch(method):
    control, treated, target = tables("abu", "abvu")
    model = clone(method).fit(Sites(control, treated, target, outcome="y", **ROLES))
    other = clone(method).fit(Sites(control, treated + 1, target, outcome="y", **ROLES))
    pd.testing.assert_frame_equal(other.transform(treated.iloc[[7, 3]]), model.synthesize().iloc[[7, 3]], rtol=1e-10)
    assert model.transform(treated.iloc[:0]).shape == (0, 5)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).synthesize(), model.synthesize())


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_three_rows_are_enough_for_resampling(method):
    samples = Samples(*np.random.default_rng(0).normal(size=(3, 3, 4)), n_direct=1, n_quantile=1)
    model = clone(method)
    model._fit(samples)
    synthetic = model._synthesize(samples)
    assert synthetic.shape == (3, 4) and np.abs(synthetic).max() < 50


@pytest.mark.parametrize("method", [SourceTreated(), MeanShift(), ChangesInChanges()], ids=repr)
def test_namesakes_are_paired_by_name_and_direct_anchors_stay(method):
    control, treated, _ = tables("abuv")
    target = control[["y", "v", "b", "a"]].assign(w=control["u"])
    synthetic = clone(method).fit(Sites(control, control, target, outcome="y", **ROLES)).synthesize()
    np.testing.assert_allclose(synthetic, target, atol=1e-12)
    moved = clone(method).fit(Sites(control, treated, target + 1, outcome="y", **ROLES)).synthesize()
    np.testing.assert_array_equal(moved["b"], treated["b"])


@pytest.mark.parametrize(
    ("method", "setting", "value"),
    [
        (TWFE, "form", "all"),
        (TWFE, "ridge", -1),
        (Matching, "ridge", "cv"),
        (Matching, "scaling", None),
        (Matching, "anchors", "levels"),
        (GenSynth, "sign", 1),
        (GenSynth, "normalise", "none"),
        (ChangesInChanges, "ties", "first"),
        (CycleGAN, "epochs", 0),
        (CycleGAN, "batch_size", 2.5),
        (CycleGAN, "learning_rate", np.nan),
        (CycleGAN, "learning_rate", 1e30),
        (CycleGAN, "reduction", "max"),
    ],
)
def test_a_bad_setting_is_refused_by_name(method, setting, value):
    with pytest.raises(ValueError, match=setting):
        method().set_params(**{setting: value}).fit(Sites(*tables(), outcome="y"))


def test_cyclegan_follows_its_own_seed_and_leaves_torchs_alone():
    sites, state = Sites(*tables(), outcome="y"), torch.get_rng_state()
    first, again, other = (clone(SMALL_GAN).set_params(random_state=seed).fit(sites).synthesize() for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other)
    assert torch.equal(state, torch.get_rng_state())


def test_only_cyclegan_needs_torch():
    code = "import sys; from otsynth_nb.baselines import TWFE; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def _deaths(count):
    return pd.DataFrame({"died": 1 * (np.arange(100) < count)})


def test_changes_in_changes_gives_no_weight_to_constant_controls():
    rng = np.random.default_rng(0)
    control, treated, target = (pd.DataFrame({"y": rng.normal(mean, 1, 80)}) for mean in (0, -0.5, 0))
    sound = Sites(control, treated, target, outcome="y")
    ceiling = Sites(control.assign(y=3.0), control.assign(y=[2.0] * 8 + [3.0] * 72), target, outcome="y")
    with pytest.warns(UserWarning, match="controls of 'ceiling'.* no weight"):
        model = ChangesInChanges().fit(Sites.combine({"sound": sound, "ceiling": ceiling}))
    assert model.sources_["weight"].tolist() == [1, 0] and (model.sources_["effect"] < 0).all()
    alone = ChangesInChanges().fit(sound).synthesize()
    assert model.synthesize()["y"].mean() == pytest.approx(alone["y"].mean())


def test_changes_in_changes_finds_no_effect_in_arms_without_events():
    with pytest.warns(UserWarning, match="Do not rely"):
        model = ChangesInChanges().fit(Sites(_deaths(0), _deaths(0), _deaths(10), outcome="died"))
    assert model.synthesize()["died"].mean() == pytest.approx(0.1, abs=0.015)


def test_changes_in_changes_warns_when_ties_make_the_effect():
    sites = Sites(_deaths(5), _deaths(3), _deaths(10), outcome="died")
    with pytest.warns(UserWarning, match="can invent an effect.*ties='random'"):
        assert ChangesInChanges().fit(sites).synthesize()["died"].mean() == 1
    with warnings.catch_warnings(action="error"):
        assert ChangesInChanges(ties="random", random_state=0).fit(sites).synthesize()["died"].mean() < 0.2
