"""Work in blocks gives the exact selection, in few kernels and little memory."""

import contextlib
import copy
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsparse_opt as tso
from benchmarks.training.kernels import as_on_an_accelerator, ramping, step_cost
from tests.guards import counting, device_guard
from tests.optim.constrained.training import Interrupt, adam, push, support
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.optim import Constrained
from torchsparse_opt.optim.constrained.masks import blocks, stacks

SHAPES = [(600, 500), (7, 9), (20, 30, 3, 3), (1, 40), (200, 200)]
TENTH = tso.TopK(sparsity=0.9)
OWN_BUDGETS = [(TENTH, "tensor"), (tso.NM(2, 4), "global")]
VALUES = {
    "normal": torch.randn,
    "few values": lambda shape: torch.randint(1, 200, shape).float(),
    "all equal": torch.ones,
    "mostly zero": lambda shape: torch.randn(shape) * (torch.rand(shape) < 0.05),
    "sorted": lambda shape: torch.randn(shape).abs().flatten().sort().values.view(shape),
    "bfloat16": lambda shape: torch.randn(shape, dtype=torch.bfloat16),
}


@contextlib.contextmanager
def in_several_device_blocks():
    with as_on_an_accelerator(), mock.patch.object(blocks, "_DEVICE_BLOCKS", (50_000, 100_000)):
        yield


PATHS = {"host": contextlib.nullcontext, "accelerator": in_several_device_blocks}


@pytest.mark.parametrize("limits", [blocks._DEVICE_BLOCKS, (1 << 12, 1 << 24)])
@pytest.mark.parametrize(("constraint", "scope"), [(TENTH, "global"), *OWN_BUDGETS], ids=str)
def test_kernels_and_syncs_on_48_tensors(limits, constraint, scope, monkeypatch):
    monkeypatch.setattr(blocks, "_DEVICE_BLOCKS", limits)  # the second as for a larger model
    optimizer = ramping(constraint, 64, scope=scope)
    plain, selecting = step_cost(optimizer), step_cost(optimizer)
    assert 0 < plain.kernels <= 8 and plain.syncs == 0
    assert plain.kernels < selecting.kernels <= 400 and 0 < selecting.syncs <= 5


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize("draw", VALUES.values(), ids=VALUES)
@pytest.mark.parametrize("k", [20_000, 345_000])
@pytest.mark.filterwarnings("ignore:the budget has left no weights")  # in a tensor of zeros
def test_a_large_selection_is_that_of_a_stable_sort_in_each_tensor(path, draw, k):
    model = nn.ParameterList(draw(shape) for shape in SHAPES)
    model[2].data = model[2].data.to(memory_format=torch.channels_last)
    before = [param.detach().flatten().clone() for param in model]
    for param in model:
        param.grad = torch.ones_like(param)
    with path(), device_guard():
        Constrained(torch.optim.SGD(model.parameters(), 0), k).step()
    counts = [int(param.count_nonzero()) for param in model]
    assert sum(counts) == min(k, sum(int(flat.count_nonzero()) for flat in before))
    for param, flat, count in zip(model, before, counts, strict=True):
        best = flat.abs().argsort(descending=True, stable=True)[:count]
        assert torch.equal(param.flatten(), torch.zeros_like(flat).index_copy_(0, best, flat[best]))
        assert count or not flat.any()


@pytest.mark.parametrize(("constraint", "scope"), OWN_BUDGETS, ids=str)
@pytest.mark.parametrize("tied", [False, True], ids=["distinct", "tied scores"])
def test_stacked_tensors_get_the_supports_that_they_get_alone(constraint, scope, tied):
    def supports(path):
        torch.manual_seed(0)
        layers = [nn.Linear(30, 20) for _ in range(5)]
        layers += [kind(6, 6, 3) for kind in (nn.Conv2d, nn.ConvTranspose2d) * 2]
        model, history = nn.ModuleList(layers).double(), []
        for layer in model if tied else ():
            layer.weight.data.sign_()
        layers[1].weight.data[:, 4:] = 0  # its ramp starts lower
        inner = (
            torch.optim.SGD(model.parameters(), 0) if tied else torch.optim.Adam(model.parameters())
        )
        optimizer = Constrained(inner, constraint, total_steps=8, scope=scope, model=model)
        for step in range(8):
            with path(), counting() if step == 1 else contextlib.nullcontext() as counts:
                push(model, optimizer)
            history.append(torch.cat([layer.weight.flatten() != 0 for layer in model]))
            if counts:
                kernels.append(counts.kernels)
        assert optimizer.budget_met
        return torch.stack(history)

    kernels = []
    assert torch.equal(*map(supports, PATHS.values()))
    assert kernels[1] < kernels[0]  # so the second path did stack them


