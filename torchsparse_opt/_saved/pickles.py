"""Pickles as plain data with a format number.

An object of a class in `KINDS` is written as a call of `unpickle`, which makes a blank one, and
then its state. These two steps are pickle's own, so shared and cyclic references survive, and torch
places the tensors. `copy` goes the same way. A user's subclass is named by its own path.
"""

from collections.abc import Callable
from enum import Enum
from functools import cache
from pkgutil import resolve_name
from typing import Any

from . import names, upgrades

FORMAT = 1

_PUBLIC = (
    *("Result", "Status", "StandardizedRidge", "Path", "Components"),
    *("TopK", "Groups", "PerGroup", "NM", "Tree", "Supports"),
    *("Auto", "Exact", "ARHT", "FoBa", "GraSP", "HTP", "IHT", "LocalSearch", "NHTP"),
    *("OMP", "OMPR", "PGD", "SDAR"),
    *("optim.Ramp", "optim.Report", "prune.Curve", "prune.LayerReport", "prune.Report"),
    *("sklearn.SparseClassifier", "sklearn.SparsePCA", "sklearn.SparseRegressor"),
)

# A class's name in files, which never changes: its path.
KINDS = {name: name for name in _PUBLIC} | {
    "link": "objectives.glm.prediction.Link",
    "baseline hazard": "objectives.glm.survival.baseline.Baseline",
    "gaussian family": "objectives.glm.families.Gaussian",
    "bernoulli family": "objectives.glm.families.Bernoulli",
    "categorical family": "objectives.glm.families.Categorical",
    "poisson family": "objectives.glm.families.PoissonFamily",
    "gamma family": "objectives.glm.families.GammaFamily",
    "huber family": "objectives.glm.families.HuberFamily",
    "tweedie family": "objectives.glm.families.TweedieFamily",
    "quantile family": "objectives.glm.families.QuantileFamily",
    "negative binomial family": "objectives.glm.profiled.negative_binomial.NegativeBinomialFamily",
    "ordinal family": "objectives.glm.profiled.ordinal.CumulativeLogit",
    "packed result": "selection.packed.PackedResult",
    "values by name": "runtime.named.ByName",
    "report row": "optim.report.Row",
    "report target": "optim.report.Target",
    "frame encoding": "sklearn.encoding.Encoding",
    "column factor": "sklearn.encoding.Factor",
}

# For each class, a field's name in files, which never changes: the private attribute that holds it.
# Releases 0.1 and 0.2 saved the same field under its name with a leading underscore.
FIELDS = {
    "Result": {"link": "_link", "features": "_features", "columns": "_columns"},
    "Path": {"models": "_models", "chosen": "_chosen"},
    "Constraint": {"by_name": "_by_name"},
    "prune.Curve": {"states": "_states"},
    "sklearn.inputs.Estimator": {"features": "_features"},
    "sklearn.base.SparseEstimator": {
        "encoding": "_encoding",
        "result": "_result",
        "fitted_with": "_fitted_with",
    },
    "sklearn.SparseClassifier": {"indicator": "_indicator"},
    "sklearn.SparseRegressor": {"family": "_family"},
    "sklearn.SparsePCA": {"n_features_out": "_n_features_out"},
}

_FORMAT_KEY = "format number"  # with a space, so that no attribute has this name
_kinds: dict[type, str] = {}
_fields: dict[type, dict[str, str]] = {}


def unpickle(version: int, kind: str, *arguments: Any) -> Any:
    """A blank object of a saved kind, for pickle to fill. Pickles name this function."""
    _check_format(version)
    if kind not in KINDS:
        raise ValueError(
            f"the pickle holds a {kind!r}, which this release does not have; "
            "upgrade torchsparse_opt"
        )
    cls = _find(KINDS[kind])
    return cls[arguments[0]] if issubclass(cls, Enum) else cls.__new__(cls, *arguments)


unpickle.__module__ = names.PACKAGE


