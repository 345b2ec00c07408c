"""Pruning a trained network."""

from torchsparse_opt.prune.compaction import compact
from torchsparse_opt.prune.curve import Curve
from torchsparse_opt.prune.handover import attach_masks, masks
from torchsparse_opt.prune.heads import head, head_curve
from torchsparse_opt.prune.layerwise import layers
from torchsparse_opt.prune.loading import load_compact
from torchsparse_opt.prune.report import LayerReport, Report

__all__ = [
    "Curve",
    "LayerReport",
    "Report",
    "attach_masks",
    "compact",
    "head",
    "head_curve",
    "layers",
    "load_compact",
    "masks",
]
