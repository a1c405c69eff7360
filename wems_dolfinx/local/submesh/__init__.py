"""The engine that assembles each local problem on a DOLFINx submesh."""
