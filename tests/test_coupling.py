"""Transport and coupling solvers against brute force and other libraries."""

from itertools import permutations

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from otsynth_nb.maps import transport
from otsynth_nb.maps.published.coupling import solve_fgw
from otsynth_nb.maps.published.criterion import Weights, distortion, rfgw
from otsynth_nb.maps.published.losses import CouplingLosses
from otsynth_nb.maps.transport import solve_transport


def problem(n, m, seed):
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(n, 2)), rng.normal(size=(m, 2))
    return left, right, rng.random((n, m))


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (7, 7), (5, 8), (8, 5)])
def test_transport_matches_a_linear_programme(shape, uniform):
    (n, m), rng = shape, np.random.default_rng(0)
    cost, mass = rng.integers(-1000, -990, shape), ot.unif(m) if uniform else rng.dirichlet(np.ones(m))
    constraints = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    best = linprog(cost.ravel(), A_eq=constraints, b_eq=np.r_[ot.unif(n), mass])
    assert (solve_transport(cost, None if uniform else mass) * cost).sum() == pytest.approx(best.fun, abs=1e-8)


@pytest.mark.filterwarnings("ignore:numItermax")
def test_a_failed_inner_solver_is_an_error(monkeypatch):
    monkeypatch.setattr(transport, "_pivot_cap", lambda n, m: 3)
    left, right, cost = problem(20, 15, 0)
    with pytest.raises(RuntimeError, match="solver failed"):
        solve_fgw(cost, cdist(left, left), cdist(right, right), 0.7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("m", [25, 18])
def test_the_squared_loss_follows_pot_from_a_warm_start(seed, m):
    left, right, cost = problem(25, m, seed)
    distances, start = (cdist(left, left), cdist(right, right)), solve_transport(-cost)
    stock = ot.gromov.fused_gromov_wasserstein(cost, *distances, alpha=0.7, G0=start.toarray())
    assert np.allclose(solve_fgw(0.3 * cost, *distances, 0.7, start=start, tolerance=1e-9).plan.toarray(), stock)


@pytest.mark.parametrize("seed", range(6))
def test_the_absolute_loss_descends_the_criterion(seed):
    left, right, anchor_cost = problem(12, 9, seed)
    weights, start = Weights.from_rho(0.7, 0.2), solve_transport(-anchor_cost)
    cost = 0.3 * anchor_cost + 0.2 * cdist(left, right)
    found = solve_fgw(cost, cdist(left, left), cdist(right, right), 0.7, loss="absolute", start=start)
    assert found.converged and found.objective == pytest.approx(rfgw(left, right, anchor_cost, found.plan, weights))
    assert found.objective < rfgw(left, right, anchor_cost, start, weights)


@pytest.mark.parametrize("seed", range(3))
def test_the_absolute_loss_finds_the_best_permutation_of_a_noisy_copy(seed):
    left, noise, _ = problem(5, 5, seed)
    right = np.roll(left, 2, axis=0) + 0.2 * noise  # unlike a reversal, not its own inverse
    source, target, cost = cdist(left, left), cdist(right, right), 0.3 * cdist(left[:, :1], right[:, :1])
    orders = map(list, permutations(range(5)))
    best = min(cost[range(5), order].mean() + np.abs(source - target[order][:, order]).mean() for order in orders)
    assert solve_fgw(cost, source, target, 1.0, loss="absolute").objective == pytest.approx(best)


@pytest.mark.parametrize("shape", [(30, 30), (30, 17), (200, 330)])  # the last needs three strips
def test_the_coupling_losses_and_their_gradients_are_those_of_autograd(shape):
    left, right, cost = problem(*shape, 0)
    plan, mapped, target = solve_transport(cost), torch.tensor(left, requires_grad=True), torch.tensor(right)
    points, partners, mass = mapped[plan.row], target[plan.col], torch.tensor(plan.data)
    gaps = (points[:, None] - points).norm(dim=2) - (partners[:, None] - partners).norm(dim=2)
    expected = {"distortion": mass @ gaps.abs() @ mass, "graph": mass @ (points - partners).norm(dim=1)}
    for name, found in CouplingLosses(target, plan)(mapped).items():
        assert found.item() == pytest.approx(expected[name].item())
        gradients = (torch.autograd.grad(loss, mapped, retain_graph=True)[0] for loss in (found, expected[name]))
        assert torch.allclose(*gradients, rtol=0, atol=1e-9)
    assert distortion(left, right, plan) == pytest.approx(expected["distortion"].item())
