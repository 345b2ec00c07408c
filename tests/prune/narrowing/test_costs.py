"""Budgets of FLOPs and parameters, and round widths."""

import re
from itertools import product

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from tests.guards import device_guard
from tests.operators import Operators
from tests.prune.architectures import (
    Attention,
    UNet,
    inputs,
    pretrained,
    reloaded,
    residual_network,
)
from tests.prune.models import Wired, correlated, distance, mlp, unchanged
from torchsparse_opt import prune

X = correlated(256, 8)


def counted(model, batch, cost="flops"):
    """By torch's counter, which sees attention once that is written out as products."""
    if cost == "parameters":
        return sum(p.numel() for p in model.parameters())
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model(**batch) if isinstance(batch, dict) else model(batch)
    return counter.get_total_flops()


def totals(small, name):
    line = re.search(rf"total +{name} +([\d,]+) +([\d,]+)", small.compaction)
    return [int(x.replace(",", "")) for x in line.groups()]


def removed(model, batch, sparsity, cost="flops", **options):
    with unchanged(model):
        small = prune.structured(model, [batch], sparsity, cost=cost, **options)
    before, after = (counted(x, batch, cost) for x in (model, small))
    assert totals(small, "FLOPs" if cost == "flops" else cost) == [before, after]
    return small, 1 - after / before


def transformer():
    return nn.Sequential(Attention(32, 8), mlp(32, 64, 32), nn.LayerNorm(32), Attention(32, 8))


@pytest.mark.parametrize("cost", ["flops", "parameters"])
@pytest.mark.parametrize(
    "build, shape",
    [
        (lambda: mlp(8, 40, 24, 36, 3), (256, 8)),
        (transformer, (8, 40, 32)),
        (lambda: UNet().eval(), (16, 3, 8, 8)),
    ],
)
def test_the_share_is_removed_and_little_more(build, shape, cost):
    torch.manual_seed(0)
    assert 0.6 <= removed(build(), torch.randn(shape), 0.6, cost)[1] < 0.63


@pytest.mark.parametrize(
    "kind, fields",
    [
        ("bert", {"intermediate_size"}),
        ("gpt2", {"n_inner"}),
        ("llama", {"intermediate_size", "num_attention_heads", "num_key_value_heads"}),
        ("resnet", {"embedding_size", "hidden_sizes"}),
    ],
)
def test_a_config_expresses_the_cut(kind, fields, tmp_path):
    model, batch = pretrained(kind), inputs(kind, 32)
    small, share = removed(model, batch, 0.3)
    assert 0.3 <= share < 0.38
    before = model.config.to_dict()
    assert {key for key, x in small.config.to_dict().items() if x != before[key]} <= fields
    torch.testing.assert_close(reloaded(small, tmp_path)(**batch).logits, small(**batch).logits)


def test_without_a_config_each_block_has_widths_of_its_own():
    model, batch = pretrained("llama"), inputs("llama", 32)
    model.model.layers[0].mlp.down_proj.weight.data *= 1e-3
    model.model.layers[1].self_attn.o_proj.weight.data *= 1e-3
    small, share = removed(model, batch, 0.3, "parameters", reloadable=False)
    first, second = small.model.layers
    assert share >= 0.3 and first.mlp.up_proj.out_features < second.mlp.up_proj.out_features
    assert first.self_attn.o_proj.in_features > second.self_attn.o_proj.in_features
    again = prune.load_compact(model, small.state_dict())
    torch.testing.assert_close(again(**batch).logits, small(**batch).logits)


def test_harm_is_measured_at_the_output_and_not_at_the_next_layer():
    torch.manual_seed(0)
    branches = {"loud": mlp(16, 32, 16), "faint": mlp(16, 32, 16)}
    model = Wired(lambda m, x: m.loud(x) + 1e-3 * m.faint(x), **branches)
    x = torch.randn(1024, 16)
    small = prune.structured(model, x.split(256), 0.375, cost="flops")
    assert (small.loud[0].out_features, small.faint[0].out_features) == (32, 8)


def test_it_is_near_the_best_of_all_widths():
    torch.manual_seed(0)
    model, x = mlp(8, 8, 8, 4), torch.randn(512, 8)
    model[0].weight.data[4:] = model[0].weight.data[:4] + 0.01 * torch.randn(4, 8)
    errors = []
    for a, b in product(range(3, 8), repeat=2):
        if 72 <= 8 * a + a * b + 4 * b <= 80:
            first = prune.structured(model, [x], 1 - a / 8, "0")
            errors.append(distance(prune.structured(first, [x], 1 - b / 8, "4")(x), model(x)))
    assert distance(removed(model, x, 0.5)[0](x), model(x)) < 1.5 * min(errors) < max(errors)


