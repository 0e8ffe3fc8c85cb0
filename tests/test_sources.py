"""Several sources: building them, pooling them, and everything downstream."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from otsynth_nb import OTSynth, Sites, backtest, baselines, diagnose, estimate_effects, sensitivity
from otsynth_nb.data.synthesizer import Synthesizer
from otsynth_nb.screening.columns import DataWarning

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Synthetic values lie outside"),
]
DESIGN = {"site": "site", "arm": "arm", "control": "c", "treated": "t", "outcome": "y"}


def trial(effects, n=60, seed=0, levels=None):
    """Sites A, B, ... with these effects, and a target T that has controls alone."""
    rng, frames = np.random.default_rng(seed), []
    sizes = np.broadcast_to(n, len(effects) + 1)
    for i, (site, effect) in enumerate([*zip("ABCDEFGHIJKL", effects, strict=False), ("T", None)]):
        for arm in "c" if effect is None else "ct":
            age = rng.normal(size=sizes[i])
            y = 0.3 * age + rng.normal(size=sizes[i]) + (arm == "t" and effect) + (levels[i] if levels else 0)
            frames.append(
                pd.DataFrame({"site": site, "arm": arm, "sex": rng.choice(["F", "M"], len(y)), "age": age, "y": y})
            )
    return pd.concat(frames, ignore_index=True)


def sites_of(table, **options):
    return Sites.from_table(table, **DESIGN, target="T", **options)


def test_sources_are_named_or_found():
    table = pd.concat([trial([1, 1, 1]), trial([]).assign(site="only controls")])
    assert list(sites_of(table).sources) == ["A", "B", "C"]
    assert list(sites_of(table, source=("c", "A")).sources) == ["C", "A"]
    alone, listed = (OTSynth(random_state=0).fit(sites_of(table, source=source)) for source in ("B", ["B"]))
    assert_frame_equal(alone.synthesize(), listed.synthesize())
    assert alone.sources_["weight"].to_dict() == {"B": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": ["A", "T"]}, "both 'T'"),
        ({"source": ["A", "a"]}, "each once"),
        ({"source": []}, "one site or more"),
        ({"source": ["A", "Z"]}, "'Z' is not in column"),
        ({"same_units": "yes"}, "True, False, or None"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sites_of(trial([1, 1]), **options)


def test_an_unusable_source_is_left_out_by_name():
    table = trial([1, 1, 1, 1], n=[60, 5, 60, 7, 60])
    with pytest.warns(DataWarning, match="'B' has only 5 rows.*'D' has only 7"):
        assert list(sites_of(table).sources) == ["A", "C"]
    with pytest.raises(ValueError, match="No source can be used"):
        sites_of(table, source=["B", "D"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("top", "arms"), [(1, "ct"), (9, "c"), (9, "ct")])
def test_a_source_without_events_is_kept(top, arms):
    table = trial([1, 1, 1])
    table["y"] = table["y"].round().clip(0, top).mask((table["site"] == "B") & table["arm"].isin(list(arms)), 0)
    assert list(sites_of(table).sources) == ["A", "B", "C"]
    assert list(Sites.combine([sites_of(table, source=name) for name in "AB"]).sources) == ["A", "B"]


def test_a_sources_warning_or_error_names_it():
    table = trial([1, 1])
    with pytest.warns(DataWarning, match="With source 'B': Left out 1 of 60 rows"):
        sites_of(table.assign(y=table["y"].mask(table.index == 130)))
    with pytest.raises(ValueError, match="With source 'B': The anchor 'age' is missing"):
        sites_of(table.assign(age=table["age"].mask(table["site"] == "B")), quantile_anchors=["age"])


METHODS = [
    *(getattr(baselines, name)() for name in baselines.__all__ if name != "CycleGAN"),
    baselines.CycleGAN(epochs=2, width=8, random_state=0),
    OTSynth(random_state=0),
    OTSynth(gamma=0.8, random_state=0),
    OTSynth.paper(width=8, pretrain_steps=5, rounds=1, round_steps=2, random_state=0),
]


@pytest.fixture(scope="module")
def mixed():
    """Each source has its own columns, anchors and units."""
    table = trial([1, 1, 1], n=[40, 50, 30, 45]).assign(ward=lambda rows: np.resize(list("abc"), len(rows)))
    table["y"] *= table["site"].map({"B": 100}).fillna(1)
    return Sites.combine(
        [
            sites_of(table, source="A", quantile_anchors=["age"], direct_anchors=["sex"]),
            sites_of(table, source="B", direct_anchors=["ward", "sex"], covariates=["age"], same_units=False),
            sites_of(table, source="C", direct_anchors=["sex"]),
        ]
    )


@pytest.mark.filterwarnings("ignore:same_units had no effect")
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_every_method_works_all_the_way(method, mixed):
    model = method.fit(mixed)
    synthetic = model.synthesize()
    assert list(synthetic) == list(mixed.target_control) and set(synthetic["ward"]) == set("abc")
    assert list(model.sources_.index) == ["A", "B", "C"] and model.sources_["weight"].sum() == pytest.approx(1)
    effects = estimate_effects(model, level=0.8, by="sex", n_resamples=20, random_state=0)
    assert effects.table.loc["mean", "estimate"] == pytest.approx(
        synthetic["y"].mean() - model.synthesize(arm="control")["y"].mean(), abs=0.005 * model._has_posterior() + 1e-9
    )
    assert effects.subgroups.notna().all(axis=None) and len(sensitivity(effects).tipping) == 6
    assert list(diagnose(model).leave_one_out.index) == ["A", "B", "C"]


def test_each_source_has_its_own_map_and_units(mixed):
    model = OTSynth(random_state=0).fit(mixed)
    assert model.sources_["same_units"].tolist() == [True, False, True] and "'B'" in model.choice_
    assert model.sources_["effect"].between(0.3, 1.7).all()
    rows = mixed.sources["B"].source_treated
    assert_frame_equal(model.transform(rows, source="b"), model.members_["B"].transform(rows))
    assert abs(model.transform(rows, source="B")["y"].mean() - 1) < 0.6
    for source in None, "Z":
        with pytest.raises(ValueError, match="source= with one of 'A', 'B', 'C'"):
            model.transform(rows, source=source)


def test_refitting_forgets_the_earlier_sources(mixed):
    model = OTSynth(random_state=0).fit(mixed)
    assert len(model.sources_) == 3 and len(model.fit(mixed.sources["A"]).sources_) == 1
    assert len(model.synthesize()) == 40


@pytest.mark.parametrize("kind", [OTSynth, baselines.ChangesInChanges, baselines.MeanShift, baselines.SourceTreated])
def test_disagreement_is_not_spread(kind):
    sites = sites_of(trial([-1, 2], n=400))
    synthetic = kind().fit(sites).synthesize()["y"]
    assert abs(synthetic.mean() - 0.5) < 0.5 and abs(synthetic.std() / sites.target_control["y"].std() - 1) < 0.15


@pytest.mark.parametrize("kind", [OTSynth, baselines.MetaAnalysis])
def test_weights_follow_size_when_sources_agree_and_even_out_when_not(kind):
    sizes = [1000, 50, 50, 50, 50, 200]
    agreeing, varied = (kind().fit(sites_of(trial(e, n=sizes))).sources_ for e in ([0.3] * 5, [1, -1, 2, 0, 3]))
    assert agreeing.loc["A", "weight"] > 0.5 > 0.3 > varied.loc["A", "weight"]
    assert np.allclose(varied["effect"], [1, -1, 2, 0, 3], atol=0.7)


def test_a_method_for_one_source_says_so(mixed):
    with pytest.raises(ValueError, match="takes one source"):
        Synthesizer().fit(mixed)


@pytest.mark.parametrize("include_data", [False, True])
def test_saving_and_loading(mixed, include_data, tmp_path):
    model = OTSynth(random_state=0, anchor_weights={"age": 2})
    with pytest.warns(UserWarning, match="anchor_weights had no effect"):
        model.fit(mixed)
    model.save(tmp_path / "m", include_data=include_data)
    loaded = OTSynth.load(tmp_path / "m")
    assert_frame_equal(loaded.sources_, model.sources_)
    for name, part in mixed.sources.items():
        assert_frame_equal(*(each.transform(part.source_treated, source=name) for each in (loaded, model)))
    if include_data:
        assert_frame_equal(loaded.synthesize(), model.synthesize(), check_exact=True)
        assert diagnose(loaded).table.equals(diagnose(model).table)
    else:
        ages = mixed.sources["A"].source_control["age"].to_numpy()
        assert not any(age.tobytes() in (tmp_path / "m").read_bytes() for age in ages)


def test_a_pooled_backtest_leaves_one_site_out():
    table = trial([1, 1, 1, 1], n=80)
    with pytest.warns(UserWarning, match="no scores"):  # T has no treated arm to score against
        scores = backtest(table, **DESIGN, pooled=True, same_units=True, progress=False)
    scored = scores.dropna(subset="w1")
    assert set(scored["target"]) == set("ABCD") and set(scored["n_sources"]) == {3}
    means = scored.groupby("method")["w1"].mean()
    assert means["OTSynth"] < 0.3 and means["MetaAnalysis"] < 0.3 and means["NoEffect"] > 0.7


@pytest.mark.parametrize(
    ("effects", "levels", "failed"),
    [
        ([0.5] * 6, None, set()),
        ([0.5] * 5 + [-1], None, {"source_agreement", "source_outlier"}),
        ([0.5] * 6, [0] * 6 + [2], {"target_typical"}),
        ([-0.5, 0, 0.5, 1, -1, 1.5], None, {"source_agreement", "leave_one_out"}),
    ],
)
def test_the_sources_test_each_other(effects, levels, failed):
    table = diagnose(OTSynth().fit(sites_of(trial(effects, n=150, levels=levels)))).table
    across = table.loc[["source_agreement", "source_outlier", "target_typical", "leave_one_out"], "passed"]
    assert failed <= set(across.index[~across]) <= failed | ({"leave_one_out"} if failed else set())
