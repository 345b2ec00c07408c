"""Seeing which modules a closure runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import nn


@contextmanager
def before_each_module(notice: Callable[[nn.Module], None]) -> Iterator[None]:
    with (
        warnings.catch_warnings(),
        nn.modules.module.register_module_forward_pre_hook(lambda module, _: notice(module)),
    ):
        warnings.filterwarnings("ignore", ".*when there are global hooks on modules")
        yield


@contextmanager
def tracking_statistics() -> Iterator[list[nn.Module]]:
    """Lists the modules that normalise by the batch now, and by running averages after `eval()`."""
    found: list[nn.Module] = []

    def notice(module: nn.Module) -> None:
        if torch.compiler.is_compiling():
            return
        if module.training and getattr(module, "track_running_stats", False):
            found.append(module)

    with before_each_module(notice):
        yield found
