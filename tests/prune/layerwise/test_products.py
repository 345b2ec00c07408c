"""Weights that are applied other than by `F.linear`, and those that are left alone."""

import copy

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

import torchsparse_opt as tso
from tests.prune.models import Wired, correlated, mlp, same_state, sentences
from torchsparse_opt import prune

X = correlated(120, 8)


@pytest.mark.parametrize(
    "product",
    [
        lambda x, w: x @ w.T,
        lambda x, w: torch.matmul(x.view(10, 12, 8), w.t()).flatten(0, 1),
        lambda x, w: x.mm(w.transpose(0, 1).to(x.dtype)),
        lambda x, w: (w @ x.T).T,
        lambda x, w: torch.addmm(x.new_zeros(()), x, w.mT),
        lambda x, w: F.linear(x, w.type_as(x)),
    ],
)
def test_any_spelling_of_a_linear_map_gives_the_same_weights(product):
    a, b = nn.Linear(8, 8, bias=False), nn.Linear(8, 4, bias=False)
    expected = copy.deepcopy(Wired(lambda m, x: m.b(m.a(x).tanh()), a=a, b=b))
    model = Wired(lambda m, x: m.b(product(x, m.a.weight).tanh()), a=a, b=b)
    for each in (expected, model):
        assert not prune.layers(each, [X], tso.NM(2, 4)).skipped
    same_state(model, expected, 1e-4)


def test_a_weight_whose_transpose_is_also_computed_with_is_left():
    model = Wired(lambda m, x: m.b(m.a(x) + m.a.weight.T.sum(0)), a=mlp(8, 8)[0], b=mlp(8, 4)[0])
    assert "other than by calling" in prune.layers(model, [X], 9).skipped["a"]


class Experts(nn.Module):
    """Three experts in one tensor, of which the last gets no rows."""

    def __init__(self):
        super().__init__()
        self.stack = nn.Parameter(torch.randn(3, 4, 8, generator=torch.Generator().manual_seed(0)))

    def forward(self, x):
        return [x[(x[:, 0] > 1) == bool(index)] @ self.stack[index].T for index in range(2)]


def test_each_fused_expert_is_fitted_on_its_own_rows():
    model = Experts()
    dense, (row,) = model.stack.detach().clone(), prune.layers(model, X.split(50), 12)
    for index in range(2):
        alone = nn.Linear(8, 4, bias=False)
        alone.weight.data = dense[index].clone()
        prune.layers(alone, [X[(X[:, 0] > 1) == bool(index)]], 12)
        torch.testing.assert_close(model.stack[index], alone.weight, atol=1e-4, rtol=0)
    torch.testing.assert_close(model.stack[2], tso.TopK(12).project(dense[2]))
    assert row.nonzeros == 36 and "no row reaches 1 experts" in row.note


def mixture(kind, implementation, **settings):
    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "hidden_size": 16, "intermediate_size": 8, "head_dim": 8}
    counts = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 2}
    counts |= {"num_local_experts": 3, "num_experts_per_tok": 2, "pad_token_id": 0}
    config = transformers.AutoConfig.for_model(kind, **sizes, **counts, **settings)
    return transformers.AutoModelForCausalLM.from_config(
        config, experts_implementation=implementation
    ).eval()


@pytest.mark.parametrize("kind", ["mixtral", "gpt_oss"])  # outputs first, and inputs first
def test_every_implementation_of_a_mixture_gives_the_same_weights(kind):
    found = [mixture(kind, way) for way in ("eager", "grouped_mm", "batched_mm")]
    for model in found:
        report = prune.layers(model, sentences()[0].split(6), tso.NM(2, 4), "*experts")
        assert len(report.layers) == 2 and report.sparsity == 0.5
        same_state(model, found[0], 1e-4)
    stack = found[0].model.layers[0].mlp.experts.down_proj
    assert all(tso.NM(2, 4).contains(w.T if kind == "gpt_oss" else w) for w in stack)


def test_every_matrix_that_is_left_is_named_and_the_whole_model_is_counted():
    model = mixture("mixtral", "eager")
    report = prune.layers(model, [sentences()[0]], tso.TopK(sparsity=0.5), scope="global")
    assert set(report.skipped) == {"lm_head", "model.layers.0.mlp.gate.weight"}
    left = {"model.embed_tokens.weight", "model.layers.0.mlp.gate.weight", "lm_head.weight"}
    assert set(report.unpruned) == left and all(name in str(report) for name in left)
    values = torch.cat([parameter.flatten() for parameter in model.parameters()])
    assert report.model_sparsity == pytest.approx(float((values == 0).float().mean()))
    assert f"whole model: {report.model_sparsity:.1%} zeros" in str(report)
    assert model.lm_head.weight.all() and 0.5 <= report.sparsity < 0.505
    assert prune.layers(model, [sentences()[0]], tso.NM(2, 4), "lm_head").sparsity == 0.5