def install(*, estimators: bool = False) -> None:
    """Give the classes in the tables their pickling methods.

    The estimators have a call of their own, since they import scikit-learn.
    """
    kinds = {path: kind for kind, path in KINDS.items()}
    upgraded = {*upgrades.RENAMED, *upgrades.DEFAULTS, *upgrades.REPAIRS}
    for path in {*kinds, *FIELDS, *upgraded, *upgrades.UNNUMBERED_REPAIRS}:
        if path.startswith("sklearn.") != estimators:
            continue
        cls = _find(path)
        cls.__setstate__ = _state_setter(cls, path)
        if path in kinds:
            _kinds[cls] = kinds[path]
        if path in kinds or path in FIELDS:
            cls.__reduce_ex__, _fields[cls] = _reduce, FIELDS.get(path, {})
    _find("Status")._missing_ = classmethod(upgrades.status_of_message)


@cache
def _find(path: str) -> Any:
    module, _, name = f"{names.PACKAGE}.{path}".rpartition(".")
    return resolve_name(f"{module}:{name}")


def _check_format(version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"the pickle has format {version}, which is newer than the format {FORMAT} that this "
            "release reads; upgrade torchsparse_opt"
        )


def _fields_of(cls: type) -> dict[str, str]:
    return {field: name for base in cls.__mro__ for field, name in _fields.get(base, {}).items()}


def _pickles_itself(cls: Any) -> bool:
    """Whether a subclass has methods of its own, which expect the attributes as they are."""
    return cls.__reduce__ is not object.__reduce__ or cls.__setstate__.__module__ != __name__


def _reduce(self: Any, protocol: int) -> Any:
    cls = type(self)
    if isinstance(self, Enum):
        return unpickle, (FORMAT, _kinds[cls], self.name)
    reduced: Any = object.__reduce_ex__(self, max(protocol, 2))
    if _pickles_itself(cls):
        return reduced
    make, arguments, state, *items = reduced
    if cls in _kinds:
        make, arguments = unpickle, (FORMAT, _kinds[cls], *arguments[1:])
    if isinstance(state, dict):
        others = dict(state)
        fields = {key: others.pop(name) for key, name in _fields_of(cls).items() if name in others}
        state = {_FORMAT_KEY: FORMAT, "fields": fields, "attributes": others}
    return make, arguments, state, *items


def _state_setter(cls: Any, path: str) -> Callable[[Any, Any], None]:
    """A `__setstate__` that makes a saved state today's, around the one that `cls` has."""
    own, repair = vars(cls).get("__setstate__"), upgrades.REPAIRS.get(path)
    unnumbered_repair = upgrades.UNNUMBERED_REPAIRS.get(path)
    renamed = {f"_{field}": name for field, name in FIELDS.get(path, {}).items()}
    renamed |= upgrades.RENAMED.get(path, {})
    defaults = upgrades.DEFAULTS.get(path, {})

    def __setstate__(self: Any, state: Any) -> None:
        numbered = isinstance(state, dict) and _FORMAT_KEY in state
        if isinstance(state, dict):
            state = upgrades.upgraded(self, _attributes(type(self), state), renamed, defaults)
        if own is not None:
            own(self, state)
        elif hasattr(super(cls, self), "__setstate__"):
            super(cls, self).__setstate__(state)
        else:
            _set_attributes(self, state)
        if repair is not None:
            repair(self)
        if unnumbered_repair is not None and not numbered and not _pickles_itself(type(self)):
            unnumbered_repair(self)

    return __setstate__


def _attributes(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes in a state, with or without a format number, as a new dict."""
    if _FORMAT_KEY not in state:
        return dict(state)
    _check_format(state[_FORMAT_KEY])
    known = _fields_of(cls)  # a field that the class has no use for is dropped
    fields = {known[field]: value for field, value in state["fields"].items() if field in known}
    return state["attributes"] | fields


def _set_attributes(self: Any, state: Any) -> None:
    """What pickle does for a class without `__setstate__`."""
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    vars(self).update(attributes or {})
    for name, value in slots.items():
        setattr(self, name, value)
