"""Which layout `compact` gives a layer. The benchmark `prune-compact` times the results."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.prune.models import Wired
from torchsparse_opt import prune
from torchsparse_opt.prune.compaction.modules import TILE_ROWS, SelectedInputs, SparseLinear


@pytest.fixture(autouse=True)
def on_x86(monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")


def linear(density=1.0, used=1024, outputs=512):
    generator = torch.Generator().manual_seed(0)
    layer = nn.Linear(1024, outputs)
    layer.weight.data *= torch.rand(outputs, 1024, generator=generator) < density
    layer.weight.data[:, used:] = 0
    return layer


def compacted(model, rows, **options):
    x = torch.randn(rows or 3, 1024)
    small = prune.compact(model, x if rows else None, **options)
    torch.testing.assert_close(small(x), model(x))
    return small


@pytest.mark.parametrize(
    "zeros, rows, kind",
    [
        ({"density": 0.15}, 2 * TILE_ROWS + 1, SparseLinear),
        ({"density": 0.15}, 1, nn.Linear),
        ({"density": 0.15}, None, nn.Linear),
        ({"density": 0.01, "outputs": 1024}, None, SparseLinear),
        ({"used": 256}, None, SelectedInputs),
        ({"used": 1000}, 64, nn.Linear),
        ({"used": 512, "outputs": 8}, 64, nn.Linear),
    ],
)
def test_a_layout_is_taken_only_where_it_is_faster(zeros, rows, kind):
    small = compacted(linear(**zeros), rows)
    assert type(small) is kind
    assert ("sparse=True takes the smallest" in small.compaction) == (kind is nn.Linear)
    assert type(compacted(linear(**zeros), rows, sparse=True)) is not nn.Linear


def test_no_layout_is_larger():
    assert type(compacted(linear(used=1023), 64, sparse=True)) is nn.Linear


def test_compressed_rows_are_not_chosen_where_their_kernel_is_slow(device):
    dtype = torch.bfloat16 if device.type == "cpu" else torch.float32
    layer, x = linear(0.01).to(device, dtype), torch.randn(64, 1024)
    assert type(prune.compact(layer, x)) is nn.Linear


def test_widths_stay_multiples_of_eight_for_tensor_cores(device):
    model = nn.Sequential(linear(used=501, outputs=32), nn.ReLU(), nn.Linear(32, 4))
    model[2].weight.data[:, :11] = 0
    model, x = model.to(device, torch.bfloat16), torch.randn(2, 1024).to(device, torch.bfloat16)
    small = prune.compact(model, x, sparse=False)
    assert small[0].layer.weight.shape == ((24, 504) if device.type == "cuda" else (21, 501))
    torch.testing.assert_close(small(x), model(x), atol=0.02, rtol=0.02)


def test_channels_stay_multiples_of_four_for_blocked_convolutions():
    model, x = nn.Sequential(nn.Conv2d(3, 32, 1), nn.Conv2d(32, 2, 1)), torch.randn(2, 3, 4, 4)
    model[1].weight.data[:, :7] = 0
    small = prune.compact(model, x)
    assert small[0].out_channels == 28
    torch.testing.assert_close(small(x), model(x))


def test_rows_are_counted_in_every_call():
    model = Wired(lambda m, x: torch.cat([*map(m.a, x.split(1)), m.a(x)]), a=linear(0.15))
    assert type(compacted(model, 16).a) is nn.Linear
    assert type(compacted(Wired(lambda m, x: m.a(x.repeat(8, 1)), a=model.a), 16).a) is SparseLinear


def test_a_model_that_generates_must_not_lose_on_one_token():
    class Generator(nn.Sequential):
        def generate(self): ...

    assert type(compacted(nn.Sequential(linear(0.15)), 64)[0]) is SparseLinear
    assert type(compacted(Generator(linear(0.15)), 64)[0]) is nn.Linear


def test_a_gain_that_the_whole_model_would_not_show_is_left():
    def wiring(m, x):
        return m.body(x.repeat(32, 1)).mean() + m.head(x)

    assert type(compacted(Wired(wiring, body=linear(), head=linear(0.15)), 64).head) is nn.Linear


@pytest.mark.parametrize(
    "use, reason",
    [
        (lambda layer, x: layer(x.to(layer.weight.dtype)), "reads its weight"),
        (lambda layer, x: F.linear(x, layer.weight, layer.bias), "reads its weight"),
        (lambda layer, x: {nn.Linear: layer}[type(layer)](x), "fails on another kind of layer"),
    ],
)
@pytest.mark.parametrize("options", [{"rows": 64}, {"rows": None, "sparse": True}])
def test_a_layer_stays_if_the_model_needs_more_of_it_than_a_call(use, reason, options):
    def wiring(m, x):
        return use(m.a, x) + m.b(x).view(-1, m.b.out_features)

    small = compacted(Wired(wiring, a=linear(0.05), b=linear(0.05)), **options)
    assert (type(small.a), type(small.b)) == (nn.Linear, SparseLinear)
    assert f"left the zeros of a: the model's code {reason}" in small.compaction


def test_a_wrong_example_is_an_error():
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        prune.compact(linear(), torch.randn(2, 7))
