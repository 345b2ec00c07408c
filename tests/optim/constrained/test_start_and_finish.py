"""Sparse starts, and ending within the budget: `budget_met`, `finish`, `project` and the report."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torchsparse_opt as tso
from tests.optim.constrained.training import (
    adam,
    loss_at,
    network,
    nonzeros,
    push,
    reloaded,
    same,
    support,
    train,
    weights,
)
from torchsparse_opt.optim import Constrained, Ramp

CONSTRAINTS = [tso.TopK(30), tso.NM(1, 3), tso.Groups(11, dim=1), tso.TopK(30, radius=1, lower=0)]
every_constraint = pytest.mark.parametrize("constraint", CONSTRAINTS, ids=repr)


def pruned(constraint):
    model = network()
    for weight in weights(model):
        weight.data = constraint.project(weight.data)
    return model


@pytest.mark.parametrize(
    ("start", "final", "counts"),
    [
        (tso.TopK(sparsity=1 / 3), tso.TopK(30), [66, 66, 54, 42, 30, 30]),
        (tso.TopK(sparsity=1 / 3), tso.PerGroup(2, dim=0), [66, 66, 52, 38, 24, 24]),
        (tso.TopK(sparsity=1 / 3), tso.TopK(80), [66, 66, 80, 80, 80, 80]),
    ],
)
def test_a_ramp_starts_from_the_present_sparsity(start, final, counts):
    model = pruned(start)
    optimizer = adam(model.parameters(), final, schedule=Ramp(2, 5, curve="linear"))
    for step, count in enumerate(counts):
        train(model, optimizer, 1, step)
        assert nonzeros(model) == count


@pytest.mark.parametrize("way", [{"dim": 0}, {"labels": [i // 8 for i in range(160)]}])
def test_a_ramp_of_groups_starts_from_the_groups_in_use(way):
    model = nn.ParameterList(torch.randn(10, 8) for _ in range(2))
    model[0].data[:3], model[1].data[:3] = 0, 0
    optimizer = adam(model.parameters(), tso.Groups(11, **way), schedule=Ramp(1, 4, curve="linear"))
    for count in (14, 13, 12, 11):
        push(model, optimizer)
        assert sum(int(param.any(1).sum()) for param in model) == count


def test_a_layer_that_is_initialised_at_zero_starts_a_ramp_dense():
    model = network()
    nn.init.zeros_(model[2].weight)
    train(model, adam(model.parameters(), total_steps=100), 2)
    assert nonzeros(model) == 99


def with_zero_head(constraint):
    model = pruned(tso.NM(2, 4))
    nn.init.zeros_(model[2].weight)
    optimizer = adam(model.parameters(), constraint, model=model)
    optimizer.freeze()
    return model, optimizer, model[0].weight != 0


def test_freeze_lets_a_zero_head_train_where_the_budget_has_room():
    model, optimizer, before = with_zero_head(tso.TopK(sparsity=0.0))
    train(model, optimizer, 3)
    assert model[2].weight.all() and torch.equal(model[0].weight != 0, before)


@pytest.mark.parametrize(
    ("constraint", "room"), [(tso.NM(2, 4), 15), (tso.TopK(41), 5), (tso.TopK(36), 0)]
)
def test_freeze_gives_a_zero_head_the_room_that_is_left_and_says_so(constraint, room):
    model, optimizer, before = with_zero_head(constraint)
    optimizer.param_groups[0]["lr"] = 0  # as in a warm-up, so that only the gradient can choose
    with pytest.warns(UserWarning, match=rf"only {room} of the 27 in 2\.weight"):
        train(model, optimizer, 1)
    best = (constraint if room == 15 else tso.TopK(room)).mask(model[2].weight.grad)
    optimizer.param_groups[0]["lr"] = 0.03
    train(model, optimizer, 3)
    assert torch.equal(model[2].weight != 0, best) and torch.equal(model[0].weight != 0, before)


@every_constraint
@pytest.mark.parametrize("steps", [0, 10])
def test_finish_meets_the_budget_and_fixes_the_support(constraint, steps):
    model = network()
    optimizer = adam(model.parameters(), constraint, total_steps=100)
    train(model, optimizer, steps)
    assert optimizer.ramping and not optimizer.budget_met and "NOT MET" in str(optimizer.report())
    optimizer.finish()
    assert optimizer.budget_met and optimizer.frozen and not optimizer.ramping
    before = support(model)
    train(model, optimizer, 12)
    assert before.any() and not support(model)[~before].any() and optimizer.report().budget_met


def test_finish_keeps_the_best_weights_and_changes_no_model_that_is_within_the_budget():
    model = network()
    dense = [p.detach().clone() for p in weights(model)]
    optimizer = adam(model.parameters(), total_steps=10)
    optimizer.finish()
    for weight, before in zip(weights(model), dense, strict=True):
        assert torch.equal(weight, tso.TopK(int(weight.count_nonzero())).project(before))
    assert nonzeros(model) == 30
    train(model, optimizer, 2)
    before = copy.deepcopy(model)
    optimizer.finish()
    assert same(model, before)


def test_a_layer_that_finish_empties_stays_empty():
    model = network()
    model[2].weight.data *= 1e-3
    optimizer = Constrained(torch.optim.SGD(model.parameters(), 1e-4), 1, total_steps=100)
    train(model, optimizer, 1)
    with pytest.warns(UserWarning, match="no weights in"):
        optimizer.finish()
    train(model, optimizer, 1)
    assert nonzeros(model) == 1 and not model[2].weight.any()


def test_the_state_of_the_budget_follows_weights_that_are_loaded_later():
    model = network()
    optimizer = adam(model.parameters(), total_steps=10)
    train(model, optimizer, 10)
    assert optimizer.budget_met and optimizer.sparsity == pytest.approx(69 / 99)
    model.load_state_dict(network(1).state_dict())
    assert not optimizer.budget_met and optimizer.report().target == pytest.approx(69 / 99)
    optimizer.finish()
    before = support(model)
    train(model, optimizer, 1)
    assert nonzeros(model) == 30 and torch.equal(support(model), before)


@pytest.mark.parametrize("make", [adam, tso.optim.OMP])
def test_the_report_works_when_no_constraint_is_left(make):
    model = network()
    optimizer = make([{"params": model.parameters(), "constraint": 30}], None)
    optimizer.param_groups[0]["constraint"] = None
    report = optimizer.report(model)
    assert report.budget_met and report.target is None and report["0.weight"].role == "free"
    assert str(report).endswith("no tensor is constrained")


def averaged(model, optimizer, steps):
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9))
    for step in range(steps):
        train(model, optimizer, 1, step)
        average.update_parameters(model)
    return average


FORMS = {
    "module": lambda average: average,
    "inner": lambda average: average.module,
    "state_dict": lambda average: average.state_dict(),
    "list": lambda average: list(average.parameters()),
    "bfloat16": lambda average: average.bfloat16(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("named", [True, False])
def test_project_puts_an_average_on_the_support(form, named):
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 3))
    groups = [{"params": weights(model)}, {"params": [layer.bias for layer in model]}]
    optimizer = adam(groups, 60, total_steps=10, model=model if named else None)
    average = averaged(model, optimizer, 10)
    given = form(average)
    before, live = copy.deepcopy(average), copy.deepcopy(model)
    optimizer.project(given)
    for new, old, param in zip(*(m.parameters() for m in (average, before, model)), strict=True):
        assert torch.equal(new, old * (param != 0))
    assert nonzeros(before) > nonzeros(average) == 60 and same(model, live)


@every_constraint
def test_project_during_the_ramp_drops_what_finish_would(constraint):
    model = network()
    optimizer = adam(model.parameters(), constraint, total_steps=100)
    train(model, optimizer, 10)
    twin = copy.deepcopy(model)
    optimizer.project(twin)
    assert optimizer.ramping and not optimizer.budget_met
    optimizer.finish()
    assert torch.equal(support(twin), support(model))


def test_project_finds_a_copy_of_part_of_the_model_beside_the_live_one():
    net = network()
    parametrizations.weight_norm(net[0])
    model = nn.ModuleDict({"net": net})
    optimizer = adam(model.parameters(), tso.Groups(4, dim=0), model=model, total_steps=10)
    holder = nn.ModuleDict({"online": net, "ema": averaged(net, optimizer, 10).module})
    optimizer.project(holder)
    assert loss_at(holder["ema"], 0).isfinite()
    assert all(torch.equal(holder["ema"][i].weight != 0, net[i].weight != 0) for i in (0, 2))


def test_a_copy_that_cannot_be_matched_is_refused_and_unchanged():
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    twin, bare = copy.deepcopy(model), [nn.Parameter(torch.ones(8, 8)) for _ in range(2)]
    apart = Constrained(torch.optim.SGD([{"params": [param]} for param in bare]), 10)
    with pytest.raises(ValueError, match="unclear which is which"):
        apart.project(twin)
    with pytest.raises(ValueError, match="not of this model"):
        adam(model.parameters(), model=model).project(network())
    with pytest.raises(TypeError, match="must be a module"):
        apart.project(3)
    assert same(model, twin)


@pytest.mark.parametrize("options", [{"total_steps": 8}, {"interval": 7}])
def test_a_budget_tightened_just_before_a_checkpoint_holds_after_the_resume(options):
    def build():
        model = network()
        return model, adam([{"params": weights(model), "constraint": 60}], None, **options)

    (model, optimizer), (other, resumed) = build(), build()
    train(model, optimizer, 10)
    optimizer.param_groups[0]["constraint"] = resumed.param_groups[0]["constraint"] = 20
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(reloaded(optimizer.state_dict()))
    train(model, optimizer, 1, 10)
    train(other, resumed, 1, 10)
    assert nonzeros(other) == 20 and same(model, other)
