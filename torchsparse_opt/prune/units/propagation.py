"""How each of torch's operators passes the labels of its inputs on to its output."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.runtime.torch_internals import (
    TorchDispatchMode,
    argument_names,
    is_mutating,
    tree_map_only,
)

from . import operators
from .groups import HOST, Axis
from .labels import FIXED, Labels, compressed, everywhere, first_along, overlap
from .operators import Arguments, name_of


class Propagation(TorchDispatchMode):
    """Propagates labels through a forward pass. The inputs of an unknown operator cannot be cut.

    Labels start at layers, and at *stored* values: vectors among the parameters and buffers, rows
    of tables, and what is computed from these alone, such as the scale of a frozen batch norm.

    Args:
        keys: The `state_dict` key of each parameter and buffer that may be cut, by id.
    """

    def __init__(self, labels: Labels, keys: Mapping[int, str]) -> None:
        super().__init__()
        self.labels, self.keys = labels, keys
        self.paused = False
        self.carried = WeakIdKeyDictionary()  #: the labels of each tensor that has any
        self._stored = WeakIdKeyDictionary()
        self._unused: dict[int, Tensor] = {}  # the operands for which no rule has accounted yet

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.paused:
            names = argument_names(func)
            self._follow(func, dict(zip(names, args, strict=False)) | (kwargs or {}), result)
        return result

    def labels_of(self, x: Tensor) -> Tensor:
        self._enter(x)
        if x in self.carried:
            return self.carried[x]
        return torch.full((1,) * x.ndim, FIXED, dtype=torch.int32, device=HOST)

    def _enter(self, x: Tensor) -> None:
        """Label a parameter or buffer that has one long dimension."""
        if id(x) in self.keys and x not in self.carried and x.is_floating_point():
            long = [dim for dim, size in enumerate(x.shape) if size > 1]
            if len(long) == 1 and x.numel():
                own = self.labels.of(Axis(self.keys[id(x)], long[0]), x.numel())
                self.carried[x], self._stored[x] = -own.view(x.shape), True

    def _follow(self, func: Any, given: Arguments, result: Any) -> None:
        name, operands, outputs = name_of(func), tensors_in(given), tensors_in(result)
        if (outputs and not any(x.numel() for x in outputs)) or name.startswith("new_"):
            return
        for x in operands:
            self._enter(x)
        self._unused = {id(x): x for x in operands}
        labelled, found = [x for x in operands if x in self.carried], None
        if outputs and "out" not in given and (rule := self._rule(func, given, bool(labelled))):
            found = rule(func, given, outputs[0])
        for x in operands if found is None else self._unused.values():
            if x in self.carried:
                self.labels.fix(self.carried[x], f"they pass through {name}")
            elif id(x) in self.keys:
                self.labels.whole.update(Axis(self.keys[id(x)], dim) for dim in range(x.ndim))
        if found is not None and is_mutating(func):
            self._overwrite(operands[0], found)
        stored = all(x in self._stored for x in labelled)
        for x in outputs:
            self.carried.pop(x, None)
            self._stored.pop(x, None)
        for x, labels in zip(outputs, tensors_in(found), strict=False):
            if x.numel() and x.ndim == labels.ndim:
                self.carried[x] = labels
                if stored and labels.any():
                    self._stored[x] = True

    def _rule(
        self, func: Any, given: Arguments, labelled: bool
    ) -> Callable[[Any, Arguments, Tensor], Any] | None:
        name, table = name_of(func), next(iter(given.values()), None)
        is_table = id(table) in self.keys and table not in self.carried and table.ndim == 2  # type: ignore[union-attr]
        if is_table and operators.takes_rows(name, given):
            return self._look_up
        if not labelled:
            return None
        if name in operators.RESHAPES | operators.MOVES:
            return self._move
        if operators.is_pointwise(func):
            return self._pointwise
        if name in operators.REDUCTIONS:
            return self._reduce
        if operators.SPATIAL.search(name):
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

    def _overwrite(self, x: Tensor, found: Any) -> None:
        """Mark all views of `x` as not constant, if data has overwritten a constant in it."""
        if x in self.carried and ((self.carried[x] < 0) & (tensors_in(found)[0] >= 0)).any():
            memory = x.untyped_storage().data_ptr()
            for other, labels in list(self.carried.items()):
                if other.untyped_storage().data_ptr() == memory:
                    self.carried[other] = labels.abs()

    def _take(self, x: Tensor, ndim: int = 0) -> Tensor:
        """Mark an operand as handled, and return its labels with at least `ndim` dimensions."""
        if x in self.carried:
            self._unused.pop(id(x), None)
        labels = self.labels_of(x)
        return labels[(None,) * (ndim - labels.ndim)]

    def _combine(self, labels: Tensor, x: Tensor, after: int = 0) -> Tensor:
        """The labels after a pointwise operation with `x`, as if it had `after` more axes."""
        aligned = _alignment(x, labels, after)
        if x in self.carried:
            own = self.carried[x][aligned]
            if x in self._stored and own.shape == labels.shape:
                self._take(x)
                return self.labels.merge_stored(labels, own)
            is_mask = not own.any() and self.labels.are_heads(labels)
            if x not in self._stored and not is_mask:
                self._take(x)
                return self.labels.merge(labels, own)
        # No cut changes `x`, so it holds together the positions between which it differs.
        values, held = x[aligned], x in self._stored or id(x) in self.keys
        dims = [dim for dim in range(labels.ndim) if min(labels.shape[dim], values.shape[dim]) > 1]
        differing = [dim for dim in dims if held or (values != first_along(values, [dim])).any()]
        labels = self.labels.merge_along(labels, differing)
        return labels if id(x) in self.keys and x.numel() == 1 else labels.abs()

    def _look_up(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        table = self._unused.pop(id(tensors_in(given)[0]))
        self.labels.whole.add(Axis(key := self.keys[id(table)], 0))
        return self.labels.of(Axis(key, 1), table.shape[1])[(None,) * (output.ndim - 1)]

    def _pointwise(self, func: Any, given: Arguments, output: Tensor) -> Tensor | None:
        name, operands = name_of(func).removesuffix("_"), tensors_in(given)
        written = operands[: 2 if name == "copy" else int(is_mutating(func))]
        if not all(x in self.carried for x in written):
            return None
        first, *others = sorted(operands, key=self._precedence)
        labels = self._take(first, output.ndim)
        adds_outputs = name == "add" and others and self._precedence(others[0]) == 0
        if adds_outputs and not overlap(labels, self.carried[others[0]]):
            self.labels.summed.append(labels)
        labels = reduce(self._combine, others, labels)
        for x in operands if name == "mul" else ():
            labels = self._times(labels, x)
        return labels

    def _precedence(self, x: Tensor) -> int:
        """An operand's sort key: layers' outputs, then stored values, then uncuttable ones."""
        return int(x in self._stored) if x in self.carried and self.carried[x].any() else 2

    def _times(self, labels: Tensor, x: Tensor, after: int = 0) -> Tensor:
        """The labels after a product with `x`: entries times a constant zero become constant."""
        if x not in self.carried or not (self.carried[x] < 0).any():
            return labels
        aligned = _alignment(x, labels, after)
        zero = everywhere(x[aligned] == 0, labels) & everywhere(
            self.carried[x][aligned] < 0, labels
        )
        return labels.where(~zero, -labels.abs())

    def _move(self, func: Any, given: Arguments, output: Tensor) -> Any:
        """Rule for operators that rearrange entries: the labels are rearranged in the same way."""
        moved = tree_map_only(Tensor, lambda x: self._take(x).expand(x.shape), dict(given))
        if name_of(func) in operators.RESHAPES:
            return compressed(moved["self"].reshape(output.shape))
        found = func(moved.pop("self"), **moved) if "self" in moved else func(**moved)
        return tree_map_only(Tensor, compressed, found)

    def _merged(self, func: Any, given: Arguments, x: Tensor, dims: Iterable[int]) -> Tensor:
        """The labels after an operator that mixes the entries of `x` along these dimensions."""
        labels = self.labels.merge_along(self._take(x), dims := list(dims))
        if not dims or not (labels < 0).any():
            return labels
        value = operators.passed_unchanged(name_of(func), given, first_along(x, dims))
        if value is None:
            return labels.abs()
        return labels.where(everywhere(x == value, labels), labels.abs())

    def _reduce(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        x, dims = given["self"], given.get("dim")
        dims = [dims] if isinstance(dims, int) else dims or range(x.ndim)
        labels = self._merged(func, given, x, dims if x.ndim else ())
        return labels if output.ndim == x.ndim else labels.squeeze(tuple(dims))

    def _spatial(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        (count,) = operators.SPATIAL.findall(name_of(func))
        return self._merged(func, given, tensors_in(given)[0], range(-int(count), 0))

    def _pad(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        """Rule for constant padding. An amount of 0 counts too, as it may depend on input size."""
        sides = list(enumerate(given["pad"]))
        padded = {-1 - side // 2 for side, amount in sides if amount}
        labels = self._take(given["self"])
        padded |= {-1 - side // 2 for side, _ in sides if labels.shape[-1 - side // 2] == 1}
        return self._merged(func, given, given["self"], padded)

    def _layer_norm(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        return self._merged(func, given, given["input"], range(-len(given["normalized_shape"]), 0))

    def _index(self, func: Any, given: Arguments, output: Tensor) -> Tensor | None:
        """Indexing of the leading dimensions, as in x[rows, last_tokens]."""
        x, indices = given["self"], given["indices"]
        count = sum(i.ndim if i is not None and i.dtype == torch.bool else 1 for i in indices)
        labels = self._merged(func, given, x, range(count))
        return labels.reshape((1,) * (output.ndim - x.ndim + count) + labels.shape[count:])

    def _glu(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        x = given["self"]
        halves = self._take(x).expand(x.shape).chunk(2, given.get("dim", -1))
        return self.labels.merge(*map(compressed, halves))

    def _batch_norm(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        x, *vectors = tensors_in(given)
        labels = self.labels.merge_along(self._take(x), [0, *range(2, x.ndim)])
        if given.get("running_mean") is None or given.get("training"):
            labels = labels.abs()
        for vector in vectors:
            labels = self._combine(labels, vector, x.ndim - 2)
        weight = given.get("weight")
        return labels if weight is None else self._times(labels, weight, x.ndim - 2)

    def _group_norm(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        labels = self._batch_norm(func, given, output)
        channels = labels.flatten().expand(given["C"]).view(given["group"], -1)
        self.labels.merge_along(channels, [1])
        return labels

    def _product(self, func: Any, given: Arguments, output: Tensor) -> Tensor | None:
        """A batch of matrix products. Where both factors have labels, each product is a head."""
        *added, left, right = tensors_in(given)
        if left not in self.carried or right not in self.carried:
            return None
        query = self._merged(func, given, left, (1, 2))
        self.labels.link(query, self._merged(func, given, right, (1, 2)))
        return reduce(self._combine, added if given.get("beta", 1) else (), query)

    def _attention(self, func: Any, given: Arguments, output: Tensor) -> Tensor:
        q, k, v, *masks = tensors_in(given)
        query = self._merged(func, given, q, (-2, -1))
        for x in (k, v):
            shared = self._merged(func, given, x, (-2, -1))
            if x.ndim > 2 and shared.shape[-3] > 1:
                shared = shared.repeat_interleave(output.shape[-3] // x.shape[-3], -3)
            self.labels.link(query, shared)
        return reduce(self._combine, masks, query)


def _alignment(x: Tensor, labels: Tensor, after: int) -> tuple[Any, ...]:
    """The index that gives `x` as many axes as the labels, with `after` of the new ones last."""
    return (*(None,) * (labels.ndim - x.ndim - after), ..., *(None,) * after)
