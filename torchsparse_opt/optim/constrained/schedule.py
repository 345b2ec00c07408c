"""When the budget tightens, and when the support stops changing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from torchsparse_opt.runtime.inputs import as_count

# How many of `full` may stay on the way to `final`, when a fraction `left` of the ramp remains.
_CURVES: dict[str, Callable[[int, int, float], float]] = {
    "geometric": lambda full, final, left: max(final, 1) * (full / max(final, 1)) ** left**2,
    "cubic": lambda full, final, left: final + (full - final) * left**3,
    "linear": lambda full, final, left: final + (full - final) * left,
}


@dataclass(frozen=True)
class Ramp:
    """A schedule for `Constrained`, counted in calls of `step()`.

    Args:
        start: The model keeps the sparsity that it has up to this step.
        end: The budget holds from this step on. With `end == start` it is imposed at once.
        freeze: The support is fixed after this step. With None, weights can always return.
        curve: "geometric" removes a fraction of what is left, and less of it toward the end, which
            matters most at high sparsity. "cubic" is the ramp of Zhu and Gupta (2017). "linear"
            removes the same number each step.
    """

    start: int
    end: int
    freeze: int | None = None
    curve: str = "geometric"

    def __post_init__(self) -> None:
        least = 0
        for name in ("start", "end") if self.freeze is None else ("start", "end", "freeze"):
            step = as_count(getattr(self, name), name)
            if step < least:
                raise ValueError(f"a ramp needs start <= end <= freeze, got {self}")
            object.__setattr__(self, name, least := step)
        if self.curve not in _CURVES:
            raise ValueError(f"curve must be one of {', '.join(_CURVES)}; got {self.curve!r}")

    @classmethod
    def spanning(cls, total_steps: int) -> Self:
        """The default for a run of this length: from 5% to 65% of it, and fixed after 75%."""
        steps = as_count(total_steps, "total_steps", least=1)
        return cls(steps * 5 // 100, steps * 65 // 100, steps * 75 // 100)

    def allowance(self, step: int, full: int, final: int) -> int:
        """How many of `full` entries or groups may stay after `step`, if `final` do at the end."""
        if step >= self.end or final >= full:
            return final
        if step <= self.start:
            return full
        left = (self.end - step) / (self.end - self.start)
        return round(_CURVES[self.curve](full, final, left))
