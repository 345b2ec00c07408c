"""Collective communication among the processes that share the rows of a problem."""

import hashlib
import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
# errors that keep their type on the other ranks
RELAYED_ERRORS = (TypeError, ValueError, MemoryError)
LOST_CONNECTION = re.compile(
    r"timed? ?out|connection|peer|socket|broken pipe|abort|remote", re.IGNORECASE
)
_latest: deque[Any] = deque(maxlen=4)


def complete(work: Any) -> None:
    """Wait for a collective that was started with `async_op=True`, and hold on to it for a while.

    Otherwise gloo's own thread may be the last to release its tensors. That takes the GIL, and if
    the program is ending by then, Python stops the thread and the process aborts.
    """
    work.wait()
    _latest.append(work)


class Ranks:
    """Single-process collectives. In a `Group`, all ranks must call them in the same order."""

    def total(self, partial: Tensor) -> Tensor:
        """The sum over the processes."""
        return partial

    def any(self, flag: Any, device: torch.device) -> bool:
        """Whether any process raises the flag."""
        return bool(flag)

    def gather(self, value: T) -> list[T]:
        """A small value from each process."""
        return [value]

    @contextmanager
    def agreed(self) -> Iterator[None]:
        """Raise on every process if the block raises on any. The block must not communicate."""
        yield

    def check_same(self, **settings: Any) -> None:
        """Raise unless every process has the same settings."""
        first, *others = self.gather(settings)
        for rank, theirs in enumerate(others, 1):
            for name, value in theirs.items():
                if value != first[name]:
                    raise ValueError(
                        f"{name.replace('_', ' ')} must be the same on every rank, but it is "
                        f"{first[name]!r} on rank 0 and {value!r} on rank {rank}"
                    )


class Group(Ranks):
    """Collectives over a `torch.distributed` process group. This rank computes on `device`."""

    def __init__(self, group: Any, device: Any = None) -> None:
        if not dist.is_available() or not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a group that this process belongs to, such as "
                f"torch.distributed.group.WORLD after init_process_group(), got {group!r}"
            )
        self.group, self.gpu = group, None
        with suppress(RuntimeError, TypeError):  # a bad device is reported later, on every rank
            self.gpu = device if torch.device(device).type == "cuda" else None

    def total(self, partial: Tensor) -> Tensor:
        summed = partial.clone(memory_format=torch.contiguous_format)
        if summed.numel():
            with _explain_lost_ranks():
                complete(dist.all_reduce(summed, group=self.group, async_op=True))
        return summed

    def any(self, flag: Any, device: torch.device) -> bool:
        return bool(self.total(torch.full((), float(bool(flag)), device=device)))

    def gather(self, value: T) -> list[T]:
        values = [value] * self.group.size()
        # NCCL sends objects through the current device, by default the same on every rank.
        current = nullcontext() if self.gpu is None else torch.cuda.device(self.gpu)
        with _explain_lost_ranks(), current, torch.inference_mode(False):
            dist.all_gather_object(values, value, group=self.group)
        return values

    @contextmanager
    def agreed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = next((kind for kind in RELAYED_ERRORS if isinstance(error, kind)), RuntimeError)
            self.gather((kind, str(error)))
            raise
        faults: list[Any] = self.gather(None)
        for rank, fault in enumerate(faults):
            if fault is not None:
                raise fault[0](f"on rank {rank}, {fault[1]}")


def as_ranks(process_group: Any, device: Any = None) -> Ranks:
    return Ranks() if process_group is None else Group(process_group, device)


def plain_settings(instance: Any) -> dict[str, Any]:
    """The attributes that are numbers or strings, which processes can compare."""
    attributes = getattr(instance, "__dict__", {}).items()
    return {name: value for name, value in attributes if isinstance(value, int | float | str)}


def digest(*tensors: Tensor | None) -> str:
    """A short text that processes can compare in place of these tensors."""
    data = b"".join(x.cpu().numpy().tobytes() for x in tensors if x is not None)
    return f"digest {hashlib.sha256(data).hexdigest()[:12]}"


@contextmanager
def _explain_lost_ranks() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        # such as out of memory, or no backend for the device
        if not LOST_CONNECTION.search(str(error)):
            raise
        raise RuntimeError(
            "the ranks of process_group could not communicate: one has died, or has not made the "
            f"same calls within the group's timeout ({error})"
        ) from error
