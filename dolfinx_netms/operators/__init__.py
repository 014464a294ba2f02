"""What each node loses, as a function of the nodal values: diffusion, advection, reaction."""
