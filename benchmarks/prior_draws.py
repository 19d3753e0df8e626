"""Small FIDs drawn from proper priors for simulation-based calibration.

Each function takes a generator and returns the samples and a dict of true values. Parameters that
are not in a table below follow the package's default priors, which the calibration thus tests.
The maths is written anew here, but for the shapes that make up the envelope and the shape error.
"""

import numpy as np

from benchmarks.signals import basis
from nmrmodels.core.envelope import FEWEST_TERMS, TYPICAL_COEFFICIENT, Envelope
from nmrmodels.core.shape_error import departed, differences

DWELL = 1e-3
TIME = DWELL * np.arange(96)
WINDOWS = [(-160.0, -120.0), (100.0, 140.0)]
RATIO_WINDOWS = [(40.0, 55.0), (55.0, 70.0)]  # numerator, denominator; the lines overlap
SOLVENT_WINDOW = (-10.0, 10.0)
MAX_ORDER, MAX_LINES = 4, 3
REGION, OUTSIDE_LINE = (-300.0, 300.0), 400.0
LINE_BROADENING, AUTOREGRESSION, SHAPE_ERROR = 3.0, 0.5 + 0.4j, 0.05

# Log-normal priors as (median, standard deviation of the logarithm). A line's signal-to-noise
# ratio is about 1/β; the count's β is large so that many of its data sets are ambiguous.
LINE_PRIORS = {"decay": (25.0, 0.5), "beta": (0.03, 0.5), "sigma": (1.0, 0.3)}
COUNT_PRIORS = LINE_PRIORS | {"beta": (0.12, 0.5)}
SOLVENT_PRIORS = LINE_PRIORS | {"solvent_decay": (15.0, 0.3), "solvent_beta": (0.002, 0.5)}
STRONG_PRIORS = LINE_PRIORS | {"beta": (0.003, 0.5)}  # shapes matter only in strong lines
BESIDE_PRIORS = SOLVENT_PRIORS | {"beta": COUNT_PRIORS["beta"]}
TYPICAL, DECAY_SPREAD = (2.0, 0.3), 0.2  # a whole spectrum's mean log decay, and its lines' sd
SHAPES = Envelope.for_width(LINE_PRIORS["decay"][0], TIME[-1], FEWEST_TERMS)


def lines(rng):
    truth, clean = _common_phase(rng, LINE_PRIORS, _uniform_in(rng, WINDOWS))
    return clean + _noise(rng, truth["sigma"]), truth


def whole(rng):
    """Six strong lines whose decays have a hierarchy. A Potential tilts its mean by one sd."""
    time, typical = DWELL * np.arange(1024), rng.normal(TYPICAL[0] + TYPICAL[1], TYPICAL[1])
    truth = {"typical": typical, "decay": rng.lognormal(typical, DECAY_SPREAD, 6)}
    truth["frequency"] = np.linspace(-350, 350, 6) + rng.uniform(-40, 40, 6)
    truth |= {"amplitude": 10 ** rng.uniform(0.3, 1.3, 6), "sigma": 1.0}
    clean = basis(time, truth["frequency"], truth["decay"]) @ truth["amplitude"]
    noise = rng.standard_normal((len(time), 2)) @ [1, 1j]
    return clean * np.exp(2j * np.pi * rng.random()) + noise, truth


def correlated(rng):
    truth, clean = _common_phase(rng, LINE_PRIORS, _uniform_in(rng, WINDOWS))
    truth["rho"] = rng.uniform(-1, 1)
    return clean + _noise(rng, truth["sigma"], truth["rho"]), truth


def ratio(rng):
    truth = _log_normals(rng, LINE_PRIORS, 2)
    truth |= {"frequency": _uniform_in(rng, RATIO_WINDOWS), "ratio": abs(rng.standard_cauchy())}
    weights = np.array([truth["ratio"], 1.0])
    pair = basis(TIME, truth["frequency"], truth["decay"]) @ weights
    real, imag = _amplitudes(rng, np.column_stack([pair, 1j * pair]), truth["sigma"], truth["beta"])
    truth["amplitude"] = np.hypot(real, imag) * weights
    return (real + 1j * imag) * pair + _noise(rng, truth["sigma"]), truth


def solvent(rng):
    frequency = np.array([_normal_in(rng, window) for window in WINDOWS])
    truth, clean = _common_phase(rng, SOLVENT_PRIORS, frequency)
    return clean + _solvent(rng, truth) + _noise(rng, truth["sigma"]), truth


def _solvent(rng, truth):
    truth["solvent_frequency"] = _normal_in(rng, SOLVENT_WINDOW)
    n_cos, n_sin = (_geometric(rng, 1, MAX_ORDER) for _ in range(2))
    # QR makes the polynomials orthonormal under the weight exp(−2·solvent_decay·t).
    powers = np.vander(TIME / TIME[-1], MAX_ORDER, increasing=True)
    envelopes = np.linalg.qr(powers * np.exp(-truth["solvent_decay"] * TIME)[:, None]).Q
    columns = np.hstack([envelopes[:, :n_cos], 1j * envelopes[:, :n_sin]])
    columns *= np.exp(2j * np.pi * truth["solvent_frequency"] * TIME)[:, None]
    return columns @ _amplitudes(rng, columns, truth["sigma"], truth["solvent_beta"])


def count(rng):
    m = _geometric(rng, 0, MAX_LINES)
    truth, clean = _common_phase(rng, COUNT_PRIORS, rng.uniform(-0.5, 0.5, m) / DWELL)
    return clean + _noise(rng, truth["sigma"]), {"n_lines": m}


