"""Bayesian analysis of NMR free induction decays, as PyMC models."""
