"""The coarse grid, its neighborhoods and their traces, and the dofs that a rank needs for them."""
