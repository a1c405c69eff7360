"""Everything that touches DOLFINx and UFL: checking, compiling, rewriting and assembling forms."""
