"""Eigenvalues of small symmetric matrices, on any device."""

import torch

from torchsparse_opt.runtime.modes import through_host

eigh = through_host(torch.linalg.eigh)
eigvalsh = through_host(torch.linalg.eigvalsh)
pinv = through_host(torch.linalg.pinv)
