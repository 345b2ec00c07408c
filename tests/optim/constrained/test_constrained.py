"""Budgets, schedules, the return of weights, and freezing."""

import copy
import pickle
import warnings
import weakref
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import torchsparse_opt as tso
from benchmarks.training.kernels import step_cost
from tests.guards import device_guard
from tests.optim.constrained.training import (
    KINDS,
    Interrupt,
    adam,
    loss_at,
    network,
    nonzeros,
    same,
    sgd,
    support,
    train,
    weights,
)
from torchsparse_opt.optim import IHT, Constrained, Ramp

every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


class Prefix(tso.Constraint):
    """A user's constraint: the first five entries, or the last five."""

    def select(self, scores):
        flat = scores.flatten()
        first = torch.arange(len(flat), device=flat.device) < 5
        return torch.where(flat[:5].sum() >= flat[-5:].sum(), first, first.flip(0)).view_as(scores)


def approach(target, make, steps, start=None):
    target = torch.tensor(target)
    x = nn.Parameter(torch.zeros_like(target) if start is None else torch.tensor(start))
    optimizer, path = make([x]), []
    for _ in range(steps):
        optimizer.zero_grad()
        (0.5 * (x - target).square().sum()).backward()
        optimizer.step()
        path.append(x.detach().clone())
    return torch.stack(path)


def pull(params, optimizer, seed):
    generator = torch.Generator().manual_seed(seed)
    for param in params:
        param.grad = torch.randn(param.shape, generator=generator).to(param)
    optimizer.step()


CONSTRAINTS = [
    tso.TopK(sparsity=0.75),
    tso.TopK(5, keep=[0, 1], lower=0),
    tso.TopK(5, radius=0.3, lower=-0.2, upper=0.1),
    tso.TopK(5, keep=[3], lower=[-1, -1, -1, 0.1] + [-1] * 28, radius=0.2),
    tso.Groups(2, dim=0),
    tso.Groups(sparsity=0.5, block=(2, 2), within=2),
    tso.Groups(2, labels=[i % 5 for i in range(32)]),
    tso.PerGroup(2, dim=0),
    tso.PerGroup(sparsity=0.5, labels=[0] * 10 + [1] * 22),
    tso.NM(2, 4),
    tso.Tree(6, [(i - 1) // 2 for i in range(32)]),
    tso.Supports([[0, 1, 2], [2, 9, 30, 31]]),
    Prefix(),
]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=lambda c: repr(c)[:40])
@pytest.mark.parametrize("total_steps", [None, 8])
def test_every_constraint_holds_on_every_layer(constraint, total_steps, device):
    layers = [nn.Linear(8, 4), nn.Conv2d(4, 4, (1, 2)), nn.Embedding(4, 8)]
    params = [layer.to(device).weight for layer in layers]
    options = {"layers": [nn.Linear, nn.Conv2d, nn.Embedding], "total_steps": total_steps}
    optimizer = adam(params, constraint, scope="tensor", interval=2, **options)
    for step in range(1, 9):
        pull(params, optimizer, step)
        if total_steps is None or step >= 5:
            assert all(constraint.contains(param) and param.any() for param in params)
        elif step == 1:
            assert not any(constraint.allows(param != 0) for param in params)


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=lambda c: repr(c)[:40])
def test_iht_is_a_gradient_step_and_a_projection(constraint):
    param = nn.Parameter(torch.linspace(-1, 0.9, 32).view(4, 8))
    optimizer = IHT([param], constraint, lr=0.5)
    for step in range(3):
        before = param.detach().clone()
        pull([param], optimizer, step)
        assert torch.equal(param, constraint.project(before - 0.5 * param.grad))


