"""Spin systems: their spectra, and the search for their shifts and couplings."""
