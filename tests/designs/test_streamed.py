import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torchsparse_opt as tso
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.designs.dense import Dense

X = np.random.default_rng(0).integers(0, 9, (200, 40))
y = X[:, [3, 17, 30]] @ [1.0, -2.0, 3.0] + np.random.default_rng(1).normal(size=200)
QUICK = tso.Auto(effort=0)


def repeated(entries):
    """X and y, with their rows repeated until X has more than so many entries."""
    copies = entries // X.size + 1
    return np.tile(X.astype(np.uint8), (copies, 1)), np.tile(y, copies)


class OnFile:
    """Like an HDF5 data set, it gives slices only. It records the largest."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.largest = array, array.shape, array.dtype, 0

    def __getitem__(self, slices):
        block = self.array[slices].copy()
        self.largest = max(self.largest, block.size)
        return block


AWKWARD = {
    "uint8": lambda X: X.astype(np.uint8),
    "uint16 by columns": lambda X: np.asfortranarray(X, np.uint16),
    "half": lambda X: X.astype(np.float16),
    "bfloat16": lambda X: torch.from_numpy(X).bfloat16(),
    "big-endian": lambda X: X.astype(">f8"),
    "long double": lambda X: X.astype(np.longdouble),
    "reversed": lambda X: X[::-1, ::-1].astype(float, order="C")[::-1, ::-1],
    "strided": lambda X: np.repeat(X, 2, 1).astype(float)[:, ::2],
    "strided tensor": lambda X: torch.from_numpy(np.repeat(X, 2, 1)).double()[:, ::2],
}


@pytest.mark.parametrize("name", AWKWARD)
def test_large_awkward_arrays_are_streamed_where_they_lie(name):
    assert isinstance(as_design(AWKWARD[name](repeated(2**22)[0])), tso.Streamed)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_arrays_are_converted_block_by_block(name):
    tall, targets = repeated(2**18)
    objective = tso.LeastSquares(tso.Streamed(AWKWARD[name](tall)), targets)
    expected = tso.solve(tso.LeastSquares(X.astype(float), y), 3, QUICK)
    fit = tso.solve(objective, 3, QUICK)
    assert_close(fit.coef, expected.coef.to(objective.dtype))
    assert objective.dtype.itemsize == (2 if name in ("half", "bfloat16") else 8)


def test_plain_arrays_are_used_in_place():
    X, _ = repeated(2**22)
    for array in (X.astype(np.float32), np.asfortranarray(X, float), X.astype(float)[::2, :30]):
        design = as_design(array, "cpu")
        assert isinstance(design, Dense) and design.X.data_ptr() == array.ctypes.data


def test_read_only_memory_map(tmp_path):
    tall, targets = repeated(2**22 + X.size)
    np.save(tmp_path / "X.npy", tall.astype(np.float32))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert isinstance(as_design(np.asarray(mapped)[10:]), tso.Streamed)
    fit = tso.solve(tso.LeastSquares(mapped, targets), 3, QUICK)
    assert_close(fit.coef, tso.solve(tso.LeastSquares(X.astype(float), y), 3, QUICK).coef.float())


@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: tso.Streamed(X, resident=0)])
def test_a_file_is_read_in_blocks(wrap):
    tall, targets = repeated(2**23)
    source = OnFile(tall)
    fit = tso.solve(tso.LeastSquares(wrap(source), targets), 3, "htp")
    assert fit.support.tolist() == [3, 17, 30] and source.largest < tall.size


@pytest.mark.not_on_mps("a sparse X is refused")
def test_host_array_on_a_device(device):
    for given in (X, X[:24], sp.csr_array(X)):
        fit = tso.solve(tso.LeastSquares(given, y[: given.shape[0]], device=device), 3, QUICK)
        assert fit.coef.device.type == device.type and fit.support.tolist() == [3, 17, 30]


def test_what_does_not_fit_on_the_device_stays_on_the_host():
    host = X.astype(float)
    for memory, kind in [(4 * host.nbytes, Dense), (host.nbytes, tso.Streamed)]:
        with SimulatedDevice(memory=memory):
            design = as_design(host, "cuda")
        assert isinstance(design, kind) and design.device.type == "cuda"
    assert design.X.data_ptr() == host.ctypes.data


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tso.Streamed(np.ones(3)), ValueError, "rows, features"),
        (lambda: tso.Streamed(sp.csr_array(X)), TypeError, "dense X"),
        (lambda: tso.Streamed(X, resident=-1), ValueError, "resident"),
        (lambda: tso.Streamed(X, "gpu"), ValueError, "device 'gpu'"),
        (lambda: tso.Streamed(X.astype(complex)), TypeError, "real"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_resident_bytes_are_kept_on_another_device():
    with SimulatedDevice():
        moved = as_design(tso.Streamed(X, resident=0), "cuda")
        assert moved.device.type == "cuda" and moved.room == 0 < tso.Streamed(X, "cuda").room
