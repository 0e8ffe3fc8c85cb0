"""Two parts of a fit beside their stock versions: the coupling step, and the distortion's gradient."""

from itertools import product
from unittest.mock import patch

import numpy as np
import plain
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist
from timing import FEW_STEPS, REPEATS, simulate, timed

from otsynth_nb import OTSynth, Sites
from otsynth_nb.data.samples import Scaler
from otsynth_nb.maps.anchors import AnchorMap, anchor_discrepancy
from otsynth_nb.maps.block_coupling import block_coupling
from otsynth_nb.maps.network import _BLOCK_ROWS
from otsynth_nb.maps.published import training
from otsynth_nb.maps.published.coupling import solve_fgw
from otsynth_nb.maps.published.criterion import Weights, rfgw
from otsynth_nb.maps.published.losses import CouplingLosses
from otsynth_nb.maps.transport import check_plan

WEIGHTS = Weights.from_rho(plain.RHO, plain.GRAPH_WEIGHT)


def gradient_section(smoke):
    """Whole published fits, with the distortion's gradient written out and from autograd, in turn."""
    n, steps = (100, FEW_STEPS) if smoke else (1000, {})
    sites = simulate(n).sites
    roles = {"outcome": "y", "direct_anchors": sites.direct_anchors, "quantile_anchors": sites.quantile_anchors}
    # Unequal sizes about double the coupling's entries.
    for repeat, m in product(range(1 if smoke else REPEATS), (n, n - 1)):
        trimmed = Sites(sites.source_control, sites.source_treated, sites.target_control[:m], **roles)
        for name, losses in ("direct", CouplingLosses), ("autograd", plain.CouplingLosses):
            with patch.object(training, "CouplingLosses", losses), timed(gradient=name, n=n, m=m, repeat=repeat) as row:
                model = OTSynth.paper(random_state=repeat, progress=False, **steps).fit(trimmed)
            yield row | {"distortion": model.loss_history_["distortion"].iloc[-1]}


def stock_step(mapped, target, k):
    anchor_cost = anchor_discrepancy(mapped[:, :k], target[:, :k])
    # At POT's default cap the inner solver stops early on thousands of rows, and the plan is no coupling.
    return coo_array(plain.stock_coupling(mapped, target, anchor_cost, WEIGHTS.graph, numItermaxEmd=10**8))


def paper_step(mapped, target, k):
    cost = WEIGHTS.anchor * anchor_discrepancy(mapped[:, :k], target[:, :k]) + WEIGHTS.graph * cdist(mapped, target)
    return solve_fgw(cost, cdist(mapped, mapped), cdist(target, target), WEIGHTS.distortion).plan


def default_step(mapped, target, k):
    # The default bounds the distortion by twice the graph term; these weights make that a bound on this criterion.
    anchor_weight = WEIGHTS.anchor / (2 * WEIGHTS.distortion + WEIGHTS.graph)
    return block_coupling(mapped, target, np.random.default_rng(0), np.full(k, anchor_weight), size=_BLOCK_ROWS)


def objectives(mapped, target, k, plan):
    """The criterion, and the same with the squared distortion that POT minimises."""
    anchor_cost, points, partners = anchor_discrepancy(mapped[:, :k], target[:, :k]), mapped[plan.row], target[plan.col]
    squared = plan.data @ (cdist(points, points) - cdist(partners, partners)) ** 2 @ plan.data
    linear = rfgw(mapped, target, anchor_cost, plan, WEIGHTS._replace(distortion=0))
    return {"rfgw": rfgw(mapped, target, anchor_cost, plan, WEIGHTS), "fgw": linear + WEIGHTS.distortion * squared}


def coupling_problem(n):
    """Standardised controls, the source's with its anchors mapped, and the number of anchors."""
    samples = simulate(n).sites.samples
    mapped, target = (Scaler.fit(z).standardise(z) for z in (samples.source_control, samples.target_control))
    mapped[:, : samples.n_anchors] = AnchorMap.fit(samples)(samples.source_control)
    return mapped, target, samples.n_anchors


def coupling_section(smoke):
    """One coupling update, from a cold start."""
    for n in (60, 120) if smoke else (1000, 4000):
        problem = coupling_problem(n)
        for name, step in ("POT's FGW", stock_step), ("OTSynth.paper()", paper_step), ("OTSynth()", default_step):
            with timed(method=name, n=n) as row:
                plan = step(*problem)
            yield row | objectives(*problem, check_plan(plan))
