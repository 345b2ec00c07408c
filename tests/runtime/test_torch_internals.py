"""Each private name of torch that we use still does what we take it to do."""

import ast
import copy
import pickle
import re
import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.overrides import TorchFunctionMode

from torchsparse_opt.runtime import torch_internals as internals

SOURCE = Path(internals.__file__)
CPU = torch.device("cpu")


class Functions(TorchFunctionMode):
    """Notes the torch functions that are called, and those inside attention."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.seen.append(func)
        if func is F.multi_head_attention_forward:
            with self:
                return internals.redispatch(func, types, args, kwargs or {})
        return func(*args, **(kwargs or {}))


@pytest.fixture
def process_group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_every_name_is_tested_here():
    names = []
    for node in ast.parse(SOURCE.read_text("utf-8")).body:
        if isinstance(node, ast.Assign):
            names.append(node.targets[0].id)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
    used = set(re.findall(r"internals\.(\w+)", Path(__file__).read_text("utf-8")))
    assert len(names) > 20
    assert {name for name in names if not name.startswith("_")} - used == set()


def test_no_other_module_reaches_into_torch():
    taken = re.findall(r"""[."}](_[a-z]\w{4,})""", SOURCE.read_text("utf-8"))
    # `_values` and the like are also names of our own, on `self`.
    private = rf"""\btorch(\.\w+)*\._[a-zA-Z]|(?<!self)[."]({"|".join(taken)})\b"""
    files = set(SOURCE.parents[1].rglob("*.py")) - {SOURCE}
    found = {file.name: re.search(private, file.read_text("utf-8")) for file in sorted(files)}
    assert {name: match[0] for name, match in found.items() if match} == {}


def test_a_modules_other_tensors_follow_its_parent():
    class Holder(internals.ConvertsAttributes):
        def convert(self, function):
            self.table = function(self.table)

    holder = Holder()
    holder.table, holder.bias = torch.ones(2), nn.Parameter(torch.ones(2))
    nn.Sequential(holder).double()
    assert holder.table.dtype == holder.bias.dtype == torch.float64


def test_nested_containers():
    x = torch.ones(1)
    tree = OrderedDict(a=(x, 2), b=[None])
    leaves, spec = internals.tree_flatten(tree)
    assert leaves == internals.tree_leaves(tree) == [x, 2, None]
    assert isinstance(spec, internals.TreeSpec) and spec.unflatten(leaves) == tree
    assert internals.tree_map_only(torch.Tensor, len, tree) == {"a": (1, 2), "b": [None]}
    (key, index), leaf = internals.tree_leaves_with_path(tree)[1]
    assert (key.key, index.idx, leaf) == ("a", 1, 2)


def test_operations_on_lists():
    xs = [torch.zeros(2), torch.zeros(1)]
    internals.foreach_copy_(xs, [torch.tensor([True, False]), torch.tensor([True])])
    internals.foreach_add_(xs, [1.0, -3.0])
    internals.foreach_mul_(xs, 6)
    internals.foreach_div_(xs, [torch.tensor(2.0), torch.tensor(4.0)])
    assert [x.tolist() for x in xs] == [[6, 3], [-3]]
    assert list(internals.foreach_norm(xs, 1)) == [9, 3]
    assert list(internals.foreach_norm(xs, torch.inf)) == [6, 3]
    ends = [torch.tensor([0.1, 0.7]), torch.tensor([0.3])]
    internals.foreach_lerp_(xs, ends, [torch.tensor([0.0, 1]), torch.ones(1)])
    assert (xs[0][0], xs[0][1], xs[1]) == (6, ends[0][1], ends[1])  # exact at both ends


def test_a_dispatch_mode_sees_operators_with_their_schemas():
    seen = []

    class Operators(internals.TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append((internals.argument_names(func), internals.is_mutating(func)))
            return func(*args, **(kwargs or {}))

    x = torch.ones(2, 2)
    with Operators():
        (x @ x).relu_()
    assert seen == [(["self", "mat2"], False), (["self"], True)]


@pytest.mark.usefixtures("fresh_compiler")
def test_dispatch_modes_that_overlap_in_threads_leave_the_compiler_on():
    first, second = internals.TorchDispatchMode(), internals.TorchDispatchMode()
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        other.submit(second.__exit__, None, None, None).result()
    assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()
    assert torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")(
        torch.zeros(())
    )


def test_a_function_mode_can_be_suspended():
    x = torch.ones(1)
    with Functions() as mode:
        with internals.DisableTorchFunction():
            torch.sin(x)
        torch.cos(x)
    assert mode.seen == [torch.cos]