OPTIMIZERS = [
    kind
    for kind in vars(torch.optim).values()
    if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)
    if kind not in (torch.optim.Optimizer, torch.optim.SparseAdam)
]


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_every_torch_optimizer_learns_within_the_budget(kind):
    model = network()
    options = {"LBFGS": {"max_iter": 3, "lr": 0.3}, "Adadelta": {"lr": 3.0}, "RAdam": {"lr": 0.1}}
    inner = kind(weights(model), **options.get(kind.__name__, {"lr": 0.03}))
    optimizer = Constrained(inner, 40)

    def closure():
        optimizer.zero_grad()
        loss = loss_at(model, 0)
        loss.backward()
        return loss

    losses = []
    for _ in range(15):
        losses.append(optimizer.step(closure).item())
        assert nonzeros(model) == 40
    assert losses[-1] < 0.9 * losses[1]


def test_a_budget_without_limit_trains_as_the_bare_optimizer():
    model, bare = network(), network()
    train(model, adam(model.parameters(), 1000, interval=2), 6)
    train(bare, torch.optim.AdamW(bare.parameters(), 0.03), 6)
    assert same(model, bare)


def test_scopes_and_overrides():
    model = network()
    train(model, adam(model.parameters(), 10, scope="tensor"), 2)
    assert [int(p.count_nonzero()) for p in model.parameters()] == [10, 9, 10, 3]
    model = network()
    groups = [
        {"params": [model[0].weight, model[2].bias]},
        {"params": [model[0].bias], "constraint": 2},
        {"params": [model[2].weight], "constraint": None},
    ]
    train(model, adam(groups, 7), 2)
    assert [int(p.count_nonzero()) for p in model.parameters()] == [7, 2, 27, 3]
    model = network()
    train(model, adam([{"params": weights(model), "constraint": 4, "scope": "tensor"}], None), 2)
    assert [int(p.count_nonzero()) for p in weights(model)] == [4, 4]


@pytest.mark.parametrize("make", [adam, lambda params, c: IHT(params, c, lr=0.01)])
def test_groups_and_a_radius_span_tensors(make):
    model = network()
    optimizer = make(model.parameters(), tso.Groups(sparsity=1 / 17, dim=1, radius=1))
    train(model, optimizer, 3)
    assert sum(int(p.any(0).sum()) for p in weights(model)) == 16
    assert torch.cat([p.flatten() for p in weights(model)]).norm().item() == pytest.approx(1)


def test_the_best_groups_are_chosen_across_tensors():
    one, other = nn.Parameter(torch.tensor([[3.0, 3], [4, 0]])), nn.Parameter(torch.ones(2, 17))
    pull([one, other], Constrained(torch.optim.SGD([one, other], 0), tso.Groups(2, dim=0)), 0)
    assert one.any(1).tolist() == [True, False] and other.any(1).tolist() == [True, False]


@pytest.mark.parametrize("make", [adam, sgd, IHT])
def test_a_global_budget_holds_for_every_k_and_an_emptied_layer_warns(make, recwarn):
    warnings.simplefilter("always")
    for k in range(32, 0, -1):
        large, small = nn.Parameter(torch.ones(4, 4)), nn.Parameter(0.001 * torch.ones(4, 4))
        optimizer = make([("large", large), ("small", small)], k)
        optimizer.param_groups[0]["lr"] = 1e-6
        recwarn.clear()
        for step in range(2):
            pull([large, small], optimizer, step)
            assert large.count_nonzero() + small.count_nonzero() == k
        emptied = k <= (16 if make is IHT else 1)  # on bare tensors, IHT is a plain projection
        assert bool(small.any()) != emptied
        assert ["no weights in small" in str(w.message) for w in recwarn] == [True] * emptied


@pytest.mark.parametrize(("k", "end"), [(0, [0, 0, 0]), (np.int64(2), [3, 2, 0]), (4, [3, 2, 1])])
def test_edge_budgets(k, end):
    path = approach([3.0, 2, 1], lambda params: IHT(params, k, lr=1), 2)
    assert path[-1].tolist() == end


@pytest.mark.parametrize("k", [-1, 1.5, True, "10"])
def test_a_bad_budget_is_refused(k):
    with pytest.raises((TypeError, ValueError), match=r"\bk\b"):
        adam(network().parameters(), k)
    with pytest.raises((TypeError, ValueError), match=r"\bk\b"):
        adam([{"params": network().parameters(), "constraint": k}])


