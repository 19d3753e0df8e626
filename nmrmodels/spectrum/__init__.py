"""A whole spectrum of hundreds of lines, fitted in its Fourier bins at a cost that follows them."""
