import pytest
import torch
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.simulated_device import SimulatedDevice


def test_results_stay_on_the_device_until_they_are_moved():
    with SimulatedDevice() as device:
        model = nn.Linear(4, 2).to("cuda")
        y = model(torch.ones(3, 4, device="cuda")).T[0]
        assert y.device == model.weight.device == device.device and y.is_cuda
        assert y.cpu().device.type == torch.ones(1).device.type == "cpu"
        assert torch.ones(1).to(y).is_cuda and torch.tensor([1.0], device=y.device).is_cuda


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(()).add_(x[0]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.numpy(),
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_it_raises_where_a_real_device_would(mistake):
    with SimulatedDevice(), pytest.raises((RuntimeError, TypeError), match="cuda"):
        mistake(torch.ones(3, device="cuda"))


def test_it_counts_bytes():
    with SimulatedDevice() as device:
        x = torch.ones(1000).cuda()
        view, total = x[:10], (x * 2).sum()
        del x
        assert (device.allocated, device.peak, device.transferred) == (4004, 8004, 4000)
        del view, total
        assert device.allocated == 0


@pytest.mark.parametrize(("dtype", "copied"), [(None, 8000), (torch.uint8, 0)])
def test_it_counts_the_copy_that_a_sum_makes(dtype, copied):
    with SimulatedDevice() as device:
        total = torch.ones(1000, dtype=torch.uint8, device="cuda").sum(dtype=dtype)
        assert device.peak == 1000 + copied + total.nbytes


def test_a_solver_gives_the_hosts_result():
    X = torch.randn(60, 12, generator=torch.Generator().manual_seed(0))
    expected = tso.solve(tso.LeastSquares(X, X[:, 3] - X[:, 7]), 2, "htp")
    with SimulatedDevice():
        fit = tso.solve(tso.LeastSquares(X.cuda(), (X[:, 3] - X[:, 7]).cuda()), 2, "htp")
        assert fit.coef.is_cuda and fit.coef.cpu().equal(expected.coef)


def masked_write(x):
    x[torch.ones_like(x, dtype=torch.bool)] = x.clone()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "read",
    [
        lambda x: x.tolist(),
        lambda x: float(x[0]),
        lambda x: bool(x[0]),
        lambda x: x[x > 0],
        lambda x: x.long().bincount(),
        masked_write,
        lambda x: torch.cholesky_inverse(x.diag()),
        lambda x: torch.cholesky_solve(*[x.diag().expand(2, 3, 3)] * 2),
        lambda x: torch.linalg.pinv(x.diag(), hermitian=True),
    ],
)
def test_each_kind_of_wait_is_counted_once(read, mode):
    with SimulatedDevice() as device, mode():
        x = torch.ones(3, device="cuda")
        with device.counting() as counts:
            read(x)
            read(torch.ones(3))
    with mode(), device_guard() as guard:
        read(torch.ones(3, device="cpu"))
    assert counts.syncs == guard.syncs == 1


def test_views_and_the_hosts_work_are_no_kernels():
    with SimulatedDevice() as device, device.counting() as counts:
        (torch.ones(3, device="cuda")[1:] * 2).view(2, 1)
        torch.ones(3) * 2
    assert (counts.kernels, counts.syncs) == (2, 0)


def test_mps_lacks_float64_and_eigh():
    with SimulatedDevice("mps"):
        x = torch.eye(2, device="mps")
        with pytest.raises(TypeError, match="float64"):
            x.double()
        with pytest.raises(NotImplementedError, match="MPS"):
            torch.linalg.eigh(x)
