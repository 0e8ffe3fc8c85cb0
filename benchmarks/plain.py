"""Appendix B written the obvious way, on stock POT and torch: the baseline that the benchmark times.

It has the networks, losses and step counts of `OTSynth.paper()` and none of its tuning: the distortion's gradient comes
from autograd, the losses are balanced at every step, and each round solves its coupling afresh at POT's default
tolerance. It borrows the package's anchor maps, so that stage costs both sides the same. It handles the hospital
simulation's layout only: equal sample sizes and the same columns at both sites. Its constants are those of
`OTSynth.paper()`, whose pages give their sources.
"""

import copy

import ot
import torch
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist
from torch import nn

from otsynth_nb.data.samples import Scaler
from otsynth_nb.maps.anchors import AnchorMap

RHO, GRAPH_WEIGHT, CONTRIBUTIONS = 0.7, 0.2, (1.0, 1.5, 0.3)


def perceptron(inputs, width, outputs):
    layers = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
    return nn.Sequential(*layers)


class GatedResidual(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.first = perceptron(inputs, 128, outputs)
        self.second = copy.deepcopy(self.first)
        for parameter in self.second.parameters():
            parameter.data += 0.01 * torch.randn_like(parameter)
        self.shift = nn.Parameter(torch.zeros(outputs))

    def forward(self, rows, gate):
        return (1 - gate) * self.first(rows) + gate * self.second(rows) + gate * self.shift


class FactorizedMap(nn.Module):
    def __init__(self, n_anchors, n_columns):
        super().__init__()
        self.gate = perceptron(n_anchors, 32, 1)
        self.covariates = GatedResidual(n_columns - 1, n_columns - n_anchors - 1)
        self.outcome = GatedResidual(n_columns, 1)

    def forward(self, rows, anchors):
        k = anchors.shape[1]
        gate, covariates, outcome = torch.sigmoid(self.gate(rows[:, :k])), rows[:, k:-1], rows[:, -1:]
        covariates = covariates + self.covariates(torch.hstack([anchors, covariates]), gate)
        outcome = outcome + self.outcome(torch.hstack([anchors, covariates, outcome]), gate)
        return torch.hstack([anchors, covariates, outcome])


def alignment_loss(mapped, target, n_anchors, network):
    w1 = (mapped.sort(dim=0).values - target.sort(dim=0).values).abs().mean(dim=0)
    losses = w1[n_anchors:-1].mean(), w1[-1], torch.linalg.norm(mapped.T.corrcoef() - target.T.corrcoef())
    weights = []
    for loss, contribution in zip(losses, CONTRIBUTIONS, strict=True):
        gradients = torch.autograd.grad(loss, list(network.parameters()), retain_graph=True)
        weights.append(contribution / torch.cat([gradient.flatten() for gradient in gradients]).norm())
    return sum(weight * loss for weight, loss in zip(weights, losses, strict=True)) / sum(weights)


def stock_coupling(mapped, target, anchor_cost, graph_weight, **options):
    cost = anchor_cost + graph_weight / (1 - RHO) * cdist(mapped, target)
    return ot.gromov.fused_gromov_wasserstein(cost, cdist(mapped, mapped), cdist(target, target), alpha=RHO, **options)


class CouplingLosses:
    """The distortion and graph terms under a sparse coupling, with gradients from autograd."""

    def __init__(self, target, coupling):
        self.rows, self.partners, self.mass = coupling.row, target[coupling.col], target.new_tensor(coupling.data)
        self.distances = torch.cdist(self.partners, self.partners)

    def __call__(self, mapped):
        points = mapped[self.rows]
        distortion = self.mass @ (torch.cdist(points, points) - self.distances).abs() @ self.mass
        return {"distortion": distortion, "graph": self.mass @ (points - self.partners).norm(dim=1)}


def descend(optimiser, loss):
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def synthesize(samples, seed, pretrain_steps=300, rounds=10, round_steps=50):
    """Fit on the controls, and return the image of the source's treated rows."""
    torch.manual_seed(seed)
    source_scaler, target_scaler = Scaler.fit(samples.source_control), Scaler.fit(samples.target_control)
    anchors, k = AnchorMap.fit(samples), samples.n_anchors

    def inputs(rows):
        return torch.tensor(source_scaler.standardise(rows)).float(), torch.tensor(anchors(rows)).float()

    target_rows = target_scaler.standardise(samples.target_control)
    source, target = inputs(samples.source_control), torch.tensor(target_rows).float()
    network = FactorizedMap(k, target.shape[1])
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(pretrain_steps):
        descend(optimiser, alignment_loss(network(*source), target, k, network))

    anchor_cost = cdist(anchors(samples.source_control), target_rows[:, :k], "cityblock")
    optimiser = torch.optim.Adam(network.parameters(), 0.001)
    for number in range(rounds):
        mapped = network(*source).detach().double().numpy()
        plan = stock_coupling(mapped, target_rows, anchor_cost, GRAPH_WEIGHT if number else 0.0)
        coupled = CouplingLosses(target, coo_array(plan))
        for _ in range(round_steps):
            mapped = network(*source)
            terms, aid = coupled(mapped), alignment_loss(mapped, target, k, network)
            descend(optimiser, (1 - GRAPH_WEIGHT) * terms["distortion"] + GRAPH_WEIGHT * terms["graph"] + aid)
    return target_scaler.restore(network(*inputs(samples.source_treated)).detach().double().numpy())
