"""The masks of `Constrained`: their state, the weights' saliency scores, and mask selection."""
