"""Closure optimizers under DDP in two gloo processes, against one process with all the rows."""

from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchsparse_opt as tso
from tests.designs.test_sharded import cluster
from tests.optim.closure.test_closure import HARD, finish, linear, make, styled, values
from torchsparse_opt import optim

HALVES = (0, 15, 30)


@pytest.fixture(scope="module")
def on_both(tmp_path_factory):
    with cluster(2, tmp_path_factory.mktemp("gloo")) as start:
        yield lambda function, *args: [job.result(300) for job in start(function, HALVES, *args)]


def loss(model, rows):
    return torch.nn.functional.softplus(model(HARD.X[rows])[:, 0] - HARD.y[rows]).square().mean()


def ridged(model, rows):
    return loss(model, rows) + sum(param.square().sum() for param in model.parameters()) / 10


def wrapped(group, **options):
    if group is None:
        return linear()
    return DistributedDataParallel(linear(), process_group=group, **options)


def train(rows, group, name, backward):
    model = wrapped(group, find_unused_parameters=backward)
    opt = make(name, model.parameters(), 3)
    finish(opt, styled(partial(ridged, model, rows), backward))
    return [opt.loss, *values(model).tolist()]


@pytest.mark.parametrize(
    ("name", "backward"),
    [("Auto", False), ("NHTP", False), ("LocalSearch", False), ("GraSP", True)],
)
def test_ranks_agree_with_one_process(on_both, name, backward):
    first, second = on_both(train, name, backward)
    assert first == second
    assert first == pytest.approx(train(slice(None), None, name, backward), abs=1e-5)


def fit_then_train(rows, group):
    model = wrapped(group)
    with pytest.warns(tso.ConvergenceWarning, match="callback"):
        tso.fit(model, partial(ridged, rows=rows), 3, "omp", callback=lambda _: rows.start == 0)
    loss(model, rows).backward()
    return int(model.module.weight.count_nonzero()), model.module.weight.grad.tolist()


def test_one_rank_stops_a_fit_for_all_and_ddp_works_afterwards(on_both):
    first, second = on_both(fit_then_train)
    assert first == second
    assert first[0] == 1


def fail_on_one_rank(rows, group, after):
    model, calls = wrapped(group), iter(range(after))
    opt = optim.HTP(model.parameters(), 3)

    def closure():
        value = ridged(model, rows)
        if rows.start and next(calls, None) is None:
            raise OSError("the data is gone")
        return value

    with pytest.raises((OSError, RuntimeError)) as caught:
        opt.step(closure)
    assert torch.equal(values(model), values(linear()))
    return str(caught.value)


@pytest.mark.parametrize("after", range(5))
def test_a_failure_on_one_rank_is_raised_on_all(on_both, after):
    messages = on_both(fail_on_one_rank, after)
    assert messages == ["the closure failed on another rank", "the data is gone"]


def alone(rows, group):
    return train(rows, None, "HTP", False) if rows.start == 0 else None


def test_a_closure_without_ddp_waits_for_no_one(on_both):
    assert on_both(alone) == [pytest.approx(train(slice(0, 15), None, "HTP", False)), None]


def refusals(rows, group):
    model = wrapped(group, static_graph=True)
    with pytest.raises(ValueError, match="static_graph"):
        optim.HTP(model.parameters(), 3).step(partial(loss, model, rows))
    sharded = fully_shard(linear(), mesh=DeviceMesh.from_group(group, "cpu"))
    with pytest.raises(TypeError, match="sharded"):
        optim.HTP(sharded.parameters(), 3)
    return True


def test_what_cannot_work_is_refused(on_both):
    assert on_both(refusals) == [True, True]


def interrupted(rows, group, directory):
    def build():
        model = wrapped(group)
        opt = optim.NHTP(model.parameters(), 3)
        return model, opt, partial(ridged, model, rows)

    def state(model, opt):
        return dict(zip(("model", "optimizer"), get_state_dict(model, opt), strict=True))

    model, opt, closure = build()
    opt.step(closure)
    dcp.save(state(model, opt), checkpoint_id=directory, process_group=group)
    twin, twin_opt, twin_closure = build()
    saved = state(twin, twin_opt)
    assert torch.equal(values(twin), values(linear()))
    dcp.load(saved, checkpoint_id=directory, process_group=group)
    set_state_dict(
        twin, twin_opt, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
    )
    assert twin_opt.loss == opt.loss
    opt.step(closure)
    twin_opt.step(twin_closure)
    return torch.equal(values(twin), values(model))


def test_distributed_checkpoint(on_both, tmp_path):
    assert on_both(interrupted, tmp_path) == [True, True]
