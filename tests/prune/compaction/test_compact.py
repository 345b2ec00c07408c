import copy
import io
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations

from tests.guards import device_guard
from tests.prune.models import Tagger, Wired, mlp, sentences, unchanged
from torchsparse_opt import prune
from torchsparse_opt.prune.compaction.modules import SelectedInputs, SparseLinear

DATA = Path(__file__).parent / "data"
X = torch.randn(5, 8, generator=torch.Generator().manual_seed(0))


def zero(layer, rows=(), columns=()):
    with torch.no_grad():
        layer.weight[list(rows)] = 0
        layer.weight[:, list(columns)] = 0
    return layer


def linear(rows=(), columns=(), **options):
    return zero(nn.Linear(8, 8, **options), rows, columns)


def compacted(model, x=X, **options):
    with unchanged(model.eval()):
        small = prune.compact(model, **{"sparse": False} | options)
    torch.testing.assert_close(small(x), model(x))
    return small


def norm(kind, width):
    module = kind(width)
    for tensor in (module.weight, module.bias, module.running_mean, module.running_var):
        tensor.data.uniform_(0.5, 1.5)
    return module


def convnet():
    return nn.Sequential(
        *(nn.Conv2d(3, 6, 3, padding=1), nn.BatchNorm2d(6), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(24, 32), nn.Tanh(), nn.Linear(32, 16)),
    )


def pruned_convnet():
    torch.manual_seed(0)
    model = convnet()
    model[1] = norm(nn.BatchNorm2d, 6)
    zero(model[0], rows=[1], columns=[2])
    zero(model[5], rows=[3], columns=range(16, 20))
    model[7].weight.data *= torch.rand(16, 32) < 0.08
    return model.eval(), torch.randn(2, 3, 4, 4)


def test_unused_constant_and_orphaned_neurons_go_and_so_do_inputs():
    model = nn.Sequential(
        linear(rows=[0], columns=[5, 6, 7]),
        *(norm(nn.BatchNorm1d, 8), nn.GELU(), nn.Dropout()),
        linear(columns=[1], bias=False),
        nn.Sigmoid(),
        linear(columns=[5]),
    )
    model[4].weight.data[[0, 1, 2, 3, 4, 6, 7], 2] = 0  # feeds only the unused neuron 5
    small = compacted(model)
    assert small[0].layer.weight.shape == (5, 5) and small[1].num_features == 5
    assert small[4].weight.shape == (7, 5) and small[6].in_features == 7
    assert "5×5 gathered" in small.compaction and "left" not in small.compaction


def test_channels_go_through_norms_pools_and_flattening():
    model, x = pruned_convnet()
    small = compacted(model, x)
    assert small[0].layer.weight.shape == (4, 2, 3, 3) and small[5].in_features == 16


@pytest.mark.parametrize(
    "mode, bias, width", [("zeros", 1.0, 4), ("zeros", -1.0, 3), ("reflect", 1.0, 3)]
)
def test_a_constant_channel_stays_where_zero_padding_shows_it(mode, bias, width):
    first = zero(nn.Conv1d(2, 4, 3), rows=[0])
    first.bias.data[0] = bias
    model = nn.Sequential(first, nn.ReLU(), nn.Conv1d(4, 2, 3, padding=1, padding_mode=mode))
    small = compacted(model, torch.randn(3, 2, 9))
    assert small[0].out_channels == width
    assert ("cannot be folded" in small.compaction) == (width == 4)


@pytest.mark.parametrize(
    "flatten, width",
    [
        (lambda h: h.view(h.size(0), -1), 3),
        (lambda h: h.reshape(h.shape[0], -1), 3),
        (lambda h: torch.flatten(F.avg_pool1d(h, 1), 1), 3),
        (lambda h: F.avg_pool1d(h, 3, 1, 1).flatten(1), 4),
        (lambda h: h.view(-1, 20), 4),
        (lambda h: h.flatten(1) / h.shape[1], 4),
    ],
)
def test_ways_to_flatten(flatten, width):
    conv = zero(nn.Conv1d(2, 4, 3), rows=[1])
    model = Wired(lambda m, x: m.fc(flatten(m.conv(x))), conv=conv, fc=nn.Linear(20, 2))
    assert compacted(model, torch.randn(3, 2, 7)).conv.out_channels == width


