"""Classification on the best k features."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets, type_of_target

from torchsparse_opt.designs.base import Design
from torchsparse_opt.objectives import GLM, Logistic, Multinomial, Ordinal
from torchsparse_opt.objectives.glm.labels import check_not_numbers, distinct
from torchsparse_opt.runtime.frames import category_order, check_row_order, decoded
from torchsparse_opt.runtime.inputs import as_tensor, on_host
from torchsparse_opt.selection import Path
from torchsparse_opt.selection.observations import Observations, observations
from torchsparse_opt.solvers import Result

from .base import SparseEstimator
from .inputs import as_array
from .targets import check_fitted_labels, labels


class SparseClassifier(ClassifierMixin, SparseEstimator):
    """Logistic regression on at most k features, which all classes share. Also a feature selector.

    Two classes get the logistic loss and more get the multinomial one. A matrix of 0 and 1 as y is
    a multi-label problem. Arguments and attributes not listed are those of `SparseRegressor`.

    Args:
        k: how many features, or groups, may be used. None chooses it from the data.
        loss: "log_loss", or "ordinal" for the proportional-odds model of ordered classes.
        classes: for "ordinal", the labels from the lowest up, where y does not tell their order.
        l2: the ridge, in the units of X. None chooses a `StandardizedRidge` from the data, so that
            units do not matter. A list, or "auto", is chosen from by full cross-validation.
        class_weight: a weight for each label, as a dict, or "balanced". It adds no observations
            to the criterion's n.

    Attributes:
        classes_: the sorted labels.
        coef_: (1, features) for two classes, of the second, or for "ordinal"; else (classes,
            features).
        intercept_: (1,) or (classes,).
        thresholds_: for "ordinal", (classes − 1,) from the lowest up; otherwise None.
    """

    # An offset is part of the model, so metadata routing passes it on without being asked.
    __metadata_request__fit = __metadata_request__score = dict.fromkeys(["offset"], True)
    __metadata_request__predict = __metadata_request__decision_function = __metadata_request__fit
    __metadata_request__predict_proba = __metadata_request__fit
    __metadata_request__predict_log_proba = __metadata_request__fit

    def __init__(
        self,
        k: int | None = None,
        *,
        loss: str = "log_loss",
        classes: Any = None,
        l2: Any = None,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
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
        self.loss, self.classes, self.class_weight = loss, classes, class_weight
        self.groups, self.keep, self.lower, self.upper = groups, keep, lower, upper
        self.constraint = constraint
        self.sizes, self.criterion, self.cv, self.one_se = sizes, criterion, cv, one_se
        self.n = n
        self.solver, self.max_iter, self.tol = solver, max_iter, tol
        self.device, self.random_state = device, random_state

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logits: (n,) for two classes, else (n, classes)."""
        if self._is_ordinal():
            logits = self._log_probabilities(X, offset)
            logits = logits.diff(dim=0) if len(logits) == 2 else logits
        else:
            logits = self._predictor(X, offset)
        return self._by_row(logits).squeeze(1 if len(logits) == 1 else ())

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return self._by_row(self._log_probabilities(X, offset))

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability of each of `classes_`: (n, classes)."""
        return self._by_row(self._log_probabilities(X, offset).exp())

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest label of each row, or its row of 0 and 1 if there may be several."""
        logits = self.decision_function(X, offset)
        if self._indicator is not None:
            return (logits > 0).astype(self._indicator)
        return self.classes_[(logits > 0).astype(int) if logits.ndim == 1 else logits.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The share of the rows that `predict` gets right."""
        check_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset)
        predicted, y = self.predict(X, offset), labels(y)
        if self._indicator is None:
            check_fitted_labels(y, self.classes_)
        return float(accuracy_score(y, predicted, sample_weight=decoded(sample_weight)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _objective(
        self, X: Design, y: Any, rows: dict[str, Any]
    ) -> tuple[GLM, Observations | None]:
        if self.loss not in ("log_loss", "ordinal"):
            raise ValueError(f"loss must be 'log_loss' or 'ordinal', got {self.loss!r}")
        ordinal, options = self.loss == "ordinal", {"intercept": self.fit_intercept, **rows}
        if self.classes is not None and not ordinal:
            raise ValueError("classes gives the order of the labels, which needs loss='ordinal'")
        if ordinal and not self.fit_intercept:
            raise ValueError("loss='ordinal' always fits its thresholds: leave fit_intercept on")
        order = category_order(y) if self.classes is None else self.classes
        given, y = y, labels(y)
        if y.dtype.kind in "OUS":  # while y still has its name and its categories
            words = distinct(given, torch.device("cpu"))[1]
            if not ordinal:
                check_not_numbers(given, words)
        check_classification_targets(y)
        if type_of_target(y) == "multilabel-indicator" and not ordinal:
            if self.class_weight is not None:
                raise ValueError("class_weight needs one label for each row: use sample_weight")
            self.classes_, self._indicator = np.arange(y.shape[1]), y.dtype
            y = y.toarray() if hasattr(y, "toarray") else y
            return Logistic(X, y, **options), None
        y = column_or_1d(y, warn=True)
        self.classes_, self._indicator = np.unique(y), None
        if ordinal:
            self._check_not_recoded()
            objective: GLM = Ordinal(X, y, classes=order, **rows)
        else:
            model = Multinomial if len(self.classes_) > 2 else Logistic
            several = len(self.classes_) > 1  # one class is refused by its label
            objective = model(X, self.classes_.searchsorted(y) if several else y, **options)
            objective.link = replace(objective.link, classes=self.classes_.tolist())
        weights = None if objective.weights is None else as_array(objective.weights)
        if weights is not None and len(np.unique(y[weights > 0])) < 2:
            raise ValueError("sample_weight leaves one class only; at least two are needed")
        if self.class_weight is None:
            return objective, None
        importance = self._class_weights(y, weights)
        weighted = objective.reweighted(importance if weights is None else importance * weights)
        importance_tensor = as_tensor(importance, "class_weight").to(objective.response.weights)
        return weighted, observations(objective, importance_tensor)

    def _check_not_recoded(self) -> None:
        """Refuse a y that holds positions in place of the labels that `classes` lists."""
        if self.classes_.dtype.kind not in "iu" or np.ndim(self.classes) != 1:
            return
        listed, found = np.asarray(on_host(self.classes), object).tolist(), self.classes_.tolist()
        unknown = [label for label in found if label not in listed]
        if unknown and found[0] >= 0 and found[-1] < len(listed):
            raise ValueError(
                f"y holds {unknown[0]}, which classes does not list. If this is cross_val_predict: "
                "for probabilities and decision_function it replaces the labels by their "
                "alphabetical positions before fit, which loses their order. Give it each row's "
                "rank as y (0 for the lowest class, as in y.cat.codes), and leave classes out"
            )

    def _class_weights(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The weight of each row's class."""
        codes = np.searchsorted(self.classes_, y)
        if self.class_weight == "balanced":
            mass = np.bincount(codes, weights)
            return 1 / np.where(mass > 0, mass, 1)[codes]
        return compute_class_weight(self.class_weight, classes=self.classes_, y=y)[codes]

    def _adopt(self, objective: GLM, fit: Result, found: Path | None) -> None:
        super()._adopt(objective, fit, found)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.thresholds_ = None if fit.thresholds is None else as_array(fit.thresholds)
        if isinstance(objective, Multinomial):  # softmax leaves a common shift open
            self.intercept_ -= self.intercept_.mean()

    def _is_ordinal(self) -> bool:
        return getattr(self, "thresholds_", None) is not None

    def _log_probabilities(self, X: Any, offset: Any) -> torch.Tensor:
        eta = self._predictor(X, offset)
        if self._is_ordinal():  # the fit orders classes by rank; scikit-learn wants them sorted
            assert self._result is not None
            ranked = self._result.packed.classes or []
            places = [ranked.index(label) for label in self.classes_.tolist()]
            return self._result.family.mean(eta)[places].log()
        if self._indicator is not None:
            return F.logsigmoid(eta)
        return F.logsigmoid(torch.cat([-eta, eta])) if len(eta) == 1 else eta.log_softmax(0)

    def _by_row(self, values: torch.Tensor) -> np.ndarray:
        return as_array(values.T).astype(self.coef_.dtype, order="C", copy=False)
