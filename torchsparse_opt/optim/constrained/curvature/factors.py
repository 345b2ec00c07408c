"""A Kronecker-factored estimate of a layer's curvature, from its gradients alone.

A row of a layer's gradient is a sum of the layer's input rows, each times the error of one output.
So the Gram matrix of these rows estimates that of the inputs, weighted by how much each matters to
the loss (Gupta et al., 2018; Morwani et al., 2024). Padding has no error, and so no weight. There
are no hooks on the forward pass, which may therefore be compiled, recomputed, split into
micro-batches or spread over ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.gram import add_upper_gram, mirror
from torchsparse_opt.optim.shards import local, own_part, spread_like, whole
from torchsparse_opt.optim.weights import Weight

#: The entries that `Factors` adds to a parameter's optimizer state.
KEYS = ("input_gram", "input_sums", "output_norms", "gradients_seen")
MAX_BLOCK_WIDTH = 512  # a Newton step costs as much as a batch of about twice as many rows
EMA_DECAY = 0.85  # of the running means, per gradient seen
DAMPING = 0.05  # as a fraction of the mean curvature of the inputs, or of the outputs
# Before a norm layer the bias's gradient is rounding noise, so the estimated mean must go to zero.
BIAS_DAMPING = 1e-3
MAX_BIAS_SQUARE = 1e4  # beside tiny inputs, both sums are scaled down to this, which float16 holds
HOST_CHUNK_ENTRIES, DEVICE_CHUNK_ENTRIES = 1 << 18, 1 << 23  # entries processed at a time


@dataclass(frozen=True)
class Factors:
    """The curvature of one weight, as g ⊗ C, with C block diagonal and g diagonal.

    It works on matrices of `shape`. `state` holds these running means, in the weight's dtype:

    - input_gram: the blocks of C, of the centred inputs. No block has more inputs than it has
      outputs, so C is at most about as large as the weight. It is sharded if the weight is.
    - input_sums: for each group, the inputs' products with the bias's constant input, and last its
      square. Their quotient is the inputs' mean.
    - output_norms: the root mean square of each output's row of the gradient, √g.
    - gradients_seen: the number of gradients averaged so far.

    If the weight is sharded, every rank must make the same calls. One weight is gathered at a time.
    """

    param: Tensor
    weight: Weight
    state: dict[str, Any]

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """(groups, outputs of a group, inputs of a group)."""
        outputs, *inputs = self.weight.layout.shape(self.param.shape)
        return self.weight.groups, outputs // self.weight.groups, torch.Size(inputs).numel()

    @property
    def dtype(self) -> torch.dtype:
        return torch.promote_types(self.param.dtype, torch.float32)

    def create(self) -> None:
        """Add zeroed running means to `state`, unless it has them."""
        if KEYS[0] not in self.state:
            (groups, outputs, inputs), (count, width) = self.shape, self._blocks
            zeros = local(self.param).new_zeros
            self.state.update(
                input_gram=spread_like(zeros(groups * count * width, width), self.param),
                input_sums=zeros(groups, 1, inputs + 1),
                output_norms=zeros(groups, outputs, 1),
                gradients_seen=0,
            )

    def update(self) -> None:
        """Update the running means with the present gradient. Non-finite rows count as zero."""
        self.create()
        state, (_, outputs, inputs) = self.state, self.shape
        state["gradients_seen"] += 1
        share = (1 - EMA_DECAY) / (1 - EMA_DECAY ** state["gradients_seen"])
        gradient, bias = self.matrix(whole(self.param.grad)), self.weight.bias
        norms = torch.linalg.vector_norm(gradient, dim=2, keepdim=True, dtype=self.dtype)
        squares = norms.square_().div_(inputs).nan_to_num_(0, 0)
        mean_squares = self._read("output_norms").square().lerp_(squares, share)
        state["output_norms"].copy_(mean_squares.sqrt_())
        # Normalise the rows, so that the few outputs with the largest errors do not dominate.
        scales, ones = squares.rsqrt().nan_to_num_(0, 0), None
        if bias is not None and bias.grad is not None:
            ones = (whole(bias.grad).reshape(scales.shape) * scales).nan_to_num_(0, 0, 0)
            sums = torch.cat([(ones * scales).mT @ gradient.to(self.dtype), ones.mT @ ones], 2)
            sums.nan_to_num_(0, 0, 0)
            sums /= (sums[..., -1:] / MAX_BIAS_SQUARE).clamp_(min=outputs)
            self._average("input_sums", sums, share)
        (count, width), mean = self._blocks, self.mean()
        gram = mean.new_zeros(len(mean) * count, width, width)
        for some in self.chunks():
            rows = (gradient[:, some] * scales[:, some]).nan_to_num_(0, 0, 0)
            rows = rows if ones is None else rows.addcmul_(ones[:, some], mean, value=-1)
            add_upper_gram(gram, self.split(rows))
        self._average("input_gram", gram.div_(outputs).flatten(0, 1), share)

    def hessian(self) -> Tensor:
        """The damped blocks of C: (groups · blocks, width, width)."""
        H = self._upper().to(self.dtype, copy=True)
        H.diagonal(dim1=1, dim2=2).copy_(_damped(H.diagonal(dim1=1, dim2=2)))
        return mirror(H)

    def mean(self) -> Tensor:
        """The estimated mean of the inputs, (groups, 1, inputs); zero without a trained bias."""
        sums = self._read("input_sums")
        return sums[..., :-1] / (sums[..., -1:] + BIAS_DAMPING)

    def diagonal(self) -> tuple[Tensor, Tensor]:
        """The damped g and diagonal of C, each broadcast to this rank's part of the weight."""
        inputs = _damped(self._upper().diagonal(dim1=1, dim2=2).to(self.dtype))
        outputs = _damped(self._read("output_norms").square())
        return (
            self.part(outputs.expand(self.shape)),
            self.part(self.join(inputs[:, None]).expand(self.shape)),
        )

    def chunks(self) -> Iterator[slice]:
        """Slices of each group's outputs, which bound the size of temporaries."""
        groups, outputs, inputs = self.shape
        entries = HOST_CHUNK_ENTRIES if self.param.is_cpu else DEVICE_CHUNK_ENTRIES
        height = max(1, entries // (groups * inputs))
        return (slice(start, start + height) for start in range(0, outputs, height))

    def matrix(self, tensor: Tensor) -> Tensor:
        """Reshape a tensor that is shaped like the whole weight to `shape`. It may be a view."""
        return self.weight.layout.oriented(tensor.detach()).reshape(self.shape)

    def part(self, matrix: Tensor) -> Tensor:
        """Undo `matrix`, and return this rank's part of the result."""
        layout, shape = self.weight.layout, self.param.shape
        return own_part(layout.stored(matrix.reshape(layout.shape(shape)), shape), self.param)

    def split(self, matrix: Tensor) -> Tensor:
        """Reshape (groups, rows, inputs) to (groups · blocks, rows, width), padded with zeros."""
        count, width = self._blocks
        missing = count * width - self.shape[2]
        filled = F.pad(matrix, (0, missing)) if missing else matrix
        return filled.unflatten(2, (count, width)).transpose(1, 2).flatten(0, 1)

    def join(self, blocks: Tensor) -> Tensor:
        """Reshape (groups · blocks, rows, width) to (groups, rows, inputs), undoing `split`."""
        groups, _, inputs = self.shape
        return blocks.unflatten(0, (groups, -1)).transpose(1, 2).flatten(2)[..., :inputs]

    @cached_property
    def _blocks(self) -> tuple[int, int]:
        """The number of diagonal blocks of C in a group, and their width."""
        _, outputs, inputs = self.shape
        count = -(-inputs // min(outputs, MAX_BLOCK_WIDTH))
        return count, -(-inputs // count)

    def _upper(self) -> Tensor:
        width = self._blocks[1]
        return whole(self.state["input_gram"]).view(-1, width, width)

    def _average(self, key: str, value: Tensor, share: float) -> None:
        """Move a running mean towards a value, which must stay finite in the weight's dtype."""
        mean = self.state[key]
        local(mean).lerp_(own_part(value.to(mean.dtype).nan_to_num_(), mean), share)

    def _read(self, key: str) -> Tensor:
        return self.state[key].to(self.dtype)


def _damped(squares: Tensor) -> Tensor:
    """Add damping, so that magnitude still ranks the weights of dead inputs and outputs."""
    mean = squares.mean()
    return squares + DAMPING * mean.where(mean > 0, 1.0)
