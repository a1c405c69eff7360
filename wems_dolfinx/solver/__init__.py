"""The linear solver: iterative refinement, the preconditioners, and the choice among them."""
