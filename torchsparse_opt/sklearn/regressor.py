"""Regression on the best k features."""

from functools import partial
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils import Tags

from torchsparse_opt.designs.base import Design
from torchsparse_opt.objectives import (
    GLM,
    Family,
    Gamma,
    Huber,
    LeastSquares,
    NegativeBinomial,
    Poisson,
    Quantile,
    Tweedie,
)
from torchsparse_opt.objectives.glm.cox import Cox
from torchsparse_opt.runtime.frames import check_row_order, decoded
from torchsparse_opt.selection import Path
from torchsparse_opt.solvers import Result

from .base import SparseEstimator
from .inputs import as_array
from .survival import concordance, times_and_events
from .targets import numeric_targets

# Each loss, with its objective and the settings that go to it.
MODELS: dict[str, tuple[type[GLM], tuple[str, ...]]] = {
    "squared_error": (LeastSquares, ()),
    "huber": (Huber, ("delta",)),
    "quantile": (Quantile, ("quantile",)),
    "poisson": (Poisson, ()),
    "negative_binomial": (NegativeBinomial, ("dispersion",)),
    "tweedie": (Tweedie, ("power",)),
    "gamma": (Gamma, ()),
}
# The loss that reads each setting.
LOSS_OF_SETTING = {name: loss for loss, (_, names) in MODELS.items() for name in names} | {
    "ties": "cox"
}


