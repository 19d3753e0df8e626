"""Checks of what a file says against what an FID can be, the same for every format."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io.digital_filter import starts_before_delay
from nmrmodels.io.record import Record, warn
from nmrmodels.io.request import Request

# The fastest receivers sample some tens of MHz, and no sweep is wider than its own carrier.
_WIDEST_HERTZ = 1e8
_WIDEST_PPM = 1e6
# Less would not hold one multiplet.
_NARROWEST_PPM = 0.05
# Below this field the signal itself is digitised, so the sweep may exceed the carrier.
_LOWEST_MIXED_MHZ = 1.0
# Beats and noise leave the start of an FID well above this share of its maximum.
_QUIETEST_START = 0.25
_START_SHARE, _FEWEST_START_POINTS = 0.02, 8


def check_sweep(record: Record, request: Request) -> None:
    """Refuse a file's sweep width that no spectrometer has. The caller's own values stand."""
    if request.dwell is not None or record.dwell is None or not 0 < record.dwell < math.inf:
        return
    hertz, mhz = 1 / record.dwell, record.mhz or 0
    ppm = hertz / mhz if request.mhz is None and mhz >= _LOWEST_MIXED_MHZ else None
    if hertz > _WIDEST_HERTZ or (ppm is not None and not _NARROWEST_PPM <= ppm <= _WIDEST_PPM):
        in_ppm, fix = (f", {ppm:.3g} ppm at {mhz:g} MHz,", " (or mhz)") if ppm else ("", "")
        raise ValueError(
            f"the file's sweep width of {hertz:.3g} Hz{in_ppm} is impossible: give dwell{fix}, "
            "the true spacing of the samples in seconds"
        )


def without_stale_filter(record: Record) -> Record:
    """The record without its filter's delay, if the samples show that it was taken out."""
    if not starts_before_delay(record.values, record.filter_delay):
        return record
    warn(
        f"the header gives a digital filter's delay of {record.filter_delay:.4g} points, but the "
        "signal starts at once: the filter seems to be removed already, so those points are kept"
    )
    return replace(record, filter_delay=0.0, hides_filter=True)


def warn_if_it_starts_quietly(values: NDArray) -> None:
    """Labels can be wrong or absent, but an FID is strong at its start."""
    n_start = max(_FEWEST_START_POINTS, int(_START_SHARE * values.shape[-1]))
    if np.abs(values[..., :n_start]).max() < _QUIETEST_START * np.abs(values).max():
        warn(
            "these data start far below their maximum, unlike an FID: they look like a processed "
            "spectrum or an echo, or still hold a digital filter's delay"
        )
