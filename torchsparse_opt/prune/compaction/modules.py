"""The modules that `compact` puts in a model.

Saved models refer to this file's path, its class names and their attributes: these never change.

ONNX runtimes have no fast kernel for any of these layouts. So under `torch.onnx.export` each is the
dense layer, with a weight that is computed from constants, which a runtime does once as it loads.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsparse_opt.models import is_transposed
from torchsparse_opt.prune.units.semistructured import ALIGNMENT
from torchsparse_opt.runtime.torch_internals import (
    CONVOLUTION_METHOD,
    ConvertsAttributes,
    own_buffers,
    traceable_assert,
)

# rows that a CPU multiplies by a sparse layer at a time, so that they stay in its cache
TILE_ROWS = 64


class SelectedInputs(nn.Module):
    """A Linear or Conv `layer` that reads only `index` of `width` inputs or channels."""

    index: Tensor

    def __init__(self, layer: Any, index: Tensor, width: int) -> None:
        super().__init__()
        self.layer, self.width = layer, width
        self.dim = 1 - layer.weight.ndim
        self.register_buffer("index", index)
        self.register_buffer("size", index.new_tensor(width))  # for `load_compact`

    def forward(self, input: Tensor) -> Tensor:
        if torch.onnx.is_in_onnx_export():
            return self._dense_forward(input)
        traceable_assert(input.shape[self.dim] == self.width, "the input has the wrong width")
        if self.dim == -1:  # a matrix has a faster kernel than a tensor of more dimensions
            rows = input.reshape(-1, self.width).index_select(1, self.index)
            return self.layer(rows.view(input.shape[:-1] + rows.shape[1:]))
        return self.layer(input.index_select(self.dim, self.index))

    def _dense_forward(self, input: Tensor) -> Tensor:
        if self.dim == -1:
            return F.linear(input, self.weight.T if self.transposed else self.weight, self.bias)
        *_, convolution = self.modules()
        return getattr(convolution, CONVOLUTION_METHOD)(input, self.weight, self.bias)

    @property
    def weight(self) -> Tensor:
        """The full weight, rebuilt for code that reads it. Writing to it has no effect."""
        weight, dim = self.layer.weight, 1 - self.transposed
        shape = (*weight.shape[:dim], self.width, *weight.shape[dim + 1 :])
        return _zeros(weight, shape).index_copy(dim, self.index, weight)

    @property
    def transposed(self) -> bool:
        return is_transposed(self.layer) or getattr(self.layer, "transposed", False) is True

    @property
    def bias(self) -> Tensor | None:
        return self.layer.bias

    @property
    def in_features(self) -> int:
        return self.width

    @property
    def out_features(self) -> int:
        return self.layer.weight.shape[self.transposed]

    def extra_repr(self) -> str:
        return f"{len(self.index)} of {self.width}"


class SparseLinear(nn.Module):
    """A Linear layer that stores only its non-zeros, in compressed rows.

    The three arrays are ordinary tensors, which unlike `torch.sparse` ones can be copied, trained
    and exported. The product is an `embedding_bag` over the transposed input.
    """

    columns: Tensor
    offsets: Tensor

    def __init__(
        self, values: Tensor, columns: Tensor, offsets: Tensor, bias: Tensor | None, width: int
    ) -> None:
        super().__init__()
        self.in_features, self.out_features = width, len(offsets) - 1
        self.transposed = False  # True in place of a `Conv1D`, whose `weight` is (inputs, outputs)
        self.values = nn.Parameter(values)
        self.bias = None if bias is None else nn.Parameter(bias)
        self.register_buffer("columns", columns)
        self.register_buffer("offsets", offsets)
        self.register_buffer("size", columns.new_tensor(width))  # for `load_compact`

    @classmethod
    def from_dense(cls, layer: Any) -> Self:
        weight = layer.weight.detach().T if is_transposed(layer) else layer.weight.detach()
        rows, columns = weight.nonzero(as_tuple=True)
        offsets = F.pad(weight.count_nonzero(1).cumsum(0), (1, 0))
        bias = None if layer.bias is None else layer.bias.detach()
        sparse = cls(weight[rows, columns], columns.int(), offsets.int(), bias, weight.shape[1])
        sparse.values.requires_grad_(layer.weight.requires_grad)
        sparse.bias, sparse.transposed = layer.bias, is_transposed(layer)
        return sparse

    def forward(self, input: Tensor) -> Tensor:
        if torch.onnx.is_in_onnx_export():
            return F.linear(input, self._matrix(), self.bias)
        traceable_assert(input.shape[-1] == self.in_features, "the input has the wrong width")
        values: Tensor = self.values
        trains = isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()
        if trains and values.dtype == torch.bfloat16:
            values = values.float()  # CUDA has no bfloat16 kernel for their gradient
        rows = input.reshape(-1, self.in_features).to(values.dtype)
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        whole = traced or not isinstance(rows, Tensor) or not rows.is_cpu
        parts = [self._product(x, values) for x in ([rows] if whole else rows.split(TILE_ROWS))]
        output = torch.cat(parts).to(self.values.dtype).contiguous()
        output = output if self.bias is None else output.add_(self.bias)
        return output.view(*input.shape[:-1], self.out_features)

    def _product(self, rows: Tensor, values: Tensor) -> Tensor:
        # `contiguous` would leave a single row's odd strides, which miss the fast kernel.
        table = rows.T.clone(memory_format=torch.contiguous_format)
        return F.embedding_bag(
            self.columns,
            table,
            self.offsets,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        ).T

    @property
    def weight(self) -> Tensor:
        """The dense weight, rebuilt for code that reads it. Writing to it has no effect."""
        return self._matrix().T if self.transposed else self._matrix()

    def _matrix(self) -> Tensor:
        """The weight as (outputs, inputs). `repeat_interleave` would be exported as a loop."""
        ends, columns = self.offsets[1:].long(), self.columns.long()
        steps = _zeros(ends, (columns.shape[0] + 1,)).scatter_add(0, ends, torch.ones_like(ends))
        places = steps.cumsum(0)[:-1] * self.in_features + columns
        flat = _zeros(self.values, (self.out_features * self.in_features,))
        return flat.scatter(0, places, self.values).view(self.out_features, self.in_features)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, nonzeros={len(self.values)}"


class SemiStructuredLinear(ConvertsAttributes):
    """A Linear layer whose 2:4 weight is compressed for the GPU's sparse tensor cores.

    Torch's compressed tensor cannot be converted, saved as plain data or differentiated. So it is
    no parameter, and is not trained. A `state_dict` or a pickle holds the dense weight, and on a
    device or in a dtype without such kernels the layer does too.
    """

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.transposed, self.bias = is_transposed(layer), layer.bias
        self._store(layer.weight.detach())
        self.out_features, self.in_features = self.matrix.shape
        self.register_state_dict_post_hook(_save_dense_weight)
        self.register_load_state_dict_pre_hook(_load_dense_weight)

    def forward(self, input: Tensor) -> Tensor:
        if torch.onnx.is_in_onnx_export():
            if isinstance(self.matrix, torch.sparse.SparseSemiStructuredTensor):
                raise RuntimeError("ONNX has no compressed 2:4 weights: export model.cpu()")
            return F.linear(input, self.matrix, self.bias)
        rows = input.reshape(-1, input.shape[-1]).to(self.matrix.dtype).contiguous()
        output = _FrozenProduct.apply(rows, self.matrix, self.bias)
        return output.view(*input.shape[:-1], self.out_features)

    @property
    def weight(self) -> Tensor:
        """The dense weight, rebuilt for code that reads it. Writing to it has no effect."""
        matrix = self.matrix.to_dense()
        return (matrix.T if self.transposed else matrix).contiguous()

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        self._store(function(self.weight))

    def _store(self, weight: Tensor) -> None:
        matrix = (weight.T if self.transposed else weight).contiguous()
        fits = fits_two_of_four_kernels(matrix)
        self.matrix = torch.sparse.to_sparse_semi_structured(matrix) if fits else matrix

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"matrix": self.weight}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._store(state["matrix"])

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}"


class _FrozenProduct(torch.autograd.Function):
    """`linear` with a constant weight, which may have no kernel for the backward pass."""

    @staticmethod
    def forward(context: Any, rows: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
        context.matrix = matrix
        with torch.autocast(rows.device.type, enabled=False):
            return F.linear(rows, matrix, bias).contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, Tensor | None]:
        of_bias = gradient.sum(0) if context.needs_input_grad[2] else None
        return gradient @ context.matrix.to_dense(), None, of_bias


def _save_dense_weight(layer: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}weight"] = layer.weight


def _load_dense_weight(
    layer: Any, state: dict[str, Any], prefix: str, _: Any, __: Any, missing: list[str], *rest: Any
) -> None:
    own, (_, errors) = layer.weight, rest
    if (weight := state.pop(key := f"{prefix}weight", None)) is None:
        missing.append(key)
    elif weight.shape != own.shape:
        errors.append(f"size mismatch for {key}: {weight.shape}, and {own.shape} in the model")
    else:
        layer._store(weight.detach().to(own, copy=True))


def fits_two_of_four_kernels(matrix: Tensor) -> bool:
    """Whether `to_sparse_semi_structured` takes this weight (outputs, inputs), and loses nothing.

    That function checks neither the GPU nor the pattern.
    """
    return (
        matrix.is_cuda
        and matrix.dtype in (torch.float16, torch.bfloat16)
        and not any(side % ALIGNMENT for side in matrix.shape)
        and torch.version.hip is None
        and torch.backends.cusparselt.is_available()
        and torch.cuda.get_device_capability(matrix.device) >= (8, 0)
        and bool((matrix != 0).unflatten(1, (-1, 4)).sum(2, dtype=torch.uint8).max() <= 2)
    )


def _zeros(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`new_zeros`, in a form that the older ONNX exporter does not write out in full."""
    return like.new_zeros((1,) * len(shape)).repeat(shape)


def refuse_dense_loading(model: nn.Module) -> None:
    """Make `from_pretrained` raise on gathered and sparse layers, by giving each a dummy `weight`.

    That method silently fills a missing weight with random numbers, but raises on one of the wrong
    shape, such as this one of a single entry. `save_pretrained` is also made to keep the keys: its
    rules for fusing projections into the published format take only dense layers.
    """
    for part in (part for part in model.modules() if hasattr(type(part), "from_pretrained")):
        for module in part.modules():
            if isinstance(module, SelectedInputs | SparseLinear):
                own_buffers(module)["weight"] = next(module.parameters()).new_zeros(1)
                vars(part)["_weight_conversions"] = []
