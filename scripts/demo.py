"""Synthesize hospital B's treated arm in the simulated example, and compare it with the held-out truth."""

import warnings
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from otsynth_nb import OTSynth, Sites, evaluate, read_table
from otsynth_nb.baselines import ChangesInChanges, NoEffect
from otsynth_nb.datasets.hospital import ANCHORS, SCORES
from otsynth_nb.reporting.plots import plot_densities, plot_ecdfs

ROOT = Path(__file__).resolve().parents[1]
warnings.formatwarning = lambda message, *_: f"Warning: {message}\n"

table = read_table(ROOT / "data/example.csv")
labels = {"site": "hospital", "source": "A", "target": "B", "arm": "arm", "control": "placebo", "treated": "drug"}
sites = Sites.from_table(table, **labels, outcome="y", quantile_anchors=ANCHORS, covariates=SCORES)
truth = table.query("hospital == 'B' and arm == 'drug'").drop(columns=["hospital", "arm"])

model = OTSynth(random_state=0).fit(sites)
fitted = model, ChangesInChanges().fit(sites), NoEffect().fit(sites)
scores = pd.DataFrame({type(each).__name__: evaluate(each.synthesize(), truth, outcome="y") for each in fitted}).T
print(sites, model.choice_, sep="\n\n")
print("\nDistance from hospital B's held-out treated arm (0 is perfect; w1 is in standard deviations):")
print(scores[["w1", "mean_error", "features_w1", "corr_error"]].round(3))

figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
plot_densities(model, truth, ax=left)
plot_ecdfs(model, truth, ax=right)
(ROOT / "results").mkdir(exist_ok=True)
figure.savefig(ROOT / "results/demo.png", dpi=110)
print("\nWrote results/demo.png")