SIMPLE = {
    "sgd": lambda params, c: Constrained(torch.optim.SGD(params, 0.1), c),
    "lean": lambda params, c: Constrained(torch.optim.SGD(params, 0.1), c, dense_copy=False),
    "adam": lambda params, c: Constrained(torch.optim.Adam(params, 0.1), c),
    "iht": lambda params, c: IHT(params, c, lr=0.1),
}


@pytest.mark.parametrize("make", SIMPLE.values(), ids=SIMPLE)
def test_a_dropped_weight_returns(make):
    path = approach([0.0, 0, 5], lambda params: make(params, 1), 200, start=[1.0, 0, 0])
    assert path[0, 2] == 0
    assert path[-1].tolist() == pytest.approx([0, 0, 5], abs=0.01)


@pytest.mark.parametrize("make", SIMPLE.values(), ids=SIMPLE)
def test_the_support_settles_although_a_dropped_weight_keeps_its_gradient(make):
    path = approach([3.0, 2, 1], lambda params: make(params, 2), 450)
    assert (path[-100:] != 0).eq(torch.tensor([True, True, False])).all()
    assert path[-1].tolist() == pytest.approx([3, 2, 0], abs=0.01)


@pytest.mark.parametrize("make", SIMPLE.values(), ids=SIMPLE)
def test_bounds_take_part_in_the_selection(make):
    path = approach([-5.0, 3, 2, 0], lambda params: make(params, tso.TopK(2, lower=0)), 130)
    assert path.min() == 0
    assert path[-1].tolist() == pytest.approx([0, 3, 2, 0], abs=0.01)


@pytest.mark.parametrize("make", SIMPLE.values(), ids=SIMPLE)
def test_ties_go_to_the_lowest_index(make):
    assert approach([1.0] * 4, lambda params: make(params, 2), 1)[0].nonzero().tolist() == [
        [0],
        [1],
    ]


def test_adams_second_moment_outweighs_magnitude():
    for kind, kept in [(torch.optim.Adam, [0, 1]), (torch.optim.SGD, [2, 0])]:
        x = nn.Parameter(torch.tensor([2.0, 1]))
        x.grad = torch.tensor([1.0, 5])
        Constrained(kind([x], lr=0), 1).step()
        assert x.tolist() == kept


def test_the_default_schedule_tightens_then_fixes_the_support():
    model = network()
    optimizer = adam(model.parameters(), 20, total_steps=100)
    supports = []
    for step in range(100):
        train(model, optimizer, 1, step)
        supports.append(support(model))
        assert optimizer.frozen == (step + 1 >= 75)
    supports = torch.stack(supports)
    counts = supports.sum(1)
    assert (counts[:5] == 99).all() and (counts[64:] == 20).all()
    assert (counts.diff() <= 0).all() and len(counts.unique()) > 10
    assert (supports[74:] == supports[-1]).all()


@pytest.mark.parametrize("total_steps", [1, 2, 3, 7])
def test_a_very_short_run_ends_within_the_budget(total_steps):
    model = network()
    train(model, adam(model.parameters(), 50, total_steps=total_steps), total_steps)
    assert nonzeros(model) == 50


