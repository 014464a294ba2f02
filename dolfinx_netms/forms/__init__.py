"""Any physics on networks and meshes, written in UFL, as terms of the one core."""
