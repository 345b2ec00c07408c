"""What the library does on an accelerator, checked on a simulated one."""

import threading
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch._dynamo

import torchsparse_opt as tso
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.designs import convert
from torchsparse_opt.designs.dense import Dense
from torchsparse_opt.runtime import ranks
from torchsparse_opt.runtime.memory import check_fits

DATA = tso.datasets.regression(80, 30, 3, rho=0.3, snr=20, dtype=torch.float32)
CONSTRAINTS = [
    tso.TopK(3, upper=0.5),
    tso.TopK(3, radius=1.0),
    tso.TopK(3, radius=1.0, upper=0.3),
    tso.TopK(3, lower=0, total=1.0),
    tso.Groups(2, block=2),
    tso.Tree(3, range(-1, 29)),
    tso.Supports([[0, 1], [2, 3, 4]]),
]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=lambda c: repr(c)[:36])
def test_constraints_on_mps_give_the_hosts_results(constraint):
    solver = tso.Auto(0)
    expected = tso.solve(tso.LeastSquares(DATA.X, DATA.y), constraint, solver)
    projected = constraint.project(DATA.X[0])
    with SimulatedDevice("mps"):
        x = constraint.project(DATA.X[0].to("mps"))
        assert x.is_mps and x.cpu().equal(projected) and constraint.contains(x)
        objective = tso.LeastSquares(DATA.X.double().numpy(), DATA.y.double(), device="mps")
        fit = tso.solve(objective, constraint, solver)
        assert fit.coef.is_mps and fit.loss == pytest.approx(expected.loss, rel=1e-3)


def test_mps_refuses_a_sparse_x_by_name():
    with SimulatedDevice("mps"), pytest.raises(ValueError, match=r"sparse X.*MPS"):
        tso.LeastSquares(sp.csr_array(DATA.X.numpy()), DATA.y, device="mps")


def test_mps_refuses_a_proof_by_name():
    with SimulatedDevice("mps"), pytest.raises(ValueError, match=r"Exact.*MPS.*float64"):
        tso.solve(tso.LeastSquares(DATA.X, DATA.y, device="mps"), 3, "exact")


@pytest.mark.parametrize("model", [tso.Poisson, tso.NegativeBinomial])
def test_a_path_on_large_counts_on_mps_is_the_hosts(model):
    rng = np.random.default_rng(0)
    y = rng.poisson(5e4 * (DATA.y / DATA.y.std() / 3).exp().numpy() * rng.gamma(20, 1 / 20, 80))

    def choose(device):
        return tso.path(model(DATA.X[:, DATA.support], y, device=device)).best

    expected = choose("cpu")
    with SimulatedDevice("mps"):
        fit = choose("mps")
        assert fit.support.tolist() == expected.support.tolist()
        assert fit.loss == pytest.approx(expected.loss, rel=1e-4)


def test_an_order_of_classes_may_lie_on_the_device():
    with SimulatedDevice():
        y = (torch.arange(len(DATA.y)) % 3).cuda()
        objective = tso.Ordinal(DATA.X.cuda(), y, classes=y.unique().flip(0))
        assert objective.link.classes == [2, 1, 0]


