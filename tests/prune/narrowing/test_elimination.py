import pytest
import torch

from torchsparse_opt.prune.narrowing.elimination import Regression, eliminate
from torchsparse_opt.prune.units.groups import Size, UnitGroup


def problem(units, span, seed):
    generator = torch.Generator().manual_seed(seed)
    X, mixing, W = (
        torch.randn(rows, units * span, generator=generator, dtype=torch.float64)
        for rows in (200, units * span, 5)
    )
    X = X @ mixing + X
    return X, X @ W.T, torch.arange(units * span).view(units, span)


def regression(X, Y, columns, ridge=0.0):
    H = X.T @ X + ridge * torch.eye(X.shape[1])
    return Regression(torch.linalg.cholesky(H), Y.T @ X, columns)


def residual(X, Y, columns, units):
    kept = X[:, columns[sorted(units)].flatten()]
    return float((Y - kept @ torch.linalg.pinv(kept) @ Y).square().sum())


def group(parent):
    return UnitGroup("neurons", parent, {}, (), ())


@pytest.mark.parametrize("spans", [[1], [3], [1, 2]])
def test_it_is_backward_stepwise_selection_on_the_sum_of_the_readers_errors(spans):
    readers = [problem(10, span, seed) for seed, span in enumerate(spans)]
    units = set(range(10))
    while len(units) > 4:
        units.remove(min(units, key=lambda u: sum(residual(*x, units - {u}) for x in readers)))
    keep = eliminate(group(torch.arange(10)), Size(4, 4), [regression(*x) for x in readers])
    assert set(keep.nonzero()[:, 0].tolist()) == units


def test_a_step_that_removes_many_keeps_one_of_each_pair_of_copies():
    torch.manual_seed(0)
    X = torch.randn(600, 200, dtype=torch.float64).repeat(1, 2)
    Y = X @ torch.randn(400, 30, dtype=torch.float64)
    reader = regression(X, Y, torch.arange(400)[:, None], ridge=1e-3)
    keep = eliminate(group(torch.arange(400)), Size(200, 200), [reader])
    assert (keep[:200] ^ keep[200:]).all()


def test_each_parent_that_stays_keeps_its_best_children():
    X = torch.eye(9, dtype=torch.float64)
    Y = torch.tensor([[5, 1, 6, 2, 3, 1, 0.5, 9, 4]], dtype=torch.float64).T
    reader = regression(X, Y, torch.arange(9)[:, None])
    keep = eliminate(group(torch.arange(9) // 3), Size(4, 2), [reader])
    assert keep.nonzero()[:, 0].tolist() == [0, 2, 7, 8]
