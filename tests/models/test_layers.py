import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchsparse_opt.models import Kind, Layout, chosen, find_layers


class Experts(nn.Module):
    def __init__(self, up, down):
        super().__init__()
        self.gate_up_proj = nn.Parameter(torch.randn(3, *up))
        self.down_proj = nn.Parameter(torch.randn(3, *down))


class LanguageModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(10, 8)
        self.block = nn.TransformerEncoderLayer(8, 2, 16)
        self.rnn = nn.GRU(8, 8)
        self.moe = Experts((12, 8), (8, 6))
        self.logits = nn.Linear(8, 10)
        self.logits.weight = self.table.weight


def test_every_weight_is_found_under_its_key():
    model = LanguageModel()
    layers = find_layers(model, embeddings=True)
    assert {x.key for x in layers} == {k for k, v in model.state_dict().items() if v.ndim > 1}
    assert [x.name for x in layers if not x.by_default] == ["table", "logits"]
    assert Kind.EMBEDDING not in {x.kind for x in find_layers(model)}


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        (nn.Linear, ["block.self_attn.out_proj", "block.linear1", "block.linear2"]),
        (nn.MultiheadAttention, ["block.self_attn.in_proj", "block.self_attn.out_proj"]),
        ("rnn", ["rnn.weight_ih_l0", "rnn.weight_hh_l0"]),
        ([nn.Embedding, "*gits", "*.down_proj"], ["table", "moe.down_proj", "logits"]),
    ],
)
def test_patterns_take_tables_and_the_output_layer_only_when_they_ask_for_them(pattern, names):
    layers = find_layers(LanguageModel(), embeddings=True)
    assert [x.name for x in chosen(layers, pattern)] == names


def test_a_grouped_transposed_convolution_is_oriented_as_the_convolution_that_it_equals():
    module, x = nn.ConvTranspose1d(4, 6, 1, groups=2, bias=False), torch.randn(2, 4, 5)
    (layer,) = find_layers(module)
    torch.testing.assert_close(F.conv1d(x, layer.oriented(layer.weight), groups=2), module(x))


@pytest.mark.parametrize("shapes", [[(12, 8), (8, 6)], [(8, 12), (6, 8)]])
def test_experts_are_oriented_however_they_are_stored(shapes):
    layers = find_layers(Experts(*shapes))
    assert [x.oriented(x.weight).shape for x in layers] == [(36, 8), (24, 6)]


@pytest.mark.parametrize(
    "layout",
    [Layout(), Layout(True), Layout(True, groups=2), Layout(True, True), Layout(False, True)],
)
def test_stored_undoes_oriented(layout):
    weight = torch.randn(4, 3, 5)
    assert layout.shape(weight.shape) == layout.oriented(weight).shape
    assert torch.equal(layout.stored(layout.oriented(weight), weight.shape), weight)


@pytest.mark.parametrize(
    ("module", "groups", "matrices", "matrix_shape"),
    [
        (nn.Linear(3, 5), 1, 1, (5, 3)),
        (nn.Conv1d(4, 6, 5, groups=2), 2, 1, (6, 2, 5)),
        (nn.ConvTranspose1d(4, 6, 5, groups=2), 2, 1, (6, 2, 5)),
        (Experts((12, 8), (8, 6)), 1, 3, (12, 8)),
        (Experts((8, 12), (6, 8)), 1, 3, (12, 8)),
    ],
)
def test_the_sizes_of_a_layer(module, groups, matrices, matrix_shape):
    layer = find_layers(module)[0]
    oriented = layer.oriented(layer.weight)
    assert (layer.groups, layer.matrices, layer.matrix_shape) == (groups, matrices, matrix_shape)
    assert layer.shape == oriented.shape and layer.fan_in == oriented[0].numel()
