"""Hamiltonian Monte Carlo, for models with one mode and dozens of parameters."""
