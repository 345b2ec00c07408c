"""Updating the metadata of a Hugging Face model that a cut invalidates."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .attributes import PREFIX
from .configs import pretrained_parts, shapes_of
from .groups import Selection

# (layer, head) of the cross-attention for Whisper's timestamps
_ALIGNMENT_HEADS = "alignment_heads"
_CROSS_ATTENTION = re.compile(r"decoder\.layers\.(\d+)\.encoder_attn\.")


def renumber_heads(model: nn.Module, selection: Selection) -> None:
    """Renumber the alignment heads in a generation config, after heads have been cut."""
    for prefix, part in pretrained_parts(model).items():
        listed = getattr(getattr(part, "generation_config", None), _ALIGNMENT_HEADS, None)
        kept = {
            int(match[1]): keep.tolist()
            for group, keep in selection.items()
            for reader in group.readers
            if reader.name.startswith(prefix) and (match := _CROSS_ATTENTION.search(reader.name))
            if group.kind == "heads"
        }
        if listed and kept:
            staying = [(layer, x) for layer, x in listed if layer not in kept or kept[layer][x]]
            _list_heads(part, [[at, sum(kept[at][:x]) if at in kept else x] for at, x in staying])


def renumber_blocks(part: Any, stack: str, keep: Sequence[bool]) -> bool:
    """Renumber the blocks of the alignment heads. Returns whether this stack had any such heads."""
    listed = getattr(getattr(part, "generation_config", None), _ALIGNMENT_HEADS, None)
    if not (listed and _CROSS_ATTENTION.search(f"{stack}.0.encoder_attn.")):
        return False
    heads = [[sum(keep[:at]), head] for at, head in listed if keep[at]]
    _list_heads(part, heads, record=hasattr(part, PREFIX + _ALIGNMENT_HEADS))
    return True


def restore_heads(model: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Set the heads that a generation config lists, from the `state_dict` of the cut model."""
    for prefix, part in pretrained_parts(model).items():
        if (saved := state.get(prefix + PREFIX + _ALIGNMENT_HEADS)) is not None:
            _list_heads(part, saved.tolist())


def forget_checkpoint(small: nn.Module, model: nn.Module) -> None:
    """Clear the checkpoint's name in the parts of a copy whose shapes differ from the model's.

    Adapters and model cards record that name as the base that they are to be loaded on.
    """
    before = shapes_of(model)
    for prefix, part in pretrained_parts(small).items():
        if shapes_of(part, prefix) != {x: n for x, n in before.items() if x.startswith(prefix)}:
            for module in part.modules():
                if "name_or_path" in vars(module):
                    module.name_or_path = module.config.name_or_path = ""


def _list_heads(part: Any, heads: list[list[int]], record: bool = True) -> None:
    """Set the alignment heads. An empty list is removed, so that timestamps raise a clear error."""
    vars(part.generation_config).pop(_ALIGNMENT_HEADS, None)
    if heads:
        setattr(part.generation_config, _ALIGNMENT_HEADS, heads)
    if record:
        saved = torch.tensor(heads, dtype=torch.long, device=next(part.parameters()).device)
        part.register_buffer(PREFIX + _ALIGNMENT_HEADS, saved)
