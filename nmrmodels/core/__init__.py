"""The one linear-Gaussian problem behind every model: its description, and its solvers."""
