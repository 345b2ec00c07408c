"""One fine-tuning loop for pretrained transformers, with each way to make them sparse."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune

import torchsparse_opt as tso
from benchmarks.training.baselines import LAMP, GradualMagnitude

LEAN, CURVATURE = "Constrained", "Constrained, curvature=True"
BY_LAYER, BY_LAMP, PAT = "gradual magnitude, by layer", "LAMP", "torchao's PAT"
INTERVAL = 5
RECIPE = (
    "AdamW, with ten steps of warm-up, a linear decay over the last quarter, and gradients clipped "
    f"at 1; no dropout, and frozen embeddings. Our own baselines prune every {INTERVAL} steps, as "
    "`Constrained` does here."
)


def fine_tune(
    model: nn.Module,
    layers: list[Any],
    method: str,
    sparsity: float,
    rate: float,
    batches: Sequence[Tensor],
    loss: Callable[[Tensor], Tensor],
) -> None:
    """Take a step on each batch while these layers are made sparse, and check that they are."""
    steps, weights = len(batches), [layer.weight for layer in layers]
    trained = [param for param in model.parameters() if param.requires_grad]
    groups = [{"params": weights}, {"params": [p for p in trained if p not in set(weights)]}]
    optimizer: Any = torch.optim.AdamW(groups, rate, weight_decay=0, fused=True)
    rates = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 10, 1, 4 * (1 - step / steps))
    )
    pruners: list[Callable[[int], None]] = []
    if method == BY_LAYER:
        pruners += [GradualMagnitude([layer], sparsity, steps, INTERVAL) for layer in layers]
    elif method == BY_LAMP:
        pruners.append(LAMP(weights, sparsity, steps, False, INTERVAL))
    elif method == PAT:
        optimizer = _pat(optimizer, sparsity, steps)
    else:
        optimizer = tso.optim.Constrained(
            optimizer,
            tso.TopK(sparsity=sparsity),
            total_steps=steps,
            interval=INTERVAL,
            model=model,
            layers=layers,
            curvature=method == CURVATURE,
        )
    model.eval()
    torch.set_flush_denormal(True)  # the moments of dead units decay into slow subnormal numbers
    try:
        for step, batch in enumerate(batches, 1):
            optimizer.zero_grad()
            loss(batch).backward()
            nn.utils.clip_grad_norm_(trained, 1.0)
            optimizer.step()
            rates.step()
            for pruner in pruners:
                pruner(step)
    finally:
        torch.set_flush_denormal(False)
    for layer in filter(prune.is_pruned, layers):
        prune.remove(layer, "weight")
    zeros = sum(int((layer.weight == 0).sum()) for layer in layers)
    if zeros < sparsity * sum(weight.numel() for weight in weights) - 1:
        raise AssertionError(f"{method} did not reach {sparsity:.0%} zeros")


def _pat(optimizer: torch.optim.Optimizer, sparsity: float, steps: int) -> Any:
    """Pruning-aware training: each tensor's largest latent weights, chosen anew at every step."""
    from torchao.prototype.pat.optim import PruneOptimizer

    optimizer.param_groups[0].update(
        prox_type="MinSparsityConstraint",
        group_type="KElementGrouper",
        k=1,
        min_sparsity=sparsity,
        min_sparsity_schedule=True,
    )
    return PruneOptimizer(optimizer, max(1, steps * 5 // 100), steps * 65 // 100)
