"""Deciding which inputs of a batch are padded, and where."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.torch_internals import tree_flatten

from . import masks
from .masks import Argument, Reading
from .rules import operator_name
from .tracking import Padding, PaddingMasks

Run = Callable[[Any, Padding], Any]
"""Calls the model on (args, kwargs)."""


class Effect(Enum):
    """How the entries that a `Reading` takes for padding affect outputs at other positions."""

    MASKED = auto()  #: no effect, thanks to the mask
    NONE = auto()  #: no effect even without the mask, as at the end of a causal model's sequence
    LEAKS = auto()  #: some effect although the model uses the mask, as beside a convolution
    READ = auto()  #: some effect, and the model ignores the mask


class Trust(Enum):
    """How strongly a mask's name suggests padding, and so how much evidence is needed."""

    DECLARED = auto()  #: it marks padding, even if that leaks
    POSSIBLE = auto()  #: it may, if the outputs do not depend on those entries
    DOUBTFUL = auto()  #: it is named after something else, and counts only for what it hides


class PaddingFinder:
    """Finds the padded positions of batches.

    Shapes say only which inputs a mask may belong to. If that is ambiguous, the model is run
    with other values at those positions: padding is what its other outputs do not depend on. That
    is done once for all the batches with the same ambiguity.

    Args:
        parameters: The names of the parameters of the model's `forward`.
    """

    def __init__(self, model: nn.Module, parameters: Sequence[str]) -> None:
        self._pad_ids = _pad_ids(model)
        self._stems = {masks.stem(name) or "" for name in parameters}
        self._decided: dict[Any, set[Any]] = {}

    def find(
        self, run: Run, arguments: Any, tensors: list[Argument], labels: Argument | None
    ) -> PaddingMasks:
        """The padding of a model's (args, kwargs), whose other `tensors` are in signature order."""
        given = [x for x in tensors if masks.stem(x.name) is not None and x.value.ndim > 1]
        inputs = [x for x in tensors if masks.stem(x.name) is None]
        stems = self._stems | {masks.stem(mask.name) or "" for mask in given}
        places, chosen, covered = PaddingMasks({}, {}, []), list[Reading](), set[int]()
        tail = None if labels is None else masks.ignored_tail(labels.value)
        for mask in given:
            stem, found = masks.stem(mask.name) or "", masks.readings(mask, inputs, stems)
            named = any(stem in x.name for x in inputs)
            if stem == "decoder" and not named:  # the decoder's tokens are made from the labels
                tail = _by_convention(mask)
            elif found:
                trust = Trust.DECLARED if masks.is_declared(mask) else Trust.POSSIBLE
                trust = trust if named or len(given) == 1 else Trust.DOUBTFUL
                chosen += (right := self._choose(run, arguments, mask, found, trust))
                if right or mask.value.ndim == 2:  # a query-key mask may not show the padding
                    covered |= {x.input.leaf for x in found if not x.foreign}
                if right and mask.value.ndim == 2:  # so that entries zeroed by this mask are marked
                    places.inputs[mask.leaf] = masks.padded_places(
                        mask.value, right[0].nonzero_is_padding
                    )[0]
            elif masks.is_declared(mask) and (padded := _by_convention(mask)).any():
                places.inner.append(padded)
        free = [x for x in inputs if x.leaf not in covered]
        chosen += self._by_lengths(run, arguments, free)
        if labels is not None and tail is not None and tail.any():
            places.labels[labels.leaf] = tail
            for reading in masks.label_readings(tail, free):
                chosen += self._choose(run, arguments, None, [reading], Trust.POSSIBLE)
        found_in = {x.input.leaf for x in chosen}
        chosen += self._by_tokens(run, arguments, [x for x in free if x.leaf not in found_in])
        for reading in chosen:
            leaf = reading.input.leaf
            places.inputs[leaf] = reading.padded | places.inputs.get(leaf, reading.padded)
        return places

    def _by_lengths(self, run: Run, arguments: Any, inputs: list[Argument]) -> list[Reading]:
        """The padding given by integer inputs, one per sequence, that prove to be lengths."""
        given = [x for x in inputs if x.value.ndim == 1 and masks.is_integer_tensor(x.value)]
        stems = [stem for x in given if (stem := masks.length_stem(x.name)) is not None]
        sequences, chosen = [x for x in inputs if x.value.ndim > 1], list[Reading]()
        for lengths in given:
            stem = masks.length_stem(lengths.name)
            if found := masks.length_readings(lengths, sequences, stems):
                trust = Trust.DECLARED if found[0].has_full_sequence else Trust.POSSIBLE
                named = stem and stem in found[0].input.name
                trust = trust if named or stems == [stem] else Trust.DOUBTFUL
                chosen += self._choose(run, arguments, lengths, found, trust)
        return chosen

    def _by_tokens(self, run: Run, arguments: Any, inputs: list[Argument]) -> Iterator[Reading]:
        """The runs of a padding token whose embeddings the other outputs do not depend on."""
        for x in inputs:
            is_text = x.value.ndim == 2 and masks.is_integer_tensor(x.value)
            if is_text and (reading := masks.token_reading(x, self._pad_ids)):
                doubt = reading.key, bool(reading.padded[:, 0].any())
                if doubt not in self._decided:
                    ignored = _embeddings_are_ignored(run, arguments, reading)
                    self._decided[doubt] = {reading.key} if ignored else set()
                if self._decided[doubt]:
                    yield reading

    def _choose(
        self, run: Run, arguments: Any, mask: Argument | None, found: list[Reading], trust: Trust
    ) -> list[Reading]:
        """Select the candidate readings of a mask that hold, running the model if in doubt."""
        found = [x for x in found if x.padded.any()]
        found = found[:1] + [x for x in found[1:] if not _is_constant(x.input.value)]
        if not found or (trust is Trust.DECLARED and len(found) == 1 and found[0].is_leading):
            return found
        doubt = mask and mask.name, trust, frozenset(x.key for x in found)
        if doubt not in self._decided:
            effects = [_effect(run, arguments, mask, reading) for reading in found]
            self._decided[doubt] = {x.key for x in _accepted_readings(found, effects, trust)}
        return [x for x in found if x.key in self._decided[doubt]]


