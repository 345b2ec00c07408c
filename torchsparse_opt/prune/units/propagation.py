"""How each of torch's operators passes the labels of its inputs on to its output."""

import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.runtime.torch_internals import (
    TorchDispatchMode,
    argument_names,
    is_mutating,
    tree_leaves,
    tree_map_only,
)

from .groups import HOST, Axis
from .labels import FIXED, Labels, compressed

_COPIES = {"_to_copy", "alias", "clone", "detach", "lift_fresh"}
_RESHAPES = {"view", "_unsafe_view", "_reshape_alias"}
_MOVES = {
    *("cat", "expand", "flip", "permute", "pixel_shuffle", "pixel_unshuffle", "repeat", "roll"),
    *("select", "slice", "split", "split_with_sizes", "squeeze", "stack", "t", "transpose"),
    *("unbind", "unfold", "unsafe_split", "unsqueeze"),
}
# Beyond those that torch tags as pointwise.
_POINTWISE = {
    *("_prelu_kernel", "celu", "elu", "empty_like", "full_like", "gelu", "hardsigmoid"),
    *("hardswish", "hardtanh", "leaky_relu", "log_sigmoid_forward", "masked_fill", "mish"),
    *("ones_like", "silu", "softplus", "threshold", "where", "zeros_like"),
}
_REDUCTIONS = {
    *("_log_softmax", "_safe_softmax", "_softmax", "amax", "amin", "cumsum", "linalg_vector_norm"),
    *("logsumexp", "max", "mean", "min", "std", "sum", "var", "var_mean"),
}
_SPATIAL = re.compile(r"(?:pool|upsample_[a-z_]+|_pad)(\d)d")
# After these, a unit that is the same everywhere has that value still, at any size of input.
_KEEP_CONSTANTS = re.compile(r"^a?(max|min)|^mean$|adaptive|upsample|_pad\dd")

Arguments = dict[str, Any]


