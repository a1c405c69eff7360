"""Distributed sparse matrices, Krylov methods and factorizations. Nothing here uses DOLFINx."""
