"""The axes of a Bruker series: its lists, and the b values of a diffusion experiment."""

import re
from collections.abc import Mapping

import numpy as np

from nmrmodels.io import axes
from nmrmodels.io.axes import Axes, Axis
from nmrmodels.io.decoding import Parameters
from nmrmodels.io.nuclei import known_nucleus

# A list's file name, and the name and unit of the dimension that it labels.
_LISTS = {
    "vdlist": ("delay", "s"),
    "vclist": ("count", axes.COUNT_UNIT),
    "difflist": ("gradient", "G/cm"),
}
AXIS_FILES = (*_LISTS, "diff.xml")
# TopSpin's stimulated echoes: single or double, with plain or bipolar gradient pulses.
_STIMULATED_ECHO = re.compile(r"<?(?P<double>d)?(?:ste|led)(?P<bipolar>bp)?gp", re.I)
_B_ATTRIBUTE = re.compile(r"""<X\s(?:[^<>]*\s)?B\s*=\s*["']([^"'<>]*)""")


def series_axes(
    files: Mapping[str, list[str]], acqus: Parameters, n_traces: int
) -> tuple[str, Axes]:
    """The series' dimension and its axes, from the lines of those `AXIS_FILES` that exist."""
    dim, found = "trace", {}
    if name := next((name for name in _LISTS if name in files), None):
        values = axes.parse_list(files[name], name)
        if axes.covers(values, n_traces, name):
            is_b = name == "difflist" and axes.holds_b_values(values)
            dim, units = ("b", axes.B_UNIT) if is_b else _LISTS[name]
            found[dim] = Axis(values, units)
    if "diff.xml" in files and "b" not in found:
        found |= axes.if_readable(lambda: _recorded_b(files["diff.xml"], n_traces), "b values")
    if "gradient" in found and "b" not in found:
        found |= axes.if_readable(lambda: _calculated_b(found["gradient"], acqus), "b values")
    return dim, found


def _recorded_b(lines: list[str], n_traces: int) -> Axes:
    # One attribute is all that is needed, and an XML parser would expand a file's entities.
    values = axes.parse_list(_B_ATTRIBUTE.findall(" ".join(lines)), "diff.xml")
    return {"b": Axis(values, axes.B_UNIT)} if axes.covers(values, n_traces, "diff.xml") else {}


def _calculated_b(gradient: Axis, acqus: Parameters) -> Axes:
    gamma = axes.gyromagnetic_ratio(known_nucleus(acqus.get("$NUC1", "")))
    return {"b": axes.b_values(gradient, gamma, _timing(acqus))}


def _timing(acqus: Parameters) -> float:
    """b/(γg)² in s³. The gradients' shape factor is already in difflist."""
    program = acqus.get("$PULPROG", "")
    pulse, separation = acqus.positive("$P[30]") * 1e-6, acqus.positive("$D[20]")
    if kind := _STIMULATED_ECHO.match(program):
        n_echoes = 2 if kind["double"] else 1
        length, gap = (2 * pulse, acqus.number("$D[16]", 0)) if kind["bipolar"] else (pulse, 0)
        return n_echoes * axes.pulse_pair_timing(length, separation / n_echoes, gap)
    # Oneshot and its relatives work it out themselves; in others, CNST18 is nowhere near δ²Δ.
    stored = acqus.number("$CNST[18]", 0)
    if np.isclose(stored, (2 * pulse) ** 2 * separation, rtol=0.5, atol=0):
        return stored
    raise ValueError(f"the timing of the pulse program {program} is not known")
