"""Saving and loading, and the files that every later release must still open."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

FIXTURES = Path(__file__).parent / "fixtures"
SHORT = {"width": 8, "pretrain_steps": 5, "rounds": 1, "round_steps": 2}
MODELS = {
    "default": OTSynth(random_state=0, anchor_weights={"age": 2}),
    "paper": OTSynth.paper(random_state=0, **SHORT),
    "general": OTSynth.paper(random_state=0, factorized=False, kappa=0.2, gamma=0.5, **SHORT),
}


def make_sites(n=200):
    rng = np.random.default_rng(0)

    def draw(effect=0, target=False):
        age, score = rng.normal(60, 10, n), rng.poisson(3, n)
        y = rng.normal(size=n) + effect + target * 4 * (abs(age - 60) > 7)
        columns = {"age": age, "sex": rng.choice(["F", "M"], n), "ward": rng.choice(["a", "b", "=c"], n)}
        return pd.DataFrame(columns | {"score": score, "y": y, "unit": np.arange(n) // 5})

    roles = {"quantile_anchors": ["age"], "direct_anchors": ["sex"], "bounds": {"y": (None, 8)}, "cluster": "unit"}
    return Sites(draw(), draw(effect=1), draw(target=True), outcome="y", **roles)


@pytest.fixture(scope="module")
def model():
    return MODELS["default"].fit(make_sites())


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.otsynth")
    return tmp_path / "model.otsynth"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, change(content) if member == name else content)


@pytest.mark.parametrize(("name", "n"), [("default", 20), ("default", 200), ("paper", 30), ("general", 30)])
def test_a_round_trip_keeps_everything(name, n, tmp_path):
    sites = make_sites(n)
    model = OTSynth(**MODELS[name].get_params()).fit(sites)
    model.save(str(tmp_path / "m"), include_data=True)
    loaded = OTSynth.load(str(tmp_path / "m"))
    assert loaded.get_params() == model.get_params() and vars(loaded).keys() == vars(model).keys()
    assert_frame_equal(loaded.synthesize(), model.synthesize(), check_exact=True)
    assert_frame_equal(loaded.loss_history_, model.loss_history_, check_dtype=False, check_index_type=False)
    assert_frame_equal(loaded.candidates_, model.candidates_)
    assert (loaded.coupling_ != model.coupling_).nnz == 0 and loaded.choice_ == model.choice_
    assert_frame_equal(loaded.sites_.target_control, sites.target_control)
    assert np.array_equal(loaded.sites_.clusters, sites.clusters)


def test_no_patient_rows_unless_asked(model, saved):
    def values_in_file():
        content = saved.read_bytes()
        return np.mean([age.tobytes() in content for age in model.sites_.source_control["age"].to_numpy()])

    loaded, rows = OTSynth.load(saved), model.sites_.source_treated
    assert values_in_file() == 0
    assert_frame_equal(loaded.transform(rows), model.transform(rows), check_exact=True)
    for needs_samples in OTSynth.synthesize, estimate_effects, diagnose:
        with pytest.raises(ValueError, match="saved without"):
            needs_samples(loaded)
    model.save(saved, include_data=True)
    assert values_in_file() == 1


def test_what_cannot_be_saved(model, tmp_path):
    with pytest.raises(ValueError, match="not fitted"):
        OTSynth().save(tmp_path / "m")
    with pytest.raises(ValueError, match="holds the control rows"):
        OTSynth(gamma=0.5).fit(make_sites(20)).save(tmp_path / "m")
    with pytest.raises(ValueError, match="folder that exists"):
        model.save(tmp_path / "absent" / "m")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_leaves_the_earlier_file(model, saved, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_damage_is_refused_or_harmless(model, saved):
    whole, rows, refused = saved.read_bytes(), model.sites_.source_treated, 0
    for place in np.random.default_rng(0).integers(len(whole), size=25):
        saved.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="damaged"):
            OTSynth.load(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            assert OTSynth.load(saved).transform(rows).equals(model.transform(rows))  # a time stamp, say
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused >= 18


def test_a_newer_file_says_to_upgrade(saved):
    rewrite(saved, "model.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        OTSynth.load(saved)


def test_pickles_and_unknown_classes_are_refused(model, saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    rewrite(saved, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(ValueError, match="allow_pickle"):
        OTSynth.load(saved)
    model.save(saved)
    rewrite(saved, "model.json", lambda text: text.replace(b'"Scaler"', b'"Path"'))
    with pytest.raises(ValueError, match="damaged"):
        OTSynth.load(saved)


@pytest.mark.parametrize("name", MODELS)
def test_version_1_files_still_open(name):
    """The CSV holds what the model gave when it was saved. Never regenerate these files."""
    loaded = OTSynth.load(FIXTURES / f"version_1_{name}.otsynth")
    expected = pd.read_csv(FIXTURES / f"version_1_{name}.csv")
    assert_frame_equal(loaded.synthesize(), expected, check_dtype=False, atol=1e-6)
