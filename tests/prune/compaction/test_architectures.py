"""`compact` on attention, depthwise convolutions and Hugging Face models."""

import copy
import io
from pathlib import Path

import pytest
import torch
from huggingface_hub import PyTorchModelHubMixin
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import T5Config, T5EncoderModel
from transformers.pytorch_utils import Conv1D

import torchsparse_opt as tso
from tests.prune.architectures import Attention, inputs, pretrained, reloaded
from tests.prune.models import Wired, same_state, unchanged
from torchsparse_opt import prune
from torchsparse_opt.prune.compaction.modules import SelectedInputs, SparseLinear

DATA = Path(__file__).parent / "data"


def compacted(model, sparse=False):
    """Checked on a batch of another shape than the example's."""
    kind = model.config.model_type
    with unchanged(model):
        small = prune.compact(model, inputs(kind), sparse=sparse)
    batch = inputs(kind, 3, 7)
    expected = model(**batch).logits
    for each in small, prune.load_compact(model, small.state_dict()):
        torch.testing.assert_close(each(**batch).logits, expected, atol=1e-4, rtol=1e-4)
    return small


def drop_heads(layer, heads, size=8):
    weight = layer.weight.data.T if isinstance(layer, Conv1D) else layer.weight.data
    weight.unflatten(1, (-1, size))[:, heads] = 0


@pytest.mark.parametrize(
    "dead, heads, shared",
    [([0, 1], 2, 1), ([1, 2], 2, 2), ([0, 2, 3], 1, 1)],
)
def test_llama_loses_query_heads_and_the_keys_that_none_needs(dead, heads, shared, tmp_path):
    model = pretrained("llama")
    for block in model.model.layers:
        drop_heads(block.self_attn.o_proj, dead)
    small = compacted(model)
    assert small.model.layers[1].self_attn.k_proj.out_features == 8 * shared
    assert (small.config.num_attention_heads, small.config.num_key_value_heads) == (heads, shared)
    same_state(reloaded(small, tmp_path), small)
    options = {"input_ids": inputs("llama")["input_ids"], "max_new_tokens": 3, "pad_token_id": 0}
    assert small.config.use_cache and small.generate(**options).equal(model.generate(**options))


def test_a_dead_query_head_stays_if_the_groups_would_be_uneven():
    model = pretrained("llama", num_hidden_layers=1)
    drop_heads(model.model.layers[0].self_attn.o_proj, [3])
    attention = compacted(model).model.layers[0].self_attn
    assert attention.q_proj.out_features == 32 and isinstance(attention.o_proj, SelectedInputs)


def test_each_block_of_gpt2_loses_its_own_heads_and_neurons(tmp_path):
    model = pretrained("gpt2")
    first, second = model.transformer.h
    drop_heads(first.attn.c_proj, [1])
    drop_heads(second.attn.c_proj, [0, 3])
    first.mlp.c_proj.weight.data[:100] = 0
    second.mlp.c_fc.weight.data[:, :8] = 0
    second.mlp.c_fc.bias.data[:8] = 1
    small = compacted(model)
    assert [(x.attn.num_heads, x.mlp.c_fc.nf) for x in small.transformer.h] == [(3, 28), (2, 120)]
    assert "from_pretrained will refuse" in small.compaction
    with pytest.raises(RuntimeError, match="mismatch"):
        reloaded(small, tmp_path)


@pytest.mark.parametrize(
    "kind, reader, writer, width",
    [
        ("bert", "*0.attention.output.dense", "bert.encoder.layer.0.attention.self.key", 16),
        ("vit", "*0.attention.o_proj", "vit.layers.0.attention.v_proj", 16),
        ("resnet", "*1.layers.0.layer.2.*", "resnet.encoder.stages.1.layers.0.layer.1", 4),
        ("mobilenet_v1", "*layer.5.convolution", "mobilenet_v1.layer.4", 8),
    ],
)
def test_what_a_layer_does_not_read_leaves_the_layers_before_it(kind, reader, writer, width):
    model = pretrained(kind)
    for mask_key in prune.masks(model, reader):
        model.get_parameter(mask_key).data[:, :width] = 0
    assert len(next(compacted(model).get_submodule(writer).parameters())) == width


