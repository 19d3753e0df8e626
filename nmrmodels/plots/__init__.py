"""Figures in NMR's conventions. Each takes and returns Matplotlib axes."""
