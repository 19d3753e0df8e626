"""Nuclei: their names, their gyromagnetic ratios and where scanners put their carriers."""

import re

from nmrmodels.fid import nucleus_name

WATER_PPM = 4.65
_HEAVY_WATER_PPM = 4.8
# |γ|/2π of the nuclei that are commonly measured.
MHZ_PER_TESLA = {
    "1H": 42.5775,
    "2H": 6.5359,
    "7Li": 16.5483,
    "11B": 13.6630,
    "13C": 10.7084,
    "14N": 3.0777,
    "15N": 4.3173,
    "17O": 5.7742,
    "19F": 40.0776,
    "23Na": 11.2695,
    "27Al": 11.1031,
    "29Si": 8.4655,
    "31P": 17.2515,
    "129Xe": 11.8604,
    "133Cs": 5.6234,
}
# Of those whose couplings are commonly resolved.
SPINS = dict.fromkeys(["1H", "13C", "15N", "19F", "29Si", "31P", "129Xe"], 0.5)
SPINS |= {"2H": 1.0, "14N": 1.0, "7Li": 1.5, "11B": 1.5}


def known_nucleus(label: str) -> str | None:
    """The nucleus that a file's label names, or None for one such as ``off``."""
    name = nucleus_name(label)
    return name if re.fullmatch(r"\d{1,3}[A-Z][a-z]?", name) else None


def in_vivo_carrier(nucleus: str | None) -> float:
    """Where scanners put the carrier: on water for hydrogen, and else at the reference."""
    return {"1H": WATER_PPM, "2H": _HEAVY_WATER_PPM}.get(nucleus or "", 0.0)
