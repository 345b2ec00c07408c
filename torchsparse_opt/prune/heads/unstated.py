"""The loss of a head for which the caller gave none."""

from collections.abc import Collection

import torch
from torch import Tensor

from torchsparse_opt.runtime.memory import check_fits

from .families import BothLinks
from .losses import Binary, Loss, Response, Softmax, fits_entries
from .missing import Teacher

LEAST_LABEL_WEIGHT = 0.01  # enough to fix the level of a row's logits, which a softmax leaves free


class Unstated(Softmax):
    """Stands in until the first batch shows what kind of head this is."""

    def settled(self, steps: Collection[str], targets: Tensor | None, shape: torch.Size) -> Loss:
        normalized = any(step in steps for step in (*Softmax.links, "logsumexp"))
        squashed = any(step in steps for step in Binary.links)
        if squashed and not normalized and (targets is None or fits_entries(targets, shape)):
            return Binary()
        if shape[-1] == 1:
            raise ValueError("the head has one output, so loss must be 'bce' or 'mse'")
        return Softmax() if normalized or targets is not None else ClassesOrLabels()


class ClassesOrLabels(Softmax):
    """Distils logits that may be meant for a softmax or for sigmoids, and scores them as the first.

    Nothing in the logits proves which, so the fit keeps both. A head is surer under the link
    that it was trained with, so the sigmoids' cross-entropy is weighted by the squared ratio of the
    dense head's two entropies, softmax over sigmoids. It then costs a softmax head little.
    """

    def decisions(self, logits: Tensor, targets: Tensor | None) -> dict[str, tuple[Tensor, Tensor]]:
        found = super().decisions(logits, targets)
        return found | Binary().decisions(logits, None) if targets is None else found

    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        check_fits(len(X), len(teacher.weight), X.device, "the dense head's outputs")
        logits = teacher.logits(X)
        real, entropy = logits[: len(targets)], torch.special.entr
        classes = entropy(real.softmax(1)).sum()
        labels = entropy(real.sigmoid()).sum() + entropy((-real).sigmoid()).sum()
        weight = float((classes / labels).square().nan_to_num(1).clamp(LEAST_LABEL_WEIGHT, 1))
        note = (
            "without targets or loss=, the outputs were fitted both as classes and as independent "
            "labels, and scored as classes"
        )
        return Response(BothLinks(weight), logits, note=note)
