"""Fortran's namelists, in which LCModel's files state their parameters."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_OPENING = re.compile(r"(?<![^\s/])[$&](?!END\b)([A-Z]\w*)", re.I)
_SEPARATOR = r"(?=[\s,/$&!]|\Z)"
_TOKEN = re.compile(
    rf"""
    (?P<skipped>\s+|![^\n]*)
    |(?P<comma>,)
    |(?P<end>[$&]END\b|\$(?!\w)|/(?![^\s!$&]))
    |(?P<name>[A-Z]\w*+(?:[ ]*\([\d\s,:]*\))?)\s*=
    |(?:\d+\*)?(?:
        (?P<quoted>
            '(?:[^'\n]|'')*+'{_SEPARATOR}|"(?:[^"\n]|"")*+"{_SEPARATOR}
            |'[^\n]{{0,999}}?'{_SEPARATOR}  # some writers do not double an apostrophe
            |'[^']{{0,999}}'|"[^"]{{0,999}}"  # text may run on over lines
        )
        # No value that is used is an array, so 123,2 has a decimal comma.
        |(?P<plain>[+-]?\d+,\d+(?:E[+-]?\d+)?{_SEPARATOR}|(?:[^\s,/$&!]|/(?=[^\s!$&]))+)
    )
    """,
    re.I | re.X,
)
_DOUBLE_PRECISION = re.compile(r"([+-]?[\d.]+)D([+-]?\d+)", re.I)


class Namelist(NamedTuple):
    """Its title and names in capitals, each name's first value, and the text up to the next."""

    title: str
    values: dict[str, str]
    data: str


def namelists(text: str) -> Iterator[Namelist]:
    """Each in turn. Blanks, commas and line ends all part values, and an empty one is absent."""
    opening = _OPENING.search(text)
    while opening:
        title = opening[1].upper()
        values, end = _assignments(text, opening.end(), title)
        opening = _OPENING.search(text, end)
        data = text[end : opening.start() if opening else None]
        yield Namelist(title, values, re.sub(r"![^\n]*", "", data))


def _assignments(text: str, position: int, title: str) -> tuple[dict[str, str], int]:
    values: dict[str, str] = {}
    name = None
    while token := _TOKEN.match(text, position):
        position = token.end()
        if token["end"]:
            return values, position
        if token["skipped"]:
            continue
        if name and token["quoted"]:
            quote, content = token["quoted"][0], token["quoted"][1:-1]
            values[name] = content.replace(2 * quote, quote).replace("\n", "").strip()
        elif name and token["plain"]:
            number = _DOUBLE_PRECISION.fullmatch(token["plain"])
            values[name] = f"{number[1]}E{number[2]}" if number else token["plain"]
        name = token["name"] and token["name"].upper()
    raise ValueError(f"the header ${title} is truncated or damaged: it has no $END")
