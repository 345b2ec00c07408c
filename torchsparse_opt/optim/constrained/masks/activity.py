"""Row and column scale factors for saliency, for optimizers that keep no second moment.

Magnitude cannot tell that a weight reads a dead neuron, or feeds one that nothing reads, and at
high sparsity such weights use up the budget. Their row or their column of the gradient is zero. So
the second moment is estimated by rows and columns, as in Adafactor (Shazeer and Stern, 2018), but
from the present momentum alone.
"""

from torch import Tensor

from torchsparse_opt.linalg.topk import masked_median
from torchsparse_opt.optim.shards import local, own_part, whole

MIN_TERMS = 8  # in a row or a column: a mean square of fewer is mostly noise
MIN_ACTIVITY = 0.01  # so that magnitude still ranks the weights of dead neurons


def activities(param: Tensor, gradient: Tensor | None, support: Tensor) -> tuple[Tensor, Tensor]:
    """The activity factor of each row and each column, broadcast to this rank's part of `param`.

    Each is a root mean square of the gradient, as a share of the median among the rows or columns
    in use. It is at most 1, since a batch norm inflates the gradient of a dying neuron.
    """
    factors = []
    for dims in tuple(range(1, param.ndim)), (0,):
        terms = param.shape[1:].numel() if dims != (0,) else len(param)
        if gradient is None or param.ndim < 2 or terms < MIN_TERMS or not param.numel():
            factors.append(local(param).new_ones(()).expand_as(local(param)))
            continue
        squares = whole(gradient.float().square().sum(dims, keepdim=True))
        used = whole(support.float().sum(dims, keepdim=True)) > 0
        shares = (squares / masked_median(squares, used)).sqrt_().nan_to_num_(1, 1)
        factors.append(own_part(shares.clamp_(MIN_ACTIVITY, 1).expand(param.shape), param))
    return factors[0], factors[1]
