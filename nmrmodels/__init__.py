"""Bayesian analysis of NMR free induction decays, as PyMC models."""

from importlib.metadata import version

import lazy_loader

# Names load on first use, so that the command line starts without PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("nmrmodels")
