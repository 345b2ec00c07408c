"""Constraints: which entries of a tensor may be non-zero together."""

from torchsparse_opt.constraints.base import Constraint
from torchsparse_opt.constraints.base import Partition as Partition
from torchsparse_opt.constraints.convert import as_constraint as as_constraint
from torchsparse_opt.constraints.convert import from_dict as from_dict
from torchsparse_opt.constraints.topk import TopK

__all__ = ["Constraint", "TopK"]
