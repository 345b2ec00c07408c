"""A user's own loss of a head's outputs and targets, as a family that the solvers can fit."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives.glm.family import Curvature, Family

from .losses import Binary, Loss, Response, Softmax, squeezed
from .missing import Distilled, Teacher
from .rare import Decisions

HESSIAN_PROBES = 8  # Hessian-vector products that estimate the diagonal of the Hessian
MAX_TRIAL_ROWS = 512  # rows on which the function is tried before the fit


class FunctionLoss(Loss):
    """Any differentiable function of outputs (rows, outputs) and targets (rows, ...).

    It is called on all the rows at once, and may weigh and normalise them as it likes.
    """

    flat = False  #: whether a single output is passed as (rows,)

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.function = function
        self.ignored = getattr(function, "ignore_index", self.ignored)
        self.by_user = not str(getattr(function, "__module__", "")).startswith("torch.nn.")

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        for leading in (positions, (positions.numel(),), squeezed(positions)):
            if targets.shape[: len(leading)] == leading:
                return targets.reshape(positions.numel(), *targets.shape[len(leading) :])
        raise self._mismatch(targets, positions, outputs)

    def check(self, targets: Tensor, outputs: int) -> None:
        """Try the function, and find the shape in which it takes a single output."""
        targets = targets[:: len(targets) // MAX_TRIAL_ROWS + 1]
        dtype = targets.dtype if targets.is_floating_point() else torch.float32
        logits = torch.arange(len(targets) * outputs, dtype=dtype, device=targets.device)
        logits = logits.sin().view(-1, outputs)
        failure = None
        for flat in (True, False) if outputs == 1 and targets.ndim == 1 else (False,):
            self.flat = flat
            try:
                return self._try(logits, targets)
            except (IndexError, RuntimeError, ValueError) as error:
                failure = failure or error
        assert failure is not None
        failure.add_note(
            f"The loss was called on outputs (rows, {outputs}) and on targets of shape "
            f"{('rows', *targets.shape[1:])} and dtype {targets.dtype}."
        )
        raise failure

    def mean(self, logits: Tensor) -> Tensor:
        """The outputs as targets. Raises unless the loss is minimal where the two are equal."""
        here, near = (self._slope(x, logits).norm() for x in (logits, logits * 1.1))
        if not here <= 0.01 * near:
            raise ValueError(
                "without targets, or with distill=True, the loss gets the dense head's outputs as "
                "its targets, but this loss is not least there: pass targets, or a loss of two "
                "sets of outputs"
            )
        return logits

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        targets = targets.to(logits.dtype) if targets.is_floating_point() else targets
        value = self.function(logits[:, 0] if self.flat else logits, targets)
        if not isinstance(value, Tensor):
            raise TypeError(f"loss must return a tensor; got {type(value).__name__}")
        return value.mean()

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor | None:
        reading = _reading(logits, targets)
        return reading[0].accuracy(logits, reading[1]) if reading else None

    def decisions(self, logits: Tensor, targets: Tensor) -> Decisions | None:
        reading = _reading(logits, targets)
        return reading[0].decisions(logits, reading[1]) if reading else None

    def synthetic_rows(self, X: Tensor, targets: Tensor, teacher: Teacher) -> Tensor:
        """Rows for missing classes: the only way to keep them, as the loss takes only labels."""
        logits = X.new_zeros(()).expand(len(X), len(teacher.weight))
        if self._has_labels(targets, logits):
            return X[:0]
        if _are_classes(targets, logits):  # the function may ignore labels that are out of range
            labels = targets[(targets >= 0) & (targets < logits.shape[1])].long()
        elif _are_distributions(targets, logits):
            labels = targets
        else:
            return X[:0]
        rows = Softmax(ignored=self.ignored).synthetic_rows(X, labels, teacher, fewest=1)
        return rows[self._unmasked(logits, targets)[teacher.logits(rows).argmax(1)]]

    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        zeros = X.new_zeros(len(X), len(teacher.weight))
        if len(X) > len(targets):
            targets = self._extended(targets, teacher.logits(X[len(targets) :]))
        y, factor = _by_output(targets, zeros), self._factor(zeros, targets)
        function: Callable[[Tensor], Tensor] = partial(self.value, targets=targets)
        note, distilled = "", None
        if self._has_labels(targets, zeros):
            # An output that the function ignores is not missing.
            lacking = teacher.labels(X, y.where(self._unmasked(zeros, targets), 0.5))
            if note := lacking.note():
                function = partial(_distilling, function, lacking, factor)
                distilled = lacking.outputs
        family = _FunctionFamily(lambda logits: function(logits.to(X.dtype)))
        return Response(family, y, factor=factor, distilled=distilled, note=note)

    def _has_labels(self, targets: Tensor, logits: Tensor) -> bool:
        """Whether the targets are independent labels, one for each output."""
        return _are_binary(targets, logits) and not _are_distributions(targets, logits)

    def _unmasked(self, zeros: Tensor, targets: Tensor) -> Tensor:
        """The mask of the outputs that the function reads."""
        return self._slope(zeros + 0.5, targets).any(0)  # between the labels 0 and 1

    def _extended(self, targets: Tensor, logits: Tensor) -> Tensor:
        """The targets, followed by the labels that these logits predict, in the same form."""
        outputs, classes = logits.shape[1], logits.argmax(1)
        chosen = F.one_hot(classes, outputs).bool()
        labels = classes if targets.ndim == 1 else chosen
        extended = torch.cat([targets, labels.to(targets.dtype)])
        # From zero, a classifier's loss falls as a label's output rises or the other ones fall.
        slope = self._slope(logits.new_zeros(len(extended), outputs), extended)
        if (slope[len(targets) :] * (2 * chosen - 1) > 0).any() or not (slope > 0).any():
            raise ValueError(
                "the batches lack a class for some of the head's outputs. The dense head cannot "
                "supply it, because this loss does not read the outputs as logits of the classes: "
                "calibrate on rows of every class, or pass batches without targets and loss='mse'"
            )
        return extended

    def _factor(self, zeros: Tensor, targets: Tensor) -> float:
        """This loss's scale relative to the matching built-in one, from its gradient at zero."""
        slope, outputs = float(self._slope(zeros, targets).abs().sum()), zeros.shape[1]
        if _are_classes(targets, zeros):
            return slope / (2 - 2 / outputs)
        if _are_binary(targets, zeros):
            return slope / (outputs / 2)
        return slope / (outputs * float(targets.to(zeros.dtype).abs().mean()) or 1.0)

    def _try(self, logits: Tensor, targets: Tensor) -> None:
        slope = self._slope(logits, targets)
        if not slope.isfinite().all():
            raise ValueError("the loss is not finite: it must take the layer's raw outputs")
        shifted = targets.roll(1, 0)
        if not shifted.equal(targets) and _same(self._slope(logits, shifted), slope):
            raise ValueError(
                "the loss is the same whichever target goes with a row: check that it does not "
                "broadcast the outputs against the targets"
            )

    def _slope(self, logits: Tensor, targets: Tensor) -> Tensor:
        with torch.enable_grad():
            logits = logits.detach().requires_grad_()
            value = self.value(logits, targets)
            if not value.requires_grad:
                raise ValueError("the loss must be a differentiable function of the outputs")
            return torch.autograd.grad(value, logits, materialize_grads=True)[0]


