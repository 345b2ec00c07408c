import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torchsparse_opt as tso
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.designs import convert, streamed
from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.designs.dense import Dense

X = np.random.default_rng(0).integers(0, 9, (200, 40))
y = X[:, [3, 17, 30]] @ [1.0, -2.0, 3.0] + np.random.default_rng(1).normal(size=200)
QUICK = tso.Auto(effort=0)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(convert, "MAX_COPIED_ENTRIES", 1000)
    monkeypatch.setattr(streamed, "CPU_BLOCK_ENTRIES", 1500)
    monkeypatch.setattr(streamed, "BLOCK_ENTRIES", 1500)


class OnFile:
    """Like an HDF5 data set, it gives slices only. It records the largest."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.largest = array, array.shape, array.dtype, 0

    def __getitem__(self, slices):
        block = self.array[slices].copy()
        self.largest = max(self.largest, block.size)
        return block


AWKWARD = {
    "uint8": X.astype(np.uint8),
    "uint16 by columns": np.asfortranarray(X, np.uint16),
    "half": X.astype(np.float16),
    "bfloat16": torch.from_numpy(X).bfloat16(),
    "big-endian": X.astype(">f8"),
    "long double": X.astype(np.longdouble),
    "reversed": X[::-1, ::-1].astype(float, order="C")[::-1, ::-1],
    "strided": np.repeat(X, 2, 1).astype(float)[:, ::2],
    "strided tensor": torch.from_numpy(np.repeat(X, 2, 1)).double()[:, ::2],
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_arrays_are_streamed_where_they_lie(name):
    objective = tso.LeastSquares(AWKWARD[name], y)
    assert isinstance(objective.raw, tso.Streamed)
    expected = tso.solve(tso.LeastSquares(X.astype(float), y), 3, QUICK)
    fit = tso.solve(objective, 3, QUICK)
    assert_close(fit.coef, expected.coef.to(objective.dtype))
    assert objective.dtype.itemsize == (2 if name in ("half", "bfloat16") else 8)


def test_plain_arrays_are_used_in_place():
    for array in (X.astype(np.float32), np.asfortranarray(X, float), X.astype(float)[::2, :30]):
        design = as_design(array, "cpu")
        assert isinstance(design, Dense) and design.X.data_ptr() == array.ctypes.data


def test_read_only_memory_map(tmp_path):
    np.save(tmp_path / "X.npy", X.astype(np.float32))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert isinstance(as_design(np.asarray(mapped)[10:]), tso.Streamed)
    fit = tso.solve(tso.LeastSquares(mapped, y), 3, QUICK)
    assert_close(fit.coef, tso.solve(tso.LeastSquares(X.astype(float), y), 3, QUICK).coef.float())


@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: tso.Streamed(X, resident=0)])
def test_a_file_is_read_in_blocks(wrap):
    source = OnFile(X)
    assert tso.solve(tso.LeastSquares(wrap(source), y), 3, QUICK).support.tolist() == [3, 17, 30]
    assert source.largest <= 1500


@pytest.mark.not_on_mps("a sparse X is refused")
def test_host_array_on_a_device(device):
    for given in (X, X[:24], sp.csr_array(X)):
        fit = tso.solve(tso.LeastSquares(given, y[: given.shape[0]], device=device), 3, QUICK)
        assert fit.coef.device.type == device.type and fit.support.tolist() == [3, 17, 30]


def test_what_does_not_fit_on_the_device_stays_on_the_host(monkeypatch):
    host = X.astype(float)
    for memory, kind in [(4 * host.nbytes, Dense), (host.nbytes, tso.Streamed)]:
        monkeypatch.setattr(convert, "total_bytes", lambda device, memory=memory: memory)
        design = as_design(host, "meta")
        assert isinstance(design, kind) and design.device.type == "meta"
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
