"""A realistic ¹H spectrum to try the package on."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nmrmodels.checking import as_path

_MHZ, _CARRIER_PPM, _SWEEP, _N_POINTS = 400.0, 4.0, 4000.0, 16_384

# Ethyl crotonate in CDCl₃: ppm, protons, ¹J to ¹³C, and the couplings to each other proton, in Hz.
_SIGNALS = [
    (6.97, 1, 155, [15.5, 6.9, 6.9, 6.9]),
    (5.84, 1, 162, [15.5, 1.7, 1.7, 1.7]),
    (4.18, 2, 147, [7.1, 7.1, 7.1]),
    (1.88, 3, 127, [6.9, 1.7]),
    (1.28, 3, 127, [7.1, 7.1]),
    (7.26, 0.1, 209, []),  # CHCl₃
    (0.0, 0.2, 118, []),  # TMS
]
_WATER = 1.56, 0.2, 9.0  # ppm, protons and decay
_DECAY, _CARBON_13 = 1.2, 0.011
_SHIMS = 0.25, 0.5  # Hz at the sample's end, of errors in z and z²
_PHASE, _DELAY = 0.8, 4e-5  # radians and seconds
_PROTON, _SIGMA = 20_000, 500  # in the receiver's units


def write_example(folder: str | os.PathLike[str]) -> Path:
    """Write a simulated 400 MHz ¹H spectrum of ethyl crotonate, as a Bruker experiment.

    It has imperfect shims, ¹³C satellites, phase errors and noise, with CHCl₃, water and TMS.

    Parameters
    ----------
    folder
        It is made if need be. One that holds another experiment is refused.

    Returns
    -------
    pathlib.Path
        The folder, for `read`.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> nm.read(nm.write_example("sample")).attrs["mhz"]
    400.0
    """
    folder, parameters = as_path("folder", folder), _parameters().encode()
    own = folder / "acqus"
    if any(folder.glob("*")) and not (own.is_file() and own.read_bytes() == parameters):
        raise FileExistsError(f"{folder} holds other files: name a new folder for the example")
    folder.mkdir(parents=True, exist_ok=True)
    own.write_bytes(parameters)
    _samples().view(float).round().astype("<i4").tofile(folder / "fid")
    return folder


def _samples() -> NDArray:
    time = _DELAY + np.arange(_N_POINTS) / _SWEEP

    def line(ppm: float, decay: float) -> NDArray:
        return np.exp((2j * np.pi * (ppm - _CARRIER_PPM) * _MHZ - decay) * time)

    total = _WATER[1] * line(_WATER[0], _WATER[2])
    for ppm, protons, to_carbon, couplings in _SIGNALS:
        pattern = protons * np.cos(np.pi * np.outer(couplings, time)).prod(axis=0)
        satellites = 1 - _CARBON_13 + _CARBON_13 * np.cos(np.pi * to_carbon * time)
        total += pattern * satellites * line(ppm, _DECAY)
    z = np.linspace(-1, 1, 41)
    shims = np.exp(2j * np.pi * np.outer(_SHIMS[0] * z + _SHIMS[1] * (z**2 - 1 / 3), time))
    noise = np.random.default_rng(0).normal(0, _SIGMA, 2 * _N_POINTS).view(complex)
    return _PROTON * np.exp(1j * _PHASE) * shims.mean(axis=0) * total + noise


def _parameters() -> str:
    values = {
        "TITLE": "Ethyl crotonate, simulated by nmrmodels",
        "$NUC1": "<1H>",
        "$BF1": _MHZ,
        "$SFO1": _MHZ * (1 + 1e-6 * _CARRIER_PPM),
        "$SW_h": _SWEEP,
        "$TD": 2 * _N_POINTS,
        "$AQ_mod": 3,
        "$BYTORDA": 0,
        "$DTYPA": 0,
        "$DECIM": 1,
        "$GRPDLY": 0,
        "$PARMODE": 0,
        "END": "",
    }
    return "".join(f"##{label}= {value}\n" for label, value in values.items())
