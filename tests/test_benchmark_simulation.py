"""The benchmarks' second process has the device that the first one has, real or simulated."""

import torch

from benchmarks.harness import Worker


def _where(device):
    return torch.ones(1, device=device).device.type


def test_a_worker_can_use_cuda():
    with Worker() as worker:
        assert worker.call(_where, torch.device("cuda"), limit=300) == "cuda"
