"""The building blocks of compiled kernels, and small kernels on arrays."""
