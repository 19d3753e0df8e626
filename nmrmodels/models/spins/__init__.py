"""The model of spin systems."""
