"""Synthetic inputs for a model without an example, found by trying shapes that suit its layers."""

import inspect
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Kind, find_layers
from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.calibration.calls import intercepted
from torchsparse_opt.prune.calibration.forms import forward_parameters
from torchsparse_opt.prune.units.groups import HOST
from torchsparse_opt.prune.units.runs import Run
from torchsparse_opt.prune.units.surgery import shallow_copy
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.modes import seeded_generator

BATCH_SIZE = 2
MAX_SHAPES = 12  # the most candidate shapes for each input, taken from the first layers on
MAX_ROW_ENTRIES = 2**20  # the most entries in a row of an input
# Models that take only one size of image mostly take one of these.
_TRIAL_SIZES = sorted({8 << power for power in range(12)} | {14, 28, 96, 224, 384})
# the longest sequence tried, since the cost of attention is quadratic in it
_MAX_SEQUENCE_LENGTH = 512


class Form(NamedTuple):
    """The shape of one row of an input, in which None is a size to be found."""

    shape: tuple[int | None, ...]
    integer: bool = False

    def sized(self, size: int) -> "Form":
        return self._replace(shape=tuple(size if x is None else x for x in self.shape))

    def sample(self) -> Tensor:
        shape: Any = (BATCH_SIZE, *self.shape)
        values = torch.randn(shape, generator=seeded_generator(0, 0, HOST), device=HOST)
        return (values > 0).long() if self.integer else values


_ONE = Form((1,))  # broadcasts, and leaves the rest of a joined width to the other inputs


class Outcome(NamedTuple):
    """How far a forward pass got with a trial input. Larger is better."""

    steps: float  #: module calls begun plus those finished; infinite if the whole pass finished
    excess: int = 0  #: by how much the input of a Linear was too wide, if that caused the failure
    missing: str = ""  #: the key that a dict lacked, if that caused the failure


Place = tuple[int | str, str | None]
"""Of a tensor among the inputs: a position or a keyword, and a key if that argument is a dict."""


def synthetic_batch(model: nn.Module) -> CalibrationBatch | None:
    """A synthetic batch of required arguments on which the model runs; None if none is found.

    At first all arguments get the same shape. Then each in turn gets the shape with which the
    forward pass gets furthest.
    """
    model = shallow_copy(model)  # even reading a weight may change it, as under spectral norm
    attempt = partial(_outcome, model)
    forms = [*islice(dict.fromkeys(_forms(model)), MAX_SHAPES), Form((None,))]
    arguments = _required(model)
    chosen: dict[Place, Form] = {(argument, None): _ONE for argument in arguments}
    if key := attempt({(arguments[0], ""): _ONE} | dict(islice(chosen.items(), 1, None))).missing:
        chosen = {(arguments[0], key): _ONE} | dict(islice(chosen.items(), 1, None))
    best, before = Outcome(-1), -math.inf
    while best.steps > before:
        before = best.steps
        for places, form in product(dict.fromkeys([(*chosen,), *zip(chosen)]), forms):
            outcome, sized = _best_size(form, partial(_with, attempt, chosen, places))
            if outcome.steps > best.steps or (outcome.missing and outcome.steps == best.steps):
                best, chosen = outcome, chosen | dict.fromkeys(places, sized)
            if best.steps == math.inf:
                return _batch(chosen)
        if key and best.missing and (arguments[0], best.missing) not in chosen:
            chosen[arguments[0], best.missing], before = _ONE, -math.inf
    return None


def _with(attempt: Any, chosen: dict[Place, Form], places: Iterable[Place], form: Form) -> Outcome:
    return attempt(chosen | dict.fromkeys(places, form))


def _required(model: nn.Module) -> list[str | int]:
    """The positions of the arguments without a default, or a Hugging Face model's keywords."""
    if main := getattr(model, "main_input_name", None):
        decodes = getattr(model.config, "is_encoder_decoder", False)
        takes = "decoder_input_ids" in inspect.signature(model.forward).parameters
        return [main, *["decoder_input_ids"] * (decodes and takes)]
    every = forward_parameters(model)
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in every)
    return list(range(max(1, count)))


