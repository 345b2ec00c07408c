"""Finding the residual blocks of a model, and running it as if some were not there."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.prune.calibration.calls import LayerCallMode, intercepted
from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.prune.calibration.products import Call, function_name
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.torch_internals import own_parameters, tree_flatten

from .checks import same_outputs
from .depth import STACKS, Inexpressible, remove_blocks
from .resizing import error_summary
from .runs import Run, outputs_of
from .surgery import shallow_copy

_ADD_FUNCTIONS = ("add", "add_", "__add__", "__iadd__", "__radd__")


class Block(NamedTuple):
    """A residual block: a child of a `ModuleList` or a `Sequential` with a skip connection."""

    name: str
    stack: str
    place: int
    is_branch: bool  #: its caller adds the input to its output; otherwise it does so itself

    def bypassed(self, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """The block's output with its residual branch zeroed. It still runs, for other outputs."""
        x = _first_tensor((args, kwargs))
        passed = torch.zeros_like(x) if self.is_branch else x.clone()
        leaves, spec = tree_flatten(output := forward(*args, **kwargs))
        first = _first_tensor(output)
        return spec.unflatten([passed if leaf is first else leaf for leaf in leaves])


def find_blocks(model: nn.Module, runs: Sequence[Run]) -> list[Block]:
    """The innermost residual blocks that have a sibling of their class, and keep their shape."""
    model, watcher = shallow_copy(model), _SkipDetector()
    children = {
        child: Block(f"{name}.{key}".lstrip("."), name, place, False)
        for name, stack in model.named_modules()
        if isinstance(stack, STACKS) and len(list(stack.children())) == len(stack)
        for place, (key, child) in enumerate(stack.named_children())
        if len(peers(stack, child)) > 1
    }
    with intercepted({child: partial(watcher.within, child) for child in children}):
        for run in (run for run in runs if not run.training):
            watcher.called.clear()
            with watcher:
                run.outputs(model)
    found = [
        block._replace(is_branch=child not in watcher.skipped)
        for child, block in children.items()
        if child not in watcher.unfit
        if child in watcher.skipped
        or (child in watcher.added and isinstance(model.get_submodule(block.stack), nn.ModuleList))
    ]
    return [x for x in found if not any(other.name.startswith(f"{x.name}.") for other in found)]


def peers(stack: nn.Module, block: nn.Module) -> list[nn.Module]:
    """The children of a stack that have the same class as `block`."""
    return [child for child in stack.children() if type(child) is type(block)]


def without(model: nn.Module, blocks: Collection[Block]) -> nn.Module:
    """A copy of the model without these blocks, which shares the remaining parameter objects."""
    short = shallow_copy(model)
    for copied, module in zip(short.modules(), model.modules(), strict=True):
        own_parameters(copied).update(own_parameters(module))
    for stack in sorted({block.stack for block in blocks}, reverse=True):  # inner ones first
        gone = {block.place for block in blocks if block.stack == stack}
        count = len(list(short.get_submodule(stack).children()))
        remove_blocks(short, stack, [place not in gone for place in range(count)])
    return short


def fault_without(model: nn.Module, blocks: Collection[Block], runs: Sequence[Run]) -> str | None:
    """Why removing these blocks is not equivalent to bypassing them; None if it is."""
    try:
        short = without(model, blocks)
        bypassed = outputs_of(model, runs, {block.name: block.bypassed for block in blocks})
        for run in (run for run in runs if run.training):
            run.outputs(shallow_copy(short))
        if not same_outputs(short, runs, bypassed):
            return "the model is random in eval mode, or uses them otherwise than in a row"
    except OUT_OF_MEMORY:
        raise
    except Inexpressible as error:
        return str(error)
    except Exception as error:  # a model's code may raise anything at a depth it does not know
        return f"the model's code fails without them ({error_summary(error)})"
    return None


class _SkipDetector(LayerCallMode):
    """Detects skip connections, by following modules' inputs along paths that contain no layer.

    Attributes:
        skipped: The modules whose output lies on such a path, beside one through a layer.
        added: The modules whose output is added to a tensor on such a path.
        unfit: The modules that ran twice in a pass, applied no layer or changed the shape.
    """

    def __init__(self) -> None:
        super().__init__(lambda call: None)
        self.skipped, self.added, self.unfit = (set[nn.Module]() for _ in range(3))
        self.called, self._layers = Counter[nn.Module](), 0
        self._sources, self._makers = WeakIdKeyDictionary(), WeakIdKeyDictionary()

    def within(self, module: nn.Module, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        x, layers = _first_tensor((args, kwargs)), self._layers
        self._sources[x], shape = self._sources.get(x, set()) | {module}, x.shape
        y = _first_tensor(output := forward(*args, **kwargs))
        self.called[module] += 1
        if self.called[module] > 1 or self._layers == layers or y.shape != shape:
            self.unfit.add(module)
        elif module in self._sources.get(y, ()):
            self.skipped.add(module)
        self._makers[y] = module
        return output

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function_name(func) in _ADD_FUNCTIONS:
            makers = {self._makers.get(x) for x in args if isinstance(x, Tensor)}
            self.added |= makers & self._sources_of(args)
        return super().__torch_function__(func, types, args, kwargs)

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        self._layers += call is not None
        if call is None and (sources := self._sources_of(arguments)):
            self._sources.update(dict.fromkeys(tensors_in(result), sources))

    def _sources_of(self, values: Any) -> set[nn.Module]:
        return set[nn.Module]().union(*(self._sources.get(x, ()) for x in tensors_in(values)))


def _first_tensor(values: Any) -> Tensor:
    """The first tensor in a nested structure, or an empty one if there is none."""
    return next(iter(tensors_in(values)), _EMPTY_TENSOR)


_EMPTY_TENSOR = torch.empty(0, device="meta")
