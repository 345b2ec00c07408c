"""The warning for a tensor that enters its budget too late to be pruned gradually."""

from collections.abc import Sequence

from torchsparse_opt.optim.coverage import listed

# the share of its weights that a tensor may lose on joining, without a warning
_MAX_SILENT_CUT = 0.1


def cut_on_joining(
    names: Sequence[str], before: Sequence[float], after: Sequence[float], step: int
) -> list[Warning]:
    """A warning if the support sizes show that joining tensors were pruned abruptly."""
    triples = zip(names, before, after, strict=True)
    cut = [f"{name} ({1 - b / a:.0%})" for name, a, b in triples if a - b > _MAX_SILENT_CUT * a]
    message = (
        f"step {step} cut at once, which costs accuracy, a large share of {listed(cut)}: a tensor "
        "that is unfrozen, added or first used late has only what is left of the ramp. Train it "
        "from the start, end the Ramp later, or leave it out of the budget"
    )
    return [UserWarning(message)] if cut else []
