"""The loss of a head for which the caller gave none."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.calibration.nested import output_tensors
from torchsparse_opt.runtime.memory import check_fits

from .families import BothLinks
from .losses import Binary, Loss, Response, Softmax, Squared, fits_entries
from .missing import Teacher

MIN_LABEL_WEIGHT = 0.01  # enough to fix the level of a row's logits, which a softmax leaves free
# Training leaves a classifier's losing logits around or below zero, and few beyond a few tens.
MAX_LOW_LOGIT, MAX_TYPICAL_LOGIT = 2, 50
# Two marks that training under a softmax leaves, as ratios to what other outputs have.
MIN_MARGIN_RATIO, MAX_SUM_VARIANCE_RATIO = 1.7, 0.15
MAX_LINK_DEVIATION = 6  # of outputs that may be values; more would lie where the links are flat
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
    stated = _PROBLEM_TYPES.get(problem) if named else None
    if stated is not None and stated is not Softmax:
        return stated()
    if shape[-1] == 1:
        raise ValueError("the head has one output, so loss must be 'bce' or 'mse'")
    return Softmax() if targets is not None or normalized or stated else ClassesOrLabels(named)


class ClassesOrLabels(Softmax):
    """Distils logits that may be meant for a softmax or for sigmoids, and scores them as the first.

    Nothing in the logits proves which, so the fit keeps both. A head is surer under the link
    that it was trained with, so the sigmoids' cross-entropy is weighted by the squared ratio of the
    dense head's two entropies, softmax over sigmoids. It then costs a softmax head little.

    Outputs that are not called logits, and bear no mark of a softmax, may be a regression's too.
    Their squared error is then a third term.
    """

    caveat = (
        ". Without targets or loss=, the outputs were scored as classes: pass loss='mse' for a "
        "regression, or loss='bce' for independent labels"
    )

    def __init__(self, named: bool) -> None:
        super().__init__()
        self.named = named  #: whether the model itself calls them logits

    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        check_fits(len(X), len(teacher.weight), X.device, "the dense head's outputs")
        logits = teacher.logits(X)
        real, entropy = logits[: len(targets)], torch.special.entr
        squared, temperature, kinds = 0.0, 1.0, "both as classes and as independent labels"
        if not self.named:
            _check_logits(real)
        if not (self.named or _is_marked_by_softmax(real)):
            deviation = max(float(real.var(0, correction=0).mean().sqrt()), 1)
            temperature = max(deviation / MAX_LINK_DEVIATION, 1)
            squared = (temperature / deviation) ** 2 / real.shape[1]
            real, kinds = real / temperature, f"{kinds}, and also as values"
        classes = entropy(real.softmax(1)).sum()
        labels = entropy(real.sigmoid()).sum() + entropy((-real).sigmoid()).sum()
        weight = float((classes / labels).square().nan_to_num(1).clamp(MIN_LABEL_WEIGHT, 1))
        note = f"without targets or loss=, the outputs were fitted {kinds}, and scored as classes"
        family = BothLinks(weight, squared, temperature)
        return Response(family, logits, factor=temperature**-2, note=note)


def _is_marked_by_softmax(outputs: Tensor) -> bool:
    centred = outputs - outputs.mean(0)  # a softmax's gradients sum to zero over the classes
    balanced = centred.sum(1).square().sum() < MAX_SUM_VARIANCE_RATIO * centred.square().sum()
    return bool(balanced) or _margin_ratio(outputs) > MIN_MARGIN_RATIO


def _margin_ratio(outputs: Tensor) -> float:
    """The winner's typical lead, over that in nearly Gaussian rows of equal mean and covariance."""
    mean, generator = outputs.mean(0), torch.Generator().manual_seed(0)
    orders = (torch.randperm(len(outputs), generator=generator, device="cpu") for _ in range(4))
    mixed = sum(outputs[order.to(outputs.device)] - mean for order in orders) / 2 + mean
    margin, by_chance = ((-x.topk(2).values.diff()).median() for x in (outputs, mixed))
    return float(margin / by_chance)


def _check_logits(outputs: Tensor) -> None:
    """Raise if the outputs lie where both links are flat, so that a fit would not keep them."""
    typical = float(outputs.median())
    high = float((outputs > MAX_LOW_LOGIT).float().mean()) > 0.95
    if high or float(outputs.abs().median()) > MAX_TYPICAL_LOGIT:
        raise ValueError(
            f"the batches have no targets, and the head's outputs (median {typical:.3g}, deviation "
            f"{float(outputs.std()):.3g}) do not look like logits: pass loss='mse' for a regression"
            ", loss='cross_entropy' for classes, or loss='bce' for independent labels"
        )
