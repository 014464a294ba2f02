"""M du/dt + A u = f(t): the equations, their loads and constraints, and both on a space."""
