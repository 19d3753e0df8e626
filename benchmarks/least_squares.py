"""Least squares for Lorentzian lines with a common phase, and its Cramér-Rao bound."""

import numpy as np
from scipy.optimize import least_squares

from benchmarks.signals import basis


def amplitude_bound(signal, delay=False):
    """The lowest standard deviation of unbiased amplitudes, with the count known.

    Frequencies, decays and the common phase are unknown, and with `delay` so is a delay.
    """
    return signal.sigma * _amplitude_errors(_truth(signal), signal.time, delay)


def fit_lines(signal):
    """Fit from the true values, which is the best case. Errors come from the Jacobian."""

    def residual(parameters):
        amplitude, frequency, decay, phase = _unpack(parameters)
        model = basis(signal.time, frequency, decay) @ amplitude * np.exp(1j * phase)
        return _stack(model - signal.values)

    fit = least_squares(
        residual, _truth(signal), lambda x: _jacobian(x, signal.time), x_scale="jac"
    )
    sigma = np.sqrt(2 * fit.cost / (len(fit.fun) - len(fit.x)))
    amplitude, frequency, decay, _ = _unpack(fit.x)
    return {
        "frequency": frequency,
        "decay": decay,
        "amplitude": amplitude,
        "amplitude_sd": sigma * _amplitude_errors(fit.x, signal.time),
        "sigma": sigma,
    }


def _truth(signal):
    return np.r_[signal.amplitude, signal.frequency, signal.decay, signal.phase]


def _unpack(parameters):
    return *parameters[:-1].reshape(3, -1), parameters[-1]


def _stack(values):
    return np.concatenate([values.real, values.imag])


def _jacobian(parameters, time, delay=False):
    amplitude, frequency, decay, phase = _unpack(parameters)
    unit = basis(time, frequency, decay) * np.exp(1j * phase)
    lines, t = unit * amplitude, time[:, None]
    columns = [unit, 2j * np.pi * t * lines, -t * lines, 1j * lines.sum(axis=1)]
    if delay:
        columns.append(2j * np.pi * lines @ frequency)
    return _stack(np.column_stack(columns))


def _amplitude_errors(parameters, time, delay=False):
    inverse = np.linalg.pinv(_jacobian(parameters, time, delay))
    return np.linalg.norm(inverse[: len(parameters) // 3], axis=1)
