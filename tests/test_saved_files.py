"""A saved model that was altered is refused, and files of formats 2 and 3 keep opening.

Running this file writes the fixtures of format 3. Do that only while the format is unreleased.
"""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from trial_files import build, trial

from otsynth_nb import OTSynth, estimate_effects

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

FIXTURES = Path(__file__).parent / "fixtures"
SOURCES = {"one": "A", "several": ["A", "C"]}


def table():
    rows = trial()[::2].assign(ward=np.resize(["east", "north", "west"], 90), room=np.arange(90) // 3)
    rows.loc[0, "age"] = -9
    return pd.concat([rows, rows[:60].assign(site="C", y=rows["y"] * 1.1 + rows["age"] / 20)], ignore_index=True)


def new_rows(model):
    return model.transform(table()[:30], source="A")


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(contents, path):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return path


def changed(content, change):
    stream = io.BytesIO()
    np.save(stream, change(np.load(io.BytesIO(content))))
    return stream.getvalue()


@pytest.mark.parametrize("name", SOURCES)
def test_version_2_files_still_open(name):
    """The CSV holds what the model gave when it was saved: its synthetic rows, and then some transformed ones."""
    loaded = OTSynth.load(FIXTURES / f"version_2_{name}.otsynth")
    found = pd.concat([loaded.synthesize(), new_rows(loaded)], ignore_index=True)
    saved = pd.read_csv(FIXTURES / f"version_2_{name}.csv")
    assert_frame_equal(found[-30:], saved[-30:], check_dtype=False, atol=1e-6)
    assert "Filled missing values" in loaded.sites_._warnings[0]
    # The synthetic outcomes are today's, on the same rows and in the same order.
    assert_frame_equal(found.drop(columns="y"), saved.drop(columns="y"), check_dtype=False, atol=1e-6)
    assert (found["y"] - saved["y"]).abs().mean() < 0.2 * saved["y"].std()
    assert found["y"][:-30].corr(saved["y"][:-30], method="spearman") > 0.999
    assert np.isfinite(estimate_effects(loaded).prediction).all(axis=None)


@pytest.mark.parametrize("name", SOURCES)
def test_version_3_files_open_with_their_own_posterior(name, monkeypatch):
    monkeypatch.setattr("otsynth_nb.method.steps.pool", None)
    loaded = OTSynth.load(FIXTURES / f"version_3_{name}.otsynth")
    found = pd.concat([loaded.synthesize(), new_rows(loaded)], ignore_index=True)
    assert_frame_equal(found, pd.read_csv(FIXTURES / f"version_3_{name}.csv"), check_dtype=False, atol=1e-6)
    assert np.isfinite(estimate_effects(loaded).prediction).all(axis=None) and loaded.sites_.receipt is not None


def test_checksums_catch_what_keeps_its_shape(tmp_path):
    whole = members(FIXTURES / "version_2_one.otsynth")
    for altered in (
        whole | {"0.npy": changed(whole["0.npy"], lambda array: array + 1)},
        whole | {"model.json": whole["model.json"].replace(b'"east"', b'"East"')},
        {name: content for name, content in whole.items() if name != "checksums.json"},
    ):
        with pytest.raises(ValueError, match="damaged.*checksums"):
            OTSynth.load(zipped(altered, tmp_path / "m"))
    assert list(OTSynth.load(zipped(whole, tmp_path / "m")).sites_.sources) == ["A"]


@pytest.mark.parametrize("name", ["1_default", "1_paper", "1_general", "2_several", "3_one"])
def test_any_array_shortened_is_refused_even_without_checksums(name, tmp_path):
    whole = members(FIXTURES / f"version_{name}.otsynth")
    whole.pop("checksums.json", None)
    whole["model.json"] = json.dumps(json.loads(whole["model.json"]) | {"version": 1})
    OTSynth.load(zipped(whole, tmp_path / "m"))
    for member in (member for member in whole if member.endswith(".npy")):
        shape = np.load(io.BytesIO(whole[member])).shape
        for axis in np.flatnonzero(shape):
            shorter = changed(whole[member], lambda array, axis=axis: np.delete(array, -1, axis))
            with pytest.raises(ValueError, match="damaged"):
                OTSynth.load(zipped(whole | {member: shorter}, tmp_path / "m"))


if __name__ == "__main__":
    for name, source in SOURCES.items():
        roles = {"direct_anchors": "sex", "covariates": "ward", "cluster": "room", "missing": {"age": -9}}
        model = OTSynth(random_state=0).fit(build(table(), source=source, **roles))
        model.save(FIXTURES / f"version_3_{name}.otsynth", include_data=True)
        given = pd.concat([model.synthesize(), new_rows(model)])
        given.to_csv(FIXTURES / f"version_3_{name}.csv", index=False)
