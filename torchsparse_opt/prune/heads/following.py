"""What a model does with its head's outputs before it returns them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import is_dataclass
from itertools import permutations
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.prune.calibration.calls import LayerCallMode
from torchsparse_opt.prune.calibration.products import Call, function_name
from torchsparse_opt.runtime.torch_internals import tree_leaves

from .alignment import rounding

#: The last steps that a loss may stand for, by the name of their torch function.
LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "sigmoid": torch.sigmoid,
    "log_sigmoid": F.logsigmoid,
    "softmax": lambda x: x.softmax(-1),
    "log_softmax": lambda x: x.log_softmax(-1),
}
# Functions that move values and change none. Any other is judged by the values that it gives.
_MOVES = frozenset(
    {"view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"}
    | {"transpose", "permute", "movedim", "t", "T", "mT", "getitem", "select", "narrow"}
    | {"cat", "concat", "stack", "split", "chunk", "unbind", "contiguous", "clone", "detach"}
    | {"to", "type_as", "float", "double", "half", "bfloat16", "cpu", "cuda", "data"}
)
MASKED = -1e4  # a logit this low has been set so, to rule its class out


class Follower(LayerCallMode):
    """Collects the applications of a weight, and follows their results through the model."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__(self._listen)
        self.weight = weight
        self.calls: list[Call] = []
        self.hidden = False  #: whether a result has reached another layer
        # With the functions that changed them. They are held, so that their ids are not used again.
        self._derived: dict[int, tuple[Tensor, frozenset[str]]] = {}
        self._in_place: frozenset[str] = frozenset()  # these may have reached any view
        self._function: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._function = func
        return super().__torch_function__(func, types, args, kwargs)

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        if self.hidden or not self.calls:
            return
        steps: frozenset[str] = frozenset()
        results = [x for x in tree_leaves(result) if isinstance(x, Tensor)]
        if call is None or call.weight is not self.weight:
            given = tree_leaves(arguments)
            sources = [self._derived[id(x)][1] for x in given if id(x) in self._derived]
            if not sources:
                return
            steps, name = steps.union(*sources), function_name(self._function).strip("_")
            if name == "setitem":
                results = given[:1]
            if name not in _MOVES or _may_reorder(name, arguments[0], result):
                steps |= {name}
                if any(x is given[0] for x in results) and not name.startswith("dropout"):
                    self._in_place |= {name}
        self._derived |= {id(x): (x, steps) for x in results}

    def returned(self, output: Any) -> list[tuple[Tensor, frozenset[str]]]:
        """The predictions in a model's output, each with the functions that changed its values.

        A scalar is taken for a loss, and integers for decisions: neither shows the outputs' scale.
        """
        found = (self._derived[id(x)] for x in _leaves(output) if id(x) in self._derived)
        return [
            (x, steps | self._in_place) for x, steps in found if x.ndim and x.is_floating_point()
        ]

    def _listen(self, call: Call) -> None:
        if call.weight is self.weight and not call.transposed:
            # The rest of the model may overwrite the input.
            self.calls.append(call._replace(input=call.input.clone()))
        elif id(call.input) in self._derived:
            self.hidden = True


def only_moved(
    returned: list[tuple[Tensor, frozenset[str]]], size: int, links: Collection[str]
) -> bool:
    """Whether the functions alone show that a head's `size` outputs are returned as they are.

    A part of them, or a join with others, may also have gone through one of `links`.
    """
    plain = [
        x.numel()
        for x, steps in returned
        if not steps or (x.numel() != size and len(steps) == 1 and steps <= set(links))
    ]
    return len(plain) == len(returned) or sum(plain) >= size


def same_values(
    returned: Tensor, raw: Tensor, real: Tensor, links: Collection[str], dtype: torch.dtype
) -> bool:
    """Whether `returned` is `raw`, or one of `links` of it, wherever that is not padding.

    Args:
        returned: With its axes in any order.
        raw: The head's outputs, (*positions, outputs).
        dtype: That in which the model computed them.
    """
    if returned.numel() != raw.numel():
        return False
    tolerance, returned = max(rounding(dtype), rounding(returned.dtype)), returned.to(raw).squeeze()
    for expected in (raw[real], *(LINKS[link](raw[real]) for link in links)):
        for order in permutations(range(returned.ndim)):
            gap = returned.permute(order).reshape(raw.shape)[real] - expected
            if gap.norm() <= tolerance * expected.norm():
                return True
    return False


def same_classes(returned: Tensor, raw: Tensor, real: Tensor) -> bool:
    """Whether `returned` is `raw` under a temperature, a soft cap or a mask of classes."""
    if returned.shape != raw.shape:
        return False
    returned, raw = returned.to(raw)[real], raw[real]
    masked = returned <= MASKED
    ordered = returned.argmax(1) == raw.masked_fill(masked, -torch.inf).argmax(1)
    return bool(ordered.all() and (masked | (returned.sign() == raw.sign())).all())


def _may_reorder(name: str, args: Any, result: Any) -> bool:
    """Whether this takes every entry of a tensor, in the order of an array of indices."""
    if name != "getitem" or result.numel() != args[0].numel():
        return False
    indices = args[1] if isinstance(args[1], tuple) else args[1:]
    return any(isinstance(index, Tensor | list) for index in indices)


def _leaves(output: Any) -> Iterator[Any]:
    for leaf in tree_leaves(output):
        if is_dataclass(leaf):
            yield from _leaves([getattr(leaf, name) for name in leaf.__dataclass_fields__])
        else:
            yield leaf
