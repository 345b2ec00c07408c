"""The modules that `compact` puts in a model.

Saved models refer to this file's path, its class names and their attributes: these never change.
"""

from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsparse_opt.prune.units.surgery import is_transposed
from torchsparse_opt.runtime.torch_internals import own_buffers, traceable_assert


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
        traceable_assert(input.shape[self.dim] == self.width, "the input has the wrong width")
        return self.layer(input.index_select(self.dim, self.index))

    @property
    def weight(self) -> Tensor:
        """The full weight, rebuilt for code that reads it. Writing to it has no effect."""
        weight, dim = self.layer.weight, 1 - self.transposed
        shape = (*weight.shape[:dim], self.width, *weight.shape[dim + 1 :])
        return weight.new_zeros(shape).index_copy(dim, self.index, weight)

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
    transposed = False  #: whether it stands for a `Conv1D`, whose `weight` is (inputs, outputs)

    def __init__(
        self, values: Tensor, columns: Tensor, offsets: Tensor, bias: Tensor | None, width: int
    ) -> None:
        super().__init__()
        self.in_features, self.out_features = width, len(offsets) - 1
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
        traceable_assert(input.shape[-1] == self.in_features, "the input has the wrong width")
        values: Tensor = self.values
        trains = isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()
        if trains and values.dtype == torch.bfloat16:
            values = values.float()  # CUDA has no bfloat16 kernel for their gradient
        table = input.reshape(-1, self.in_features).to(values.dtype).T
        # `contiguous` would leave a single row's odd strides, which miss the fast kernel.
        table = table.clone(memory_format=torch.contiguous_format)
        output = F.embedding_bag(
            self.columns,
            table,
            self.offsets,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )
        output = output.to(self.values.dtype).T.contiguous()
        output = output if self.bias is None else output + self.bias
        return output.view(*input.shape[:-1], self.out_features)

    @property
    def weight(self) -> Tensor:
        """The dense weight, rebuilt for code that reads it. Writing to it has no effect."""
        rows = torch.repeat_interleave(self.offsets.diff(), output_size=len(self.columns))
        full = self.values.new_zeros(self.out_features, self.in_features)
        full = full.index_put((rows, self.columns), self.values)
        return full.T if self.transposed else full

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, nonzeros={len(self.values)}"


def refuse_dense_loading(model: nn.Module) -> None:
    """Give these modules a `weight` of one entry, in any model that has a `from_pretrained`.

    That method fills a missing weight with random numbers and goes on, but it raises on one of the
    wrong shape.
    """
    loadable = (part for part in model.modules() if hasattr(type(part), "from_pretrained"))
    for module in {module for part in loadable for module in part.modules()}:
        if isinstance(module, SelectedInputs | SparseLinear):
            own_buffers(module)["weight"] = next(module.parameters()).new_zeros(1)
