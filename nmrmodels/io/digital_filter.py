"""The delay and ringing that a receiver's digital filter leaves at the start of an FID."""

import math

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io.decoding import Parameters

MIN_RINGING_POINTS = 8
_SMOOTHING_POINTS = 4


def bruker_delay(parameters: Parameters) -> float:
    """The group delay in points, from Bruker's acquisition parameters."""
    if parameters.number("$GRPDLY", 0) > 0:
        return parameters.number("$GRPDLY")
    firmware, decimation = parameters.integer("$DSPFVS", 0), parameters.number("$DECIM", 1)
    is_analogue = parameters.integer("$DIGMOD", 1) == 0 or decimation <= 1 or firmware < 10
    if is_analogue or (parameters.number("$GRPDLY", -1) == 0 and firmware >= 14):
        return 0.0
    from nmrglue.fileio.bruker import bruker_dsp_table  # slow to import

    if decimation not in bruker_dsp_table.get(firmware, {}):
        raise ValueError(
            f"the digital filter's delay is unknown for DSPFVS {firmware} and DECIM "
            f"{decimation:g}: add it to {parameters.source} as ##$GRPDLY= (points)"
        )
    return float(bruker_dsp_table[firmware][decimation])


def ringing_points(values: NDArray, delay: float) -> int:
    """How many points after the filter's delay still ring above the noise.

    The filter is symmetric, so its ringing after the signal's onset mirrors the ringing
    before it, where there is no signal to hide it.
    """
    onset = math.ceil(delay)
    if onset <= MIN_RINGING_POINTS:
        return onset
    traces = values.reshape(-1, values.shape[-1])
    strongest = traces[np.argmax(np.abs(traces[:, : 2 * onset]).max(axis=1))].astype(complex)
    strongest /= np.abs(strongest).max() or 1.0
    mirrored_power = np.abs(strongest[onset - 1 :: -1]) ** 2
    smoothed = np.convolve(mirrored_power, np.ones(_SMOOTHING_POINTS), "valid") / _SMOOTHING_POINTS
    quiet = np.flatnonzero(smoothed <= _noise_power(strongest[onset:]))
    return max(MIN_RINGING_POINTS, int(quiet[0]) + 1 if quiet.size else onset)


def _noise_power(trace: NDArray) -> float:
    # The spectrum's median ignores lines that have not decayed by the end of the record.
    tail = trace[-max(len(trace) // 4, 16) :]
    window = np.hanning(len(tail) + 2)[1:-1]
    power = np.abs(np.fft.fft(tail * window)) ** 2 / np.sum(window**2)
    return float(np.median(power) / math.log(2))
