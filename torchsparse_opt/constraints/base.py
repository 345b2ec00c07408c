"""The interface of a constraint, and all that follows from its one method, `select`."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar, cast

import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.runtime.modes import through_host, wide_dtype
from torchsparse_opt.runtime.named import ByName

from .arguments import HOST, Device, Shape, as_array, as_bound, as_keep, broadcastable
from .ball import SupportSearch, into_ball, shrinkage
from .listing import Listing, group_supports
from .naming import by_name, positional
from .scores import gains, norm

_OPTIONS = ("keep", "lower", "upper", "radius")
Method = TypeVar("Method", bound=Callable[..., Any])


class Partition(NamedTuple):
    """A budget on disjoint groups, for solvers that move whole groups or work inside them."""

    labels: Tensor | None  #: flat, in 0..n_groups − 1; None for a single group
    n_groups: int
    groups: int | None  #: the most groups in use
    each: int | None  #: the most entries in one group


def memoized(method: Method) -> Method:
    """Compute a constraint's method once for each shape, device or dtype it is called with."""

    @wraps(method)
    def lookup(self: "Constraint", *args: Any) -> Any:
        memory = vars(self).setdefault("_memory", {})
        key = (method.__qualname__, *args)
        if key not in memory:
            with torch.inference_mode(False):  # the result may later meet autograd
                memory[key] = method(self, *args)
        return memory[key]

    return cast(Method, lookup)


