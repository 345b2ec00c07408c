"""The running statistics of batch norms, after weights are cut outside of a step."""

import copy
import gc
import operator
import pickle

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, update_bn

import torchsparse_opt as tso
from tests.optim.constrained.test_neurons import NEURONS, normed
from tests.optim.constrained.training import adam, batch, loss_at, push, reloaded, train

STEPS = 10
TOPK = tso.TopK(sparsity=0.9)


def started(model, budget=TOPK, run=None, **options):
    optimizer = adam(model.parameters(), budget, total_steps=60, **options)
    train(run or model, optimizer, STEPS)
    return optimizer


def first_norm(model):
    norm = next(x for x in model.modules() if hasattr(x, "running_mean"))
    return torch.stack([norm.running_mean, norm.running_var])


def assert_measured(model):
    """The first norm agrees with `update_bn`. So nearly do later ones, and with them the output."""
    expected = copy.deepcopy(model)
    like = next(model.parameters())
    batches = [batch(step, like)[0] for step in range(STEPS)]
    update_bn(batches, expected)
    torch.testing.assert_close(first_norm(model), first_norm(expected), atol=1e-5, rtol=1e-4)
    ours, theirs = (x.eval()(torch.cat(batches)) for x in (model, expected))
    assert (ours - theirs).square().mean() < 0.02 * theirs.var()


@pytest.mark.parametrize("budget", [NEURONS, TOPK], ids=repr)
def test_a_cut_on_the_ramp_measures_the_statistics(budget):
    with started(model := normed(), budget) as optimizer:
        model.eval()
    assert optimizer.budget_met
    assert_measured(model)


def test_the_statistics_are_measured_on_the_models_device(device):
    started(model := normed().to(device)).finish()
    assert_measured(model)


def test_an_earlier_checkpoint_that_is_cut_after_the_ramp_is_measured():
    optimizer = started(model := normed())
    best = copy.deepcopy(model.state_dict())
    train(model, optimizer, 35, start=STEPS)
    model.load_state_dict(best)
    optimizer.finish()
    x = torch.cat([batch(step)[0] for step in range(39 - 16, 39)])
    torch.testing.assert_close(model[1].running_mean, model[0](x).mean(0))


@pytest.mark.parametrize("form", ["module", "average", "state_dict", "float64"])
def test_a_projected_copy_gets_statistics_of_its_own(form):
    average = AveragedModel(model := normed())
    optimizer = started(model)
    before, other = copy.deepcopy(model.state_dict()), average.module
    given = {"module": other, "average": average, "state_dict": average.state_dict()}
    optimizer.project(other.double() if form == "float64" else given[form])
    assert_measured(other)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    optimizer.finish()


def test_a_copy_that_holds_a_norm_under_two_names_is_measured():
    def projected(model):
        other, optimizer = copy.deepcopy(model), started(model)
        own = list(model.parameters())
        optimizer.project(other), optimizer.finish()
        assert all(map(operator.is_, model.parameters(), own))
        return list(other.buffers())

    model = normed()
    model[6].alias = model[1]
    expected = projected(normed())
    assert expected[0].any()
    torch.testing.assert_close(projected(model), expected)


def test_nothing_else_changes():
    model = normed().insert(3, nn.Dropout())
    optimizer = adam(model.parameters(), TOPK, total_steps=60)
    model[5].eval()
    train(model, optimizer, STEPS)
    random, modes = torch.get_rng_state(), [x.training for x in model.modules()]
    optimizer.finish()
    assert torch.equal(torch.get_rng_state(), random)
    assert [x.training for x in model.modules()] == modes
    assert not model[5].running_mean.any() and model[1].num_batches_tracked == STEPS


def test_a_buffer_that_changes_in_eval_mode_too_is_left_as_it_was():
    class Counts(nn.Module):
        def forward(self, x):
            self.calls += 1
            return x

    (counter := Counts()).register_buffer("calls", torch.zeros(()))
    started(model := normed().append(counter)).finish()
    assert model[-1].calls == STEPS


def test_validation_batches_and_writes_to_a_batch_are_left_out():
    class Rescales(nn.Sequential):
        def forward(self, x):
            return super().forward(x.mul_(2))

    optimizer = started(model := Rescales(*normed()))
    with torch.no_grad():
        model(batch(0)[0] + 100)
    model.eval()(batch(0)[0] + 100)
    optimizer.finish()
    x = torch.cat([batch(step)[0] for step in range(STEPS)])
    torch.testing.assert_close(model[1].running_mean, model[0](2 * x).mean(0))


