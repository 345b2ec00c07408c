"""The solvers of `solve` on a module's parameters."""
