import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torchsparse_opt as tso
from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.designs.sparse import Sparse

COUNTS = np.random.default_rng(0).poisson(0.3, (12, 8))


def dense(design):
    assert isinstance(design, Sparse)
    return design.columns(torch.arange(design.shape[1])).T.numpy()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("container", [sp.coo_array, sp.coo_matrix])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_scipy_formats(layout, container, dtype):
    X = COUNTS.astype(dtype)
    design = as_design(container(X).asformat(layout))
    assert np.array_equal(dense(design), X)
    assert design.dtype == (torch.float32 if dtype == np.float32 else torch.float64)


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr"])
@pytest.mark.parametrize("dtype", [torch.int32, torch.bfloat16, torch.float64])
def test_torch_layouts(layout, dtype):
    X = torch.from_numpy(COUNTS).to(dtype).requires_grad_(dtype.is_floating_point)
    blocks = (2, 2) if layout == "bsr" else None
    X = X.to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks)
    assert np.array_equal(dense(as_design(X)), COUNTS)


def test_sparse_data_frame():
    frame = pd.DataFrame(COUNTS).astype(pd.SparseDtype(float, 0))
    assert np.array_equal(dense(as_design(frame)), COUNTS)


def test_repeated_entries_add_up_and_the_input_is_unchanged():
    values, rows, starts = np.array([1.0, 2, 3, 4]), np.array([2, 0, 2, 1]), np.array([0, 3, 4])
    by_columns = sp.csc_array((values, rows, starts), shape=(3, 2))
    listed = torch.sparse_coo_tensor([[2, 0, 2, 1], [0, 0, 0, 1]], values, check_invariants=True)
    for X in (by_columns, listed):
        squares = as_design(X).sums(torch.ones(3).double())[1]
        assert squares.tolist() == [2**2 + (1 + 3) ** 2, 4**2]
        tso.solve(tso.LeastSquares(X, [1, 2, 4]), 1, "htp")
    assert by_columns.data.tolist() == listed._values().tolist() == [1, 2, 3, 4]
    assert by_columns.indices.tolist() == [2, 0, 2, 1]


def test_matrix_without_entries():
    fit = tso.solve(tso.LeastSquares(sp.csr_array((4, 3)), [1, 2, 3, 6]), 2)
    assert not fit.coef.any() and float(fit.intercept) == pytest.approx(3)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (sp.coo_array(np.ones(3)), ValueError, "rows, features"),
        (torch.ones(3, 2, 2).to_sparse(), ValueError, "rows, features"),
        (sp.csr_array(np.ones((3, 2), complex)), TypeError, "X must be real"),
        (sp.csr_array((0, 2)), ValueError, "no rows"),
    ],
)
def test_bad_matrices(X, error, message):
    with pytest.raises(error, match=message):
        tso.LeastSquares(X, np.ones(3))


@pytest.fixture(scope="module")
def vast():
    """160 GB if it were dense, and mostly of empty columns."""
    rng, n, p = np.random.default_rng(0), 100_000, 200_000
    places = rng.integers(n, size=100_000), (p ** rng.random(100_000)).astype(int) - 1
    return sp.csr_array((rng.normal(size=100_000), places), shape=(n, p))


def test_never_made_dense(vast):
    y = vast[:, [3, 40, 700]] @ [2.0, -3.0, 4.0] + 1
    fit = tso.solve(tso.LeastSquares(vast, y), 3, "htp")
    assert fit.support.tolist() == [3, 40, 700]
    assert_close(fit.predict(vast), torch.from_numpy(y))


def test_block_that_cannot_fit_is_refused_with_its_size():
    objective = tso.LeastSquares(sp.eye_array(3, 10**6), np.arange(3), intercept=False)
    with pytest.raises(MemoryError, match=r"1000000×1000000\) would need 8,000.0 GB.* GB free"):
        objective.at(objective.zeros()).hessian()


@pytest.mark.parametrize(("name", "k"), [("dexter_train", 5), ("basehock", 5)])
def test_text_fits_as_it_does_dense(dataset, name, k):
    data = dataset(name)
    X = sp.csr_array((data["data"], data["indices"], data["indptr"]), shape=tuple(data["shape"]))
    brief = tso.Auto(effort=0.1)
    fits = [tso.solve(tso.Logistic(x, data["y"], l2=1e-4), k, brief) for x in (X, X.toarray())]
    assert_close(fits[0].coef, fits[1].coef)


def test_a_sparse_x_gives_none_of_the_warnings_that_torch_gives_once():
    script = (
        "import torch, torchsparse_opt as tso, scipy.sparse as sp\n"
        "for X in torch.eye(5).to_sparse(), sp.eye(5).tocsr():\n"
        "    tso.solve(tso.LeastSquares(X, torch.arange(5.0)), 2)"
    )
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    subprocess.run(command, check=True, cwd=Path(tso.__file__).parents[1])
