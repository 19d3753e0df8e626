"""Adding lines to a mode where its residual asks for them, and rearranging those that overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmrmodels.core import parameters as slot
from nmrmodels.core.peaks import Peak
from nmrmodels.inference.density.structure import Line
from nmrmodels.inference.search.optimise import ROUGH, Mode, Problem, climb, climb_each

DOUBTFUL = 50.0  # (amplitude/sd)² below which a line might not be needed
NOTICEABLE = DOUBTFUL / 3  # about what a line costs, as a significance or a peak's gain

_CLEAR_GAIN = 30.0  # no peak of noise comes near it
_CLEAR_SHARE = 0.1  # of the top gain; a weaker peak may be a ripple of the stronger
_CLEAR_DISTANCE = 4.0  # half-widths from any line
_PEAKS_TRIED = 6
_PATTERN_STARTS = 1500  # a multiplet's couplings are tried at random
_SHUFFLES = 96  # random arrangements at each scale, of which the best is climbed

# Ways to divide a line: the shift of each half in half-widths, and the factors on their decays.
_SHIFTS = np.array([0.15, 0.3, 0.5, 0.8, -0.15, -0.3, -0.5, 0.02])
_NARROWINGS = np.array([0.97, 0.9, 0.75, 0.55, 0.97, 0.9, 0.75, 1])
_CONTRASTS = np.array([1, 1, 1, 1, 1, 1, 1, 1.6])  # the last is a narrow line on a broad one
# Ways to divide it in three: the shift of the outer lines, and the factor on all their decays.
_TRIPLET_SHIFTS = np.array([0.4, 0.6, 0.8, 0.8, 1.0, 1.0, 1.3, 1.3])
_TRIPLET_NARROWINGS = np.array([0.85, 0.7, 0.6, 0.4, 0.55, 0.35, 0.5, 0.3])


class Room(NamedTuple):
    """A problem and a point that have some further, interchangeable `lines` to be placed."""

    problem: Problem
    point: NDArray
    lines: list[Line]


def clear_peaks(mode: Mode, line: Line, limit: int) -> list[Peak]:
    """Residual peaks so strong and so isolated that lines can be put on all of them at once."""
    peaks, present = mode.fit.peaks(limit, line, apart=5), mode.fit.terms[:, slot.WEIGHT] != 0
    frequency, width = mode.fit.terms[present, slot.FREQUENCY], mode.fit.half_widths[present]
    return [
        peak
        for peak in peaks
        if peak.gain > max(_CLEAR_GAIN, _CLEAR_SHARE * peaks[0].gain)
        and (np.abs(frequency - peak.frequency) > _CLEAR_DISTANCE * width).all()
    ]


def bare_peaks(mode: Mode, line: Line) -> list[Peak]:
    """The first fit's peaks that have no line. Shape error may hide them from the residual."""
    present, found = mode.fit.terms[:, slot.WEIGHT] != 0, []
    for fit in (mode.fit.parts[index] for index in line.parts):
        if fit.description.shape_error and fit.shared[slot.MISSHAPEN]:
            poles, strengths = fit.description.shape_error.peaks
            gaps = np.abs(poles[:, None] - slot.poles(mode.fit.terms[present]))
            is_bare = (gaps > 2 * np.pi * mode.fit.half_widths[present]).all(axis=1)
            found += [
                Peak(x.imag / (2 * np.pi), -x.real, s**2 / 2)
                for x, s in zip(poles[is_bare], strengths[is_bare], strict=True)
            ]
    return sorted(
        (x for x in found if line.reach[0] < x.frequency < line.reach[1]), key=lambda x: -x.gain
    )


def put_on_peaks(room: Room, peaks: list[Peak]) -> Mode:
    """Climb from the point that has one new line on each peak."""
    rows, point = np.tile(room.point, (len(peaks), 1)), room.point.copy()
    aim(room.problem, rows, room.lines[0], *np.transpose(peaks)[:2])
    for line, row in zip(room.lines, rows, strict=True):
        point[line.coordinates] = row[room.lines[0].coordinates]
    return climb(room.problem, point, ROUGH, max_steps=5)


