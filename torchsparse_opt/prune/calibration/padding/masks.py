"""The masks, lengths and tokens in a batch, and the padding that each of them may describe."""

import re
from collections.abc import Collection, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor

IGNORED_LABEL = -100
ADDITIVE_MASK_BOUND = -1e3  # an additive mask holds less than this wherever it rules a position out
MIN_PAD_REPEATS = 4  # this many repeats of a token at the sequences' ends are unlikely to be chance
_MASK = re.compile(r"(.*?)_?(attention_|attn_|key_padding_|padding_|pad_)?masks?")
_LENGTHS = re.compile(r"(.*?)_?(seq_?|sequence_|valid_)?(lens?|lengths?)")
_CONVENTIONS = {"attention_mask": False, "pixel_mask": False, "key_padding_mask": True}


class Argument(NamedTuple):
    """A tensor among the leaves of a batch's arguments."""

    leaf: int
    name: str
    value: Tensor
    listed: bool = False  #: whether it was a list of numbers, which are the leaves from `leaf` on


class Reading(NamedTuple):
    """A candidate interpretation of a mask: the input, axes and polarity that it applies with."""

    input: Argument
    axes: tuple[int, ...]  #: the input's axis for each axis of the mask
    nonzero_is_padding: bool
    padded: Tensor  #: broadcasts to the input
    foreign: bool  #: whether the input is named after another mask

    @property
    def key(self) -> tuple[str, tuple[int, ...], bool]:
        """An identifier of this reading that is the same in every batch."""
        return f"{self.input.leaf} {self.input.name}", self.axes, self.nonzero_is_padding

    @property
    def is_leading(self) -> bool:
        """Whether the mask covers the input's first axes, as for tokens or their embeddings."""
        return max(self.axes) < len(self.axes)

    @property
    def has_full_sequence(self) -> bool:
        """Whether some sequence fills the width, as when a batch is padded to its longest."""
        return not self.padded.select(self.axes[-1], -1).all()


def stem(name: str) -> str | None:
    """What a mask is named after, as "decoder" or "src"; None if this names no mask."""
    found = _MASK.fullmatch(name)
    return found and found[1]


def length_stem(name: str) -> str | None:
    """What lengths are named after, as "input" or "src"; None if this names no lengths."""
    found = _LENGTHS.fullmatch(name)
    return found and found[1]


def is_integer_tensor(x: Tensor) -> bool:
    """Whether x has an integer dtype, as lengths and token ids do."""
    return not (x.is_floating_point() or x.is_complex() or x.dtype == torch.bool)


def is_binary(mask: Tensor) -> bool:
    return bool(((mask == 0) | (mask == 1)).all())


def is_additive(mask: Tensor) -> bool:
    return mask.is_floating_point() and bool((mask < ADDITIVE_MASK_BOUND).any())


def convention(mask: Argument) -> bool | None:
    """Whether non-zero entries mark the padding, if the mask's name or its values settle that."""
    if is_additive(mask.value) or (mask.value.is_floating_point() and not mask.value.any()):
        return True
    return next((x for end, x in _CONVENTIONS.items() if mask.name.endswith(end)), None)


def is_declared(mask: Argument) -> bool:
    """Whether the argument's name says that it is a padding mask."""
    return mask.name.endswith(tuple(_CONVENTIONS))


def padded_places(mask: Tensor, nonzero_is_padding: bool) -> list[Tensor]:
    """Where a mask may mean padding, (batch, *positions): at its entries, or at its keys."""
    blocked = mask < ADDITIVE_MASK_BOUND if is_additive(mask) else (mask != 0) == nonzero_is_padding
    if blocked.ndim == 2:
        return [blocked]
    entries, keys = blocked.squeeze(tuple(range(1, mask.ndim))), _unattended(blocked)
    return [entries] if entries.ndim == 2 else [x for x in (entries, keys) if x.ndim > 1]


def readings(mask: Argument, inputs: list[Argument], stems: Collection[str]) -> list[Reading]:
    """Every way in which a mask fits an input, the likeliest first.

    Args:
        stems: The `stem` of each mask that the model takes.
    """
    known, own = convention(mask), stem(mask.name)
    if known is None and not is_binary(mask.value):
        return []
    inputs = [x for x in inputs if own and own in x.name] or inputs
    found = [
        Reading(x, axes, polarity, _aligned_to_axes(padded, axes, x.value.ndim), foreign)
        for polarity in ([False, True] if known is None else [known])
        for padded in padded_places(mask.value, polarity)
        if is_declared(mask) or _looks_like_padding(padded)
        for x in inputs
        for foreign in [_is_foreign(x, own, stems)]
        for axes in _fitting_axes(padded.shape, x.value.shape)
    ]
    # A mask that covers all but the channels of an image is not one of queries and keys.
    images = {x.input.leaf for x in found if 2 < len(x.axes) < x.padded.ndim}
    found = [x for x in found if len(x.axes) > 2 or x.input.leaf not in images]
    return sorted(found, key=_candidate_rank)


