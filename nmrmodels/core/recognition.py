"""Recognise apodised and coloured noise, in an FID or in a fit's residual.

Signal and misfit are narrow in frequency, or fade. So both are masked in a spectrogram, whose other
cells give the noise's level against time (apodisation) and against frequency (colour).
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from nmrmodels.core.noise import Noise
from nmrmodels.fid import Window, dwell_time, is_evenly_spaced

FEWEST_POINTS = 64  # fewer leave no room between the lines of a spectrogram
MAX_ORDER = 32  # whitening costs the model this many operations a point
FALSE_ALARM = (
    1e-6  # nominal, for each test: masks and the choice of order make the true rate higher
)
MATERIAL = 0.01  # log likelihood a point: noise power within 14% (rms) of flat changes no result
ORDER_COST = 1.5  # log likelihood a real coefficient: Akaike's 1 fits ripples to chance
KAISER = 14.0  # side lobes 106 dB down, for lines of 1e5 σ
LOBE = 15  # bins that such a line covers, once smoothed
HOPS = 4  # frames start this many times a frame length, so that the taper wastes no samples
TIME_FRAMES, SHORTEST_FRAME = 16, 32  # short frames follow a window, yet must resolve some lines
COLOUR_FRAMES, LONGEST_FRAME = 4, 2048  # long frames keep lines narrow; longer ones add nothing
PATCH = (3, 5)  # frames and bins that are averaged to see signal: about four independent cells
LOUD = 3.5  # noise exceeds its mean by this factor in one such patch in a thousand
QUIET = 0.25  # the share of the sweep that is taken to be free of signal
FADING = 6.0  # noise seldom falls this much more at one frequency than at others
LASTING = 1.5  # and signal that still matters at the end shows by this factor in the middle
CLUSTER = 1 / 6  # of the sweep: a narrower hump is signal, unless it is shaped like a passband
SKIRT = 2.5  # power beside such a hump over that further out; one pole, the gentlest, gives 5
PASSES = 3  # whitening removes the taper's blur of steep filters, a part on each pass
DEPTH = 1e-11  # power below this share of the mean is lost to rounding in Levinson's recursion
RIPPLE = 1.7  # underrating the noise at some frequency by this factor invites false lines
TRIMS = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # shares of the start that signal may fill completely
CONVEX = 2.0  # standard errors; a low bar, because a needless trim only costs precision
BELLS = (0, 1 / 4, 1 / 3, 1 / 2)  # the usual starting phases of a sine bell, over π
ROUNDED = 0.5  # power in steps²: rounding, at 1/12 a channel, distorts weaker noise
STEEP = 10.0  # an apodisation that shrinks the noise this much may run into rounding
UNIFORM = 2.3  # a kurtosis between that of rounding errors, 1.8, and of noise, 3
NOISELESS = 1e-18  # relative power: less than any digitiser's noise
TINY = 1e-300  # keeps logarithms finite


def guess_noise(time: NDArray, values: NDArray, region: Window | None = None) -> Noise:
    """The noise beneath an FID's signal. Unevenly sampled noise is taken to be white."""
    if len(time) < FEWEST_POINTS or not is_evenly_spaced(time) or _is_noiseless(values):
        return Noise()
    noise = _estimate(time, values, raw=True)
    if region is not None and noise.autoregression:
        dwell = dwell_time(time)
        frequency = _bins(time, region) / (len(time) * dwell)
        power = noise.spectrum(frequency, (-0.5 / dwell, 0.5 / dwell))
        if len(power) < 2 or np.log(power.mean()) - np.log(power).mean() < MATERIAL:
            return replace(noise, autoregression=())
    return noise


def revise_noise(
    noise: Noise, time: NDArray, residual: NDArray, region: Window | None = None
) -> Noise:
    """A better estimate from a fit's residual, or `noise` itself if the residual agrees with it."""
    if len(time) < FEWEST_POINTS or not is_evenly_spaced(time) or not residual.any():
        return noise
    factor, dwell = noise.apodisation(time), dwell_time(time)
    times, series, band = time, residual, None
    if region is None:
        whitened = _whiten(residual / factor, noise.filters()[-1])
    else:
        bins, duration = _bins(time, region), len(time) * dwell
        if len(bins) < FEWEST_POINTS:
            return noise
        band = (bins[0] - 0.5) / duration, (bins[-1] + 0.5) / duration
        steps = np.arange(len(bins))
        times = time[0] + duration * steps / len(bins)
        centring = np.exp(-1j * np.pi * steps * (1 - 1 / len(bins)))
        spectrum = fft.fft(residual / factor)[bins % len(time)]
        power = noise.spectrum(bins / duration, (-0.5 / dwell, 0.5 / dwell))
        whitened = centring * fft.ifft(spectrum / np.sqrt(power))
        series = centring * fft.ifft(spectrum) * np.exp(np.interp(times, time, np.log(factor)))
    better = _estimate(times, series, raw=False, full_time=time)
    if better.line_broadening < noise.line_broadening and _ends_in_rounding(series, factor, better):
        return noise
    # A region may be too small to confirm what the whole sweep showed: it has to refute it.
    may_stand = noise != Noise() and (better != Noise() or region is not None)
    if may_stand and region is None:
        # Ripples of a long autoregression fitted to part of the FID would pass for lines.
        grid = np.linspace(-0.5, 0.5, LONGEST_FRAME) / dwell
        new, old = (each.spectrum(grid, (grid[0], grid[-1])) for each in (better, noise))
        may_stand = bool(np.max(new / old) < RIPPLE * np.mean(new / old))
    if may_stand and _estimate(times[-len(whitened) :], whitened, raw=False) == Noise():
        return noise
    better = replace(better, band=band if better.autoregression else None)
    return noise if better == noise else better


