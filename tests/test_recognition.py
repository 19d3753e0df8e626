"""Recognising apodised and coloured noise, under signal and in residuals."""

import numpy as np
import pytest
from scipy import signal

from nmrmodels.core.noise import Noise
from nmrmodels.core.recognition import describe_noise, guess_noise, revise_noise

TIME = np.arange(1024) * 1e-3
SWEEP = (-500, 500)
FILTERS = {
    "one pole": ([1], [1, -0.8]),
    "Butterworth": signal.butter(4, 0.3),
    "FIR": (signal.firwin(31, 0.5), [1]),
}


def lines(frequency, decay, amplitude, time=TIME):
    return (amplitude * np.exp(time[:, None] * (2j * np.pi * np.array(frequency) - decay))).sum(1)


def white(seed, size=1024):
    return np.array([1, 1j]) @ np.random.default_rng(seed).standard_normal((2, size))


def coloured(name, seed=0):
    noise = signal.lfilter(*FILTERS[name], white(seed))
    return noise / noise.real.std()


def within(region, values, noise):
    """The residual that a fit to a region leaves."""
    factor, frequency = noise.apodisation(TIME), np.fft.fftfreq(len(TIME), 1e-3)
    inside = (frequency >= region[0]) & (frequency <= region[1])
    return factor * np.fft.ifft(np.fft.fft(values / factor) * inside)


THREE = lines([-210, 47.7, 55.7], [15, 10, 30], [10, 20, 15])
SHORT = np.arange(256) / 3000
ELEVEN = lines(
    [-86, -70, -54, 152, 168, 292, 308, 360, 440, 490, 530],
    [50] * 7 + [25, 285.7, 25, 200],
    [75, 150, 75, 150, 150, 150, 150, 150, 1400, 60, 500],
    SHORT,
)
SIGNALS = {
    "three lines": (TIME, THREE),
    "eleven lines": (SHORT, ELEVEN),
    "eleven weak lines": (SHORT, ELEVEN / 25),
    "undecayed": (TIME, lines([-210, 3, 55], 0, 1e5)),
    "Gaussian solvent": (TIME, THREE + 1e5 * np.exp(9j * TIME - (TIME / 0.35) ** 2)),
    "first point and offset": (TIME, THREE + 30 + 1e4 * (TIME == 0)),
}


@pytest.mark.parametrize("size", [8, 64, 100, 256, 1024])
def test_white_noise_is_white(size):
    for seed in range(25):
        for values in (white(seed, size), white(seed, size).real):
            assert guess_noise(TIME[:size], values) == Noise()
            assert revise_noise(Noise(), TIME[:size], values) == Noise()


@pytest.mark.parametrize("name", SIGNALS)
def test_signal_is_not_taken_for_noise(name):
    time, values = SIGNALS[name]
    assert guess_noise(time, values) == Noise()
    for seed in range(5):
        assert guess_noise(time, values + white(seed, len(time))) == Noise()


@pytest.mark.parametrize("broadening", [0.3, 1, 5, -1])
@pytest.mark.parametrize("start", [0, 0.05])
def test_line_broadening(broadening, start):
    time = TIME + start
    factor = np.exp(-np.pi * broadening * time)
    noise = guess_noise(time, (THREE + white(0)) * factor)
    assert noise.line_broadening == pytest.approx(broadening, abs=0.06)
    assert not noise.window and not noise.autoregression
    assert revise_noise(noise, time, white(0) * factor) is noise


