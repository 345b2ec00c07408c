"""From parameters to the model that holds them."""

from collections.abc import Iterable

from torch import Tensor, nn

from torchsparse_opt.runtime.instances import instances
from torchsparse_opt.runtime.torch_internals import own_modules, own_parameters


def owning_model(params: Iterable[Tensor]) -> nn.Module:
    """The outermost module that holds these parameters; if that takes several, a list of them.

    The list is in the order of `params`, and is empty if they are all bare tensors.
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
    # Slices and shallow copies of a model hold its parameters too, but no more than it does.
    outermost = [pair for key, pair in held.items() if key not in parents]
    outermost.sort(key=lambda pair: (-len(pair[1]), -sum(1 for _ in pair[0].modules())))
    roots, found = {}, set[int]()
    for module, some in outermost:
        if new := some - found:
            roots[min(new)], found = module, found | new
    ordered = [roots[place] for place in sorted(roots)]
    return ordered[0] if len(ordered) == 1 else nn.ModuleList(ordered)
