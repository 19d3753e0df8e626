"""The axes of a Bruker series: its lists, and the b values of a diffusion experiment."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from nmrmodels.io import axes
from nmrmodels.io.axes import Axes, Axis
from nmrmodels.io.decoding import Parameters
from nmrmodels.io.record import warn
from nmrmodels.nuclei import known_nucleus

# A list's file name, and the name and unit of the dimension that it labels.
_LISTS = {
    "vdlist": ("delay", "s"),
    "vclist": ("count", axes.COUNT_UNIT),
    "vplist": ("pulse", "s"),
    "difflist": ("gradient", "G/cm"),
}
_SOURCES = ("pulseprogram", "pulseprogram.precomp")
AXIS_FILES = (*_LISTS, "diff.xml")
FILES = (*AXIS_FILES, *_SOURCES)
# How a program's source uses each list, and how the programs that do so are named.
_USES = {
    "vdlist": r"\bi?vd\b|\$vdlist",
    "vclist": r"\bivc\b|\$vclist",
    "vplist": r"\bi?vp\b|\$vplist",
    "difflist": r"difframp|\bigrad +diff|\*diff\b",
}
_NAMES = {
    "difflist": r"^d?(?:ste|led)(?:bp|gp|es)|^diff|dosy|oneshot|pgs[te]",
    "vplist": r"t1r(?:ho)?(?![a-z])|t1rho|r1rho",
    "vdlist": r"t1|satrec|invrec",
    "vclist": r"cpmg|project",
}
# TopSpin's stimulated echoes: single or double, with plain or bipolar gradient pulses. Solvent
# suppression, such as the "es" of excitation sculpting, follows the echo and does not change b.
_STIMULATED_ECHO = re.compile(
    r"<?(?P<double>d)?(?:ste|led)(?P<bipolar>bp)?(?:es|pr|wg|cp|ph|ig)*gp", re.I
)
_B_ATTRIBUTE = re.compile(r"""<X\s(?:[^<>]*\s)?B\s*=\s*["']([^"'<>]*)""")


def series_axes(
    files: Mapping[str, list[str]], acqus: Parameters, n_traces: int
) -> tuple[str, Axes]:
    """The series' dimension and its axes, from the lines of those `FILES` that exist."""
    dim, found = "trace", {}
    if name := _stepped_list(files, acqus):
        values = _listed(files, name)
        if axes.covers(values, n_traces, name):
            is_b = name == "difflist" and axes.holds_b_values(values)
            dim, units = ("b", axes.B_UNIT) if is_b else _LISTS[name]
            found[dim] = Axis(values, units)
    if "diff.xml" in files and "b" not in found:
        found |= axes.if_readable(lambda: _recorded_b(files["diff.xml"], n_traces), "b values")
    if "gradient" in found and "b" not in found:
        found |= axes.if_readable(lambda: _calculated_b(found["gradient"], acqus), "b values")
    return dim, found


def _stepped_list(files: Mapping[str, list[str]], acqus: Parameters) -> str | None:
    """The list that the pulse program steps through. A copied folder may hold others too."""
    present = [name for name in _LISTS if name in files]
    program = acqus.get("$PULPROG", "").strip("<>")
    source = "\n".join(line.partition(";")[0] for x in _SOURCES for line in files.get(x, ()))
    used = [name for name in _LISTS if re.search(_USES[name], source, re.I)]
    named = [name for name in _NAMES if re.search(_NAMES[name], program, re.I)]
    if "diff.xml" in files and not used:
        named = ["difflist"]
    stepped = [name for name in used or named if name in present]
    # TopSpin's analysis needs a CPMG series' counts as times, which are then put in vdlist.
    if stepped in (["vclist"], []) and _are_times_of_counts(files):
        return "vdlist"
    if stepped:
        return stepped[0]
    if present == ["vdlist"] and "vclist" in used + named:
        return "vdlist"
    if present and (used or named[:1] == ["difflist"]):
        warn(f"the pulse program {program} does not step through {present[0]}, so it is ignored")
        return None
    if len(present) > 1:
        warn(
            f"it is not known which of {', '.join(present)} the pulse program {program} steps "
            f"through: {present[0]} is taken; if that is wrong, remove it"
        )
    return present[0] if present else None


def _are_times_of_counts(files: Mapping[str, list[str]]) -> bool:
    try:
        times, counts = _listed(files, "vdlist"), _listed(files, "vclist")
    except (KeyError, ValueError):
        return False
    if len(times) != len(counts) or len(set(counts)) < 2:
        return False
    line = np.polyval(np.polyfit(counts, times, 1), counts)
    return bool(np.allclose(times, line, rtol=0.02, atol=0.005 * times.max()))


def _listed(files: Mapping[str, list[str]], name: str) -> NDArray:
    # A pulse without a suffix is in microseconds.
    return axes.parse_list(files[name], name, bare=1e-6 if name == "vplist" else 1.0)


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
