"""Finding the tensors in nested arguments and outputs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.torch_internals import tree_leaves

MAX_DEPTH = 8  # levels of an output that are opened, since objects may refer to each other


def tensors_in(values: Any) -> list[Tensor]:
    """The tensors in tuples, lists, dicts and whatever else torch's pytree can rebuild."""
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def output_tensors(
    output: Any, *, objects: bool = False, path: str = "output", depth: int = MAX_DEPTH
) -> Iterator[tuple[str, Tensor]]:
    """The tensors that a model returns, each with its path, such as "output.logits".

    Unlike torch's pytree, this opens any mapping, sequence subclass or dataclass. It leaves out a
    Hugging Face `Cache`, which is the model's own state.

    Args:
        objects: Open the attributes of other objects too, such as a distribution's.
    """
    if isinstance(output, Tensor):
        yield path, output
    elif depth and not any(kind.__name__ == "Cache" for kind in type(output).__mro__):
        for key, part in _parts(output, objects):
            yield from output_tensors(part, objects=objects, path=f"{path}.{key}", depth=depth - 1)


def is_plain(value: Any) -> bool:
    """Whether this is an ordinary dense tensor."""
    return type(value) is Tensor and value.layout == torch.strided and not value.is_nested


def _parts(value: Any, objects: bool) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, tuple | list):
        return zip(getattr(value, "_fields", range(len(value))), value, strict=True)
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    if is_dataclass(type(value)):
        names += [field.name for field in fields(value)]
    elif not objects or callable(value):  # of these, only a class that is registered with pytree
        return enumerate(leaf for leaf in tree_leaves(value) if leaf is not value)
    return ((name, getattr(value, name, None)) for name in dict.fromkeys(names))
