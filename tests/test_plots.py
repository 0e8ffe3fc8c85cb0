"""Every plot draws on the axes it is given, shows the right numbers and keeps users' text as text."""

from dataclasses import replace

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
    calls = [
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
    assert [label.get_text() for label in ax.get_yticklabels()] == ["A", "C", "Pooled", "Prediction"]
    assert np.allclose(squares.get_offsets()[:, 0], model.sources_["effect"])
    assert np.allclose(np.array(whiskers.get_segments())[:, :, 0].mean(axis=1), model.sources_["effect"])
    assert squares.get_sizes().argmax() == model.sources_["weight"].argmax()
    assert np.allclose(diamond, effects.table.loc["mean", ["lower", "estimate", "upper"]])
    assert np.allclose(bar.get_segments()[0][:, 0], effects.prediction.loc["mean", ["lower", "upper"]])
