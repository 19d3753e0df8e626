"""A declared ethyl group in the real spectrum of propionotoluidide, beside free lines."""

import numpy as np
import pymc as pm

import nmrmodels as nm

WEIGHTS = {"t": np.array([1, 2, 1]) / 4, "q": np.array([1, 3, 3, 1]) / 8}


def ethyl_model(fid, methylene="q"):
    """The CH₃ is a triplet, and the CH₂ has this pattern. They share one coupling."""
    guesses = (np.array([1.2, 2.35]) - fid.carrier_ppm) * fid.mhz
    with pm.Model() as model:
        centres = pm.Normal("centre", guesses, 0.05 * fid.mhz)
        coupling, decays = pm.Uniform("J", 5, 10), pm.LogNormal("width", 1.5, 1, shape=2)
        patterns = [
            (coupling * (np.arange(len(x)) - (len(x) - 1) / 2), x)
            for x in (WEIGHTS["t"], WEIGHTS[methylene])
        ]
        lines = nm.Lines(centres, decays, patterns=patterns, names=["CH3", "CH2"])
        nm.marginal("fid", lines, fid, other_lines=True)
    return model
