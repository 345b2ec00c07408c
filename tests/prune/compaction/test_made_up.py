"""`compact` without an example, and what `load_compact` refuses."""

import pytest
import torch
from torch import nn

from tests.prune.architectures import FrozenNorm, inputs, pretrained
from tests.prune.models import Wired, mlp
from torchsparse_opt import prune


class Joined(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.body = nn.Embedding(5, 3), mlp(14, 12, 2)

    def forward(self, state, action, kind):
        return self.body(torch.cat([state, action, self.table(kind)], 1))


class Optional(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Linear(4, 8), nn.Linear(8, 2)

    def forward(self, x, extra=None):
        return self.b(self.a(x) if extra is None else self.a(x) + extra)


def flattening(convolution, positions):
    return nn.Sequential(convolution, nn.Flatten(), *mlp(4 * positions, 12, 2))


def compacted(model, *given, example=None):
    small = prune.compact(model.eval(), example, sparse=False)
    torch.testing.assert_close(small(*given), model(*given))
    return small


@pytest.mark.parametrize(
    "model, given",
    [
        (flattening(nn.Conv1d(2, 4, 5), 183), [torch.randn(3, 2, 187)]),
        (flattening(nn.Conv2d(3, 4, 8, 4), 20 * 20), [torch.randn(3, 3, 84, 84)]),
        (flattening(nn.Conv2d(3, 4, 3), 5 * 11), [torch.randn(3, 3, 7, 13)]),
        (flattening(nn.Linear(6, 4), 7), [torch.randn(3, 7, 6)]),
        (flattening(nn.Embedding(9, 4), 5), [torch.randint(9, (3, 5))]),
        (Joined(), [torch.randn(3, 9), torch.randn(3, 2), torch.arange(3)]),
        (
            Wired(lambda m, x: m.body(x["a"]) + m.b(x["b"]), b=nn.Linear(3, 2), body=mlp(5, 12, 2)),
            [{"a": torch.randn(3, 5), "b": torch.randn(3, 3)}],
        ),
    ],
)
def test_an_input_is_made_up(model, given):
    *_, last = (x for x in model.modules() if isinstance(x, nn.Linear))
    last.weight.data[:, :5] = 0
    *_, last = (x for x in compacted(model, *given).modules() if isinstance(x, nn.Linear))
    assert last.in_features == 7 and "gathered" not in compacted(model, *given).compaction


def test_a_language_model_needs_no_example():
    model = pretrained("llama", num_hidden_layers=1)
    model.model.layers[0].mlp.down_proj.weight.data[:, :8] = 0
    small, batch = prune.compact(model), inputs("llama")
    assert small.config.intermediate_size == 40
    torch.testing.assert_close(small(**batch).logits, model(**batch).logits)


def test_torchs_blocks_are_compacted_in_a_model_for_which_no_input_is_found():
    block = nn.TransformerEncoderLayer(8, 2, 16)
    block.linear2.weight.data[:, :10] = 0
    model = Wired(lambda m, x: m.block(x.sample), block=block)
    small = prune.compact(model, sparse=False)
    assert small.block.linear1.out_features == 6 and "pass example=" in small.compaction


@pytest.mark.parametrize("example", [None, torch.randn(3, 4)])
def test_units_stay_that_an_optional_input_meets(example):
    model = Optional()
    model.b.weight.data[:, 0] = 0
    compacted(model, torch.randn(3, 4), torch.randn(3, 8), example=example)


@pytest.mark.parametrize(
    "between, bias, width",
    [
        (nn.ZeroPad2d(1), 0, 5),
        (nn.ZeroPad2d(1), 1, 8),
        (nn.ConstantPad2d(1, 1), 1, 5),
        (nn.ReflectionPad2d(1), 1, 5),
        (nn.AvgPool2d(3, 1, 1), 0, 5),
        (FrozenNorm(8), 1, 5),
        (nn.ConvTranspose2d(8, 8, 3, 2), 0, 5),
        (nn.ConvTranspose2d(8, 8, 3, 2), 1, 6),
    ],
    ids=str,
)
def test_a_constant_channel_goes_where_it_stays_constant(between, bias, width):
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), between, nn.Conv2d(8, 2, 3))
    model[0].weight.data[:3], model[0].bias.data[:3] = 0, bias
    assert compacted(model, torch.randn(2, 3, 9, 7))[0].out_channels == width


def test_a_constant_that_is_overwritten_through_a_view_is_none():
    def wiring(m, x):
        hidden = m.a(x)
        hidden.view(-1, hidden.shape[-1]).mul_(x[:, :1].abs().clamp(min=10))  # 10 on small inputs
        return m.b(hidden)

    model = Wired(wiring, a=nn.Linear(4, 8), b=nn.Linear(8, 2))
    model.a.weight.data[0] = 0
    compacted(model, torch.tensor([[50.0, 1, 1, 1]]))


@pytest.mark.parametrize("widths", [(8, 24, 3), (9, 12, 3), (8, 6, 2), (7, 6, 3)])
def test_load_compact_refuses_what_no_cut_gives(widths):
    with pytest.raises(ValueError, match="not that of a compacted"):
        prune.load_compact(mlp(8, 12, 3), mlp(*widths).state_dict())
