"""Batches beyond what the host is to keep go through a file, and come back as they were."""

import tempfile

import pytest
import torch

import torchsparse_opt as tso
from tests.prune.models import correlated, mlp, same_state
from torchsparse_opt.prune.calibration.disk_list import MAX_HOST_BYTES, DeviceMemoryLimit, DiskList

X = correlated(120, 8)


def test_tensors_of_any_form_come_back_from_the_file():
    items = [
        (X[:0], X[:1], X.T, X[::3, 1::2], X[0, 0], X[:1].expand(5, 8)),
        {"input": X.clone().requires_grad_(), "mask": X > 0, "labels": None},
        [X.double(), X.bfloat16().view(10, 12, 8), torch.complex(X, X).conj(), X.long()],
    ]
    stored = DiskList(DeviceMemoryLimit(0))
    for item in torch.empty(MAX_HOST_BYTES, dtype=torch.uint8), *items:
        stored.append(item)
    found = [stored[index] for index in (3, 1, 2)]
    stored.close()
    torch.testing.assert_close(found, [items[2], *items[:2]], atol=0, rtol=0)


def test_batches_that_go_through_a_file_give_the_same_model(tmp_path, monkeypatch):
    def pruned(batches):
        tso.prune.layers(model := mlp(8, 2).double(), batches, 8, damping=0.01)
        return model

    many = [X.double().repeat(MAX_HOST_BYTES // X.double().nbytes // 4 + 1, 1)] * 5
    same_state(pruned(many), pruned([X.double()]), 1e-6)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(FileNotFoundError):  # so they did need one
        pruned(many)