def beside_solvent(rng):
    m = _geometric(rng, 0, MAX_LINES)
    truth, clean = _common_phase(rng, BESIDE_PRIORS, rng.uniform(-0.5, 0.5, m) / DWELL)
    return clean + _solvent(rng, truth) + _noise(rng, truth["sigma"]), {"n_lines": m}


def region(rng):
    """With a line of 100 σ outside, for the baseline to take up."""
    hertz = np.fft.fftfreq(len(TIME), DWELL)
    bins = np.fft.fft(np.eye(len(TIME)), norm="ortho")[(hertz >= REGION[0]) & (hertz <= REGION[1])]
    truth, clean = _common_phase(rng, LINE_PRIORS, _uniform_in(rng, WINDOWS), seen=bins)
    outside = 100 * np.exp(2j * np.pi * rng.random()) * basis(TIME, [OUTSIDE_LINE], [25.0])[:, 0]
    return clean + outside + _noise(rng, truth["sigma"]), truth


def envelope(rng):
    weights = SHAPES.weights(rng.normal(0, TYPICAL_COEFFICIENT, SHAPES.n_coefficients))
    shape = np.exp(np.outer(TIME, SHAPES.poles)) @ weights
    truth, clean = _common_phase(rng, STRONG_PRIORS, _uniform_in(rng, WINDOWS), np.diag(shape))
    return shape * clean + _noise(rng, truth["sigma"]), truth


def unknown_envelope(rng):
    """An envelope on another time scale shifts and broadens all lines alike, so gaps are ranked."""
    values, truth = envelope(rng)
    return values, truth | {name: np.diff(truth[name])[0] for name in ("frequency", "decay")}


def shape_error(rng):
    """Each line departs by its own true size, which the fit takes from the data."""

    def depart(poles):
        real, imag = rng.standard_normal((2, len(poles), len(differences())))
        weights = SHAPE_ERROR * (real + 1j * imag) @ differences()
        moves = departed(poles, len(TIME) * DWELL) - poles[:, None]
        return 1 + np.sum(np.exp(TIME[:, None, None] * moves) * weights, axis=-1)

    truth, clean = _common_phase(rng, STRONG_PRIORS, _uniform_in(rng, WINDOWS), depart=depart)
    return clean + _noise(rng, truth["sigma"]), truth


known_shape_error = shape_error


def apodised(rng):
    return _with_noise(rng, np.diag(np.exp(-np.pi * LINE_BROADENING * TIME)))


def coloured(rng):
    lags = np.subtract.outer(*[np.arange(len(TIME))] * 2)
    covariance = np.where(lags > 0, AUTOREGRESSION, np.conj(AUTOREGRESSION)) ** np.abs(lags)
    return _with_noise(rng, np.linalg.cholesky(covariance))


def positive(rng):
    """Faint lines, so that the cut matters."""
    truth, clean = _common_phase(rng, COUNT_PRIORS, _uniform_in(rng, WINDOWS), is_positive=True)
    return clean + _noise(rng, truth["sigma"]), truth


def _with_noise(rng, root):
    truth, clean = _common_phase(rng, LINE_PRIORS, _uniform_in(rng, WINDOWS), np.linalg.inv(root))
    return clean + root @ _noise(rng, truth["sigma"]), truth


def _common_phase(rng, priors, frequency, seen=None, depart=None, is_positive=False):
    """The matrix `seen` takes the columns to those whose norms scale the amplitudes' prior."""
    truth = _log_normals(rng, priors, len(frequency))
    phase, delay = rng.uniform(0, 2 * np.pi), rng.normal(0, 3 * DWELL)
    columns = basis(TIME, frequency, truth["decay"])
    columns *= np.exp(1j * (phase + 2 * np.pi * frequency * delay))
    scaling = columns if seen is None else seen @ columns
    amplitude = _amplitudes(rng, scaling, truth["sigma"], truth["beta"])
    amplitude = np.abs(amplitude) if is_positive else amplitude
    if depart:
        columns *= depart(2j * np.pi * frequency - truth["decay"])
    # The sign of an amplitude trades with the phase and the delay, so only its size is ranked.
    return truth | {"frequency": frequency, "amplitude": np.abs(amplitude)}, columns @ amplitude


def _log_normals(rng, priors, n_lines):
    return {
        name: rng.lognormal(np.log(median), sd, n_lines if name == "decay" else None)
        for name, (median, sd) in priors.items()
    }


def _amplitudes(rng, columns, sigma, beta):
    """Normal(0, σ²/(β²·Gₖₖ))."""
    return rng.normal(0, sigma / (beta * np.linalg.norm(columns, axis=0)))


def _noise(rng, sigma, rho=0.0):
    x, y = sigma * rng.standard_normal((2, len(TIME)))
    return x + 1j * (rho * x + np.sqrt(1 - rho**2) * y)


def _uniform_in(rng, windows):
    return rng.uniform(*np.transpose(windows))


def _normal_in(rng, window):
    """Normal about the window's centre with a third of its width as deviation, cut to it."""
    low, high = window
    while not low < (value := rng.normal((low + high) / 2, (high - low) / 3)) < high:
        pass
    return value


def _geometric(rng, low, high):
    """P(n) ∝ e⁻ⁿ on low..high."""
    values = np.arange(low, high + 1)
    return rng.choice(values, p=np.exp(-values) / np.exp(-values).sum())
