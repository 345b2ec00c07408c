"""Which of a model's outputs a student is to match, and which of them are logits over tokens."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchsparse_opt.models import find_layers
from torchsparse_opt.prune.calibration.nested import output_tensors

# As Hugging Face names what a model returns on request, besides its predictions.
_INTERMEDIATE = re.compile(r"hidden_states|attentions|past_key_values|router_logits")


def named_outputs(output: Any) -> dict[str, Tensor]:
    """The floating-point tensors of a nested output, by their paths. Scalars are left out."""
    found = {name: x for name, x in output_tensors(output) if x.ndim and x.is_floating_point()}
    found = {name: x for name, x in found.items() if not _INTERMEDIATE.search(name)} or found
    if any("logits" in name for name in found):
        return {name: x for name, x in found.items() if "hidden_state" not in name}
    return found


def predictions(output: Any) -> list[Tensor]:
    return list(named_outputs(output).values())


def are_token_logits(x: Tensor, vocabularies: set[int]) -> bool:
    return x.ndim > 2 and x.shape[-1] in vocabularies


def vocabulary_sizes(model: nn.Module, arguments: Any) -> set[int]:
    """The widths that mark a sequence's outputs as logits over tokens.

    They are those of a language model's output layers and, if the first of the model's `arguments`
    holds token ids, the sizes of its embeddings. Otherwise these may be tables of positions.
    """
    sizes = {x.shape[0] for x in find_layers(model) if x.is_output}
    first = next((x for _, x in output_tensors(arguments)), None)
    if first is not None and not first.is_floating_point():
        tables = [module for module in model.modules() if isinstance(module, nn.Embedding)]
        sizes |= {x.num_embeddings for x in tables} - {x.embedding_dim for x in tables}
    return sizes - {1}


def check_comparable(student: Mapping[str, Tensor], teacher: Mapping[str, Tensor]) -> None:
    if not teacher:
        raise ValueError(
            "the teacher returns no floating-point predictions: its forward must return a tensor "
            "such as logits or embeddings, or a tuple, dict or dataclass of some"
        )
    shapes = [{name: tuple(x.shape) for name, x in each.items()} for each in (student, teacher)]
    if list(shapes[0].values()) != list(shapes[1].values()):
        raise ValueError(
            f"model and teacher must return outputs of the same shapes; got {shapes[0]} from the "
            f"model and {shapes[1]} from the teacher"
        )
