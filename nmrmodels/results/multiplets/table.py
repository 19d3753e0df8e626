"""`multiplets`, and its table as a line of text."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from nmrmodels.fid import Window, check_unit, to_hertz, to_ppm
from nmrmodels.results.layout import (
    checked,
    has_spins,
    notes_of,
    observed_fid,
    regions_of,
    settings_of,
    warnings_of,
)
from nmrmodels.results.multiplets.draws import LineDraws
from nmrmodels.results.multiplets.grouping import BROAD, Group, group_lines

# Hz. Few geminal or trans couplings are larger, and ¹³C is nearly always decoupled.
_LARGEST_COUPLING = {"1H": 20.0, "13C": 0.0}
# Where the tallest lines are wider than this many ppm, as in tissue, their gaps are shifts. Only
# the doublets of lactate and alanine are resolved there.
_TALLEST, _TISSUE_WIDTH, _TISSUE_COUPLING = 7, 0.03, 8.0
_NEAR = 0.03  # ppm from a multiplet's outer lines, within which a typed shift means that one
_BROAD_SINGLET = 5.0  # Hz; journals call a wider singlet broad
_MINOR = 0.05  # of the third largest area, as solvents may have two
_COLUMNS = ("ppm", "frequency", "pattern", "J", "area", "linewidth")
_JOURNAL_NAMES = {"h": "hept"}


def multiplets(
    result: xr.DataTree,
    *,
    relative_to: float | Window | None = None,
    nuclei: float = 1.0,
    unit: str = "Hz",
    reference: tuple[float, float] | None = None,
    max_J: float | None = None,
) -> pd.DataFrame:
    """A row for each multiplet, in order of frequency, with its pattern, couplings and area.

    Parameters
    ----------
    result
        From `sample`, `laplace`, `find_resonances` or `load`.
    relative_to, nuclei, unit
        Scale the areas so that the multiplet at this place, or all those in this window, count
        `nuclei`. The place is in ``"Hz"`` or ``"ppm"``, after any re-referencing.
    reference
        ``(found, true)`` in ppm: move all shifts so that the multiplet at the first is at the
        second. Their standard deviations then include its own.
    max_J
        The largest coupling in Hz. By default it is 20; 8 for lines as broad as in tissue, and 0
        for ¹³C.

    Returns
    -------
    pandas.DataFrame
        ``ppm``, ``frequency`` (Hz from the carrier), ``pattern`` (``"s"``, ``"d"``, ``"dq"`` and
        so on, or ``"m"`` where no first-order pattern fits), ``J`` (a tuple in Hz, largest first),
        ``area`` (with any ¹³C satellites and sidebands) and ``linewidth`` (Hz). Each number is a
        posterior mean, and has an ``_sd``. ``ppm_low`` and ``ppm_high`` are the outermost lines.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> hertz, sizes = [-103.5, -96.5, 43, 50, 57], [15, 15, 5, 10, 5]
    >>> fid = nm.simulate(hertz, 4, sizes, mhz=400, carrier_ppm=2, random_seed=0)
    >>> result = nm.find_resonances(fid, quick=True, random_seed=0)
    >>> table = nm.multiplets(result, relative_to=1.75, nuclei=3, unit="ppm")
    >>> table["pattern"].tolist(), table["area"].round().tolist()
    (['d', 't'], [3.0, 2.0])
    """
    if has_spins(result):
        raise ValueError("a spin_model's multiplets are its spins: see shifts and couplings")
    fid, draws = observed_fid(checked(result)), LineDraws.of(result)
    check_unit(unit, fid)
    if max_J is None:
        max_J = _usual_largest_coupling(draws, fid)
    if not 0 <= max_J < np.inf:
        raise ValueError(f"max_J must be a coupling of 0 Hz or more, not {max_J!r}")
    if not 0 < nuclei < np.inf:
        raise ValueError(f"nuclei must be a positive number, not {nuclei!r}")
    bands = [x for region in regions_of(result) if (x := settings_of(region).get("region"))]
    found = group_lines(draws, max_J, bands)
    groups = [group for group, _ in found]
    areas = np.reshape([area for _, area in found], (len(found), len(draws.areas))).T
    spans = np.reshape([group.span for group in groups], (-1, 2))

    table = pd.DataFrame(
        [_row(group, draws.resolution) for group in groups],
        columns=["frequency", "frequency_sd", "pattern", "J", "J_sd", "linewidth", "linewidth_sd"],
    )
    mhz = fid.attrs.get("mhz", np.nan)
    table["ppm"], table["ppm_low"], table["ppm_high"] = (
        to_ppm(x, fid) if "mhz" in fid.attrs else np.nan for x in (table["frequency"], *spans.T)
    )
    table["ppm_sd"], moved = table["frequency_sd"] / mhz, 0.0
    if reference is not None:
        if np.shape(reference) != (2,) or not np.isfinite(reference).all():
            raise ValueError(f"reference must be a pair (found, true) in ppm, not {reference!r}")
        standard = _at(reference[0], "ppm", 0.0, table, spans, fid)
        moved = reference[1] - table["ppm"][standard]
        table[["ppm", "ppm_low", "ppm_high"]] += moved
        table["ppm_sd"] = np.hypot(table["ppm_sd"], table["ppm_sd"][standard])
        table.loc[standard, "ppm_sd"] = 0.0
    if relative_to is not None:
        chosen = _chosen(relative_to, unit, moved * (unit.lower() == "ppm"), table, spans, fid)
        areas = nuclei * areas / _checked_standard(areas[:, chosen].sum(axis=1, keepdims=True))
    table["area"], table["area_sd"] = areas.mean(axis=0), areas.std(axis=0)

    names = [x for name in _COLUMNS for x in (name, f"{name}_sd") if x in table]
    table = table[[*names, "ppm_low", "ppm_high"]].rename_axis("multiplet")
    table.attrs = {key: fid.attrs[key] for key in ("nucleus", "mhz") if key in fid.attrs}
    table.attrs |= {"warnings": warnings_of(result), "notes": notes_of(result)}
    table.attrs["spans"] = spans.tolist()  # of the outermost lines, in Hz
    table.attrs["is_relative"] = relative_to is not None
    return table


def multiplet_text(table: pd.DataFrame) -> str:
    """A table from `multiplets`, or some of its rows, as a journal would print it.

    Areas are given where they are relative, as whole numbers if they are within 10% of one.

    Parameters
    ----------
    table
        From `multiplets`.

    Returns
    -------
    str
        One line of text.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> hertz, sizes = [-103.5, -96.5, 43, 50, 57], [15, 15, 5, 10, 5]
    >>> fid = nm.simulate(hertz, 4, sizes, mhz=400, carrier_ppm=2, random_seed=0)
    >>> result = nm.find_resonances(fid, quick=True, random_seed=0)
    >>> table = nm.multiplets(result, relative_to=1.75, nuclei=3, unit="ppm")
    >>> print(nm.multiplet_text(table))
    NMR (400 MHz) δ 2.12 (t, J = 7.0 Hz, 2H), 1.75 (d, J = 7.0 Hz, 3H).
    """
    if not {"ppm", "pattern", "J", "area"} <= set(getattr(table, "columns", ())):
        raise ValueError("multiplet_text takes the table that nm.multiplets(result) gives")
    if table["ppm"].isna().any():
        raise ValueError("shifts need the spectrometer frequency: give mhz= to read or as_fid")
    nucleus = str(table.attrs.get("nucleus", ""))
    element = nucleus.lstrip("0123456789") or "H"
    decimals = 1 if nucleus == "13C" else 2
    entries = []
    for _, row in table.sort_values("ppm", ascending=False).iterrows():
        shift, name = f"{row['ppm']:z.{decimals}f}", row["pattern"]
        limits = [f"{row[edge]:z.{decimals}f}" for edge in ("ppm_high", "ppm_low")]
        if name == "m" and limits[0] != limits[1]:
            shift = "–".join(limits)
        is_broad = name == "s" and row["linewidth"] > _BROAD_SINGLET and element == "H"
        details = ["br s" if is_broad else _JOURNAL_NAMES.get(name, name)]
        if row["J"]:
            details.append(f"J = {', '.join(f'{x:.1f}' for x in row['J'])} Hz")
        if table.attrs.get("is_relative"):
            is_whole = abs(row["area"] - round(row["area"])) <= 0.1 * round(row["area"])
            details.append(f"{row['area']:.{0 if is_whole else 2}f}{element}")
        is_plain = nucleus == "13C" and details == ["s"]
        entries.append(shift if is_plain else f"{shift} ({', '.join(details)})")
    mass = nucleus.removesuffix(element).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    title = f"{mass}{element} NMR" if nucleus else "NMR"
    field = f" ({table.attrs['mhz']:.0f} MHz)" if "mhz" in table.attrs else ""
    return f"{title}{field} δ {', '.join(entries) or 'none'}."


def without_traces(table: pd.DataFrame) -> pd.DataFrame:
    """The rows worth a label, or a place in the text."""
    sizes = table["area"].abs()
    return table[sizes > _MINOR * sizes.nlargest(3).min()]


def _usual_largest_coupling(draws: LineDraws, fid: xr.DataArray) -> float:
    largest = _LARGEST_COUPLING.get(fid.attrs.get("nucleus", "1H"), _LARGEST_COUPLING["1H"])
    tallest = np.argsort(-np.abs(draws.area) / draws.width)[:_TALLEST]
    limit = max(BROAD, _TISSUE_WIDTH * fid.attrs.get("mhz", np.inf))
    is_tissue = len(tallest) and np.median(draws.width[tallest]) > limit
    return min(largest, _TISSUE_COUPLING) if is_tissue else largest


def _row(group: Group, resolution: float) -> tuple[Any, ...]:
    couplings = (tuple(x(group.couplings, axis=0).tolist()) for x in (np.mean, np.std))
    centre = group.centre.mean(), group.centre.std()
    return *centre, group.name, *couplings, group.width.mean() - resolution, group.width.std()


def _chosen(
    where: Any, unit: str, moved: float, table: pd.DataFrame, spans: NDArray, fid: xr.DataArray
) -> NDArray:
    if np.ndim(where) == 0:
        return np.array([_at(where, unit, moved, table, spans, fid)])
    low, high = to_hertz(np.subtract(where, moved).tolist(), fid, unit)
    if not (inside := table["frequency"].between(low, high)).any():
        raise ValueError(f"no multiplet has its centre in {tuple(where)} {unit}")
    return np.flatnonzero(inside)


def _at(
    place: float, unit: str, moved: float, table: pd.DataFrame, spans: NDArray, fid: xr.DataArray
) -> int:
    """The multiplet that a typed shift means."""
    check_unit(unit, fid)
    mhz, is_ppm = fid.attrs.get("mhz", 0.0), unit.lower() == "ppm"
    hertz = (place - moved - fid.attrs.get("carrier_ppm", 0.0)) * mhz if is_ppm else place
    reach = np.fmax(table["linewidth"].to_numpy(float), _NEAR * mhz)
    is_near = (spans[:, 0] - reach <= hertz) & (hertz <= spans[:, 1] + reach)
    if not is_near.any():
        hint = '; for a shift, give unit="ppm"' if mhz and not is_ppm else ""
        raise ValueError(f"there is no multiplet at {place} {unit}{hint}")
    return int(np.argmin(np.where(is_near, np.abs(table["frequency"] - hertz), np.inf)))


def _checked_standard(area: NDArray) -> NDArray:
    if not (np.sign(area) == np.sign(area[0])).all() or not area.all():
        raise ValueError("relative_to names a signal whose area may be zero: choose a stronger one")
    return area
