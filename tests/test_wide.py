"""Beyond the leading covariates, the default's map is extended one column at a time."""

import numpy as np
import pandas as pd
import pytest

from otsynth_nb import OTSynth, Sites, diagnose
from otsynth_nb.maps import wide

pytestmark = pytest.mark.filterwarnings("ignore:Synthetic values lie outside")


@pytest.fixture(autouse=True)
def four_leading(monkeypatch):
    monkeypatch.setattr(wide, "_LEADING", 4)


def sample(rng, names, loadings, n=300, effect=0.0):
    factor, age = rng.normal(size=(2, n))
    columns = np.outer(factor, loadings) + 0.5 * rng.normal(size=(n, len(names)))
    return pd.DataFrame(columns, columns=names).assign(age=age, y=factor + effect + rng.normal(size=n))


def names(prefix, count):
    return [f"{prefix}{j}" for j in range(count)]


@pytest.mark.parametrize(
    ("here", "there"),
    [
        (names("x", 10), names("x", 10)[::-1]),
        (names("x", 10), names("z", 12)),
        (names("x", 10), names("x", 3)),
        (names("x", 3), names("x", 10)[::-1]),
        ([], names("z", 10)),
        (names("x", 10), []),
    ],
)
def test_any_two_widths_fit_and_survive_saving(tmp_path, here, there):
    rng = np.random.default_rng(0)
    control, treated = (sample(rng, here, np.ones(len(here)), effect=effect) for effect in (0, 1))
    target = sample(rng, there, np.resize([1, -1], len(there)))
    model = OTSynth(random_state=0).fit(Sites(control, treated, target, outcome="y", quantile_anchors=["age"]))
    synthetic = model.synthesize()
    effect = synthetic["y"].mean() - target["y"].mean()
    assert list(synthetic) == list(target) and abs(effect - treated["y"].mean() + control["y"].mean()) < 0.3
    if len(here) > 4:
        assert np.allclose(synthetic.corr(), target.corr(), atol=0.3)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(OTSynth.load(tmp_path / "model").transform(treated), model.transform(treated))


def test_an_effect_on_a_further_covariate_is_carried_to_its_namesake():
    rng, columns = np.random.default_rng(0), names("x", 10)
    control, treated, target = (sample(rng, columns, np.ones(10)) for _ in range(3))
    model = OTSynth(random_state=0).fit(Sites(control, treated.eval("x8 = x8 + 1"), target, outcome="y"))
    shifts = (model.synthesize() - target)[columns].mean()
    assert shifts["x8"] > 0.7 and shifts.drop("x8").abs().max() < 0.3
    assert diagnose(model).table.loc["dependence", "passed"] and model.coupling_.shape == (300, 300)


def test_a_network_keeps_its_images_of_the_leading_columns(tmp_path):
    rng, columns = np.random.default_rng(0), names("x", 8)
    control, target = (sample(rng, columns, np.ones(8), n=600) for _ in range(2))
    target["y"] += 3 * (target["age"].abs() > 0.7)
    roles, few = {"outcome": "y", "quantile_anchors": ["age"]}, [*columns[:4], "age", "y"]
    whole = OTSynth(random_state=0).fit(Sites(control, control, target, **roles))
    part = OTSynth(random_state=0).fit(Sites(control[few], control[few], target[few], **roles))
    assert whole.map_.raw.network is not None
    assert np.allclose(
        whole.map_.raw(whole.sites_.samples.source_control)[:, [0, 1, 2, 3, 4, -1]],
        part.map_.raw(part.sites_.samples.source_control),
    )
    whole.save(tmp_path / "model")
    assert OTSynth.load(tmp_path / "model").transform(control).equals(whole.transform(control))
