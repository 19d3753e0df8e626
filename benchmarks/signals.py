"""Seeded test signals in plain NumPy. Noise is σ per channel, and time starts at 0."""

from dataclasses import dataclass, replace

import numpy as np

SOLVENT_FREQUENCY = 1.5


@dataclass(frozen=True)
class Signal:
    """Noisy samples and the truth behind them, with the lines in order of frequency."""

    values: np.ndarray
    dwell: float
    frequency: np.ndarray
    decay: np.ndarray
    amplitude: np.ndarray
    phase: float
    sigma: float

    @property
    def time(self):
        return self.dwell * np.arange(len(self.values))


def basis(time, frequency, decay):
    """Lorentzian lines of unit amplitude and no phase, one per column."""
    return np.exp(np.outer(time, 2j * np.pi * np.asarray(frequency) - np.asarray(decay)))


def three_lines(seed=0):
    lines = [(-210, 15, 10), (47.7, 10, 20), (55.7, 30, 15)]
    return _signal(512, 1e-3, lines, phase=0.7, sigma=1.0, seed=seed)


def eleven_lines(sigma, seed=0):
    """A ³¹P-like spectrum: a triplet, two doublets, and two sharp lines among two broad ones."""
    frequency = [-86, -70, -54, 152, 168, 292, 308, 360, 440, 490, 530]
    decay = [50] * 7 + [25, 285.7, 25, 200]
    amplitude = [75, 150, 75, 150, 150, 150, 150, 150, 1400, 60, 500]
    lines = zip(frequency, decay, amplitude, strict=True)
    return _signal(256, 1 / 3000, lines, phase=np.radians(135), sigma=sigma, seed=seed)


def little_lines(seed=0, near_line=False):
    """Four faint lines, and with `near_line` a fifth 25 Hz from the solvent's frequency."""
    lines = [(-330, 12, 4), (-205, 10, 3), (-60, 14, 3), (120, 9, 2)]
    if near_line:
        lines.append((SOLVENT_FREQUENCY + 25, 11, 3))
    return _signal(2048, 5e-4, lines, phase=0.4, sigma=1.0, seed=seed)


def with_solvent(size, seed=0, near_line=False, distortion="mixed"):
    """The little lines beside a solvent whose amplitude at time 0 is `size`."""
    signal = little_lines(seed, near_line)
    t = signal.time
    lorentzian = np.exp((2j * np.pi * SOLVENT_FREQUENCY - 9) * t + 0.9j)
    return replace(signal, values=signal.values + size * lorentzian * DISTORTIONS[distortion](t))


def fifty_lines(seed=0, n_points=16_384):
    """Fifty resolved lines. They depend on neither argument, so lengths can be compared."""
    rng = np.random.default_rng(50)
    frequency = np.linspace(-4500, 4500, 50) + rng.uniform(-50, 50, 50)
    lines = zip(frequency, rng.uniform(3, 12, 50), rng.uniform(2, 20, 50), strict=True)
    return _signal(n_points, 1e-4, lines, phase=0.7, sigma=1.0, seed=seed)


def many_lines(count, seed=0):
    """Lines like the fifty, with 200 points for each, in a sweep that grows with their number."""
    rng, dwell = np.random.default_rng(count), 1 / (200 * count)
    frequency = 90 * np.linspace(-count, count, count) + rng.uniform(-50, 50, count)
    lines = zip(frequency, rng.uniform(3, 12, count), rng.uniform(2, 20, count), strict=True)
    return _signal(200 * count, dwell, lines, phase=0.7, sigma=1.0, seed=seed)


def _mixed(t):
    """A Gaussian envelope, a settling phase and a shoulder 2.5 Hz away."""
    shoulder = 0.8 + 0.2 * np.exp(2j * np.pi * 2.5 * t)
    return np.exp(-((t / 0.35) ** 2) + 0.6j * np.exp(-t / 0.12)) * shoulder


def _radiation_damping(t):
    """The sech envelope after a 120° pulse, chirped by a slightly detuned probe."""
    start = -np.log(np.tan(np.radians(120) / 2))
    return (np.cosh(start) / np.cosh(t / 0.1 + start)) ** (1 + 0.3j)


def _skewed_field(t):
    """A gamma distribution of fields (shape 1.5, scale 1.2 Hz) and a ringing eddy current."""
    eddy = 0.5 * np.exp(-t / 0.15) * np.sin(2 * np.pi * 2 * t)
    return (1 - 2j * np.pi * 1.2 * t) ** -1.5 * np.exp(1j * eddy)


DISTORTIONS = {
    "mixed": _mixed,
    "radiation_damping": _radiation_damping,
    "skewed_field": _skewed_field,
    "none": np.ones_like,
}


def _signal(n_points, dwell, lines, phase, sigma, seed):
    frequency, decay, amplitude = np.array(sorted(lines), dtype=float).T
    time = dwell * np.arange(n_points)
    rng = np.random.default_rng(seed)
    values = sigma * (rng.standard_normal(n_points) + 1j * rng.standard_normal(n_points))
    # A line at a time: the whole basis of a long FID would dominate a memory measurement.
    for f, d, a in zip(frequency, decay, amplitude, strict=True):
        values += a * np.exp((2j * np.pi * f - d) * time + 1j * phase)
    return Signal(values, dwell, frequency, decay, amplitude, float(phase), float(sigma))