@pytest.mark.parametrize("older", [False, True])
def test_a_function_mode_sees_the_projections_inside_attention(older, monkeypatch):
    if older:
        monkeypatch.delattr(torch.overrides, "redispatch_function", raising=False)
    attention, x = nn.MultiheadAttention(4, 2), torch.randn(3, 1, 4)
    with Functions() as mode:
        output = attention(x, x, x)
    assert mode.seen.count(F.multi_head_attention_forward) == 1
    assert mode.seen.count(F.linear) == 2
    torch.testing.assert_close(output, attention(x, x, x))


def test_an_assertion_survives_tracing():
    def checked(x):
        internals.traceable_assert(x.shape[0] == 2, "wrong width")
        return x

    traced = torch.fx.symbolic_trace(checked)
    traced(torch.ones(2))
    with pytest.raises(AssertionError, match="wrong width"):
        traced(torch.ones(3))


def test_a_write_through_a_view_raises_the_version():
    x = torch.zeros(2)
    before = internals.version(x)
    x.sum()
    assert internals.version(x) == before
    x[1:].add_(1)
    assert internals.version(x) > before


def test_repeated_sparse_entries_are_read_as_stored():
    X = torch.sparse_coo_tensor([[1, 1], [0, 0]], [2.0, 3.0], (2, 2), check_invariants=True)
    assert [part.tolist() for part in internals.coo_entries(X)] == [[[1, 1], [0, 0]], [2, 3]]


def test_the_gradient_of_an_embedding_bag_is_autograds():
    table, slope, weights = torch.randn(5, 3), torch.randn(2, 3), torch.randn(3).requires_grad_()
    indices, offsets, bags = map(torch.tensor, ([4, 1, 4], [0, 2], [0, 0, 1]))
    F.embedding_bag(indices, table, offsets, mode="sum", per_sample_weights=weights).backward(slope)
    found = internals.embedding_bag_weight_gradient(slope, table, indices, offsets, bags)
    torch.testing.assert_close(found, weights.grad)


def test_a_lowered_precision_is_noticed():
    before = torch.get_float32_matmul_precision()
    try:
        for setting, rounded in [("medium", True), ("high", True), ("highest", False)]:
            torch.set_float32_matmul_precision(setting)
            for device in (CPU, torch.device("cuda")):
                assert (internals.matmul_precision(device) in ("tf32", "bf16")) == rounded
    finally:
        torch.set_float32_matmul_precision(before)


def test_a_modules_own_tensors_can_be_replaced():
    module, other = nn.BatchNorm1d(2), torch.ones(5)
    assert list(internals.own_parameters(module)) == ["weight", "bias"]
    internals.own_parameters(module)["bias"] = internals.own_buffers(module)["running_var"] = other
    assert module.bias is module.running_var is other


def test_children_are_listed_once_a_module_is_built():
    assert internals.own_modules(nn.Sequential(child := nn.ReLU())) == {"0": child}
    assert internals.own_modules(nn.Module.__new__(nn.Module)) is None


def test_hooks_are_listed():
    layer = prune.identity(nn.Linear(2, 2), "bias")
    assert internals.forward_hooks(layer) == []
    layer.register_forward_hook(print)
    assert internals.forward_hooks(layer) == [print]
    assert [internals.pruned_name(hook) for hook in internals.forward_pre_hooks(layer)] == ["bias"]


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* is deprecated")
def test_an_uncopied_hook_runs_only_in_its_own_module():
    layer, x, seen = nn.Linear(2, 2), torch.ones(2), []
    internals.register_uncopied_pre_hook(layer, lambda module, args, kwargs: seen.append(kwargs))
    internals.register_uncopied_hook(layer, lambda module, args, kwargs, y: seen.append(y.shape))
    torch.jit.script(layer)(x)
    prune.identity(layer, "bias").bias.detach_()
    for other in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert len(internals.forward_pre_hooks(other)) == 1 and torch.equal(other(x), other(x))
    assert not seen
    layer(input=x)
    assert seen == [{"input": x}, x.shape]


@pytest.mark.parametrize("hooked", [False, True])
def test_spectral_norm_divides_by_what_its_vectors_give(hooked):
    layer = nn.Linear(3, 2, bias=False)
    weight = layer.weight.detach().clone()
    if hooked:
        u, v = internals.singular_vectors(nn.utils.spectral_norm(layer), "weight")
    else:
        holder = parametrizations.spectral_norm(layer).parametrizations.weight[0]
        u, v = internals.singular_vectors(holder, "")
    u.copy_(torch.eye(2)[1])
    v.copy_(torch.eye(3)[2])
    torch.testing.assert_close(layer.eval()(torch.eye(3)).T, weight / weight[1, 2])


def test_a_convolutions_padding():
    same = nn.Conv2d(1, 1, (1, 3), padding="same")
    assert list(internals.convolution_padding(same)) == [1, 1, 0, 0]
    assert not any(internals.convolution_padding(nn.Conv1d(1, 1, 3)))
    assert not any(internals.convolution_padding(nn.Linear(1, 1)))


