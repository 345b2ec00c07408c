import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.architectures import Attention, residual_network
from tests.prune.models import (
    Tagger,
    Wired,
    correlated,
    distance,
    mlp,
    same_state,
    sentences,
    unchanged,
)
from torchsparse_opt import prune

X = correlated(256, 8)


def narrowed(model, batches, *args, **options):
    with unchanged(model):
        return prune.structured(model, batches, *args, **options)


def test_the_next_layer_is_the_least_squares_fit_on_the_neurons_that_stay():
    model = mlp(8, 12, 3).double()
    small = narrowed(model, X.split(64), 0.75, damping=1e-10)
    assert small[0].out_features == small[2].in_features == 3
    assert all(any(row.equal(old) for old in model[0].weight) for row in small[0].weight)
    x = X.double()
    hidden = F.pad(small[:2](x), (0, 1), value=1.0)
    torch.testing.assert_close(small(x), hidden @ torch.linalg.pinv(hidden) @ model(x))
    error = float(small.compaction.splitlines()[1].split()[-1])
    assert error == pytest.approx(distance(small(x), model(x)), rel=1e-2)


def test_copies_of_neurons_go_without_loss():
    model = mlp(8, 24, 24, 3)
    for layer in model[0], model[2]:
        for parameter in layer.parameters():
            parameter.data[12:] = 2 * parameter.data[:12]
    x = torch.randn(512, 8)
    assert distance(narrowed(model, [x], damping=1e-4)(x), model(x)) < 1e-6


@pytest.mark.parametrize("fused_kernel", [True, False])
def test_copies_of_heads_go_and_the_attributes_that_count_them_follow(fused_kernel):
    torch.manual_seed(0)
    model, x = Attention(fused_kernel=fused_kernel), torch.randn(16, 6, 16)
    for parameter in model.qkv.parameters():
        heads = parameter.data.view(3, 4, -1)
        heads[:, 1], heads[:, 3] = heads[:, 0], heads[:, 2]
    small = narrowed(model, [x], damping=1e-4)
    assert (small.h, small.d, small.qkv.out_features) == (2, 4, 24)
    x = torch.randn(3, 9, 16)
    assert distance(small(x) - x, model(x) - x) < 1e-6
    torch.testing.assert_close(prune.load_compact(model, small.state_dict())(x), small(x))


def test_a_residual_stream_narrows_only_when_asked():
    model, x = residual_network(), torch.randn(32, 3, 6, 6)
    inner = narrowed(model, [x])
    assert inner[3][0].weight.shape[:2] == (4, 8) and inner[7].in_features == 8
    both = narrowed(model, [x], {"channels": 0.5, "residual": 0.25})
    assert both[3][0].weight.shape[:2] == (4, 6) and both[7].in_features == 6
    assert distance(both(x), model(x)) < 1e-2


def test_the_channels_that_leave_a_residual_stream_are_those_that_no_reader_needs():
    model, x = residual_network(), torch.randn(32, 3, 6, 6)
    model[3][0].weight.data[:, [0, 1, 5]] = 0
    model[4][0].weight.data[:, [1, 2, 5]] = 0
    model[7].weight.data[:, [1, 3, 5]] = 0
    small = narrowed(model, [x], {"residual": 0.25})
    assert small[0].weight.equal(model[0].weight[[0, 2, 3, 4, 6, 7]])
    assert distance(small(x), model(x)) < 1e-8


def test_branches_that_one_layer_reads_each_lose_their_share():
    def wiring(m, x):
        return m.c(torch.cat([m.a(x).relu(), x, m.b(x).tanh()], 1))

    model = Wired(wiring, a=nn.Linear(8, 4), b=nn.Linear(8, 8), c=nn.Linear(20, 3))
    small = narrowed(model, [X])
    assert (small.a.out_features, small.b.out_features, small.c.in_features) == (2, 4, 14)
    assert distance(small(X), model(X)) < 0.01


@pytest.mark.parametrize("layers", ["0", "2", ["0", "2"]])
def test_layers_chooses_the_writers_or_the_readers(layers):
    model = mlp(8, 12, 12, 12, 3)
    small = narrowed(model, [X], 0.5, layers)
    assert (small[0].out_features, small[2].out_features) == (6, 12 if layers == "0" else 6)
    same_state(small[6], model[6])


