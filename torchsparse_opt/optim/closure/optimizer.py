"""The solvers of `solve` as `torch.optim` optimizers that take a closure."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torchsparse_opt import solvers
from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.models import owning_models
from torchsparse_opt.optim.budget import (
    Scope,
    as_scope,
    constrained_parameters,
    pooled,
)
from torchsparse_opt.optim.checkpoint import (
    add_metadata,
    budget_settings,
    plain_constraint,
    require_same,
    split_metadata,
    with_live_budgets,
)
from torchsparse_opt.optim.choice import Choice
from torchsparse_opt.optim.coverage import tensors_of
from torchsparse_opt.optim.report import Report, report
from torchsparse_opt.optim.wrapper import Wrapper, check_params
from torchsparse_opt.runtime.inputs import as_count, as_number, check_arity
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.solvers import ConvergenceWarning, Problem, Solver, Status
from torchsparse_opt.solvers.coordinates import decode
from torchsparse_opt.solvers.loop import Run
from torchsparse_opt.solvers.solve import convergence_message, prepare

from .minibatches import Trail, begin_trail, update_trail
from .problem import ClosureProblem, Plan, closure_problem
from .serialization import OutdatedStateError, packed, resume, suspend, unpacked

_NOMINAL_LR = 1.0


class _Groups(Optimizer):
    """Holds the param groups. Schedulers and trainers expect an `lr` in each."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        # torch.distributed.checkpoint calls step(), with no closure, on an optimizer with no state.
        for param in self.param_groups[-1]["params"]:
            self.state[param]["unused"] = False


