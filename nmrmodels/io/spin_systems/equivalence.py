"""From a list of single nuclei, as programs save them, to groups and ties."""

import numpy as np

from nmrmodels.spin_system import FITTED_COUPLING_SD, FITTED_SHIFT_SD, Pair, SpinSystem


def fitted_system(
    shifts: dict[str, float],
    couplings: dict[Pair, float],
    counts: dict[str, int],
    nuclei: dict[str, str],
    name: str | None,
) -> SpinSystem:
    """Spins with the very same shift are one group if their couplings are the same too.

    Otherwise they are tied, as are the equal couplings of such spins. A group has the name of its
    first spin.
    """
    values = {frozenset(pair): x for pair, x in couplings.items() if x}
    firsts: dict[tuple, str] = {}
    source = {x: firsts.setdefault((shift, nuclei[x]), x) for x, shift in shifts.items()}
    group_of = {}
    for spin in shifts:
        outside = tuple(
            values.get(frozenset([spin, x]), 0) for x in shifts if source[x] != source[spin]
        )
        group_of[spin] = firsts.setdefault((source[spin], outside), spin)
    members = {x: [y for y in shifts if group_of[y] == x] for x in dict.fromkeys(group_of.values())}

    merged, seen = dict[Pair, float | Pair](), dict[tuple, Pair]()
    for pair in ((group_of[a], group_of[b]) for (a, b), x in couplings.items() if x):
        if pair[0] != pair[1] and pair not in merged and pair[::-1] not in merged:
            each = [
                values.get(frozenset([a, b]), 0) for a in members[pair[0]] for b in members[pair[1]]
            ]
            value = float(np.round(np.mean(each), 9))
            first = seen.setdefault((frozenset(source[x] for x in pair), value), pair)
            merged[pair] = value if first == pair else first
    return SpinSystem(
        {x: shifts[x] if source[x] == x else source[x] for x in members},
        merged,
        counts={x: sum(counts[y] for y in own) for x, own in members.items()},
        nuclei={x: nuclei[x] for x in members},
        shift_sd=FITTED_SHIFT_SD,
        coupling_sd=FITTED_COUPLING_SD,
        name=name or SpinSystem.name,
    )


def as_number(text: str | None, what: str) -> float:
    try:
        return float((text or "").strip().replace("−", "-").replace(",", "."))
    except ValueError:
        raise ValueError(f"{what} is {text!r:.40}, which is not a number") from None
