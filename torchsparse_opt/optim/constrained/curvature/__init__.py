"""Per-layer curvature estimates, and the Newton step that follows a mask update."""