def length_readings(
    lengths: Argument, inputs: list[Argument], stems: Collection[str]
) -> list[Reading]:
    """Every axis along which these may be the lengths of an input's sequences, likeliest first."""
    own, counts = length_stem(lengths.name), lengths.value
    inputs = [x for x in inputs if own and own in x.name] or inputs
    found = [
        Reading(x, axes, True, _aligned_to_axes(padded, axes, x.value.ndim), foreign)
        for x in inputs
        for foreign in [_is_foreign(x, own, stems)]
        for width in dict.fromkeys(x.value.shape)
        if 1 <= counts.min() <= counts.max() <= width
        for padded in [torch.arange(width, device=counts.device) >= counts[:, None]]
        for axes in _fitting_axes(padded.shape, x.value.shape)
    ]
    return sorted(found, key=lambda x: (x.foreign, not x.has_full_sequence, not x.is_leading))


def token_reading(tokens: Argument, pad_ids: Collection[int]) -> Reading | None:
    """The runs of one token at an end of the sequences, if it looks like a padding token.

    It must show two of three signs: the model names it, it repeats, and it occurs nowhere else.
    """
    ids = tokens.value
    if (ids.diff() >= 0).all():  # these number positions or segments
        return None
    for at_end in (True, False):
        inwards = ids.flip(1) if at_end else ids
        outermost = inwards[:, 0].unique().tolist()
        for token in sorted(outermost, key=lambda token: token not in pad_ids):
            is_token = inwards == token
            run = is_token.cummin(1).values
            frames_all = run.sum(1).eq(1).all()  # as a start or an end token does
            inside = (is_token & ~run)[:, : -1 if at_end else None].any()
            signs = (token in pad_ids) + bool(run[:, 1:].sum() >= MIN_PAD_REPEATS) + (not inside)
            if signs > 1 and not frames_all and not run.all(1).any():
                return Reading(tokens, (0, 1), True, run.flip(1) if at_end else run, False)
    return None


def lifted(mask: Argument, reading: Reading) -> dict[int, Any]:
    """Replacement leaves under which a mask, or a list of lengths, marks no padding."""
    if mask.value.ndim > 1:
        return {mask.leaf: torch.full_like(mask.value, not reading.nonzero_is_padding)}
    width = reading.padded.shape[reading.axes[1]]
    if mask.listed:
        return {mask.leaf + i: width for i in range(len(mask.value))}
    return {mask.leaf: torch.full_like(mask.value, width)}


def ignored_tail(labels: Tensor) -> Tensor:
    """The ignored labels at the end of each sequence. Those before a real one are its prompt."""
    return (labels != IGNORED_LABEL).flip(1).cumsum(1).flip(1) == 0


def label_readings(padded: Tensor, inputs: list[Argument]) -> list[Reading]:
    """The labels' padding on each input of the same length."""
    fitting = (x for x in inputs if x.value.shape[:2] == padded.shape)
    return [
        Reading(x, (0, 1), True, _aligned_to_axes(padded, (0, 1), x.value.ndim), False)
        for x in fitting
    ]


def _is_foreign(x: Argument, own: str | None, stems: Collection[str]) -> bool:
    return any(other in x.name for other in stems if other and other != own)


def _unattended(blocked: Tensor) -> Tensor:
    """The keys that no query attends to, or only their own query, to avoid an empty row."""
    keys = blocked.flatten(1, -2).all(1)
    if (length := blocked.shape[-1]) != blocked.shape[-2] or length == 1:
        return keys
    apart = (blocked & blocked.mT) | torch.eye(length, dtype=torch.bool, device=blocked.device)
    return keys | apart.flatten(1, -2).all(1)


def _fitting_axes(mask: torch.Size, shape: torch.Size) -> Iterator[tuple[int, ...]]:
    """Yield the axes of `shape` that match a mask's, with the batch first or after time."""
    later = combinations(range(1, len(shape)), len(mask) - 1)
    for axes in [*((0, *rest) for rest in later), *[(1, 0)] * (len(shape) > 1)]:
        if tuple(shape[axis] for axis in axes) == mask:
            yield axes


def _aligned_to_axes(padded: Tensor, axes: tuple[int, ...], ndim: int) -> Tensor:
    return padded[(..., *[None] * (ndim - padded.ndim))].movedim(tuple(range(len(axes))), axes)


def _looks_like_padding(padded: Tensor) -> bool:
    """Whether the real positions are one unbroken run, and this is no causal mask."""
    if padded.all() or not padded.any():
        return False
    square = padded.ndim == 2 and len(padded) == padded.shape[1] > 2
    if square and any(x.equal(torch.ones_like(x).triu(1)) for x in (padded, ~padded)):
        return False
    real = (~padded).to(torch.int8)
    for dim in range(1, padded.ndim):
        runs = real.select(dim, 0) + (real.diff(dim=dim) > 0).sum(dim)
        if (runs > 1).any():
            return False
    return True


def _candidate_rank(reading: Reading) -> tuple[bool | int, ...]:
    by_example = reading.padded.movedim(reading.axes[0], 0).flatten(1)
    empty, on_the_left = bool(by_example.all(1).any()), bool(by_example[:, 0].any())
    spare = min(1, reading.padded.ndim - len(reading.axes))
    return reading.foreign, -len(reading.axes), not reading.is_leading, spare, empty, on_the_left
