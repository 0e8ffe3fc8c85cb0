"""Every plot draws on the axes it is given, shows the right numbers and keeps users' text as text."""

import re
from dataclasses import replace

import awkward_trials
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from test_censoring import frames

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, sensitivity
from otsynth_nb.baselines import MeanShift, MetaAnalysis, NoEffect
from otsynth_nb.reporting import plots

OUTCOME, ANCHOR = r"cost $\oops$ <b>", r"_dose $\frac$"
SCORES = pd.DataFrame({"method": [r"$\bad$", "b", "b", "b"], "w1": [3, 1, 2, np.nan], "noise_w1": 0.5})


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    samples = [
        pd.DataFrame(
            {"ward": rng.choice(["a", r"$\b$", "c"], n), ANCHOR: rng.normal(size=n), OUTCOME: rng.normal(size=n)}
        )
        for n in (40, 35, 45)
    ]
    return OTSynth(random_state=0).fit(
        Sites(*samples, outcome=OUTCOME, direct_anchors=["ward"], quantile_anchors=[ANCHOR])
    )


@pytest.fixture(scope="module")
def effects(model):
    return estimate_effects(model, n_resamples=40, random_state=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_every_plot_draws_on_the_given_axes_and_changes_no_setting(model, effects):
    samples = (getattr(model.sites_, name) for name in ("source_control", "source_treated", "target_control"))
    both = OTSynth(random_state=0).fit(Sites(*samples, outcome=[OUTCOME, ANCHOR]))
    calls = [
        (plots.plot_outcomes, estimate_effects(both)),
        (plots.plot_densities, model, model.synthesize()),
        (plots.plot_densities, model, None, "ward"),
        (plots.plot_ecdfs, model, None, ANCHOR),
        (plots.plot_control_alignment, diagnose(model)),
        (plots.plot_anchor_map, model),
        (plots.plot_anchor_map, model, "ward"),
        (plots.plot_coupling, model),
        (plots.plot_loss_history, model),
        (plots.plot_forest, model, effects),
        (plots.plot_quantile_effects, effects),
        (plots.plot_sensitivity, sensitivity(effects), "q50"),
        (plots.plot_assurance, estimate_effects(model, benefit="higher", n_resamples=40, random_state=0)),
        (plots.plot_balance, model),
        (plots.plot_method_comparison, SCORES),
        (plots.plot_survival, NoEffect().fit(Sites(*frames(), outcome="time", event="died"))),
    ]
    figure, axes = plt.subplots(4, 4)
    before = dict(plt.rcParams)
    for ax, (plot, *arguments) in zip(axes.flat, calls, strict=False):
        assert plot(*arguments, ax=ax) is ax and ax.get_xlabel()
    figure.canvas.draw()
    assert len(plt.get_fignums()) == 1 and dict(plt.rcParams) == before
    assert {plot.__name__ for plot, *_ in calls} == set(plots.__all__)


def test_the_curve_and_band_are_the_tables(effects):
    ax = plots.plot_quantile_effects(effects)
    line = next(line for line in ax.lines if line.get_label() == "estimate")
    band = next(area for area in ax.collections if "band" in area.get_label()).get_paths()[0].vertices[:, 1]
    assert np.allclose(line.get_ydata(), effects.curve["estimate"])
    assert set(band) == {*effects.curve["band_lower"], *effects.curve["band_upper"]}
    bars = next(area for area in ax.collections if "prediction" in area.get_label()).get_segments()
    assert np.allclose(np.array(bars)[:, :, 1], effects.prediction.iloc[1:, 1:])
    assert np.allclose(np.array(bars)[:, 0, 0], effects.quantiles)


def test_methods_are_ranked_and_failures_counted():
    ax = plots.plot_method_comparison(SCORES.set_index("method"))
    assert ax.get_yticklabels()[0].get_text() == "b (1 failed)" and list(ax.lines[0].get_xdata()) == [1.5, 3]


def test_what_cannot_be_drawn_is_refused_before_a_figure_is_made(model, effects):
    simple = NoEffect().fit(model.sites_)
    for message, plot, *arguments in [
        ("no map", plots.plot_anchor_map, simple),
        ("no coupling", plots.plot_coupling, simple),
        ("no loss history", plots.plot_loss_history, simple),
        ("neither an anchor", plots.plot_anchor_map, model, "age"),
        ("'ward'", plots.plot_densities, model, None, "wart"),
        ("result of diagnose", plots.plot_control_alignment, model),
        ("result of estimate_effects", plots.plot_quantile_effects, model),
        ("result of estimate_effects", plots.plot_forest, model, "effects"),
        ("other data", plots.plot_forest, model, replace(effects, controls=effects.controls + 1)),
        ("several values", plots.plot_sensitivity, sensitivity(effects, 0.1)),
        ("no metric", plots.plot_method_comparison, SCORES, "w2"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(*arguments)
    assert not plt.get_fignums()


@pytest.fixture(scope="module")
def sources():
    """Two sources with their own sizes, anchors and units."""
    rng = np.random.default_rng(0)

    def arm(n, anchors, effect=0, unit=1):
        return pd.DataFrame({name: rng.normal(size=n) for name in anchors} | {"y": unit * rng.normal(effect, 1, n)})

    target = arm(40, ["age", "sbp"])
    return Sites.combine(
        {
            name: Sites(arm(n, [x], 0, unit), arm(n, [x], 1, unit), target, outcome="y", quantile_anchors=[x])
            for name, n, x, unit in [("A", 30, "age", 1), ("C", 45, "sbp", 100)]
        }
    )


def test_plots_of_one_map_take_a_source_also_after_loading(sources, tmp_path):
    OTSynth(random_state=0).fit(sources).save(tmp_path / "model", include_data=True)
    model = OTSynth.load(tmp_path / "model")
    for plot in plots.plot_anchor_map, plots.plot_coupling, plots.plot_loss_history:
        with pytest.raises(ValueError, match="pass source= with one of 'A', 'C'"):
            plot(model)
        with pytest.raises(ValueError, match="no source 'B'"):
            plot(model, source="B")
        assert plot(model, source="A").get_xlabel()
    ax, controls = plots.plot_anchor_map(model, source="C"), sources.sources["C"].source_control
    expected = sorted(zip(controls["sbp"], model.transform(controls, source="C")["sbp"], strict=True))
    assert ax.get_xlabel() == "sbp at source C" and np.allclose(
        sorted(ax.collections[0].get_offsets().tolist()), expected
    )
    assert np.allclose(plots.plot_ecdfs(model).lines[1].get_xdata()[1:], np.sort(model.synthesize()["y"]))


@pytest.mark.parametrize("method", [OTSynth(random_state=0), MeanShift(), MetaAnalysis()], ids=repr)
def test_the_forest_shows_the_models_sources_and_both_intervals(sources, method):
    model = method.fit(sources)
    effects = estimate_effects(model, n_resamples=40, random_state=0)
    ax = plots.plot_forest(model, effects)
    (whiskers, squares, bar), diamond = ax.collections, ax.patches[0].get_xy()[:3, 0]
    between = ["Weighted average", *["Adjustment"] * isinstance(method, OTSynth)]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["A", "C", *between, "Pooled", "Prediction"]
    assert np.allclose(squares.get_offsets()[:, 0], model.sources_["effect"])
    ends, own = np.array(whiskers.get_segments())[:, :, 0], model.sources_["effect"]
    assert ((ends[:, 0] < own) & (own < ends[:, 1])).all()
    assert isinstance(method, OTSynth) or np.allclose(ends.mean(axis=1), own)  # a posterior may be skewed
    assert squares.get_sizes().argmax() == model.sources_["weight"].argmax()
    assert np.allclose(diamond, effects.table.loc["mean", ["lower", "estimate", "upper"]])
    assert np.allclose(bar.get_segments()[0][:, 0], effects.prediction.loc["mean", ["lower", "upper"]])


def null_trial(k, effect=0.0):
    """The sources' arms differ by exactly `effect`, and the target's few controls lie higher."""
    rng = np.random.default_rng(0)
    target, arms = pd.DataFrame({"y": rng.normal(0.6, 1, 30)}), rng.normal(size=(k, 60))
    return Sites.combine(
        [Sites(pd.DataFrame({"y": y}), pd.DataFrame({"y": y + effect}), target, outcome="y") for y in arms]
    )


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_the_gap_between_the_distribution_functions_is_the_effect():
    model = OTSynth(random_state=0).fit(null_trial(8))
    arms, drawn = estimate_effects(model).arms["estimate"], lines(plots.plot_ecdfs(model))
    means = {label: line.get_xdata()[1:].mean() for label, line in drawn.items()}
    assert means["observed controls"] == pytest.approx(model.sites_.target_control["y"].mean())
    assert means["estimated controls"] == pytest.approx(arms["control", "mean"], abs=0.005)
    assert means["estimated controls"] == pytest.approx(model.synthesize(arm="control")["y"].mean(), abs=0.005)
    assert means["synthetic treated"] == pytest.approx(arms["treated", "mean"], abs=0.005)
    assert means["observed controls"] - means["estimated controls"] > 0.05
    assert list(lines(plots.plot_densities(model, column="Y"))) == list(drawn)


def test_only_a_posteriors_outcome_has_estimated_controls(model):
    for ax in plots.plot_ecdfs(model, column=ANCHOR), plots.plot_densities(MeanShift().fit(model.sites_)):
        assert list(lines(ax)) == ["target controls", "synthetic treated"]


def test_a_rare_event_is_not_rounded_away_among_few_controls():
    model = OTSynth(random_state=0).fit(awkward_trials.sites("target without events"))
    bars = plots.plot_densities(model, awkward_trials.table("target without events")).containers
    risks, arms = {bar.get_label(): bar[1].get_height() for bar in bars}, estimate_effects(model).arms["estimate"]
    assert len(risks) == 4 and risks["observed controls"] == 0
    assert risks["estimated controls"] == pytest.approx(arms["control", "mean"], abs=0.5 / 120 + 1e-3)
    assert risks["synthetic treated"] == pytest.approx(arms["treated", "mean"], abs=0.5 / 120 + 1e-3)


@pytest.mark.parametrize(
    ("method", "sites"),
    [
        *((OTSynth(random_state=0), lambda k=k: null_trial(k, -0.2)) for k in (1, 4, 25)),
        (OTSynth(random_state=0), lambda: awkward_trials.sites("timed sources without events")),
        (MetaAnalysis(), lambda: awkward_trials.sites("sources without events")),
    ],
)
def test_the_figures_in_the_forest_add_up(method, sites):
    model = method.fit(sites())
    effects, k = estimate_effects(model, n_resamples=40, random_state=0), len(model.sources_)
    ax = plots.plot_forest(model, effects)
    texts = [label.get_text() for label in ax.child_axes[0].get_yticklabels()[1:]]
    shown = {name.get_text(): float(text.split()[0]) for name, text in zip(ax.get_yticklabels(), texts, strict=True)}
    rows, last = list(shown.values())[:k], 10.0 ** -len(texts[0].split()[0].partition(".")[2])
    weights = [float(re.search(r"([\d.]+)%", text)[1]) for text in texts[:k]]
    average, result = shown.get("Weighted average", rows[0]), shown["Pooled" if k > 1 else "At the target"]
    assert average == pytest.approx(np.average(rows, weights=weights), abs=last + 0.005 * np.ptp(rows))
    assert average + shown["Adjustment"] == pytest.approx(result, abs=1e-9)
    assert shown["Adjustment"] or effects.horizon  # sources without events have no effect to shrink
    assert result == pytest.approx(effects.table["estimate"].iloc[0], abs=last / 2)
    assert np.allclose(ax.lines[-2].get_xdata(), [average, result], atol=last / 2)
