"""Each layer's curvature, and the Newton step that a selection takes with it."""
