"""What to tell the user when a tensor leaves its budget, or enters one, in mid-run."""

from collections.abc import Sequence

from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.coverage import listed

_ABRUPT = 0.1  # the share of its weights that a tensor may lose on joining, without a warning


def frozen_tensors(budgets: Sequence[Budget], ramping: bool) -> list[str]:
    """The tensors of these budgets that have been frozen, where that changes how the run ends.

    It does not once the ramp has ended, unless they shared a budget with some that train on.
    """
    return [
        name
        for budget in budgets
        if ramping or any(param.requires_grad for param in budget.params)
        for name, param in zip(budget.names, budget.params, strict=True)
        if not param.requires_grad
    ]


def left(names: Sequence[str]) -> list[Warning]:
    message = (
        f"the budget no longer covers {listed(names)}, frozen in mid-run: frozen weights are not "
        "pruned further, and budget_met and sparsity count only the others, so the model as a "
        "whole may end over the budget. To stop training a layer and go on pruning it, set its "
        "param group's lr to 0 instead"
    )
    return [UserWarning(message)] if names else []


def cut_on_joining(
    names: Sequence[str], before: Sequence[float], after: Sequence[float], step: int
) -> list[Warning]:
    """A warning if the sizes of their supports show that joining tensors were cut abruptly."""
    triples = zip(names, before, after, strict=True)
    cut = [f"{name} ({1 - b / a:.0%})" for name, a, b in triples if a - b > _ABRUPT * a]
    message = (
        f"step {step} cut at once, which costs accuracy, a large share of {listed(cut)}: a tensor "
        "that is unfrozen, added or first used late joins the schedule where it stands. Train it "
        "from the start, begin the Ramp later, or leave it out of the budget"
    )
    return [UserWarning(message)] if cut else []
