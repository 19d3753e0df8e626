"""The axes of a Spinsolve series: delays, echo times, or gradients and b values."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import axes, limits
from nmrmodels.io.axes import Axes, Axis
from nmrmodels.io.decoding import Parameters, read_parameter_lines
from nmrmodels.io.storage import Location, child

_SPACINGS: dict[str, Callable[..., NDArray]] = {"lin": np.linspace, "log": np.geomspace}


def series_axes(folder: Location, acqu: Parameters, nucleus: str | None, n_traces: int) -> Axes:
    """The axes from a list in the folder, or else from the parameters that planned them."""
    if (gradients := _listed(folder, "gradients.par", n_traces)) is not None:
        gradient = Axis(gradients, "T/m")
        b = axes.if_readable(lambda: _calculated_b(gradient, acqu, nucleus), "b values")
        return {"gradient": gradient} | b
    if (listed := _listed(folder, "delayTimes.txt", n_traces)) is not None:
        return _delays_or_b(listed, acqu)
    delays = _planned_delays(acqu, n_traces)
    if delays is None or not axes.covers(delays, n_traces, "the plan in acqu.par"):
        return {}
    return {"delay": Axis(delays, "s")}


def _listed(folder: Location, name: str, n_traces: int) -> NDArray | None:
    file = child(folder, name)
    if not file.is_file():
        return None
    values = axes.parse_list(read_parameter_lines(file), name)
    return values if axes.covers(values, n_traces, name) else None


def _calculated_b(gradient: Axis, acqu: Parameters, nucleus: str | None) -> Axes:
    timing = axes.pulse_pair_timing(acqu.positive("lDelta") * 1e-3, acqu.positive("bDelta") * 1e-3)
    return {"b": axes.b_values(gradient, axes.gyromagnetic_ratio(nucleus), timing)}


def _delays_or_b(listed: NDArray, acqu: Parameters) -> Axes:
    """The diffusion protocols keep their b values in the file that is named for delays."""
    protocol = acqu.get("Protocol", "") + acqu.get("experiment", "")
    if axes.holds_b_values(listed):
        return {"b": Axis(listed, axes.B_UNIT)}
    if re.search("pgs?t?e|diff|dosy", protocol, re.I):
        raise ValueError("delayTimes.txt of this diffusion experiment does not hold b in s/m²")
    # The list states no unit; it is in seconds unless it repeats the plan's milliseconds.
    is_in_ms = np.isclose(listed.max(), acqu.usable("maxDelay") or np.nan, rtol=0.01)
    return {"delay": Axis(listed * 1e-3 if is_in_ms else listed, "s")}


def _planned_delays(acqu: Parameters, n_traces: int) -> NDArray | None:
    if "nrSteps" not in acqu:
        if "echoTime" in acqu and acqu.usable("nrEchoes") == n_traces:
            return acqu.positive("echoTime") * 1e-6 * np.arange(1, n_traces + 1)
        return None
    n_steps = acqu.integer("nrSteps")
    limits.check_limit(n_steps, limits.MAX_TRACES, "traces")
    if "techo" in acqu and "echoesperstep" in acqu:
        step = acqu.positive("echoesperstep") * acqu.positive("techo") * 1e-6
        return step * np.arange(1, n_steps + 1)
    if "minDelay" not in acqu:
        return None
    spacing = acqu.get("delaySpacing", "")[:3].lower()
    if spacing not in _SPACINGS:
        raise ValueError('delaySpacing in acqu.par is neither "lin" nor "log"')
    first = acqu.positive("minDelay") if spacing == "log" else acqu.number("minDelay")
    return _SPACINGS[spacing](first, acqu.positive("maxDelay"), n_steps) * 1e-3
