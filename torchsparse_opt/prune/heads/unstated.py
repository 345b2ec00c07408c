"""The loss of a head for which the caller gave none."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.calibration.nested import output_tensors

from .losses import Binary, Loss, Softmax, Squared, fits_entries

_PROBLEM_TYPES: dict[Any, type[Loss]] = {
    "single_label_classification": Softmax,
    "multi_label_classification": Binary,
    "regression": Squared,
}


class Unstated(Softmax):
    """Stands in until the first batch shows what kind of head this is."""


def evident_loss(
    model: nn.Module, output: Any, steps: Collection[str], targets: Tensor | None, shape: torch.Size
) -> Loss:
    """The loss that the model or the targets show.

    The outputs' values alone show nothing, and a wrong guess is costly: a softmax ignores the
    level of a row's outputs, which labels and a regression need.

    Args:
        output: What the model returns. Hugging Face's models call it "logits".
        steps: What the model does to the head's outputs.
        shape: That of those outputs.
    """
    normalized = any(step in steps for step in (*Softmax.links, "logsumexp"))
    squashed = any(step in steps for step in Binary.links)
    if squashed and not normalized and (targets is None or fits_entries(targets, shape)):
        return Binary()
    named = any(path.endswith("logits") for path, _ in output_tensors(output))
    problem = getattr(getattr(model, "config", None), "problem_type", None)
    stated = _PROBLEM_TYPES.get(problem, Softmax) if named else Softmax
    if stated is not Softmax:
        return stated()
    if shape[-1] == 1:
        raise ValueError("the head has one output, so loss must be 'bce' or 'mse'")
    if targets is None and not (normalized or named):
        raise ValueError(
            "the batches have no targets, and the model ends in no softmax or sigmoid, so nothing "
            "shows what the head's outputs mean: pass loss='cross_entropy' for classes, "
            "loss='bce' for independent labels, or loss='mse' for a regression"
        )
    return Softmax()