@pytest.mark.parametrize(
    ("ramp", "counts"),
    [
        (Ramp(1, 4, curve="linear"), [99, 81, 63, 45, 45]),
        (Ramp(1, 4, curve="cubic"), [99, 45 + 16, 45 + 2, 45, 45]),
        (Ramp(1, 4), [99, round(45 * 2.2 ** (4 / 9)), round(45 * 2.2 ** (1 / 9)), 45, 45]),
        (Ramp(3, 3, 3), [99, 99, 45, 45, 45]),
    ],
)
def test_ramps_follow_their_formulas(ramp, counts):
    model = network()
    optimizer = adam(model.parameters(), 45, schedule=ramp)
    for step, count in enumerate(counts):
        train(model, optimizer, 1, step)
        assert nonzeros(model) == count


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: Constrained(m.parameters(), 5), "must be a torch optimizer"),
        (lambda m: Constrained(adam(m.parameters()), 5), "constrained already"),
        (lambda m: adam(m.parameters(), 0.9), "sparsity=0.9"),
        (lambda m: adam(m.parameters(), scope="layer"), "scope must be"),
        (lambda m: adam(m.parameters(), total_steps=0), "total_steps"),
        (lambda m: adam(m.parameters(), interval=0), "interval"),
        (lambda m: adam(m.parameters(), schedule=100), "must be a Ramp"),
        (lambda m: adam(m.parameters(), total_steps=9, schedule=Ramp(0, 5)), "not both"),
        (lambda m: Ramp(5, 3), "start <= end"),
        (lambda m: Ramp(0.1, 0.7), "start must be an integer"),
        (lambda m: Ramp(0, 3, curve="sine"), "curve must be"),
        (lambda m: adam(m.parameters(), None), "constrains nothing"),
        (lambda m: adam([m[0].bias, m[2].bias]), "constrains nothing"),
        (lambda m: adam([m[0].weight.requires_grad_(False), m[0].bias]), "constrains nothing"),
        (lambda m: adam(m.named_parameters(), tso.Groups(1, dim=2)), "0.weight.*dim=2"),
        (lambda m: adam(m.parameters(), tso.Groups(1, labels=range(8))), 'scope="tensor"'),
        (lambda m: adam([torch.ones(2, 2, dtype=torch.cfloat, requires_grad=True)]), "real"),
        (lambda m: adam(nn.LazyLinear(3).parameters()), "lazy"),
        (lambda m: adam(m.parameters()).freeze(), "Prune the model"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(network())


@every_kind
def test_frozen_and_unused_tensors_are_unchanged_and_tied_ones_count_once(make):
    model = nn.ModuleList(nn.Linear(10, 10, bias=False) for _ in range(4))
    model[1].weight = model[0].weight
    model[2].requires_grad_(False)
    before = copy.deepcopy(model)
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = make([layer.weight for layer in model])
    for _ in range(10):
        optimizer.zero_grad()
        model[2](model[1](model[0](torch.eye(10)))).sum().backward()
        optimizer.step()
    assert model[0].weight.count_nonzero() == 30
    assert same(model[2:], before[2:])
    assert [row.role for row in optimizer.report()] == ["constrained", "frozen", "unused"]


def test_a_tensor_joins_at_its_first_gradient_and_stays():
    params = [nn.Parameter(torch.rand(4, 4) + 1) for _ in range(2)]
    optimizer = adam(params, 20, total_steps=4)
    for step, used in enumerate([params[:1]] * 4 + [params, params[1:], params]):
        optimizer.zero_grad()
        with pytest.warns(UserWarning, match="cut at once") if step == 4 else nullcontext():
            pull(used, optimizer, step)
        assert sum(int(p.count_nonzero()) for p in params) == (32 if step < 4 else 20)


def test_an_unused_tensor_may_not_shift_the_indices_of_a_constraint():
    model = network()
    optimizer = adam(model.named_parameters(), tso.TopK(5, keep=[80]))
    with pytest.raises(ValueError, match=r"0\.weight has no gradient"):
        pull([model[2].weight], optimizer, 0)
    assert same(model, network())


@pytest.mark.parametrize(
    "make", [lambda p: Constrained(torch.optim.SparseAdam(p), 12), lambda p: IHT(p, 12, lr=0.1)]
)
def test_sparse_gradients(make):
    table = nn.Embedding(10, 4, sparse=True)
    optimizer = make(list(table.parameters()))
    for step in range(12):
        optimizer.zero_grad()
        table(torch.tensor([step % 10, 3, 3])).square().sum().backward()
        optimizer.step()
        assert table.weight.count_nonzero() == 12


@every_kind
def test_mixed_dtypes_and_layouts(make):
    dtypes = [torch.bfloat16, torch.float32, torch.float64, torch.float32]
    params = [nn.Parameter(torch.linspace(1, 9, 25).view(5, 5).T.to(dtype)) for dtype in dtypes]
    model = nn.Sequential(*(nn.Linear(5, 5, bias=False) for _ in params))  # curvature needs layers
    for layer, param in zip(model, params, strict=True):
        layer.weight = param
    optimizer = make(params)
    for step in range(10):
        pull(params, optimizer, step)
    assert sum(int(p.count_nonzero()) for p in params) == 30
    assert [p.dtype for p in params] == dtypes


def test_tensors_that_are_worked_on_in_slices():
    values = torch.randn(600, 50, 3, 3, generator=torch.Generator().manual_seed(0))
    param = nn.Parameter(values.to(memory_format=torch.channels_last))
    optimizer = Constrained(torch.optim.SGD([param], 0), 1000, interval=2)
    for step in range(3):
        pull([param], optimizer, step)
        assert torch.equal(param, tso.TopK(1000).project(values))


@pytest.mark.parametrize("make", [adam, sgd], ids=["adam", "sgd"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("at", [2, 3])
def test_a_non_finite_gradient_leaves_the_support(make, poison, at):
    model = network()
    optimizer = make(model.parameters(), interval=3)
    train(model, optimizer, at)
    before = support(model)
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        for _ in range(4):
            (loss_at(model, 0) * poison).backward()
            optimizer.step()
            assert torch.equal(support(model), before)


def test_a_non_finite_gradient_does_not_bring_a_weight_back():
    x = nn.Parameter(torch.tensor([0.0, 0, 5]))
    optimizer = Constrained(torch.optim.SGD([x], 0.1), 1, interval=2)
    with pytest.warns(RuntimeWarning):
        for grad in ([0.0, 0, 0], [torch.inf, torch.nan, 0], [0.0, 0, 0]):
            x.grad = torch.tensor(grad)
            optimizer.step()
    assert x.tolist() == [0, 0, 5] and optimizer.state[x]["dense_copy"].isfinite().all()


def test_iht_skips_a_non_finite_gradient():
    model, clean = network(), network()
    optimizer, twin = KINDS["iht"](model.parameters()), KINDS["iht"](clean.parameters())
    train(model, optimizer, 2)
    model[0].bias.grad[0] = torch.nan
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step()
    train(model, optimizer, 2, start=2)
    train(clean, twin, 4)
    assert same(model, clean)


@pytest.mark.parametrize("constraint", [tso.TopK(sparsity=0.4), tso.NM(2, 4)])
def test_freeze_keeps_a_pruned_model_pruned_despite_earlier_momentum(constraint):
    model = network()
    inner = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9, weight_decay=0.1)
    train(model, inner, 5)
    for weight in weights(model):
        weight.data = tso.NM(1, 4).project(weight.data)
    before, loss = support(model), loss_at(model, 0)
    optimizer = Constrained(inner, constraint, total_steps=100)
    optimizer.freeze()
    for step in range(12):
        train(model, optimizer, 1, step)
        assert torch.equal(support(model), before)
    assert loss_at(model, 0) < loss


@every_kind
def test_freeze_in_mid_run(make):
    model = network()
    optimizer = make(model.parameters())
    train(model, optimizer, 3)
    optimizer.freeze()
    before = support(model)
    for step in range(10):
        pull(weights(model), optimizer, step)
        assert torch.equal(support(model), before)


@every_kind
def test_the_model_stays_plain(make):
    model = network().eval()
    train(model, make(model.parameters()), 10)
    fresh = network(1)
    fresh.load_state_dict(model.state_dict(), strict=True)
    assert all(
        same(model, m) for m in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model)))
    )
    assert not any(m.training or m._forward_pre_hooks or m._forward_hooks for m in model.modules())
    assert all(type(p) is nn.Parameter and not p._backward_hooks for p in model.parameters())
    assert not any(p[p == 0].signbit().any() for p in model.parameters())


