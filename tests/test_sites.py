"""Untidy DataFrames give the same arrays as tidy ones, or are refused by name."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from otsynth_nb import Sites
from otsynth_nb.baselines import MeanShift, SourceTreated
from otsynth_nb.data.encoding import Codec
from otsynth_nb.screening.columns import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::otsynth_nb.screening.columns.DataWarning")

DESIGN = {"site": "site", "source": "A", "target": "B", "arm": "arm", "control": "placebo", "treated": "drug"}
ROLES = {"outcome": "y", "quantile_anchors": ["sbp"], "direct_anchors": ["sex"], "covariates": ["ward", "score"]}
SAMPLES = ("source_control", "source_treated", "target_control")


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 160
    columns = {"site": ["A", "B"] * 80, "arm": ["placebo"] * 80 + ["drug"] * 80, "y": rng.normal(size=n)}
    columns |= {"sbp": rng.integers(90, 160, n), "sex": rng.choice(["F", "M"], n), "score": rng.integers(0, 40, n) / 4}
    return pd.DataFrame(columns | {"ward": rng.choice(["icu", "medical", "surgical"], n)})


def build(table, **changes):
    return Sites.from_table(table, **(DESIGN | ROLES | changes))


def put(table, rows, column, value):
    table = table.astype({column: float if isinstance(value, float) else object})
    table.loc[rows, column] = value
    return table


SAME = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "small types": lambda t: t.astype({"sbp": "uint8", "score": "float32"}),
    "categorical": lambda t: t.astype(dict.fromkeys(["site", "arm", "sex", "ward"], "category")),
    "numbers as text": lambda t: t.astype(str),
    "column order": lambda t: t.iloc[:, ::-1],
    "duplicated index": lambda t: t.set_axis([7] * len(t)),
    "multi-index": lambda t: t.set_index(["site", "sex"], drop=False),
    "header case": lambda t: t.rename(columns=lambda name: f" {name.upper()}"),
    "label case": lambda t: t.assign(
        arm=t["arm"].str.title() + " ", sex=t["sex"].mask(t.index < 9, t["sex"].str.lower())
    ),
    "third arm and site": lambda t: pd.concat([t, t.assign(arm="other", y="text"), t.assign(site="C", sbp=np.inf)]),
    "unused columns": lambda t: pd.concat([t, pd.DataFrame([[[1], None]] * len(t), columns=["x", "x"])], axis=1),
    "no target treated": lambda t: t.query("site == 'A' or arm == 'placebo'"),
    "absurd target treated": lambda t: put(t, (t["site"] == "B") & (t["arm"] == "drug"), "ward", "new"),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_arrays_and_an_untouched_input(table, form):
    untidy = SAME[form](table)
    before, expected = untidy.copy(deep=True), build(table)
    sites = build(untidy)
    for sample in SAMPLES:
        assert_array_equal(getattr(sites.samples, sample), getattr(expected.samples, sample))
    assert_frame_equal(untidy, before)
    assert not untidy.attrs


def test_layout(table):
    sites = build(table, direct_anchors="sex")
    assert sites.source_codec.names == ["sex=M", "sbp", "score", "ward=icu", "ward=medical", "ward=surgical", "y"]
    assert sites.samples.namesakes == ((2, 2), (3, 3), (4, 4), (5, 5))
    assert sites.samples.target_categories == ((3, 4, 5),) and sites.samples.anchor_names == ("sex", "sbp")
    assert list(sites.target_control) == ["y", "sbp", "sex", "score", "ward"]
    assert sites.target_control.attrs == {"direct_anchors": ["sex"], "quantile_anchors": ["sbp"]}


def test_later_edits_to_the_input_do_not_reach_the_sites(table):
    frame = table[["y"]].copy()
    sites = Sites(frame, frame, frame, outcome="y")
    frame.iloc[0, 0] = 99.0
    assert sites.samples.source_control[0, 0] == sites.source_control["y"][0] == table["y"][0]


def test_arms_coded_one_and_two(table):
    coded = table.assign(arm=table["arm"].map({"placebo": 2.0, "drug": 1.0}))
    assert_frame_equal(build(coded, control="2", treated=1).source_treated, build(table).source_treated)


REFUSED = [
    (None, {"covariates": ["scor"]}, "no column 'scor'.*Did you mean 'score'"),
    (None, {"target": "C"}, "target label 'C'.*found are 'A', 'B'"),
    (None, {"treated": "active"}, "treated label 'active'.*found are 'drug', 'placebo'"),
    (None, {"target": " a"}, "source and target are both"),
    (None, {"treated": "Placebo"}, "control and treated are both"),
    (None, {"quantile_anchors": ["y"]}, "outcome 'y' cannot also be in quantile_anchors"),
    (None, {"quantile_anchors": ["Y"]}, "named twice"),
    (None, {"direct_anchors": ["sbp"]}, "'sbp' is named 2 times"),
    (None, {"covariates": ["arm"]}, "'arm' marks the site or the arm"),
    (None, {"outcome": [["y"]]}, "flat list"),
    (None, {"bounds": {"y": (0, 1)}}, "target_control runs from"),
    (None, {"bounds": {"y": 3}}, r"must be \(low, high\)"),
    (None, {"bounds": {"ward": (0, 1)}}, "takes no bounds"),
    (lambda t: t.to_numpy(), {}, "must be a pandas DataFrame"),
    (lambda t: put(t, 1, "sbp", np.inf), {}, "'sbp' of target_control is infinite"),
    (lambda t: put(t, 80, "y", -np.inf), {}, "'y' of source_treated is infinite"),
    (lambda t: put(t, 0, "y", "died"), {}, "'y' of source_control must be numeric.*'died'"),
    (lambda t: put(t, 0, "sbp", "<60"), {}, "'sbp' of source_control must be numeric.*'<60'"),
    (lambda t: t.assign(score=t["score"].astype(str) + " kg"), {}, "'score' of source_control must be numeric"),
    (lambda t: t.assign(score=pd.Timestamp("2020-01-01")), {}, "'score' of source_control holds datetime"),
    (lambda t: t.assign(score=1j), {}, "'score' of source_control holds complex"),
    (lambda t: t.assign(ward="P" + t.index.astype(str)), {}, "'ward' of source_control has 40 levels"),
    (lambda t: put(t, t["site"] == "B", "sbp", np.nan), {}, "'sbp' is missing in every row of target_control"),
    (lambda t: put(t, t["site"] == "B", "sex", "female"), {}, "'sex' has no level in common"),
    (lambda t: t[:98], {}, "source_treated has 9 rows.*minimum of 10"),
    (lambda t: pd.concat([t, t["y"]], axis=1), {}, "2 columns named 'y'"),
    (
        lambda t: t.assign(room=[None, *range(159)]),
        {"cluster": "room"},
        "'room' is missing in 1 rows of source_control",
    ),
]


@pytest.mark.parametrize(("damage", "changes", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refused_by_name(table, damage, changes, message):
    with pytest.raises(ValueError, match=message):
        build(damage(table) if damage else table, **changes)


def test_the_source_arms_need_the_same_columns(table):
    full, less = table[["y", "score"]], table[["y"]]
    with pytest.raises(ValueError, match="no column 'score' in source_treated"):
        Sites(full, less, full, outcome="y")
    with pytest.raises(ValueError, match="source_control has no column 'score'"):
        Sites(less, full, full, outcome="y")


def test_limits():
    wide = pd.DataFrame(np.zeros((10, 5001)))
    with pytest.raises(ValueError, match="5,001 columns, above the limit of 5,000"):
        Sites(wide, wide, wide, outcome=0)
    long = pd.DataFrame({"y": np.zeros(5_000_001, "int8")})
    with pytest.raises(ValueError, match="above the limit of 5,000,000"):
        Sites(long, long, long, outcome="y")
    varied = pd.DataFrame({"y": 0.0, "code": [f"c{i}" for i in range(1001)] * 2})
    with pytest.raises(ValueError, match="1,001 levels"):
        Sites(varied, varied, varied, outcome="y")


@pytest.mark.parametrize(
    ("rows", "column", "value", "said"),
    [
        ([0, 2], "y", np.nan, "2 of 40 rows of source_control with a missing outcome"),
        ([0, 1, 2], "site", None, "3 of 160 rows with a missing site"),
        ([0], "arm", " ", "1 of 160 rows with a missing site .* or arm"),
        ([0], "arm", "placbo", "'placbo' in 1 of its rows.*'placebo'"),
        ([1, 3], "sbp", np.nan, r"Filled missing values in target_control.*'sbp' \(2\)"),
        ([0], "sex", "X", "'sex' has levels seen at one site only, in source_control: 'X'"),
        ([1], "ward", "day", "'ward' has levels seen at one site only, in target_control: 'day'"),
        ([80], "ward", "day", "'ward' of source_treated has levels that no control has.*'day'"),
    ],
)
def test_reported(table, rows, column, value, said):
    with pytest.warns(DataWarning, match=said) as caught:
        build(put(table, rows, column, value))
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_clean_data_give_no_warning(table):
    assert len(MeanShift().fit(build(table)).synthesize()) == 40


def test_gaps_are_filled_from_the_other_columns(table):
    table = table.assign(score=table["sbp"] / 4, ward=table["sex"].map({"F": "icu", "M": "medical"}))
    row = table.query("site == 'A' and arm == 'drug'")["sbp"].sort_values().index[5]
    filled = build(put(put(table, [row], "score", np.nan), [row], "ward", None)).source_treated.iloc[(row - 80) // 2]
    assert abs(filled["score"] - table["score"][row]) < abs(table["score"].median() - table["score"][row]) / 2
    assert filled["ward"] == table["ward"][row]


def test_a_covariate_recorded_at_one_site(table):
    sites = build(put(table, table["site"] == "A", "score", np.nan))
    assert sites.source_covariates == ["ward"] and sites.target_covariates == ["score", "ward"]


def test_clusters_stay_aligned_when_rows_are_dropped(table):
    sites = build(put(table.assign(room=table["sbp"]), [0, 80], "y", np.nan), cluster="room")
    rooms = pd.concat([getattr(sites, sample)["sbp"] for sample in SAMPLES])
    assert_array_equal(pd.factorize(np.concatenate(sites.clusters))[0], pd.factorize(rooms)[0])
    assert "room" not in sites.target_control


def kinds(n=40):
    rng = np.random.default_rng(1)
    text = pd.Series(rng.choice(["low", "mid", "high"], n))
    columns = {"text": text, "object": text.astype(object), "string": text.astype("string"), 7: rng.random(n) < 0.5}
    columns |= {"ordered": pd.Categorical(text, ["low", "mid", "high", "unused"], ordered=True), "one": "only"}
    columns |= {"codes": pd.Categorical(rng.integers(1, 4, n)), "nullable": pd.array(rng.random(n) < 0.5, "boolean")}
    return pd.DataFrame(
        columns | {("bands", 1): pd.cut(rng.normal(size=n), [-np.inf, 0, 1, np.inf]), "y": rng.random(n)}
    )


@pytest.mark.parametrize("role", ["direct_anchors", "quantile_anchors", None])
def test_every_kind_of_category_survives_arrays_json_and_pickle(role):
    frame = kinds()
    sites = Sites(frame, frame, frame, outcome="y", **({role: list(frame)[:-1]} if role else {}))
    codec = Codec.from_dict(json.loads(json.dumps(sites.target_codec.to_dict(), allow_nan=False)))
    assert codec == sites.target_codec == pickle.loads(pickle.dumps(sites)).target_codec
    assert_frame_equal(codec.decode(sites.samples.target_control), frame)
    noise = np.random.default_rng(0).normal(0, 3, sites.samples.target_control.shape)
    assert_array_equal(codec.snap(noise), codec.encode(codec.decode(noise)))
    assert codec.decode(noise).dtypes.equals(frame.dtypes) and codec.decode(noise).notna().all(axis=None)


def test_a_direct_anchor_comes_back_in_the_targets_own_coding():
    source = pd.DataFrame({"smoker": [0, 1] * 5, "ward": ["ICU", "day"] * 4 + ["home"] * 2, "y": np.arange(10.0)})
    target = source.assign(smoker=source["smoker"] == 1, ward=["icu", "Day", "icu", "icu", "Day"] * 2)
    synthetic = (
        SourceTreated().fit(Sites(source, source, target, outcome="y", direct_anchors=["smoker", "ward"])).synthesize()
    )
    assert synthetic["smoker"].dtype == bool and synthetic["smoker"].tolist() == [False, True] * 5
    assert synthetic["ward"].tolist() == ["icu", "Day"] * 4 + ["icu"] * 2


def test_transform_takes_new_rows_as_they_come(table):
    model = MeanShift().fit(build(table))
    rows = table[80::2].iloc[:, ::-1].set_axis(["same"] * 40)
    assert_frame_equal(model.transform(rows), model.synthesize().set_axis(rows.index))
    assert model.transform(rows.assign(score=np.nan, ward=None)).notna().all(axis=None)
    assert model.transform(rows[:0]).shape == (0, 5)
    with pytest.raises(ValueError, match="no column 'sbp'"):
        model.transform(rows.drop(columns="sbp"))
    with pytest.raises(ValueError, match="outcome 'y' is missing in 40 rows"):
        model.transform(rows.assign(y=np.nan))


def test_values_outside_the_range_are_reported_and_bounded(table):
    shifted = table.assign(y=table["y"] + 3 * (table["arm"] == "drug"))
    model = MeanShift().fit(build(shifted))
    with pytest.warns(DataWarning, match="outside the range.*'y'"):
        free = model.synthesize()["y"]
    assert model.out_of_range().loc["y", "above"] == (free > table["y"][1:80:2].max()).sum() > 10
    assert_array_equal(MeanShift().fit(build(shifted, bounds={"y": (None, 3)})).synthesize()["y"], free.clip(upper=3))


def test_sampling_alone_seldom_gives_the_range_warning(recwarn):
    for seed in range(60):
        samples = (pd.DataFrame(rows) for rows in np.random.default_rng(seed).normal(size=(3, 50, 4)))
        SourceTreated().fit(Sites(*samples, outcome=0)).synthesize()
    assert len(recwarn) <= 1


def test_sites_can_be_rebuilt_from_their_arrays(table):
    table = put(table, [1, 80], "sex", "X")  # a level of the target's controls and the source's treated only
    sites = build(table, bounds={"y": (-9, 9)})
    again = Sites._restore(sites.samples, sites.source_codec, sites.target_codec, sites.clusters)
    assert again.receipt is None and repr(sites) == f"{again}\n{sites.receipt}"
    assert_frame_equal(again.source_treated, table[80::2].iloc[:, 2:].reset_index(drop=True), check_dtype=False)
