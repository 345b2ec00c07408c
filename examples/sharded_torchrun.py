"""Fit one model to rows that are spread over several processes. Needs torchrun:

torchrun --standalone --nproc-per-node 2 examples/sharded_torchrun.py
"""

from datetime import timedelta

import torch
import torch.distributed as dist

import torchsparse_opt as tso

dist.init_process_group("gloo", timeout=timedelta(minutes=2))
rank = dist.get_rank()

# Each process loads its own rows, as many as it likes.
generator = torch.Generator().manual_seed(rank)
X = torch.randn(1000 + 500 * rank, 300, generator=generator)
y = X[:, [7, 42, 199]].sum(1) + 0.5 * torch.randn(len(X), generator=generator) > 0

fit = tso.solve(tso.Logistic(X, y, l2=1e-3, process_group=dist.group.WORLD), 3)

print(f"rank {rank}, with {len(X)} rows: {fit}")
dist.barrier()  # or a rank may exit while its last exchange is still being cleared away
dist.destroy_process_group()
