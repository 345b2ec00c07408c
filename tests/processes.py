"""Keeping the size of torch out of the time of tests: its import, and its many objects."""

import gc
import importlib
import multiprocessing
import os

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


def forked_torchrun(script, options, folder):
    """What the script prints under torchrun, whose ranks are forks and so cannot use CUDA."""
    process = FORKS.Process(target=_launch, args=(script, options, log := folder / "torchrun"))
    process.start()
    process.join(300)
    process.terminate()
    assert process.exitcode == 0, log.with_suffix(".err").read_text()
    return log.with_suffix(".out").read_text()


def _launch(script, options, log):
    from torch.distributed.run import main

    for descriptor, suffix in (1, ".out"), (2, ".err"):
        os.dup2(os.open(log.with_suffix(suffix), os.O_WRONLY | os.O_CREAT), descriptor)
    main([*options, "--start-method", "fork", "--run-path", str(script)])


freeze_heap()