@pytest.mark.parametrize(("constraint", "scope"), OWN_BUDGETS, ids=str)
def test_tensors_that_are_too_many_for_one_stack(constraint, scope):
    shape = stacks.MAX_STACK_ENTRIES // 3000 + 1, 1000  # two fit
    model = nn.ParameterList(torch.randn(shape, dtype=torch.float64) for _ in range(3))
    expected = [constraint.project(param.detach()) for param in model]
    for param in model:
        param.grad = torch.ones_like(param)
    with as_on_an_accelerator():
        Constrained(torch.optim.SGD(model.parameters(), 0), constraint, scope=scope).step()
    assert all(map(torch.equal, model, expected))


@pytest.mark.parametrize("constraint", [tso.TopK(sparsity=0.8, lower=-1), tso.NM(2, 4)], ids=repr)
def test_both_paths_train_alike(constraint):
    ends = []
    for path in PATHS.values():
        torch.manual_seed(0)
        model = nn.ParameterList(torch.randn(shape).double() for shape in SHAPES)
        with path():
            push(model, adam(model.parameters(), constraint, total_steps=6), 6)
        ends.append(list(model))
    torch.testing.assert_close(*ends, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "constraint", [tso.TopK(sparsity=0.8), tso.NM(2, 4), tso.Groups(sparsity=0.5, dim=0)], ids=repr
)
def test_a_model_on_a_device_has_its_average_on_the_host(constraint):
    model = nn.Sequential(nn.Linear(300, 200), nn.Linear(200, 100))
    average = copy.deepcopy(model)
    with SimulatedDevice():
        for layer in model:
            layer.weight, layer.bias = (nn.Parameter(p.data.to("cuda")) for p in layer.parameters())
        sgd = torch.optim.SGD(model.parameters(), 0.01, foreach=False)
        optimizer = Constrained(sgd, constraint, model=model, floor=0.1, total_steps=10)
        push(model, optimizer, 3)
        optimizer.project(average)
        optimizer.finish()
        assert optimizer.budget_met and torch.equal(support(model).cpu(), support(average))


def test_a_large_selection_makes_nothing_larger_than_a_byte_for_each_weight():
    class Largest(TorchDispatchMode):
        bytes = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if not func.is_view and not func._schema.is_mutable:
                sizes = (x.nbytes for x in tree_leaves(result) if torch.is_tensor(x))
                self.bytes = max([self.bytes, *sizes])
            return result

    model = nn.ParameterList([torch.randn(2400, 1000)])
    optimizer = Constrained(torch.optim.AdamW(model.parameters(), fused=True), 10**5, interval=1)
    push(model, optimizer)
    with Largest() as largest:
        optimizer.step()
    assert largest.bytes == 2400 * 1000


def test_on_a_device_a_selection_and_a_count_take_under_two_bytes_a_weight(monkeypatch):
    monkeypatch.setattr(blocks, "_DEVICE_BLOCKS", (1 << 14, 1 << 15))  # as in a far larger model
    with SimulatedDevice() as device:
        model = nn.ParameterList(torch.randn(512, 1024, device="cuda") for _ in range(4))
        push(model, optimizer := adam(model.parameters(), TENTH, interval=1))
        optimizer.optimizer.step, before = lambda: None, device.allocated
        device.reset_peak()
        optimizer.step()
        assert optimizer.budget_met and device.peak - before < 2 * 2**21


@pytest.mark.parametrize("scope", ["global", "tensor"])
def test_a_selection_runs_under_deterministic_algorithms(scope, device):
    model = nn.ParameterList(torch.randn(300, 400) for _ in range(2)).to(device)
    torch.use_deterministic_algorithms(True)
    try:
        with mock.patch.object(torch.Tensor, "kthvalue", side_effect=AssertionError):  # torch 2.6
            push(model, adam(model.parameters(), TENTH, scope=scope))
    finally:
        torch.use_deterministic_algorithms(False)
    assert support(model).sum() == 24_000


def test_an_interrupt_between_two_blocks_leaves_the_model_within_the_budget():
    model = nn.ParameterList([torch.randn(300, 300) * scale for scale in (0.1, 1)])
    optimizer = Constrained(torch.optim.SGD(model.parameters(), 1), 100_000, interval=1)
    push(model, optimizer)
    model[0].grad *= 100  # the first tensor is about to gain what the second loses

    def reaches_the_second(function, args):  # once the first has its new support
        return function is torch.div and args[0].data_ptr() == model[1].data_ptr()

    with Interrupt(reaches_the_second), pytest.raises(KeyboardInterrupt):
        optimizer.step()
    assert optimizer.budget_met


def test_an_interrupted_selection_takes_the_restored_weights_out_again():
    model = nn.ParameterList([torch.randn(30, 30)])
    optimizer = Constrained(torch.optim.SGD(model.parameters(), 0.1), 100, interval=1)
    push(model, optimizer)
    before = support(model)
    with (
        Interrupt(lambda function, _: function.__name__ == "topk"),
        pytest.raises(KeyboardInterrupt),
    ):
        optimizer.step()
    assert torch.equal(support(model), before)
