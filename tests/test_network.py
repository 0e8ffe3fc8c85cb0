"""The default recipe's network: its formula, its training by torch, and that nothing else needs torch."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from otsynth_nb import simulate_hospitals
from otsynth_nb.data.workers import one_thread
from otsynth_nb.maps.network import Network, Round, _forward, refine, start_network
from otsynth_nb.maps.objective import Loss, descent
from otsynth_nb.maps.selection import fit_default


def plain_images(parameters, scores):
    """One network, with the gate as a logistic function."""
    first, first_bias, second, second_bias, last, last_bias, bypass, ((c1, c2),) = parameters
    x, y = scores[:, :-1], scores[:, -1]
    heads = ((x.clamp(-4, 4) @ first + first_bias).relu() @ second + second_bias).relu() @ last + last_bias + x @ bypass
    gate = torch.sigmoid(3 * heads[:, -3]) - 0.5
    slope = (0.3 * heads[:, -2] + c1 * gate).clamp(-3, 3).exp()
    return torch.column_stack([heads[:, :-3], slope * y + heads[:, -1] + 3 * c2 * gate])


def plain_loss(parameters, scores, target, k, coupled):
    mapped = torch.column_stack([scores[:, :k], plain_images(parameters, scores)])
    w1 = (mapped.sort(dim=0).values - target.sort(dim=0).values).abs().mean(dim=0)[k:]
    correlation = (torch.corrcoef(mapped.T) - torch.corrcoef(target.T)).norm()
    loss = 0.5 * (w1[:-1].sum() / max(len(w1) - 1, 1) + w1[-1] + correlation)
    if not coupled:
        return loss
    ours, theirs = ((rows[:, None] - rows[:24]).norm(dim=2) for rows in (mapped, target))
    return loss + 0.7 * (ours - theirs).abs().mean() + 0.3 * (mapped - target).norm(dim=1).mean()


def problem(k, others, networks, n=37):
    """Parameters far from their start, and scores wide enough to reach both clamps."""
    rng = np.random.default_rng(k)
    shapes = [values.shape for values in start_network(k, others, rng, width=6).parameters]
    parameters = [rng.normal(size=(networks, *shape)) / 2 for shape in shapes]
    scores, target = rng.normal(size=(2, networks, n, k + others + 1))
    scores[:, :4, :-1] *= 20
    return parameters, torch.tensor(scores), torch.tensor(target)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(("k", "others", "networks", "n"), [(2, 4, 3, 37), (1, 0, 2, 37), (0, 2, 1, 10)])
def test_networks_trained_together_follow_a_plain_loop(k, others, networks, n, coupled):
    start, scores, target = problem(k, others, networks, n)
    ours, theirs = ([torch.tensor(values, requires_grad=True) for values in start] for _ in range(2))
    step, loss, reference = descent(ours), Loss(target, k, coupled), torch.optim.Adam(theirs, 0.01)
    for _ in range(4):
        reference.zero_grad()
        each = zip(zip(*theirs, strict=True), scores, target, strict=True)
        expected = sum(plain_loss(*own, k, coupled) for own in each) / networks
        expected.backward()
        reference.step()
        found = loss(torch.cat([scores[..., :k], _forward(ours, scores, torch)], dim=-1))["loss"]
        step(found, 0.01)
        assert found.item() == pytest.approx(expected.item(), rel=1e-4)
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found.detach(), expected.detach(), atol=1e-3)


def test_a_fitted_network_maps_arrays_by_the_same_formula():
    parameters, (scores,), _ = problem(2, 3, 1)
    own = tuple(values[0] for values in parameters)
    assert_allclose(Network(own)(scores.numpy()), plain_images(map(torch.tensor, own), scores), rtol=1e-9)


@pytest.mark.parametrize("kind", ["repeated rows", "a constant column", "a perfect map"])
def test_zero_lengths_give_small_gradients_in_single_precision(kind):
    mapped, target = torch.tensor(np.random.default_rng(0).normal(size=(2, 2, 50, 4)), dtype=torch.float32)
    if kind == "repeated rows":
        mapped[:, ::2] = mapped[:, :1]
    elif kind == "a constant column":
        mapped[..., 0] = target[..., 0] = 0
    else:
        target = mapped.clone()
    loss = Loss(target, 1, True)(mapped.requires_grad_())["loss"]
    assert loss.isfinite() and torch.autograd.grad(loss, mapped)[0][..., 1:].abs().max() <= 0.1


def trained(**options):
    rng = np.random.default_rng(0)
    pool = tuple(rng.normal(size=(2, 80, 3)))
    *_, ([network], _) = refine([start_network(1, 1, rng)], [pool], [Round(3, 0.01)] * 2, np.ones(1), rng, **options)
    return np.concatenate(network.parameters, axis=None)


def torch_state():
    return torch.get_rng_state().tolist(), torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, one_thread])
def test_training_neither_reads_nor_changes_torchs_state(mode):
    with mode():
        before, found = torch_state(), trained()
        assert torch_state() == before
    assert_array_equal(found, trained())


@pytest.mark.parametrize("device", ["cpu:0", torch.device("cpu")])
def test_a_device_is_accepted(device):
    assert_array_equal(trained(device=device), trained())


def test_only_training_imports_torch(tmp_path):
    samples = simulate_hospitals("care_regimes", n=600, random_state=0).sites.samples
    fitted = fit_default(samples, rng=np.random.default_rng(0)).map
    assert fitted.raw.network is not None
    (tmp_path / "map").write_bytes(pickle.dumps((fitted, samples)))
    code = """
import pathlib, pickle, sys
import numpy as np
from otsynth_nb.maps.selection import fit_default
fitted, samples = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
fitted(samples.source_treated)
few = samples.take(np.arange(60), np.arange(60), np.arange(47))
assert fit_default(few, rng=np.random.default_rng(0)).history.empty
assert "torch" not in sys.modules
fit_default(samples, rng=np.random.default_rng(0))
assert "torch" in sys.modules and "torch._dynamo" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "map"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