class ClosureOptimizer(Wrapper):
    """Each `step(closure)` is one iteration of a solver, on the full batch, as with LBFGS.

    The closure returns the loss. If it leaves `backward()` to the optimizer, Hessians are exact;
    if it calls it, they come from differences of gradients. After every step the parameters hold
    the best model so far, which is within the budget. If the loss, the parameters or the budgets
    were changed between two steps, the search begins anew from the present parameters. A loop
    over mini-batches, on which it would diverge, raises an error.

    Args:
        params: Tensors or param groups. A group may have its own "constraint" and "scope".
        constraint: It covers what it does under `Constrained`, and the other tensors are free. An
            integer k means `TopK(k)`.
        scope: "global" for one budget over all the constrained tensors, "tensor" for one each.
        model, layers: As for `Constrained`.
        max_iter, tol, seed: As for `solve`.
        **settings: Those of the solver of the same name.
    """

    _solver: ClassVar[type[Solver[Any]]]
    _OPTIONS = ("scope", "max_iter", "tol", "seed")
    _copied = (
        *(*Wrapper._copied, *_OPTIONS, "constraint", "solver"),
        *("_choice", "_coverage", "_search"),
    )
    # Makes GradScaler set its attributes on the optimizer, so that `step` can detect and refuse it.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        constraint: Constraint | int | None,
        *,
        scope: Scope = "global",
        model: nn.Module | None = None,
        layers: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        check_params(params)
        self.solver = self._make_solver(settings)
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.scope = as_scope(scope)
        self.max_iter = None if max_iter is None else as_count(max_iter, "max_iter", least=1)
        self.tol = None if tol is None else as_number(tol, "tol")
        self.seed = as_count(seed, "seed")
        self._search: dict[str, Any] = {}
        super().__init__(_Groups(params, {"lr": _NOMINAL_LR}))
        self._choice = Choice(model, layers)
        self._coverage = self._choice.coverage(self.param_groups, self.constraint is not None)
        self._plan()

    @property
    def status(self) -> Status | None:
        """Why the search has ended. None while it has not, or once a budget has been changed."""
        name, asked = self._search.get("status"), self._search.get("budgets")
        return None if name is None or asked not in (None, self._budgets()) else Status[name]

    @property
    def converged(self) -> bool:
        """Whether the search has ended for any reason, so that `while not opt.converged` stops.

        If it ended on a limit or a fault, a `ConvergenceWarning` and `status` say so.
        """
        return self.status is not None

    @property
    def loss(self) -> float | None:
        """The loss of the model that the last step left."""
        return self._search.get("loss")

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one iteration, and return the loss from before it. A failure changes nothing."""
        self._check_call(closure)
        assert closure is not None
        with closure_problem(self._plan(), closure, self._batch_norms) as problem:
            layout = self._layout(problem)
            run, trail = self._run(problem, layout)
            anew = run.n_iter == 0 and bool(self._search)
            if advances := run.status is None:
                self._advance(run)
            # Otherwise a loss that changes at every step would never get a second iteration.
            while anew and run.status is None and run.best.value >= run.history[0]:
                self._advance(run)
            last = run.best.gradient
            problem.install(*decode(run.problem.objective, run.problem.constraint, run.best.x))
            if advances and run.status is not None:
                problem.warn_if_emptied()
            solved = run.status is not None and run.n_iter > 2
            self._search = {
                "layout": layout,
                "budgets": self._budgets(),
                "parameters": problem.loss.read(),
                "loss": run.best.value,
                "status": run.status and run.status.name,
                "run": suspend(run),
                "trail": trail and trail | {"last": last, "solved": solved},
            }
        searched = set(map(id, problem.loss.params))
        for param, state in self.state.items():
            state["unused"] = param.requires_grad and id(param) not in searched
        return problem.here.returned

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add tensors. The search begins anew, from the present parameters."""
        self.optimizer.add_param_group(param_group)
        try:
            self._plan()
        except (TypeError, ValueError):
            for param in self.param_groups.pop()["params"]:
                self.state.pop(param, None)
            raise
        self._search = {}

    def report(self, model: nn.Module | None = None) -> Report:
        """The non-zeros of each tensor, named as in `model`."""
        unused = {param for param, state in self.state.items() if state["unused"]}
        groups, coverage = self.param_groups, self._coverage
        entries = constrained_parameters(groups, self.constraint, self.scope, coverage)
        budgets = pooled(entry for entry in entries if entry.param not in unused)
        met = [budget.constraint.allows(budget.join(budget.nonzero())) for budget in budgets]
        return report(groups, dict(zip(budgets, met, strict=True)), unused, model, coverage)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.constraint!r}, scope={self.scope!r})"

    def _make_solver(self, settings: dict[str, Any]) -> Solver[Any]:
        known = [field.name for field in dataclasses.fields(self._solver)]
        if unknown := [name for name in settings if name not in known]:
            raise TypeError(
                f"{type(self).__name__} has no option {unknown[0]!r}; "
                f"it takes {', '.join([*self._OPTIONS, 'model', 'layers', *known])}"
            )
        return self._solver(**settings)

    @cached_property
    def _batch_norms(self) -> list[nn.Module]:
        model = self._choice.model
        model = owning_models(tensors_of(self.param_groups))[-1] if model is None else model
        return [module for module in model.modules() if hasattr(module, "track_running_stats")]

    def _plan(self) -> Plan:
        self._coverage = self._choice.extended(self._coverage, self.param_groups)
        return Plan(self.param_groups, self.constraint, self.scope, self._coverage)

    def _check_call(self, closure: Any) -> None:
        name = type(self).__name__
        if [vars(self).pop(mark) for mark in ("grad_scale", "found_inf") if mark in vars(self)]:
            raise RuntimeError(
                f"{name} evaluates the loss many times a step, and so cannot use a GradScaler: "
                "call optimizer.step(closure) on the unscaled loss, in float32 or bfloat16"
            )
        if not callable(closure):
            raise TypeError(
                f"{name}.step needs a closure that returns the loss, got {closure!r}; for a plain "
                "step() use optim.Constrained or optim.IHT"
            )
        check_arity(closure, 0, f"{name}.step needs a closure of no arguments: lambda: loss(model)")
        if any(group.get("weight_decay") for group in self.param_groups):
            raise ValueError(
                f"{name} minimises the closure's loss as it is, and cannot apply weight_decay: "
                "add the penalty to the loss"
            )
        if any(group["lr"] != _NOMINAL_LR for group in self.param_groups):
            warn(f"lr has no effect on {name}, which minimises the closure's loss as it is")

    def _layout(self, problem: ClosureProblem) -> list[Any]:
        """The tensors, budgets and solver settings, which must not change if a search resumes."""
        budgets = [[len(b.params), b.constraint.to_dict()] for b in problem.budgets]
        return [problem.places, budgets, dataclasses.asdict(self.solver)]

    def _run(self, problem: ClosureProblem, layout: list[Any]) -> tuple[Run, Trail | None]:
        """Resume the saved search or start a new one. Returns it with its `Trail`."""
        objective, constraint, search = problem.objective, problem.constraint, self._search
        moved = problem.loss.any(
            search.get("layout") != layout
            or self.status is Status.NON_FINITE
            or not torch.equal(search["parameters"].to(objective.device), objective.initial)
        )
        trail = None if moved else search.get("trail")
        if not moved and not problem.loss.differ(search["loss"], problem.here.value):
            tol = self.solver.tol if self.tol is None else self.tol
            again = Problem(objective, constraint, tol=tol, seed=self.seed)
            # The parameters hold the best point, so a search that cannot go on starts from there.
            with contextlib.suppress(OutdatedStateError):
                return resume(search["run"], again, self.solver), trail
        elif trail is not None and not trail["solved"]:  # solving a series of problems is valid
            trail = update_trail(problem, trail, type(self).__name__)
        trail = begin_trail(problem, trail)
        init = problem.start(self.solver)
        run = prepare(objective, constraint, self.solver, init=init, tol=self.tol, seed=self.seed)
        return run, trail

    def _advance(self, run: Run) -> None:
        run.advance()
        limit = self.max_iter or self.solver.default_max_iter(run.problem)
        if run.status is None and run.n_iter >= limit:
            run.status = Status.MAX_ITER
        if run.status is not None and (message := convergence_message(run)):
            warn(message, ConvergenceWarning)

    def _save(self) -> dict[str, Any]:
        contents = {
            "options": {name: getattr(self, name) for name in self._OPTIONS},
            "settings": dataclasses.asdict(self.solver),
            "constraint": plain_constraint(self.constraint),
            "search": self._search,
        }
        kind = self._solver.__name__
        return add_metadata(super()._save(), self.param_groups, kind=kind, search=packed(contents))

    def _load(self, state_dict: dict[str, Any]) -> None:
        state_dict, record = split_metadata(state_dict, self.param_groups, self._solver.__name__)
        contents = unpacked(record["search"])
        solver = self._make_solver(contents["settings"])
        groups, scope = state_dict["param_groups"], contents["options"]["scope"]
        require_same(
            self._budget_settings(), budget_settings(groups, contents["constraint"], scope)
        )
        super()._load(with_live_budgets(state_dict, self.param_groups))
        self.solver, self._search = solver, contents["search"]
        vars(self).update(contents["options"])

    def _budget_settings(self) -> dict[str, Any]:
        return budget_settings(self.param_groups, self.constraint, self.scope)

    def _budgets(self) -> list[Any]:
        return list(self._budget_settings().values())


