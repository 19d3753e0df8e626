"""The terms of a result that stand for many sinusoids each."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.patterns import Pattern
from nmrmodels.results.layout import from_channels
from nmrmodels.spins.pattern import SpinPattern


def add_patterns(
    signal: xr.Dataset, patterns: Sequence[Pattern], parameters: NDArray, delays: NDArray
) -> None:
    """To a ``signal`` group, from arrays over all draws."""
    shape = signal.sizes["chain"], signal.sizes["draw"]
    for name, dim, values in (("parameter", "parameter", parameters), ("delay", "pattern", delays)):
        signal[f"pattern_{name}"] = ("chain", "draw", dim), values.reshape(*shape, values.shape[1])
    signal.attrs["patterns"] = json.dumps([x.to_settings() for x in patterns])


def patterns_of(signal: xr.Dataset) -> list[SpinPattern]:
    """Their terms come first, in this order."""
    return [SpinPattern.from_settings(x) for x in json.loads(signal.attrs.get("patterns", "[]"))]


def pattern_fids(signal: xr.Dataset, time: NDArray, index: NDArray) -> Iterator[NDArray]:
    """Over (term, time) for each of some draws in turn, without the envelope."""
    patterns = patterns_of(signal)
    owners = np.repeat(range(len(patterns)), [x.n_terms for x in patterns])
    ends = np.cumsum([x.n_parameters for x in patterns])[:-1]
    weights = from_channels(signal["weight"][:, :, : len(owners)])
    for draw in zip(*np.divmod(index, signal.sizes["draw"]), strict=True):
        terms = np.zeros((len(owners), slot.N_FIELDS))
        terms[:, slot.FREQUENCY] = signal["frequency"].values[draw][: len(owners)]
        terms[:, slot.DECAY] = signal["decay"].values[draw][: len(owners)]
        terms[:, slot.DELAY] = signal["pattern_delay"].values[draw][owners]
        terms[:, slot.PHASE] = np.angle(weights[draw]) - slot.phases(terms)
        terms[:, slot.WEIGHT] = np.abs(weights[draw])
        parameters = np.split(signal["pattern_parameter"].values[draw], ends)
        yield np.vstack(
            [x.fids(terms[owners == i], parameters[i], time) for i, x in enumerate(patterns)]
        )