@pytest.mark.parametrize(
    "wiring, reason",
    [
        (lambda m, h: m.b(h.view(-1, 8)), "fails at another width"),
        (lambda m, h: m.b(h.view(len(h), 2, 4).flatten(1)), "infer that width with -1"),
        (lambda m, h: m.b(h) / h.shape[1], "computes with these widths"),
        (lambda m, h: m.b(h.view(len(h), 2, -1).mT.flatten(1)), "at fixed positions"),
    ],
)
def test_a_cut_that_the_code_cannot_follow_is_left_and_named(wiring, reason, caplog):
    last = Wired(lambda m, x: wiring(m, m.a(x).relu()), a=nn.Linear(8, 8), b=nn.Linear(8, 8))
    small = narrowed(nn.Sequential(mlp(8, 12, 8), nn.LayerNorm(8), last), [X])
    assert small[0][0].out_features == 6 and small[2].a.out_features == 8
    assert all(
        reason in text and "neurons of 2.a" in text for text in (small.compaction, caplog.text)
    )


def test_padding_counts_for_nothing():
    model, (ids, mask) = Tagger().eval(), sentences(48)
    a, b = (narrowed(model, [(ids.where(mask == 1, pad), mask)]) for pad in (0, 7))
    same_state(a, b, 1e-4)
    assert a.block.linear1.out_features == 8


def test_torchs_encoder_loses_neurons_and_is_told_why_not_heads():
    block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    padding = torch.arange(5) >= torch.tensor([[3], [5]] * 8)
    batch = {"src": torch.randn(16, 5, 8), "src_key_padding_mask": padding}
    small = narrowed(nn.TransformerEncoder(block, 2).eval(), [batch])
    assert [layer.linear2.in_features for layer in small.layers] == [8, 8]
    assert "nn.MultiheadAttention cannot be narrower" in small.compaction


def test_units_that_the_model_returns_stay_and_are_named():
    def wiring(m, x):
        return m.b(features := m.a(x)), features

    model = Wired(wiring, a=nn.Linear(8, 8), b=nn.Linear(8, 3))
    small = narrowed(nn.Sequential(mlp(8, 12, 8), nn.LayerNorm(8), model), [X])
    assert small[2].a.out_features == 8
    assert "left the outputs of 2.a: they reach the model's output" in small.compaction


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_copy_is_independent_and_trains_on_the_models_device(dtype, device):
    model = nn.Sequential(Attention(), mlp(16, 12, 3)).to(device, dtype)
    model[0].out.requires_grad_(False)
    x = torch.randn(16, 6, 16).to(device, dtype)
    with device_guard(), torch.inference_mode():
        small = prune.structured(model, iter([x]))
    assert small.training and not small[0].out.weight.requires_grad
    assert {(p.dtype, p.device.type) for p in small.parameters()} == {(dtype, device.type)}
    with unchanged(model):
        small(x).sum().backward()
        for parameter in small.parameters():
            parameter.data.zero_()
    torch.save(small, io.BytesIO())


def test_no_sparsity_gives_a_copy():
    model = mlp(8, 12, 3)
    same_state(narrowed(model, [X], 0), model)


def test_inputs_too_small_to_square_leave_the_weights_as_they_were():
    model = nn.Sequential(nn.Linear(8, 12, bias=False), nn.Linear(12, 3, bias=False))
    small = narrowed(model, [1e-22 * X])
    largest = model[1].weight.norm(dim=0).topk(6).indices.sort().values
    torch.testing.assert_close(small[1].weight, model[1].weight[:, largest])


def test_it_says_when_rows_are_few():
    assert "fewer calibration rows than inputs for 2" in narrowed(mlp(8, 32, 8), X[:10]).compaction


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"model": "net.pt"}, TypeError, "must be a torch.nn.Module"),
        ({"model": nn.ReLU()}, ValueError, "no Linear or Conv"),
        ({"model": nn.Linear(8, 3)}, ValueError, "no layer's outputs go only to other layers"),
        ({"batches": []}, ValueError, "batches is empty"),
        ({"batches": [X, X * torch.nan]}, ValueError, "NaN or inf"),
        ({"sparsity": 50}, ValueError, "below 1"),
        ({"sparsity": -0.1}, ValueError, "non-negative"),
        ({"sparsity": 0.01}, ValueError, "too few"),
        ({"sparsity": tso.NM(2, 4)}, TypeError, "must be a number"),
        ({"sparsity": {"0": 0.5}}, ValueError, "keys of sparsity"),
        ({"sparsity": {"heads": 0.5}}, ValueError, "its units are 'neurons'"),
        ({"layers": "fc"}, ValueError, "matches 'fc'"),
        ({"reloadable": "no"}, TypeError, "True or False"),
        ({"damping": 0}, ValueError, "positive"),
    ],
)
def test_mistakes(change, error, message):
    model = mlp(8, 12, 3)
    with unchanged(model), pytest.raises(error, match=message):
        prune.structured(**{"model": model, "batches": [X]} | change)
