"""Matrix products that keep all the digits of float32 where the caller has allowed TF32.

Torch's setting is one for the whole process, so it cannot be switched off for the length of a call.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsparse_opt.runtime.modes import matmul_is_rounded

_TF32_ULP = 1 << 13  # TF32 lacks the last 13 bits of float32
_PRODUCTS = {Tensor.__matmul__, Tensor.matmul, Tensor.mm, Tensor.bmm, torch.matmul}
_SUMS = {Tensor.addmm: Tensor.add, Tensor.addmm_: Tensor.add_, Tensor.baddbmm_: Tensor.add_}


def unrounded_matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b for float32 matrices at full precision, even if TF32 is allowed.

    Many GPUs are slow in float64, so there it is three products of leading and trailing digits
    (Ootomo and Yokota, 2022).
    """
    if a.is_cpu:
        return (a.double() @ b.double()).float()
    a_leading, b_leading = _leading_digits(a), _leading_digits(b)
    corrections = ((a - a_leading) @ b_leading).add_(a_leading @ (b - b_leading))
    return corrections.add_(a_leading @ b_leading)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which this thread's `@`, `addmm` and `baddbmm_` take `unrounded_matmul`."""
    return _FullPrecision() if matmul_is_rounded(device) else nullcontext()


class _FullPrecision(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        multiplies = func in _PRODUCTS or func in _SUMS
        if not multiplies or any(x.dtype != torch.float32 or x.ndim < 2 for x in args[-2:]):
            return func(*args, **kwargs)
        product = unrounded_matmul(*args[-2:])
        return product if func in _PRODUCTS else _SUMS[func](args[0], product, **kwargs)


def _leading_digits(x: Tensor) -> Tensor:
    """x rounded to TF32."""
    return (x.view(torch.int32) + _TF32_ULP // 2).bitwise_and_(-_TF32_ULP).view(torch.float32)
