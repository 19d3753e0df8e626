"""Adding lines to a mode, where its residual asks for them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nmrmodels.inference.density.anatomy import Unit
from nmrmodels.inference.search.optimise import Mode, Problem, climb
from nmrmodels.inference.search.shadows import unshaded_peaks
from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.peaks import Peak

ROUGH = 0.3  # the tolerance of modes that are only steps on the way
DOUBTFUL = 50.0  # (amplitude/sd)² below which a line might not be needed

_CLEAR_GAIN = 30.0


def clear_peaks(mode: Mode, within: tuple[float, float], limit: int) -> list[Peak]:
    """Residual peaks so strong and so isolated that lines can be put on all of them at once."""
    peaks = unshaded_peaks(mode, limit, within, apart=5)
    present = mode.fit.terms[:, layout.WEIGHT] != 0
    frequency, width = mode.fit.terms[present, layout.FREQUENCY], mode.fit.half_widths[present]
    return [
        peak
        for peak in peaks
        if peak.gain > max(_CLEAR_GAIN, 0.1 * peaks[0].gain)
        and (np.abs(frequency - peak.frequency) > 4 * width).all()
    ]


def put_on_peaks(problem: Problem, point: NDArray, units: list[Unit], peaks: list[Peak]) -> Mode:
    """Climb from the point that has one of the interchangeable `units` on each peak."""
    rows = np.tile(point, (len(peaks), 1))
    frequency, decay, _ = np.transpose(peaks)
    aim(problem, rows, units[0], frequency, decay)
    point = point.copy()
    for unit, row in zip(units, rows, strict=True):
        point[unit.coordinates] = row[units[0].coordinates]
    return climb(problem, point, ROUGH, max_steps=5)


def place(
    mode: Mode, problem: Problem, point: NDArray, unit: Unit, rng: np.random.Generator
) -> Mode:
    """The best mode of `problem` found by adding `unit`, on a peak or by splitting a line.

    `point` is that of `mode`, with room for the unit.
    """
    counting = problem.anatomy.any_count
    peaks = (
        unshaded_peaks(mode, 6, unit.reach)
        if counting
        else mode.fit.periodogram.peaks(6, unit.reach)
    )
    families = [_on_peaks(problem, point, unit, peaks, rng)]
    for neighbour in _neighbours(mode, unit, peaks):
        families.append(splits(problem, point, unit, neighbour, mode))
    modes = []
    for points in families:
        values = problem.log_density(points)
        n_starts = 1 if _is_plain_line(unit) else 3
        modes += [climb(problem, points[index], ROUGH) for index in np.argsort(-values)[:n_starts]]
    return max(modes, key=lambda found: found.log_density)


def doubtful_pairs(mode: Mode) -> list[tuple[int, int]]:
    """Overlapping lines of which one is doubtful, the most doubtful first."""
    lines, pairs = sorted(mode.present, key=mode.unit_significance), []
    terms = np.array([mode.units[index].terms[0] for index in lines], int)
    frequency, width = mode.fit.terms[terms, layout.FREQUENCY], mode.fit.half_widths[terms]
    for rank, index in enumerate(lines):
        distance = np.abs(frequency - frequency[rank]) / (width + width[rank])
        distance[rank] = np.inf
        other = lines[np.argmin(distance)]
        if (
            mode.unit_significance(index) < DOUBTFUL
            and distance.min() < 2
            and (other, index) not in pairs
        ):
            pairs.append((index, other))
    return pairs


def shaken(mode: Mode, lines: Sequence[int], rng: np.random.Generator) -> list[Mode]:
    """Modes from scattering some overlapping lines, which can often fit in several ways.

    One way is for them to coincide, with large amplitudes of opposite sign.
    """
    anatomy, fit, units = mode.problem.anatomy, mode.fit, [mode.units[index] for index in lines]
    terms = [unit.terms[0] for unit in units]
    frequency, width = fit.terms[terms, layout.FREQUENCY], fit.half_widths[terms]
    families = [0.05, 1.0] if len(lines) == 2 else [0.4, 0.7, 0.7, 1.0]
    scatter = np.repeat(families, 96)
    centre = frequency.mean() + 0.4 * width.mean() * rng.standard_normal(len(scatter))
    log_decay = np.log(np.pi * width.mean()) + 0.6 * rng.standard_normal(len(scatter))
    points = np.tile(mode.point, (len(scatter), 1))
    for unit in units:
        shift, stretch = scatter * rng.standard_normal((2, len(scatter)))
        aim(mode.problem, points, unit, centre + width.mean() * shift, np.exp(log_decay + stretch))
    if anatomy.phase is not None and len(mode.present) == len(
        lines
    ):  # nothing else holds the phase
        points[:, anatomy.phase] = anatomy.draws[: len(points), anatomy.phase]
    values = mode.problem.log_density(points).reshape(len(families), -1)
    return [
        climb(mode.problem, family[np.argmax(value)], max_steps=12)
        for family, value in zip(np.split(points, len(families)), values, strict=True)
        if value.max() > mode.log_density - DOUBTFUL
    ]


def aim(
    problem: Problem,
    points: NDArray,
    unit: Unit,
    frequency: NDArray,
    decay: NDArray,
    member: int = 0,
) -> None:
    """Put one member of a unit at these frequencies and decays, as far as its prior allows."""
    anatomy, term = problem.anatomy, int(unit.terms[member])
    for index, column, wanted in (
        (unit.position, layout.FREQUENCY, frequency),
        (unit.width, unit.width_column, decay),
    ):
        if index is not None:
            coordinate = unit.coordinates[index]
            anatomy.steer(points, coordinate, term, column, wanted)
            # Out where a bounded prior's transform saturates, no gradient leads back.
            edges = anatomy.plausible(coordinate)
            points[:, coordinate] = np.clip(points[:, coordinate], *edges)


def _is_plain_line(unit: Unit) -> bool:
    return len(unit.terms) == 1


def _on_peaks(
    problem: Problem, point: NDArray, unit: Unit, peaks: list[Peak], rng: np.random.Generator
) -> NDArray:
    """Points with each member in turn on the peaks, and some from the prior alone."""
    anatomy, blocks = problem.anatomy, []
    count = 8 * len(peaks) if _is_plain_line(unit) else 1500 // len(unit.terms)
    for member in [None, *range(len(unit.terms) if peaks else 0)]:
        points = np.tile(point, (32 if member is None else count, 1))
        draws = anatomy.draws[rng.integers(len(anatomy.draws), size=len(points))]
        points[:, unit.coordinates] = draws[:, anatomy.like(unit.coordinates)]
        if member is not None:
            frequency, decay, _ = np.transpose(peaks)[:, np.arange(count) % len(peaks)]
            widths = decay * np.exp(rng.normal(0, 0.5, count) * (np.arange(count) >= len(peaks)))
            aim(problem, points, unit, frequency, widths, member)
        blocks.append(points)
    return np.vstack(blocks)


def _neighbours(mode: Mode, unit: Unit, peaks: list[Peak]) -> list[Unit]:
    """The lines under the highest residual peaks, which may each be two."""
    lines = [mode.units[index] for index in mode.present if _is_plain_line(mode.units[index])]
    if not (lines and _is_plain_line(unit) and unit.position is not None):
        return []
    terms, found = [line.terms[0] for line in lines], []
    for peak in peaks[:2]:
        distance = np.abs(mode.fit.terms[terms, layout.FREQUENCY] - peak.frequency)
        distance /= mode.fit.half_widths[terms] + peak.decay / (2 * np.pi)
        nearest = lines[np.argmin(distance)]
        if distance.min() < 3 and peak.gain > peaks[0].gain / 2 and nearest not in found:
            found.append(nearest)
    return found


def splits(problem: Problem, point: NDArray, unit: Unit, neighbour: Unit, mode: Mode) -> NDArray:
    """Points at which `unit` and `neighbour` share the latter's place in `mode`."""
    term = neighbour.terms[0]
    frequency, decay = mode.fit.terms[term, [layout.FREQUENCY, neighbour.width_column]]
    gap = mode.fit.half_widths[term] * np.array([0.15, 0.3, 0.5, 0.8, -0.15, -0.3, -0.5, 0.02])
    narrowing = np.array([0.97, 0.9, 0.75, 0.55, 0.97, 0.9, 0.75, 1])
    contrast = np.where(narrowing == 1, 1.6, 1.0)  # the last is a narrow line on a broad one
    points = np.tile(point, (len(gap), 1))
    if unit.group == neighbour.group:
        points[:, unit.coordinates] = point[neighbour.coordinates]
    aim(problem, points, neighbour, frequency - gap, decay * narrowing / contrast)
    aim(problem, points, unit, frequency + gap, decay * narrowing * contrast)
    return points
