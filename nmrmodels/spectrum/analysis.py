"""What `find_resonances` does with an ordinary spectrum."""

from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from nmrmodels.core.noise import Noise
from nmrmodels.core.recognition import describe_noise, guess_noise
from nmrmodels.fid import is_evenly_spaced
from nmrmodels.results.layout import add_notes
from nmrmodels.spectrum.fit import Fit
from nmrmodels.spectrum.posterior import draw
from nmrmodels.spectrum.result import as_result
from nmrmodels.spectrum.search import first_lines, search
from nmrmodels.spectrum.start import noise_level, peak_width

MOST_LINES = 1500  # the equations' memory grows with the square of this

# What the exact sampler cannot finish: strong ¹H peaks, or many strong peaks in a long record.
_STRONG = 300.0  # a signal-to-noise ratio at which a real peak is no Lorentzian
_NOISELESS = 1e8  # one that no receiver reaches, and that would leave the products no digits
_SHORTEST, _LONG, _MANY = 1024, 4096, 12
_FEW_EXACT = 100  # exact lines, up to which the exact sampler takes over


def analyse(
    fid: xr.DataArray, settings: dict[str, Any], seed: int, report: Callable[[str], None]
) -> xr.DataTree | None:
    """None for what the exact sampler should have: few or faint lines, or exact Lorentzians.

    `settings` has ``max_lines``, ``max_seconds``, ``draws`` and ``chains``.
    """
    deadline, is_proton = monotonic() + settings["max_seconds"], fid.attrs.get("nucleus") == "1H"
    time, rng = np.array(fid["time"], float), np.random.default_rng(seed)
    if fid.size < (_SHORTEST if is_proton else _LONG) or not is_evenly_spaced(time):
        return None
    if not np.iscomplexobj(fid):
        return None
    guessed = guess_noise(time, fid.values)
    noise = Noise(line_broadening=guessed.line_broadening, window=guessed.window)
    values = fid.values / noise.apodisation(time)
    values = values / (unit := noise_level(values))
    start = partial(first_lines, time, values)
    first = start(peak_width(time, values))
    is_strong = _STRONG < first.strengths.max(initial=0) < _NOISELESS
    if not (is_strong and (is_proton or len(first) >= _MANY)):
        return None

    def goes_on(fit: Fit) -> bool:
        report(f"Searching: {len(fit)} lines")
        return monotonic() < deadline

    found = search(first, start, settings["max_lines"], rng, goes_on)
    fit, settings = found.equations.fit, settings | {"timed_out": monotonic() > deadline}
    if len(fit) <= _FEW_EXACT and not settings["timed_out"] and found.is_exact():
        return None
    report(f"Drawing {len(fit)} lines")
    count, size = settings["chains"] * settings["draws"], len(fit.bins.time)
    sigma = unit * np.sqrt(found.equations.value / rng.chisquare(2 * size, count))
    noise = Noise(line_broadening=noise.line_broadening, window=noise.window[:size])
    result = as_result(
        fid[:size], found, draw(found.equations, count, rng), unit, sigma, noise, settings, seed
    )
    notes = [
        "This was fitted as a whole spectrum, with one lineshape, and shape error "
        f"of {fit.shape_error:.1%}. Its error bars are a Gaussian approximation. To sample a part "
        "exactly, give a region."
    ]
    if size < fid.size:
        notes.append(
            f"The lines have died by {time[size - 1]:.3g} s, so later samples were left out."
        )
    return add_notes(result, notes + describe_noise(noise))
