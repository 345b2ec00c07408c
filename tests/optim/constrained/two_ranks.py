"""Checks that each of two gloo processes runs, against the result of one process."""

import datetime
import json
import os
import sys
import traceback
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor
from torch.multiprocessing.reductions import StorageWeakRef

import torchsparse_opt as tso
from tests.optim.constrained.training import (
    KINDS,
    adam,
    batch,
    network,
    same,
    sgd,
    train,
    transposed_and_normalized,
)
from torchsparse_opt.optim import IHT, Constrained

SHARDED = {
    **KINDS,
    "two_of_four": lambda params: adam(params, tso.NM(2, 4), total_steps=8),
    "groups": lambda params: adam(params, tso.Groups(10, dim=1, within=4), total_steps=8),
    "options": lambda params: adam(
        params, tso.TopK(30, keep=[1, 80], upper=torch.linspace(0.1, 0.5, 99), radius=1), interval=3
    ),
}


def line():
    return dist.init_device_mesh("cpu", (2,))


def plain(seed=0):
    return network(seed).double()


def sharded(seed=0):
    return fully_shard(plain(seed), mesh=line())


def replicated(seed=0):
    return nn.parallel.DistributedDataParallel(plain(seed))


def train_on_half(model, optimizer, steps, start=0):
    for step in range(start, start + steps):
        x, y = (part.double().chunk(2)[dist.get_rank()] for part in batch(step))
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()


def whole(model):
    return [(p.full_tensor() if isinstance(p, DTensor) else p).detach() for p in model.parameters()]


def assert_matches(model, reference):
    for ours, theirs in zip(whole(model), reference.parameters(), strict=True):
        assert torch.equal(ours != 0, theirs != 0)
        torch.testing.assert_close(ours, theirs.detach(), rtol=1e-5, atol=1e-6)


def equals_one_process(build, make, folder):
    model, reference = build(), plain()
    optimizer, twin = make(model.parameters()), make(reference.parameters())
    train_on_half(model, optimizer, 8)
    train(reference, twin, 8)
    assert_matches(model, reference)
    assert optimizer.report() == twin.report()


def ties_and_placements(folder):
    """Few distinct values, an empty shard, and tensors that are sharded in different ways."""
    mesh, grid = line(), dist.init_device_mesh("cpu", (2, 1))
    layouts = [(mesh, [Shard(0)]), (mesh, [Shard(1)]), (grid, [Replicate(), Shard(0)]), None]
    shapes = [(1, 5), (3, 5), (4, 2), (2, 3)]
    generator = torch.Generator().manual_seed(0)
    values = [torch.randint(1, 4, shape, generator=generator).float() for shape in shapes]
    flat = torch.cat([value.flatten() for value in values])
    for k in (0, 1, 4, 13, 17, 27, 33, 34, 99):
        pairs = zip(values, layouts, strict=True)
        model = nn.ParameterList(
            distribute_tensor(value.clone(), *way) if way else value.clone() for value, way in pairs
        )
        for param in model:
            param.grad = torch.ones_like(param)
        IHT(model.parameters(), k, lr=0).step()
        found = torch.cat([part.flatten() for part in whole(model)])
        assert torch.equal(found, tso.TopK(k).project(flat))


def a_batch_norm_and_sgd(folder):
    """Each rank has the whole batch, so that the statistics are those of one process."""

    def trained(norm, constraint, shard):
        torch.manual_seed(0)
        hidden = nn.Linear(8, 11), norm(11), nn.Tanh(), nn.Linear(11, 9), nn.Tanh()
        model = nn.Sequential(*hidden, nn.Linear(9, 3)).double()
        model = fully_shard(model, mesh=line()) if shard else model
        train(model, optimizer := sgd(model.parameters(), constraint, total_steps=12), 12)
        if norm is nn.BatchNorm1d:
            average = {"0.bias": torch.full((11,), 9.0).double()}
            average |= {x: torch.ones(p.shape) for x, p in model.named_parameters() if p.ndim > 1}
            optimizer.project(average)
            live = average["0.weight"].any(1)
            assert average["0.bias"].equal(whole(model)[1].masked_fill(live, 9))
        return model

    neurons = tso.Groups(sparsity=0.5, dim=0)
    for case in (nn.Identity, tso.TopK(25)), (nn.BatchNorm1d, neurons):
        assert_matches(trained(*case, True), trained(*case, False))
    model = fully_shard(
        nn.Sequential(nn.Linear(8, 6), nn.BatchNorm1d(6), nn.Linear(6, 3)), mesh=line()
    )
    with adam(model.parameters(), 20, total_steps=40) as optimizer:
        train(model, optimizer, 4)
    (weight, bias, *_), x = whole(model), torch.cat([batch(step)[0] for step in range(4)])
    torch.testing.assert_close(model[1].running_mean, x.mean(0) @ weight.T + bias)
    matrices = [x for x in whole(trained(nn.BatchNorm1d, 25, True)) if x.ndim > 1]
    assert sum(int(x.count_nonzero()) for x in matrices) == 25 and all(x.any() for x in matrices)