def test_an_instance_norm_is_measured():
    torch.manual_seed(0)
    norm = nn.InstanceNorm1d(16, track_running_stats=True)
    layers = nn.Unflatten(1, (2, 4)), nn.Conv1d(2, 16, 1), norm, nn.Flatten(), nn.Linear(64, 3)
    started(model := nn.Sequential(*layers), scope="tensor").finish()
    x = model[:2](torch.cat([batch(step)[0] for step in range(STEPS)]))
    torch.testing.assert_close(norm.running_var, x.var(2).mean(0))


@pytest.mark.parametrize("plain", [False, True])
def test_a_compiled_model_is_measured(plain, fresh_compiler):
    class Net(nn.Sequential):
        def forward(self, x):
            return self[6](self[5](self[4](self[3](self[2](self[1](self[0](x)))))))

    model = normed() if plain else Net(*normed())
    started(model, run=torch.compile(model, backend="eager", fullgraph=True)).finish()
    assert_measured(model)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_holder_that_is_never_called_gives_way_to_its_parts(compiled, fresh_compiler):
    def run(x):
        return holder.head(holder.net(x))

    if compiled:
        run = torch.compile(run, backend="eager", fullgraph=True)
    holder = nn.ModuleDict({"net": normed(), "head": nn.Linear(3, 3)})
    optimizer = adam(holder.parameters(), 100, total_steps=60, layers=["net.0", "net.3", "head"])
    for step in range(STEPS):
        optimizer.zero_grad()
        run(batch(step)[0]).square().mean().backward()
        optimizer.step()
    optimizer.finish()
    assert_measured(holder.net)


class Layers(nn.Module):
    """Prepares its input in a way that must not be done twice, and has no container of layers."""

    def __init__(self):
        super().__init__()
        self.a, self.norm_a, _, self.b, self.norm_b, _, self.c = normed()

    def forward(self, x):
        x = self.norm_a(self.a(3 * x + 1)).relu()
        return self.c(self.norm_b(self.b(x)).relu())


def stopped(params, run, steps=STEPS + 1, **options):
    """An optimizer on the ramp. The first step only shows which modules are called."""
    optimizer = adam(params, TOPK, total_steps=60, **options)
    for step in range(STEPS - steps, STEPS):
        optimizer.zero_grad()
        run(batch(abs(step))[0]).square().mean().backward()
        optimizer.step()
    return optimizer


def test_a_model_whose_forward_is_called_directly_is_measured():
    other = copy.deepcopy(model := Layers())
    optimizer = stopped(model.parameters(), model.forward)
    assert b"torchsparse_opt" not in pickle.dumps(model)
    optimizer.project(other), optimizer.finish()
    assert not any(x._forward_hooks or x._forward_pre_hooks for x in model.modules())
    assert_measured(model), assert_measured(other)


@pytest.mark.parametrize("held", [False, True])
def test_parts_that_feed_each_other_are_measured(held):
    encoder, decoder = (nn.Sequential(*x) for x in (list(normed())[:3], list(normed())[3:]))
    options = {"model": nn.ModuleDict({"decoder": decoder, "encoder": encoder})} if held else {}
    params = [*decoder.parameters(), *encoder.parameters()]
    stopped(params, lambda x: decoder(encoder(x)), STEPS, **options).finish()
    assert_measured(nn.Sequential(*encoder, *decoder))


class Skip(Layers):
    def forward(self, x):
        x = 3 * x + 1
        return self.c(self.norm_b(self.b(self.norm_a(self.a(x)).relu() + x.repeat(1, 2))))


class Siamese(Layers):
    def forward(self, x):
        return sum(map(super().forward, (x, 2 + x)))


class Projector(Layers):
    def forward(self, x):
        return self.norm_a(self.a(x))

    def projected(self, x):
        return self.c(self.norm_b(self.b(self(x).relu())))


