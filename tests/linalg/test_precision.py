"""Allowing TF32 changes no fit. On CUDA it is the real thing; elsewhere it is imitated."""

from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsparse_opt as tso
from tests.operators import Operators
from tests.prune.models import correlated, mlp
from torchsparse_opt.designs.dense import Dense

pytestmark = pytest.mark.not_on_mps("MPS has no TF32")


class TF32(TorchDispatchMode):
    """Rounds the operands of float32 matrix products to ten bits, and counts the entries read."""

    read = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__.rstrip("_")
        if name in ("mv", "mm", "bmm", "addmm", "baddbmm"):
            self.read += max(x.numel() for x in args[-2:])
            if name != "mv" and args[-1].dtype == torch.float32 and not args[-1].is_cuda:
                bits = (x.contiguous().view(torch.int32) for x in args[-2:])
                args = *args[:-2], *(((x + 0x1000) & ~0x1FFF).view(torch.float32) for x in bits)
        return func(*args, **(kwargs or {}))


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with TF32() as mode:
            yield mode
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(("rows", "n"), [(1, 400), (3, 400), (30, 5000)])
def test_a_pass_keeps_float32_and_costs_the_same_for_any_number_of_rows(rows, n, device):
    X, r = correlated(n, 200).to(device) + 3000, correlated(n, 30).T[:rows].double().to(device)
    with tf32() as mode:
        found = Dense(X).rmatvec(r)
    exact, plain = r @ X.double(), r.float() @ X
    assert (found - exact).norm() < 10 * (plain - exact).norm() and mode.read < 4 * X.numel()


def test_a_matrix_that_is_too_large_to_copy_is_multiplied_in_blocks():
    generator = torch.Generator().manual_seed(0)
    X, r = (torch.empty(n, 4100).random_(9, generator=generator) for n in (4100, 2))
    with tf32(), Operators() as seen:
        found = Dense(X).rmatvec(r.double())
    assert torch.equal(found.float(), r @ X) and X.shape not in seen.shapes


@pytest.mark.parametrize("call", ["layers", "structured"])
def test_pruning_keeps_float32(call, device):
    def weight():  # of a layer that reads the batch itself: the model's own products may round
        model = torch.nn.Sequential(mlp(96, 96)[0], mlp(96, 64)[0]).to(device)
        model[0].weight.data, model[0].bias.data = torch.eye(96).to(X), X.new_zeros(96)
        if call == "structured":
            return tso.prune.structured(model, [X], 0.25, damping=0.01)[1].weight
        tso.prune.layers(model, [X], tso.TopK(sparsity=0.5), "1", damping=0.01)
        return model[1].weight

    X = correlated(600, 96).half().float().to(device)  # TF32 holds these exactly
    expected = weight()
    with tf32():
        found = weight()
    assert (found - expected).norm() < 1e-3 * expected.norm()  # rounded, it is above 0.02