class _FunctionFamily(Family):
    """A function of all the predictors (n, outputs). It holds its own targets and weights.

    A row of weight zero has constant predictors, so the function may go on reading all the rows.
    """

    elementwise = False
    by_rows = False

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError("this loss is not a sum over entries")

    def link(self, mean: Tensor) -> Tensor:
        return torch.zeros_like(mean)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return _each(self._gradient, eta) * eta.shape[-1]

    def value(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return _each(lambda one: self.function(one.T).to(one.dtype), eta) / _kept(w)

    def gradient(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return _each(self._gradient, eta) * (w > 0) / _kept(w)

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        return Curvature(_each(self._diagonal, eta) * (w > 0) / _kept(w))

    def _gradient(self, eta: Tensor) -> Tensor:
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            return torch.autograd.grad(self.function(eta.T), eta)[0]

    def _diagonal(self, eta: Tensor) -> Tensor:
        """The Hessian's diagonal by finite differences: autograd lacks many second derivatives.

        Each difference moves every `HESSIAN_PROBES`-th output on all rows, so the result is exact
        for a sum over rows that has few outputs. A step of this length also finds curvature in a
        hinge.
        """
        outputs = torch.arange(len(eta), device=eta.device)[:, None]
        step = (0.1 * eta.std(correction=0)).clamp(min=1e-3) * (
            1 - outputs // HESSIAN_PROBES % 2 * 2
        )
        diagonal = torch.zeros_like(eta)
        for probe in range(min(HESSIAN_PROBES, len(eta))):
            move = step * (outputs % HESSIAN_PROBES == probe)
            change = self._gradient(eta + move) - self._gradient(eta - move)
            diagonal[probe::HESSIAN_PROBES] = (change / (2 * step))[probe::HESSIAN_PROBES]
        return diagonal.nan_to_num_(0.0, 0.0, 0.0).abs_()


def _reading(logits: Tensor, targets: Tensor) -> tuple[Loss, Tensor] | None:
    """The named loss whose targets these look like, and the targets in its form."""
    binary = _are_binary(targets, logits)
    if _are_classes(targets, logits) or (binary and _are_distributions(targets, logits)):
        return Softmax(), targets
    return (Binary(), targets.reshape(logits.shape)) if binary else None


def _distilling(
    function: Callable[[Tensor], Tensor], lacking: Distilled, factor: float, logits: Tensor
) -> Tensor:
    """`function` with the lacking labels held constant, plus the loss that distils those."""
    own = logits[:, lacking.outputs] + lacking.offsets
    distilled = F.binary_cross_entropy_with_logits(
        own, lacking.targets, lacking.weights, reduction="sum"
    )
    return function(logits.index_fill(1, lacking.outputs, 0.0)) + factor * distilled / len(own)


def _by_output(targets: Tensor, zeros: Tensor) -> Tensor:
    """The targets as (rows, outputs), by which folds are stratified, if they have such a form."""
    if _are_classes(targets, zeros):
        return (targets[:, None] == torch.arange(zeros.shape[1], device=zeros.device)).to(zeros)
    return targets.reshape(zeros.shape).to(zeros) if targets.numel() == zeros.numel() else zeros


def _kept(w: Tensor) -> Tensor:
    """The share of the rows that have any weight."""
    return (w > 0).to(w.dtype).mean()


def _each(function: Callable[[Tensor], Tensor], eta: Tensor) -> Tensor:
    """Apply a function of one predictor (outputs, n) over any leading dimensions."""
    return function(eta) if eta.ndim == 2 else torch.stack([_each(function, one) for one in eta])


def _are_classes(targets: Tensor, logits: Tensor) -> bool:
    return targets.ndim == 1 and not targets.is_floating_point() and logits.shape[1] > 1


def _are_distributions(targets: Tensor, logits: Tensor) -> bool:
    """Whether these are one-hot rows, or rows of probabilities."""
    if targets.shape != logits.shape or logits.shape[1] == 1:
        return False
    return bool(((targets >= 0) & ((targets.sum(1, keepdim=True) - 1).abs() < 1e-3)).all())


def _are_binary(targets: Tensor, logits: Tensor) -> bool:
    return targets.numel() == logits.numel() and bool(((targets == 0) | (targets == 1)).all())


def _same(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).norm() <= 1e-5 * b.norm())
