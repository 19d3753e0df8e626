"""Sequential Monte Carlo and bridge sampling, from heavy-tailed fits to a posterior's modes."""
