"""`Constrained(curvature=True)`: its factors, its Newton step, and what it must leave working."""

import copy
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsparse_opt as tso
from benchmarks.training.kernels import as_on_an_accelerator, step_cost
from tests.optim.constrained.training import (
    Conv1D,
    adam,
    batch,
    network,
    nonzeros,
    push,
    same,
    train,
    weights,
)
from torchsparse_opt.optim import Constrained, Ramp

curved = partial(adam, curvature=True)


def twins(*shape):
    """Inputs with a mean, whose odd channels nearly repeat the even ones."""
    x = torch.randn(shape[0], shape[1] // 2, *shape[2:]).repeat_interleave(2, 1)
    return x + 0.1 * torch.randn(shape) + 1


def error_after_one_cut(layer, shape, constraint, curvature):
    """The layer is at the optimum of a noisy regression, and only the selection moves it."""
    model, dense = nn.Sequential(copy.deepcopy(layer)), copy.deepcopy(layer).requires_grad_(False)
    still = torch.optim.SGD(model.parameters(), 0.0)
    options = {"schedule": Ramp(11, 11), "layers": "0", "curvature": curvature}
    optimizer = Constrained(still, constraint, **options)
    for _ in range(11):
        optimizer.zero_grad()
        y = dense(x := twins(*shape))
        F.mse_loss(model(x), y + torch.randn_like(y)).backward()
        optimizer.step()
    assert optimizer.budget_met
    return F.mse_loss(model(x), y).item()


@pytest.mark.parametrize(
    "build, shape",
    [
        (lambda: nn.Linear(16, 32), (256, 16)),
        (lambda: nn.Linear(16, 32, bias=False), (256, 16)),
        (lambda: nn.Linear(50, 18), (256, 50)),  # in three blocks, of which the last is filled up
        (lambda: Conv1D(nn.Linear(16, 32)), (256, 16)),
        (lambda: nn.Conv2d(4, 48, 3, stride=2, padding=1), (16, 4, 9, 9)),
        (lambda: nn.Conv2d(4, 48, 2).to(memory_format=torch.channels_last), (16, 4, 5, 5)),
        (lambda: nn.Conv1d(8, 48, 3, groups=2), (32, 8, 12)),
        (lambda: nn.ConvTranspose1d(8, 48, 2, groups=2), (32, 8, 12)),
    ],
)
def test_the_weights_that_stay_make_up_for_those_that_leave(build, shape):
    errors = partial(error_after_one_cut, build(), shape, tso.TopK(sparsity=0.5))
    assert errors(curvature=True) < 0.6 * errors(curvature=False)


@pytest.mark.parametrize(
    "constraint",
    [
        tso.NM(2, 4),
        tso.PerGroup(8, dim=0),
        tso.Groups(10, dim=1),
        tso.Groups(16, dim=0),  # the bias of a neuron that leaves takes its mean
        tso.Groups(sparsity=0.5, block=(2, 1)),
        tso.TopK(256, lower=-0.5, upper=0.5),
        tso.Supports([list(range(0, 512, 2)), list(range(256))]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_constraint_gains(constraint):
    errors = partial(error_after_one_cut, nn.Linear(16, 32), (256, 16), constraint)
    assert errors(curvature=True) < 0.8 * errors(curvature=False)


def test_the_step_comes_near_least_squares_on_its_support():
    model, x = nn.Sequential(nn.Linear(16, 64)), twins(4096, 16)
    y, still = model(x).detach(), torch.optim.SGD(model.parameters(), 0.0)
    optimizer = Constrained(still, tso.PerGroup(4, dim=0), schedule=Ramp(9, 9), curvature=True)
    for _ in range(9):
        optimizer.zero_grad()
        F.mse_loss(model(x), y + torch.randn_like(y)).backward()
        optimizer.step()
    designs = F.pad(x[:, model[0].weight.nonzero()[:, 1].view(64, 4)], (0, 1), value=1)
    designs = designs.transpose(0, 1).double()
    best = designs @ (torch.linalg.pinv(designs) @ y.T[..., None].double())
    least = F.mse_loss(best[..., 0].T, y.double())
    assert least < F.mse_loss(model(x), y) < 1.1 * least


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize(
    "constraint, quiet",  # LAMP would split evenly: entries keep half of that, and groups all of it
    [(tso.TopK(200), range(45, 56)), (tso.Groups(12, dim=0), range(80, 113))],
)
def test_layers_compete_by_their_effect_on_the_loss_but_none_is_starved(scale, constraint, quiet):
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(16, 16, False), nn.Linear(16, 16, False)
            self.quiet.weight.data *= scale

        def forward(self, x):
            return self.loud(x) + self.quiet(x) * 0.05 / scale

    model = Branches()
    still = torch.optim.SGD(model.parameters(), 0.0)
    optimizer = Constrained(
        still, constraint, schedule=Ramp(6, 6), layers=["loud", "quiet"], curvature=True
    )
    for _ in range(6):
        optimizer.zero_grad()
        F.mse_loss(model(torch.randn(256, 16)), torch.randn(256, 16) * 10).backward()
        optimizer.step()
    assert int(model.quiet.weight.count_nonzero()) in quiet and optimizer.budget_met


def test_a_dropped_weight_returns():
    model = nn.Linear(4, 4, bias=False)
    model.weight.data = torch.eye(4)
    optimizer = curved(model.parameters(), 4, interval=5)
    for _ in range(150):
        optimizer.zero_grad()
        F.mse_loss(model(x := torch.randn(32, 4)), x.flip(1)).backward()
        optimizer.step()
    torch.testing.assert_close(model.weight.detach(), torch.eye(4).flip(1), atol=0.1, rtol=0)


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.SGD])
def test_other_layers_share_the_budget_and_take_no_newton_step(kind):
    normed = nn.utils.parametrizations.weight_norm(nn.Linear(8, 8))
    model = nn.ModuleList([nn.GRU(8, 8), normed, nn.Linear(8, 8), nn.Linear(8, 8)])
    before = {param: param.detach().clone() for param in weights(model) if param.shape[1] > 1}
    still = kind(model.parameters(), 0.0)
    optimizer = Constrained(still, 200, total_steps=20, dense_copy=False, curvature=True)
    push(model, optimizer, 20)
    assert optimizer.report().nonzeros == 200 and all(x.count_nonzero() > 8 for x in before)
    moved = [not torch.equal(param, old * (param != 0)) for param, old in before.items()]
    assert moved == [False, False, False, True, True]


def trained(backward, wrap=lambda model: model):
    model = network().double()
    optimizer, wrapped = curved(model.parameters(), total_steps=12), wrap(model)
    for step in range(12):
        optimizer.zero_grad()
        backward(wrapped, *batch(step, model[0].weight))
        optimizer.step()
    return model


def plainly(model, x, y):
    F.mse_loss(model(x), y).backward()


def in_parts(model, x, y):
    for part in zip(x.chunk(4), y.chunk(4), strict=True):
        (F.mse_loss(model(part[0]), part[1]) / 4).backward()


def padded(model, x, y):
    F.mse_loss(model(torch.cat([x, 100 * torch.randn_like(x)]))[: len(x)], y).backward()


def recomputed(model, x, y):
    F.mse_loss(checkpoint(model, x, use_reentrant=False), y).backward()


def copied_and_exported(model, x, y):
    plainly(model, x, y)
    assert b"torchsparse_opt" not in pickle.dumps(model)
    plainly(copy.deepcopy(model), x + 1, y)
    if nonzeros(model) == 99:  # once is enough
        assert torch.export.export(model, (x,)).module()(x).equal(model(x))


@pytest.mark.parametrize("backward", [in_parts, padded, recomputed, copied_and_exported])
def test_only_the_gradient_counts(backward):
    torch.testing.assert_close(trained(backward).state_dict(), trained(plainly).state_dict())


def test_the_model_compiles_as_one_graph():
    compiled = trained(plainly, partial(torch.compile, backend="eager", fullgraph=True))
    assert same(compiled, trained(plainly))


def test_a_step_under_autocast_is_the_same():
    def run(inside):
        model = network()
        optimizer = curved(model.parameters(), total_steps=12)
        for step in range(12):
            optimizer.zero_grad()
            with torch.autocast("cpu"):
                loss = model(batch(step)[0]).float().square().mean()
            loss.backward()
            with torch.autocast("cpu", enabled=inside):
                optimizer.step()
        return model

    assert same(run(True), run(False))


def test_the_factors_are_no_larger_than_the_weights_and_rest_once_the_support_is_fixed():
    model = nn.ModuleList([nn.Linear(700, 3), nn.Linear(1030, 600), nn.Conv2d(6, 6, 5, groups=6)])
    optimizer = curved(model.parameters(), tso.TopK(sparsity=0.9), schedule=Ramp(1, 2, 2))
    push(model, optimizer, 2)
    grams = {param: optimizer.state[param]["input_gram"].clone() for param in weights(model)}
    assert all(gram.any() and gram.numel() <= 1.01 * x.numel() for x, gram in grams.items())
    push(model, optimizer, 10)
    assert all(optimizer.state[param]["input_gram"].equal(gram) for param, gram in grams.items())


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 0.0])
def test_a_bad_gradient_does_not_spoil_the_factors(bad):
    model = network()
    optimizer = curved(model.parameters(), schedule=Ramp(6, 6))
    train(model, optimizer, 3)
    model[0].weight.grad[0] = model[0].bias.grad[1] = model[2].weight.grad[:] = bad
    with optimizer.optimizer.register_step_pre_hook(lambda inner, *_: inner.zero_grad()):
        optimizer.step()
    train(model, optimizer, 4)
    assert nonzeros(model) == 30 and all(x.isfinite().all() for x in model.parameters())


