"""The method of the paper: coarse grid, neighborhoods, traces, local problems and Algorithm 1."""