def describe_noise(noise: Noise) -> list[str]:
    """One sentence for each way in which the noise is not white."""
    sentences = []
    if noise.line_broadening:
        sentences.append(
            f"The FID seems to be apodised with {noise.line_broadening:.3g} Hz of line broadening, "
            "which the linewidths include."
        )
    if noise.window:
        sentences.append(
            "The FID seems to be multiplied by a window that is not exponential, such as a "
            "Gaussian or a sine bell, which the linewidths do not include."
        )
    if order := len(noise.autoregression):
        decibels = 20 * np.ptp(np.log10(np.abs(fft.fft(noise.filters()[-1], LONGEST_FRAME))))
        sentences.append(
            f"The noise is coloured, varying by {decibels:.0f} dB across the "
            f"{'region' if noise.band else 'spectrum'}, and is modelled by an autoregression of "
            f"{order} term{'s' * (order > 1)}."
        )
    return sentences


def _estimate(time: NDArray, series: NDArray, raw: bool, full_time: NDArray | None = None) -> Noise:
    """Apodisation and colour in turn, since each is measured with the other removed."""
    gaps = np.diff(np.unique(series.real))
    step = gaps.min() if raw and len(gaps) else 0.0  # negligible unless the values were rounded
    scale = np.abs(series).max() + TINY
    series, floor = series / scale, ROUNDED * (step / scale) ** 2
    taps, log_factor = np.ones(1), np.zeros(len(time))
    for _ in range(PASSES):
        previous = log_factor
        rate, bend = _fit_envelope(series, log_factor, taps, floor)
        log_factor = bend - rate * np.linspace(0, 1, len(time))
        if len(taps) > 1 and np.var(2 * (log_factor - previous)) / 2 < MATERIAL:
            break
        taps = _fit_colour(series / np.exp(log_factor), raw)
        if len(taps) == 1 and not log_factor.any():
            break
    broadening = rate / (np.pi * (time[-1] - time[0]))
    if abs(np.pi * broadening) * np.abs(time).max() + np.ptp(bend) > -np.log(TINY) / 2:
        return Noise()  # beyond floating point
    log_window = bend if full_time is None else np.interp(full_time, time, bend)
    window = np.exp(log_window).tolist() if bend.any() else ()
    return Noise(line_broadening=broadening, window=window, autoregression=(-taps[1:]).tolist())


