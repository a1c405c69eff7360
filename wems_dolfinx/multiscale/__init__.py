"""Algorithm 1 on matrices: the basis, the coarse system and the map from load to solution."""
