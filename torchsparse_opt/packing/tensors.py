"""Encoding one tensor as a plain-data description and a few flat parts, and decoding it."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from . import layouts
from .layouts import Layout

INT8_LEVELS = 127  # int8 quantisation levels on each side of zero
MIN_ROW_LENGTH = 16  # shorter rows are not worth a quantisation scale each

Description = dict[str, Any]


def split(tensor: Tensor, rounds: bool) -> tuple[Description, dict[str, Tensor]]:
    """Encode a tensor as a description and new flat tensors; quantised to int8 if `rounds`."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    flat, parts = tensor.clone(memory_format=torch.contiguous_format).view(-1), {}
    if rounds and (rows := _rows_to_quantize(tensor)):
        flat, parts["scales"] = _quantize_rows(flat.view(rows, -1))
    support, negative = _bytes_of(flat).any(1).bool(), _negative_zeros(flat)
    layout, size = layouts.smallest(support, flat.itemsize)
    if negative is not None:  # left by multiplying with a mask; a sign bit each may be smaller
        other, other_size = layouts.smallest(support & ~negative, flat.itemsize)
        if other_size + len(flat) / 8 < size:
            layout, support, parts["signs"] = (
                other,
                support & ~negative,
                layouts.pack_bits(negative, 1),
            )
    if layout.name != "dense":
        parts["index"] = layouts.encode(support, layout)
        positions = layouts.decode(parts["index"], layout, len(flat))
        flat = _bytes_of(flat)[positions].view(-1).view(flat.dtype)
    description = {
        "dtype": str(tensor.dtype).removeprefix("torch."),
        "shape": list(tensor.shape),
        "layout": [layout.name, *layout.numbers],
    }
    return description, parts | {"values": flat}


def join(description: Description, parts: Mapping[str, Tensor]) -> Tensor:
    """Decode the output of `split` to a new tensor. Its size is validated before allocation."""
    shape, flat = torch.Size(description["shape"]), parts["values"]
    (name, *numbers), dtype = description["layout"], vars(torch).get(description["dtype"])
    if not isinstance(dtype, torch.dtype) or flat.dtype != (
        torch.int8 if "scales" in parts else dtype
    ):
        raise ValueError(f"its values are {flat.dtype}, and not those of {description['dtype']!r}")
    if name == "dense":
        flat = flat.clone()
    else:
        size = math.prod(shape)
        positions = layouts.decode(parts["index"], Layout(name, tuple(numbers)), size)
        if flat.shape != positions.shape:
            raise ValueError(f"it has {flat.numel()} values for {len(positions)} positions")
        entries = flat.new_zeros(size, flat.itemsize, dtype=torch.uint8)
        flat = entries.index_put_((positions,), _bytes_of(flat)).view(-1).view(flat.dtype)
    if "signs" in parts:
        _bytes_of(flat)[:, -1] |= layouts.unpack_bits(parts["signs"], 1, len(flat)) << 7
    if (scales := parts.get("scales")) is not None:
        flat = (
            (flat.view(len(scales), -1).to(scales) / INT8_LEVELS).mul_(scales.view(-1, 1)).to(dtype)
        )
    return flat.view(shape)


def _bytes_of(flat: Tensor) -> Tensor:
    """A view (entries, bytes of one), which works alike for every dtype."""
    return flat.view(torch.uint8).view(len(flat), flat.itemsize)


def _negative_zeros(flat: Tensor) -> Tensor | None:
    if not flat.is_floating_point() or flat.itemsize == 1:
        return None
    found = (flat == 0) & flat.signbit()
    return found if found.any() else None


def _rows_to_quantize(tensor: Tensor) -> int:
    """The number of rows to quantise, or 0. They lie along the last axis, unless that is short."""
    if tensor.ndim < 2 or not tensor.is_floating_point() or tensor.itemsize == 1:
        return 0
    lengths = tensor.shape[-1], math.prod(tensor.shape[1:])
    length = next((n for n in lengths if n >= MIN_ROW_LENGTH), 0)
    return tensor.numel() // length if length and tensor.isfinite().all() else 0


def _quantize_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Quantise rows to int8. Returns the flat values, and each row's largest magnitude."""
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    scales = rows.abs().amax(1)
    levels = (rows / scales.where(scales > 0, 1)[:, None]).mul_(INT8_LEVELS).round_()
    return levels.to(torch.int8).view(-1), scales
