"""The other signs and assignments that fit about as well as the best."""

import numpy as np
from numpy.typing import NDArray

from nmrmodels.spins.climb import MOST_PENALTY, Fit, Tried, climb, tried
from nmrmodels.spins.exchanges import Exchange, exchanges, sign_changes
from nmrmodels.spins.search import screened, wandered

_NEGLIGIBLE = 8.0  # in the log posterior: a rival so far behind would be in no draw
_DECISIVE = 30.0  # log odds, beyond which a sign is not refitted, so that more would mean little
_APART = 6.0  # sds: between nearer modes the density falls by less than e, so they are one
_MOST_RIVALS, _MOST_RESTARTS = 48, 6


def best_exchanged(
    fit: Fit, rough: Fit, rng: np.random.Generator | None
) -> tuple[Fit, list[Tried]]:
    """The fit once no exchange gains, and what each then gives; with `rng`, other starts too."""
    for _ in range(_MOST_RESTARTS):
        options = exchanges(fit.view.unknowns, fit.point, MOST_PENALTY)
        single = tried(fit, screened(rough, fit.point, options), _NEGLIGIBLE)
        if rng and (not single or single[0].value > fit.value - 1):
            others = [climb(Fit.at(fit.view, x), 6) for x in wandered(rough, fit.point, rng)]
            single += [Tried(Exchange.none(len(x.point)), x.point, x.value) for x in others]
            single.sort(key=lambda x: x.value)
        if not single or single[0].value > fit.value - 1:
            break
        fit = climb(Fit.at(fit.view, single[0].point), 3)
    return fit, single


def rivals_of(fit: Fit, single: list[Tried]) -> tuple[list[Tried], bool]:
    """With the best fit first, and whether those are all that were found.

    The `single` exchanges that cost little by themselves are combined, the best rivals first.
    """
    unknowns = fit.view.unknowns
    if single and single[0].value < fit.value - 1:
        return [Tried(Exchange.none(unknowns.size), fit.point, fit.value)], False
    rivals = [Tried(Exchange.none(unknowns.size), fit.point, fit.value)]
    precision = fit.information + unknowns.penalty_equations(fit.point)[0]

    def is_new(rival: Tried) -> bool:
        gaps = ((rival.point - x.point, x.exchange(x.exchange(precision).T)) for x in rivals)
        return all(gap @ own @ gap > _APART**2 for gap, own in gaps)

    single = [x for x in single if x.value < fit.value + _NEGLIGIBLE and is_new(x)]
    seen = {x.exchange.key() for x in (*rivals, *single)}
    waiting = list(single)
    while waiting and len(rivals) < _MOST_RIVALS:
        waiting.sort(key=lambda x: x.value)
        rival = waiting.pop(0)
        if not np.isfinite(rival.value) or rival.value > fit.value + _NEGLIGIBLE:
            return rivals, True
        if not is_new(rival):
            continue
        rivals.append(rival)
        starts = []
        for other in single:
            both, point = other.exchange.after(rival.exchange), other.exchange(rival.point)
            likelihoods = sum(x.value - unknowns.penalty(x.point) for x in (rival, other))
            expected = (
                likelihoods - fit.value + unknowns.penalty(fit.point) + unknowns.penalty(point)
            )
            is_promising = expected < fit.value + _NEGLIGIBLE
            if is_promising and both.key() not in seen and len(seen) < 3 * _MOST_RIVALS:
                seen.add(both.key())
                starts.append((both, point + other.point - other.exchange(fit.point)))
        waiting += tried(fit, starts, _NEGLIGIBLE)
    return rivals, not waiting


def sign_log_odds(fit: Fit, rough: Fit) -> NDArray:
    """For each coupling, the least loss of log likelihood if its sign changes, with any others'.

    The largest coupling of its compound keeps its sign.
    """
    unknowns, flips = fit.view.unknowns, dict[bytes, Exchange]()
    for compound, pattern in enumerate(unknowns.patterns):
        own = unknowns.places_of(compound)[pattern.n_terms :][: len(pattern.pairs)]
        for places in sign_changes(unknowns, fit.point, compound) if len(own) else ():
            if own[np.argmax(np.abs(fit.point[own]))] in places:
                places = list(set(own) - set(places))
            flip = Exchange.none(unknowns.size)
            flip.signs[places] = -1
            flips[flip.key()] = flip
    flips.pop(Exchange.none(unknowns.size).key(), None)
    losses = np.zeros(unknowns.size)
    for flip in flips.values():
        losses[flip.signs < 0] = _DECISIVE
    for flip, point, value in tried(fit, screened(rough, fit.point, [*flips.values()]), _DECISIVE):
        loss = value - unknowns.penalty(point) - fit.loss
        losses[flip.signs < 0] = np.minimum(losses[flip.signs < 0], loss)
    return losses[unknowns.coupling_places]