def _forms(model: nn.Module) -> Iterator[Form]:
    for layer in find_layers(model, embeddings=True):
        if layer.kind is Kind.EMBEDDING:
            yield from (Form((None,), integer=True), Form((), integer=True))
        elif (weight := layer.tensor) is not None and weight.ndim > 1:
            _, inputs, *kernel = layer.layout.shape(weight.shape)
            if kernel:
                channels, sizes = inputs * layer.groups, (None,) * len(kernel)
                yield from (Form((channels, *sizes)), Form((*sizes, channels)), Form(sizes))
            else:
                yield from (Form((inputs,)), Form((None, inputs)))


def _best_size(form: Form, attempt: Callable[[Form], Outcome]) -> tuple[Outcome, Form]:
    """The size with which the model gets furthest: a common one, or that which a Linear needs."""
    tried: dict[Form, Outcome] = {}

    def outcome(form: Form, size: int) -> Outcome:
        if (sized := form.sized(size)) not in tried:
            tried[sized] = attempt(sized)
        return tried[sized]

    def least(form: Form, high: int, enough: Callable[[Outcome], bool]) -> int:
        return bisect_left(range(high), True, 1, key=lambda size: enough(outcome(form, size)))

    free, fixed = form.shape.count(None), math.prod(x or 1 for x in form.shape)
    is_sequence = form.integer or (free == 1 and form.shape[-1:] != (None,))
    longest = (
        _MAX_SEQUENCE_LENGTH if is_sequence else (MAX_ROW_ENTRIES / fixed) ** (1 / max(1, free))
    )
    sizes = [size for size in _TRIAL_SIZES if size <= longest] if free else []
    for size in sizes or [1]:
        steps, excess, _ = outcome(form, size)
        if excess > 0 or steps == math.inf:
            break

    def fills(x: Outcome) -> bool:
        return x.steps > steps or x.excess > 0

    no_square = excess > 0 and free and outcome(form, least(form, size, fills)).steps == steps
    if no_square and free > 1:  # a strip has the same number of positions
        narrowest = form.sized(least(form, size, lambda x: x.steps >= steps)).shape
        last = max(place for place, x in enumerate(form.shape) if x is None)
        strip = Form((*narrowest[:last], None, *narrowest[last + 1 :]))
        least(
            strip, min(size**free, MAX_ROW_ENTRIES // math.prod(x or 1 for x in strip.shape)), fills
        )
    best = max(tried, key=lambda each: tried[each].steps)
    return tried[best], best


def _outcome(model: nn.Module, forms: dict[Place, Form]) -> Outcome:
    steps = excess = 0

    def count(module: nn.Module, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        nonlocal steps, excess
        steps += 1
        if isinstance(module, nn.Linear) and args:
            excess = args[0].shape[-1] - module.in_features
        output = forward(*args, **kwargs)
        steps += 1
        return output

    try:
        with intercepted({module: partial(count, module) for module in model.modules()}):
            Run(_batch(forms)).outputs(model)
    except OUT_OF_MEMORY:
        raise
    except Exception as error:  # a model's code may refuse an input in any way
        key = error.args[0] if isinstance(error, KeyError) and error.args else ""
        return Outcome(steps, excess, key if isinstance(key, str) else "")
    return Outcome(math.inf)


def _batch(forms: dict[Place, Form]) -> CalibrationBatch:
    given: dict[Any, Any] = {}
    for (argument, key), form in forms.items():
        sample = form.sample()
        given[argument] = sample if key is None else given.get(argument, {}) | {key: sample}
    args = tuple(given.pop(x) for x in sorted(x for x in given if isinstance(x, int)))
    return CalibrationBatch(args, given, None)
