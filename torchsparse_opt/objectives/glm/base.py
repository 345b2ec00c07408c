"""Generalised linear models: the user's data, checked and put into search coordinates."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.designs.sharded import Sharded
from torchsparse_opt.designs.standardized import standardized
from torchsparse_opt.designs.watch import Watch
from torchsparse_opt.objectives.base import Point
from torchsparse_opt.runtime.frames import check_row_order, feature_names, row_labels
from torchsparse_opt.runtime.inputs import as_finite, as_number, check_all, is_builtin
from torchsparse_opt.runtime.memory import check_fits
from torchsparse_opt.runtime.modes import plain_mode, wide_dtype
from torchsparse_opt.runtime.ranks import as_ranks, plain_settings

from . import entries, probing
from .families import Bernoulli, Categorical
from .family import Family
from .labels import with_all_classes
from .linear import LinearLoss, LinearPoint, Response
from .prediction import Link, as_offset
from .ridge import StandardizedRidge, Tails

# Integer weights count repeated rows only if one is at most this; survey weights are all larger.
MAX_RARE_COUNT = 10


class GLM(LinearLoss):
    """The weighted mean over rows of a family's loss, plus `l2/2·‖coef‖²`.

    Args:
        X: (n, p) tensor, array or nested list; a frame of pandas, polars or Arrow; a torch or
            scipy sparse matrix; a memory map; or an `Operator`. It is never changed.
        y: (n,) targets, or (n, outputs), in which case `coef` is (outputs, p) and the losses of
            the outputs are summed.
        family: the loss of one prediction; the built-in subclasses bring their own.
        intercept: fit an intercept, which is never counted, penalised or bounded.
        l2: the ridge, in the caller's units unless it is a `StandardizedRidge`. If it is left out
            there is none, unless the loss then has no minimum, as on separable classes: `solve`
            chooses one from the data, and reports it as the result's `l2`.
        weights: (n,) non-negative row weights. Only their ratios matter. `LeastSquares` and
            `Logistic` also take (n, outputs): each column holds one output's row weights, and y
            may hold anything, such as NaN, where they are zero.
        offset: (n,) or (n, outputs), added to the linear predictor.
        standardize: make the search invariant to the units of the columns. Results stay in the
            caller's units either way.
        device: where to compute; by default, where X is. An X that would take more than a quarter
            of that device's memory stays where it is, and is streamed.
        process_group: a `torch.distributed` group whose members each pass their own rows, and
            then make the same calls. Each gets the fit to all the rows.
    """

    family: Family
    link: Link
    weights: Tensor | None  # (n,), as the caller gave them
    entry_weights: Tensor | None = None  # (outputs, n) of mean 1, by which those are multiplied
    row_labels: dict[str, Any] | None  # the pandas index of the rows, by its argument
    ridge_standardized: bool  # `l2` weighs the coefficients of standardised columns
    l2_given: bool  # if False, a loss without a minimum may be given a ridge
    _tally: Tensor | None  # the original weights, if they are frequency weights
    _watch: Watch | None
    _moments: tuple[Tensor, Tensor] | None  # the means and deviations of X's columns
    shift_invariant = False  # the loss ignores a constant added to the predictor

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        family: Family | None = None,
        intercept: bool = True,
        l2: float | None = None,
        weights: Any = None,
        offset: Any = None,
        standardize: bool = True,
        device: torch.device | str | None = None,
        process_group: Any = None,
    ) -> None:
        self.ranks = ranks = as_ranks(
            process_group, getattr(X, "device", None) if device is None else device
        )
        self.intercept, self.standardize = bool(intercept), bool(standardize)
        with ranks.agreed():
            self.family = self._checked_family(family, process_group is not None)
            self.l2, self.l2_given = 0.0 if l2 is None else as_number(l2, "l2"), l2 is not None
            self.ridge_standardized = isinstance(l2, StandardizedRidge)
            self.raw = as_design(X, device)
            check_row_order(X=X, y=y, weights=weights, offset=offset)
        self.row_labels = row_labels(X=X, y=y, weights=weights, offset=offset)
        by_entry = entries.is_by_entry(weights)
        # Solvers take a quadratic to have one Hessian for all its outputs.
        self.quadratic = self.family.quadratic and not by_entry
        self.dtype, self.device = self.raw.dtype, self.raw.device
        with plain_mode(self.device):
            if process_group is not None:
                y = self._shard(y, feature_names(X))
            self._check_shape()
            with ranks.agreed():
                if by_entry:
                    y, weights = entries.observed(y, weights, self.family, self.device)
                self._y, classes = self._targets(y)
                (n, p), outputs = self.raw.shape, self._outputs()
                if custom := not is_builtin(self.family):
                    probing.check_methods(self.family)
                    probing.check_shape(self.family, self._y)
                self._offset = (
                    None if offset is None else as_offset(offset, outputs, n, self.device)
                )
            offsets = None if self._offset is None else len(self._offset)
            ranks.check_same(the_width_of_y=outputs, classes=classes, the_width_of_offset=offsets)
            ranks.check_same(the_use_of_weights_for_each_entry=by_entry)
            if by_entry:
                self.entry_weights, weights = entries.with_unit_mean(weights, ranks), None
            self.link = Link(self.family, classes, feature_names(X), has_offset=offset is not None)
            self.shape = torch.Size([p] if outputs == 1 else [outputs, p])
            self.size = outputs * (p + self.intercept)
            with ranks.agreed():
                advice = "fit fewer outputs or classes at a time, or drop the unused columns of X"
                check_fits(outputs, p, self.device, "the coefficients", advice)
            self._set_weights(weights)
            self._tally = self.weights if self._is_tally(self.weights) else None
            if custom:
                with ranks.agreed():
                    probing.check_derivatives(self.family, self._y, self._baseline)

    def __repr__(self) -> str:
        n, p = self.raw.shape
        return f"{type(self).__name__}({n}×{p}, intercept={self.intercept}, l2={self.l2:g})"

    @property
    def feature_names(self) -> list[Any] | None:
        """The column names, if X is a data frame."""
        return self.link.features

    @property
    def counts(self) -> Tensor:
        """The observations in each row: (n,). Later reweighting, as by class, adds none."""
        present = (self.response.row_weights > 0).long().expand(self.raw.shape[0])
        return present if self._tally is None else present * self._tally.long()

    @property
    def observations(self) -> int:
        """The number of rows, with their repeats."""
        return int(self.total(self.counts.sum()))

    def check_unchanged(self) -> None:
        """Raise if X has visibly been changed in place since this objective read it."""
        if self._watch is not None:
            self._watch.check()

    def reweighted(self, weights: Any) -> Self:
        """A copy with other row weights. X is shared; rows of weight 0 play no part.

        Weights that were given for each entry of y stay, and are multiplied by these.
        """
        other = copy.copy(self)
        with plain_mode(self.device):
            other._set_weights(weights)
        return other

    def by_entry(self, row_weights: Tensor) -> Tensor:
        """Weights of rows (n,), times those that were given for each entry of y, if any."""
        return row_weights if self.entry_weights is None else self.entry_weights * row_weights

    def ridged(self, l2: float, *, standardized: bool = False) -> Self:
        """A copy with another ridge, on standardised columns if asked. X is shared."""
        other = copy.copy(self)
        other.l2, other.l2_given = as_number(l2, "l2"), True
        other.ridge_standardized = standardized or isinstance(l2, StandardizedRidge)
        other.response = replace(self.response, unbounded=self.family.separable and not other.l2)
        with plain_mode(self.device):
            other._tails = self._tails  # shared, so that all ridges cost one pass over X
            other._set_ridge()
        return other

    @property
    def stated_l2(self) -> float:
        """`l2` in a form that tells its units, and so means the same when it is passed back."""
        return StandardizedRidge(self.l2) if self.ridge_standardized else self.l2

    def null_curvature(self) -> float:
        """The second derivative of the empty model's loss in a row's predictor, on average.

        A loss without curvature gets that of the parabola with the same slopes and value.
        """
        point, response = self.at(self.zeros()), self.response
        curvature = float(self.total(point.eta_hessian.diagonal.expand_as(point.eta).sum()))
        if not curvature > 0:
            squares = response.family.slope(point.eta, response.y).square() * response.weights
            curvature = float(self.total(squares.sum())) * response.outputs / (2 * point.value or 1)
        return curvature / response.outputs or 1.0

    def penalty(self, support: Tensor, values: Tensor) -> float:
        """The ridge's part of the loss, for coefficients with these values at flat indices."""
        if self.ridge is None:
            return 0.0
        x = values.to(self.ridge) if self.scale is None else values * self.scale[support]
        return float(self.ridge[support] @ x.square()) / 2

    def quantiles(self, values: Tensor, level: float) -> Tensor:
        """The weighted quantile over the rows of each output's `values` (outputs, n)."""
        shares = self.response.weights.expand(values.shape[1])
        ordered, order = values.contiguous().sort(1)
        mass = shares[order].cumsum(1)
        if len(self.raw.shard_rows) == 1:
            place = (mass < level).sum(1, keepdim=True)
            return ordered.gather(1, place.clamp(max=values.shape[1] - 1))[:, 0]
        # Markov's inequality gives a bracket, and each all-reduce narrows it by eight bits.
        high = self.raw.total(values.abs() @ shares)[:, None] / min(level, 1 - level)
        bracket, mass = torch.cat([-high, high], 1), F.pad(mass, (1, 0))
        steps = torch.linspace(0, 1, 257, dtype=values.dtype, device=values.device)
        for _ in range(10):
            edges = bracket[:, :1].lerp(bracket[:, 1:], steps)
            below = self.raw.total(mass.gather(1, torch.searchsorted(ordered, edges, right=True)))
            place = (below[:, 1:-1] < level).sum(1, keepdim=True)
            bracket = edges.gather(1, torch.cat([place, place + 1], 1))
        return bracket[:, 1]

    def zeros(self) -> Tensor:
        x = self._center.new_zeros(self.size)
        if self.intercept:
            x[self.shape.numel() :] = self._baseline
        return x

    def encode(self, coef: Tensor, intercept: Tensor | None = None) -> Tensor:
        x = super().encode(coef)
        if not self.intercept:
            return x
        if intercept is None:
            return torch.cat([x, self._baseline])
        return torch.cat([x, (intercept.to(x) + coef.to(x) @ self._center).flatten()])

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        coef, _ = super().decode(x)
        if not self.intercept:
            return coef, coef.new_zeros(self.shape[:-1])
        intercept = x[coef.numel() :].view(self.shape[:-1]) - coef @ self._center
        if self.family.relative:
            intercept -= intercept.mean()  # softmax ignores it, so rounding would decide it
        return coef, intercept

    def describe(self, support: Tensor) -> Tensor | None:
        """The deviation of each coefficient's column and, if it is 0/1, its rarer value's count.

        `support` holds flat indices, and the result is (2, len(support)).
        """
        if self._moments is None:
            return None
        features = support % self.shape[-1]
        mean, deviation = (x[features] for x in self._moments)
        is_dummy = (mean * (1 - mean)).isclose(deviation.square(), rtol=1e-5, atol=0)  # x² = x
        rarer = mean.minimum(1 - mean) * (self.rows or 0)
        return torch.stack([deviation, rarer.where(is_dummy, torch.nan)])

    def fitted_link(self, point: Point) -> Link:
        """The link, with the nuisance parameters that the model estimates at this point."""
        return self.link

    def caveat(self, point: Point, capacity: int) -> str | None:
        """A warning of why a fit of up to `capacity` coefficients is ill-determined, or None."""
        assert isinstance(point, LinearPoint) and self.rows is not None
        if self.l2 > 0:
            return None
        if self.family.separable:
            wrong = ~self.family.separates(point.eta, self._y) * self.response.weights
            if not self.total(wrong.sum(1) if self.family.elementwise else wrong.sum()).all():
                return (
                    "the classes are separable, so the loss has no minimum and the size of the "
                    "coefficients is arbitrary: set l2 > 0, or l2=None to have it chosen"
                )
        if capacity > (self.rows - self.intercept) * self.response.outputs:
            return (
                f"the budget k ({capacity} coefficients) exceeds the rank of X ({self.rows} rows), "
                "so many supports fit the data exactly: lower k, or set l2 > 0"
            )
        return None

    def _checked_family(self, family: Family | None, sharded: bool) -> Family:
        chosen = family or getattr(self, "family", None)
        if not isinstance(chosen, Family):
            hint = f": pass {chosen.__name__}()" if isinstance(chosen, type) else ""
            raise TypeError(
                f"family must be an instance of a Family subclass, got {chosen!r}{hint}"
            )
        if sharded and not chosen.by_rows:
            raise ValueError(
                f"the loss of {type(chosen).__name__} is not a sum over rows, so they cannot be "
                "split by process_group: fit it in one process"
            )
        return chosen

    def _shard(self, y: Any, features: list[Any] | None) -> Any:
        """Join the rows held here to those of the other processes, and return the y to use."""
        ranks, (n, p) = self.ranks, self.raw.shape
        ranks.check_same(
            the_number_of_columns_of_X=p,
            the_column_names=features,
            the_loss=type(self.family).__name__,
            the_settings_of_the_loss=plain_settings(self.family),
            intercept=self.intercept,
            l2=self.l2,
            standardize=self.standardize,
        )
        dtypes = [dtype for rows, dtype in ranks.gather((n, self.dtype)) if rows]
        self.dtype = reduce(torch.promote_types, dtypes or [self.dtype])
        self.raw = Sharded.joined(self.raw, ranks)
        labelled = isinstance(self.family, Bernoulli | Categorical)
        return with_all_classes(y, ranks, self.device) if labelled else y

    def _check_shape(self) -> None:
        n, p = sum(self.raw.shard_rows), self.raw.shape[1]
        if n == 0 or p == 0:
            raise ValueError(f"X has no {'columns' if n else 'rows'}: its shape is {(n, p)}")

    def _targets(self, y: Any) -> tuple[Tensor, list[Any] | None]:
        """y as (outputs, n), and its classes."""
        n = self.raw.shape[0]
        y, classes = self.family.targets(y, self.device)
        if y.ndim not in (1, 2) or y.shape[1:] == (0,):
            raise ValueError(f"y must be (rows,) or (rows, outputs), got shape {tuple(y.shape)}")
        if len(y) != n:
            hint = "give one target for each row"
            if len(y) == self.raw.shape[1]:
                hint = "X must be (rows, features), so perhaps pass X.T"
            elif y.shape[1:] == (n,):
                hint = "y must be (rows, outputs), so perhaps pass y.T"
            raise ValueError(f"X has {n} rows but y has {len(y)}: {hint}")
        return (y[None].clone() if y.ndim == 1 else y.T.contiguous()), classes

    def _outputs(self) -> int:
        return len(self._y)

    def _family_for(self, shares: Tensor) -> Family:
        """The family for these row weights, which matter if it couples the rows."""
        return self.family

    def _set_weights(self, weights: Any) -> None:
        """Set everything that depends on the row weights."""
        shares, present = self._shares(weights)
        self.family = self._family_for(shares)
        y, outputs = self._y, self._outputs()
        unbounded = self.family.separable and self.l2 == 0
        self.response = Response(self.family, y, shares, self._offset, present, outputs, unbounded)
        least = self.family.least(y)
        if least is not None:
            floor = float(self.raw.total((least * shares).expand_as(y).sum()))
            self.floor = floor if math.isfinite(floor) else None  # as of 0·log 0
        self._baseline = self._first_intercept()
        self._standardize(self.response.row_weights)
        for name in ("heavy_tails", "spread"):
            vars(self).pop(name, None)

    def _first_intercept(self) -> Tensor:
        family, shares, total = self.family, self.response.weights, self.raw.total
        mean = total((self._y * shares).sum(1))
        shift = 0.0 if self._offset is None else total((self._offset * shares).sum(1))
        if probing.overrides(family, "link") or is_builtin(family):
            return family.link(mean) - shift
        starts = probing.starts_without_link(mean) - shift
        losses = total(probing.losses_at(starts, self.response))
        return starts[losses.nan_to_num(math.inf, math.inf, math.inf).argmin()]

    def _shares(self, weights: Any) -> tuple[Tensor, Tensor | None]:
        """Each output's weights scaled to sum to 1, and the indicator of the rows that have any."""
        shares, present = self._row_shares(weights)
        if self.entry_weights is None:
            return shares, present
        shares = self.by_entry(shares)
        sums, present = self.raw.total(shares.sum(1, keepdim=True)), shares.any(0).to(shares)
        if not sums.all():
            raise ValueError(
                f"output {int(sums.argmin())} has no entry of positive weight in the rows that are "
                "fitted, such as those of a fold: leave out outputs with so few entries"
            )
        self.rows = int(self.raw.total(present.sum()))
        return shares / sums, None if present.all() else present

    def _row_shares(self, weights: Any) -> tuple[Tensor, Tensor | None]:
        n, dtype = self.raw.shape[0], wide_dtype(self.device)
        self.ranks.check_same(the_use_of_weights=weights is not None)
        if weights is None:
            count = self.raw.total(torch.full((), n, dtype=dtype, device=self.device))
            self.rows, self.weights = int(count), None
            return 1 / count, None
        with self.ranks.agreed():
            self.weights = weights = self._checked_weights(weights)
        present = (weights > 0).to(dtype)
        self.rows = int(self.raw.total(present.sum()))
        if self.rows == 0:
            raise ValueError("weights are all zero: at least one row must have a positive weight")
        return weights / self.raw.total(weights.sum()), None if present.all() else present

    def _is_tally(self, weights: Tensor | None) -> bool:
        if weights is None or self.total(weights.frac().sum()):
            return False
        return bool(self.total(((weights > 0) & (weights <= MAX_RARE_COUNT)).sum()))

    def _checked_weights(self, weights: Any) -> Tensor:
        n = self.raw.shape[0]
        weights = as_finite(weights, "weights", wide_dtype(self.device), self.device)
        if weights.shape not in [(n,), (n, 1)]:
            raise ValueError(f"X has {n} rows but weights has shape {tuple(weights.shape)}")
        weights = weights.flatten()
        check_all(weights >= 0, weights, "weights", "be non-negative")
        return weights

    def _standardize(self, shares: Tensor) -> None:
        mean, deviation = self.raw.moments(shares)
        self._moments = mean, deviation
        self._watch = Watch(self.raw, shares, (mean, deviation))
        centred = self.intercept or self.shift_invariant
        self._center = mean if centred else torch.zeros_like(mean)
        length = deviation if centred else deviation.hypot(mean)
        live = length > 0
        scale = torch.where(live, length, 1.0) if self.standardize else torch.ones_like(length)
        self.design = standardized(self.raw, self._center, live / scale, self.intercept)
        self.column_spread = F.pad((length / scale).square(), (0, int(self.intercept)), value=1.0)
        self.scale = scale.repeat(self.response.outputs) if self.standardize else None
        vars(self).pop("_tails", None)
        self._set_ridge()

    @cached_property
    def _tails(self) -> Tails:
        p = self.shape[-1]
        length = self.column_spread[:p].sqrt() * (1.0 if self.scale is None else self.scale[:p])
        return Tails(self.raw, self.response.row_weights, self._center, length)

    def _set_ridge(self) -> None:
        p = self.shape[-1]
        if not self.l2:
            self.ridge = None
        elif self.ridge_standardized:
            spread = self.column_spread[:p]
            if self.family.separable:
                spread = spread * self._tails.factors
            self.ridge = self._by_coordinate(self.l2 * (spread + (spread == 0)))
        else:
            scale = torch.ones_like(self._center) if self.scale is None else self.scale[:p]
            self.ridge = self._by_coordinate(self.l2 / scale.square())

    def _by_coordinate(self, by_feature: Tensor) -> Tensor:
        """Per-feature values repeated for each output, then zeros for the intercepts."""
        outputs = self.response.outputs
        return torch.cat([by_feature] * outputs + [by_feature.new_zeros(outputs * self.intercept)])