@pytest.mark.usefixtures("fresh_compiler")
def test_a_trained_model_exports():
    model, x = network(), torch.ones(2, 8)
    train(model, adam(model.parameters()), 2)
    assert torch.equal(torch.export.export(model, (x,)).module()(x), model(x))


def test_under_torch_prune_the_budget_goes_to_the_weights_in_use():
    layer = prune.l1_unstructured(nn.Linear(8, 3), "weight", 12)
    train(layer, adam(layer.parameters(), 6), 2)
    assert (layer.weight_orig * layer.weight_mask).count_nonzero() == 6


def test_under_a_parametrization_the_budget_is_on_the_original():
    layer = nn.Linear(8, 3)
    nn.utils.parametrize.register_parametrization(layer, "weight", nn.Tanh())
    train(layer, adam(layer.parameters(), 6), 2)
    assert layer.weight.count_nonzero() == 6


def test_rounds_of_wrapping_hold_no_more_memory():
    model, masks = network(), []
    inner = torch.optim.AdamW(model.parameters())
    for k in range(90, 60, -1):
        train(model, Constrained(inner, k), 1)
        assert nonzeros(model) == k
        masks.append(weakref.ref(inner.state[model[0].weight]["support"]))
    assert [mask() is not None for mask in masks] == [False] * 29 + [True]
    assert not inner._optimizer_step_post_hooks