@pytest.mark.parametrize("layout", [SparseLinear, SelectedInputs])
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_from_pretrained_refuses_other_layouts(kind, layout, tmp_path):
    model = pretrained(kind, num_hidden_layers=1)
    name = "transformer.h.0.mlp.c_fc" if kind == "gpt2" else "model.layers.0.mlp.up_proj"
    weight = model.get_submodule(name).weight.data
    weight = weight.T if kind == "gpt2" else weight
    weight *= tso.NM(1, 8).project(weight) != 0 if layout is SparseLinear else torch.arange(32) > 3
    small = compacted(model, sparse=True)
    assert type(small.get_submodule(name)) is layout
    assert small.get_submodule(name).weight.equal(model.get_submodule(name).weight)
    # As release 0.1 saved it, too.
    state = {key: x for key, x in small.state_dict().items() if key != f"{name}.weight"}
    for each in small, prune.load_compact(model, state):
        with pytest.raises(RuntimeError, match="mismatch"):
            reloaded(each, tmp_path)


def test_from_pretrained_refuses_a_bias_that_the_config_lacks(tmp_path):
    config = T5Config(vocab_size=50, d_model=8, d_ff=16, num_layers=1, dense_act_fn="sigmoid")
    model = T5EncoderModel(config).eval()
    model.encoder.block[0].layer[1].DenseReluDense.wi.weight.data[:8] = 0
    small = prune.compact(model, inputs("llama"), sparse=False)
    assert small.encoder.block[0].layer[1].DenseReluDense.wo.bias.any()
    with pytest.raises(RuntimeError, match="mismatch"):
        reloaded(small, tmp_path)


class Shared(nn.Module, PyTorchModelHubMixin):
    def __init__(self):
        super().__init__()
        self.attention, self.last = Attention(), Conv1D(3, 16)

    def forward(self, x):
        return self.last(self.attention(x))


def pruned_shared():
    torch.manual_seed(0)
    model = Shared().eval()
    drop_heads(model.attention.out, [2], 4)
    model.last.weight.data[:9] = 0
    return model, torch.randn(2, 5, 16)


def test_any_from_pretrained_refuses_other_layouts(tmp_path):
    model, _ = pruned_shared()
    prune.compact(model, sparse=False).save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match=r"size mismatch for last\.weight"):
        Shared.from_pretrained(tmp_path)


def test_it_copies_pickles_and_exports_with_its_added_buffers():
    model, x = pruned_shared()
    small = prune.compact(model, x, sparse=False)
    torch.save(small, file := io.BytesIO())
    for other in [
        copy.deepcopy(small),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
        torch.export.export(small, (x,)).module(),
        prune.compact(small, x, sparse=False),
    ]:
        torch.testing.assert_close(other(x), model(x))


def test_a_saved_state_with_attributes_and_a_stand_in_weight_still_opens():
    """The file is never made again: users have others like it."""
    saved = torch.load(DATA / "compact_heads_state.pt", weights_only=True)
    assert {"attention.compact_h", "last.weight", "last.index"} <= saved["state_dict"].keys()
    model = prune.load_compact(Shared().eval(), saved["state_dict"])
    assert model.attention.h == 3
    torch.testing.assert_close(model(saved["input"]), saved["output"])


def test_conv1d_layers_need_no_example():
    model = nn.Sequential(Conv1D(12, 8), nn.GELU(), Conv1D(3, 12)).eval()
    model[0].weight.data[:, :2], model[0].bias.data[:2], model[2].weight.data[9:] = 0, 1, 0
    small, x = prune.compact(model), torch.randn(4, 8)
    assert (small[0].nf, small[2].nx) == (7, 7)
    torch.testing.assert_close(small(x), model(x))


