"""Tracing the operations that a model applies to its head's outputs before returning them."""

from collections.abc import Callable, Collection
from itertools import permutations
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.prune.calibration.calls import LayerCallMode
from torchsparse_opt.prune.calibration.nested import output_tensors, tensors_in
from torchsparse_opt.prune.calibration.products import Call, function_name
from torchsparse_opt.runtime.torch_internals import tree_leaves

from .alignment import rounding_tolerance

#: Output activations that a loss may already include, by the name of their torch function.
LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "sigmoid": torch.sigmoid,
    "log_sigmoid": F.logsigmoid,
    "softmax": lambda x: x.softmax(-1),
    "log_softmax": lambda x: x.log_softmax(-1),
}
SHIFT = "shift"  # a further link: any constant added to each row, which a softmax ignores
# Functions that move values and change none. Any other is judged by the values that it gives.
_MOVES = frozenset(
    {"view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"}
    | {"transpose", "permute", "movedim", "t", "T", "mT", "getitem", "select", "narrow"}
    | {"cat", "concat", "stack", "split", "chunk", "unbind", "contiguous", "clone", "detach"}
    | {"to", "type_as", "float", "double", "half", "bfloat16", "cpu", "cuda", "data"}
)
# Functions that turn predictions into a loss or a decision, by the end of their name.
_CONSUMERS = ("_loss", "cross_entropy", "cross_entropy_with_logits", "kl_div", "argmax")

#: Predictions, each with the functions that changed its values since it left the head.
Returned = list[tuple[Tensor, frozenset[str]]]


class HeadOutputTracer(LayerCallMode):
    """Collects the applications of a weight, and follows their results through the model."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__(self._listen)
        self.weight = weight
        self.calls: list[Call] = []
        self.hidden = False  #: whether a result has reached another layer
        # Tensors derived from the head, with the functions applied. Held so ids are not reused.
        self._derived: dict[int, tuple[Tensor, frozenset[str]]] = {}
        self._in_place: frozenset[str] = frozenset()  # these may have reached any view
        self._consumed: list[Tensor] = []
        self._function: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._function = func
        return super().__torch_function__(func, types, args, kwargs)

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        if self.hidden or not self.calls:
            return
        steps: frozenset[str] = frozenset()
        results = tensors_in(result)
        if call is None or call.weight is not self.weight:
            given = tree_leaves(arguments)
            sources = [self._derived[id(x)][1] for x in given if id(x) in self._derived]
            if not sources:
                return
            steps, name = steps.union(*sources), function_name(self._function).strip("_")
            if name.endswith(_CONSUMERS):
                self._consumed += filter(self.follows, given[:1])
            if name == "setitem":
                results = given[:1]
            if name not in _MOVES or _may_reorder(name, arguments[0], result):
                steps |= {name}
                if any(x is given[0] for x in results) and not name.startswith("dropout"):
                    self._in_place |= {name}
        self._derived |= {id(x): (x, steps) for x in results}

    def follows(self, x: Any) -> bool:
        """Whether x is a result of the weight, or derives from one."""
        return id(x) in self._derived

    def returned(self, output: Any) -> Returned:
        """The predictions in a model's output.

        A scalar is taken for a loss, and integers for decisions. If the model returns nothing
        else, the predictions are what it passed to a loss of torch's or to `argmax`.
        """
        tensors = (x for _, x in output_tensors(output))
        found = [x for x in tensors if self.follows(x) and x.ndim and x.is_floating_point()]
        return [(x, self._derived[id(x)][1] | self._in_place) for x in found or self._consumed]

    def _listen(self, call: Call) -> None:
        if call.weight is self.weight and not call.transposed:
            # The rest of the model may overwrite the input.
            self.calls.append(call._replace(input=call.input.clone()))
        elif id(call.input) in self._derived:
            self.hidden = True


def only_moved(returned: Returned, size: int, links: Collection[str]) -> bool:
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
    returned: Tensor,
    logits: Tensor,
    real: Tensor,
    links: Collection[str],
    dtype: torch.dtype,
    offset: Tensor | float = 0.0,
) -> bool:
    """Whether `returned` is `logits`, or one of `links` of it, wherever that is not padding.

    Args:
        returned: With its axes in any order.
        logits: (*positions, outputs).
        dtype: That in which the model computed them.
        offset: A fixed part of the logits, whose size must not hide a difference in the rest.
    """
    if returned.numel() != logits.numel():
        return False
    tolerance, expected = (
        max(rounding_tolerance(dtype), rounding_tolerance(returned.dtype)),
        logits[real],
    )
    eps = max(torch.finfo(x).eps for x in (dtype, returned.dtype))
    allowed = tolerance * (expected - offset).norm() + 2 * eps * expected.norm()
    returned = returned.to(logits).squeeze()
    for order in permutations(range(returned.ndim)):
        found = returned.permute(order).reshape(logits.shape)[real]
        gap = found - expected
        if (gap - gap.mean(1, keepdim=True) if SHIFT in links else gap).norm() <= allowed:
            return True
        linked = (LINKS[link](expected) for link in links if link != SHIFT)
        if any((found - x).norm() <= tolerance * x.norm() for x in linked):
            return True
    return False


def _may_reorder(name: str, args: Any, result: Any) -> bool:
    """Whether this takes every entry of a tensor, in the order of an array of indices."""
    if name != "getitem" or result.numel() != args[0].numel():
        return False
    indices = args[1] if isinstance(args[1], tuple) else args[1:]
    return any(isinstance(index, Tensor | list) for index in indices)