def test_a_layer_that_is_frozen_in_mid_run_only_loses_weights():
    model = network()
    optimizer = curved(model.parameters(), total_steps=20)
    train(model, optimizer, 5)
    frozen = copy.deepcopy(model[0].requires_grad_(False))
    train(model, optimizer, 15)
    assert model[0].weight.equal(frozen.weight * (model[0].weight != 0))
    assert model[0].bias.equal(frozen.bias) and nonzeros(model) == 30


def test_what_cannot_use_it_is_refused():
    with pytest.raises(ValueError, match="LBFGS has its own"):
        Constrained(torch.optim.LBFGS(network().parameters()), 30, curvature=True)
    with pytest.raises(ValueError, match="covers none"):
        curved((model := nn.GRU(4, 4)).parameters(), model=model)


@pytest.mark.parametrize("constraint", [tso.TopK(30), tso.NM(2, 4)], ids=str)
def test_a_device_gets_the_weights_of_the_host(constraint, device):
    models = network(), network().to(device)
    for model in models:
        train(model, curved(model.parameters(), constraint, total_steps=8), 6)
    for ours, theirs in zip(*(model.parameters() for model in models), strict=True):
        torch.testing.assert_close(ours, theirs.cpu(), atol=1e-4, rtol=1e-4)


def test_a_step_that_only_gathers_does_not_wait_for_the_device():
    optimizer = curved((model := network()).parameters(), interval=5)
    train(model, optimizer, 2)
    seen = optimizer.state[model[0].weight]["gradients_seen"]
    with as_on_an_accelerator():
        assert step_cost(optimizer).syncs == 0
    assert optimizer.state[model[0].weight]["gradients_seen"] > seen


