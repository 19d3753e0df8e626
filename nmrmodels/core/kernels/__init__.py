"""The Numba kernels of the compiled solver."""