def _effect(run: Run, arguments: Any, mask: Argument | None, reading: Reading) -> Effect:
    """Run the model with other values in a reading's padding, with the mask and without."""
    leaf, x = reading.input.leaf, reading.input.value
    if _is_constant(x) and not x.is_floating_point():
        return Effect.READ  # no other value is known to be valid
    padding = Padding(PaddingMasks({leaf: reading.padded}, {}, []))
    before = _predictions(run(arguments, padding))
    marks = [padding.marks(output) for output in before]

    def outputs(changes: dict[int, Any]) -> list[Tensor]:
        leaves, spec = tree_flatten(arguments)
        changed = spec.unflatten([changes.get(i, old) for i, old in enumerate(leaves)])
        try:
            return _predictions(run(changed, Padding()))
        except OUT_OF_MEMORY:
            raise
        except Exception:  # the model rejects these values, so it does not ignore them
            return []

    refilled = {leaf: _other_values(x).where(reading.padded.to(x.device), x)}
    informative = any(padding.zeroed(output).any() for output in before)
    ignored = informative and _same(before, outputs(refilled), marks)
    if mask is None:
        return Effect.NONE if ignored else Effect.READ
    lifted = masks.lifted(mask, reading)
    unmasked = outputs(lifted)
    if ignored:
        return Effect.NONE if _same(unmasked, outputs(lifted | refilled), marks) else Effect.MASKED
    unheeded = len(before) == len(unmasked) and all(map(torch.equal, before, unmasked))
    return Effect.READ if unheeded else Effect.LEAKS


