"""Mode search, sequential Monte Carlo, jumps between orders, and recovery of amplitudes."""