class Propagation(TorchDispatchMode):
    """Follows labels through a forward pass. What an unknown operator reads is fixed.

    Args:
        keys: The `state_dict` key of each parameter and buffer that may be cut, by id.
    """

    def __init__(self, labels: Labels, keys: Mapping[int, str]) -> None:
        super().__init__()
        self.labels, self.keys = labels, keys
        self.paused = False
        self.carried = WeakIdKeyDictionary()  #: the labels of each activation that has any
        self.read_whole: set[str] = set()  #: keys of the tensors that were not used unit by unit
        self._views = WeakIdKeyDictionary()  # the axis of each view of a vector of parameters
        self._unused: dict[int, Tensor] = {}  # the operands for which no rule has accounted yet

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.paused:
            names = argument_names(func)
            self._follow(func, dict(zip(names, args, strict=False)) | (kwargs or {}), result)
        return result

    def labels_of(self, x: Tensor) -> Tensor:
        if x in self.carried:
            return self.carried[x]
        return torch.full((1,) * x.ndim, FIXED, dtype=torch.int32, device=HOST)

    def _follow(self, func: Any, given: Arguments, result: Any) -> None:
        name = func.overloadpacket.__name__
        operands, outputs = _tensors(given), _tensors(result)
        empty = outputs and not any(x.numel() for x in outputs)
        if empty or name.startswith("new_") or self._views_vector(name, operands, outputs):
            return
        self._unused = {id(x): x for x in operands}
        found = None
        if any(x in self.carried for x in operands) and outputs:
            rule = self._rule(func, name)
            found = rule(func, given, outputs[0]) if rule and "out" not in given else None
        for x in operands if found is None else self._unused.values():
            if x in self.carried:
                self.labels.fix(self.carried[x], f"they pass through {name}")
            elif key := self._views[x].key if x in self._views else self.keys.get(id(x)):
                self.read_whole.add(key)
        for x in outputs:
            self.carried.pop(x, None)
        for x, labels in zip(outputs, _tensors(found), strict=False):
            if x.numel() and x.ndim == labels.ndim:
                self.carried[x] = labels

    def _rule(self, func: Any, name: str) -> Callable[[Any, Arguments, Tensor], Any] | None:
        if name in _RESHAPES | _MOVES:
            return self._move
        if torch.Tag.pointwise in func.tags or name.removesuffix("_") in _POINTWISE | _COPIES:
            return self._pointwise
        if name in _REDUCTIONS:
            return self._reduce
        if _SPATIAL.search(name):
            return self._spatial
        if name.startswith("_scaled_dot_product"):
            return self._attention
        if "batch_norm" in name:
            return self._batch_norm
        return {
            "_fused_rms_norm": self._layer_norm,
            "baddbmm": self._product,
            "bmm": self._product,
            "constant_pad_nd": self._pad,
            "glu": self._glu,
            "index": self._index,
            "native_group_norm": self._group_norm,
            "native_layer_norm": self._layer_norm,
        }.get(name)

    def _take(self, x: Tensor, ndim: int = 0) -> Tensor:
        """The labels of an operand for which a rule accounts, with at least `ndim` dimensions."""
        if x in self.carried:
            self._unused.pop(id(x), None)
        labels = self.labels_of(x)
        return labels[(None,) * (ndim - labels.ndim)]

    def _vector(self, x: Tensor) -> Axis | None:
        """The axis of a parameter or buffer that has one long dimension, or of a view of it."""
        if x in self._views:
            return self._views[x]
        long = [dim for dim, size in enumerate(x.shape) if size > 1]
        return Axis(self.keys[id(x)], long[0]) if id(x) in self.keys and len(long) == 1 else None

    def _views_vector(self, name: str, operands: list[Tensor], outputs: list[Tensor]) -> bool:
        if name not in {*_COPIES, *_RESHAPES, "squeeze", "unsqueeze"}:
            return False
        if (axis := self._vector(operands[0])) and operands[0].numel() in outputs[0].shape:
            self._views[outputs[0]] = axis
            return True
        return False

    def _combine(self, labels: Tensor, x: Tensor, shape: Any = None) -> Tensor:
        """The labels after a pointwise operation with `x`, which is taken to have this shape."""
        if x in self.carried:
            return self.labels.merge(labels, self._take(x, labels.ndim))
        shape = x.shape if shape is None else shape
        dims = [dim for dim in range(-len(shape), 0) if shape[dim] > 1]
        axis = self._vector(x)
        if axis and labels.numel() == labels.shape[dims[0]] == x.numel():
            self._unused.pop(id(x), None)
            return self.labels.merge(labels, self.labels.of(axis, x.numel()).view(shape))
        # No cut changes `x`, so it holds together the positions between which it differs.
        self.labels.varying.append(labels)
        differing = [dim for dim in dims if shape != x.shape or x.stride(dim)]
        return self.labels.merge_along(labels, differing)

    def _pointwise(self, func: Any, given: Arguments, output: Tensor) -> Tensor | None:
        operands = _tensors(given)
        if is_mutating(func) and operands[0] not in self.carried:
            return None
        first, *others = sorted(operands, key=lambda x: x not in self.carried)
        labels = self._take(first, output.ndim)
        if func.overloadpacket.__name__ in ("add", "add_") and others and others[0] in self.carried:
            other = self._take(others[0], output.ndim)
            if not _overlap(labels, other):
                self.labels.summed.append(labels)
        return reduce(self._combine, others, labels)

    def _move(self, func: Any, given: Arguments, output: Tensor) -> Any:
        """Entries go where their labels would."""
        moved = tree_map_only(Tensor, lambda x: self._take(x).expand(x.shape), given)
        if func.overloadpacket.__name__ in _RESHAPES:
            return compressed(moved["self"].reshape(output.shape))
        found = func(moved.pop("self"), **moved) if "self" in moved else func(**moved)
        return tree_map_only(Tensor, compressed, found)

    def _merged(self, func: Any, x: Tensor, dims: Any) -> Tensor:
        labels = self.labels.merge_along(self._take(x), dims)
        if not _KEEP_CONSTANTS.search(func.overloadpacket.__name__):
            self.labels.varying.append(labels)
        return labels

    def _reduce(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        x, dims = given["self"], given.get("dim")
        dims = [dims] if isinstance(dims, int) else dims or range(x.ndim)
        labels = self._merged(func, x, dims if x.ndim else ())
        return labels if output.ndim == x.ndim else labels.squeeze(tuple(dims))

    def _spatial(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        (count,) = _SPATIAL.findall(func.overloadpacket.__name__)
        return self._merged(func, _tensors(given)[0], range(-int(count), 0))

    def _pad(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        dims = {-1 - side // 2 for side, amount in enumerate(given["pad"]) if amount}
        return self._merged(func, given["self"], dims)

    def _layer_norm(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        return self._merged(func, given["input"], range(-len(given["normalized_shape"]), 0))

    def _index(self, func: Any, given: Arguments, output: Tensor) -> Tensor | None:
        """Indexing of the leading dimensions, as in x[rows, last_tokens]."""
        x, indices = given["self"], given["indices"]
        count = sum(i.ndim if i is not None and i.dtype == torch.bool else 1 for i in indices)
        labels = self._merged(func, x, range(count))
        return labels.reshape((1,) * (output.ndim - x.ndim + count) + labels.shape[count:])

    def _glu(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        x = given["self"]
        halves = self._take(x).expand(x.shape).chunk(2, given.get("dim", -1))
        return self.labels.merge(*map(compressed, halves))

    def _batch_norm(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        x, *vectors = _tensors(given)
        labels = self.labels.merge_along(self._take(x), [0, *range(2, x.ndim)])
        if given.get("running_mean") is None:
            self.labels.varying.append(labels)
        for vector in vectors:
            labels = self._combine(labels, vector, (len(vector), *(1,) * (x.ndim - 2)))
        return labels

    def _group_norm(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        labels = self._batch_norm(func, given, output)
        channels = labels.flatten().expand(given["C"]).view(given["group"], -1)
        self.labels.merge_along(channels, [1])
        return labels

    def _product(self, func: Any, given: Arguments, output: Tensor) -> Tensor | None:
        """A batch of matrix products. Where both factors have labels, each product is a head."""
        *added, left, right = _tensors(given)
        if left not in self.carried or right not in self.carried:
            return None
        query = self._merged(func, left, (1, 2))
        self.labels.link(query, self._merged(func, right, (1, 2)))
        return reduce(self._combine, added if given.get("beta", 1) else (), query)

    def _attention(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        q, k, v, *masks = _tensors(given)
        query = self._merged(func, q, (-2, -1))
        for x in (k, v):
            shared = self._merged(func, x, (-2, -1))
            if x.ndim > 2 and shared.shape[-3] > 1:
                shared = shared.repeat_interleave(output.shape[-3] // x.shape[-3], -3)
            self.labels.link(query, shared)
        return reduce(self._combine, masks, query)


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _overlap(a: Tensor, b: Tensor) -> bool:
    """Whether the ranges of two sets of labels meet, as those of one layer's outputs do."""
    return bool((a.min() <= b.max()) & (b.min() <= a.max()))
