"""One exact budget for a model that FSDP2 shards over several processes. Needs torchrun:

    torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 examples/train_torchrun.py

For DDP, replace the calls of `fully_shard` with `model = DistributedDataParallel(model)`.
On torch 2.6, FSDP2 needs GPUs.
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard

import torchsparse_opt as tso

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
mesh = dist.init_device_mesh(device.type, (dist.get_world_size(),))

torch.manual_seed(0)  # the same model on every rank
model = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 4))
for module in (model[0], model[2], model):
    fully_shard(module, mesh=mesh)

steps = 60
adamw = torch.optim.AdamW(model.parameters(), lr=0.02)

torch.manual_seed(1 + dist.get_rank())  # and different data
with tso.optim.Constrained(adamw, tso.TopK(sparsity=0.9), total_steps=steps) as optimizer:
    for _ in range(steps):
        x = torch.randn(32, 16, device=device)
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(x), x[:, :4])
        loss.backward()
        optimizer.step()

report = optimizer.report()  # counts over all the ranks, so each must call it
if dist.get_rank() == 0:
    print(report, f"last loss: {loss:.3f}", sep="\n")
dist.destroy_process_group()
