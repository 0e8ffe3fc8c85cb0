"""Meta-analysis, against published figures."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from otsynth_nb import Sites
from otsynth_nb.baselines import MetaAnalysis

# Colditz et al., JAMA 271 (1994): cases and non-cases of tuberculosis among the vaccinated, then among the controls
BCG = [
    (4, 119, 11, 128),
    (6, 300, 29, 274),
    (3, 228, 11, 209),
    (62, 13536, 248, 12619),
    (33, 5036, 47, 5761),
    (180, 1361, 372, 1079),
    (8, 2537, 10, 619),
    (505, 87886, 499, 87892),
    (29, 7470, 45, 7232),
    (17, 1699, 65, 1600),
    (186, 50448, 141, 27197),
    (5, 2493, 3, 2338),
    (27, 16886, 29, 17825),
]


def test_meta_analysis_gives_metafors_figures_for_the_bcg_trials():
    def arm(*counts):
        return pd.DataFrame({"y": np.repeat([1.0, 0.0], counts)})

    sites = Sites.combine([Sites(arm(*row[2:]), arm(*row[:2]), arm(1000, 1000), outcome="y") for row in BCG])
    model = MetaAnalysis().fit(sites)
    assert_allclose([model.effect_, model.standard_error_, model.tau2_], [-0.7145, 0.1798, 0.3132], atol=6e-5)
    assert_allclose(model.prediction_interval_, [-2.0084, 0.5793], atol=2e-4)
    assert model.synthesize()["y"].sum() == round(1000 * np.exp(-0.7145))
