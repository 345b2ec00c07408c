"""A `state_dict` as a flat dict of plain tensors that leaves out the zeros, and back."""

import json
import zlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from .tensors import join, split

FORMAT = 1
VERSION, HEADER = "packed_format", "packed_header"


def pack(state_dict: Mapping[str, Tensor], dtype: torch.dtype | None = None) -> dict[str, Tensor]:
    """A `state_dict` in as few bytes as its zeros allow, for `torch.save` or safetensors.

    Each tensor gets the smallest of four layouts, and one that is tied to another is stored once.

    Args:
        state_dict: Not changed, and no memory is shared with it.
        dtype: None keeps every bit. `torch.int8` rounds each row of the matrices and kernels to
            255 levels, of which one is zero.
    """
    _check_state(state_dict)
    if dtype not in (None, torch.int8):
        raise ValueError(f"dtype must be None, which loses nothing, or torch.int8; got {dtype!r}")
    packed, entries, first = dict[str, Tensor](), dict[str, Any](), dict[object, str]()
    for name, tensor in state_dict.items():
        memory = tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()
        tied = first.setdefault((*memory, tensor.is_conj(), tensor.is_neg()), name)
        if tied != name and tensor.numel():
            entries[name] = {"same_as": tied}
            continue
        entries[name], parts = split(tensor, rounds=dtype is not None)
        entries[name]["checksums"] = {part: _checksum(x) for part, x in parts.items()}
        packed |= {f"{name}:{part}": x for part, x in parts.items()}
    versions = getattr(state_dict, "_metadata", None)  # modules' versions, for loading old states
    text = json.dumps({"tensors": entries, "modules": versions}, separators=(",", ":"))
    header = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()
    version = torch.tensor([FORMAT, _checksum(header)], device=header.device)
    return {VERSION: version, HEADER: header} | packed


def unpack(packed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The `state_dict` that `pack` was given, with its ties, on the devices of `packed`.

    A file that is damaged, or is of a later format, is refused with a `ValueError`.
    """
    if not isinstance(packed, Mapping):
        raise TypeError(
            "packed must be what pack returned, or what torch.load or safetensors read of it; got "
            f"{type(packed).__name__}"
        )
    if not is_packed(packed):
        raise ValueError(f"this dict is not from pack, since it has no {HEADER!r}: use it as it is")
    with _reading(VERSION):
        version = int(packed[VERSION][0])
    if version > FORMAT:
        raise ValueError(
            f"this file has packed format {version}, and this release reads up to {FORMAT}: "
            "upgrade torchsparse_opt"
        )
    with _reading(HEADER):
        _check_memory(packed)
        header = json.loads(
            _verified(packed[HEADER], int(packed[VERSION][1])).cpu().numpy().tobytes()
        )
        entries, state = dict(header["tensors"]), OrderedDict[str, Tensor]()
        vars(state).update({"_metadata": header["modules"]} if header["modules"] else {})
    for name, entry in entries.items():
        with _reading(name):
            if "same_as" in entry:
                state[name] = state[entry["same_as"]]
            else:
                sums = entry["checksums"].items()
                parts = {x: _verified(packed[f"{name}:{x}"], checksum) for x, checksum in sums}
                state[name] = join(entry, parts)
    return state


def is_packed(state: Mapping[str, Any]) -> bool:
    return VERSION in state or HEADER in state


def _check_state(state_dict: Any) -> None:
    if not isinstance(state_dict, Mapping):
        hint = ": pass model.state_dict()" if isinstance(state_dict, nn.Module) else ""
        raise TypeError(
            f"state_dict must be a dict of tensors; got {type(state_dict).__name__}{hint}"
        )
    if HEADER in state_dict:
        raise ValueError("state_dict is packed already")
    for name, x in state_dict.items():
        if not isinstance(name, str) or type(x) not in (Tensor, nn.Parameter):
            raise TypeError(
                f"state_dict must map names to plain tensors, but {name!r} is a "
                f"{type(x).__name__}: gather a sharded model first, and save anything else apart"
            )
        if x.layout != torch.strided or x.is_quantized or x.is_meta or x.is_nested:
            raise TypeError(
                f"{name!r} is sparse, quantized or without values, and cannot be packed"
            )


def _check_memory(packed: Mapping[str, Tensor]) -> None:
    """Require contiguous, disjoint entries, so that the size of the file bounds allocations."""
    if not all(x.is_contiguous() for x in packed.values()):
        raise ValueError("a tensor is not contiguous")
    spans = sorted((str(x.device), x.data_ptr(), x.nbytes) for x in packed.values() if x.numel())
    if any(a[0] == b[0] and a[1] + a[2] > b[1] for a, b in pairwise(spans)):
        raise ValueError("two tensors share their memory")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"the packed file is damaged at {name!r}: {cause}") from error


def _checksum(part: Tensor) -> int:
    return zlib.crc32(part.view(torch.uint8).cpu().numpy().data)


def _verified(part: Tensor, checksum: int) -> Tensor:
    if _checksum(part) != checksum:
        raise ValueError("its checksum is wrong")
    return part