def place(mode: Mode, room: Room, rng: np.random.Generator, goal: float = -np.inf) -> Mode:
    """The best mode found by adding one line, on a peak or by splitting another."""
    peaks, starts = mode.fit.peaks(_PEAKS_TRIED, room.lines[0]), []
    peaks += bare_peaks(mode, room.lines[0])[:_PEAKS_TRIED]
    families = [_halves(mode, room, index) for index in _lines_under(mode, room.lines[0], peaks)]
    for points in (_on_peaks(room, peaks, rng), *families):
        best = np.argsort(-room.problem.log_density(points))[: 1 if room.lines[0].is_single else 3]
        starts += list(points[best])
    modes = climb_each(room.problem, np.array(starts), 0, ROUGH, goal)
    return max(modes, key=lambda found: found.log_density)


def split(mode: Mode, room: Room, line: int, max_steps: int) -> Mode:
    points = _halves(mode, room, line)
    return climb(
        room.problem, points[np.argmax(room.problem.log_density(points))], ROUGH, max_steps
    )


def as_triplets(mode: Mode, room: Room, lines: Sequence[int]) -> list[Mode]:
    """Modes with one of these lines divided in three, where two shoulders fit better than none.

    One shoulder alone would not, so adding a line at a time never gets there.
    """
    found = []
    for index in lines:
        old, (frequency, width) = mode.lines[index], mode.place_of(index)
        if not all(x.is_single and x.group == old.group for x in (old, *room.lines)):
            continue
        decay = _TRIPLET_NARROWINGS * mode.fit.terms[old.terms[0], old.width_field]
        points = np.tile(room.point, (len(decay), 1))
        for side, line in zip((0, -1, 1), (old, *room.lines), strict=True):
            points[:, line.coordinates] = room.point[old.coordinates]
            aim(room.problem, points, line, frequency + side * width * _TRIPLET_SHIFTS, decay)
        if best := np.argmax(room.problem.log_density(points)):  # the first is all but one line
            found.append(climb(room.problem, points[best], ROUGH, max_steps=8))
    return found


def doubtful_pairs(mode: Mode) -> list[tuple[int, int]]:
    """Overlapping lines of which one is doubtful, the most doubtful first."""
    lines, pairs = sorted(mode.present, key=mode.significance), []
    frequency, width = np.reshape([mode.place_of(index) for index in lines], (-1, 2)).T
    for rank, index in enumerate(lines):
        distance = np.abs(frequency - frequency[rank]) / (width + width[rank])
        distance[rank] = np.inf
        other = lines[np.argmin(distance)]
        if (
            mode.significance(index) < DOUBTFUL
            and distance.min() < 2
            and (other, index) not in pairs
        ):
            pairs.append((index, other))
    return pairs


def rearranged(mode: Mode, lines: Sequence[int], rng: np.random.Generator) -> list[Mode]:
    """Modes from scattering some overlapping lines, which can often fit in several ways.

    One way is for them to coincide, with large amplitudes of opposite sign.
    """
    frequency, width = np.mean([mode.place_of(index) for index in lines], axis=0)
    scales = [0.05, 1.0] if len(lines) == 2 else [0.4, 0.7, 0.7, 1.0]
    scatter = np.repeat(scales, _SHUFFLES)
    centre = frequency + 0.4 * width * rng.standard_normal(len(scatter))
    log_decay = np.log(np.pi * width) + 0.6 * rng.standard_normal(len(scatter))
    points = np.tile(mode.point, (len(scatter), 1))
    for index in lines:
        shift, stretch = scatter * rng.standard_normal((2, len(scatter)))
        aim(
            mode.problem,
            points,
            mode.lines[index],
            centre + width * shift,
            np.exp(log_decay + stretch),
        )
    if len(mode.present) == len(lines):  # nothing else holds the phase
        phases = [x.phase for x in mode.structure.phasings if x.phase is not None]
        points[:, phases] = mode.structure.draws[: len(points), phases]
    values = mode.problem.log_density(points).reshape(len(scales), -1)
    return [
        climb(mode.problem, family[np.argmax(value)], max_steps=12)
        for family, value in zip(np.split(points, len(scales)), values, strict=True)
        if value.max() > mode.log_density - DOUBTFUL
    ]


