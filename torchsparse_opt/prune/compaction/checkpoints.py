"""Reading what Hugging Face's `save_pretrained` wrote as the model's own `state_dict`.

That method restores the format of the published checkpoints: it renames keys, splits stacks of
experts and fuses projections. `from_pretrained` undoes this only while it fills a model of the
config's shapes, so the same rules of transformers are applied here.
"""

import copy
import re
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

from torch import Tensor, nn

from torchsparse_opt.prune.units.attributes import PREFIX
from torchsparse_opt.prune.units.configs import pretrained_parts

State = Mapping[str, Tensor]

# What `compact` and `structured` may add to the keys of a module.
_ADDED_KEY_SUFFIX = re.compile(
    rf"(^|\.)(layer\.)*(weight|bias|index|values|columns|offsets|size|{PREFIX}.*)$"
)


def in_own_format(model: nn.Module, state: State) -> State:
    """The state under the model's own keys, with any conversion by `save_pretrained` undone."""
    own = model.state_dict().keys()
    modules = dict(model.named_modules(remove_duplicate=False))

    def is_own(key: str) -> bool:
        return key in own or (key not in modules and _ADDED_KEY_SUFFIX.sub("", key) in modules)

    if "" not in pretrained_parts(model) or all(map(is_own, state)):
        return state
    if find_spec("transformers.conversion_mapping"):
        return _converted(model, state, is_own)
    return {_renamed(model, key): x for key, x in state.items()}


def never_saved(model: nn.Module) -> set[str]:
    """The keys that `save_pretrained` omits, since the model computes their values."""
    return set(getattr(model, "_keys_to_ignore_on_save", None) or ())


def _converted(model: Any, state: State, is_own: Callable[[str], bool]) -> State:
    from transformers import core_model_loading as loading
    from transformers.conversion_mapping import get_model_conversion_mapping

    rules = get_model_conversion_mapping(model)
    renamings = [rule for rule in rules if isinstance(rule, loading.WeightRenaming)]
    converters = [rule for rule in rules if isinstance(rule, loading.WeightConverter)]
    by_pattern = {pattern: rule for rule in converters for pattern in rule.source_patterns}
    found: dict[str, Any] = {}
    pending: dict[str, Any] = {}
    for key in sorted(state, key=loading.dot_natural_key):
        name, pattern = loading.rename_source_key(key, renamings, converters)
        if not is_own(name):
            found[key] = state[key]
        elif pattern is None:
            found[name] = state[key]
        else:
            converter = pending.setdefault(name, copy.deepcopy(by_pattern[pattern]))
            converter.add_tensor(name, key, pattern, state[key])
    for name, converter in pending.items():
        for key, x in converter.convert(name, model=model, config=model.config).items():
            found[key] = x[0] if isinstance(x, list) else x
    return found


def _renamed(model: Any, key: str) -> str:
    """The key under the first matching renaming: the only kind of rule before transformers 5."""
    for pattern, replacement in model._checkpoint_conversion_mapping.items():
        if re.search(pattern, key):
            return re.sub(pattern, replacement, key)
    return key
