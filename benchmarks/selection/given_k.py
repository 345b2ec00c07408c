"""The default classifier's probabilities at a given k, beside L1 with as many features."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict

SETS = ("sms_counts", "polarity_counts", "trec_counts", "trec_minilm")
SIZES = (10, 50, 200, 2000)
TRAINING = 0.7  # the share of the rows, from the first on, where a file does not say
FEW = 50  # features, up to which the loss is to be below L1's
GROWTH = 1.5  # of C along the L1 path
PAST = 1.1  # a held-out loss this far above its least ends that path


class Split(NamedTuple):
    X: Any
    y: np.ndarray
    X_test: Any
    y_test: np.ndarray


class Model(NamedTuple):
    features: int
    loss: float


@benchmark("given-k")
def given_k(settings: Settings) -> Table:
    """Held-out log loss of `SparseClassifier(k)` on text, beside the best L1 model within k."""
    rows = []
    for name in SETS[: 1 if settings.quick else None]:
        split = _split(settings, name)
        paths = [list(_l1_path(form)) for form in (split, _scaled(split))]
        for k in SIZES[: 2 if settings.quick else None]:
            if k > split.X.shape[1]:
                continue
            model = tso.sklearn.SparseClassifier(k, device=settings.device)
            seconds = timed(partial(model.fit, split.X, split.y), warmup=0, repeats=1).seconds
            ours, peer = _judge(model, split), min(_best_within(path, k) for path in paths)
            ratio = ours.loss / peer
            met = verdict(ratio < 1 if k <= FEW else ratio <= 1.05)
            rows.append([name, k, f"{ours.loss:.3f}", f"{peer:.3f}", f"{ratio:.2f}", seconds, met])
    method = (
        "`SparseClassifier(k)` has all its defaults. L1 is scikit-learn's logistic regression, "
        "on the raw and on the scaled columns, along a path of C; for several classes it is "
        "multinomial, with up to 40 warm-started passes of SAGA for each C. "
        "It gets its least loss on the test rows among models of at most k features, interpolated "
        "between the two that enclose k. The target is a ratio of at most 1.05, and below 1 up to "
        f"k={FEW}."
    )
    columns = ["data", "k", "ours", "L1", "ours ÷ L1", "ours (s)", "target"]
    return Table("Held-out log loss", columns, rows, method, ["scikit-learn"])


def _split(settings: Settings, name: str) -> Split:
    with np.load(settings.file(f"{name}.npz")) as file:
        if "indptr" in file:
            parts = file["data"].astype(np.float64), file["indices"], file["indptr"]
            X = scipy.sparse.csr_matrix(parts, shape=tuple(file["shape"]))
        else:
            X = file["X"].astype(np.float64)
        y, n = file["y"], int(file.get("n_train", TRAINING * X.shape[0]))
    train = slice(300 if settings.quick else n)
    return Split(X[train], y[train], X[n:], y[n:])


def _scaled(split: Split) -> Split:
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler(with_mean=not scipy.sparse.issparse(split.X)).fit(split.X)
    return split._replace(X=scaler.transform(split.X), X_test=scaler.transform(split.X_test))


def _l1_path(split: Split) -> Iterator[Model]:
    """From the C at which the first feature enters, until the held-out loss has clearly turned."""
    from sklearn.linear_model import LogisticRegression

    indicators = split.y[:, None] == np.unique(split.y)
    C = 1 / np.abs(split.X.T @ (indicators - indicators.mean(0))).max()
    options = {"solver": "liblinear", "intercept_scaling": 100}
    if indicators.shape[1] > 2:
        options = {"solver": "saga", "warm_start": True, "tol": 1e-3, "max_iter": 40}
    model, least = LogisticRegression(l1_ratio=1, random_state=0, **options), np.inf
    for step in range(30):
        with warnings.catch_warnings(action="ignore"):
            model.set_params(C=C * GROWTH**step).fit(split.X, split.y)
        yield (found := _judge(model, split))
        if found.loss > PAST * (least := min(least, found.loss)):
            return


def _best_within(path: list[Model], k: int) -> float:
    sizes, losses = zip(*sorted(path), strict=True)
    at_k = float(np.interp(np.log1p(k), np.log1p(sizes), losses))
    return min([at_k, *(model.loss for model in path if model.features <= k)])


def _judge(model: Any, split: Split) -> Model:
    from sklearn.metrics import log_loss

    loss = log_loss(split.y_test, model.predict_proba(split.X_test), labels=model.classes_)
    return Model(int(model.coef_.any(0).sum()), loss)