def aim(
    problem: Problem,
    points: NDArray,
    line: Line,
    frequency: NDArray,
    decay: NDArray,
    member: int = 0,
) -> None:
    """Put one member of a line at these frequencies and decays, as far as its prior allows."""
    structure, term = problem.target.structure, int(line.terms[member])
    for index, field, wanted in (
        (line.position, slot.FREQUENCY, frequency),
        (line.width, line.width_field, decay),
    ):
        if index is not None:
            coordinate = line.coordinates[index]
            structure.steer(points, coordinate, term, field, wanted)
            # Out where a bounded prior's transform saturates, no gradient leads back.
            draws = structure.draws[:, structure.role_of(coordinate)]
            margin = 1.5 * structure.spread(points.shape[1])[coordinate]
            points[:, coordinate] = np.clip(
                points[:, coordinate], draws.min() - margin, draws.max() + margin
            )


def _on_peaks(room: Room, peaks: list[Peak], rng: np.random.Generator) -> NDArray:
    """Points with each member in turn on the peaks, and some from the prior alone."""
    structure, line, blocks = room.problem.target.structure, room.lines[0], []
    count = 8 * len(peaks) if line.is_single else _PATTERN_STARTS // len(line.terms)
    for member in [None, *range(len(line.terms) if peaks else 0)]:
        points = np.tile(room.point, (32 if member is None else count, 1))
        draws = structure.draws[rng.integers(len(structure.draws), size=len(points))]
        points[:, line.coordinates] = draws[:, structure.role_of(line.coordinates)]
        if member is not None:
            frequency, decay, _ = np.transpose(peaks)[:, np.arange(count) % len(peaks)]
            widths = decay * np.exp(rng.normal(0, 0.5, count) * (np.arange(count) >= len(peaks)))
            aim(room.problem, points, line, frequency, widths, member)
        blocks.append(points)
    return np.vstack(blocks)


def _lines_under(mode: Mode, new: Line, peaks: list[Peak]) -> list[int]:
    """The lines under the highest residual peaks, which may each be two."""
    lines, found = [index for index in mode.present if mode.lines[index].is_single], []
    if not (lines and new.is_single and new.position is not None):
        return []
    frequency, width = np.transpose([mode.place_of(index) for index in lines])
    for peak in peaks[:2]:
        distance = np.abs(frequency - peak.frequency) / (width + peak.decay / (2 * np.pi))
        nearest = lines[np.argmin(distance)]
        if distance.min() < 3 and peak.gain > peaks[0].gain / 2 and nearest not in found:
            found.append(nearest)
    return found


def _halves(mode: Mode, room: Room, index: int) -> NDArray:
    """Points at which the new line and an old one share the latter's place."""
    old, new, (frequency, width) = mode.lines[index], room.lines[0], mode.place_of(index)
    decay = _NARROWINGS * mode.fit.terms[old.terms[0], old.width_field]
    points = np.tile(room.point, (len(_SHIFTS), 1))
    if new.group == old.group:
        points[:, new.coordinates] = room.point[old.coordinates]
    aim(room.problem, points, old, frequency - width * _SHIFTS, decay / _CONTRASTS)
    aim(room.problem, points, new, frequency + width * _SHIFTS, decay * _CONTRASTS)
    return points
