import gc
import importlib
import os
import sys
import traceback
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.processes import FORKS, freeze_heap
from tests.simulated_device import NoFloat64, SimulatedDevice

LIBRARY = Path(__file__).parents[1] / "torchsparse_opt"
PRESENT = {"cpu": True, "cuda": torch.cuda.is_available()}
# A test, or a whole module, that imports one of these is skipped where it is not installed.
OPTIONAL = {
    *("accelerate", "lightning", "matplotlib", "pandas", "peft", "polars", "pyarrow"),
    *("safetensors", "schedulefree", "sklearn", "statsmodels", "transformers"),
    *("huggingface_hub", "onnx", "onnxruntime", "onnxscript"),
}


@contextmanager
def skipping_without_optional_packages():
    try:
        yield
    except Exception as error:
        cause = error
        while cause is not None and not isinstance(cause, ModuleNotFoundError):
            cause = cause.__cause__
        if cause is None or cause.name not in OPTIONAL:
            raise
        pytest.skip(f"{cause.name} is not installed", allow_module_level=True)


class Module(pytest.Module):
    def collect(self):
        try:
            with skipping_without_optional_packages():
                return super().collect()
        except pytest.skip.Exception:  # another module that imports from this one must skip too
            sys.modules.pop(self.nodeid.removesuffix(".py").replace("/", "."), None)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports make many objects and little garbage, so looking for it would be wasted."""
    gc.disable()
    try:
        return (yield)
    finally:
        freeze_heap()
        gc.enable()


@pytest.fixture(scope="module", autouse=True)
def small_heap():
    """Each file starts without the objects of those before it, and of what they imported."""
    gc.collect()
    freeze_heap()


@pytest.fixture(params=["cpu", "cuda", "mps"])
def device(request):
    """The CPU, CUDA and MPS. CUDA is simulated where it is absent, and MPS always."""
    if request.param == "mps" and (mark := request.node.get_closest_marker("not_on_mps")):
        pytest.skip(mark.args[0])
    if PRESENT.get(request.param):
        yield torch.device(request.param)
        return
    # Its annotations are evaluated on import, and must meet the real classes.
    importlib.import_module("torch._dynamo")
    with SimulatedDevice(request.param) as simulated:
        yield simulated.device


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Simulation is slow: it takes each test's first and last case, or all with TSO_FULL_GRID=1."""
    cases = defaultdict(list)
    for item in items:
        kind = getattr(item, "callspec", None) and item.callspec.params.get("device")
        if kind in ("cuda", "mps") and not PRESENT.get(kind):
            cases[item.path, item.originalname, kind].append(item)
    if not os.environ.get("TSO_FULL_GRID"):
        left_out = {item for some in cases.values() for item in some[1:-1]}
        items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that itself puts float64 on MPS. If the library does so, the test fails."""
    try:
        with skipping_without_optional_packages():
            return (yield)
    except NoFloat64 as error:
        files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
        if any(f.is_relative_to(LIBRARY) and f.name != "datasets.py" for f in files):
            raise
        pytest.skip("the test's own data is float64, which MPS lacks")


@pytest.fixture
def forked_workers(monkeypatch):
    """Without a real GPU, the benchmarks' workers come from the fork server, which has torch."""
    if not PRESENT["cuda"]:
        monkeypatch.setattr("benchmarks.harness.worker.START_METHOD", FORKS.get_start_method())


@pytest.fixture
def fresh_compiler():
    """On torch 2.6, earlier tests can use up the recompilations that a function is allowed."""
    torch.compiler.reset()


@pytest.fixture
def dataset():
    """Load a public data set from $TSO_DATA by name, or skip the test."""

    def load(name):
        file = Path(os.environ.get("TSO_DATA", "data")) / f"{name}.npz"
        if not file.exists():
            pytest.skip(f"{file} is absent; set TSO_DATA")
        return dict(np.load(file))

    return load