@pytest.mark.parametrize("where", ["update", "selection"])
def test_an_interrupt_leaves_the_last_support(where):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    model = network()
    optimizer = adam(model.parameters(), tso.TopK(30, radius=1), interval=2)
    train(model, optimizer, 2)
    before = support(model)
    if where == "update":
        optimizer.optimizer.register_step_post_hook(interrupt)
    selecting = Interrupt(lambda function, _: function.__name__ == "bincount")
    with selecting if where == "selection" else nullcontext(), pytest.raises(KeyboardInterrupt):
        train(model, optimizer, 1)
    assert torch.equal(support(model), before)
    assert torch.cat([p.flatten() for p in weights(model)]).norm() <= 1 + 1e-6


@pytest.mark.parametrize(
    "constraint", [tso.TopK(30, lower=-1, radius=2), tso.NM(2, 4), tso.Groups(11, dim=1)]
)
@pytest.mark.parametrize("dense_copy", [True, False])
def test_only_a_step_that_selects_waits_for_the_device(constraint, dense_copy, device):
    model = network().to(device)
    optimizer = sgd(
        model.parameters(), constraint, schedule=Ramp(0, 4, 5), interval=3, dense_copy=dense_copy
    )
    waits = []
    for step in range(8):
        loss_at(model, step).backward()
        with device_guard():
            waits.append(step_cost(optimizer).syncs > 0)
    assert waits == [True, False, False, True, False, False, False, False]


def test_iht_creates_every_tensor_on_the_device(device):
    model = network().to(device)
    optimizer = KINDS["iht"](model.parameters())
    loss_at(model, 0).backward()
    with device_guard():
        optimizer.step()
    assert nonzeros(model) == 30


@pytest.mark.parametrize(("dense_copy", "cost"), [(True, 6), (False, 2)])
def test_the_state_has_the_documented_size(dense_copy, cost):
    model = network()
    optimizer = Constrained(torch.optim.SGD(model.parameters()), 50, dense_copy=dense_copy)
    train(model, optimizer, 1)
    held = [v for state in optimizer.state.values() for v in state.values() if torch.is_tensor(v)]
    assert sum(tensor.untyped_storage().nbytes() for tensor in held) == cost * 99


def test_report():
    model = network()
    optimizer = adam(model.parameters(), 9, scope="tensor")
    assert optimizer.report().sparsity == 0 and optimizer.report()[2].name == "2.weight"
    train(model, optimizer, 1)
    report = optimizer.report(model)
    assert (report.nonzeros, report.size, report["0.weight"].sparsity) == (18, 99, 0.875)
    assert str(report).splitlines() == [
        "tensor           shape  non-zeros  of   zeros",
        "0.weight         9x8            9  72  87.50%  constrained",
        "0.bias           9              9   9   0.00%  free",
        "2.weight         3x9            9  27  66.67%  constrained",
        "2.bias           3              3   3   0.00%  free",
        "all constrained                18  99  81.82%",
        "budget TopK(k=9) on 2 tensors, at most 18 non-zeros (81.82% zeros): met",
    ]
