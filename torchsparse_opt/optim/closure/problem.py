"""From param groups and a closure to the arguments of `solve`."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchsparse_opt import solvers
from torchsparse_opt.optim.budget import (
    Budget,
    Scope,
    check_numbering,
    constrained_parameters,
    emptied,
    named_tensors,
    nothing_constrained,
    pooled,
)
from torchsparse_opt.optim.coverage import Coverage, ParamGroups
from torchsparse_opt.optim.shards import count_nonzero, is_sharded
from torchsparse_opt.runtime.warn import warn

from .loss import ClosureLoss
from .objective import ClosureObjective
from .product import combined

GREEDY_SOLVERS = (solvers.OMP, solvers.OMPR, solvers.LocalSearch, solvers.ARHT, solvers.FoBa)


class Plan:
    """The trainable tensors of the param groups, and their validated budgets."""

    def __init__(
        self, groups: ParamGroups, constraint: Any, scope: Scope, coverage: Coverage
    ) -> None:
        self.trainable = [param for _, _, param in named_tensors(groups) if param.requires_grad]
        for _, name, param in named_tensors(groups, coverage):
            if param.requires_grad:
                _check_tensor(name, param)
        found = list(constrained_parameters(groups, constraint, scope, coverage))
        if not found:
            raise nothing_constrained()
        self.constrained_parameters, self.budgets = found, pooled(found)
        norms = {param: coverage.weight(param).normalization for param in self.trainable}
        self.spectral = {p: x.power_iteration for p, x in norms.items() if x and x.power_iteration}
        combined(self.budgets)

    def budgets_of(self, used: list[Tensor]) -> list[Budget]:
        """The budgets without the tensors that the loss does not depend on."""
        reached = set(map(id, used))
        present = [entry for entry in self.constrained_parameters if id(entry.param) in reached]
        if not present:
            raise ValueError(
                "the loss does not depend on any constrained tensor: compute it from them, "
                "without .detach(), .item(), numpy or torch.no_grad()"
            )
        check_numbering(self.budgets, present)
        return pooled(present)


class ClosureProblem:
    """The objective and constraint that a closure poses, found by calling it once.

    Attributes:
        here: The result of that call, at the starting parameters.
        places: The positions in the plan's `trainable` of the tensors that are searched, in order.
    """

    def __init__(self, plan: Plan, loss: ClosureLoss) -> None:
        here = loss.probe()
        used = [p for p, flag in zip(loss.params, here.used.tolist(), strict=True) if flag]
        self.budgets = plan.budgets_of(used)
        if not math.isfinite(here.value):
            raise ValueError(
                f"the loss is {here.value} at the present parameters, which are left as they are: "
                "check the data and the parameters for NaN and infinity"
            )
        self.constraint, shape = combined(self.budgets)
        self._constrained = [param for budget in self.budgets for param in budget.params]
        searched = {id(param): param for param in (*self._constrained, *used)}
        place = {id(param): index for index, param in enumerate(loss.params)}
        self.places = [place[key] for key in searched]
        slopes = loss.split(here.gradient)
        self.loss = loss.of(list(searched.values()), self.budgets)
        self.here = here._replace(gradient=self.loss.joined([slopes[i] for i in self.places]))
        self.objective = ClosureObjective(self.loss, shape)

    def start(self, solver: solvers.Solver[Any]) -> Tensor:
        """Check the closure, and return the coefficients from which a search should begin.

        These are the present ones. But a solver that grows a support would find a dense model's
        already full, so it begins at zero, unless that is a saddle, as it is in a deep network.
        """
        self.loss.check(self.here)
        coef, _ = self.objective.decode(self.objective.initial)
        if self.constraint.allows(coef != 0):
            return coef
        if isinstance(solver, GREEDY_SOLVERS):
            zero = self.objective.at(self.objective.encode(torch.zeros_like(coef)))
            slopes = self.loss.split(zero.gradient)[: len(self._constrained)]
            if math.isfinite(zero.value) and all(g.any() and g.isfinite().all() for g in slopes):
                return torch.zeros_like(coef)
        return self._connected(coef)

    def install(self, coef: Tensor, free: Tensor | None) -> None:
        """Write a solution to the parameters, and recompute the batch-norm statistics for it."""
        self.objective.install(coef, free)
        self.loss.statistics.recompute(self.loss.evaluate)

    def warn_if_emptied(self) -> None:
        """Warn if the budget has emptied a layer. Call it once the final model is installed."""
        for budget in self.budgets:
            sizes = [param.numel() for param in budget.params]
            for warning in emptied(budget, sizes, count_nonzero(budget.nonzero(), budget.params)):
                warn(str(warning))

    def _connected(self, coef: Tensor) -> Tensor:
        """A start that empties no layer: `coef`, or else `coef` pruned by per-layer relative size.

        No gradient passes an empty layer, so no search could start from there.
        """
        sizes = [param.numel() for param in self._constrained]
        layers = [weight.is_layer for budget in self.budgets for weight in budget.weights]
        masks = self.constraint.mask(coef).flatten().split(sizes)
        if all(mask.any() for mask, is_layer in zip(masks, layers, strict=True) if is_layer):
            return coef
        shares = [normalize(part, dim=0).square() for part in coef.flatten().split(sizes)]
        scores = torch.cat([share + (share == share.max()) for share in shares])
        return coef * self.constraint.support(scores.view(coef.shape))


@contextmanager
def closure_problem(
    plan: Plan, closure: Callable[[], Any], modules: Iterable[nn.Module]
) -> Iterator[ClosureProblem]:
    """The closure's problem. If the block fails, the parameters get their old values back.

    `modules` may hold batch norms that the closure runs compiled, where no hook sees them.
    """
    loss = ClosureLoss(closure, plan.trainable, plan.spectral)
    with loss.restoring():
        for module in modules:
            loss.statistics.notice(module)
        yield ClosureProblem(plan, loss)


def _check_tensor(name: str, param: Tensor) -> None:
    if is_sharded(param):
        raise TypeError(
            f"{name} is sharded, but a closure optimizer needs whole tensors; use "
            "DistributedDataParallel, or optim.Constrained"
        )
    if param.is_inference():
        raise TypeError(
            f"{name} was created under inference_mode, and so can have no gradient: build or "
            "load the model outside it"
        )
    if param.is_complex() or param.layout != torch.strided:
        raise TypeError(
            f"{name} is {param.dtype}, {param.layout}, but a closure optimizer takes only dense "
            "real tensors; freeze it, or leave it out"
        )
