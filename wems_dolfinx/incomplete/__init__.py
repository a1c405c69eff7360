"""The incomplete engine: incomplete factors under a small coarse space."""