@pytest.mark.parametrize(
    "kind, method", [(Skip, "forward"), (Siamese, "forward"), (Projector, "projected")]
)
def test_a_replay_that_may_differ_from_training_is_not_trusted(kind, method):
    optimizer = stopped((model := kind()).parameters(), getattr(model, method))
    with pytest.warns(UserWarning, match="statistics of norm_b are stale"):
        optimizer.finish()
    assert model.norm_b.running_var.isfinite().all()
    with pytest.raises(RuntimeError, match="statistics of norm_b date from before"):
        getattr(model.eval(), method)(batch(0)[0])


def test_detached_features_are_not_taken_for_data():
    holder = nn.ModuleList([nn.Sequential(*x) for x in (list(normed())[:3], list(normed())[3:])])

    def run(x):
        return (z := holder[0](x)).mean() + holder[1](2 * z.detach())

    with pytest.warns(UserWarning, match=r"statistics of 1\.1 are stale"):
        stopped(holder.parameters(), run).finish()


def test_a_frozen_backbone_in_training_mode_is_left_alone():
    backbone, head = (nn.Sequential(*x) for x in (list(normed())[:3], list(normed())[3:]))
    model = nn.Sequential(backbone.requires_grad_(False), head)
    optimizer = stopped(
        head.parameters(), lambda x: head(torch.no_grad()(backbone)(x)), model=model
    )
    before = first_norm(backbone)
    optimizer.finish()
    assert torch.equal(first_norm(backbone), before) and model.eval()(batch(0)[0]).isfinite().all()


@pytest.mark.parametrize("between", [torch.tanh, torch.tanh_])
def test_a_norm_that_no_batch_can_reach_refuses_to_evaluate(between):
    """What is done between the two parts is unknown."""
    model = normed()
    holder = nn.ModuleList([model[:2], model[3:]])
    optimizer = stopped(
        holder.parameters(), lambda x: holder[1](between(holder[0](x))), model=holder
    )
    with pytest.warns(UserWarning, match="statistics of 1.4 are stale.*update_bn"):
        optimizer.finish()
    x = holder.eval()[0](batch(0)[0])
    with pytest.raises(RuntimeError, match=r"statistics of 1.4 date from before.*update_bn"):
        holder[1](x)


def resumed_and_cut():
    saved = reloaded(started(model := normed()).state_dict())
    optimizer = adam(model.parameters(), TOPK)
    optimizer.load_state_dict(saved)
    with pytest.warns(UserWarning, match="statistics of 1, 4 are stale"):
        optimizer.finish()
    return model, optimizer


def test_a_cut_straight_after_a_resume_refuses_to_evaluate_until_it_is_measured():
    model, x = resumed_and_cut()[0], batch(0)[0].double()
    model.load_state_dict(model.state_dict())
    with pytest.raises(RuntimeError, match=r"statistics of 1 date from before.*update_bn"):
        model.double().eval()(x)
    assert b"torchsparse_opt" not in pickle.dumps(model)
    update_bn([x], model)
    torch.testing.assert_close(model[1].running_mean, model[0](x).mean(0))
    assert model(x).isfinite().all() and not model[1]._forward_pre_hooks


@pytest.mark.parametrize(
    "shrink", [tso.prune.compact, lambda model, x: tso.prune.structured(model, [x], sparsity=0.5)]
)
def test_stale_statistics_are_not_handed_to_a_smaller_copy(shrink):
    model, x = resumed_and_cut()[0], batch(0)[0]
    with pytest.raises(RuntimeError, match="statistics of 1 date from before"):
        shrink(model, x)
    update_bn([x], model)
    assert shrink(model, x).eval()(x).isfinite().all()


def test_the_first_training_batch_replaces_stale_statistics_whole():
    model, optimizer = resumed_and_cut()
    expected = model[0](batch(0)[0]).detach()
    train(model, optimizer, 1)
    torch.testing.assert_close(first_norm(model), torch.stack([expected.mean(0), expected.var(0)]))
    assert model.eval()(batch(0)[0]).isfinite().all()


def test_a_norm_that_is_frozen_for_training_is_left_to_the_user():
    model, optimizer = resumed_and_cut()
    before = first_norm(model)
    model[1].eval()
    train(model, optimizer, 1)
    assert torch.equal(first_norm(model), before) and model.eval()(batch(0)[0]).isfinite().all()


def test_other_statistics_that_are_loaded_are_trusted():
    model, x = resumed_and_cut()[0], batch(0)[0]
    update_bn([x], other := copy.deepcopy(model))
    model.load_state_dict(other.state_dict())
    torch.testing.assert_close(model.eval()(x), other.eval()(x))


