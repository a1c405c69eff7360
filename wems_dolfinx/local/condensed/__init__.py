"""The engine that solves the local problems by static condensation of the coarse cells."""
