"""Trend filtering: fit a piecewise linear signal with a given number of kinks."""

import torch

import torchsparse_opt as tso

torch.manual_seed(0)
time = torch.arange(120, dtype=torch.float64)
hinges = (time[:, None] - time).clamp(min=0)  # coefficient j is the change of slope at time j

signal = 2 + hinges[:, [0, 30, 55, 95]] @ time.new_tensor([0.3, -0.7, 0.6, -0.5])
observed = signal + 0.2 * torch.randn_like(signal)

objective = tso.LeastSquares(hinges, observed)
fit = tso.solve(objective, tso.TopK(3, keep=[0]))  # the first slope is no kink
oracle = tso.solve(objective, tso.TopK(0, keep=[0, 30, 55, 95]))  # told where the kinks are

print(f"kinks at {fit.support[1:].tolist()}, loss {fit.loss:.4f}")
print(f"truly at {oracle.support[1:].tolist()}, loss {oracle.loss:.4f}")
print(f"greatest error of the trend: {(fit.predict(hinges) - signal).abs().max():.3f}")
assert (fit.support - oracle.support).abs().max() <= 1
assert fit.loss <= oracle.loss + 1e-9
