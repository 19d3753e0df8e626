"""First-order multiplets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.special import comb

from nmrmodels.fid import Window
from nmrmodels.priors import declare, priors_by_line

_LETTERS = {"s": 1, "d": 2, "t": 3, "q": 4, "p": 5, "h": 7}
_WORDS = {"singlet": "s", "doublet": "d", "triplet": "t", "quartet": "q"}
_NAMED = {"quint": 5, "quintet": 5, "sext": 6, "sextet": 6, "sept": 7, "septet": 7}
_USUAL_LARGEST_COUPLING = 25.0  # Hz


@dataclass(frozen=True)
class Multiplet:
    """Evenly spaced lines that share one decay and one total amplitude.

    Parameters
    ----------
    window
        Where the multiplet's centre lies.
    pattern
        A letter for each coupling (``"d"``, ``"t"``, ``"q"``, ``"p"`` for five lines, ``"h"``
        for seven; ``"dd"``, ``"dt"`` and so on), ``"sext"``, or the weights of the lines of
        one coupling, such as ``(1, 1, 1)``.
    J
        The coupling in Hz, in any form of prior, or a list with one for each coupling. By
        default it is uniform from 0 to 25 Hz, or to what fills the window if that is more.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([43, 50, 57], 5, [5, 10, 5], n_points=512, random_seed=0)
    >>> model = nm.lines_model(fid, {"CH3": nm.Multiplet((45, 55), "t")})
    >>> round(nm.summary(nm.sample(model, random_seed=0)).loc["CH3", "J"])
    7
    """

    window: Window
    pattern: str | Sequence[float] = "d"
    J: Any = None

    def __post_init__(self) -> None:
        self.splittings()

    def splittings(self) -> list[NDArray]:
        """The weights of each coupling's lines, each summing to 1."""
        if not isinstance(self.pattern, str):
            weights = np.asarray(self.pattern, dtype=float)
            if weights.ndim != 1 or len(weights) < 2 or not (weights > 0).all():
                raise ValueError(f"a multiplet needs two or more positive weights: {self.pattern}")
            return [weights / weights.sum()]
        letters = _WORDS.get(self.pattern, self.pattern)
        if letters in _NAMED:
            sizes = [_NAMED[letters]]
        elif letters and set(letters) <= set(_LETTERS):
            sizes = [_LETTERS[letter] for letter in letters if letter != "s"]
        else:
            raise ValueError(
                f"unknown multiplet pattern {self.pattern!r}: use the letters "
                f"{', '.join(_LETTERS)}, one of {', '.join(_NAMED)}, or a list of weights"
            )
        return [comb(size - 1, np.arange(size)) / 2 ** (size - 1) for size in sizes]


def declare_patterns(
    multiplets: Mapping[Any, Multiplet], widths: Mapping[Any, float], prior: Any
) -> list[tuple[Any, NDArray] | None]:
    """Declare the couplings as ``J``, and return each line's ``(offsets, weights)`` or None."""
    model = pm.modelcontext(None)
    labels = list(model.coords["line"])
    by_line = priors_by_line("J", prior, labels) if isinstance(prior, Mapping) else {}
    patterns, couplings = {}, {}
    for label, multiplet in multiplets.items():
        own = by_line.get(label) if isinstance(prior, Mapping) else prior
        own = own if multiplet.J is None else multiplet.J
        values = _declare_couplings(label, multiplet.splittings(), widths[label], own)
        offsets, weights = pt.zeros(1), np.ones(1)
        for number, (value, split) in enumerate(zip(values, multiplet.splittings(), strict=True)):
            steps = np.arange(len(split)) - (len(split) - 1) / 2
            offsets = pt.concatenate([offsets + step * value for step in steps])
            weights = np.outer(split, weights).ravel()
            couplings[f"{label}:{number + 1}"] = value
        patterns[label] = offsets, weights
    model.add_coord("coupling", list(couplings))
    pm.Deterministic("J", pt.stack(list(couplings.values())), dims="coupling")
    return [patterns.get(label) for label in labels]


def _declare_couplings(label: Any, splittings: list[NDArray], width: float, prior: Any) -> list:
    count = len(splittings)
    priors = list(prior) if isinstance(prior, list | tuple) else [prior] * count
    if len(priors) != count:
        raise ValueError(f"line {label!r} has {count} couplings, and {len(priors)} priors for J")
    values: list[Any] = []
    for index, split in enumerate(splittings):
        name = f"J_{label}" if count == 1 else f"J{index + 1}_{label}"
        if priors[index] is not None:
            values.append(declare(name, priors[index]))
            continue
        top = max(_USUAL_LARGEST_COUPLING, width / (len(split) - 1))
        # Couplings of equal pattern could trade places, so they are sorted uniform draws.
        alike = [i for i in range(count) if priors[i] is None and len(splittings[i]) == len(split)]
        rank = alike.index(index)
        if len(alike) == 1:
            values.append(pm.Uniform(name, 0, top))
        else:
            fraction = pm.Beta(f"{name}_fraction", len(alike) - rank, 1)
            values.append(fraction * (values[alike[rank - 1]] if rank else top))
    return values
