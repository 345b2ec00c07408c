"""Keeping the size of torch out of the time of tests: its import, and its many objects."""

import gc
import importlib
import multiprocessing

from torchsparse_opt.runtime import instances

#: The fork server imports these once, for all the processes that tests start through it.
PRELOADED = [
    *("pytest", "scipy.sparse.linalg", "torch._dynamo", "torch.distributed.checkpoint.state_dict"),
    *("torch.distributed.fsdp", "torch.distributed.run", "torchsparse_opt", __name__),
]
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(PRELOADED)


def freeze_heap():
    """Hide what exists now from the garbage collector, and so from each search for a model.

    The package then behaves as if it had been imported after `gc.freeze()`. An optimizer needs
    `model=` for a model that was made before this call.
    """
    gc.freeze()
    importlib.reload(instances)


freeze_heap()
