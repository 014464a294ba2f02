"""Points in DOLFINx meshes: where they lie, and what functions are worth there."""