def test_the_groups_of_a_splitter_may_lie_on_the_device():
    from sklearn.model_selection import GroupKFold

    def scores(to):
        objective, groups = tso.LeastSquares(to(DATA.X), to(DATA.y)), to(torch.arange(80) // 10)
        return tso.path(objective, range(3), cv=GroupKFold(2), cv_groups=groups).scores.cpu()

    expected = scores(lambda x: x)
    with SimulatedDevice():
        torch.testing.assert_close(scores(lambda x: x.cuda()), expected)


def test_arguments_may_lie_on_the_device():
    def fit(to):
        y, labels = to(DATA.y), to(torch.arange(30) // 2)
        objective = tso.Logistic(
            to(DATA.X), y > 0, l2=to(torch.tensor(0.1)), weights=y.abs(), offset=y / 9
        )
        keep, upper = list(to(torch.tensor([0, 1]))), to(torch.ones(30))
        budget = tso.Groups(to(torch.tensor(2)), labels=labels, keep=keep, upper=upper)
        return tso.solve(objective, budget, "htp", init=upper, seed=to(torch.tensor(1))).loss

    expected = fit(lambda x: x)
    with SimulatedDevice():
        assert fit(lambda x: x.cuda()) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [np.int8, np.float16])
@pytest.mark.parametrize("memory", [10**10, 35 * 10**6])
def test_an_x_that_fits_in_any_form_is_sent_once(dtype, memory):
    X = np.zeros((140_000, 30), dtype)  # too large to be converted as a whole
    X[::1750] = DATA.X.mul(9).numpy()
    with SimulatedDevice(memory=memory) as device:
        design = convert.as_design(X, "cuda")
        products = [design.rmatvec(design.matvec(torch.eye(30).double().cuda())) for _ in range(3)]
        assert device.transferred == X.nbytes + 3 * 30 * 30 * 8
        np.testing.assert_allclose(products[0].cpu(), X.T.astype(float) @ X, rtol=1e-4, atol=0.1)


def test_memory_that_is_in_use_does_not_count():
    with SimulatedDevice(memory=10**9) as device:
        check_fits(5000, 5000, device.device, "a block")
        assert isinstance(convert.as_design(DATA.X, "cuda"), Dense)
        device.allocated += 10**9 - 1000
        assert isinstance(convert.as_design(DATA.X, "cuda"), tso.Streamed)
        with pytest.raises(MemoryError, match="free"):
            check_fits(5000, 5000, device.device, "a block")
        n = 4100  # a matrix of up to 2**24 non-zeros is taken to fit
        rows = np.tile(np.arange(n, dtype=np.int32), n)
        full = sp.csc_array((np.ones(n * n), rows, n * np.arange(n + 1, dtype=np.int32)))
        with pytest.raises(MemoryError, match="sparse X"):
            convert.as_design(full, "cuda")


def test_overlapping_calls_leave_compile_on():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def prune(mine, awaited):
        def batches():
            mine.set()
            awaited.wait(20)
            yield torch.randn(32, 8)

        tso.prune.layers(torch.nn.Linear(8, 8), batches(), 10)

    thread = threading.Thread(target=lambda: (prune(first_in, second_in), first_out.set()))
    thread.start()
    first_in.wait(20)
    prune(second_in, first_out)
    thread.join()
    assert torch._dynamo.eval_frame._stance.stance == "default"


def test_objects_are_gathered_on_the_objectives_gpu():
    group = mock.Mock(spec=torch.distributed.ProcessGroup, size=lambda: 2)
    with (
        mock.patch("torch.cuda.device") as current,
        mock.patch("torch.distributed.all_gather_object") as gather,
    ):
        ranks.Group(group, "cuda:1").gather(0)
        current.assert_called_once_with("cuda:1")
        for message, said in [("CUDA out of memory", "^CUDA"), ("Connection closed", "has died")]:
            gather.side_effect = RuntimeError(message)
            with pytest.raises(RuntimeError, match=said):
                ranks.Group(group).gather(0)


def cost(objective, constraint, solver):
    with SimulatedDevice() as device:
        built = objective()
        with device.counting() as counts:
            tso.solve(built, constraint, solver)
    return counts.kernels, counts.syncs


@pytest.mark.parametrize(
    ("model", "solver", "most"),
    [
        (tso.LeastSquares, tso.Auto(), (330, 28)),
        (tso.LeastSquares, tso.HTP(), (450, 28)),
        (partial(tso.Logistic, l2=1e-2), tso.Auto(0), (1100, 90)),
    ],
)
def test_typical_solves_take_few_kernels_and_syncs(model, solver, most):
    data = tso.datasets.regression(200, 500, 10, rho=0.5, snr=10, dtype=torch.float32)
    y = data.y if model is tso.LeastSquares else data.y > 0
    kernels, syncs = cost(lambda: model(data.X.cuda(), y.cuda()), 10, solver)
    assert kernels <= most[0] and syncs <= most[1]


def test_a_search_among_correlated_columns_takes_few_kernels_and_syncs():
    def counts(seed):  # each gain earns another cycle, so one problem may take a third more
        data = tso.datasets.regression(
            500, 2000, 40, rho=0.9, snr=10, dtype=torch.float32, seed=seed
        )
        return cost(partial(tso.LeastSquares, data.X, data.y, device="cuda"), 40, tso.Auto())

    kernels, syncs = np.mean([counts(seed) for seed in range(3)], 0)
    assert kernels <= 3000 and syncs <= 100


def test_a_large_logistic_fit_takes_few_kernels_and_syncs():
    data = tso.datasets.logistic(2000, 5000, 50, rho=0.5, dtype=torch.float32)
    objective = partial(tso.Logistic, data.X, data.y, l2=1e-3, device="cuda")
    kernels, syncs = cost(objective, 50, tso.Auto())
    assert kernels <= 2500 and syncs <= 150


@pytest.mark.parametrize("copies", [1, 30])
def test_the_kernels_and_syncs_do_not_grow_with_the_signals(copies):
    Y = (DATA.X + DATA.y[:, None]).repeat(1, copies)
    objective = partial(tso.LeastSquares, DATA.X, Y, device="cuda")
    kernels, syncs = cost(objective, tso.PerGroup(4, dim=0), "omp")
    assert kernels <= 510 and syncs <= 22  # a fifth of the kernels are the final check's
