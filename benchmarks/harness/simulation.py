"""A simulated device in place of a CUDA that is absent. Each process needs its own."""

import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def is_simulated(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.cuda.is_available()


def simulation(device: torch.device) -> AbstractContextManager[object]:
    """A context in which this device works."""
    if not is_simulated(device):
        return nullcontext()
    from tests.simulated_device import SimulatedDevice

    importlib.import_module("torch._dynamo")  # its annotations must meet the real classes
    return SimulatedDevice()


def call_in_child(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` in a new process, where a device among the arguments is to work."""
    devices = (arg for arg in args if isinstance(arg, torch.device))
    with simulation(next(devices, torch.device("cpu"))):
        return function(*args)
