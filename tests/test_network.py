"""The default recipe's network, with its own gradients and optimiser, against torch's autograd and Adam."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from otsynth_nb import OTSynth, simulate_hospitals
from otsynth_nb.maps.network import _SCORE_LIMIT, Network, _Adam, _forward, start_network
from otsynth_nb.maps.objective import Loss


def torch_images(parameters, scores):
    """One network on rows by columns, as the notebook's formula has it."""
    first, first_bias, second, second_bias, last, last_bias, bypass, ((c, b),) = parameters
    x, y = scores[:, :-1], scores[:, -1]
    hidden = ((x.clamp(-_SCORE_LIMIT, _SCORE_LIMIT) @ first + first_bias).relu() @ second + second_bias).relu()
    heads = hidden @ last + last_bias + x @ bypass
    gate = torch.sigmoid(3 * heads[:, -3]) - 0.5
    slope = (0.3 * heads[:, -2] + c * gate).clamp(-3, 3).exp()
    return torch.column_stack([heads[:, :-3], slope * y + heads[:, -1] + 3 * b * gate])


def torch_loss(parameters, scores, target, k, landmarks):
    mapped = torch.column_stack([scores[:, :k], torch_images(parameters, scores)])
    w1 = (mapped.sort(dim=0).values - target.sort(dim=0).values).abs().mean(dim=0)[k:]
    correlation = (torch.corrcoef(mapped.T) - torch.corrcoef(target.T)).norm()
    loss = 0.5 * (w1[:-1].sum() / max(len(w1) - 1, 1) + w1[-1] + correlation)
    if landmarks is None:
        return loss
    ours, theirs = ((rows[:, None] - rows[landmarks]).norm(dim=2) for rows in (mapped, target))
    return loss + 0.7 * (ours - theirs).abs().mean() + 0.3 * (mapped - target).norm(dim=1).mean()


def problem(k, others, networks, rng, n=37):
    """Parameters far from their start, and scores wide enough to reach both clamps."""
    shapes = [values.shape for values in start_network(k, others, rng, width=6).parameters]
    parameters = [rng.normal(size=(networks, *shape)) / 2 for shape in shapes]
    scores, target = rng.normal(size=(2, networks, k + others + 1, n))
    scores[:, :-1, :4] *= 20
    return parameters, scores, target


@pytest.mark.parametrize("landmarks", [None, slice(5), slice(99)])
@pytest.mark.parametrize(("k", "others", "networks"), [(2, 4, 3), (1, 0, 2), (0, 2, 1)])
def test_training_takes_the_steps_that_torch_takes(k, others, networks, landmarks):
    start, scores, target = problem(k, others, networks, np.random.default_rng(k))
    ours, loss = _Adam(start), Loss(target, k, landmarks)
    theirs = [torch.tensor(values, requires_grad=True) for values in start]
    reference, rows = torch.optim.Adam(theirs, 0.01), (torch.tensor(scores.mT), torch.tensor(target.mT))
    for _ in range(4):
        reference.zero_grad()
        each = zip(zip(*theirs, strict=True), *rows, strict=True)
        expected = sum(torch_loss(*own, k, landmarks) for own in each) / networks
        expected.backward()
        images, backward = _forward(ours.parameters, scores)
        terms, gradient = loss(np.hstack([scores[:, :k], images]))
        assert terms["loss"] == pytest.approx(expected.item(), rel=1e-5)
        for found, values in zip(backward(gradient), theirs, strict=True):
            assert_allclose(found, values.grad, rtol=1e-4, atol=1e-5)
        ours.descend([values.grad.numpy() for values in theirs], 0.01)
        reference.step()
        for found, values in zip(ours.parameters, theirs, strict=True):
            assert_allclose(found, values.detach(), atol=1e-10)


def test_a_network_maps_rows_as_torch_does():
    parameters, scores, _ = problem(2, 3, 1, np.random.default_rng(0))
    own, rows = tuple(values[0] for values in parameters), scores[0].T
    assert_allclose(Network(own)(rows), torch_images(map(torch.tensor, own), torch.tensor(rows)), rtol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["repeated rows", "a constant column", "a perfect map"])
def test_zero_lengths_give_small_gradients_in_single_precision(kind):
    mapped, target = np.random.default_rng(0).normal(size=(2, 2, 4, 50)).astype(np.float32)
    if kind == "repeated rows":
        mapped[..., ::2] = mapped[..., :1]
    elif kind == "a constant column":
        mapped[:, 0] = target[:, 0] = 0
    else:
        target = mapped.copy()
    terms, gradient = Loss(target, 1, slice(24))(mapped)
    assert np.isfinite(list(terms.values())).all() and gradient.dtype == np.float32
    assert np.abs(gradient).max() <= (0 if kind == "a perfect map" else 0.1)


def test_a_device_is_named_as_having_no_effect():
    with pytest.warns(UserWarning, match="device had no effect.*runs on the CPU"):
        OTSynth(device="cpu:0").fit(simulate_hospitals(n=120, random_state=0).sites)
