"""How the layers of a model split one budget."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchsparse_opt as tso
from tests.optim.constrained.training import adam, push, sgd, support
from torchsparse_opt.optim import IHT, Constrained


def cut(params, constraint):
    Constrained(torch.optim.SGD(params, 0), constraint).finish()
    return [int(param.count_nonzero()) for param in params]


def lamp_counts(params, k):
    """By the definition of Lee et al. (2021)."""
    squares = [param.detach().flatten().square().sort(descending=True).values for param in params]
    scores = [some / some.cumsum(0) for some in squares]
    least = torch.cat(scores).topk(k).values[-1]
    return [int((some >= least).sum()) for some in scores]


@pytest.mark.parametrize("k", [50, 2000, 30_000])
@pytest.mark.parametrize("keep", [None, [0]])
def test_the_counts_are_those_of_lamp(k, keep):
    draws = torch.randn(200, 200), 1e-4 * torch.randn(90, 90) ** 3, 1e3 * torch.rand(10, 50)
    params = [nn.Parameter(draw) for draw in draws]
    expected, found = lamp_counts(params, k), cut(params, tso.TopK(k, keep=keep))
    assert sum(found) == k + len(keep or ())
    assert found == pytest.approx(expected, rel=0.05, abs=2)


@pytest.mark.parametrize(
    "constraint",
    [
        tso.TopK(sparsity=0.9),
        tso.Groups(sparsity=0.7, dim=1),
        tso.Groups(sparsity=0.7, block=(2, 2)),
        tso.Groups(20, labels=torch.arange(3 * 256) // 4),
    ],
    ids=lambda constraint: repr(constraint)[:40],
)
@pytest.mark.parametrize("make", [adam, sgd])
def test_the_scale_of_a_layer_does_not_matter(constraint, make):
    model = nn.Sequential(*(nn.Linear(16, 16, bias=False) for _ in range(3)))
    scaled = copy.deepcopy(model)
    scaled[1].weight.data *= 2.0**-12
    for each in model, scaled:
        torch.manual_seed(0)
        optimizer = make(each.parameters(), constraint)
        optimizer.param_groups[0]["lr"] = 0
        push(each, optimizer)
    assert torch.equal(support(model), support(scaled)) and all(x.weight.any() for x in model)


@pytest.mark.parametrize("make", [adam, sgd, IHT])
@pytest.mark.parametrize("budget", [tso.TopK, lambda k: tso.Groups(k, dim=1)])
def test_no_layer_is_emptied_while_there_is_room(make, budget):
    for k in range(3, 12):
        model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(3)))
        for layer, value in zip(model, (1, 1e-3, 1), strict=True):
            nn.init.constant_(layer.weight, value)
        optimizer = make(model.parameters(), budget(k))
        optimizer.param_groups[0]["lr"] = 0
        push(model, optimizer)
        assert all(layer.weight.any() for layer in model) and optimizer.budget_met


def test_vectors_and_scalars_compete_by_their_size():
    params = [nn.Parameter(torch.tensor(x)) for x in ([5.0, 4, 3], [0.1, 0.2], 2.0, 0.5)]
    Constrained(torch.optim.SGD([{"params": params, "constraint": 4}], 0), None).finish()
    assert [int(param.count_nonzero()) for param in params] == [3, 0, 1, 0]


@pytest.mark.parametrize("block", [(4, 1), 2, (2, 2)])
@pytest.mark.parametrize("make", [adam, IHT])
def test_a_share_of_unequal_blocks_is_one_of_the_weights(block, make):
    model = nn.ModuleList([nn.Conv2d(8, 16, 5), nn.Conv1d(16, 16, 3), nn.Linear(64, 32)])
    options = {"total_steps": 10} if make is adam else {}
    optimizer = make(model.parameters(), tso.Groups(sparsity=0.75, block=block), **options)
    push(model, optimizer, 10)
    assert optimizer.budget_met and 0.75 <= 1 - support(model).float().mean() < 0.77


@pytest.mark.parametrize("descent", [torch.optim.AdamW, torch.optim.SGD])
@pytest.mark.parametrize("norm", [nn.BatchNorm1d, nn.Identity])
@pytest.mark.parametrize("total_steps", [200, None])
def test_a_network_learns_at_98_percent_zeros(descent, norm, total_steps):
    y = torch.randint(5, (1000,))
    X = (torch.randn(5, 64)[y] + 0.5 * torch.randn(1000, 64)).relu()
    hidden = ((nn.Linear(64, 64), norm(64), nn.ReLU()) for _ in range(2))
    model = nn.Sequential(*sum(hidden, ()), nn.Linear(64, 5))
    settings = {"lr": 0.05, "momentum": 0.9} if descent is torch.optim.SGD else {"lr": 0.01}
    inner = descent(model.parameters(), **settings)
    with Constrained(inner, tso.TopK(sparsity=0.98), total_steps=total_steps) as optimizer:
        for rows in torch.randint(1000, (200, 64)):
            optimizer.zero_grad()
            cross_entropy(model(X[rows]), y[rows]).backward()
            optimizer.step()
    assert (model.eval()(X).argmax(1) == y).float().mean() > 0.9


def test_without_a_second_moment_the_weights_of_a_dead_neuron_go_first():
    model = nn.Sequential(nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 16))
    model[0].bias.data[0], model[0].weight.data[0] = -100, 2 * model[0].weight.data[0].sign() / 4
    optimizer = Constrained(torch.optim.SGD(model.parameters(), 1e-3), tso.TopK(sparsity=0.8))
    model(torch.randn(64, 16)).square().mean().backward()
    optimizer.step()
    assert not model[0].weight[0].any() and not model[2].weight[:, 0].any()


@pytest.mark.parametrize("dense_copy", [True, False])
def test_no_weight_returns_larger_than_the_largest_of_its_layer(dense_copy):
    model = nn.Sequential(nn.Linear(16, 16), nn.Linear(16, 16))
    inner = torch.optim.SGD(model.parameters(), 0.1)
    optimizer = Constrained(inner, tso.TopK(sparsity=0.9), interval=5, dense_copy=dense_copy)
    push(model, optimizer)
    before = [(layer.weight != 0, layer.weight.abs().max()) for layer in model]
    for _ in range(5):
        for layer, (kept, _) in zip(model, before, strict=True):
            layer.weight.grad = torch.rand(16, 16) * ~kept * 2
        optimizer.step()
    for layer, (kept, largest) in zip(model, before, strict=True):
        assert layer.weight[~kept].any() and layer.weight.abs().max() <= 1.001 * largest
