"""The precision and the autograd mode in which the solvers work."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .torch_internals import compiler_is_loaded, matmul_precision

P = ParamSpec("P")
T = TypeVar("T")


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype for iterates and normal equations: float64, or float32 on MPS, which lacks it.

    Normal equations lose half of their digits.
    """
    return torch.float32 if device.type == "mps" else torch.float64


def supported_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """This dtype, or the widest that the device has if it lacks this one."""
    return wide_dtype(device) if dtype == torch.float64 else dtype


def through_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function on the host if its tensors are on MPS, which has no float64 and no `eigh`.

    The tensors that it returns, alone or in a tuple, go back to the device.
    """

    @wraps(function)
    def routed(*args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        device = next((x.device for x in given if isinstance(x, Tensor) and x.is_mps), None)
        if device is None:
            return function(*args, **kwargs)
        host = torch.device("cpu")
        kwargs = {name: _moved(value, host) for name, value in kwargs.items()}
        result = function(*(_moved(value, host) for value in args), **kwargs)
        if isinstance(result, tuple):
            return tuple(_moved(part, device) for part in result)
        return _moved(result, device)

    return routed


def _moved(value: Any, device: torch.device) -> Any:
    return (
        value.to(device, supported_dtype(value.dtype, device))
        if isinstance(value, Tensor)
        else value
    )


def matmul_is_rounded(device: torch.device) -> bool:
    """Whether torch is set to round the operands of float32 matmuls to TF32 or bfloat16."""
    return matmul_precision(device) in ("tf32", "bf16")


class _Eager:
    """Disables `torch.compile` while any thread is inside, since its stance is process-wide."""

    def __init__(self) -> None:
        self._lock, self._inside, self._stance = threading.Lock(), 0, ExitStack()
        self._forced = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._forced and compiler_is_loaded():
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
                self._forced = True
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._forced = False
                self._stance.close()


EAGER = _Eager()


@contextmanager
def plain_mode(device: torch.device) -> Iterator[None]:
    """Switch off the caller's inference mode, gradient recording and autocast in the block."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def seeded_generator(seed: int, stream: int, device: torch.device) -> torch.Generator:
    """A generator that depends on two integers only, so that a checkpoint can rebuild it."""
    return torch.Generator(device).manual_seed((seed * 1_000_003 + stream) % 2**63)
