"""The condensed engine, which solves the local problems by static condensation."""
