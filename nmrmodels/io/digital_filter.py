"""The delay and ringing that a receiver's digital filter leaves at the start of an FID."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nmrmodels.io.decoding import Parameters

MIN_RINGING_POINTS = 8
_SMOOTHING_POINTS = 4
_MAX_SETTLING_POINTS = 8
_PREDICTION_ORDER = 128
_PREDICTION_ROWS = 1024
_OUTLIER_RATIO = 5
# Half a delay before the onset, a filter lets through some 1e-6 of the signal's power.
_LEAST_EARLY_SHARE = 0.1
_LEAST_EARLY_POWER_OVER_NOISE = 10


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


def starts_before_delay(values: NDArray, delay: float) -> bool:
    """Whether the signal is already there in the first half of a filter's delay."""
    onset = math.ceil(delay)
    if not MIN_RINGING_POINTS <= onset < values.shape[-1]:
        return False
    trace = _strongest_trace(values, 2 * onset)
    early, later = (np.mean(np.abs(trace[at : at + onset // 2]) ** 2) for at in (0, onset))
    floor = _LEAST_EARLY_POWER_OVER_NOISE * _noise_power(trace)
    return bool(early > max(_LEAST_EARLY_SHARE * later, floor))


def ringing_points(values: NDArray, onset: int) -> int:
    """How many points from the signal's onset, at the filter's delay, still ring above the noise.

    The filter is symmetric, so its ringing after the signal's onset mirrors the ringing
    before it, where there is no signal to hide it.
    """
    if onset <= MIN_RINGING_POINTS:
        return onset
    strongest = _strongest_trace(values, 2 * onset)
    mirrored_power = np.abs(strongest[onset - 1 :: -1]) ** 2
    smoothed = np.convolve(mirrored_power, np.ones(_SMOOTHING_POINTS), "valid") / _SMOOTHING_POINTS
    quiet = np.flatnonzero(smoothed <= _noise_power(strongest[onset:]))
    return max(MIN_RINGING_POINTS, int(quiet[0]) + 1 if quiet.size else onset)


def settling_points(values: NDArray) -> int:
    """How many of the first points are distorted, where no stored delay shows the ringing.

    Each point of a sum of lines can be predicted from those after it; a distorted one cannot.
    """
    if values.shape[-1] < 4 * _PREDICTION_ORDER:
        return 0
    trace = _strongest_trace(values, _PREDICTION_ORDER)[: _PREDICTION_ROWS + _PREDICTION_ORDER]
    rows = sliding_window_view(trace, _PREDICTION_ORDER + 1)
    # The fit leaves out both the suspect points and those that they are compared with.
    n_held_out = 4 * _MAX_SETTLING_POINTS
    weights = np.linalg.lstsq(rows[n_held_out:, 1:], rows[n_held_out:, 0], rcond=1e-10)[0]
    errors = np.abs(rows[:n_held_out, 0] - rows[:n_held_out, 1:] @ weights)
    # The floor keeps rounding in noiseless data from counting as distortion.
    threshold = max(_OUTLIER_RATIO * np.median(errors[_MAX_SETTLING_POINTS:]), 1e-4)
    outliers = np.flatnonzero(errors[:_MAX_SETTLING_POINTS] > threshold)
    return int(outliers[-1]) + 1 if outliers.size else 0


def _strongest_trace(values: NDArray, n_points: int) -> NDArray:
    """The trace that is largest in its first `n_points`, scaled to a maximum of one."""
    traces = values.reshape(-1, values.shape[-1])
    trace = traces[np.argmax(np.abs(traces[:, :n_points]).max(axis=1))].astype(complex)
    return trace / max(np.abs(trace).max(), 1e-300)


def _noise_power(trace: NDArray) -> float:
    # The spectrum's median ignores lines that have not decayed by the end of the record.
    tail = trace[-max(len(trace) // 4, 16) :]
    window = np.hanning(len(tail) + 2)[1:-1]
    power = np.abs(np.fft.fft(tail * window)) ** 2 / np.sum(window**2)
    return float(np.median(power) / math.log(2))
