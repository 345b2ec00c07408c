"""The objective for fitting a head: the loss of its logits, plus a ridge."""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.constraints.per_group import row_budgets
from torchsparse_opt.models import Layer
from torchsparse_opt.objectives import GLM, StandardizedRidge
from torchsparse_opt.objectives.glm.families import Bernoulli
from torchsparse_opt.prune.fitting import positive_median
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.solvers.shrinkage import chosen_ridge

from .families import WeightedBernoulli
from .features import Features
from .losses import Loss, Response
from .missing import Teacher
from .scaling import Scaling

# ridge (relative to a sum over rows) for distilled targets, which have no noise
DISTILLATION_RIDGE = 0.01


def head_objective(
    layer: Layer,
    features: Features,
    scaling: Scaling,
    loss: Loss,
    l2: float | None,
    distill: bool,
    kind: Constraint,
) -> tuple[GLM, str]:
    """The objective in the layer's own parameters, and a note for the report.

    With true targets and no `l2`, it has no ridge yet: the right one depends on the budget. It
    serves all budgets of this `kind`.
    """
    X, given, _ = features
    weight, bias = scaling.fold(layer.weight, layer.bias)
    teacher = Teacher(weight, bias, feature_scales(X, weight))
    soft = distill or given is None
    targets = loss.mean(teacher.logits(X)) if given is None or soft else given
    # Only a loss with a link reads the dense outputs as classes.
    if loss.links or not soft:
        synthetic = loss.synthetic_rows(X, targets if given is None else given, teacher)
        X = torch.cat([X, synthetic]) if len(synthetic) else X
    response = loss.response(X, targets, teacher, soft)
    if (
        isinstance(response.family, WeightedBernoulli)
        and row_budgets(kind, weight.shape) is not None
    ):
        # Outputs with a budget each do not compete, and without weights are solved one by one.
        response = response._replace(family=Bernoulli())
    if l2 is None and soft:
        l2 = StandardizedRidge(DISTILLATION_RIDGE * response.factor / len(X))
    uneven = l2 and not isinstance(l2, StandardizedRidge) and scaling.scale.diff().any()
    if response.family.quadratic and uneven:
        # Solvers take a quadratic family to mean one Hessian for all outputs.
        response = response._replace(family=copy.copy(response.family))
        response.family.quadratic = False
    objective = ScaledGLM(X, response, scaling, teacher.scales, l2, layer.bias is not None)
    added = len(X) - len(features.X)
    note = f"classes that the batches lack were distilled on {added} synthetic rows"
    return objective, "; ".join(filter(None, [response.note, note if added else ""]))


def ridged_for(objective: GLM, constraint: Constraint) -> tuple[GLM, Tensor | None]:
    """The objective with the ridge that predicts best under this budget, unless it has one, and
    a warm start if choosing the ridge gave one."""
    if objective.l2_given:
        return objective, None
    l2, fit = chosen_ridge(objective, [constraint])
    start = None if fit is None else fit.objective.decode(fit.x)[0]
    return objective.ridged(l2, standardized=True), start


def feature_scales(X: Tensor, weight: Tensor) -> Tensor:
    """A length for each feature in its own units, against which the ridge measures its weights.

    The standard deviation alone would let a nearly dead feature take huge weights and overfit. The
    dense head gives a second length: that at which the feature would move the outputs as much as
    the median one does. The result is the geometric mean of the two, up to the feature's range.
    """
    deviation, mean = torch.std_mean(X, 0, correction=0)
    effect = (weight * deviation).norm(dim=0)
    effect = effect + ~effect.any()  # a head of zeros prefers no feature
    reach = (X.amax(0) - mean).maximum(mean - X.amin(0))
    scales = (deviation * (positive_median(effect) / effect).sqrt()).minimum(reach)
    return scales.where(deviation > 0, mean.abs() + (mean == 0))


class ScaledGLM(GLM):
    """A GLM of the predictor `scale * (W x + b) + offset`, plus a ridge on W.

    The search coordinates are those of the scaled parameters, so solvers see an ordinary GLM.
    Results, bounds and radii are in the units of W.

    Args:
        lengths: The features' scales, by which a `StandardizedRidge` measures their weights.
    """

    def __init__(
        self,
        X: Tensor,
        response: Response,
        scaling: Scaling,
        lengths: Tensor,
        l2: float | None,
        intercept: bool,
    ) -> None:
        self._output_scale, self._lengths = (
            x.to(wide_dtype(X.device)) for x in (scaling.scale, lengths)
        )
        # A ridge that is chosen for noisy targets is too much for distilled ones.
        self._most_ridge = torch.full_like(self._output_scale, torch.inf)
        if l2 is None and response.distilled is not None:
            self._most_ridge[response.distilled] = DISTILLATION_RIDGE * response.factor / len(X)
        offset = scaling.offset + response.offset
        super().__init__(
            X,
            response.y,
            family=response.family,
            intercept=intercept,
            l2=l2,
            weights=response.weights,
            offset=offset.expand(len(X), -1) if offset.any() else None,
        )
        self.shape = torch.Size([len(scaling.scale), X.shape[1]])  # a single output is one row

    def encode(self, coef: Tensor, intercept: Tensor | None = None) -> Tensor:
        x = super().encode(coef, intercept)
        if intercept is not None and self.intercept:
            x[self.shape.numel() :] *= self._output_scale
        return x

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        coef, intercept = super().decode(x)
        if not self.intercept:
            return coef, intercept
        scaled = x[coef.numel() :] - self._output_scale * (coef @ self._center)
        if self.family.relative:
            scaled -= scaled.mean()  # softmax ignores it, so rounding would decide it
        return coef, scaled / self._output_scale

    def _standardize(self, shares: Tensor) -> None:
        super()._standardize(shares)
        assert self.scale is not None
        scale = self.scale.view(len(self._output_scale), -1) * self._output_scale[:, None]
        self.scale = scale.flatten()
        self._set_ridge()

    def _set_ridge(self) -> None:
        assert self.scale is not None
        units = self._output_scale[:, None] * self._lengths if self.ridge_standardized else 1.0
        l2 = self._most_ridge.clamp(max=self.l2)[:, None]
        ridge = l2 * (units / self.scale.view(len(self._output_scale), -1)).square()
        self.ridge = F.pad(ridge.flatten(), (0, len(ridge) * self.intercept)) if self.l2 else None
