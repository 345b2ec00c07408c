"""Finding the models that own given parameters, and the model inside a wrapper."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from torchsparse_opt.runtime.instances import instances
from torchsparse_opt.runtime.torch_internals import own_modules, own_parameters, uncompiled


def owning_models(params: Iterable[Tensor]) -> list[nn.Module]:
    """The modules that contain all of `params`, ignoring parameters that no module holds.

    Those with the fewest parameters come first, and of equal ones the outermost. If it takes
    several modules, or none, the only result is a `ModuleList` of them in the order of `params`.
    """
    places = {id(param): place for place, param in enumerate(params)}
    modules = [module for module in instances(nn.Module) if own_modules(module) is not None]
    parents: dict[int, list[nn.Module]] = {}
    for module in modules:
        for child in (own_modules(module) or {}).values():
            parents.setdefault(id(child), []).append(module)
    held: dict[int, tuple[nn.Module, set[int]]] = {}
    for module in modules:
        own = {places[id(p)] for p in own_parameters(module).values() if id(p) in places}
        waiting = [module] if own else []
        while waiting:
            _, known = held.setdefault(id(ancestor := waiting.pop()), (ancestor, set()))
            if not own <= known:
                known |= own
                waiting += parents.get(id(ancestor), ())
    ranked = sorted(held.values(), key=lambda pair: (-len(pair[1]), *_extent(pair[0])))
    roots, found = {}, set[int]()
    for module, some in ranked:
        if new := some - found:
            roots[min(new)], found = module, found | new
    if len(roots) == 1:
        return [module for module, some in ranked if some == found]
    return [nn.ModuleList(roots[place] for place in sorted(roots))]


def smallest_holder(model: nn.Module, params: Iterable[Tensor]) -> nn.Module:
    """The innermost part of the model that holds as many of these parameters as the model does."""
    wanted = set(params).intersection(model.parameters())
    for child in model.children() if wanted else ():
        if wanted.issubset(child.parameters()):
            return smallest_holder(child, wanted)
    return model


def unwrapped(model: Any) -> Any:
    """The module inside `torch.compile` and DDP, whose layers have the names that the user gave."""
    while True:
        if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
            model = model.module
        elif isinstance(model, nn.Module) and uncompiled(model) is not model:
            model = uncompiled(model)
        else:
            return model


def _extent(module: nn.Module) -> tuple[int, int]:
    return len(list(module.parameters())), -len(list(module.modules()))
