"""The ratio of two lines' amplitudes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nmrmodels.components import Lines
from nmrmodels.fid import Window
from nmrmodels.models.multiplet import Multiplet
from nmrmodels.models.options import Recipe


def ratio_model(
    fid: xr.DataArray,
    numerator: Window | Multiplet,
    denominator: Window | Multiplet,
    **options: Any,
) -> pm.Model:
    """Two lines in phase: one complex amplitude times ``b_denominator + ratio·b_numerator``.

    ``ratio`` is HalfCauchy(1) by default, and ``reciprocal`` is 1/ratio. The ``delay`` is 0
    unless it is given a prior. The other keywords are those of `lines_model`.
    """
    if options.get("phase", "common") != "common":
        raise ValueError('the two lines of a ratio share their phase, so phase must be "common"')
    lines = {"numerator": numerator, "denominator": denominator}
    recipe = Recipe(fid, lines, options, more_priors=["ratio"])
    with pm.Model(model=None) as model:
        ratio = recipe.parameter("ratio", pm.HalfCauchy.dist(1))
        pm.Deterministic("reciprocal", 1 / ratio)
        pair = Lines(
            **recipe.line_parameters(),
            proportions=pt.stack([ratio, np.float64(1)]),
            phase=recipe.parameter("phase", None) if "phase" in recipe.priors else None,
            delay=recipe.parameter("delay", 0.0),
        )
        recipe.observe("ratio", [pair])
    return model
