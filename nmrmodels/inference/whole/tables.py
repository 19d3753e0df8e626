"""A model's graphs about a point, as tables that kernels can read.

The tables are exact, but for interpolation, if each variable's prior is independent and the
solver's arguments are sums of functions of one variable each. Otherwise they only guide proposals.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import CubicSpline

from nmrmodels.inference.density.links import colours_of
from nmrmodels.inference.hamiltonian.energy import N_INTERVALS
from nmrmodels.inference.whole.joint import Joint

_FINEST, _WIDEST = 2e-3, 12.0  # of the prior's sd: the knots' scale, and how far they reach
_FLATTEST = 0.25  # the curvature, in units of the prior's, that a flat direction is given
_PAIR_STEP = 0.02  # of the prior's sd, for mixed derivatives
_AT_ONCE = 256  # points
_MIDDLE = N_INTERVALS // 2
_NEARBY = _MIDDLE + np.array([-1, 1])


class Tables(NamedTuple):
    """Over the nonlinear coordinates; `Energy` describes the fields."""

    centres: NDArray
    scales: NDArray
    reaches: NDArray
    splines: NDArray
    pairs: NDArray
    couplings: NDArray
    base: NDArray
    slopes: sparse.csr_array  # over (argument, coordinate)
    log_odds: NDArray
    curvatures: NDArray  # of −log prior, made positive
    log_masses: NDArray  # of the prior along each coordinate, over its density at the centre

    @classmethod
    def about(cls, joint: Joint, point: NDArray) -> "Tables":
        centres, is_binary = point[: joint.n_nonlinear], joint.is_binary[: joint.n_nonlinear]
        scales, n_arguments = _FINEST * joint.prior_scales, joint.n_arguments
        spans = _WIDEST * joint.prior_scales + np.abs(centres - joint.prior_centres)
        reaches = np.arcsinh(spans / scales) * ~is_binary
        offsets = scales * np.sinh(np.outer(np.linspace(-1, 1, N_INTERVALS + 1), reaches))
        offsets[0, is_binary] = -2
        base, colours = joint.outputs(centres[None])[0], colours_of(joint.moves)
        rows, columns = joint.moves.nonzero()
        changes = np.zeros((len(offsets), len(rows)))
        for colour in range(colours.max(initial=-1) + 1):
            outputs, own = (
                joint.outputs(centres + offsets * (colours == colour)),
                colours[rows] == colour,
            )
            with np.errstate(invalid="ignore"):
                changes[:, own] = outputs[:, columns[own]] - base[columns[own]]

        is_prior = columns >= n_arguments
        by_row = sparse.csr_array(
            (-1.0 * is_prior, (np.arange(len(rows)), rows)), (len(rows), len(centres))
        )
        by_row.eliminate_zeros()
        priors = changes @ by_row
        log_odds = np.where(joint.switches >= 0, priors[0, joint.switches], 0)
        priors[:, is_binary] = 0
        weights = np.exp(-np.nan_to_num(priors, nan=np.inf).clip(-700, 700))
        log_masses = np.log(
            np.trapezoid(weights, offsets, axis=0), where=~is_binary, out=0 * scales
        )
        priors = _continued(priors)

        is_argument = ~is_prior & ~is_binary[rows]
        warps, slopes = _warps(changes[:, is_argument], offsets, rows[is_argument])
        places = columns[is_argument], rows[is_argument]
        tables = np.stack([_continued(warps), priors], axis=-1)
        splines = CubicSpline(np.arange(len(tables)), tables).c.transpose(2, 1, 3, 0)
        steps = np.where(is_binary, 1, offsets[_MIDDLE + 1])
        curvatures = priors[_NEARBY].sum(axis=0) / steps**2
        return cls(
            centres,
            scales,
            reaches,
            splines,
            *_couplings(joint, centres),
            base[:n_arguments],
            sparse.csr_array((slopes, places), (n_arguments, len(centres))),
            log_odds,
            np.maximum(curvatures, _FLATTEST / joint.prior_scales**2),
            log_masses,
        )


def _warps(changes: NDArray, offsets: NDArray, coordinates: NDArray) -> tuple[NDArray, NDArray]:
    """Each coordinate's warp, and the slope by it of each argument that it moves.

    Where all those arguments change in proportion, the warp is that change. Else it is linear.
    """
    size, near = offsets.shape[1], np.diff(changes[_NEARBY], axis=0)[0]
    near = np.where(np.isfinite(near), near, 0)
    largest = np.lexsort([np.abs(near), coordinates])
    lead = np.zeros(size, int)
    lead[coordinates[largest]] = largest  # the last one stays
    warps, is_warped = offsets.copy(), np.bincount(coordinates, np.abs(near), size) > 0
    with np.errstate(all="ignore"):
        leads = changes[:, lead[coordinates]]
        misfits = np.nanmax(np.abs(changes - leads * near / near[lead[coordinates]]), axis=0)
        is_bent = misfits > 1e-3 * np.nanmax(np.abs(changes), axis=0)
    is_warped &= np.bincount(coordinates, is_bent, size) == 0
    warps[:, is_warped] = changes[:, lead[is_warped]]
    return warps, near / np.diff(warps[_NEARBY], axis=0)[0, coordinates]


def _continued(table: NDArray) -> NDArray:
    """Flat beyond the last finite value. The model itself rejects what lies there."""
    knots, is_finite = np.arange(len(table))[:, None], np.isfinite(table)
    low = np.where(~is_finite & (knots < _MIDDLE), knots + 1, 0).max(axis=0)
    high = np.where(~is_finite & (knots > _MIDDLE), knots - 1, len(table) - 1).min(axis=0)
    return np.take_along_axis(table, np.clip(knots, low, high), axis=0)


def _couplings(joint: Joint, centres: NDArray) -> tuple[NDArray, NDArray]:
    """The pairs of coordinates that share a summand of −log prior, and its mixed derivatives."""
    steps = _PAIR_STEP * joint.prior_scales * ~joint.is_binary[: len(centres)]
    moves = sparse.csr_array(joint.moves[:, joint.n_arguments :] * (steps > 0)[:, None])
    moves.eliminate_zeros()

    def mixed(first: NDArray, second: NDArray) -> NDArray:
        """Over (pair, summand), for steps in the coordinates of two masks."""
        corners = [a * first + b * second for a in (1, -1) for b in (1, -1)]
        outputs = [joint.outputs(centres + steps * x)[:, joint.n_arguments :] for x in corners]
        with np.errstate(invalid="ignore"):
            total = outputs[1] + outputs[2] - outputs[0] - outputs[3]
        return np.where(np.isfinite(total), total, 0) / 4

    if (is_shared := moves.sum(axis=0) > 1).any():  # a plain sum over many lines couples none
        weights = np.random.default_rng(0).uniform(0.5, 1, (2, 8, len(steps)))
        halves = np.random.default_rng(1).random(weights[0].shape) < 0.5
        is_shared &= np.abs(mixed(weights[0] * halves, weights[1] * ~halves)).max(axis=0) > 1e-9
    if not is_shared.any():
        return np.zeros((0, 2), int), np.zeros(0)
    moves = sparse.csr_array(moves[:, is_shared])
    colours = np.where(moves.sum(axis=1) > 0, colours_of(moves), -1)
    rows, columns = moves.nonzero()
    mover = np.full((colours.max() + 1, moves.shape[1]), -1)  # over (colour, summand)
    mover[colours[rows], columns] = rows
    total, pairs = sparse.csr_array((len(steps), len(steps))), np.triu_indices(len(mover), 1)
    for first, second in np.array_split(np.array(pairs), 1 + len(pairs[0]) // _AT_ONCE, axis=1):
        values = mixed(first[:, None] == colours, second[:, None] == colours)[:, is_shared]
        is_linked = (mover[first] >= 0) & (mover[second] >= 0)
        i, k = mover[first][is_linked], mover[second][is_linked]
        total += sparse.csr_array((values[is_linked] / (steps[i] * steps[k]), (i, k)), total.shape)
    total = total.tocoo()
    return np.column_stack([total.row, total.col]).astype(int), total.data
