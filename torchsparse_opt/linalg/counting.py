"""Counting non-zeros without a large temporary."""

import torch
from torch import Tensor

_BYTE_COUNT_BLOCK = 128  # entries whose count fits in a byte


def count_nonzero(tensor: Tensor) -> Tensor:
    """`torch.count_nonzero`, without its copy of the whole mask to int64 on an accelerator."""
    if tensor.is_cpu or tensor.numel() <= _BYTE_COUNT_BLOCK**2:
        return tensor.count_nonzero()
    flags = tensor.bool().reshape(-1).view(torch.uint8)
    runs = len(flags) // _BYTE_COUNT_BLOCK * _BYTE_COUNT_BLOCK
    return (
        flags[:runs].view(-1, _BYTE_COUNT_BLOCK).sum(1, dtype=torch.uint8).sum()
        + flags[runs:].sum()
    )
