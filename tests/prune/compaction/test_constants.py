"""Constant channels before convolutions that cannot take them into a bias, and why any stay."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.models import Wired, unchanged
from torchsparse_opt import prune


def conv(inputs, outputs, empty=(), **options):
    """The empty filters put out distinct positive constants."""
    layer = nn.Conv2d(inputs, outputs, **{"kernel_size": 3, "padding": 1} | options)
    layer.weight.data[list(empty)] = 0
    layer.bias.data = torch.linspace(0.5, 1.5, outputs)
    return layer


def compacted(model, **options):
    """Checked on images of other sizes than the example's."""
    like = next(model.eval().parameters())
    images = [torch.randn(2, 3, *size).to(like) for size in ((6, 6), (1, 2), (9, 4))]
    with unchanged(model):
        small = prune.compact(model, images[0], **{"sparse": False} | options)
    for each in small, prune.load_compact(model, small.state_dict()):
        for x in images:
            torch.testing.assert_close(each(x), model(x))
    return small


@pytest.mark.parametrize(
    "reader",
    [
        lambda: conv(8, 4),
        lambda: nn.Conv2d(8, 4, 3, stride=2, padding=2, dilation=2, bias=False),
        lambda: nn.ConvTranspose2d(8, 4, 3, stride=2),
    ],
)
def test_one_channel_stands_for_all_the_constant_ones(reader):
    model = nn.Sequential(conv(3, 8, range(5)), nn.BatchNorm2d(8), nn.SiLU(), reader()).double()
    model[1].bias.data = torch.linspace(-3, 1, 8).double()
    small = compacted(model)
    assert small[0].out_channels == 4 and compacted(small)[0].out_channels == 4
    assert "left 1 constant outputs of 0: they cannot be folded into the bias of 3" in (
        small.compaction
    )


def test_channels_are_merged_on_the_models_device(device):
    model = nn.Sequential(conv(3, 8, range(5)), conv(8, 2)).to(device)
    x = torch.randn(2, 3, 4, 4).to(device)
    with device_guard():
        assert prune.compact(model, x)[0].out_channels == 4


def test_a_channel_that_only_looks_constant_on_the_example_is_not_merged():
    model = Wired(lambda m, x: m.b(m.a(x).relu()), a=conv(3, 6, range(3)), b=conv(6, 2)).eval()
    small, x = prune.compact(model, torch.zeros(2, 3, 4, 4), sparse=False), torch.randn(2, 3, 4, 4)
    assert small.a.out_channels == 4
    torch.testing.assert_close(small(x), model(x))


def test_a_network_trained_under_a_budget_of_channels_narrows():
    torch.manual_seed(0)
    stages = ((nn.Conv2d(n, 12, 3, padding=1), nn.BatchNorm2d(12), nn.GELU()) for n in (3, 12))
    model, x = nn.Sequential(*sum(stages, ()), conv(12, 3)), torch.randn(8, 3, 5, 5)
    adam, budget = torch.optim.Adam(model.parameters(), 0.01), tso.Groups(3, dim=0)
    optimizer = tso.optim.Constrained(adam, budget, total_steps=20, scope="tensor")
    for _ in range(20):
        optimizer.zero_grad()
        F.mse_loss(model(x), x).backward()
        optimizer.step()
    small = compacted(model.double())
    assert small[0].out_channels == small[3].out_channels == 4


@pytest.mark.parametrize(
    "wiring, cause",
    [
        (lambda m, x: m.c(m.a(x) + m.b(x)), "b writes the same units"),
        (lambda m, x: m.c(m.each(m.a(x))), "each writes the same units"),
        (lambda m, x: m.c(F.pad(m.a(x), (1, 1))), "they vary by the time they reach c"),
        (lambda m, x: m.c(m.norm(m.a(x))), "they go only with other outputs"),
        (lambda m, x: m.c(m.a(x).softmax(1)), "an operation such as a norm"),
    ],
)
def test_the_report_names_the_cause(wiring, cause):
    parts = {"a": conv(3, 8, [0]), "b": conv(3, 8), "c": conv(8, 2), "each": conv(8, 8, groups=8)}
    parts["norm"] = nn.GroupNorm(2, 8)
    used = {name: x for name, x in parts.items() if name in wiring.__code__.co_names}
    small = compacted(Wired(wiring, **used).double())
    assert f"left 1 constant outputs of a: {cause}" in small.compaction


def test_the_smallest_widths_are_not_rounded_for_speed():
    model = nn.Sequential(conv(3, 32, range(7)), conv(32, 2, kernel_size=1, padding=0)).double()
    assert "left 3 constant outputs of 0: a kernel needs" in compacted(model).compaction
    assert compacted(model, sparse=True)[0].out_channels == 25
    model[1].weight.data[:, :27] = 0
    assert prune.compact(model[1], sparse=True).layer.in_channels == 5


def test_a_packed_state_loads():
    model = nn.Sequential(conv(3, 8, range(5)), conv(8, 2))
    state = compacted(model).state_dict()
    torch.testing.assert_close(prune.load_compact(model, tso.pack(state)).state_dict(), state)


def test_looking_for_empty_outputs_does_not_advance_a_spectral_norm():
    model, x = nn.Sequential(conv(3, 8), conv(8, 2)), torch.randn(2, 3, 4, 4)
    nn.utils.parametrizations.spectral_norm(
        model[0]
    ).parametrizations.weight.original.data.normal_()
    torch.testing.assert_close(prune.compact(model).eval()(x), model.eval()(x))
