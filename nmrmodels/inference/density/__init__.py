"""A ``pm.Model`` as a density over arrays, and what its coordinates do."""
