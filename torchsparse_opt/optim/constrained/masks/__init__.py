"""The masks of `Constrained`: their state, the scores of weights, and selecting by them."""
