"""A spectrum as a sum of metabolites, from a basis set."""
