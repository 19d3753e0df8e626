"""Lines that the likelihood cannot tell apart, though the priors or a Potential can.

Each mode then has a copy for every labelling, with a different prior mass. The samplers take the
density averaged over the labellings, which has the same evidence and treats the lines alike, and
each draw's labelling is drawn afterwards. Together these give the model's exact posterior.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import factorial, prod

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

MOST_LABELLINGS = 720  # of six lines; the prior is evaluated for each
_VALUES_PER_CHUNK = 4_000_000


@dataclass(frozen=True, eq=False)
class Labellings:
    """`permutations` of the coordinates, applied after the lines of each `ordered` set are sorted.

    Such a set is its coordinates by (line, role), and the role by which they must rise.
    """

    permutations: NDArray
    ordered: tuple[tuple[NDArray, int], ...] = ()

    def log_prior(self, points: NDArray, labelled_log_prior: Callable) -> NDArray:
        log_count = np.log(len(self.permutations) * 1.0)
        log_count += sum(np.log(np.arange(1, len(lines) + 1)).sum() for lines, _ in self.ordered)
        return (
            logsumexp(self._log_priors(self._sorted(points), labelled_log_prior), axis=1)
            - log_count
        )

    def draw(
        self, points: NDArray, labelled_log_prior: Callable, rng: np.random.Generator
    ) -> NDArray:
        points = self._sorted(points)
        values = self._log_priors(points, labelled_log_prior)
        chosen = np.argmax(values + rng.gumbel(size=values.shape), axis=1)
        return np.take_along_axis(points, self.permutations[chosen], axis=1)

    def _sorted(self, points: NDArray) -> NDArray:
        points = points.copy()
        for lines, role in self.ordered:
            rising = np.argsort(points[:, lines[:, role]], axis=1)
            points[:, lines] = np.take_along_axis(points[:, lines], rising[..., None], axis=1)
        return points

    def _log_priors(self, points: NDArray, labelled_log_prior: Callable) -> NDArray:
        chunks = np.array_split(
            points, 1 + len(points) * self.permutations.size // _VALUES_PER_CHUNK
        )
        values = [
            labelled_log_prior(np.concatenate(x[:, self.permutations])) for x in chunks if len(x)
        ]
        return np.concatenate(values).reshape(len(points), -1)


def count_assignments(sizes: Sequence[int]) -> int:
    return factorial(sum(sizes)) // prod(map(factorial, sizes))


def assignments(sizes: Sequence[int], lines: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Every way to deal `lines` into sets of these sizes, within which order does not matter."""
    if not sizes:
        yield ()
        return
    for chosen in combinations(lines, sizes[0]):
        rest = tuple(line for line in lines if line not in chosen)
        yield from (chosen + others for others in assignments(sizes[1:], rest))