def test_a_model_that_is_cut_before_any_training_still_evaluates():
    with pytest.warns(UserWarning, match="are stale"):
        adam((model := normed()).parameters(), TOPK).finish()
    assert model.eval()(batch(0)[0]).isfinite().all()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* is deprecated")
def test_a_scripted_norm_is_reported_and_the_others_measured():
    model = normed()
    model[4] = torch.jit.script(model[4])
    with pytest.warns(UserWarning, match="statistics of 4 are stale"):
        stopped(model.parameters(), model, STEPS, model=model).finish()
    x = torch.cat([batch(step)[0] for step in range(STEPS)])
    torch.testing.assert_close(model[1].running_mean, model[0](x).mean(0))


def test_a_norm_of_another_width_than_any_layer_is_measured():
    layers = nn.Linear(8, 16), nn.Unflatten(1, (4, 4)), nn.BatchNorm1d(4), nn.Flatten()
    started(model := nn.Sequential(*layers, nn.Linear(16, 3))).finish()
    assert_measured(model)


def test_a_cut_without_any_batch_is_reported():
    push(model := normed(), optimizer := adam(model.parameters(), TOPK, total_steps=60), STEPS)
    with pytest.warns(UserWarning, match="statistics of 1, 4 are stale.*update_bn"):
        optimizer.project(list(copy.deepcopy(model).parameters()))
    with pytest.warns(UserWarning, match="statistics of 1, 4 are stale.*update_bn"):
        optimizer.finish()


@pytest.mark.parametrize("finished", [False, True])
def test_a_projected_average_that_no_batch_reaches_refuses_to_evaluate(finished):
    saved, x = reloaded(started(model := normed()).state_dict()), batch(0)[0]
    average, optimizer = AveragedModel(model), adam(model.parameters(), TOPK)
    optimizer.load_state_dict(saved)
    if finished:
        with pytest.warns(UserWarning, match="are stale"):
            optimizer.finish()
        update_bn([x], model)
    with pytest.warns(UserWarning, match=r"update_bn\(loader, copy\)"):
        optimizer.project(average)
    with pytest.raises(RuntimeError, match=r"statistics of module\.1 date from before"):
        average.eval()(x)
    update_bn([x], average)
    assert average(x).isfinite().all() and model.eval()(x).isfinite().all()


def test_an_average_that_has_followed_the_model_since_a_cut_still_evaluates():
    model, optimizer = resumed_and_cut()
    train(model, optimizer, 3)
    average = AveragedModel(model)
    average.module[0].weight.detach().add_(1e-4)
    optimizer.project(average)
    assert average.eval()(batch(0)[0]).isfinite().all()


def test_a_resumed_run_keeps_batches_too():
    saved = reloaded(started(model := normed()).state_dict())
    optimizer = adam(model.parameters(), TOPK)
    optimizer.load_state_dict(saved)
    train(model, optimizer, STEPS)
    optimizer.finish()
    assert_measured(model)


def test_a_cut_leaves_alone_the_statistics_that_do_not_follow_it():
    upstream, stateless = normed(), normed()
    for place in 1, 4:
        stateless[place] = nn.BatchNorm1d(16, track_running_stats=False)
    for model, chosen in (upstream, "6"), (stateless, None):
        optimizer = started(model, 20, layers=chosen)
        before = copy.deepcopy(list(model.buffers()))
        optimizer.finish()
        assert optimizer.budget_met
        torch.testing.assert_close(list(model.buffers()), before, rtol=0, atol=0)


def test_no_batch_or_hook_is_saved_or_left_behind():
    optimizer = started(model := normed())
    secret = batch(STEPS - 1)[0].numpy().tobytes()
    assert secret in pickle.dumps(batch(STEPS - 1)) and secret not in pickle.dumps(optimizer)
    assert secret not in pickle.dumps(model) and b"torchsparse_opt" not in pickle.dumps(model)
    assert model._forward_pre_hooks
    train(model, optimizer, 40)
    assert not model._forward_pre_hooks
    adam(model.parameters(), 5, total_steps=60)
    gc.collect()
    assert not model._forward_pre_hooks and loss_at(model, 0).isfinite()
