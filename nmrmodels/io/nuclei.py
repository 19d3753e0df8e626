"""Nuclei: their names, their gyromagnetic ratios and where scanners put their carriers."""

import re

WATER_PPM = 4.65
# |γ|/2π of the nuclei whose diffusion is commonly measured.
MHZ_PER_TESLA = {
    "1H": 42.5775,
    "2H": 6.5359,
    "7Li": 16.5483,
    "11B": 13.6630,
    "13C": 10.7084,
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


def nucleus_name(label: str) -> str | None:
    """A vendor's label (``C13``, ``^13C``, ``Carbon13``, ``23NA``) in the form ``13C``."""
    label = label.strip(" <>^\"'\0").lower()
    spelt_out = {"proton": "1H", "deuterium": "2H", "silicon29": "29Si", "sodium23": "23Na"}
    if label in spelt_out:
        return spelt_out[label]
    label = re.sub("^(carbon|nitrogen|oxygen|fluorine|phosphorus|boron)", lambda m: m[0][0], label)
    if match := re.fullmatch(r"(\d{1,3})([a-z]{1,2})|([a-z]{1,2})(\d{1,3})", label):
        return (match[1] or match[4]) + (match[2] or match[3]).capitalize()
    return None


def in_vivo_carrier(nucleus: str | None) -> float:
    """Where scanners put the carrier: on water for protons, and else at the reference."""
    return WATER_PPM if nucleus == "1H" else 0.0
