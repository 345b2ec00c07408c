"""Finding, in a copy of the model, the tensor that corresponds to each of the optimizer's."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.optim.budget import ParamGroups


def counterparts(
    copy: Any, params: Sequence[Tensor], groups: ParamGroups, names: Mapping[Tensor, str]
) -> dict[Tensor, Tensor]:
    """For each of `params`, its tensor in a module, a `state_dict` or a list of tensors."""
    tensors = _named_tensors(copy)
    known = {
        param: name
        for group in groups
        for param, name in zip(group["params"], group.get("param_names", ()), strict=False)
    } | dict(names)
    if isinstance(copy, nn.Module | Mapping) and all(param in known for param in params):
        return _by_name(tensors, {param: known[param] for param in params})
    # A model lists its tensors in the order of its copy; an optimizer's groups may not.
    orders = [list(names)] if names else [group["params"] for group in groups]
    return _by_order(list(dict.fromkeys(tensors.values())), params, orders)


def state_in(copy: Any, theirs: Mapping[Tensor, Tensor], part: nn.Module) -> dict[str, Tensor]:
    """The copy's parameters and buffers for a part of the model, by their names in that part.

    `theirs` are some `counterparts`. The result is empty if the copy lacks any of the tensors.
    """
    tensors = copy.state_dict(keep_vars=True) if isinstance(copy, nn.Module) else copy
    saved = part.state_dict(keep_vars=True)
    names = [  # a tied tensor once for each module that holds it, and a shared module once
        name
        for prefix, module in part.named_modules()
        for name, _ in module.named_parameters(prefix, recurse=False, remove_duplicate=False)
    ]
    names += [name for name, _ in part.named_buffers() if name in saved]
    found = ((name, theirs[p]) for name, p in part.named_parameters() if p in theirs)
    tail, known = next(found, ("", None))
    for key, tensor in tensors.items() if isinstance(tensors, Mapping) else ():
        prefix = key.removesuffix(tail) if tensor is known else None
        if prefix is not None and all(prefix + name in tensors for name in names):
            return {name: tensors[prefix + name] for name in names}
    return {}


def singular_vectors_in(copy: Any, tensor: Tensor) -> tuple[Tensor, Tensor] | None:
    """Spectral norm's u and v for one of the copy's tensors. A list of parameters has none."""
    named = _named_tensors(copy) if isinstance(copy, nn.Module | Mapping) else {}
    stems = [re.sub("orig(inal)?$", "", name) for name, x in named.items() if x is tensor]
    buffers = dict(copy.named_buffers()) if isinstance(copy, nn.Module) else named
    for name in buffers:
        if any(re.fullmatch(rf"{re.escape(stem)}(\d+\._)?u", name) for stem in stems):
            return buffers[name], buffers[f"{name[:-1]}v"]
    return None


def _named_tensors(copy: Any) -> dict[str, Tensor]:
    if isinstance(copy, nn.Module):
        return dict(copy.named_parameters(remove_duplicate=False))
    if isinstance(copy, Mapping):
        found = {name: value for name, value in copy.items() if isinstance(value, Tensor)}
    elif isinstance(copy, Iterable) and not isinstance(copy, Tensor):
        found = {str(place): x for place, x in enumerate(copy) if isinstance(x, Tensor)}
    else:
        found = {}
    if not found:
        raise TypeError(
            "copy must be a module, a state_dict or a list of tensors, such as an AveragedModel; "
            f"got {copy!r:.80}"
        )
    return found


def _by_name(tensors: Mapping[str, Tensor], names: Mapping[Tensor, str]) -> dict[Tensor, Tensor]:
    """Match tensors by name. The copy's may have gained a prefix ("module."), or lost one."""
    first = next(iter(names))
    while True:
        tail = names[first]
        prefixes = [name.removesuffix(tail) for name in tensors if f".{name}".endswith(f".{tail}")]
        ranked = defaultdict(list)
        for prefix in prefixes:
            match = {
                p: tensors[prefix + name] for p, name in names.items() if prefix + name in tensors
            }
            if len(match) == len(names) and all(x.shape == p.shape for p, x in match.items()):
                # An EMA module may hold the live model too, beside its copy.
                ranked[prefix.count("."), match[first] is first].append(match)
        if ranked:
            best = ranked[min(ranked)]
            if len({match[first] for match in best}) > 1:
                raise ValueError(f"copy holds {tail} several times: pass one copy at a time")
            return best[0]
        heads = {name.partition(".")[0] if "." in name else None for name in names.values()}
        if len(heads) > 1 or None in heads:
            raise ValueError(
                f"copy is not of this model: it lacks some of the {len(names)} constrained tensors "
                f"({tail} and so on), or holds them in other shapes"
            )
        names = {param: name.partition(".")[2] for param, name in names.items()}


def _by_order(
    tensors: Sequence[Tensor], params: Sequence[Tensor], orders: Sequence[Sequence[Tensor]]
) -> dict[Tensor, Tensor]:
    """Match tensors of equal shape by their order. Raises where that is ambiguous."""
    theirs: dict[torch.Size, list[Tensor]] = defaultdict(list)
    for tensor in tensors:
        theirs[tensor.shape].append(tensor)
    found: dict[Tensor, Tensor] = {}
    for order in map(dict.fromkeys, orders):
        shapes = iter(tensor.shape for tensor in tensors)
        in_order = all(param.shape in shapes for param in order)  # as a subsequence
        for shape in {param.shape for param in order}:
            ours = [param for param in order if param.shape == shape]
            if len(ours) != len(theirs[shape]):  # lists of averages often leave out frozen tensors
                ours = [param for param in ours if param.requires_grad]
            if len(ours) == len(theirs[shape]) and (in_order or len(ours) == 1):
                found |= dict(zip(ours, theirs[shape], strict=True))
    for param in params:
        if param not in found:
            raise ValueError(
                f"copy has {len(theirs[param.shape])} tensors of shape {tuple(param.shape)}, and "
                "it is unclear which is which: pass the model as model=, and the copy as a module"
            )
    return found
