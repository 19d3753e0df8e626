"""From draws of the nonlinear parameters to the groups of a result."""
