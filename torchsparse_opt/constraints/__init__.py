"""Constraints: which entries of a tensor may be non-zero together."""

from torchsparse_opt.constraints.base import Constraint
from torchsparse_opt.constraints.base import Partition as Partition
from torchsparse_opt.constraints.convert import as_constraint as as_constraint
from torchsparse_opt.constraints.convert import from_dict as from_dict
from torchsparse_opt.constraints.groups import Groups
from torchsparse_opt.constraints.nm import NM
from torchsparse_opt.constraints.per_group import PerGroup
from torchsparse_opt.constraints.supports import Supports
from torchsparse_opt.constraints.topk import TopK
from torchsparse_opt.constraints.tree import Tree

__all__ = ["NM", "Constraint", "Groups", "PerGroup", "Supports", "TopK", "Tree"]
