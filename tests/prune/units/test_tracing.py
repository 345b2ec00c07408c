from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.prune.architectures import Attention, residual_network
from tests.prune.models import Wired, unchanged
from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.units.groups import Axis
from torchsparse_opt.prune.units.runs import Run
from torchsparse_opt.prune.units.surgery import cut, disconnect, shallow_copy
from torchsparse_opt.prune.units.tracing import Dataflow


def trace(model, x):
    with unchanged(model.eval()):
        return Dataflow(model, [Run(CalibrationBatch((x,), {}, None))])


def assert_cuts_as_it_disconnects(model, groups, x):
    selection = {group: torch.arange(group.size.units) % 2 == 1 for group in groups}
    small, masked = shallow_copy(model), shallow_copy(model)
    with unchanged(model), torch.no_grad():
        cut(small, selection)
        disconnect(masked, selection)
    torch.testing.assert_close(small(x), masked(x))


@dataclass
class Output:
    logits: torch.Tensor
    features: torch.Tensor


def overwritten(m, x):
    h = m.a(x)
    h[..., 0] = x[..., 0]
    return m.c(h)


def accumulated(m, x):
    total = torch.zeros(2, 3, 16)
    total[..., :8] += m.a(x)
    return m.wide(total) + m.c(x)


@pytest.mark.parametrize(
    "wiring, sizes",
    [
        (lambda m, x: m.c(F.silu(m.a(x)) * m.b(x)), [8]),
        (lambda m, x: m.c(m.a(x).mul_(x.mean(-1, keepdim=True)).relu_()), [8]),
        (lambda m, x: m.c(m.a(x) * m.gain.float()[None]), [8]),
        (lambda m, x: m.c(m.a(x).softmax(1).transpose(0, 1).sum(0)), [8]),
        (lambda m, x: m.c(m.a(x)[torch.arange(2), torch.tensor([2, 0])]), [8]),
        (lambda m, x: m.wide(torch.cat([m.a(x), m.b(x)], -1)), [8, 8]),
        (lambda m, x: m.wide(torch.cat([x, m.b(x)], -1)), [8]),
        (lambda m, x: m.c(m.a(x)) + m.c(m.a(-x)), [8]),
        (lambda m, x: m.c(m.a(x)) + m.c(x), []),
        (lambda m, x: m.c(m.a(x) + x), []),
        (lambda m, x: m.c(m.a(x) * torch.arange(8)), []),
        (lambda m, x: m.c(m.a(x) * m.gain) + m.gain.sum(), []),
        (lambda m, x: m.c(m.a(x)) + m.a.weight[0], []),
        (lambda m, x: m.c(m.a(x).softmax(-1)), []),
        (lambda m, x: m.c(F.layer_norm(m.a(x), [8])), []),
        (lambda m, x: m.c(F.normalize(m.a(x), dim=-1)), []),
        (lambda m, x: m.c(F.avg_pool1d(m.a(x), 3, 1, 1)), []),
        (lambda m, x: m.c(m.a(x).sort().values), []),
        (lambda m, x: m.c(h) if (h := m.a(x)).max() > -9 else x, []),
        (lambda m, x: {"out": [m.c(h := m.a(x)), h]}, []),
        (lambda m, x: Output(m.c(h := m.a(x)), h), []),
        (overwritten, [7]),
        (accumulated, []),
    ],
)
def test_units_are_found_only_where_each_goes_its_own_way(wiring, sizes):
    layers = {name: nn.Linear(8, 8) for name in "abc"} | {"wide": nn.Linear(16, 8)}
    model = Wired(wiring, **{k: x for k, x in layers.items() if k in wiring.__code__.co_names})
    model.gain, x = nn.Parameter(torch.randn(8)), torch.randn(2, 3, 8)
    groups = trace(model, x).groups
    assert [group.size.units for group in groups] == sizes
    if groups:
        assert_cuts_as_it_disconnects(model, groups, x)


@pytest.mark.parametrize(
    "between, units",
    [
        ([nn.BatchNorm2d(8), nn.PReLU(8), nn.MaxPool2d(2), nn.Upsample(scale_factor=2)], 8),
        ([nn.ZeroPad2d(1), nn.Conv2d(8, 8, 3, groups=8), nn.Hardswish()], 8),
        ([nn.Conv2d(8, 8, 3, groups=4, padding=1, padding_mode="reflect")], 4),
        ([nn.Conv2d(8, 16, 1, groups=8), nn.Conv2d(16, 8, 1, groups=8)], 8),
        ([nn.GroupNorm(2, 8), nn.Mish()], 2),
        ([nn.GLU(1), nn.Conv2d(4, 8, 1, groups=4)], 4),
    ],
)
def test_channels_pass_through_what_treats_them_apart(between, units):
    model = nn.Sequential(nn.Conv2d(3, 8, 1), *between, nn.Flatten(), nn.Linear(8 * 16, 2))
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.5)
    x = torch.randn(2, 3, 4, 4)
    (group,) = trace(model, x).groups
    assert (group.kind, group.size.units) == ("channels", units)
    assert_cuts_as_it_disconnects(model, [group], x)


def test_a_residual_stream_is_one_group_of_all_its_writers_and_readers():
    model, x = residual_network(), torch.randn(2, 3, 5, 5)
    stream, *inner = groups = trace(model, x).groups
    assert stream.kind == "residual" and [group.kind for group in inner] == ["channels"] * 2
    assert [layer.name for layer in stream.writers] == ["0", "3.3", "4.3"]
    assert [layer.name for layer in stream.readers] == ["3.0", "4.0", "7"]
    assert_cuts_as_it_disconnects(model, groups, x)


@pytest.mark.parametrize("fused_kernel", [True, False])
def test_the_products_of_attention_gather_rows_into_heads(fused_kernel):
    (group,) = trace(Attention(12, 3, fused_kernel), torch.randn(2, 5, 12)).groups
    heads = torch.arange(3).repeat_interleave(4)
    assert group.kind == "heads" and group.axes[Axis("out.weight", 1)].equal(heads)
    # The rows of keys and values belong to the heads' parents, which are numbered after them.
    assert group.axes[Axis("qkv.weight", 0)].equal(torch.cat([heads, heads + 3, heads + 3]))


def test_units_stay_if_a_layer_that_did_not_run_may_read_them():
    def wiring(m, x):
        return m.b(m.a(x)) if x.sum() > 0 else m.c(m.a(x))

    model = Wired(wiring, a=nn.Linear(4, 8), b=nn.Linear(8, 2), c=nn.Linear(8, 2))
    flow = trace(model, torch.ones(3, 4))
    assert not flow.groups and "c does not run" in flow.obstacle(flow.layers[0])
