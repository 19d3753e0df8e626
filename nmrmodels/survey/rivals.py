"""Searches from other random starts, which a spectrum of few lines can afford.

A search may end at a poorer arrangement of lines, and draws about it would never show that.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from nmrmodels.survey.equations import Equations
from nmrmodels.survey.linearisation import NONE
from nmrmodels.survey.search import Found

_WORK, _MOST_SEARCHES = 128, 6  # lines, over all the searches
_ONE_PEAK = 0.25  # the overlap of two lines that are 1.7 full widths apart
_MATERIAL = 0.05  # of the third largest area, since the first two may be solvents
_AGREED, _DISPUTED = 2.0, 3.0  # standard deviations of the difference in a peak's area


def best_of_several(first: Found, again: Callable[[], Found | None]) -> tuple[list[Found], NDArray]:
    """The searches by their evidence, and the best one's poles whose areas the next two dispute.

    It ends once the best two agree. `again` must fit the same bins, or give None to stop.
    """
    ranked = [first]
    while len(ranked) < min(_WORK // len(ranked[0].equations.fit), _MOST_SEARCHES):
        if (found := again()) is None or not len(found.equations.fit):
            break
        ranked = sorted([*ranked, found], key=lambda x: x.log_evidence, reverse=True)
        if area_differences(ranked[0].equations, ranked[1].equations).max() < _AGREED:
            return ranked, NONE
    best, *rivals = (found.equations for found in ranked[:3])
    worst = np.max([np.zeros(len(best.fit)), *(area_differences(best, x) for x in rivals)], axis=0)
    return ranked, best.fit.poles[worst > _DISPUTED]


def area_differences(ours: Equations, theirs: Equations) -> NDArray:
    """For each of our lines, by how many sd its peak's area differs, if both have that peak."""
    poles = np.append(ours.fit.poles, theirs.fit.poles)
    count, peaks = connected_components(ours.fit.bins.overlaps(poles, poles) > _ONE_PEAK)
    members = np.hsplit(peaks == np.arange(count)[:, None], [len(ours.fit)])
    areas, variances = np.swapaxes(list(map(_areas, (ours, theirs), members)), 0, 1)
    sizes = areas.max(axis=0)
    counts = (sizes > _MATERIAL * np.sort(sizes)[-3:].min()) & areas.all(axis=0)
    return (counts * np.ptp(areas, axis=0) / np.sqrt(variances.sum(axis=0)))[peaks[: len(ours.fit)]]


def _areas(equations: Equations, members: NDArray) -> tuple[NDArray, NDArray]:
    """Each peak's magnitude and its variance. `members` is over (peak, line)."""
    sums = members @ equations.fit.phased
    weights = (members * np.exp(1j * np.angle(sums))[:, None]).view(float)
    rows = weights @ equations.root[equations.of_lines[:, :2].ravel()]
    return np.abs(sums), np.vecdot(rows, rows)
