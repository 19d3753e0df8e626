"""Covering a spectrum region by region."""

from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from nmrmodels.fid import Window, check_unit, to_hertz, to_ppm
from nmrmodels.inference.cover import cover
from nmrmodels.results.layout import gather_messages, new_result, settings_of
from nmrmodels.results.tables import spread_evenly


def several_regions(fid: xr.DataArray, region: Any, unit: str) -> list[Window] | None:
    """The windows, in `unit` and in rising order, if `region` asks for more than one."""
    check_unit(unit, fid)
    if isinstance(region, str):
        if region != "auto":
            raise ValueError(
                f'region must be a window, a list of windows or "auto", not {region!r}'
            )
        if unit.lower() == "ppm":
            return [(to_ppm(low, fid), to_ppm(high, fid)) for low, high in cover(fid)]
        return cover(fid)
    if region is None or not np.iterable(region) or not all(map(np.iterable, region)):
        return None
    windows = sorted(region, key=lambda window: to_hertz(window, fid, unit))
    if not windows or any(max(first) > min(second) for first, second in pairwise(windows)):
        raise ValueError("give one or more regions that do not overlap, or lines would count twice")
    return windows


def join_regions(fid: xr.DataArray, parts: list[xr.DataTree], windows: list[Window]) -> xr.DataTree:
    """One result that lists all regions' lines, and holds each fit under ``regions``."""
    posteriors = [part["posterior"].to_dataset() for part in parts]
    count = min(posterior.sizes["draw"] for posterior in posteriors)
    posteriors = [
        p.isel(draw=spread_evenly(p.sizes["draw"], count)).assign_coords(draw=range(count))
        for p in posteriors
    ]
    by_line = [name for name, variable in posteriors[0].items() if "line" in variable.dims]
    posterior = xr.concat([p[by_line] for p in posteriors], "line")
    origin = np.repeat(np.arange(len(parts)), [p.sizes["line"] for p in posteriors])
    posterior = posterior.assign_coords(line=np.arange(len(origin)), line_region=("line", origin))
    posterior["sigma"] = xr.concat([p["sigma"] for p in posteriors], "region").transpose(
        ..., "region"
    )

    probability = np.ones(1)
    for part in parts:
        probability = np.convolve(
            probability, np.trim_zeros(np.array(part["order/probability"]), "b")
        )
    groups: dict[str, Any] = {
        "posterior": posterior.assign_coords(region=np.arange(len(parts))),
        "order": xr.Dataset(
            {"probability": ("n_lines", probability)}, {"n_lines": range(len(probability))}
        ),
        "sample_stats": sum(part["sample_stats"].to_dataset() for part in parts).drop_attrs(),  # type: ignore[union-attr]
    }
    groups |= {f"regions/{i}": part.drop_nodes("observed_data") for i, part in enumerate(parts)}
    settings = settings_of(parts[0]) | {
        "region": [settings_of(part)["region"] for part in parts],
        "bins": None,
        "noise": [settings_of(part)["noise"] for part in parts],
    }
    result = new_result(fid, groups, settings, parts[0].attrs["random_seed"])
    titles = [
        f"Region {i} ({min(window):.6g} to {max(window):.6g})" for i, window in enumerate(windows)
    ]
    return gather_messages(result, dict(zip(titles, parts, strict=True)))
