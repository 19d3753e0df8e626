"""The table of metabolites: sums, ratios and concentrations, each from the draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.names import check_names
from nmrmodels.results.layout import has_metabolites, notes_of, settings_of, warnings_of
from nmrmodels.results.water import NoWater, WaterReference

# The members' usual names, in lower case.
_SUMS = {
    "tNAA": ("naa", "naag"),
    "tCr": ("cr", "cre", "pcr"),
    "tCho": ("gpc", "pch", "pcho", "pc", "cho"),
    "Glx": ("glu", "gln"),
}
_PROBABILITY = 0.95
_CLEAR = 3.0  # sd from zero; a ratio to anything less has no useful mean


def metabolites(
    result: xr.DataTree,
    *,
    relative_to: str | None = None,
    water: WaterReference | None = None,
    sums: Mapping[str, Sequence[str]] | None = None,
) -> pd.DataFrame:
    """A row for each metabolite of a `metabolite_model`, and for each of their usual sums.

    Parameters
    ----------
    result
        From `sample` or `laplace`.
    relative_to
        The metabolite or sum that ratios refer to. By default it is ``"tCr"``, if there is one.
    water
        For concentrations, in mM.
    sums
        Further sums, or other members for tNAA, tCr, tCho and Glx: ``{"tIns": ["Ins", "Gly"]}``.

    Returns
    -------
    pandas.DataFrame
        The posterior means ``amplitude``, ``ratio`` and ``concentration``, each with its ``_sd``,
        and its 95% interval from ``_low`` to ``_high``. An interval starts at 0 where that makes
        it shorter. Ratios are of concentrations if there are any. ``attrs`` has ``relative_to``,
        the ``sums``' members, and the result's ``warnings`` and ``notes``.

    Examples
    --------
    >>> import xarray as xr
    >>> import nmrmodels as nm
    >>> scanner = {"mhz": 123.2, "carrier_ppm": 4.65, "dwell": 0.0008, "n_points": 512}
    >>> naa, cr = (nm.simulate(hertz, 5, 3, sigma=0, **scanner) for hertz in (-325, -200))
    >>> basis_set = xr.concat([naa, cr], "metabolite").assign_coords(metabolite=["NAA", "Cr"])
    >>> fid = nm.simulate([-325, -200], 15, [30, 20], random_seed=0, **scanner)
    >>> model = nm.metabolite_model(fid, basis_set, lipids=False, macromolecules=False)
    >>> table = nm.metabolites(nm.sample(model, random_seed=0), relative_to="Cr")
    >>> print(table.loc["NAA", "ratio"].round(1))
    1.5
    """
    amplitude = amplitude_draws(result)
    members, warnings = sums_of(result, sums), warnings_of(result)
    quantities = {"amplitude": with_sums(amplitude, members)}
    if water is not None:
        if not isinstance(water, WaterReference):
            raise TypeError("water must be an nm.WaterReference(fid, tissue, ...)")
        measured = settings_of(result)["proton_signal"]
        scales = water._millimolar(list(amplitude), measured, len(amplitude))
        quantities["concentration"] = with_sums(amplitude * scales, members)
    if relative_to := relative_to or ("tCr" if "tCr" in quantities["amplitude"] else None):
        *_, sizes = quantities.values()
        (standard,) = (sizes[name] for name in check_names(relative_to, list(sizes)))
        quantities["ratio"] = sizes.div(standard, axis=0)

    table = pd.DataFrame(index=pd.Index(quantities["amplitude"].columns, name="metabolite"))
    for name in (x for x in ("amplitude", "ratio", "concentration") if x in quantities):
        draws = quantities[name].to_numpy()
        table[name], table[f"{name}_sd"] = draws.mean(axis=0), draws.std(axis=0)
        table[f"{name}_low"], table[f"{name}_high"] = _interval(draws)
    if relative_to and standard.mean() < _CLEAR * standard.std():
        table[["ratio", "ratio_sd"]] = np.nan
        warnings.append(
            f"{relative_to} is not clearly above zero, so ratios to it have intervals but no "
            "means. Choose another relative_to, or a water reference."
        )
    table.attrs = {"relative_to": relative_to, "sums": members, "warnings": warnings}
    table.attrs["notes"] = notes_of(result)
    return table


def voxel_table(
    result: xr.DataTree,
    place: Mapping[str, Any],
    relative_to: str | None,
    water: WaterReference | None,
) -> pd.DataFrame:
    """`metabolites` for one trace of a series. Outside the head there is no water to refer to."""
    try:
        return metabolites(result, relative_to=relative_to, water=water and water._at(place))
    except NoWater as error:
        table = metabolites(result, relative_to=relative_to)
        table.attrs["warnings"].append(f"There are no concentrations: {error}")
        return table


def check_choices(names: list[str], relative_to: str | None, water: WaterReference | None) -> None:
    """Find out before a fit of these metabolites whether its table can be made."""
    check_names(relative_to or [], [*names, *_usual_sums(names)])
    if water is not None:
        water._relaxation(names)


def amplitude_draws(result: xr.DataTree) -> pd.DataFrame:
    """A column for each metabolite."""
    if not has_metabolites(result):
        raise ValueError("this result has no metabolites: it must come from nm.metabolite_model")
    amplitude = result["posterior"].to_dataset()["amplitude"].transpose(..., "metabolite")
    names = amplitude["metabolite"].values.tolist()
    return pd.DataFrame(amplitude.values.reshape(-1, len(names)), columns=names)


def sums_of(
    result: xr.DataTree, given: Mapping[str, Sequence[str]] | None = None
) -> dict[str, list[str]]:
    """The members of each sum that the basis set has any of, unless it has the sum itself."""
    names = result["posterior"].coords["metabolite"].values.tolist()
    if taken := [total for total in given or {} if total in names]:
        raise ValueError(f"the sum {taken[0]!r} has the name of a metabolite")
    return _usual_sums(names) | {x: check_names(own, names) for x, own in (given or {}).items()}


def with_sums(draws: pd.DataFrame, members: Mapping[str, list[str]]) -> pd.DataFrame:
    totals = {total: draws[own].sum(axis=1) for total, own in members.items()}
    return pd.concat([draws, pd.DataFrame(totals, draws.index)], axis=1)


def _usual_sums(names: list[str]) -> dict[str, list[str]]:
    members = {total: [x for x in names if x.lower() in own] for total, own in _SUMS.items()}
    return {total: own for total, own in members.items() if own and total not in names}


def _interval(draws: NDArray) -> tuple[NDArray, NDArray]:
    """A central interval would leave out zero even where that is the most probable value."""
    tail = (1 - _PROBABILITY) / 2
    low, limit, high = np.quantile(draws, [tail, _PROBABILITY, 1 - tail], axis=0)
    from_zero = limit <= high - low
    return np.where(from_zero, 0, low), np.where(from_zero, limit, high)