def test_float16_stays_finite_on_tiny_inputs():
    model = nn.Linear(16, 16).half()
    sgd = torch.optim.SGD(model.parameters(), 0.01)
    optimizer = Constrained(sgd, 64, total_steps=20, curvature=True)
    for _ in range(20):
        optimizer.zero_grad()
        (model(1e-3 * twins(32, 16).half()) - torch.randn(32, 16)).square().mean().backward()
        optimizer.step()
    assert model.weight.count_nonzero() == 64 and model.bias.abs().max() < 1


def test_queries_and_keys_of_cross_attention_have_means_of_their_own():
    model = nn.MultiheadAttention(16, 2)
    inputs = torch.randn(8, 64, 16) * 0.3 + 1, *[torch.randn(8, 64, 16) * 0.3 - 1] * 2
    before = F.linear(inputs[2], model.in_proj_weight, model.in_proj_bias)[..., 32:].mean((0, 1))
    still = torch.optim.SGD(model.parameters(), 0.0)
    optimizer = Constrained(still, tso.NM(2, 4), schedule=Ramp(9, 9), model=model, curvature=True)
    for _ in range(9):
        optimizer.zero_grad()
        (model(*inputs)[0] * torch.randn(8, 64, 16)).sum().backward()
        optimizer.step()
    after = F.linear(inputs[2], model.in_proj_weight, model.in_proj_bias)[..., 32:].mean((0, 1))
    assert (after - before).norm() < 0.1 * before.norm()