class Auto(ClosureOptimizer):
    """`tso.Auto`, the default search, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.Auto


class GraSP(ClosureOptimizer):
    """`tso.GraSP`, gradient support pursuit, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.GraSP


class NHTP(ClosureOptimizer):
    """`tso.NHTP`, Newton hard-thresholding pursuit, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.NHTP


class SDAR(ClosureOptimizer):
    """`tso.SDAR`, support detection and root finding, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.SDAR


class HTP(ClosureOptimizer):
    """`tso.HTP`, hard-thresholding pursuit, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.HTP


class PGD(ClosureOptimizer):
    """`tso.PGD`, model-based projected gradient, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.PGD


class OMP(ClosureOptimizer):
    """`tso.OMP`, orthogonal matching pursuit, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.OMP


class OMPR(ClosureOptimizer):
    """`tso.OMPR`, matching pursuit with replacement, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.OMPR


class LocalSearch(ClosureOptimizer):
    """`tso.LocalSearch`, the best swap at each step, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.LocalSearch


class FoBa(ClosureOptimizer):
    """`tso.FoBa`, forward and backward greedy steps, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.FoBa


class ARHT(ClosureOptimizer):
    """`tso.ARHT`, regularised hard thresholding, as an optimizer. See `ClosureOptimizer`."""

    _solver = solvers.ARHT