@pytest.mark.parametrize(
    "wiring, width",
    [
        (lambda m, x: m.c(F.silu(m.a(x)) * m.b(x)), 6),
        (lambda m, x: m.c(0.5 * (h := m.a(x)) * (1 + torch.tanh(h**3))), 6),
        (lambda m, x: m.c(h := m.a(x).relu()) + m.b(h), 7),
        (lambda m, x: (h := m.a(x), h.relu_(), m.c(h))[2], 6),
        (lambda m, x: m.c(m.a(x) + x), 8),
        (lambda m, x: m.c(m.a(x).softmax(1)), 8),
        (lambda m, x: m.c(h := m.a(x)) + h, 8),
        (lambda m, x: m.c(m.a(x)) + m.c(x), 8),
        (lambda m, x: m.c(m.a(x)) + m.a.bias, 8),
        (lambda m, x: (m.c(h := m.a(x)), h.sum())[m.training], 8),
        (lambda m, x: m.c(m.a(x)) if x.sum() > -99 else x, 8),
    ],
)
def test_neurons_go_only_where_the_dataflow_is_proved(wiring, width, caplog):
    model = Wired(wiring, a=linear(rows=[0]), b=linear(rows=[0]), c=linear(columns=[1]))
    small = compacted(model)
    assert small.a.out_features == width
    assert ("left 1 constant outputs of a" in small.compaction) == (width == 8)
    assert ("left 1 constant outputs of a" in caplog.text) == (width == 8)


def test_code_that_branches_on_its_input_needs_an_example():
    def wiring(self, x):
        return self.b(self.norm(self.a(x / 255 if x.max() > 9 else x)).relu())

    model = Wired(wiring, a=linear(rows=[0]), norm=norm(nn.BatchNorm1d, 8), b=linear(columns=[1]))
    assert "pass example=" in compacted(model).compaction
    assert compacted(model, example=X).a.out_features == 6


@pytest.mark.parametrize("example", [X, None])
def test_code_that_computes_with_a_width_keeps_it(example):
    model = Wired(lambda m, x: m.b(m.a(x)) / m.a.out_features, a=linear(rows=[0]), b=linear())
    assert "computes with these widths" in compacted(model, example=example).compaction


def test_the_hidden_units_of_torchs_transformer_layer():
    model, (ids, _) = Tagger(), sentences()
    zero(model.block.linear2, columns=range(10))
    zero(model.block.self_attn.out_proj, columns=[0])
    with torch.no_grad():
        small = compacted(model, ids)
    assert small.block.linear1.out_features == 6
    assert "left block.self_attn.out_proj as it was" in small.compaction


def test_tied_hooked_and_parametrized_layers_are_left_and_masks_are_applied():
    model = nn.Sequential(*(linear(columns=[1, 2]) for _ in range(5)))
    model[1].weight = model[0].weight
    model[2].register_forward_hook(lambda module, args, output: output.roll(1, 1))
    parametrizations.weight_norm(model[3])
    prune.attach_masks(model, "4")
    small = compacted(model)
    assert small[0].weight is small[1].weight and isinstance(small[4], SelectedInputs)
    assert all(word in small.compaction for word in ("shared", "hooks", "parametrized"))


def test_a_compacted_model_can_be_pruned_and_compacted_again():
    model, x = pruned_convnet()
    small = compacted(model, x)
    zero(small[0].layer, columns=[0])
    smaller = compacted(small, x)
    assert smaller[0].weight.any((0, 2, 3)).tolist() == [False, True, False]
    torch.testing.assert_close(prune.load_compact(model, smaller.state_dict())(x), small(x))