def gloo_is_never_the_last_to_hold_a_tensor(folder):
    """If it is, a process that ends just after the call may abort."""
    optimizer, reduced, all_reduce = adam(sharded().parameters()), [], dist.all_reduce

    def noting(tensor, **options):
        reduced.append(StorageWeakRef(tensor.untyped_storage()))
        return all_reduce(tensor, **options)

    with mock.patch.object(dist, "all_reduce", noting):
        optimizer.report()
    dist.barrier()
    assert not reduced[-1].expired()


def loaded_weights_are_adopted(folder):
    model, other = sharded(), sharded(1)
    optimizer = adam(model.parameters(), total_steps=4)
    train_on_half(model, optimizer, 4)
    train_on_half(other, adam(other.parameters()), 1)
    model.load_state_dict(other.state_dict())
    train_on_half(model, optimizer, 1)
    assert all(map(torch.equal, *([part != 0 for part in whole(x)] for x in (model, other))))


def no_tensor_is_gathered_for_a_count(folder):
    model = sharded()
    with mock.patch.object(DTensor, "redistribute", side_effect=AssertionError("gathered")):
        train_on_half(model, adam(model.parameters(), interval=1), 2)
    assert sum(int(part.count_nonzero()) for part in whole(model) if part.ndim > 1) == 30


