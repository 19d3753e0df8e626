"""Running ``metabolites`` or ``amares``, on one FID or on many voxels."""

import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import nmrmodels as nm
from nmrmodels.cli.arguments import given
from nmrmodels.cli.commands import _save, save_report
from nmrmodels.cli.destinations import files_to_write, refuse_existing
from nmrmodels.cli.files import write_csv, write_result_figure, write_series_figure
from nmrmodels.cli.in_vivo import WATER_OPTIONS
from nmrmodels.cli.printing import print_result, print_series
from nmrmodels.cli.settings import model_options
from nmrmodels.results.metabolites import check_choices, voxel_table
from nmrmodels.results.water import WaterReference

_OWN_KEYWORDS = ("omit", "lipids", "macromolecules", "baseline", "fit_g")
_FIGURE_SIZE = (14.0, 9.0)  # inches
_DOTS_PER_INCH = 150


def analyse_in_vivo(arguments: Namespace) -> int:
    """Returns the exit status."""
    warnings.simplefilter("ignore", nm.FitWarning)  # they are printed after the table
    logging.getLogger("nmrmodels").setLevel(logging.ERROR)  # and the notes
    _check_destinations(arguments)
    reading, options = given(arguments, "reading"), model_options(arguments, searching=False)
    options |= {x: own for x in _OWN_KEYWORDS if (own := getattr(arguments, x, None)) is not None}
    fid = nm.read(arguments.files[0], **reading)
    build: Callable[..., Any] = nm.amares_model
    choices: dict[str, Any] = {}
    if arguments.command == "amares":
        options["path"] = arguments.knowledge
    else:
        build, nucleus = nm.metabolite_model, fid.attrs.get("nucleus")
        options["basis_set"] = basis_set = nm.read_basis_set(
            arguments.basis, nucleus=nucleus, conjugate=arguments.basis_conjugate
        )
        choices = {"relative_to": arguments.relative_to, "water": _water(arguments, reading)}
        names = [x for x in basis_set["metabolite"].values if x not in (arguments.omit or ())]
        check_choices(names, **choices)

    if len(arguments.files) > 1 or fid.size > fid.sizes["time"] or arguments.output:
        return _analyse_series(arguments, build, options | reading, choices)
    if arguments.maps:
        raise ValueError("--maps needs a spectroscopic image, and this is a single FID")
    result = nm.sample(build(fid, **options), **given(arguments, "sampling"))
    table = nm.summary(result)
    try:
        _save(arguments, "netcdf", partial(result.to_netcdf, engine="h5netcdf"))
        table = nm.metabolites(result, **choices) if choices else table
        _save(arguments, "csv", partial(write_csv, _as_rows(table)))
        _save(arguments, "png", partial(_write_figure if choices else write_result_figure, result))
        save_report(arguments, result, table if choices else None)
    finally:
        print_result(result, _without_intervals(table))
        for message in table.attrs["warnings"][len(nm.summary(result).attrs["warnings"]) :]:
            print(f"warning: {message}", file=sys.stderr)
    return 0


def _analyse_series(
    arguments: Namespace, build: Callable, options: dict[str, Any], choices: dict[str, Any]
) -> int:
    if arguments.netcdf:
        raise ValueError("--netcdf saves one result; for a series use --output FOLDER alone")
    if choices.get("water") and len(arguments.files) > 1:
        raise ValueError("--water belongs to one file: fit the files one by one")
    keywords = options | given(arguments, "sampling")
    series = nm.fit_series(
        arguments.files, build, output=arguments.output, signed=False, **keywords
    )
    try:
        if any(choices.values()):
            series = replace(series, table=_retabulated(series, choices))
        _save(arguments, "csv", partial(write_csv, series.table))
        _save(arguments, "png", partial(write_series_figure, series.table))
        save_report(arguments, series)
        if arguments.maps:
            nm.write_maps(series, arguments.maps, **choices, overwrite=arguments.overwrite)
    finally:
        print_series(replace(series, table=_without_intervals(series.table)))
    return 1 if series.failures else 0


def _retabulated(series: nm.SeriesResult, choices: dict[str, Any]) -> pd.DataFrame:
    """The series' table, with these ratios and concentrations."""
    leading = series.table.loc[:, :"metabolite"].iloc[:, :-1].drop_duplicates("trace")
    tables = []
    for place in leading.to_dict("records"):
        table = voxel_table(series.results[place["trace"]], place, **choices)
        tables.append(_as_rows(table).assign(trace=place["trace"]))
    return leading.merge(pd.concat(tables), on="trace")


def _water(arguments: Namespace, reading: dict[str, Any]) -> WaterReference | None:
    own = {name: x for name in WATER_OPTIONS if (x := getattr(arguments, name)) is not None}
    if not (arguments.water or arguments.tissue or own):
        return None
    if not (arguments.water and arguments.tissue):
        raise ValueError("concentrations need both --water and --tissue")
    return WaterReference(nm.read(arguments.water, **reading), arguments.tissue, **own)


def _check_destinations(arguments: Namespace) -> None:
    inputs = [getattr(arguments, name, None) for name in ("basis", "knowledge", "water")]
    for path in files_to_write(arguments):
        if path.resolve() in {Path(name).resolve() for name in inputs if name}:
            raise ValueError(f"{path} is an input, and is never overwritten")
    if arguments.maps:
        if arguments.maps.exists() and not arguments.maps.is_dir():
            raise NotADirectoryError(f"--maps takes a folder, and {arguments.maps} is a file")
        refuse_existing(arguments.maps / "warnings.nii.gz", arguments.overwrite)


def _as_rows(table: pd.DataFrame) -> pd.DataFrame:
    rows = table.reset_index().assign(warnings="\n".join(table.attrs["warnings"]))
    rows.attrs.clear()
    return rows


def _without_intervals(table: pd.DataFrame) -> pd.DataFrame:
    return table[[name for name in table if not name.endswith(("_low", "_high"))]]


def _write_figure(result: xr.DataTree, path: Path) -> None:
    figure = Figure(_FIGURE_SIZE, layout="constrained")
    has_pairs = result["posterior"].sizes["metabolite"] > 1
    axes = figure.subplots(1, 1 + has_pairs, squeeze=False)[0]
    nm.plot_metabolites(result, ax=axes[0])
    if has_pairs:
        nm.plot_correlations(result, ax=axes[1])
    figure.savefig(path, format="png", dpi=_DOTS_PER_INCH)
