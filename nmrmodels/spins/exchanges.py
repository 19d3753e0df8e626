"""Changes of sign and of assignment, which may leave a spin system's spectrum nearly as it was."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from nmrmodels.spins.unknowns import Unknowns


class Exchange(NamedTuple):
    """It takes a point to ``signs * point[order]``."""

    order: NDArray
    signs: NDArray

    @classmethod
    def none(cls, size: int) -> "Exchange":
        return cls(np.arange(size), np.ones(size))

    def __call__(self, rows: NDArray) -> NDArray:
        return (rows[self.order].T * self.signs).T

    def after(self, earlier: "Exchange") -> "Exchange":
        return Exchange(earlier.order[self.order], self(earlier.signs))

    def key(self) -> bytes:
        return self.order.tobytes() + self.signs.tobytes()


def exchanges(unknowns: Unknowns, point: NDArray, most_penalty: float) -> list[Exchange]:
    """Those that cost less than this in the log prior."""
    found, limit = dict[bytes, Exchange](), unknowns.penalty(point) + most_penalty
    for compound in range(len(unknowns.patterns)):
        changes: list[tuple[list, list]] = [
            (x, []) for x in sign_changes(unknowns, point, compound)
        ]
        for flipped, swapped in changes + [([], x) for x in _swaps(unknowns, compound)]:
            exchange = Exchange.none(unknowns.size)
            exchange.signs[flipped] = -1
            for first, second in swapped:
                exchange.order[[first, second]] = exchange.order[[second, first]]
            if unknowns.penalty(exchange(point)) < limit:
                found[exchange.key()] = exchange
    found.pop(Exchange.none(unknowns.size).key(), None)
    return list(found.values())


def slips(unknowns: Unknowns, point: NDArray, resolution: float) -> Iterator[NDArray]:
    """The point with one spin moved by one of its couplings, where most of its lines fit too."""
    for compound in range(len(unknowns.patterns)):
        spins, ends = _places(unknowns, compound)
        for spin, place in spins.items():
            sizes = np.abs([point[x] for x in ends if spin in ends[x]])
            distinct = np.unique(np.rint(sizes / resolution), return_index=True)[1]
            for size in (x for x in sizes[distinct] if x > resolution):
                step = size * (np.arange(len(point)) == place)
                yield from (point + step, point - step)


def sign_changes(unknowns: Unknowns, point: NDArray, compound: int) -> Iterator[list[int]]:
    """The places of couplings whose signs the spectrum may not show, if they change together.

    The signs of two couplings show against each other only through spins whose shifts are close.
    """
    spins, ends = _places(unknowns, compound)

    def gap(place: int) -> float:
        known = [point[spins[x]] for x in ends[place] if x in spins]
        return np.ptp(known) if len(known) == len(ends[place]) else np.inf

    yield list(ends)
    yield from ([place] for place in ends)
    yield from ([a, b] for a, b in combinations(ends, 2) if ends[a] & ends[b])
    for spin in unknowns.patterns[compound].system.untied_shifts:
        couplings = [x for x in ends if spin in ends[x]]
        for key in (lambda x: -gap(x), lambda x: abs(point[x])):
            ranked = sorted(couplings, key=key)
            yield from (ranked[:count] for count in range(2, len(ranked) + 1))
    # Ever larger sets of spins, joined by their strongest couplings first.
    joined = DisjointSet(unknowns.patterns[compound].system.untied_shifts)
    for place in sorted(ends, key=lambda x: gap(x) / (abs(point[x]) + 1e-9)):
        if joined.merge(min(ends[place]), max(ends[place])):
            members = joined.subset(min(ends[place]))
            yield [x for x in ends if ends[x] <= members]
            yield [x for x in ends if ends[x] & members and not ends[x] <= members]
            yield [x for x in ends if ends[x] & members]


def _swaps(unknowns: Unknowns, compound: int) -> Iterator[list[tuple[int, int]]]:
    """Of two couplings; of two spins' shifts; and of those with their couplings."""
    (spins, ends), pattern, at = (
        _places(unknowns, compound),
        unknowns.patterns[compound],
        unknowns.at,
    )
    system, own = pattern.system, dict(zip(pattern.pairs, ends, strict=True))
    place_of = {frozenset(x): own[system.source_of_coupling(x)] for x in system.couplings}
    for first, second in combinations(ends, 2):
        if ends[first] & ends[second] or len(ends[first]) == len(ends[second]) == 1:
            yield [(first, second)]
    for a, b in combinations(spins, 2):
        starts = at.frequency.start, at.decay.start, at.response.start
        shifts = [(start + spins[a], start + spins[b]) for start in starts]
        both = ([place_of.get(frozenset([x, other])) for x in (a, b)] for other in system.shifts)
        yield shifts
        yield shifts + sorted({(min(i, k), max(i, k)) for i, k in both if i and k})


def _places(unknowns: Unknowns, compound: int) -> tuple[dict[str, int], dict[int, set[str]]]:
    """Each observed spin's place, and by each coupling's place its untied spins."""
    pattern, places = unknowns.patterns[compound], unknowns.places_of(compound).tolist()
    ends = [set(map(pattern.system.source_of_shift, x)) for x in pattern.pairs]
    return dict(zip(pattern.spins, places, strict=False)), dict(
        zip(places[pattern.n_terms :], ends, strict=False)
    )
