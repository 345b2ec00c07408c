"""ATen operators, classified by name according to how they propagate units."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

RESHAPES = {"view", "_unsafe_view", "_reshape_alias"}
MOVES = {
    *("cat", "expand", "flip", "permute", "pixel_shuffle", "pixel_unshuffle", "repeat", "roll"),
    *("select", "slice", "split", "split_with_sizes", "squeeze", "stack", "t", "transpose"),
    *("unbind", "unfold", "unsafe_split", "unsqueeze"),
}
REDUCTIONS = {
    *("_log_softmax", "_safe_softmax", "_softmax", "amax", "amin", "cumsum", "linalg_vector_norm"),
    *("logsumexp", "max", "mean", "min", "std", "sum", "var", "var_mean"),
}
SPATIAL = re.compile(r"(?:pool|upsample_[a-z_]+|_pad)(\d)d")

# Beyond those that torch tags as pointwise.
_POINTWISE = {
    *("_to_copy", "alias", "clone", "copy", "detach", "lift_fresh"),
    *("_prelu_kernel", "celu", "elu", "empty_like", "full_like", "gelu", "hardsigmoid"),
    *("hardswish", "hardtanh", "leaky_relu", "log_sigmoid_forward", "masked_fill", "mish"),
    *("ones_like", "silu", "softplus", "threshold", "where", "zeros_like"),
}
_KEEP_CONSTANTS = re.compile(r"^a?(max|min)|^mean$|^index$|pool|upsample|_pad\dd")

Arguments = Mapping[str, Any]


def name_of(func: Any) -> str:
    return func.overloadpacket.__name__


def is_pointwise(func: Any) -> bool:
    return torch.Tag.pointwise in func.tags or name_of(func).removesuffix("_") in _POINTWISE


def takes_rows(name: str, given: Arguments) -> bool:
    """Whether the operator picks rows of a matrix, as from a table of embeddings."""
    if name == "index":
        indices = given["indices"]
        return len(indices) == 1 and indices[0].dtype != torch.bool
    return name == "embedding" or (name in ("select", "index_select") and given["dim"] == 0)


def passed_unchanged(name: str, given: Arguments, constant: Tensor) -> Tensor | float | None:
    """The value at which a constant unit stays constant through this operator, at any input size.

    Args:
        constant: Returned if the operator preserves every constant.
    """
    if name == "constant_pad_nd":
        return given.get("value", 0)
    padded = any(given.get("padding", ())) and given.get("count_include_pad", True)
    rescales = name.startswith("avg_pool") and (padded or given.get("divisor_override"))
    if rescales or name in ("sum", "cumsum"):
        return 0
    return constant if _KEEP_CONSTANTS.search(name) else None