@pytest.mark.parametrize(
    "factor", [np.exp(3 * TIME - 6 * TIME**2), np.cos(np.pi * TIME / 2.048) ** 2]
)
def test_windows(factor):
    noise = guess_noise(TIME, (THREE + white(0)) * factor)
    assert noise.window[0] == 1
    assert np.std(np.log(noise.apodisation(TIME) / factor)) < 0.07


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("broadening", [0, 1])
def test_colour_is_whitened(name, broadening):
    truth, factor = coloured(name), np.exp(-np.pi * broadening * TIME)
    guess = guess_noise(TIME, (THREE + truth) * factor)
    for noise in (guess, revise_noise(guess, TIME, truth * factor)):
        assert noise.line_broadening == pytest.approx(broadening, abs=0.08)
        power = np.abs(np.fft.fft(np.convolve(truth, noise.filters()[-1], "valid"), 1024)) ** 2
        assert power.reshape(16, -1).mean(1).max() < 2 * power.mean()


def test_real_data_have_a_real_autoregression():
    noise = guess_noise(TIME, (THREE + coloured("one pole")).real)
    assert not np.imag(noise.autoregression).any()
    assert noise.autoregression == pytest.approx([0.8], abs=0.08)


@pytest.mark.parametrize(
    "misfit", [lines([50, 52], [3, 4], [30, -28]), lines([50, -200], [300, 100], [100, 30])]
)
def test_misfit_is_not_noise(misfit):
    assert revise_noise(Noise(), TIME, misfit + white(0)) == Noise()


def test_revision_corrects_a_wrong_guess():
    for wrong in (Noise(line_broadening=1), Noise(autoregression=[0.5])):
        assert revise_noise(wrong, TIME, white(0)) == Noise()
        revised = revise_noise(wrong, TIME, white(0) * np.exp(-2 * np.pi * TIME))
        assert revised.line_broadening == pytest.approx(2, abs=0.06)
        assert not revised.autoregression


def test_only_colour_within_a_region_counts():
    values = THREE + coloured("Butterworth")
    assert guess_noise(TIME, THREE + coloured("one pole"), (400, 490)) == Noise()
    assert guess_noise(TIME, values, (0, 300)).autoregression


def test_colour_from_the_residual_of_a_region():
    region = (50, 400)
    noise = revise_noise(Noise(), TIME, within(region, coloured("one pole"), Noise()), region)
    assert noise.band == pytest.approx(region, abs=1)
    frequency = np.linspace(90, 360, 50)
    truth = Noise(autoregression=[0.8]).spectrum(frequency, SWEEP)
    assert np.std(np.log(noise.spectrum(frequency, SWEEP) / truth)) < 0.35


@pytest.mark.parametrize("region", [(40, 60), (0, 100), (-300, 200)])
def test_a_region_keeps_what_it_cannot_refute(region):
    noise = Noise(line_broadening=0.3)
    residual = within(region, white(0) * noise.apodisation(TIME), noise)
    assert revise_noise(noise, TIME, residual, region) is noise


def test_a_region_refutes_a_wrong_guess():
    wrong, region = Noise(line_broadening=1), (-300, 200)
    assert revise_noise(wrong, TIME, within(region, white(0), wrong), region) == Noise()


def test_rounding_errors_are_not_amplified():
    factor = np.exp(-5 * np.pi * TIME)
    line = lines([100], 1, 3e5) * factor
    values = np.trim_zeros(np.round(line + 30 * white(0) * factor), "b")
    time, residual = TIME[: len(values)], values - line[: len(values)]
    noise = revise_noise(guess_noise(time, values), time, residual)
    restored = residual / noise.apodisation(time)
    assert noise.line_broadening > 1
    assert restored[-50:].std() < 3 * restored[:50].std()


def test_trailing_zeros_are_not_apodisation():
    assert guess_noise(TIME, (THREE + white(0)) * (TIME < 0.8)) == Noise()


def test_uneven_times_are_taken_to_be_white():
    assert guess_noise(TIME**1.5, coloured("FIR")) == Noise()


def test_descriptions():
    assert describe_noise(Noise()) == []
    broadening, colour = describe_noise(Noise(line_broadening=1, autoregression=[0.5]))
    assert "1 Hz of line broadening" in broadening
    assert "10 dB" in colour and "1 term." in colour