class SparseRegressor(RegressorMixin, SparseEstimator):
    """A linear model, or a generalised one, on at most k features. Also a feature selector.

    Args:
        k: how many features, or groups, may be used. None chooses it from the data. A categorical
            or text column of a frame is one feature.
        loss: "squared_error", "huber", "quantile", "poisson", "negative_binomial", "tweedie",
            "gamma", "cox", or a `Family`. For "cox", y has the columns (time, event), or is a
            structured array with a boolean event.
        delta: where the Huber loss turns linear, in the units of y. None estimates it.
        quantile, dispersion, power, ties: as in `Quantile`, `NegativeBinomial`, `Tweedie`, `Cox`.
        l2: the ridge, in the units of X: the loss is the mean over rows plus l2/2·‖coef‖².
            A list, or "auto", is chosen from by cross-validation, as in `path`.
            None chooses a `StandardizedRidge` from the data.
        fit_intercept: the intercept is never counted, penalised or bounded. Cox has none.
        groups: each feature's group, in order or by name. Groups enter whole, and k counts them.
        keep: features that are always in the model and not counted: names, indices or a mask.
        lower, upper: bounds on the coefficients: for all features, for each, or by name.
        constraint: any other budget, as in `path`, instead of the four settings above.
        sizes, criterion, cv, one_se, n: how k is chosen, as in `path`. `cv` overrides `criterion`.
        solver, max_iter, tol: as in `solve`.
        device: where to fit. By default, where X is. The fitted model is always on the CPU.
        random_state: for the folds and the solver.

    Attributes:
        coef_: (features,), or (outputs, features), where all outputs share the k features. A
            categorical or text column has in its place an entry for each level but its reference.
        coef_names_: what the entries of `coef_` stand for, if X was a frame.
        intercept_: a number, or (outputs,).
        delta_: the threshold of the "huber" loss, or None.
        dispersion_: the dispersion of "negative_binomial", or None.
        k_, l2_: the size and the ridge that were given or chosen. The ridge is a plain float if
            it is in the units of X, else a `StandardizedRidge`.
        path_: the `Path` from which the model was chosen, or None.
        loss_: the training loss, ridge included.
        n_iter_: the solver's iterations at that size.
    """

    # These are part of the model, so metadata routing passes them on without being asked.
    __metadata_request__fit = dict.fromkeys(["offset", "strata", "entry"], True)
    __metadata_request__score = dict.fromkeys(["offset", "strata", "entry"], True)
    __metadata_request__predict = dict.fromkeys(["offset"], True)

    def __init__(
        self,
        k: int | None = None,
        *,
        loss: str | Family = "squared_error",
        delta: float | None = None,
        quantile: float = 0.5,
        dispersion: float | None = None,
        power: float = 1.5,
        ties: str = "breslow",
        l2: Any = 0.0,
        fit_intercept: bool = True,
        groups: Any = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        constraint: Any = None,
        sizes: Any = None,
        criterion: Any = None,
        cv: Any = None,
        one_se: bool = False,
        n: float | None = None,
        solver: Any = "auto",
        max_iter: int | None = None,
        tol: float | None = None,
        device: torch.device | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.k, self.l2, self.fit_intercept = k, l2, fit_intercept
        self.loss, self.delta, self.quantile = loss, delta, quantile
        self.dispersion, self.power, self.ties = dispersion, power, ties
        self.groups, self.keep, self.lower, self.upper = groups, keep, lower, upper
        self.constraint = constraint
        self.sizes, self.criterion, self.cv, self.one_se = sizes, criterion, cv, one_se
        self.n = n
        self.solver, self.max_iter, self.tol = solver, max_iter, tol
        self.device, self.random_state = device, random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        cv_groups: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Fit the model, and choose k unless it is given. A failed fit changes nothing.

        Args:
            X: (n, p) array, data frame, sparse matrix or tensor.
            y: (n,) or (n, outputs).
            sample_weight: (n,). For how they count when k is chosen, see `n` in `path`.
            offset: (n,) or (n, outputs), added to the linear predictor.
            cv_groups: each row's group, for a `cv` such as `GroupKFold`.
            strata, entry: for "cox", as in `Cox`.
        """
        return self._fit(X, y, sample_weight, cv_groups, offset=offset, strata=strata, entry=entry)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean, the quantile, or for "cox" the relative risk: (n,) or (n, outputs)."""
        eta = self._predictor(X, offset)
        mean = as_array(self._family.mean(eta)).astype(self.coef_.dtype, copy=False)
        return mean[0] if self.coef_.ndim == 1 else mean.T

    def predict_survival(
        self, X: Any, times: Any, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """For "cox", each row's probability of surviving beyond each of `times`: (n, times)."""
        link = self._fitted()._link
        assert link is not None
        check_row_order(X=X, strata=strata)
        curves = link.survival(self._predictor(X, offset), times, strata)
        return as_array(curves).astype(self.coef_.dtype, copy=False)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> float:
        """R²; for "quantile" the share of the pinball loss explained; for "cox" Harrell's C."""
        check_row_order(
            X=X, y=y, sample_weight=sample_weight, offset=offset, strata=strata, entry=entry
        )
        sample_weight = decoded(sample_weight)
        if self.loss == "cox":
            risk = self._predictor(X, offset)[0]
            self._check_repeated("strata", strata, "pass those of these rows")
            self._check_repeated("entry", entry, "pass the entry times of these rows")
            return concordance(risk, *times_and_events(y), sample_weight, strata, entry)
        self._check_no_follow_up(strata, entry)
        metric = (
            partial(d2_pinball_score, alpha=self.quantile) if self.loss == "quantile" else r2_score
        )
        return float(
            metric(numeric_targets(y), self.predict(X, offset), sample_weight=sample_weight)
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss != "cox"
        tags.target_tags.positive_only = self.loss in (
            "poisson",
            "negative_binomial",
            "tweedie",
            "gamma",
        )
        return tags

    def _objective(self, X: Design, y: Any, rows: dict[str, Any]) -> tuple[GLM, None]:
        for name, loss in LOSS_OF_SETTING.items():
            if self.loss != loss and (setting := next(self._changed([name]), None)):
                raise ValueError(
                    f"{setting} belongs to loss={loss!r}, not to {self.loss!r}: set that loss, "
                    f"or leave {name} out"
                )
        if self.loss == "cox":
            return Cox(X, *times_and_events(y), ties=self.ties, **rows), None
        self._check_no_follow_up(rows.get("strata"), rows.get("entry"))
        y = numeric_targets(y)
        options = {"intercept": self.fit_intercept, **rows}
        if isinstance(self.loss, Family):
            return GLM(X, y, family=self.loss, **options), None
        if not isinstance(self.loss, str) or self.loss not in MODELS:
            hint = ". For ordered classes use SparseClassifier" * (self.loss == "ordinal")
            names = ", ".join([*MODELS, "cox"])
            raise ValueError(f"loss must be one of {names}, or a Family; got {self.loss!r}{hint}")
        model, settings = MODELS[self.loss]
        return model(X, y, **{name: getattr(self, name) for name in settings}, **options), None

    def _check_no_follow_up(self, strata: Any, entry: Any) -> None:
        if strata is not None or entry is not None:
            raise ValueError(f"strata and entry belong to loss='cox', not to {self.loss!r}")

    def _adopt(self, objective: GLM, fit: Result, found: Path | None) -> None:
        super()._adopt(objective, fit, found)
        self.delta_ = objective.delta if isinstance(objective, Huber) else None
        self._family = objective.link.family
        self.dispersion_ = None if fit.dispersion is None else as_array(fit.dispersion)[()]
