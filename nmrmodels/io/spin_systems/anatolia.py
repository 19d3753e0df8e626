"""ANATOLIA's ``Input_Data.txt``, which says what each number in a file of parameters is."""

import re
from itertools import combinations
from pathlib import Path

from nmrmodels.checking import real_number
from nmrmodels.io import bruker, limits
from nmrmodels.io.decoding import read_lines
from nmrmodels.io.record import warn
from nmrmodels.io.spin_systems.equivalence import as_number
from nmrmodels.spin_system import Pair, SpinSystem

_PARAMETER = re.compile(r"\s*(\d+)\s+(\S+)\s+(\S+)(\s+\+-\S+)?\s*")
_INPUT = "input_data.txt"


def is_anatolia(lines: list[str]) -> bool:
    is_input = any(x.strip().lower().startswith("nspins") for x in lines)
    return is_input or len(_parameters(lines)) > 2


def read_anatolia(path: Path, mhz: float | None) -> SpinSystem:
    folder = path if path.is_dir() else path.parent
    files = {x.name.lower(): x for x in sorted(folder.iterdir()) if x.is_file()}
    if _INPUT not in files:
        raise ValueError(
            f"ANATOLIA's Input_Data.txt is not in {folder}; for other formats give a file"
        )
    text = "\n".join(read_lines(files[_INPUT], limits.MAX_HEADER_BYTES))
    shift_numbers, coupling_numbers = (
        _numbers_after(x, text) for x in ("shift indices", "coupling indices")
    )
    pairs = list(combinations(names := [str(x + 1) for x in range(len(shift_numbers))], 2))
    if not names or len(coupling_numbers) != len(pairs):
        raise ValueError(
            f"Input_Data.txt has {len(coupling_numbers)} couplings' indices for {len(names)} spins"
        )
    if path.is_dir() or path.name.lower() == _INPUT:
        path = _named_parameters(text, files)
    values = _parameters(read_lines(path, limits.MAX_HEADER_BYTES))
    if missing := {*shift_numbers, *coupling_numbers} - values.keys():
        raise ValueError(f"{path.name} lacks parameter {min(missing)}, which Input_Data.txt uses")
    mhz = real_number("mhz", mhz, "positive") if mhz else _frequency(folder, text)
    varied = _numbers_after("optimized parameters", text)

    shifts: dict[str, float | str] = {}
    for name, number in zip(names, shift_numbers, strict=True):
        first = names[shift_numbers.index(number)]
        shifts[name] = (
            as_number(values[number], f"parameter {number}") / mhz if first == name else first
        )
    couplings: dict[Pair, float | Pair] = {}
    for pair, number in zip(pairs, coupling_numbers, strict=True):
        value, source = (
            as_number(values[number], f"parameter {number}"),
            pairs[coupling_numbers.index(number)],
        )
        if value or number in varied:
            couplings[pair] = value if source == pair else source
    return SpinSystem(shifts, couplings, name=text.strip().split("\n")[0].strip())


def _parameters(lines: list[str]) -> dict[int, str]:
    """The numbered lines at the top."""
    values = {}
    for line in (x for x in lines if x.strip()):
        if not (match := _PARAMETER.fullmatch(line)):
            break
        values[int(match[1])] = match[3]
    return values


def _numbers_after(heading: str, text: str) -> list[int]:
    match = re.search(rf"{heading}([\s\d]*)", text, re.I)
    return [int(x) for x in match[1].split()] if match else []


def _named_parameters(text: str, files: dict[str, Path]) -> Path:
    name = match[1] if (match := re.search(r"InputParameters\s+(\S+)", text, re.I)) else ""
    if name.lower() in files:
        return files[name.lower()]
    if not (others := [x for key, x in files.items() if key.startswith("parameters")]):
        raise ValueError(f"Input_Data.txt names the parameters {name!r}, which are not beside it")
    warn(f"Input_Data.txt names {name!r}, which is not there, so {others[0].name} was read")
    return others[0]


def _frequency(folder: Path, text: str) -> float:
    number = match[1] if (match := re.search(r"ExpProcNo\s+(\d+)", text, re.I)) else "1"
    if not (procs := folder / "pdata" / number / "procs").is_file():
        raise ValueError("its shifts are in Hz, and the experiment is not beside it: give mhz")
    return bruker.parameters_in(procs).positive("$SF")
