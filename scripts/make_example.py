"""Write data/example.csv: one draw of the hospital simulation, as a single table with both arms at both hospitals."""

from pathlib import Path

import pandas as pd

from otsynth_nb import simulate_hospitals

sites, oracle, _ = simulate_hospitals("care_regimes", "linear", n=1000, effect_scale=10, random_state=0)
groups = {
    ("A", "placebo"): sites.source_control,
    ("A", "drug"): sites.source_treated,
    ("B", "placebo"): sites.target_control,
    ("B", "drug"): oracle,
}
table = pd.concat(groups, names=["hospital", "arm"]).reset_index(["hospital", "arm"])
table.to_csv(Path(__file__).resolve().parents[1] / "data/example.csv", index=False, float_format="%.4g")
