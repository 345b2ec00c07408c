"""Pruning a trained network."""

from .compaction.api import compact
from .compaction.loading import load_compact
from .heads.api import head, head_curve
from .heads.curve import Curve
from .layerwise.api import layers
from .narrowing.api import structured
from .recovery.api import recover
from .report import LayerReport, Report
from .torch_masks import attach_masks, masks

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
    "recover",
    "structured",
]
