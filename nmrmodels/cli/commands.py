"""Running an analysis on one FID or on a series, and saving what was asked for."""

import logging
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from nmrmodels.cli.arguments import given
from nmrmodels.cli.files import write_csv, write_result_figure, write_series_figure
from nmrmodels.cli.outputs import Outputs
from nmrmodels.cli.printing import print_multiplets, print_result, print_series
from nmrmodels.cli.settings import model_builder, model_options
from nmrmodels.cli.stacks import fit_decay, fit_jointly
from nmrmodels.inference.find import find_resonances
from nmrmodels.inference.sampling import sample
from nmrmodels.inference.series.fitting import fit_series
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
    outputs, table = Outputs(arguments), None
    outputs.save_result(result)
    outputs.save("csv", lambda path: write_csv(line_table(result), path))
    is_whole_proton = fid.attrs.get("nucleus") == "1H" and not arguments.region
    try:
        if arguments.relative_to or arguments.reference or (build is None and is_whole_proton):
            with outputs.attempt():
                choices = given(arguments, "multiplets") | (arguments.relative_to or {})
                print_multiplets(table := multiplets(result, **choices))
    finally:  # also after Ctrl-C
        with outputs.attempt():
            print_result(result)
    outputs.save("png", partial(write_result_figure, result))
    outputs.save_report(result, table)
    return outputs.status()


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
    outputs = Outputs(arguments)
    outputs.save("csv", partial(write_csv, series.table))
    with outputs.attempt():
        print_series(series)
    outputs.save("png", partial(write_series_figure, series.table))
    outputs.save_report(series)
    return outputs.status(series)


def _analyse_stack(arguments: Namespace) -> int:
    result = (fit_jointly if arguments.command == "series" else fit_decay)(arguments)
    outputs = Outputs(arguments)
    outputs.save_result(result)
    outputs.save("csv", lambda path: write_csv(line_table(result), path))
    with outputs.attempt():
        print_result(result)
    outputs.save("png", partial(write_result_figure, result))
    outputs.save_report(result)
    return outputs.status()
