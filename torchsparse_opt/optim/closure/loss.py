"""A user's closure, in either style, as a function of one flat vector."""

import copy
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.models import Layout
from torchsparse_opt.optim.budget import Budget, unflatten
from torchsparse_opt.optim.normalized import set_singular_vectors, zero_empty_slices
from torchsparse_opt.optim.weights import PowerIteration
from torchsparse_opt.runtime.modes import plain_mode, wide_dtype
from torchsparse_opt.runtime.torch_internals import singular_vectors

from .ddp import DataParallel
from .statistics import RunningStatistics


class Evaluation(NamedTuple):
    """One call of the closure. `value`, `gradient` and `used` cover all ranks."""

    returned: Any
    value: float
    gradient: Tensor
    used: Tensor


class ClosureLoss:
    """Calls `closure` with trial values in `params`. Create it in the caller's autocast mode.

    Attributes:
        calls_backward: Whether the closure has called `backward()` itself.
        eps: The rounding error of the narrowest dtype in which the loss is computed.
        activations: How many entries autograd saves for one backward pass, excluding leaves.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        params: Sequence[Tensor],
        spectral: Mapping[Tensor, PowerIteration],
    ) -> None:
        self.closure, self.params, self._spectral = closure, list(params), spectral
        self.device = self.params[0].device
        self.statistics = RunningStatistics()
        self._layouts = [Layout()] * len(self.params)  # how each is laid out in the flat vector
        self._budgets: Sequence[Budget] = ()
        self.parallel = DataParallel()
        self.calls_backward = False
        self.eps = max(torch.finfo(param.dtype).eps for param in params)
        self.activations = 0
        self.writes = 0  # a graph is valid only until the parameters are next written
        kind = self.device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Restore the gradients on exit, and after a failure the values and statistics too."""
        with plain_mode(self.device):
            vectors = (singular_vectors(x.module, x.prefix) for x in self._spectral.values())
            held = [(x, x.detach().clone(), x.grad) for x in chain(self.params, *vectors)]
            try:
                self._follow_weights()
                yield
            except BaseException:
                for param, value, _ in held:
                    param.copy_(value)
                self.statistics.restore()
                raise
            finally:
                for param, _, grad in held:
                    param.grad = grad
                torch.clear_autocast_cache()

    def of(self, params: Sequence[Tensor], budgets: Sequence[Budget]) -> "ClosureLoss":
        """This loss as a function of some of its parameters, laid out as the budgets see them."""
        layouts = {p: way for x in budgets for p, way in zip(x.params, x.layouts, strict=True)}
        other = copy.copy(self)
        other.params, other._budgets = list(params), budgets
        other._layouts = [layouts.get(param, Layout()) for param in params]
        return other

    def read(self) -> Tensor:
        return self.joined([param.detach() for param in self.params])

    def write(self, x: Tensor) -> None:
        self.writes += 1
        for param, value in zip(self.params, self.split(x), strict=True):
            param.detach().copy_(value)
        self._follow_weights()

    def _follow_weights(self) -> None:
        """Update weight norm's gains and spectral norm's vectors to match the weights."""
        for budget in self._budgets:
            zero_empty_slices(budget)
        for param, kept in self._spectral.items():
            set_singular_vectors(param, kept)

    def joined(self, parts: Sequence[Tensor | None]) -> Tensor:
        """Flatten one tensor per parameter into a vector of the widest dtype. None means zeros."""
        flat = []
        for param, way, part in zip(self.params, self._layouts, parts, strict=True):
            part = param.new_zeros(param.shape) if part is None else part.to_dense()
            flat.append(way.oriented(part).reshape(-1).to(self.device, wide_dtype(self.device)))
        return torch.cat(flat)

    def split(self, x: Tensor) -> list[Tensor]:
        pairs = list(zip(self._layouts, self.params, strict=True))
        parts = unflatten(x, [way.shape(param.shape) for way, param in pairs])
        return [way.stored(part, p.shape) for (way, p), part in zip(pairs, parts, strict=True)]

    def probe(self) -> Evaluation:
        """Evaluate the closure, and record its precision (`eps`) and size (`activations`)."""

        def pack(saved: Tensor) -> Tensor:
            # Autocast leaves no other trace: the parameters and the loss may both be float32.
            if saved.is_floating_point() and saved.element_size() == 2:
                self.eps = max(self.eps, torch.finfo(saved.dtype).eps)
            self.activations += 0 if saved.is_leaf else saved.numel()
            return saved.detach()

        with self.statistics.watching():
            try:
                return self.evaluate(torch.autograd.graph.saved_tensors_hooks(pack, lambda t: t))
            except RuntimeError as error:
                if "saved tensor hooks" not in str(error):  # torch.func's transforms refuse them
                    raise
            return self.evaluate()

    def evaluate(self, context: AbstractContextManager[Any] | None = None) -> Evaluation:
        """The loss and its gradient at the present values."""
        with self.together():
            with context or nullcontext():
                loss = self.call()
            grads: Sequence[Tensor | None] = [param.grad for param in self.params]
            self.calls_backward |= any(grad is not None for grad in grads)
            if not self.calls_backward and getattr(loss, "requires_grad", False):
                grads = torch.autograd.grad(loss, self.params, allow_unused=True)
        loss = loss.detach() if isinstance(loss, Tensor) else loss
        gradient = self.joined(grads)
        summary = gradient.new_tensor([float(loss), *(grad is not None for grad in grads)])
        value, used = self.parallel.mean(summary).tensor_split([1])
        return Evaluation(loss, float(value), self.parallel.mean(gradient), used > 0)

    def call(self) -> Any:
        """Call the closure and return its validated loss, with its graph. Use inside `together`."""
        for param in self.params:
            param.grad = None
        torch.clear_autocast_cache()  # it would serve the casts of earlier values
        with torch.enable_grad(), torch.autocast(*self._autocast), self.parallel.watching():
            loss = self.closure()
        if not isinstance(loss, Tensor | numbers.Real):
            raise TypeError(f"the closure must return the loss, got {type(loss).__name__}")
        if isinstance(loss, Tensor):
            if loss.numel() != 1 or not loss.is_floating_point():
                raise ValueError(
                    f"the loss must be a real scalar, got {loss.dtype} of shape "
                    f"{tuple(loss.shape)}: take its mean or sum"
                )
            self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
        return loss

    @contextmanager
    def together(self) -> Iterator[None]:
        """Turn a failure on one rank into a failure on all, which would otherwise wait for it."""
        try:
            yield
        except Exception as error:
            self.any(True)
            if "through the graph a second time" in str(error):
                error.add_note(
                    "The closure is called many times: run the model inside it, and detach() "
                    "whatever it takes from an earlier computation."
                )
            raise
        if self.any(False):
            raise RuntimeError("the closure failed on another rank")

    def any(self, flag: bool) -> bool:
        """Whether the flag is raised on any rank."""
        return self.parallel.ranks.any(flag, self.device)

    def differ(self, one: float, other: float) -> bool:
        """Whether two losses differ by more than the order of summation can explain."""
        return not math.isclose(one, other, rel_tol=self.eps**0.75)

    def check(self, here: Evaluation) -> None:
        """Raise if the closure is random, or leaves a gradient that is not that of its loss."""
        again = self.evaluate().value
        if self.differ(here.value, again):
            raise ValueError(
                f"two calls with the same parameters gave the losses {here.value:.9g} and "
                f"{again:.9g}: compute the loss on a fixed batch, with dropout off "
                "(model.eval()). To train on random batches, use optim.Constrained"
            )
        if self.calls_backward and all(self._gradient_mismatch(here, reach) for reach in (1, 4)):
            raise ValueError(
                "the gradient that the closure leaves is not that of the loss it returns: call "
                "backward() on the very loss that is returned (or return the sum of its parts), "
                "without clipping and without a GradScaler"
            )

    def _gradient_mismatch(self, here: Evaluation, reach: float) -> bool:
        """Whether the slope along the gradient is far outside the secants on either side."""
        x, norm = self.read(), float(here.gradient.norm())
        if not 0 < norm < math.inf:
            return False
        length = reach * self.eps**0.5 * (1 + float(x.norm()))
        secants = []
        for sign in (1, -1):
            self.write(x + sign * length / norm * here.gradient)
            secants.append(sign * (self.evaluate().value - here.value))
        self.write(x)
        noise, promised = 16 * self.eps * abs(here.value), length * norm
        # A NaN secant makes both tests fail.
        too_steep = all(promised > 1.5 * (secant + noise) for secant in secants)
        too_flat = all(1.5 * promised < secant - noise for secant in secants)
        return too_steep or too_flat
