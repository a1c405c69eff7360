"""The solver for a matrix: one refinement loop, its goals, and its preconditioners."""
