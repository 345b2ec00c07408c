"""The benchmarks on CUDA, real or simulated."""

import pytest
import torch

from benchmarks.__main__ import main
from benchmarks.gpu.comparison import Job, compared
from benchmarks.harness import FAILED, Settings, Worker
from benchmarks.harness.simulation import simulation


def _where(device):
    return torch.ones(1, device=device).device.type


def test_a_worker_can_use_cuda():
    with Worker() as worker:
        assert worker.call(_where, torch.device("cuda"), limit=300) == "cuda"


@pytest.mark.parametrize("part", ["solve", "signals", "networks", "training", "layouts", "pruning"])
def test_the_gpu_benchmarks_run_small(part, forked_workers, capsys):
    assert main([f"gpu-{part}", "--quick"]) == 0
    assert "| --- |" in capsys.readouterr().out


def test_a_job_that_fails_or_disagrees_with_the_cpu_is_marked_and_hides_no_other(capsys):
    def broken(x):
        raise KeyError("planted")

    methods = broken, lambda x: x.sum() + x.is_cuda, torch.sum
    jobs = [Job("", (torch.ones(2),), ours, torch.sum) for ours in methods]
    with simulation(device := torch.device("cuda")):
        table = compared("", jobs, Settings(device=device, quick=True), "")
    assert [FAILED in row for row in table.rows] == [True, True, False]
    assert "planted" in capsys.readouterr().err
