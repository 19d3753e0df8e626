"""Running an analysis on one FID or on a series, and saving what was asked for."""

import logging
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from nmrmodels.cli.arguments import given
from nmrmodels.cli.destinations import refuse_existing
from nmrmodels.cli.files import write_csv, write_result_figure, write_series_figure
from nmrmodels.cli.printing import print_multiplets, print_result, print_series
from nmrmodels.cli.settings import model_builder, model_options
from nmrmodels.cli.stacks import fit_decay, fit_jointly
from nmrmodels.inference.find import find_resonances
from nmrmodels.inference.sampling import sample
from nmrmodels.inference.series.atomic import replacing
from nmrmodels.inference.series.fitting import SeriesResult, fit_series
from nmrmodels.inference.series.table import line_table
from nmrmodels.io import read
from nmrmodels.results.checks import FitWarning
from nmrmodels.results.multiplets.table import multiplets


def analyse(arguments: Namespace) -> int:
    """Run any command but ``info``, and return its exit status."""
    warnings.simplefilter("ignore", FitWarning)  # they are printed after the table
    logging.getLogger("nmrmodels").setLevel(logging.ERROR)  # and the notes
    if arguments.command in ("series", "decay"):
        return _analyse_stack(arguments)
    build, reading = model_builder(arguments), given(arguments, "reading")
    options = model_options(arguments, searching=build is None)
    if len(arguments.files) > 1:
        return _analyse_series(arguments, arguments.files, build, options | reading)
    fid = read(arguments.files[0], **reading)
    if fid.size > fid.sizes["time"] or arguments.output:
        return _analyse_series(arguments, fid, build, options)
    return _analyse_one(arguments, fid, build, options)


def _analyse_one(
    arguments: Namespace, fid: xr.DataArray, build: Callable | None, options: dict[str, Any]
) -> int:
    sampling = given(arguments, "sampling")
    if build is None:
        result = find_resonances(fid, **options, **sampling)
    else:
        result = sample(build(fid, **options), **sampling)
    try:
        _save(arguments, "netcdf", partial(result.to_netcdf, engine="h5netcdf"))
        _save(arguments, "csv", partial(write_csv, line_table(result)))
        _save(arguments, "png", partial(write_result_figure, result))
        is_whole_proton = fid.attrs.get("nucleus") == "1H" and not arguments.region
        table = None
        try:
            if arguments.relative_to or arguments.reference or (build is None and is_whole_proton):
                choices = given(arguments, "multiplets") | (arguments.relative_to or {})
                print_multiplets(table := multiplets(result, **choices))
        finally:  # a mistyped standard must not cost the report
            save_report(arguments, result, table)
    finally:
        print_result(result)
    return 0


def _analyse_series(
    arguments: Namespace, fids: Any, build: Callable | None, options: dict[str, Any]
) -> int:
    if arguments.netcdf:
        raise ValueError("--netcdf saves one result; for a series use --output FOLDER alone")
    if arguments.relative_to or arguments.reference:
        raise ValueError("--relative-to and --reference work on a single FID, not on a series")
    keywords = options | given(arguments, "sampling")
    series = fit_series(
        fids, build, output=arguments.output, signed=not arguments.unsigned, **keywords
    )
    try:
        _save(arguments, "csv", partial(write_csv, series.table))
        _save(arguments, "png", partial(write_series_figure, series.table))
        save_report(arguments, series)
    finally:
        print_series(series)
    return 1 if series.failures else 0


def _analyse_stack(arguments: Namespace) -> int:
    result = (fit_jointly if arguments.command == "series" else fit_decay)(arguments)
    try:
        _save(arguments, "netcdf", partial(result.to_netcdf, engine="h5netcdf"))
        _save(arguments, "csv", partial(write_csv, line_table(result)))
        _save(arguments, "png", partial(write_result_figure, result))
        save_report(arguments, result)
    finally:
        print_result(result)
    return 0


def save_report(
    arguments: Namespace, result: xr.DataTree | SeriesResult, table: pd.DataFrame | None = None
) -> None:
    if not arguments.html:
        return
    from nmrmodels.html_report.writing import write_page  # Plotly is slow to import

    first, *others = arguments.files
    title = first + f" and {len(others)} more" * bool(others)
    write = partial(write_page, result, title=title, table=table, command=arguments.as_typed)
    _save(arguments, "html", write)


def _save(arguments: Namespace, option: str, write: Callable[[Path], Any]) -> None:
    if path := getattr(arguments, option):
        with replacing(path) as temporary:
            write(temporary)
            refuse_existing(path, arguments.overwrite)  # it may have appeared during the fit
