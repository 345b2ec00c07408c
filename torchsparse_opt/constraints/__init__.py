"""Constraints: which entries of a tensor may be non-zero together."""

from .base import Constraint
from .base import Partition as Partition
from .convert import as_constraint as as_constraint
from .convert import from_dict as from_dict
from .groups import Groups
from .nm import NM
from .per_group import PerGroup
from .supports import Supports
from .topk import TopK
from .tree import Tree

__all__ = ["NM", "Constraint", "Groups", "PerGroup", "Supports", "TopK", "Tree"]
