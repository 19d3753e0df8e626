"""From the parsed options to the library's arguments."""

from argparse import Namespace
from functools import partial
from typing import Any

import pymc as pm

from nmrmodels.cli.arguments import given
from nmrmodels.cli.values import Line, Prior
from nmrmodels.core.noise import Noise
from nmrmodels.io import read
from nmrmodels.models.lines import lines_model
from nmrmodels.models.multiplet import Multiplet
from nmrmodels.models.ratio import ratio_model
from nmrmodels.models.solvent import solvent_model


def model_builder(arguments: Namespace) -> partial | None:
    """The function from a trace and `model_options` to a model; None to search for the lines."""
    if arguments.command == "ratio":
        pair = {name: _line(getattr(arguments, name)) for name in ("numerator", "denominator")}
        return partial(ratio_model, **pair)
    lines = None if arguments.command == "find" else lines_of(arguments)
    if arguments.command == "solvent":
        _check_solvent_options(arguments, searching=lines is None)
    if lines is None:
        return None
    return partial(lines_model if arguments.command == "fit" else solvent_model, lines=lines)


def model_options(arguments: Namespace, searching: bool) -> dict[str, Any]:
    options = given(arguments, "model", "command")
    if regions := arguments.region:
        if "auto" in regions and len(regions) > 1:
            raise ValueError("give --region auto or windows, not both")
        if not searching and (len(regions) > 1 or "auto" in regions):
            raise ValueError("given lines are fitted in one --region; find takes several, or auto")
        options["region"] = regions if len(regions) > 1 else regions[0]
    if arguments.prior:
        options["priors"] = priors_of(arguments)
    if arguments.line_broadening is not None:
        options["noise"] = Noise(line_broadening=arguments.line_broadening)
    if arguments.noise_sample:
        noise = read(arguments.noise_sample, **given(arguments, "reading"))
        options["noise_sample"] = noise.values.ravel()
    return options


def priors_of(arguments: Namespace) -> dict[str, Any]:
    return {prior.name: _prior(prior) for prior in arguments.prior}


def _check_solvent_options(arguments: Namespace, searching: bool) -> None:
    if searching and arguments.solvent is None:
        raise ValueError("give the solvent's window as --solvent LOW:HIGH")
    if searching and (arguments.max_order, arguments.expected_decay) != (None, None):
        raise ValueError("--max-order and --expected-decay need --line or --n-lines")
    if not searching and arguments.max_lines is not None:
        raise ValueError("--max-lines limits a search, so it goes without --line and --n-lines")


def lines_of(arguments: Namespace) -> Any:
    if not arguments.line:
        return arguments.n_lines
    if not any(line.name for line in arguments.line):
        return [_line(line) for line in arguments.line]
    named = {line.name or str(index): _line(line) for index, line in enumerate(arguments.line)}
    if len(named) < len(arguments.line):
        raise ValueError("two lines have the same name")
    return named


def _line(line: Line) -> Any:
    if line.pattern is None and line.couplings is None:
        return line.window
    return Multiplet(line.window, line.pattern or "", line.couplings)


def _prior(prior: Prior) -> Any:
    if prior.distribution is None:
        return prior.parameters[0]
    family: Any = getattr(pm, prior.distribution, None)
    if not hasattr(family, "dist"):
        raise ValueError(f"PyMC has no distribution {prior.distribution!r}")
    return family.dist(*prior.parameters)