def nan_on_one_rank_stops_iht_on_both(folder):
    model = sharded()
    optimizer = KINDS["iht"](model.parameters())
    train_on_half(model, optimizer, 1)
    before = whole(model)
    if dist.get_rank() == 1:
        model[0].weight.grad.to_local()[0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step()
    assert all(map(torch.equal, whole(model), before))


def freeze(folder):
    model = sharded()
    with pytest.raises(ValueError, match="Prune the model"):
        adam(model.parameters()).freeze()
    train_on_half(model, adam(model.parameters()), 1)
    before = [part != 0 for part in whole(model)]
    optimizer = adam(model.parameters(), interval=1)
    optimizer.freeze()
    train_on_half(model, optimizer, 3)
    assert all(map(torch.equal, [part != 0 for part in whole(model)], before))


def knows_its_model(constraint, folder):
    """Transposed and normalized layers, a sparse start, a floor, and an end before the ramp's."""

    def run(wrap, steps):
        model, average = (wrap(transposed_and_normalized().double()) for _ in range(2))
        optimizer = adam(model.parameters(), constraint, model=model, floor=0.2, total_steps=20)
        steps(model, optimizer, 5)
        assert not optimizer.budget_met
        optimizer.project(average)
        optimizer.finish()
        steps(model, optimizer, 2)
        assert optimizer.budget_met
        return model, average, optimizer.report()

    ours, theirs = run(partial(fully_shard, mesh=line()), train_on_half), run(lambda x: x, train)
    assert_matches(ours[0], theirs[0])
    assert_matches(ours[1], theirs[1])
    assert ours[2] == theirs[2]


def evaluations_leave_no_stale_copy(folder):
    """After a forward pass alone, the root of an FSDP model keeps its gathered weights."""

    def run(model, steps):
        x, inner = batch(99)[0].double(), torch.optim.AdamW(model.parameters(), 0.03)
        evaluate = torch.no_grad()(partial(model, x))
        evaluate()
        optimizer = Constrained(inner, 30, model=model, total_steps=20)
        steps(model, optimizer, 3)
        evaluate()
        optimizer.finish()
        return evaluate(), optimizer.report(model)

    model = plain()
    fully_shard(model[0], mesh=line())
    ours, theirs = run(fully_shard(model, mesh=line()), train_on_half), run(plain(), train)
    torch.testing.assert_close(ours[0], theirs[0], rtol=1e-5, atol=1e-6)
    assert ours[1] == theirs[1] and ours[1].nonzeros == 30


def what_needs_the_whole_model_is_refused(folder):
    with pytest.raises(ValueError, match="cannot span several sharded tensors"):
        adam(sharded().parameters(), tso.Supports([[0, 98]]))
    old = nn.Parameter(torch.ones(4))
    old._fsdp_flattened = True
    with pytest.raises(TypeError, match="fully_shard"):
        adam([old])


def checkpointing_a_fresh_optimizer_prunes_nothing(folder):
    for make in (adam, lambda params: IHT(params, 30)):
        model = plain()
        optimizer = make(model.parameters())
        _, saved = get_state_dict(model, optimizer)
        assert same(model, plain()) and optimizer.steps == 0
        assert saved["state"]["0.weight"]["support"].all()


def resumes(build, make, folder, flatten=False):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def state(model, optimizer):
        parts = get_state_dict(model, optimizer, options=options)
        return dict(zip(("model_state_dict", "optim_state_dict"), parts, strict=True))

    def load(model):
        optimizer = make(model.parameters())
        loaded = state(model, optimizer)
        dcp.load(loaded, checkpoint_id=folder)
        set_state_dict(model, optimizer, **loaded, options=options)
        return model, optimizer

    model = build()
    optimizer = make(model.parameters())
    train_on_half(model, optimizer, 4)
    dcp.save(state(model, optimizer), checkpoint_id=folder)
    resumed, unsharded = load(build(1)), load(plain(1))
    train_on_half(model, optimizer, 5, start=4)
    train_on_half(*resumed, 5, start=4)
    train(*unsharded, 5, start=4)
    assert all(map(torch.equal, whole(model), whole(resumed[0])))
    assert_matches(model, unsharded[0])


def adagrad(params):
    """Its state exists from the start, so no empty step is taken to create it."""
    return Constrained(torch.optim.Adagrad(params, 0.1), 30, interval=3)


CHECKS = {
    **{
        f"ddp_{n}": partial(equals_one_process, replicated, KINDS[n])
        for n in ("ramp", "iht", "curvature")
    },
    **{f"fsdp_{n}": partial(equals_one_process, sharded, make) for n, make in SHARDED.items()},
    "model_count": partial(knows_its_model, tso.TopK(25)),
    "model_groups": partial(knows_its_model, tso.Groups(5, dim=0)),
    "model_rows": partial(knows_its_model, tso.PerGroup(2, dim=0)),
    "resume_fsdp": partial(resumes, sharded, KINDS["ramp"]),
    "resume_fsdp_curvature": partial(resumes, sharded, KINDS["curvature"]),
    "resume_fsdp_iht": partial(resumes, sharded, KINDS["iht"]),
    "resume_fsdp_flattened": partial(resumes, sharded, KINDS["adam"], flatten=True),
    "resume_ddp_adagrad": partial(resumes, replicated, adagrad),
    **{
        check.__name__: check
        for check in (
            ties_and_placements,
            a_batch_norm_and_sgd,
            gloo_is_never_the_last_to_hold_a_tensor,
            loaded_weights_are_adopted,
            no_tensor_is_gathered_for_a_count,
            nan_on_one_rank_stops_iht_on_both,
            freeze,
            evaluations_leave_no_stale_copy,
            what_needs_the_whole_model_is_refused,
            checkpointing_a_fresh_optimizer_prunes_nothing,
        )
    },
}


def run(rank, folder):
    """Write each check's traceback, or None if it passed."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    for method in (
        "record_event",
        "wait_event",
    ):  # FSDP2 needs them, and torch 2.6's CPU lacks them
        if not hasattr(torch.cpu.Stream, method):
            setattr(torch.cpu.Stream, method, lambda *args: None)
    store, patience = f"file://{folder / 'store'}", datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    outcomes = dict.fromkeys(CHECKS)
    for name, check in CHECKS.items():
        try:
            check(folder / name)
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
    (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