def _fit_envelope(
    series: NDArray, log_factor: NDArray, taps: NDArray, floor: float
) -> tuple[float, NDArray]:
    """The log of the apodisation, as its exponential's whole fall and any further window."""
    size, none = len(series), np.zeros(len(series))
    length = min(max(size // TIME_FRAMES, SHORTEST_FRAME), size // COLOUR_FRAMES)
    power, centres = _spectrogram(_whiten(series / np.exp(log_factor), taps), length)
    centres += len(taps) - 1
    level = np.quantile(power, QUIET, axis=1) / -np.log1p(-QUIET)
    for _ in range(PASSES):
        smooth = ndimage.median_filter(level, HOPS + 1, mode="nearest")
        kept = ~_loud(power / smooth[:, None])
        level = ((power * kept).sum(1) + smooth) / (kept.sum(1) + 1)
    logs = np.log(level) / 2 + log_factor[centres]
    gain = np.mean(np.abs(fft.fft(taps, LONGEST_FRAME)) ** -2)  # undoes the whitening's scale
    counts = kept.mean(1) * (centres[1] - centres[0]) * (1 + np.iscomplexobj(series)) / 2
    counts = counts * (np.exp(2 * logs) * gain > floor)
    if np.count_nonzero(counts) <= HOPS:
        return 0.0, none
    x, end = np.linspace(0, 1, size), centres[counts > 0][-1]

    def fit(powers: list[int], bend: NDArray) -> tuple[float, NDArray]:
        """Minus the log likelihood, and coefficients. A log amplitude's variance is 1/(4·count)."""
        weights = np.sqrt(2 * counts)
        design, target = x[centres, None] ** powers, logs - bend[centres]
        solution = np.linalg.lstsq(design * weights[:, None], target * weights)[0]
        return float(np.sum((weights * (target - design @ solution)) ** 2)), solution

    # Every usual window has a concave logarithm; signal that fades into the noise has a convex one.
    for trim in TRIMS:
        counts = counts * (centres >= centres[0] + trim * (end - centres[0]))
        (straight, line), (curved, parabola) = fit([0, 1], none), fit([0, 1, 2], none)
        if parabola[2] < 0 or straight - curved < CONVEX**2 / 2:
            break
    cost = max(_significant(1), MATERIAL * counts.sum())
    options = [(fit([0], none)[0], 0.0, none), (straight + cost, -line[1], none)]
    if parabola[2] < 0 and straight - curved > cost:
        options = [(curved + ORDER_COST, -parabola[1], parabola[2] * x**2)]
        for start in BELLS:
            # A bell's zeros cannot be among the samples, so they lie just outside.
            phase = np.linspace(start, 1, size + 1 + (start == 0))[-size - 1 : -1]
            bell = np.log(np.sin(np.pi * phase) / np.sin(np.pi * phase[0]))
            for bend in (bell, 2 * bell):
                misfit, line = fit([0, 1], bend)
                options += [
                    (fit([0], bend)[0], 0.0, bend),
                    (misfit + _significant(1), -line[1], bend),
                ]
    _, rate, bend = min(options, key=lambda option: option[0])
    if rate > 0 and floor > 0 and not bend.any():
        # Undoing more than the fall to the rounding errors would make them the loudest noise.
        rate = min(rate, max(line[0] + np.log(gain / floor) / 2 + np.log(STEEP) / 2, 0.0))
    return rate, bend


def _fit_colour(series: NDArray, raw: bool) -> NDArray:
    """The taps (1, −a₁, −a₂, …) that whiten a series that is not apodised."""
    length = min(len(series) // COLOUR_FRAMES, LONGEST_FRAME)
    power, _ = _spectrogram(series, length)
    model, fading = _first_spectrum(power, raw)
    taps, parts = np.ones(1), 1 + np.iscomplexobj(series)
    for _ in range(PASSES):
        # Judged against the model's chance troughs, noise would be masked and would deepen them.
        ceiling = ndimage.maximum_filter1d(model, length // TIME_FRAMES | 1, mode="wrap")
        kept = ~(_loud(power / ceiling) | fading)
        if raw:
            # Signal that is seen at one time was stronger before it.
            kept = np.logical_and.accumulate(kept[::-1])[::-1]
            kept[: len(kept) // 3] = False  # weak lines, too many to mask, crowd the start
        sums, cells = (power * kept).sum(0) + model, kept.sum(0) + 1
        count = kept.mean() * (len(series) - raw * length / 2) * parts / 2
        covariance = fft.ifft(sums / cells)[: min(MAX_ORDER, length // 2) + 1]
        filters, variances = _levinson(covariance if parts == 2 else covariance.real)
        order = int(
            np.argmin(count * np.log(variances) + ORDER_COST * parts * np.arange(len(filters)))
        )
        taps = filters[order]
        response = np.abs(fft.fft(taps, length)) ** 2
        # Only the cells that were kept are evidence of colour.
        gain = np.log(sums.sum() / (sums @ response)) + np.average(np.log(response), weights=cells)
        if not order or gain < MATERIAL or count * gain < _significant(parts * order):
            return np.ones(1)
        # A white series does not leak, so frames may overhang its ends and use every sample.
        model, margin = variances[order] / response, 0 if raw else length // 2
        white = _whiten(series, taps)
        cover = _spectrogram(np.pad(np.ones(len(white)), margin), length)[0].mean(1, keepdims=True)
        power = _spectrogram(np.pad(white, margin), length)[0] / (cover * response)
    return taps


def _first_spectrum(power: NDArray, raw: bool) -> tuple[NDArray, NDArray]:
    """A rough spectrum of the noise beneath any lines, and the bins where strong signal fades."""
    early, middle, late = (_smooth(part.mean(0)) for part in np.array_split(power, 3))
    bins, length = np.arange(len(late)), len(late)
    fading = early / late > FADING * np.median(early / late)
    fading &= middle / late > LASTING * np.median(middle / late)
    fading = ndimage.maximum_filter1d(fading, PATCH[1], mode="wrap")
    floor = late if raw else (middle + late) / 2
    if not fading.all():
        bridged = np.interp(bins, bins[~fading], np.log(floor[~fading]), period=length)
        floor = np.minimum(floor, np.exp(bridged))
    # An opening cuts off peaks and keeps slopes, here up to the edges of a residual's region.
    width, mode = max(2 * LOBE, int(CLUSTER * length)), "wrap" if raw else "reflect"
    model = fft.ifftshift(ndimage.grey_opening(fft.fftshift(floor), width, mode=mode))
    # A narrow passband is centred on the carrier and, unlike lines under a taper, has far skirts.
    edge, half = width // 2 if length > 4 * width else (LOBE + 1) // 2, length // 2
    if half >= 4 * edge and all(
        np.median(side[edge : 2 * edge]) > SKIRT * np.median(side[2 * edge : half])
        for side in (floor, floor[-bins])
    ):
        narrow = ndimage.grey_opening(floor, LOBE, mode="wrap")
        passband = np.minimum.accumulate(np.minimum(narrow, narrow[-bins]))
        model = np.maximum(model, passband[np.minimum(bins, length - bins)])
    model *= np.median(floor / model)  # an opening follows the noise's troughs
    return model, fading & (late > LASTING * model)


def _levinson(covariance: NDArray) -> tuple[list[NDArray], NDArray]:
    """The whitening taps of each order, and the variances that they leave."""
    filters, variances = [np.ones(1)], [covariance[0].real * (1 + DEPTH)]
    for order in range(1, len(covariance)):
        reflection = -(filters[-1] @ covariance[order:0:-1]) / variances[-1]
        taps = np.append(filters[-1], 0)
        filters.append(taps + reflection * taps[::-1].conj())
        variances.append(variances[-1] * (1 - abs(reflection) ** 2))
    return filters, np.array(variances)


def _spectrogram(series: NDArray, length: int) -> tuple[NDArray, NDArray]:
    """Power by frame and bin, which averages to the variance, and each frame's central sample."""
    taper = special.i0(KAISER * np.sqrt(1 - np.linspace(-1, 1, length) ** 2)) - 1
    starts = np.arange(len(series) - length, -1, -(length // HOPS))[::-1]
    frames = sliding_window_view(series, length)[starts] * (taper / np.linalg.norm(taper))
    return np.abs(fft.fft(frames)) ** 2 + TINY, starts + length // 2


def _loud(ratio: NDArray) -> NDArray:
    """The cells in or beside a patch that is too strong for noise."""
    modes = ("nearest", "wrap")
    # Running sums would lose the weak cells after a very strong one.
    patches = ndimage.uniform_filter(
        np.minimum(ratio, LOUD * np.prod(PATCH) + 1), PATCH, mode=modes
    )
    return ndimage.maximum_filter(patches > LOUD, PATCH, mode=modes)


def _smooth(power: NDArray) -> NDArray:
    return ndimage.convolve1d(power, np.ones(PATCH[1]) / PATCH[1], mode="wrap")


def _whiten(series: NDArray, taps: NDArray) -> NDArray:
    return np.convolve(series, taps if taps.imag.any() else taps.real, "valid")


def _significant(parameters: int) -> float:
    """The gain in log likelihood that chance reaches once in 1/FALSE_ALARM."""
    return special.gammainccinv(parameters / 2, FALSE_ALARM)


def _bins(time: NDArray, region: Window) -> NDArray:
    low, high = np.multiply(region, len(time) * dwell_time(time))
    return np.arange(int(np.ceil(low)), int(np.floor(high)) + 1)[: len(time)]


def _ends_in_rounding(residual: NDArray, factor: NDArray, estimate: Noise) -> bool:
    """Whether a steep apodisation shows at the start, but the end is flat or uniformly spread."""
    share, fall = len(residual) // TIME_FRAMES, factor[0] / factor[-1]
    start, end = np.abs(residual[share : 2 * share]), np.abs(residual[-share:])
    channels = np.append(residual[-share:].real, residual[-share:].imag) / (end.max() + TINY)
    uniform = np.mean(channels**4) < UNIFORM * np.mean(channels**2) ** 2
    shows = fall > STEEP and np.median(start) > np.sqrt(fall) * np.median(end)
    return bool(shows and (uniform or not estimate.is_apodised))


def _is_noiseless(values: NDArray) -> bool:
    """Whether the FID's end is predictable (few lines), or most of its spectrum is empty (many)."""
    order = min(MAX_ORDER, len(values) // 4)
    rows = sliding_window_view(values[-3 * order :], order + 1)
    error = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    late = values[len(values) // 2 :]
    power = np.abs(fft.fft(late * np.kaiser(len(late), 2 * KAISER))) ** 2
    predictable = np.linalg.norm(error) ** 2 <= NOISELESS * np.linalg.norm(rows[:, -1]) ** 2
    return bool(predictable or np.median(power) <= NOISELESS * power.mean())