@pytest.mark.parametrize("padding, width", [(0, 3), (1, 4)])
def test_dead_and_constant_channels_go_through_a_depthwise_convolution(padding, width):
    torch.manual_seed(0)
    expand, depthwise = nn.Conv2d(3, 8, 1), nn.Conv2d(8, 8, 3, padding=padding, groups=8)
    model = nn.Sequential(expand, nn.ReLU6(), depthwise, nn.BatchNorm2d(8), nn.Conv2d(8, 2, 1))
    expand.weight.data[:2], expand.bias.data[:2] = 0, torch.tensor([1.0, -1.0])
    depthwise.weight.data[2] = model[3].weight.data[3] = model[4].weight.data[:, 4] = 0
    model[3].bias.data[:] = 0.5
    small, x = prune.compact(model.eval()), torch.randn(2, 3, 6, 6)
    assert small[2].groups == small[2].in_channels == small[0].out_channels == width
    torch.testing.assert_close(small(x), model(x))


def test_a_small_example_does_not_make_a_padded_channel_look_constant():
    depthwise = nn.Conv2d(4, 4, 3, padding=1, groups=4)
    model = nn.Sequential(nn.Conv2d(3, 4, 1), depthwise, nn.Conv2d(4, 2, 1)).eval()
    model[0].weight.data[0] = 0
    small, x = prune.compact(model, torch.randn(2, 3, 1, 1)), torch.randn(2, 3, 5, 5)
    torch.testing.assert_close(small(x), model(x))


@pytest.mark.parametrize("over_time, width", [("mean", 3), ("amax", 3), ("sum", 4), ("softmax", 4)])
def test_a_value_that_depends_on_the_length_is_not_a_constant(over_time, width):
    def wiring(m, x):
        return m.b(getattr(m.a(x), over_time)(1))

    model = Wired(wiring, a=nn.Linear(3, 4), b=nn.Linear(4, 2)).eval()
    model.a.weight.data[0] = 0
    small, x = prune.compact(model, torch.randn(2, 5, 3)), torch.randn(2, 9, 3)
    assert small.a.out_features == width
    torch.testing.assert_close(small(x), model(x))


def test_a_made_up_input_stands_in_for_an_example_that_cannot_be_followed():
    model, x = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 2)), torch.randn(3, 4).to_sparse()
    model[1].weight.data[:, 0] = 0
    small = prune.compact(model, x)
    assert small[0].out_features == 7
    torch.testing.assert_close(small(x), model(x))


def test_an_example_does_not_remove_what_training_uses():
    def wiring(m, x):
        return (m.b(h := m.a(x)), h.sum())[m.training]

    model = Wired(wiring, a=nn.Linear(4, 8), b=nn.Linear(8, 2))
    model.b.weight.data[:, 0] = 0
    assert prune.compact(model, torch.randn(3, 4)).a.out_features == 8


class TF32(TorchDispatchMode):
    """Convolutions whose operands keep 10 bits of mantissa, as cuDNN's do by default."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.convolution.default:
            parts = map(torch.frexp, args[:2])
            args = (*(torch.ldexp((m * 2048).round() / 2048, e) for m, e in parts), *args[2:])
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("faulty", [False, True])
def test_the_check_allows_for_tf32_and_for_no_more(faulty):
    torch.manual_seed(0)
    convs = [nn.Conv2d(24, 24, 3, padding=1) for _ in range(12)]
    norms = [nn.BatchNorm2d(24, momentum=None) for _ in convs]
    body = nn.Sequential(
        *(m for pair in zip(convs, norms, strict=True) for m in (*pair, nn.ReLU()))
    )
    for conv in convs[1:]:
        conv.weight.data[:, :4] = 0
    x = torch.randn(4, 24, 6, 6)
    body(x)
    model = Wired(lambda m, x: m.body(x) / m.body[0].out_channels ** faulty, body=body).eval()
    with TF32():
        if faulty:
            small = prune.compact(model, x)
            assert small.body[0].out_channels == 24 and "with these widths" in small.compaction
        else:
            gap = (prune.compact(model, x)(x) - model(x)).norm() / model(x).norm()
            assert torch.finfo().eps ** 0.5 < gap < 0.01