def test_each_kind_in_a_dict_gives_its_own_share_of_the_model():
    model, x = transformer(), torch.randn(8, 10, 32)
    small, share = removed(model, x, {"heads": 0.1, "neurons": 0.2}, "parameters")
    dense = counted(model, x, "parameters")
    lost = (counted(model[1], x, "parameters") - counted(small[1], x, "parameters")) / dense
    assert 0.3 <= share < 0.33 and lost == pytest.approx(0.2, abs=0.04)


def test_layers_limits_who_gives_but_the_share_is_of_the_whole_model():
    model = mlp(8, 24, 24, 24, 3)
    small, share = removed(model, X, 0.25, layers="0")
    assert share >= 0.25 and small[2].out_features == small[4].out_features == 24


@pytest.mark.parametrize("cost", ["flops", "parameters"])
def test_an_unreachable_share_is_refused_before_any_fit_with_one_that_is_not(cost):
    model, x = residual_network(4), torch.randn(16, 3, 6, 6)
    with Operators() as refusing, pytest.raises(ValueError, match="at most") as error:
        prune.structured(model, [x], 0.9, cost=cost)
    most = float(re.search(r"at most ([\d.]+)", str(error.value))[1])
    with Operators() as fitting:
        small, share = removed(model, x, most, cost)
    assert "linalg_cholesky_ex" in fitting.names - refusing.names
    assert small[3][0].out_channels == small[4][0].out_channels == 2 and share < most + 1e-3


def test_the_refusal_says_what_the_config_holds_back():
    with pytest.raises(ValueError, match=r"(?s)at most 0\.3.*pass reloadable=False"):
        prune.structured(pretrained("bert"), [inputs("bert")], 0.7, cost="flops")


def test_a_width_that_the_code_refuses_is_avoided():
    def wiring(m, x):
        hidden = m.a(x).relu()
        assert hidden.shape[1] in (12, 6)
        return m.b(hidden)

    model = Wired(wiring, a=nn.Linear(8, 12), b=nn.Linear(12, 3))
    assert removed(model, X, 0.2)[0].a.out_features == 6


def test_flops_of_a_recurrent_layer_count():
    parts = {"rnn": nn.LSTM(8, 16, batch_first=True), "head": mlp(16, 32, 3)}
    model = Wired(lambda m, x: m.head(m.rnn(x)[0]), **parts)
    small = prune.structured(model, [X.view(32, 8, 8)], 0.1, cost="flops")
    assert totals(small, "FLOPs")[0] == 2 * 256 * (4 * 16 * (8 + 16) + 16 * 32 + 32 * 3)


@pytest.mark.parametrize(
    "width, options, expected",
    [
        (256, {}, 176),
        (64, {}, 48),
        (250, {}, 174),
        (256, {"multiple_of": 1}, 179),
        (250, {"multiple_of": 64}, 192),
        (256, {"cost": "flops"}, 176),
        (256, {"cost": "parameters", "multiple_of": 50}, 150),
    ],
)
def test_widths_are_round(width, options, expected):
    small = prune.structured(mlp(8, width, 3), [X], 0.302, **options)
    assert small[0].out_features == expected


def test_heads_are_rounded_by_their_joined_width():
    small = prune.structured(Attention(32, 8), [torch.randn(8, 9, 32)], 0.4, multiple_of=16)
    assert small.h == 4


def test_a_budget_follows_the_device(device):
    model = nn.Sequential(Attention(), mlp(16, 4, 3)).to(device)
    x = torch.randn(12, 6, 16).to(device)
    with device_guard():
        a = prune.structured(model, [x], 0.4, cost="flops")
    assert {p.device.type for p in a.parameters()} == {device.type}


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"cost": "latency"}, ValueError, "cost must be"),
        ({"multiple_of": 0}, ValueError, "at least 1"),
        ({"multiple_of": 8.0}, TypeError, "must be an integer"),
        ({"multiple_of": 16}, ValueError, "too few"),
        ({"cost": "flops", "sparsity": {"heads": 0.1}}, ValueError, "its units are 'neurons'"),
    ],
)
def test_mistakes(options, error, message):
    with pytest.raises(error, match=message):
        prune.structured(mlp(8, 12, 3), [X], **options)
