"""What the data show before any model: noise, bad samples, lineshape, and where lines may be."""
