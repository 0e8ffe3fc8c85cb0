"""Every plot draws on the axes it is given, shows the right numbers and keeps users' text as text."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from otsynth_nb import OTSynth, Sites, diagnose, estimate_effects, sensitivity
from otsynth_nb.baselines import NoEffect
from otsynth_nb.reporting import plots

OUTCOME, ANCHOR = r"cost $\oops$ <b>", r"_dose $\frac$"
SCORES = pd.DataFrame({"method": [r"$\bad$", "b", "b", "b"], "w1": [3, 1, 2, np.nan], "noise_w1": 0.5})


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    frames = [
        pd.DataFrame(
            {"ward": rng.choice(["a", r"$\b$", "c"], n), ANCHOR: rng.normal(size=n), OUTCOME: rng.normal(size=n)}
        )
        for n in (40, 35, 45)
    ]
    return OTSynth(random_state=0).fit(
        Sites(*frames, outcome=OUTCOME, direct_anchors=["ward"], quantile_anchors=[ANCHOR])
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
        (plots.plot_quantile_effects, effects),
        (plots.plot_sensitivity, sensitivity(effects), "q50"),
        (plots.plot_method_comparison, SCORES),
    ]
    figure, axes = plt.subplots(3, 4)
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
        ("several values", plots.plot_sensitivity, sensitivity(effects, 0.1)),
        ("no metric", plots.plot_method_comparison, SCORES, "w2"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(*arguments)
    assert not plt.get_fignums()
