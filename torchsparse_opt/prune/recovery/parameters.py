"""Which of a student's parameters are trained."""

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Kind, find_layers
from torchsparse_opt.prune.calibration.placement import Placement
from torchsparse_opt.runtime.inputs import all_finite


def trained_parameters(student: Placement, teacher: Placement) -> list[Tensor]:
    """The parameters to train: not frozen, shared with the teacher, or an unchanged token table.

    A few batches reach too little of an embedding or an output layer to improve on the teacher's.
    """
    for role, placement in ("model", student), ("teacher", teacher):
        for name, p in placement.model.named_parameters():
            if nn.parameter.is_lazy(p) or not placement.has_values(p):
                raise ValueError(f"parameter {name!r} of the {role} holds no values")
    named = {name: p for name, p in student.model.named_parameters() if _is_plain(p)}
    if not named:
        raise ValueError("model has no parameters to train: they are sharded, quantized or complex")
    theirs = {_memory(p) for p in teacher.model.parameters() if _is_plain(p)}
    if not (named := {name: p for name, p in named.items() if _memory(p) not in theirs}):
        raise ValueError(
            "teacher is the model itself, or shares all its weights. Pruning works in place, so "
            "take teacher = copy.deepcopy(model) before it, or load the dense model again"
        )
    if any(p.requires_grad for p in student.model.parameters()):
        named = {name: p for name, p in named.items() if p.requires_grad}
    originals = [teacher.stored(table) for table in _tables(teacher.model)]
    intact = {
        id(table)
        for table in _tables(student.model)
        if any(_equal(student.stored(table), original) for original in originals)
    }
    named = {name: p for name, p in named.items() if id(p) not in intact}
    for name, p in named.items():
        if not all_finite(student.stored(p)):
            raise ValueError(f"parameter {name!r} of the model holds NaN or inf")
    if not (trained := [p for p in named.values() if student.stored(p).any()]):
        raise ValueError(
            "model has nothing to train: each parameter is frozen, all zero or the same as the "
            "teacher's. Call model.requires_grad_() to train the frozen ones"
        )
    return list(trained)


def _is_plain(parameter: Tensor) -> bool:
    dense = type(parameter) is nn.Parameter and parameter.layout == torch.strided
    return dense and parameter.is_floating_point() and parameter.numel() > 0


def _memory(parameter: Tensor) -> int:
    return id(parameter) if parameter.is_meta else parameter.data_ptr()


def _tables(model: nn.Module) -> set[Tensor]:
    layers = find_layers(model, embeddings=True)
    return {
        x.weight
        for x in layers
        if (x.is_output or x.kind is Kind.EMBEDDING) and _is_plain(x.weight)
    }


def _equal(own: Tensor, theirs: Tensor) -> bool:
    return own.shape == theirs.shape and own.equal(theirs.to(own.device, own.dtype))