def _embeddings_are_ignored(run: Run, arguments: Any, reading: Reading) -> bool:
    """Whether the outputs at real positions ignore the embeddings of the padding.

    Embeddings are perturbed, not tokens, since the model may derive its mask from the tokens.
    """
    places = PaddingMasks({reading.input.leaf: reading.padded}, {}, [])
    padding, scrambled = Padding(places), _PerturbedPadding(places)
    before = _predictions(run(arguments, padding))
    after = _predictions(run(arguments, scrambled))
    informative = scrambled.changed and any(padding.zeroed(output).any() for output in before)
    return informative and _same(before, after, [padding.marks(output) for output in before])


class _PerturbedPadding(Padding):
    """A padding tracker that perturbs the embeddings at padded positions."""

    changed = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        x = super().__torch_dispatch__(func, types, args, kwargs)
        if operator_name(func) == "embedding" and (marks := self.marks(x)) is not None:
            x.copy_(_other_values(x).where(marks.bool(), x))
            self.changed = True
        return x


def _pad_ids(model: nn.Module) -> set[int]:
    """The padding tokens that a model's embeddings or Hugging Face configs name."""
    modules = list(model.modules())
    ids = [x.padding_idx for x in modules if isinstance(x, nn.Embedding)]
    ids += [getattr(vars(x).get("config"), "pad_token_id", None) for x in modules]
    return {x for x in ids if isinstance(x, int)}


def _accepted_readings(found: list[Reading], effects: list[Effect], trust: Trust) -> list[Reading]:
    """The readings whose entries the mask hides, or else the likeliest that have no effect."""
    first, tested = found[0], list(zip(found, effects, strict=True))
    masked = [x for x, effect in tested if effect is Effect.MASKED]
    harmless = [x for x, effect in tested if effect is Effect.NONE]
    if not any(x.input is first.input for x in masked + harmless):
        heeded = first.is_leading or effects[0] is Effect.LEAKS
        # Other tokens can change more than their own positions, as where a model counts them.
        outdone = masked and first.input.value.is_floating_point()
        return [first, *masked] if trust is Trust.DECLARED and heeded and not outdone else masked
    if masked or trust is Trust.DOUBTFUL:
        return masked
    best = next(x for x in harmless if x.input is first.input)
    return [x for x in harmless if x is best or (x.key[1:] == best.key[1:] and not x.foreign)]


def _by_convention(mask: Argument) -> Tensor:
    return masks.padded_places(mask.value, bool(masks.convention(mask)))[-1]


def _is_constant(x: Tensor) -> bool:
    return bool((x == x.flatten()[0]).all())


def _other_values(x: Tensor) -> Tensor:
    """Valid values that differ from those of x at every entry."""
    if x.is_floating_point() or x.is_complex():
        x, wave = x.nan_to_num(), torch.arange(1, x.numel() + 1, device=x.device).sin()
        return x + (1 + x.abs().mean()) * wave.view(x.shape).to(x.dtype)
    least, second = x.unique()[:2]  # the largest ids are often special tokens
    return torch.where(x == least, second, least)


def _predictions(output: Any) -> list[Tensor]:
    """A model's outputs. Its loss, which may count the padding, only if it returns nothing else."""
    found = tensors_in(output)
    return [x for x in found if x.ndim] or found


def _same(these: list[Tensor], those: list[Tensor], marks: list[Tensor | None]) -> bool:
    """Whether two runs agree, but for rounding, in the outputs that are not padding."""
    if len(these) != len(marks) or [x.shape for x in these] != [x.shape for x in those]:
        return False
    for a, b, padded in zip(these, those, marks, strict=True):
        tolerance = max(1e-5, torch.finfo(a.dtype).eps) if a.is_floating_point() else 0.0
        if padded is not None and padded.shape == a.shape:
            a, b = (x[padded.to(x.device) == 0] for x in (a, b))
        a, b = (x.float().nan_to_num(0.0, 0.0, 0.0) for x in (a, b))
        if (a - b).norm() > tolerance * a.norm():
            return False
    return True
