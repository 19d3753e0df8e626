"""Signs that hold across a series.

One FID cannot tell (phase, −amplitude) from (phase + π, amplitude), so a fit alone reports an
inverted spectrum as positive. The strongest trace's phases settle it for the others.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.inference.recovery.signs import unwrapped
from nmrmodels.results.layout import observed_fid, settings_of
from nmrmodels.results.tables import flat, line_draws, linewidth

_DEFINITE = 0.7  # the length of the mean phasor, above which a phase is known
_COHERENT = 0.5  # the mean of cos 2Δφ, which is 0 for unrelated phases and 1 for equal or opposite


class _Lines(NamedTuple):
    labels: NDArray
    frequency: NDArray
    width: NDArray
    size: NDArray
    phasor: NDArray


def settle_signs(results: Mapping[int, xr.DataTree]) -> None:
    """Turn lines in place to the strongest trace's phases, if the traces share their phases."""
    lines = {index: _lines(result, "posterior") for index, result in results.items()}
    strongest = max(lines, key=lambda index: lines[index].size.sum())
    reference = lines.pop(strongest)
    by_label = bool(settings_of(results[strongest]).get("windows"))
    agreement = total = 0.0
    for own in lines.values():
        relative = own.phasor * _partners(own, reference, by_label).conj()
        agreement += own.size @ (relative**2).real
        total += own.size @ np.abs(relative) ** 2
    if agreement <= _COHERENT * total:
        return
    for index in lines:
        for group in results[index].subtree:
            if "line_phase" in group.data_vars and group.sizes["line"]:
                added = [] if "draw" in group.dims else ["chain", "draw"]  # to laplace's estimate
                group.dataset = group.to_dataset().expand_dims(added)
                own = _lines(results[index], group.path)
                _turn(group, own, _partners(own, reference, by_label))
                group.dataset = group.to_dataset().squeeze(added)


def _lines(result: xr.DataTree, group: str) -> _Lines:
    posterior, time = result[group].to_dataset(), observed_fid(result)["time"].values
    return _Lines(
        posterior["line"].values,
        np.median(line_draws(posterior, "frequency"), axis=0),
        np.median(linewidth(posterior), axis=0) + 1 / np.ptp(time),
        np.median(np.abs(line_draws(posterior, "amplitude")), axis=0),
        np.exp(1j * line_draws(posterior, "line_phase")).mean(axis=0),
    )


def _partners(own: _Lines, reference: _Lines, by_label: bool) -> NDArray:
    """For each line, the phasor of the reference's line at its place; 0 where there is none."""
    known = np.abs(reference.phasor) > _DEFINITE
    if not known.any():
        return np.zeros(len(own.labels), complex)
    distance = np.abs(own.frequency[:, None] - reference.frequency[known])
    near = distance < own.width[:, None] + reference.width[known]
    if by_label:  # a line may drift within its window
        near = own.labels.astype(str)[:, None] == reference.labels[known].astype(str)
    nearest = np.where(near, distance, np.inf).argmin(axis=1)
    return np.where(near.any(axis=1), reference.phasor[known][nearest], 0)


def _turn(group: xr.DataTree, own: _Lines, partners: NDArray) -> None:
    posterior = group.to_dataset()
    phase, matched = flat(posterior["line_phase"]), partners != 0
    # A line near its null has no one phase. Turned draw by draw, it straddles zero.
    phasors = np.where(np.abs(own.phasor) > _DEFINITE, own.phasor, np.exp(1j * phase))
    turned = (phasors * partners.conj()).real < 0

    # Regions are fitted apart, so each has its own majority.
    region = posterior["line_region"].values if "line_region" in posterior else 0 * own.size
    votes = np.where(turned, 1, -1) * own.size * matched
    turned = np.where(matched, turned, votes @ (region[:, None] == region) > 0)
    if not turned.any():
        return

    def rewrite(name: str, values: NDArray) -> None:
        variable = posterior[name].transpose("chain", "draw", ...)
        group[name] = variable.copy(data=values.reshape(variable.shape))

    rewrite("amplitude", np.where(turned, -1, 1) * flat(posterior["amplitude"]))
    rewrite("line_phase", unwrapped(phase + np.pi * turned))
    if "phase" in posterior and posterior["phase"].ndim == 2:
        lead = turned[:, np.argmax(own.size)]
        rewrite("phase", unwrapped(flat(posterior["phase"]) + np.pi * lead))
