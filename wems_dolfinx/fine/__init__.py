"""Everything that reads DOLFINx forms: compilation, assembly, checks and change detection."""
