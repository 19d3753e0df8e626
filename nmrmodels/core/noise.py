"""Noise that is not white: apodised, coloured, or both."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmrmodels.fid import Window


@dataclass(frozen=True, kw_only=True)
class Noise:
    """How an FID's noise departs from white noise. ``Noise()`` is white.

    Parameters
    ----------
    line_broadening
        In Hz: the FID was multiplied by ``exp(−π·line_broadening·t)``. The lines' ``decay`` and
        ``linewidth`` include this broadening, as the spectrum does.
    window
        Any further factor that the FID was multiplied by, with a positive value for each sample.
        The lines are multiplied by it too.
    autoregression
        Coefficients a₁, a₂, …, which may be complex: before any apodisation, the noise was
        ``x[n] = a₁·x[n−1] + a₂·x[n−2] + … + white noise``.
    band
        The frequencies, as ``(low, high)`` in Hz, that one period of the autoregression's spectrum
        spans. By default that is the sweep width.

    Examples
    --------
    >>> import numpy as np
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> apodised = fid * np.exp(-np.pi * 2.0 * fid["time"])
    >>> model = nm.lines_model(apodised, 2, noise=nm.Noise(line_broadening=2.0))
    """

    line_broadening: float = 0.0
    window: Sequence[float] = ()
    autoregression: Sequence[complex] = ()
    band: Window | None = None

    def __post_init__(self) -> None:
        window = _finite("window", self.window, float)
        coefficients = _finite("autoregression", self.autoregression, complex)
        (broadening,) = _finite("line_broadening", [self.line_broadening], float)
        if not (window > 0).all():
            raise ValueError("the noise's window must be positive: drop the samples that it zeroes")
        if self.band is not None:
            edges = _finite("band", self.band, float)
            if len(edges) != 2 or not edges[0] < edges[1]:
                raise ValueError(f"the noise's band must be (low, high) in Hz, not {self.band}")
            object.__setattr__(self, "band", tuple(edges.tolist()))
        # Tuples keep the description immutable.
        object.__setattr__(self, "line_broadening", float(broadening))
        object.__setattr__(self, "window", tuple(window.tolist()))
        object.__setattr__(self, "autoregression", tuple(coefficients.tolist()))
        self.filters()

    @property
    def added_decay(self) -> float:
        """What the line broadening adds to every decay, in 1/s."""
        return np.pi * self.line_broadening

    @property
    def is_apodised(self) -> bool:
        return bool(self.line_broadening or self.window)

    def apodisation(self, time: NDArray) -> NDArray:
        """The whole factor w(t) at the sample times."""
        if self.window and len(self.window) != len(time):
            raise ValueError(
                f"the noise's window has {len(self.window)} values, and the FID {len(time)}"
            )
        with np.errstate(over="ignore"):
            factor = np.exp(-self.added_decay * time) * (self.window or 1.0)
        if not ((factor > 1e-150) & (factor < 1e150)).all():
            raise ValueError("the apodisation leaves nothing of the FID's end: drop those samples")
        return factor

    def filters(self) -> NDArray:
        """Rows that make the noise white and keep its variance, by Levinson's recursion.

        White value n is ``Σₖ filters[min(n, p), k]·x[n − k]`` for p coefficients.
        """
        taps = np.append(1, -np.array(self.autoregression, complex))
        filters, variances = np.zeros((len(taps), len(taps)), complex), np.ones(len(taps))
        for count in range(len(taps) - 1, 0, -1):
            filters[count, : count + 1], reflection = taps, taps[-1]
            if not abs(reflection) < 1:
                raise ValueError("the noise's autoregression is not stationary: it would grow")
            variances[count:] *= 1 - abs(reflection) ** 2
            taps = (taps - reflection * taps[::-1].conj())[:-1] / (1 - abs(reflection) ** 2)
        filters[0, 0] = 1
        return filters / np.sqrt(variances)[:, None]

    def spectrum(self, frequency: NDArray, sweep: Window) -> NDArray:
        """The noise's power at frequencies in Hz, with a mean of 1 over its band."""
        low, high = self.band or sweep
        rotors = np.exp(-2j * np.pi * (frequency - (low + high) / 2) / (high - low))
        return np.abs(np.polynomial.polynomial.polyval(rotors, self.filters()[-1])) ** -2

    def to_settings(self) -> dict[str, Any]:
        """In a form that JSON holds."""
        pairs = [[value.real, value.imag] for value in self.autoregression]
        return vars(self) | {"autoregression": pairs}

    @classmethod
    def of(cls, result: Any) -> "Noise":
        """The noise that a result assumed, to pass on to another model of the same data."""
        stored = json.loads(result.attrs["settings"]).get("noise", {})
        if isinstance(stored, list):
            raise ValueError('each part has its own noise: pick one, such as result["regions/0"]')
        pairs = stored.get("autoregression", ())
        return cls(**stored | {"autoregression": [complex(*pair) for pair in pairs]})


def _finite(name: str, values: ArrayLike, dtype: type) -> NDArray:
    try:
        array: NDArray = np.asarray(values).astype(dtype, casting="same_kind")
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise ValueError(f"the noise's {name} needs finite numbers, not {values!r}")
    return array
