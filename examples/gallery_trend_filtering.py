"""Trend filtering: fit a piecewise linear signal with a given number of kinks."""

import torch

import torchsparse_opt as tso


def trend(changes: torch.Tensor) -> torch.Tensor:
    """Entry 0 is the first value, entry 1 the first slope, and the rest are changes of slope."""
    slopes = changes[1:].cumsum(0)
    return torch.cat([changes[:1], slopes]).cumsum(0)


torch.manual_seed(0)
truth = torch.zeros(120, dtype=torch.float64)
truth[[0, 1, 30, 55, 95]] = truth.new_tensor([2.0, 0.3, -0.7, 0.6, -0.5])
observed = trend(truth) + 0.2 * torch.randn_like(truth)


def loss(changes: torch.Tensor) -> torch.Tensor:
    return (trend(changes) - observed).square().mean()


objective = tso.Function(loss, like=observed)
fit = tso.solve(objective, tso.TopK(3, keep=[0, 1]))
oracle = tso.solve(objective, tso.Supports([[0, 1, 30, 55, 95]]))  # told where the kinks are

kinks = fit.support[2:]
print(f"kinks at {kinks.tolist()}, loss {fit.loss:.4f}")
print(f"truly at [30, 55, 95], loss {oracle.loss:.4f}")
assert (kinks - oracle.support[2:]).abs().max() <= 1
assert fit.loss <= oracle.loss + 1e-9
