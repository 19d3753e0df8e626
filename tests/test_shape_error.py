"""Shape error's prior, against departures drawn line by line."""

import numpy as np
import pytest

import nmrmodels as nm
from nmrmodels.core.first_fit import Peaks
from nmrmodels.core.shape_error import ShapeError, departed, differences, prior_differences
from nmrmodels.measurement import Measurement

TIME, POLE = 1e-3 * np.arange(256), 2j * np.pi * 120 - 40
LINE = np.exp(POLE * TIME)
POLES = departed(np.array(POLE), 0.256)
SINUSOIDS = np.exp(np.outer(POLES, TIME))


def measured(values):
    return Measurement.of(nm.as_fid(values, dwell=1e-3), None, "Hz", None)


def prior_rows(strength, shared):
    shape = ShapeError.around(
        Peaks(np.array([POLE]), np.array([strength])), measured(LINE).whitening
    )
    return shape.spreads(shared)[:, None] * shape.functions


@pytest.mark.parametrize("strength", [30.0, 300.0, 3000.0])
def test_the_prior_leaves_no_declared_departure_to_the_noise(strength):
    """What it leaves is counted in complex samples, each of which adds 1/N to σ²."""
    own = prior_rows(strength, np.array([0, 0, 1, 0.05, 0]))
    declared = 0.05 * strength / np.linalg.norm(LINE) * differences() @ SINUSOIDS
    covariances = (np.eye(len(TIME)) + rows.T @ rows.conj() for rows in (own, declared))
    assert np.trace(np.linalg.solve(*covariances)).real == pytest.approx(len(TIME), abs=0.15)


@pytest.mark.parametrize(("size", "smoothness"), [(0.3, 0.0), (0.05, 1.0)])
def test_prior_draws_have_the_fits_ceiling_and_smoothness(size, smoothness):
    shared = np.array([0, 0, 1, size, smoothness])
    weights = prior_differences(shared, POLES, measured(LINE).whitening)
    drawn = 3000 / np.linalg.norm(LINE) * weights @ SINUSOIDS
    fitted = prior_rows(3000.0, shared)
    first, second = (np.linalg.svd(rows, compute_uv=False)[:6] for rows in (drawn, fitted))
    np.testing.assert_allclose(first, second, 0.01)


def test_shape_error_lies_about_peaks_that_are_closer_than_the_first_fits():
    rng, errors = np.random.default_rng(0), []
    for _ in range(40):
        weights = 0.05 * (rng.standard_normal((len(differences()), 2)) @ [1, 1j]) @ differences()
        clean = 500 / np.linalg.norm(LINE) * (LINE + weights @ SINUSOIDS)
        measurement = measured(clean + rng.standard_normal((len(TIME), 2)) @ [1, 1j])
        fits = measurement.peaks, measurement.shape_error().peaks
        errors.append([abs(peaks.poles[np.argmax(peaks.strengths)] - POLE) for peaks in fits])
    first, corrected = np.median(errors, axis=0)
    assert corrected < 0.6 * first
