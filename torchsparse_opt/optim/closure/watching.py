"""A global forward pre-hook, to see which modules a closure runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import nn


@contextmanager
def before_each_module(notice: Callable[[nn.Module], None]) -> Iterator[None]:
    with (
        warnings.catch_warnings(),
        nn.modules.module.register_module_forward_pre_hook(lambda module, _: notice(module)),
    ):
        warnings.filterwarnings("ignore", ".*when there are global hooks on modules")
        yield