class Constraint(ABC):
    """Which entries of a tensor may be non-zero together, and how large they may be.

    A subclass writes `select`, and `check` if it fits only some shapes. Any subset of an allowed
    support must be allowed too.

    Where X is a data frame, `keep` may list column names, and a bound may be a dict or a pandas
    series by name. Features that it leaves out have no bound.

    Args:
        keep: Entries that are always allowed and not counted: flat row-major indices, or a mask.
        lower: Least value: a number, one for each entry, or one for each feature (the last
            dimension). At most 0, except on kept entries.
        upper: Greatest value, in the same forms as `lower`. At least 0, except on kept entries.
        radius: Greatest Euclidean norm of the whole tensor, kept entries included.
    """

    keep: Tensor | None = None
    lower: float | Tensor | None = None
    upper: float | Tensor | None = None
    radius: float | None = None

    # True if `select` only compares single scores, so that magnitudes can stand in for squares.
    _ordinal = False
    # The settings that were given by feature name, until `aligned` puts them in order.
    _by_name: Mapping[str, ByName] = {}
    # True if a feature that `labels` does not name forms a group of its own.
    _groups_may_be_partial = False

    def __init__(
        self, *, keep: Any = None, lower: Any = None, upper: Any = None, radius: float | None = None
    ) -> None:
        self.keep = as_keep(self._defer_names("keep", keep))
        self.lower = as_bound(self._defer_names("lower", lower), "lower", -math.inf)
        self.upper = as_bound(self._defer_names("upper", upper), "upper", math.inf)
        self.radius = None if radius is None or radius == math.inf else as_number(radius, "radius")
        if self.keep is None and "keep" not in self._by_name:
            _require_zero(self.lower, self.upper)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "select" in vars(cls) and "maximal_supports" not in vars(cls):  # not the parent's method
            cls.maximal_supports = Constraint.maximal_supports  # type: ignore[method-assign]
        if "resized" in vars(cls) and not cls.__module__.startswith(f"{__package__}."):
            cls.resized = _keeping_options(cls.resized)  # type: ignore[method-assign]

    @abstractmethod
    def select(self, scores: Tensor) -> Tensor:
        """The mask of the allowed support with the greatest total of the non-negative `scores`.

        Ties go to the lowest index. `keep`, the bounds and the radius are handled by the caller.
        """

    def check(self, shape: Shape) -> None:
        """Raise a ValueError if the constraint does not fit a tensor of this shape."""
        self._check_options(tuple(shape))

    def aligned(self, features: Sequence[Any] | None) -> Self:
        """This constraint with its settings by feature name put in the order of these columns."""
        if features is None or not self._by_name:
            return self
        changes = {
            setting: positional(setting, named, features, self._groups_may_be_partial)
            for setting, named in self._by_name.items()
            if named.applies_to(features)
        }
        return self._replaced(**changes, _by_name={})

    def project(self, x: Any) -> Tensor:
        """The feasible tensor nearest to x. NaN ranks highest, and so stays visible."""
        x = as_float(x)
        mask = self.mask(x)
        point = torch.where(mask, self._clip(x), 0)
        if self.radius is None:
            return point
        return self._within_radius(x, mask, point)

    @through_host
    def _within_radius(self, x: Tensor, mask: Tensor, point: Tensor) -> Tensor:
        assert self.radius is not None
        if self._is_cone():
            return into_ball(point, self.radius)
        lower, upper = self._box(x)
        t = shrinkage(x.detach().double()[mask], lower[mask], upper[mask], self.radius)
        return torch.where(mask, self._clip((t * x.double()).to(x.dtype)), 0)

    def mask(self, x: Any) -> Tensor:
        """The entries that `project` lets be non-zero."""
        x = as_float(x)
        if x.requires_grad:
            x = x.detach()
        self._check_once(x.shape)
        if self._ordinal and self._is_cone():
            return self.support(self._clip(x).abs())
        return self._mask_by_gains(x)

    @through_host
    def _mask_by_gains(self, x: Tensor) -> Tensor:
        clipped = self._clip(x)
        if self._is_cone():
            return self.support(gains(clipped, clipped))
        mask = self.support(gains(x, clipped))
        if not self.radius or norm(clipped * mask) <= self.radius or not x.isfinite().all():
            return mask
        return SupportSearch(self.support, x.double(), self._box(x), self.radius).run()

    def contains(self, x: Any) -> bool:
        """Whether x is finite and feasible. Only a radius or a total has a rounding tolerance."""
        x = as_float(x).detach()
        if not self.allows(x != 0) or not (x.isfinite() & (self._clip(x) == x)).all():
            return False
        slack = max(torch.finfo(x.dtype).eps * (8 if x.element_size() > 2 else 1), 1e-12)
        return self.radius is None or bool(norm(x) <= self.radius * (1 + slack))

    def support(self, scores: Tensor) -> Tensor:
        """`select`, with the kept entries added and not counted."""
        self._check_once(scores.shape)
        kept = self.kept(scores.shape, scores.device)
        mask = self.select(scores if kept is None else scores.masked_fill(kept, 0))
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != scores.shape:
            found = f"{mask.dtype} {tuple(mask.shape)}" if isinstance(mask, Tensor) else type(mask)
            raise TypeError(
                f"{type(self).__name__}.select must return a bool mask with the shape of its "
                f"scores, {tuple(scores.shape)}; got {found}"
            )
        return mask if kept is None else mask | kept

    def allows(self, mask: Tensor) -> bool:
        """Whether this support is within the budget."""
        return not (mask & ~self.support(mask.float())).any()

    def kept(self, shape: Shape, device: Device) -> Tensor | None:
        """The mask of the `keep` entries, which callers must not change; None without any."""
        return None if self.keep is None else self._kept(tuple(shape), device)

    def bounds(self, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The lower and upper bound, each None or broadcastable to `like` and of its dtype."""
        if self.lower is None and self.upper is None:
            return None, None
        return self._bounds(like.shape, like.dtype, like.device)

    def count(self, shape: Shape) -> int | None:
        """k, with `sparsity` turned into a count; None where there is no single k."""
        return None

    def resized(self, k: int) -> Self:
        """A copy of this constraint with the count `k`."""
        raise TypeError(
            f"{type(self).__name__} has no count k that could be changed; a constraint of your own "
            "gives one by defining count(shape) and resized(k)"
        )

    def loosened(self, shape: Shape, factor: float) -> Self | None:
        """A constraint of the same structure that holds about `factor` times as many entries.

        Solvers use it while they temporarily exceed the budget. None if single entries can be added
        and dropped again, as they can unless the constraint limits groups.
        """
        return None

    def capacity(self, shape: Shape) -> int:
        """The most entries that can be non-zero, kept ones included."""
        return int(self.support(torch.ones(tuple(shape), device=HOST)).sum())

    def partition(self, shape: Shape, device: Device) -> Partition | None:
        """The budget as limits on disjoint groups; None if it has no such form."""
        return None

    def maximal_supports(self, shape: Shape, most: int) -> Listing | None:
        """Tuples of flat indices, such that every allowed support lies within one and `keep`.

        None if that takes more than `most`, or if the constraint cannot list them.
        """
        if (partition := self.partition(shape, HOST)) is None:
            return None
        size, labels = math.prod(shape), partition.labels
        labels = torch.zeros(size, dtype=torch.long, device=HOST) if labels is None else labels
        each = size if partition.each is None else min(size, partition.each)
        counts = labels.new_full((partition.n_groups,), each)
        return group_supports(labels, self.kept(shape, HOST), counts, partition.groups, most)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, safe for `torch.load(weights_only=True)`, that `from_dict` turns back."""
        settings = {name: _plain(value) for name, value in self._settings().items()}
        return {"format": 1, "type": type(self).__name__, "settings": settings}

    def __repr__(self) -> str:
        settings = (f"{name}={_brief(value)}" for name, value in self._settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(type(self))

    def __setattr__(self, name: str, value: Any) -> None:
        # Memoized results depend on these. A user's subclass may still change its own attributes.
        fixed = name in _OPTIONS or type(self).__module__.startswith(f"{__package__}.")
        if fixed and name in vars(self):
            raise AttributeError(f"a constraint is immutable: make a new one to change {name}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memory"}

    def _settings(self) -> dict[str, Any]:
        """The public attributes that are set, which are also the constructor's arguments."""
        items = vars(self).items()
        settings = {name: value for name, value in items if name[0] != "_" and value is not None}
        return settings | {
            setting: dict(zip(named.names, named.values, strict=True))
            for setting, named in self._by_name.items()
            if not named.ordered
        }

    def _defer_names(self, setting: str, given: Any) -> Any:
        """Store a setting given by name for `aligned`. Returns its positional form, or None."""
        if (named := by_name(setting, given)) is None:
            return given
        vars(self)["_by_name"] = {**self._by_name, setting: named}
        return given if named.ordered else None

    def _replaced(self, **changes: Any) -> Self:
        """A copy with other, already checked, settings."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__(), **changes)
        return other

    @memoized
    def _check_once(self, shape: Shape) -> None:
        self._check_options(tuple(shape))  # even if a subclass's `check` does not call ours
        self.check(shape)

    @memoized
    def _check_options(self, shape: Shape) -> None:
        for setting, named in self._by_name.items():
            if not named.ordered:
                raise ValueError(
                    f"{setting} is given by name, but the features have no names here: pass X as "
                    f"a data frame, or give {setting} by position"
                )
        kept = self.kept(shape, HOST)
        if self.lower is None and self.upper is None:
            return
        lower, upper = self._box(torch.empty((), dtype=torch.float64, device=HOST).expand(shape))
        if (lower > upper).any():
            place = int((lower > upper).flatten().nonzero()[0])
            raise ValueError(f"lower is above upper at entry {place}")
        if kept is None:
            _require_zero(lower, upper)
        else:
            _require_zero(lower.masked_fill(kept, 0), upper.masked_fill(kept, 0))
            least = float(norm(torch.zeros_like(lower).clamp(lower, upper)))
            if self.radius is not None and least > self.radius:
                raise ValueError(
                    f"radius={self.radius:g} cannot be met: lower and upper force a norm of at "
                    f"least {least:g} on the kept entries"
                )

    @memoized
    def _kept(self, shape: Shape, device: Device) -> Tensor:
        assert self.keep is not None
        if self.keep.dtype == torch.bool:
            return broadcastable(self.keep, shape, "keep").to(device).expand(shape).contiguous()
        size = math.prod(shape)
        outside = self.keep[(self.keep >= size) | (self.keep < -size)]
        if len(outside):
            raise ValueError(f"keep holds {int(outside[0])}, but there are only {size} entries")
        mask = torch.zeros(size, dtype=torch.bool, device=device)
        mask[self.keep.to(device)] = True
        return mask.view(shape)

    @memoized
    def _bounds(
        self, shape: Shape, dtype: torch.dtype, device: Device
    ) -> tuple[Tensor | None, Tensor | None]:
        def placed(bound: float | Tensor | None, name: str) -> Tensor | None:
            if bound is None:
                return None
            return broadcastable(as_array(bound, name), shape, name).to(device, dtype)

        return placed(self.lower, "lower"), placed(self.upper, "upper")

    def _box(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Both bounds in float64 and in full shape, infinite where there is none."""
        lower, upper = self.bounds(like)
        infinity = like.new_full((), math.inf)
        lower, upper = -infinity if lower is None else lower, infinity if upper is None else upper
        return lower.double().expand(like.shape), upper.double().expand(like.shape)

    def _clip(self, x: Tensor) -> Tensor:
        lower, upper = self.bounds(x)
        return x if lower is None and upper is None else x.clamp(lower, upper)

    @memoized
    def _is_cone(self) -> bool:
        """Whether the bounds only fix signs, so that scaling and clipping commute."""
        bounds = (
            as_array(bound, "bound") for bound in (self.lower, self.upper) if bound is not None
        )
        return all(((bound == 0) | bound.isinf()).all() for bound in bounds)


def _keeping_options(resized: Method) -> Method:
    """A user's `resized`, whose result gets the `keep`, bounds and radius that it left out."""

    @wraps(resized)
    def with_options(self: Constraint, k: int) -> Constraint:
        made = resized(self, k)
        lacking = {name: getattr(self, name) for name in _OPTIONS if getattr(made, name) is None}
        return made._replaced(**lacking, _by_name={**self._by_name, **made._by_name})

    return cast(Method, with_options)


def _require_zero(lower: float | Tensor | None, upper: float | Tensor | None) -> None:
    for name, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
        if bound is None:
            continue
        values = as_array(bound, name).flatten()
        excluding = (sign * values > 0).nonzero()
        if len(excluding):
            place = int(excluding[0])
            where = f" at entry {place}" if len(values) > 1 else ""
            raise ValueError(
                f"{name} is {float(values[place]):g}{where}, which excludes 0, the value of every "
                "dropped entry; widen the bound, or list the entry in keep="
            )


def as_float(x: Any) -> Tensor:
    """x as a dense tensor of a floating dtype."""
    if not isinstance(x, Tensor) or x.is_complex():
        x = as_array(x, "x")
    if x.layout != torch.strided:
        x = x.to_dense()
    return x if x.is_floating_point() else x.to(wide_dtype(x.device))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _brief(value: Any) -> str:
    if isinstance(value, Tensor) and value.numel() > 12:
        return f"<{value.numel()} values>"
    return textwrap.shorten(repr(_plain(value)), 72, placeholder=" ...")
