"""DDP, FSDP2 and torch.distributed.checkpoint, in two real processes that are started once."""

import json

import pytest
import torch.multiprocessing

from tests.optim.constrained import two_ranks


def test_two_ranks(tmp_path, subtests):
    torch.multiprocessing.start_processes(two_ranks.run, (tmp_path,), 2, start_method="forkserver")
    outcomes = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2)]
    for name in two_ranks.CHECKS:
        with subtests.test(name):
            for rank, outcome in enumerate(outcomes):
                if outcome[name] is not None:
                    pytest.fail(f"rank {rank}: {outcome[name]}", pytrace=False)