def test_a_convolution_hands_its_work_to_a_method():
    custom = type("Custom", (nn.Conv1d,), {internals.CONVOLUTION_METHOD: lambda *args: "called"})
    assert custom(1, 1, 1)(torch.ones(1, 1)) == "called"


def test_a_masked_recurrent_weight_keeps_its_name():
    module = prune.identity(nn.GRU(1, 1, bias=False), "weight_hh_l0")
    assert internals.recurrent_parameter_names(module) == ["weight_ih_l0", "weight_hh_l0"]


def test_compiling_is_noticed_and_seen_through():
    code = "import torchsparse_opt as t; print(t.runtime.torch_internals.compiler_is_loaded())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=SOURCE.parents[2])
    assert printed.split() == [b"False"]
    model = nn.Linear(1, 1)
    compiled = torch.compile(model, backend="eager")
    assert internals.compiler_is_loaded()
    assert internals.uncompiled(compiled) is internals.uncompiled(model) is model


@pytest.mark.usefixtures("fresh_compiler")
def test_a_function_can_be_kept_from_the_compiler():
    def step(x):
        return x + torch.compiler.is_compiling()

    kept = internals.never_compiled(step)
    both = torch.compile(lambda x: (step(x), kept(x)), backend="eager")
    assert both(torch.zeros(())) == (1, 0)


def test_the_running_ddp_module_is_known(process_group):
    layer, seen = nn.Linear(1, 1), []
    layer.register_forward_pre_hook(lambda *args: seen.append(internals.active_ddp_module()))
    model = nn.parallel.DistributedDataParallel(layer)
    model.forward(torch.ones(1))
    layer(torch.ones(1))
    assert seen == [model, None]


@pytest.mark.filterwarnings("ignore:DTensor random operators")  # of torch 2.6, on a CPU
def test_the_only_rank_gets_a_plain_tensor_as_its_shard(process_group):
    """Two ranks are compared with one in `tests/optim/constrained/two_ranks.py`."""
    from torch.distributed.tensor import Shard, distribute_tensor

    like = distribute_tensor(torch.zeros(3, 2), dist.init_device_mesh("cpu", (1,)), [Shard(0)])
    part = internals.local_shard(whole := torch.eye(3, 2, dtype=torch.bool), like)
    assert type(part) is torch.Tensor and part.equal(whole)


@pytest.mark.filterwarnings("ignore")
def test_the_older_fsdp_marks_its_parameters(process_group):
    from torch.distributed.fsdp import FullyShardedDataParallel

    layer = nn.Linear(1, 1)
    assert not internals.is_flattened_by_fsdp(layer.weight)
    model = FullyShardedDataParallel(layer, device_id=CPU, use_orig_params=True)
    assert [internals.is_flattened_by_fsdp(p) for p in model.parameters()] == [True, True]


@pytest.mark.filterwarnings("ignore")
def test_an_optimizer_in_backward_marks_its_parameters():
    from torch.distributed.optim import _apply_optimizer_in_backward

    layer = nn.Linear(1, 1)
    _apply_optimizer_in_backward(torch.optim.SGD, [layer.weight], {"lr": 0.1})
    assert [internals.is_stepped_in_backward(p) for p in layer.parameters()] == [True, False]


def test_an_optimizers_hooks_are_listed():
    optimizer = torch.optim.SGD(nn.Linear(1, 1).parameters())
    optimizer.register_state_dict_pre_hook(min)
    optimizer.register_state_dict_post_hook(max)
    optimizer.register_load_state_dict_pre_hook(any)
    optimizer.register_load_state_dict_post_hook(all)
    found = internals.StateDictHooks(*map(list, internals.state_dict_hooks(optimizer)))
    assert (found.before_saving, found.after_saving) == ([min], [max])
    assert (found.before_loading, found.after_loading) == ([any], [all])


@pytest.mark.parametrize("fused", [False, True])
def test_gradscaler_leaves_the_unscaling_to_a_wrapped_fused_optimizer(fused):
    class Wrapper(internals.ForwardsScaling):
        def __init__(self, optimizer):
            self.optimizer, self.param_groups = optimizer, optimizer.param_groups

        def step(self):
            return x.grad.item(), hasattr(self, "grad_scale"), hasattr(self, "found_inf")

    x, scaler = nn.Parameter(torch.ones(())), torch.amp.GradScaler("cpu", init_scale=8.0)
    scaler.scale(x * 1).backward()
    wrapper = Wrapper(torch.optim.Adam([x], fused=fused))
    assert scaler.step(wrapper) == (8 if fused else 1, fused, fused)