def test_an_emptied_network_still_runs():
    model = nn.Sequential(linear(rows=range(8)), nn.ReLU(), linear(rows=range(8)))
    assert compacted(model)[2].in_features == 1
    compacted(model, sparse=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_the_sparse_layout_computes_and_trains_as_a_linear(dtype, device):
    dense = mlp(32, 16)[0].to(device, dtype)
    dense.weight.data *= torch.rand(16, 32, device=device) < 0.08
    x = torch.randn(2, 3, 32).to(device, dtype)
    with device_guard():
        small = prune.compact(dense, sparse=True)
        small(x).sum().backward()
    assert isinstance(small, SparseLinear) and small.weight.equal(dense.weight)
    room = 8 * torch.finfo(dtype).eps
    for part in (x, x[0, 0], x[:0]):
        torch.testing.assert_close(small(part), dense(part), atol=room, rtol=room)
    dense(x).sum().backward()
    expected = dense.weight.grad[dense.weight != 0]
    torch.testing.assert_close(small.values.grad, expected, atol=room, rtol=room)
    with pytest.raises(AssertionError, match="wrong width"):
        small(x.view(-1, 64))


@pytest.mark.filterwarnings("ignore:The given buffer is not writable")  # in torch.export.load, 2.11
def test_it_copies_saves_reloads_and_exports():
    model, x = pruned_convnet()
    model[5].weight.data *= torch.rand(32, 24) < 0.05
    small = compacted(model, x, sparse=True)
    assert {SelectedInputs, SparseLinear} <= set(map(type, small))

    def reloaded(save, load, value):
        save(value, file := io.BytesIO())
        return load(io.BytesIO(file.getvalue()))

    state = reloaded(torch.save, torch.load, small.state_dict())
    program = torch.export.export(small, (x,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    x = torch.randn(7, 3, 4, 4)
    for other in [
        copy.deepcopy(small),
        prune.load_compact(convnet().eval(), state),
        reloaded(torch.save, lambda file: torch.load(file, weights_only=False), small),
        reloaded(torch.export.save, torch.export.load, program).module(),
    ]:
        torch.testing.assert_close(other(x), model(x))
    with pytest.raises(RuntimeError, match="Missing key"):
        prune.load_compact(convnet(), {k: v for k, v in state.items() if k != "1.bias"})


def test_models_saved_by_release_0_1_still_open():
    """The two files are never made again: users have others like them."""
    saved = torch.load(DATA / "compact_0.1_state.pt", weights_only=True)
    whole = torch.load(DATA / "compact_0.1_model.pt", weights_only=False)
    for model in (whole, prune.load_compact(convnet().eval(), saved["state_dict"])):
        assert {SelectedInputs, SparseLinear} <= set(map(type, model))
        torch.testing.assert_close(model(saved["input"]), saved["output"])


def test_a_sparse_layer_in_bfloat16_trains(device):
    dense, x = (
        nn.Linear(32, 16).to(device, torch.bfloat16),
        torch.randn(4, 32).to(device).bfloat16(),
    )
    dense.weight.data = dense.weight.data * (torch.rand(16, 32).to(device) < 0.08)
    small = prune.compact(dense, sparse=True)
    for model in dense, small:
        (output := model(x)).sum().backward()
    assert output.dtype == torch.bfloat16
    torch.testing.assert_close(small.values.grad, dense.weight.grad[dense.weight != 0])


def test_a_failing_cut_is_not_tried_again_for_attributes_that_nothing_reads():
    def passes(**attributes):
        calls = []

        def wiring(m, x):
            calls.append(None)
            return m.b(m.a(x).view(-1, 8))

        model = Wired(wiring, a=linear(), b=linear(columns=[0]))
        vars(model).update(attributes)
        assert compacted(model, example=X).a.out_features == 8
        return len(calls)

    # One pass in each mode for each attribute, and not one for each of their 32 combinations.
    assert passes(**dict.fromkeys("vwxyz", 8)) <= passes() + 2 * 5


@pytest.mark.parametrize("width, dead, left", [(16, 1, 16), (24, 5, 20), (16, 6, 10), (32, 15, 20)])
def test_channels_stay_a_multiple_of_four_unless_few_are_left(width, dead, left):
    first = zero(nn.Conv2d(3, width, 3, bias=False), rows=list(range(dead)))
    model = nn.Sequential(first, nn.ReLU(), nn.Conv2d(width, 4, 3))
    assert compacted(model, torch.randn(2, 3, 8, 8))[0].out_channels == left
